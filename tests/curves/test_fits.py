import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import ROOT, final

from bayesbandit import Agent, InputError, evaluate, nudging, recharging
from bayesbandit.inference import sampling
from bayesbandit.nudging.advice import claims, plan

AGES = np.arange(10)
TRUTH = np.array([0.2 + 0.8 * np.exp(-AGES / 3), -0.5 * np.exp(-AGES / 3)])


def rows(count=3000, seed=0):
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(2, size=count), rng.integers(10, size=count)
    return rng, pd.DataFrame(
        {"arm": np.array(["a", "b"])[arm], "age": age, "reward": TRUTH[arm, age]}
    )


def assert_recovers(fit, truth):
    """Within four posterior standard deviations, and with an interval that says something."""
    curves = fit.curves
    sd = (curves["upper"] - curves["lower"]) / 3.29
    assert (np.abs(curves["mean"] - np.ravel(truth)) < 4 * sd + 0.01 * np.ptp(truth)).all()
    assert sd.mean() < 0.1 * np.ptp(truth)
    assert not [each for each in fit.warnings if "converge" in each]


def fair_noise(rng, log, sd):
    """Noise that averages 0 at each arm and age, so that no seed is lucky."""
    noise = pd.Series(rng.normal(0, sd, len(log)))
    return noise - noise.groupby([log["arm"], log["age"]]).transform("mean")


@pytest.fixture(scope="module")
def plain():
    rng, log = rows()
    log["reward"] += fair_noise(rng, log, 0.5)
    return log, nudging.fit(log, cost=1)


def test_curves_and_advice(plain):
    _, fit = plain
    assert_recovers(fit, TRUTH)
    best = nudging.best_cycle(TRUTH, 1)
    row = fit.summary.iloc[best.arm]
    assert row["prob_best"] > 0.99
    assert row["cycle_lower"] <= best.cycle <= row["cycle_upper"]
    assert row["index"] == pytest.approx(best.value, abs=0.08)
    assert (fit.plan["arm"], fit.plan["cycle"]) == (row["arm"], row["cycle"])
    assert fit.plan["value_lower"] < fit.plan["value"] <= row["index"]
    assert fit.change_detected
    assert fit.shape_weights["flat"] < 0.01
    assert sum(fit.shape_weights.values()) == pytest.approx(1)
    assert fit.posterior["curve"].dims == ("chain", "draw", "arm", "step")
    assert "restore the full effect" in fit.assumptions[0]


def test_units_and_row_order_change_nothing(plain):
    log, fit = plain
    other = nudging.fit(
        log.assign(reward=1000 * log["reward"] + 32).sample(frac=1, random_state=0), cost=1000
    )
    np.testing.assert_allclose(other.curves["mean"], 1000 * fit.curves["mean"] + 32, atol=1e-6)
    pd.testing.assert_frame_equal(
        other.summary[["cycle", "prob_best"]], fit.summary[["cycle", "prob_best"]]
    )


def test_noise_shows_no_decay_and_no_cost_gives_no_cycle():
    rng, log = rows()
    fit = nudging.fit(log.assign(reward=1 + fair_noise(rng, log, 1)))
    assert fit.shape_weights["flat"] > 0.5
    assert "The data show no decay" in " ".join(fit.details)
    assert fit.summary["cycle"].isna().all()
    assert fit.plan is None
    assert "cost=" in " ".join(fit.details)
    assert fit.verdict != "act"
    assert fit.by_cost["cost"].is_monotonic_increasing


@pytest.mark.parametrize("shape", ["linear", "weibull", "monotone"])
def test_the_other_shapes(plain, shape):
    fit = nudging.fit(plain[0], cost=1, shape=shape)
    assert fit.shape_weights == {"flat": 0, shape: 1}
    assert np.abs(fit.curves["mean"] - TRUTH.ravel()).max() < 0.2


def trial(count):
    """People who differ, a control group that drifts, and a covariate that differs by arm."""
    rng, log = rows(count)
    log.loc[rng.random(count) < 1 / 3, ["arm", "reward"]] = "none", 0
    log["unit"] = rng.integers(30, size=count)
    log["x"] = rng.normal(size=count) + (log["arm"] == "a")
    baseline = rng.normal(size=30)[log["unit"]] + 0.5 * log["x"] + 0.02 * (log["age"] - 3) ** 2
    return rng, log, baseline.to_numpy()


def test_control_trend_units_and_covariates():
    rng, log, baseline = trial(6000)
    log["reward"] += 5 + baseline + rng.normal(0, 0.5, len(log))
    fit = nudging.fit(log, control="none", covariate="x", cost=1, shape="exponential")
    assert_recovers(fit, TRUTH)
    # An agent takes the log's own outcomes, and learns their differences from the baseline.
    for options, level in (({}, 5 + baseline.mean()), ({"baseline": 0}, 0)):
        agent = Agent(fit, {"name": "thompson", "temperature": 0}, **options)
        decision = agent.decide()
        agent.observe(decision, {decision.arms[0]: 6})
        learned = np.asarray(agent._memory.learner.estimate.statistics.tally.total).sum()
        assert learned == pytest.approx(6 - level, abs=0.1)
        assert agent.history()["reward"].tolist() == [6]


def test_counts_of_trials_give_differences_in_probability():
    rng, log, baseline = trial(900)
    log = log.assign(trials=40, reward=rng.binomial(40, expit(baseline - 1 + log["reward"])))
    fit = nudging.fit(log, control="none", covariate="x", cost=0.1, shape="exponential")
    assert_recovers(fit, (expit(baseline - 1 + TRUTH[..., None]) - expit(baseline - 1)).mean(-1))


def test_to_a_learner_a_play_is_a_row_of_trials():
    rng, log = rows()
    log = log.assign(trials=40, reward=rng.binomial(40, expit(log["reward"])))
    fit = nudging.fit(log, cost=0.1, shape="exponential")
    agent, rate = Agent(fit), log["reward"] / 40
    noise = np.sqrt((rate * (1 - rate)).mean() / 39)
    assert agent._memory.known.noise == pytest.approx(noise, rel=0.05)
    assert agent._memory.known.pilot.count.sum() == pytest.approx(len(log))
    decision = agent.decide()
    with pytest.raises(InputError, match="divided by trials"):
        agent.observe(decision, {decision.arms[0]: 12})


def test_binary_outcomes():
    rng, log = rows(6000)
    fit = nudging.fit(
        log.assign(reward=rng.random(6000) < expit(2 * log["reward"])),
        cost=0.1,
        shape="exponential",
    )
    assert fit.settings["outcome"] == "binomial"
    assert_recovers(fit, expit(2 * TRUTH))


def test_a_published_table_and_extrapolation():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": np.repeat(["a", "b"], 6), "age": np.tile(AGES[:6], 2), "se": 0.04})
    fit = nudging.fit(
        table.assign(reward=rng.normal(TRUTH[:, :6].ravel(), 0.04)), cost=3, max_life=10
    )
    assert_recovers(fit, TRUTH)
    assert fit.curves["extrapolated"].tolist() == 2 * (AGES >= 6).tolist()
    assert "extrapolation" in " ".join(fit.warnings)


def test_a_log_too_short_for_any_slope_leaves_a_moderator_at_its_prior():
    table = {"arm": np.repeat(["a", "b"], 4), "age": np.tile(AGES[:4], 2), "se": 0.1}
    fit = nudging.fit(table | {"reward": TRUTH[:, :4].ravel(), "x": AGES[:8] % 3}, moderator="x")
    assert fit.moderation["prob_any"].tolist() == pytest.approx([0.5, 0.5])


def test_advice_says_when_shapes_disagree(plain):
    fit, costs = plain[1], np.ones(2)
    means = plan.Prospects.of(fit, np.ones(2, bool)).mean()
    alike, unlike = (
        claims.shapes_disagree(fit, means, {"one": TRUTH, "other": other}, costs)
        for other in (1.01 * TRUTH, TRUTH[::-1])
    )
    assert alike == []
    assert "The best type depends" in unlike[0].cause


def test_a_failed_sampler_is_retried_once_and_reported(plain, monkeypatch):
    monkeypatch.setattr(sampling, "MIN_ESS", 10**6)
    efforts, draw = [], sampling.Chains.draw

    def recorded(chains, draws, thin=1):
        if draws == sampling.DRAWS:
            efforts.append((chains.step_size, thin))
        return draw(chains, draws, thin)

    monkeypatch.setattr(sampling.Chains, "draw", recorded)
    fit = nudging.fit(plain[0].query("age == 0"), cost=1, shape="flat")
    (step, thin), (next_step, next_thin) = efforts
    assert next_step < step
    assert next_thin > thin
    assert "did not fully converge" in " ".join(fit.warnings)


def test_a_shape_that_does_not_fit_is_reported(plain):
    fit = nudging.fit(plain[0], cost=1, shape="flat")
    assert "No fitted shape follows the data" in " ".join(fit.warnings)
    assert "No fitted shape" not in " ".join(plain[1].warnings)


@pytest.mark.parametrize(
    ("family", "file"), [(nudging, "novelty.py"), (recharging, "stockpiling.py")]
)
@pytest.mark.thorough
def test_a_users_prior_fits_and_drives_thompson(family, file):
    name, model = family.__name__.split(".")[1], ROOT / "models" / file
    # The recharging log is 0/1, so there the prior's curves are probabilities.
    sizes = {"arms": 3} | (
        {"max_life": 6, "noise": 0.3} if name == "nudging" else {"max_delay": 6, "budget": 1}
    )
    log, truth = family.simulate(rounds=1500, **sizes)
    fit = family.fit(log, model=model, **({"cost": 0.5} if name == "nudging" else {"max_delay": 6}))
    assert fit.shape_weights == {"flat": 0, "custom": 1}
    assert np.abs(fit.curves["mean"] - truth["mean"]).mean() < 0.05
    learners = [{"name": "thompson", "model": model}, "random"]
    ours, at_random = final(evaluate(name, learners, problem=sizes, rounds=300, replicates=24))
    assert ours.mean() < at_random.mean() / 2
    with pytest.raises(InputError, match="model="):
        evaluate(fit, ["thompson"])
    with pytest.raises(InputError, match="not the prior"):
        Agent(fit, model=ROOT / "models" / "engagement.py")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("x = 1", "must define a function named 'prior'"),
        ("def prior(:", "SyntaxError"),
        ("def prior(arms, steps):\n    return 1 / 0", r"ZeroDivisionError.*line 2"),
        ("def prior(types):\n    return 0", "asks for 'types'"),
        ("def prior():\n    return [1.0]", r"must return \[arm, step\]"),
        ("def prior(arms, steps):\n    return [[1.0] * steps] * arms", "samples nothing"),
    ],
)
def test_a_broken_prior_is_explained(tmp_path, plain, body, message):
    (tmp_path / "mine.py").write_text(body)
    with pytest.raises(InputError, match=message):
        nudging.fit(plain[0], model=tmp_path / "mine.py")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"age": 20260301}, {}, "use time="),
        ({"age": "2026-03-01"}, {}, "use time="),
        ({"age": -1}, {}, "from 0"),
        ({"reward": 2.5}, {}, "one value"),
        ({"reward": None}, {}, "too few usable rows"),
        ({"trials": 1, "reward": 2}, {}, "count of successes"),
        ({"se": 0}, {}, "above 0"),
        ({}, {"control": "c"}, "no label 'c'"),
        ({}, {"cost": {"a": 1}}, "nothing for arm 'b'"),
        ({}, {"cost": -1}, "0 or more"),
        ({}, {"shape": "expo"}, "Did you mean 'exponential'"),
        ({}, {"max_life": 10**7}, "from 1 to 2,000"),
    ],
)
def test_mistakes_are_refused_before_sampling(plain, change, options, message):
    with pytest.raises(InputError, match=message):
        nudging.fit(plain[0].assign(**change), **options)


@pytest.mark.parametrize(
    ("generator", "shape"), [("concave", None), ("step", "step"), ("monotone", "monotone")]
)
@pytest.mark.thorough(after=1)
def test_recovery_on_any_scale(generator, shape):
    log, truth = recharging.simulate(
        generator=generator, arms=4, max_delay=6, budget=1, noise=0.2, rounds=2000
    )
    payoffs = 500 + 2000 * truth["mean"].to_numpy().reshape(4, 6)
    fit = recharging.fit(log.assign(reward=500 + 2000 * log["reward"]), max_delay=6, shape=shape)
    assert np.abs(fit.curves["mean"] - payoffs.ravel()).mean() < 50
    assert fit.change_detected
    assert fit.settings["budget"] == 1
    assert fit.plan["value"] == pytest.approx(recharging.schedule(payoffs, 1, 1000).value, rel=0.06)
    assert fit.plan["value_lower"] < fit.plan["value"] < fit.plan["value_upper"]
    assert fit.schedule["round"].is_unique
    assert (fit.summary["prob_played"][fit.summary["rate"] > 0.2] > 0.5).all()
