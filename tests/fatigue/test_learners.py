"""The fatigue family's simulated world, its posterior and its learners."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import final, run, within_error

from bayesbandit import InputError, evaluate
from bayesbandit.core import draws
from bayesbandit.decisions.forgetting import faded
from bayesbandit.decisions.protocol import Observation
from bayesbandit.fatigue import learners, planning
from bayesbandit.fatigue.known import FULL
from bayesbandit.fatigue.problem import Problem, instance, simulate
from bayesbandit.fatigue.updating import Outcomes, dose_posterior, outcomes_of, prior_from_draws
from bayesbandit.models.dose import KNOTS, at_dose

# A send adds 1 - 2 × dose to a baseline of 0.5, and drives away 0.1 + 0.2 × dose of the people.
STRAIGHT = {"effect": [[1, -1]], "baseline": 0.5, "leaving": [[0.1, 0.3], [0.02, 0.02]]}
STRAIGHT |= {"half_life": 1, "horizon": 6, "cost": 0.1, "noise": 0.1}


def by_hand(schedule):
    total, present, dose = 0, 1, 0
    for sent in schedule:
        total += present * (0.5 + sent * (0.9 - 2 * dose))
        present *= 0.9 - 0.2 * dose if sent else 0.98
        dose = (dose + sent) / 2
    return total


class EveryOther:
    def __init__(self, known, rng):
        self.known = known

    def act(self, observation):
        sent = observation.round % 2 == 0 and observation.state[0] >= 0
        return [sent, not sent]

    def update(self, observation, action, feedback):
        assert feedback.seen.sum() == (observation.state[0] >= 0)


def test_each_rule_earns_what_it_is_worth_by_hand_and_the_oracle_the_most():
    rules = ["oracle", "never", "cadence", "cadence:every=2", EveryOther]
    result = evaluate("fatigue", rules, problem=STRAIGHT, rounds=60, replicates=40)
    best = max(map(by_hand, itertools.product([0, 1], repeat=6)))
    oracle, *others, plain = final(result, "reward") / 10
    np.testing.assert_allclose(oracle, best, atol=2e-3)  # with no luck of leaving left in it
    assert within_error(np.transpose(others), [by_hand(x) for x in ([0] * 6, [1] * 6, [1, 0] * 3)])
    np.testing.assert_allclose(plain, others[-1])
    assert within_error(final(result, "leavers")[1] / 10, 1 - 0.98**6)


@pytest.mark.thorough
def test_the_learners_come_to_lose_less_than_a_fixed_rule():
    rules = ["thompson", "ucb", "cadence:every=3", "never"]
    result = evaluate("fatigue", rules, problem={"noise": 0.1}, rounds=20_000, replicates=20)
    regret = result.to_xarray()["regret"].values.mean(1)
    late = regret[:, -1] - regret[:, 49]
    assert late[:2].max() < late[2:].min()
    assert (late[:2] < regret[:2, 49]).all()


@pytest.mark.usefixtures("x64")
def test_the_posterior_is_that_of_a_gaussian_process():
    rng, prior = np.random.default_rng(0), Problem(noise=0.4).known(1).prior
    prior = prior._replace(rows=prior.rows + 1e12)  # so that the variances are known
    option, knot, reward = rng.integers(3, size=40), rng.integers(33, size=40), rng.normal(size=40)
    posterior = dose_posterior(prior)
    seen, same = option[:, None] == np.arange(3), np.ones(3)
    rows = jax.vmap(outcomes_of)(
        seen, np.outer(KNOTS[knot], same), np.outer(reward, same), 0 * seen
    )
    state = posterior.update(posterior.init(0), Outcomes(*(each.sum(0) for each in rows)))
    _, mean, drawn = posterior.sample(state, 0, draws.root(0), 4000)

    terms, at = prior.terms[:, 0].reshape(len(prior.terms), -1), 33 * option + knot
    kernel = terms.T @ terms
    gain = kernel[:, at] @ np.linalg.inv(kernel[np.ix_(at, at)] + 0.16 * np.eye(40))
    np.testing.assert_allclose(mean[0].ravel(), gain @ reward, atol=1e-6)
    sd = np.sqrt(np.diag(kernel - gain @ kernel[at]))
    np.testing.assert_allclose(drawn[:, 0].std(0).ravel(), sd, rtol=0.07)


@pytest.mark.usefixtures("x64")
def test_a_posterior_starts_from_a_fits_own_draws_and_can_forget_them():
    sizes = np.random.default_rng(0).exponential([0.01, 0.001], (50, 2))
    curves = sizes[..., None, None] * np.stack([KNOTS, 1 - KNOTS])
    posterior = dose_posterior(*prior_from_draws(curves, 1.0, np.ones((2, 33)), 20))
    _, mean, drawn = posterior.sample(posterior.init(0), 0, draws.root(0), 99)
    np.testing.assert_allclose(mean, curves.mean(0), atol=1e-12)
    assert np.abs(drawn[:, None] - curves).max((2, 3, 4)).min(1).max() < 1e-12
    _, _, wider = posterior.sample(faded(posterior.init(0), 0.25), 0, draws.root(0), 99)
    assert wider[:, 0, 0, -1].std() > 2 * drawn[:, 0, 0, -1].std()


@pytest.mark.usefixtures("x64")
def test_a_deployed_plan_always_has_the_whole_horizon_to_go():
    known, truth = instance(Problem(**STRAIGHT), 9, np.random.default_rng(0))
    known = dataclasses.replace(known, episodic=False, fitted=truth["curves"])
    learner, states = learners.current_plan(known), np.arange(0, FULL, 250)

    def sends(state):
        now = Observation(jnp.array(5), jnp.ones(2, bool), jnp.full(2, state))
        return learner.act((), now, draws.root(0)).action.action[0]

    gain = planning.advantage(known.response(known.fitted), known.cost, 6, planning.FINE)
    expected = at_dose(gain, states / FULL) > 0
    assert 0 < expected.mean() < 1
    assert (jax.vmap(sends)(states) == expected).all()


def test_a_simulated_log_follows_its_truth():
    problem = {name: STRAIGHT[name] for name in ("effect", "baseline", "leaving", "half_life")}
    log, truth = simulate(people=4000, rounds=8, noise=0.1, spread=0, **problem)
    sent = log["arm"] != "none"
    dose = sum(
        sent.groupby(log["unit"]).shift(lag, fill_value=False) / 2**lag for lag in range(1, 8)
    )
    dose = dose.astype(float)
    assert (log["reward"] - 0.5 - sent * (1 - 2 * dose)).std() == pytest.approx(0.1, rel=0.05)
    assert within_error(log["left"] - np.where(sent, 0.1 + 0.2 * dose, 0.02), 0)
    assert within_error(sent / log["propensity"], 1)
    assert not log["left"][log["unit"].duplicated(keep="last")].any()
    assert truth.query("dose == 1")["mean"].tolist() == pytest.approx([-0.5, 0.5])


def test_the_command_writes_a_log_and_names_the_flags_of_its_fit(tmp_path):
    done = run("simulate", "fatigue", "--out", tmp_path / "log.csv", "--people", 9)
    assert "--control none" in done.stdout + done.stderr
    done = run("simulate", "nudging", "--out", tmp_path / "other.csv", "--people", 9)
    assert "nudging has no --people" in done.stderr


@pytest.mark.parametrize(
    ("learner", "problem", "message"),
    [
        ("cadence:arm=2", {}, "no type 2"),
        ("cadence:every=0", {}, "every must be"),
        ("current-plan", {}, "follows a fit"),
        ("never", {"effect": [[0.5]], "leaving": [[0.1]]}, "a last row"),
        ("never", {"effect": [[2.0]]}, "means from 0 to 1"),
        ("never", {"leaving": 0.1}, "goes with your own effect"),
        ("never", {"noise": 0.1, "outcome": "bernoulli"}, "Leave `noise` out"),
    ],
)
def test_mistakes_are_named(learner, problem, message):
    with pytest.raises(InputError, match=message):
        evaluate("fatigue", [learner], problem=problem, rounds=5, replicates=2)
