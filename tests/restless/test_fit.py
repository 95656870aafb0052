import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import ROOT, final

from bayesbandit import InputError, evaluate, next_round, restless
from bayesbandit.restless import generators, posterior
from bayesbandit.transitions import population
from studies import programmes


def true_indices(truth):
    return truth.drop_duplicates(["arm", "state"])["index"].to_numpy()


def test_the_independent_prior_against_plain_beta_draws(monkeypatch):
    monkeypatch.setattr(posterior, "CHUNK_CELLS", 20_000)  # many chunks
    log, _ = restless.simulate(arms=12, rounds=30)
    fit = restless.fit(log, prior="independent", budget=4)
    counts, now = fit.constant_data["count"].values, fit.constant_data["current"].values
    p = stats.beta(1 + counts[..., 1], 1 + counts[..., 0]).rvs((20_000, 12, 2, 2), random_state=0)
    index = restless.whittle_index(np.stack([1 - p, p], -1), [0, 1]).indices
    assert (
        np.abs(fit.summary["index"] - index.mean(0).ravel())
        < 4.5 * index.std(0).ravel() / np.sqrt(1800)
    ).all()
    today = index[:, range(12), now]
    beaten_by = (today[:, None, None] > index[..., None]) & ~np.eye(12, dtype=bool)[:, None]
    np.testing.assert_allclose(
        fit.summary["prob_top"], (beaten_by.sum(-1) < 4).mean(0).ravel(), atol=0.05
    )
    assert fit.summary.query("current")["prob_top"].sum() == pytest.approx(4)
    listed = fit.summary.query("current")["listed"].to_numpy()
    gain = (p[..., 1] - p[..., 0])[:, range(12), now] @ (listed - 4 / 12)
    expected = [gain.mean(), np.quantile(gain, 0.95)]
    assert [fit.gain["mean"], fit.gain["upper"]] == pytest.approx(expected, abs=0.1)
    np.testing.assert_allclose(fit.summary["borrowed"], (12 * p.var(0)).mean(-1).ravel(), atol=0.06)


@pytest.mark.parametrize("successes", [10, 15, 19])
def test_the_gain_s_interval_is_the_posterior_s(successes):
    """Each arm has 20 moves at rest and 20 under action. Acting can help only the first arm."""
    passed = np.array([[20 - successes, successes], [10, 10]])
    arm, action, move = np.indices((2, 2, 20)).reshape(3, -1)
    log = {"arm": arm, "time": 2 * move + action, "state": 0, "action": action}
    log = pd.DataFrame(log).assign(next_state=1 * (move < passed[arm, action]))
    today = pd.DataFrame({"arm": [0, 1], "time": 40, "state": 0})
    fit = restless.fit(pd.concat([log, today]), prior="independent", budget=1)
    chances = stats.beta(1 + passed, 21 - passed).rvs((100_000, 2, 2), random_state=0)
    gain = (chances[..., 1] - chances[..., 0]) @ [0.5, -0.5]
    expected = np.quantile(gain, [0.05, 0.95])
    assert [fit.gain["lower"], fit.gain["upper"]] == pytest.approx(expected, abs=0.03)


@pytest.mark.thorough
def test_intervals_hold_the_true_index_nine_times_in_ten():
    held = []
    for seed in range(20):
        log, truth = restless.simulate(generator="prior", arms=150, rounds=12, seed=seed)
        summary, index = restless.fit(log, seed=seed).summary, true_indices(truth)
        held.append(((summary["index_lower"] <= index) & (index <= summary["index_upper"])).mean())
    assert 0.84 < np.mean(held) < 0.96, held


@pytest.mark.thorough
def test_a_poor_approximation_of_the_likelihood_gives_no_verdict(monkeypatch):
    log = restless.simulate(arms=150, rounds=12).log
    assert restless.fit(log).verdict == "act"
    exact = population._expansion

    def too_flat(*arguments):
        quadratic = exact(*arguments)
        return quadratic._replace(curvature=quadratic.curvature / 10)

    monkeypatch.setattr(population, "_expansion", too_flat)
    monkeypatch.setattr(population, "_STAGES", 2)
    fit = restless.fit(log)
    assert (fit.verdict, "likelihood is poor" in " ".join(fit.warnings)) == ("unclear", True)


@pytest.mark.parametrize(
    ("flip", "words"), [(None, "no clear effect"), (True, "does harm"), (False, "Acting helps")]
)
@pytest.mark.thorough(after=1)
def test_data_overrule_the_prior_that_acting_helps(flip, words):
    log, _ = restless.simulate(arms=150, rounds=12)
    if flip is None:  # each move is seen once under each action
        log = pd.concat([log, log.assign(time=log["time"] + 20, action=1 - log["action"])])
    fit = restless.fit(log.assign(action=1 - log["action"]) if flip else log, acting_helps=True)
    assert words in " ".join(fit.advice)
    assert "association only" in " ".join(fit.assumptions)


def test_without_evidence_the_prior_that_acting_helps_shows():
    log = restless.simulate(arms=150, rounds=12).log.assign(action=0)
    hopeful, neutral = (restless.fit(log, acting_helps=helps) for helps in (True, False))
    assert hopeful.effect["mean"] > 0.08 > abs(neutral.effect["mean"])
    assert "rest on the prior" in " ".join(neutral.warnings)


def telling_covariates(arms, states, rng):
    """Fixed weights, as those that the built-in generator draws may say little of the index."""
    weights = 0.5 * np.array([[-1, 1, -1, 1], [1, 1, 1, 1], [-1, -1, 1, 1]])
    x = rng.standard_normal((arms, 3))
    logit = [-1.5, -0.5, 0.5, 1.5] + x @ weights + rng.normal(0, 0.25, (arms, 4))
    p = special.expit(logit).reshape(arms, 2, 2)
    return generators.Arms(np.stack([1 - p, p], -1), x)


@pytest.mark.thorough
def test_covariates_give_newcomers_an_index(monkeypatch):
    monkeypatch.setitem(generators.GENERATORS, "covariates", telling_covariates)
    log, truth = restless.simulate(generator="covariates", arms=700, rounds=20)
    new = log["arm"].isin([f"person-{i}" for i in range(501, 701)])
    fit = restless.fit(log[~new], covariate=["x1", "x2", "x3"])
    assert not fit.warnings
    today = log[new & (log["time"] == 0)].assign(state=0)
    guessed = next_round(fit, today, seed=0).candidates["index"]
    assert np.corrcoef(guessed, true_indices(truth)[1000::2])[0, 1] > 0.7
    with pytest.raises(InputError, match="covariates"):
        next_round(fit, today[["arm", "state"]])


@pytest.mark.thorough
def test_three_states_and_average_reward():
    log, truth = restless.simulate(generator="random", states=3, arms=20, rounds=2000)
    fit = restless.fit(log, state_reward={0: 0, 1: 0.5, 2: 1}, discount=1)
    moves = truth["probability"].to_numpy().reshape(20, 3, 2, 3)
    assert (
        np.corrcoef(
            fit.summary["index"], restless.whittle_index(moves, [0, 0.5, 1], 1).indices.ravel()
        )[0, 1]
        > 0.9
    )
    assert fit.population["count"].sum() == 20 * 1999


@pytest.mark.thorough
def test_a_users_prior_fits_and_drives_thompson():
    model = ROOT / "models" / "engagement.py"
    rng = np.random.default_rng(0)
    engagement, response = rng.normal(0, 0.5, (60, 1, 1)), rng.normal(1, 1.2, (60, 1, 1))
    chances = special.expit(engagement + [[-1.2], [0]] + response * [0, 1])
    log, truth, _ = programmes.run(lambda week: chances, np.full(60, 0.5), rng)
    fit, index = (
        restless.fit(log, model=model, budget=15),
        restless.whittle_index(truth, [0, 1]).indices,
    )
    assert np.corrcoef(fit.summary["index"], index.ravel())[0, 1] > 0.7
    assert len(next_round(fit, pd.DataFrame({"arm": ["new"], "state": [0]})).decisions) == 1
    ours, at_random = final(
        evaluate(fit, ["thompson", "random"], model=model, rounds=20, replicates=6)
    )
    assert ours.mean() < 0.75 * at_random.mean()
