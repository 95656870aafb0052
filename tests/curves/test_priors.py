"""The Bayesian workflow for curves: seeing and setting priors, earlier fits, kernels and ArviZ."""

import contextlib
import dataclasses
import json
import os
import pty
import subprocess
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import COMMAND, FIXTURES, read, run

import bayesbandit
from bayesbandit import Agent, InputError, nudging, recharging
from bayesbandit.curves.fitting.binding import bind
from bayesbandit.curves.fitting.checksums import checksums
from bayesbandit.curves.fitting.earlier import carry_over, chance_of_flat, check_earlier
from bayesbandit.curves.shapes import kernel_notes

DAYS = np.arange(24)
FADING = 0.1 + 0.9 * 0.5 ** (DAYS / 3)


def trial(effects, each=100, sd=0.5, seed=0):
    """Its noise is centred in each arm and day, so that no seed is lucky."""
    names, truth = ["none", *effects], np.array([0 * DAYS, *effects.values()])
    arm, day, _ = np.indices((*truth.shape, each)).reshape(3, -1)
    noise = np.random.default_rng(seed).normal(0, sd, (truth.size, each))
    reward = truth[arm, day] + (noise - noise.mean(1, keepdims=True)).ravel()
    return pd.DataFrame({"arm": np.array(names)[arm], "time": day, "reward": reward})


LOG = trial({"a": FADING})


def fit_of(log=LOG, **flags):
    return nudging.fit(log, control="none", **flags)


def ends(fit, name, **where):
    return fit.posterior[name].sel(where).quantile([0.05, 0.95]).values


def warned(fit):
    return " ".join(fit.warnings)


@pytest.fixture(scope="module")
def first():
    return fit_of()


def test_the_priors_are_shown_in_the_users_units(first, tmp_path):
    priors = first.priors.set_index("name")
    assert list(first.priors) == ["name", "distribution", "lower", "upper", "source"]
    assert list(priors.index[:3]) == ["start", "lasting", "half_life"]
    half_life = stats.lognorm(1, scale=23 / 3).ppf([0.05, 0.95])
    assert priors.loc["half_life", ["lower", "upper"]].tolist() == pytest.approx(half_life)
    larger = fit_of(LOG.assign(reward=100 * LOG["reward"]), prior_only=True).priors.set_index(
        "name"
    )
    assert larger.loc["start", "upper"] == pytest.approx(
        100 * priors.loc["start", "upper"], rel=0.4
    )
    bayesbandit.report.write_report(first, tmp_path / "fit.html")
    assert "LogNormal(log 7.67, 1.00)" in (tmp_path / "fit.html").read_text()
    assert "conflict" not in warned(first)


@pytest.mark.parametrize("family", ["nudging", "recharging"])
@pytest.mark.thorough
def test_every_prior_in_the_table_can_be_set(family):
    log = LOG.query("arm == 'a'").eval("delay = time + 1")
    fit = getattr(bayesbandit, family).fit
    names = fit(log, prior_only=True).priors["name"]
    for chosen in (names[:2], names[2:]):  # the first two replace the pooling that the rest set
        drawn = fit(log, prior_only=True, prior=dict.fromkeys(chosen, (2, 3)))
        assert drawn.priors.query("source == 'given'")["name"].tolist() == chosen.tolist()
        for name in chosen:
            assert ends(drawn, name) == pytest.approx([2, 3], abs=0.12), name


def test_the_prior_alone_from_the_command_line(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    command = "fit", "nudging", tmp_path / "log.csv", "--control", "none", "--prior-only"
    files = "--out", tmp_path / "prior.nc", "--report", tmp_path / "prior.html"
    done = run(*command, "--prior", "half_life=7..28", "--cost", 1, *files)
    assert done.stdout.startswith("Unclear: the fit was made with --prior-only")
    assert "Send" not in done.stdout
    assert "LogNormal(log 14.0, 0.421)" in done.stdout
    fit = bayesbandit.load(tmp_path / "prior.nc")
    assert ends(fit, "half_life") == pytest.approx([7, 28], rel=0.1)
    assert (fit.plan, fit.change_detected, fit.shape_weights["flat"]) == (
        None,
        None,
        pytest.approx(0.5),
    )
    assert ends(fit, "start").prod() < 0  # the log's clear effect did not count
    assert fit.by_cost.empty
    assert "rests on its priors and on no data" in run("next", tmp_path / "prior.nc").stderr
    assert json.loads(run(*command, "--json").stdout)["priors"][0]["name"] == "start"


@pytest.mark.thorough
def test_learners_and_compare_start_from_the_priors_that_were_given():
    log, chosen = trial({"a": FADING, "b": FADING}), []
    for half_life in ((1, 1.5), (60, 90)):
        prior = {"start": (0.9, 1.1), "lasting": (-0.05, 0.05), "half_life": half_life}
        fit = fit_of(log, prior=prior, prior_only=True, shape="exponential", cost=1)
        compared = bayesbandit.evaluate(fit, ["thompson"], rounds=48, replicates=8)
        assert "on no data" in compared.warnings[0]
        results = compared.to_xarray()
        chosen.append(float(results["reward"].values[..., -1].mean()) / 48)
        assert Agent(fit).decide().arms[0] in fit.arms
    best = [nudging.best_cycle([0.5 ** (DAYS / each)], 1).value for each in (1.2, 73)]
    assert chosen == pytest.approx(best, abs=0.15)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"halflife": (7, 28)}, "Did you mean 'half_life'"),
        ({"power": (1, 2)}, "no prior 'power'"),
        ({"half_life": (28, 7)}, "the lower first"),
        ({"half_life": (7, 7)}, "the lower first"),
        ({"half_life": (7, np.inf)}, "two finite numbers"),
        ({"half_life": (0, 7)}, "half_life lies above 0"),
        ({"half_life": 7}, "must be a 90% range"),
        ({"half_life": stats.norm(7, 1)}, "or a NumPyro distribution"),
        ({"half_life": dist.Normal(3, 2)}, "values that are not above 0"),
        ({"half_life": dist.Poisson(3)}, "must be continuous"),
        ("half_life=7-28", "needs a name and a 90% range"),
        ("start=1-2", r"as in prior=.'start': .LOW, HIGH."),
        (["half_life=7..28", {"half_life": (1, 2)}], "given twice"),
        ("informative", "is neither"),
        ("missing.nc", "missing.nc"),
        (FIXTURES / "restless.nc", "Give a nudging fit"),
        (FIXTURES / "nudging.nc", "has a control group"),
    ],
)
def test_a_wrong_prior_is_refused_before_sampling(prior, message):
    with pytest.raises(InputError, match=message):
        read("nudging", LOG, control="none", prior=prior)


def test_the_prior_alone_has_no_backtest():
    with pytest.raises(InputError, match="Leave out prior_only"):
        bayesbandit.backtest("nudging", LOG, prior_only=True)


def test_a_rate_given_as_a_percentage_is_refused():
    log = LOG.query("arm == 'a'").eval("reward = 1 * (reward > 1)")
    with pytest.raises(InputError, match="with a rate as a share of 1"):
        read("nudging", log, prior={"start": (20, 60)})


@pytest.mark.thorough
def test_a_prior_moves_a_thin_log_and_a_conflict_with_a_rich_one_is_warned_of():
    thin = fit_of(trial({"a": FADING}, each=5, sd=1), prior={"half_life": dist.Gamma(40, 4)})
    assert ends(thin, "half_life") == pytest.approx(stats.gamma(40, 0, 0.25).ppf([0.05, 0.95]), 0.1)
    assert "conflict" not in warned(thin)
    assert "conflict" not in warned(fit_of(prior={"half_life": (2, 5)}))
    assert "conflict" not in warned(fit_of(prior={"half_life": (1e-4, 1e5)}))  # vague, but right
    assert "it puts half_life of 'a' at" in warned(fit_of(prior={"half_life": (40, 60)}))
    assert "The data show decay" in " ".join(fit_of(prior={"half_life": (5e4, 6e4)}).details)


@pytest.mark.thorough
def test_an_earlier_fit_sharpens_a_thin_log_and_lets_the_truth_move(first, tmp_path):
    first.save(tmp_path / "first.nc")
    thin = trial({"a": FADING, "new": FADING}, each=4, sd=1, seed=1)
    alone, later = fit_of(thin), fit_of(thin, prior=tmp_path / "first.nc")
    widths = [np.ptp(ends(fit, "start", arm="a")) for fit in (later, alone)]
    assert widths[0] < 0.75 * widths[1]
    assert np.ptp(ends(later, "start", arm="new")) > 1.2 * widths[0]
    assert "The earlier fit did not have 'new'" in warned(later)
    assert "conflict" not in warned(later)
    assert later.priors.set_index("name").loc["half_life", "source"] == "earlier fit"
    moved = fit_of(trial({"a": 0.4 * FADING, "new": FADING}, seed=2), prior=first).curves[:24]
    assert ((moved["lower"] < 0.4 * FADING) & (moved["upper"] > 0.4 * FADING)).all()
    steady = trial({"a": 0.5 + 0 * DAYS, "new": 0.5 + 0 * DAYS}, each=2, sd=1, seed=3)
    steady = fit_of(steady, prior=first)
    assert not steady.change_detected
    assert "The data show no decay" in " ".join(steady.details)
    with pytest.raises(InputError, match="count twice"):
        read("nudging", LOG, control="none", prior=later)  # which the fit before it saw


@pytest.mark.parametrize(
    "again",
    [
        LOG.sample(frac=1, random_state=0),
        LOG.query("time < 12"),
        pd.concat([LOG, trial({"a": FADING}, seed=1).eval("time = time + 24")]),
        pd.concat([LOG, trial({"a": FADING}, each=5, seed=1)]),
        LOG.sample(frac=0.9, random_state=0).replace({"arm": {"a": "A"}}),
    ],
    ids=["shuffled", "a part", "with later rows", "with more rows a day", "a renamed sample"],
)
def test_rows_that_the_earlier_fit_saw_are_refused(first, again):
    with pytest.raises(InputError, match="count twice"):
        read("nudging", again, control="none", prior=first)


def test_how_far_an_earlier_fit_may_have_moved_follows_the_outcomes_units(fits):
    earlier = fits["recharging"]  # which has no control group
    scaled = dataclasses.replace(earlier, posterior=earlier.posterior / 100)
    usual, small = (
        carry_over(fit, earlier.arms, len(earlier.arms), False, sd).size
        for fit, sd in ((earlier, 0.5), (scaled, 0.005))
    )
    assert small == pytest.approx(usual / 100, rel=1e-5)


def test_another_log_of_rare_events_and_the_same_design_is_accepted():
    def log(seed):
        return LOG.assign(reward=1 * (np.random.default_rng(seed).random(len(LOG)) < 0.01))

    earlier = fit_of(log(0), shape="flat")
    assert read("nudging", log(1), control="none", prior=earlier).priors.earlier is earlier
    with pytest.raises(InputError, match="count twice"):
        read("nudging", log(0), control="none", prior=earlier)


def test_an_overlap_is_refused_though_each_day_has_only_a_few_events(first):
    def log(seed, start, stop):
        day = np.arange(90).repeat(200)
        reward = 1 * (np.random.default_rng(seed).random(len(day)) < 0.01)
        rows = pd.DataFrame({"arm": "a", "time": day, "age": day % 3, "reward": reward})
        return read("nudging", rows.query("@start <= time < @stop")).log

    kept = first.constant_data.drop_vars("checksums").assign(
        checksums=checksums(log(0, 0, 60), None)
    )
    earlier = dataclasses.replace(first, constant_data=kept, settings={})
    for overlapping in (log(0, 0, 67), log(0, 30, 90)):
        with pytest.raises(InputError, match="count twice"):
            check_earlier(earlier, nudging.shapes.AXIS, overlapping)
    for fresh in (log(0, 60, 90), *(log(seed, 0, 60) for seed in range(1, 20))):
        check_earlier(earlier, nudging.shapes.AXIS, fresh)


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.thorough
def test_a_fit_of_an_older_release_serves_as_a_prior(version):
    earlier = bayesbandit.load(FIXTURES.parent / version / "recharging.nc")
    steps, rng = earlier.posterior.sizes["step"], np.random.default_rng(0)
    log = pd.DataFrame(
        {"arm": np.repeat(earlier.arms, steps), "reward": rng.normal(size=len(earlier.curves))}
    )
    log["delay"] = np.tile(np.arange(steps) + 1, len(earlier.arms))
    drawn = recharging.fit(log, prior=earlier, prior_only=True, shape="saturating")
    starts = [fit.posterior["curve"][..., 0].median(["chain", "draw"]) for fit in (drawn, earlier)]
    np.testing.assert_allclose(*starts, atol=0.05)


def hump(age, half_life, boost=(1, 9)):
    return (1 + boost * (1 - jnp.exp(-age / 2))) * 0.5 ** (age / half_life)


@pytest.mark.thorough
def test_a_users_kernel_is_weighed_beside_the_built_in_ones():
    truth = 0.1 + 0.3 * np.asarray(hump(DAYS, 4.0, 4.0))
    fit = fit_of(trial({"a": truth}), shape=["flat", "exponential", hump], prior={"boost": (2, 8)})
    assert fit.shape_weights["hump"] > 0.9
    assert fit.posterior["boost"].dims == ("chain", "draw", "arm")
    assert ((fit.curves["lower"] < truth) & (truth < fit.curves["upper"])).all()
    assert "a rise and then a fall" in " ".join(fit.details)
    assert "shape='smooth'" not in warned(fit)


@pytest.mark.thorough
def test_the_half_life_that_is_stated_is_that_of_the_users_kernel(tmp_path):
    source = "def kernel(age, scale=(1, 20)):\n    return (1 + age / scale) ** -3\n"
    (tmp_path / "cubic.py").write_text(source)
    fit = fit_of(trial({"a": (1 + DAYS / 12) ** -3.0}, each=400), shape=tmp_path / "cubic.py")
    assert fit.shape_weights == {"flat": 0, "cubic": 1}
    by_hand = (2 ** (1 / 3) - 1) * fit.posterior["scale"]
    np.testing.assert_allclose(fit.posterior["half_life"], by_hand, rtol=1e-4)
    assert fit.summary["lasting_lower"][0] < 0 < fit.summary["lasting_upper"][0] < 0.037


@pytest.mark.thorough
def test_a_kernel_may_name_its_parameters_and_their_priors_freely():
    half_life, share = dist.Gamma(6, 1), dist.Beta(2, 2)

    def quick_then_slow(age, half_life=half_life, share_remaining=share):
        return (1 - share_remaining) * 0.5**age + share_remaining * 0.5 ** (age / half_life)

    fit = fit_of(shape={"flat", quick_then_slow}, prior_only=True)
    assert fit.posterior["share_remaining"].mean() == pytest.approx(0.5, abs=0.05)


def fades_to_nothing(arms, steps):
    half_life = numpyro.sample("half_life", dist.LogNormal(2, 1))
    height = numpyro.sample("height", dist.Normal(0, 1).expand([arms]))
    return height[:, None] * 0.5 ** (jnp.arange(steps) / half_life)


@pytest.mark.thorough
def test_a_whole_prior_that_settles_at_zero_is_said_to():
    fit = fit_of(trial({"a": 0.5 ** (DAYS / 7)}), model=fades_to_nothing, prior={"height": (0, 2)})
    assert abs(fit.summary["lasting_upper"][0]) < 1e-9  # at the last age it is still 0.1
    assert fit.summary["half_life"][0] == pytest.approx(7, abs=0.3)
    assert fit.priors["source"].tolist() == ["your model", "given"]
    assert "prior and the log conflict" in warned(
        fit_of(trial({"a": 1 - FADING}), model=fades_to_nothing)
    )


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda age, rate: jnp.exp(-rate * age), "'rate' has no prior"),
        (lambda age, rate=0.3: jnp.exp(-rate * age), "'rate' has no prior"),
        (lambda age, start=(1, 2): start * 0.5**age, "a name that the model uses"),
        (lambda age, half_life: np.exp(-age / half_life), "Write it with jax.numpy"),
        (lambda age, half_life: half_life, "one value for each age"),
        (lambda age, half_life: 1 - age / half_life, "and settle"),
        (lambda age, half_life: age**-half_life, "At age 0"),
        (lambda: 1, "first argument is the age"),
    ],
)
def test_a_broken_kernel_is_explained(kernel, message):
    with pytest.raises(InputError, match=message):
        read("nudging", LOG, control="none", shape=kernel)


@pytest.mark.thorough
def test_arviz_gets_the_likelihood_and_the_prior_that_were_used():
    log = trial({"a": FADING, "b": 0.5 * FADING}, each=10)
    fit = fit_of(log, prior={"half_life": (5, 7)})
    data, summaries = (
        fit.to_arviz(),
        bind(read("nudging", log, control="none").log).reduced.summaries,
    )
    law = stats.multivariate_normal(summaries.estimate, summaries.covariance)
    joint = law.logpdf(summaries.expected(fit.posterior["curve"].values))
    np.testing.assert_allclose(data.log_likelihood["summary"].sum("point"), joint, atol=1e-3)
    prior = stats.lognorm(np.log(7 / 5) / 2 / stats.norm.ppf(0.95), scale=35**0.5)
    np.testing.assert_allclose(
        data.log_prior["half_life"], prior.logpdf(fit.posterior["half_life"])
    )
    assert {"start", "lasting", "half_life", "curve"} <= set(data.prior.data_vars)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        if arviz.__version__.startswith("0."):
            psens, which = arviz.psens, {"component": "prior", "component_var_names": ["half_life"]}
        else:
            psens, which = arviz.psense, {"group": "prior", "group_var_names": ["half_life"]}
        sensitivity = psens(data, var_names=["half_life", "noise"], **which)
    assert sensitivity["half_life"].min() > 0.05 > sensitivity["noise"]


@pytest.mark.thorough
def test_a_fit_shows_its_progress_on_a_terminal(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    code = f"import bayesbandit; bayesbandit.nudging.fit({str(tmp_path / 'log.csv')!r})"
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [COMMAND[0], "-c", code], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):  # which is how Linux ends a terminal's output
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert process.wait() == 0
    assert b"Sampling shape" in shown


def test_a_kernel_that_runs_the_wrong_way_is_warned_of():
    def regained(age, half_life):
        return 1 - 0.5 ** (age / half_life)

    candidates = read("nudging", LOG, control="none", shape=[regained, hump]).priors.shapes
    [note] = kernel_notes(candidates)
    assert "'regained' runs from about 0 at age 0 to 1" in note


def test_a_shape_that_was_not_asked_for_is_not_thereby_ruled_out(first):
    findings = {
        "shape_weights": {"flat": 0, "step": 1},
        "shape_scores": {"flat": 0, "step": -np.log(9)},
    }
    assert chance_of_flat(dataclasses.replace(first, findings=findings)) == pytest.approx(0.78)
