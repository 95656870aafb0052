"""Learners in units, noises and worlds that nobody told them of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from support import FAMILIES, final

from bayesbandit import Agent, InputError, evaluate
from bayesbandit.core import draws
from bayesbandit.curves.learning.from_the_prior import from_the_prior
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.rewards import (
    Evidence,
    Rewards,
    no_scatter,
    rewards_of_round,
    weigh,
)
from bayesbandit.decisions.exploration import Schedule, by_horizon
from bayesbandit.decisions.forgetting import faded
from bayesbandit.decisions.posterior import Approximation, Posterior, State
from bayesbandit.decisions.tally import Tally, start_tally
from bayesbandit.recharging import shapes as recharging
from bayesbandit.restless.learners.regression import newton_step

ARMS = list("abcd")
OPTIONS = {
    "nudging": {"cost": 0.0, "max_life": 4},
    "recharging": {"budget": 1, "max_delay": 4},
    "restless": {"budget": 1},
}


def run(agent, family, means, rounds, reward, seed=0):
    """The arms that it chooses, in a world with no decay. A restless arm's mean is its chance of
    state 1 after a call."""
    rng, chosen, arms = np.random.default_rng(seed), [], agent.arms
    for _ in range(rounds):
        first = family == "restless" and not agent.round
        decision = agent.decide(dict.fromkeys(arms, 0) if first else None)
        chosen.append(arms.index(decision.arms[0]) if decision.arms else -1)
        outcomes = dict.fromkeys(arms, 0) if family == "restless" else {}
        played = {arm: reward(rng, means[arms.index(arm)]) for arm in decision.arms}
        agent.observe(decision, outcomes | played)
    return np.array(chosen)


def coin(rng, mean):
    return int(rng.random() < mean)


def normal(noise):
    return lambda rng, mean: rng.normal(mean, noise)


@pytest.mark.parametrize(
    ("family", "learner"),
    [
        ("nudging", "thompson"),
        ("nudging", "dragon:exploration=0.3"),
        ("nudging", "dragon-features:exploration=0.3"),
        ("recharging", "thompson"),
        ("recharging", "ucb:exploration=0.3"),
    ],
)
@pytest.mark.thorough(after=2)
def test_the_best_arm_is_found_in_any_units(family, learner):
    for unit in (1e-4, 1, 1e4):
        agent = Agent(family, learner, arms=ARMS, rounds=300, **OPTIONS[family])
        chosen = run(agent, family, unit * np.array([20, 30, 60, 40]), 300, normal(5 * unit))
        assert (chosen[150:] == 2).mean() > 0.7


@pytest.mark.parametrize("shift", [-500, 10_000])
def test_a_wrong_noise_and_scale_and_a_shift_are_overruled(shift):
    options = OPTIONS["nudging"] | {"noise": 0.01, "scale": 0.01}
    agent = Agent("nudging", arms=ARMS, rounds=300, **options)
    chosen = run(agent, "nudging", shift + np.array([20, 30, 60, 40]), 300, normal(10))
    assert (chosen[150:] == 2).mean() > 0.8


def share_after_a_bad_start(family, seed):
    """The best arm's share of the late rounds, where chance gives a quarter."""
    agent = Agent(family, arms=ARMS, rounds=300, seed=seed, **OPTIONS[family])
    run(agent, family, [0, 0, 0, 0], 12, normal(0))
    return (run(agent, family, [20, 30, 90, 40], 1500, normal(5), seed)[1200:] == 2).mean()


def test_a_bad_start_rules_out_no_nudge():
    assert share_after_a_bad_start("nudging", seed=0) > 0.8


@pytest.mark.thorough
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The learner can take an item's early zeros for a need of rest. It rechecks only "
    "rested items, so it never tries the short delay again.",
)
def test_a_bad_start_rules_out_no_item():
    # The fault shows in only some runs, so it takes many to be sure of meeting it.
    for seed in range(40):
        assert share_after_a_bad_start("recharging", seed) > 0.8


@pytest.mark.parametrize("family", ["nudging", "recharging"])
def test_the_best_arm_may_be_the_one_that_seldom_pays(family):
    def reward(rng, mean):
        return 12 * coin(rng, 0.4) if mean is None else rng.normal(mean, 0.1)

    agent = Agent(family, arms=ARMS, rounds=300, **OPTIONS[family])
    assert (run(agent, family, [1, 0.8, None, 0.5], 2000, reward)[1700:] == 2).mean() > 0.8


def test_an_offset_hides_nothing_from_an_optimist():
    agent = Agent("nudging", "dragon:exploration=0.3", arms=ARMS, rounds=300, **OPTIONS["nudging"])
    chosen = run(agent, "nudging", 1e6 + np.array([0, 1, 4, 2]), 300, normal(0.5))
    assert (chosen[150:] == 2).mean() > 0.7


def test_rare_clicks_are_enough():
    agent = Agent("recharging", arms=ARMS, rounds=4000, **OPTIONS["recharging"])
    assert (
        run(agent, "recharging", [0.004, 0.004, 0.05, 0.004], 4000, coin)[3000:] == 2
    ).mean() > 0.45


@pytest.mark.usefixtures("x64")
def test_the_noise_is_the_pooled_deviation_within_cells_and_a_given_one_is_a_prior():
    rng, add = np.random.default_rng(0), jax.jit(lambda old, *new: old + rewards_of_round(2, *new))
    values, rewards = (
        rng.normal(1e6 + np.arange(6), 3, (200, 6)),
        Rewards(start_tally(None, 3, 2), no_scatter(3)),
    )
    for row in values:
        for step in (0, 1):
            rewards = add(rewards, np.ones(3, bool), np.full(3, step), row[step::2])
    known = CurveKnown(arms=3, rounds=9, noise=3000.0, noise_given=False)
    exact = values.var(0, ddof=1).mean() ** 0.5
    assert weigh(known, rewards).noise == pytest.approx(exact, 1e-4)
    told = CurveKnown(arms=3, rounds=9, noise=3000.0)
    assert exact < weigh(told, rewards).noise < 1.03 * exact
    assert weigh(told, faded(rewards, 1e-9)).noise == pytest.approx(3000, 1e-3)


@pytest.mark.usefixtures("x64")
def test_the_posterior_closes_in_on_a_curve_that_is_no_form():
    truth = np.array(
        [[0, 0, 0.4, 0.41, 0.42, 0.9, 0.9, 1], [0.1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.8]]
    )
    belief = from_the_prior(CurveKnown(arms=2, rounds=9, noise=1), recharging.PRIOR, 8)
    seen = Evidence(Tally(jnp.full((2, 8), 100.0), 100 * truth), 0.02, 1.0)
    state, sample = belief.init(seen, draws.root(0)), jax.jit(belief.sample, static_argnums=4)
    for round in range(10):
        state, mean, drawn = sample(state, seen, round, draws.root(round), 400)
    np.testing.assert_allclose(mean, truth, atol=0.001)
    np.testing.assert_allclose(drawn.std(0), 0.002, rtol=0.2)


@pytest.mark.usefixtures("x64")
def test_exploration_follows_the_rounds_left():
    drawn = Approximation(None, lambda *_: ((), jnp.zeros(3), jnp.array([[0.5, -0.5, 0.01]])))

    def scores(round, upward=False):
        rule = by_horizon(Schedule(0.3, 1, upward), 1000, lambda _: 2.0)
        return rule(Posterior(drawn, ()), lambda each: each, State((), ()), round, None).scores

    first = 0.5 * 0.3 * np.log(1000 / 16) ** 0.5
    np.testing.assert_allclose(scores(0), [first, -first, 0], 1e-5)
    np.testing.assert_allclose(scores(0, upward=True), [first, first, 0], 1e-5)
    assert 0 < scores(1000)[0] < scores(500)[0] < first < scores(9000)[0]


def test_dragon_and_drawon_keep_their_bounds_at_a_small_noise():
    learners, rounds, cells = [f"{name}:alpha=2" for name in ("dragon", "drawon")], 2000, 5 * 15
    regret = final(
        evaluate("nudging", learners, problem={"noise": 0.02}, rounds=rounds, replicates=30)
    )
    theorem_5 = 1 + 0.08 * np.sqrt(4 * np.log(rounds) * cells * rounds * np.log1p(rounds / 5))
    assert regret.max() < theorem_5 / 4


@pytest.mark.parametrize(
    ("family", "learner"),
    [
        *((family, "thompson") for family in FAMILIES),
        ("nudging", "dragon:exploration=0.3"),
        ("restless", "extreme-whittle:exploration=0.2"),
    ],
)
@pytest.mark.thorough(after=2)
def test_an_agent_that_forgets_notices_a_swap(family, learner):
    agent = Agent(family, learner, arms=ARMS, rounds=5000, half_life=60, **OPTIONS[family])
    assert (run(agent, family, [0.9, 0.1, 0.1, 0.1], 900, coin)[500:] == 0).mean() > 0.5
    assert (run(agent, family, [0.1, 0.1, 0.1, 0.9], 500, coin)[300:] == 3).mean() > 0.5


def test_an_agent_forgets_its_fit_too(fits):
    fit = fits["nudging"]
    means = np.where(fit.summary["index"] == fit.summary["index"].max(), 0.0, 2.0)
    late = run(Agent(fit, half_life=50), "nudging", means, 700, normal(0.1))[300:]
    assert means[late].mean() > 1.5


def test_a_half_life_is_refused_where_it_would_do_nothing():
    with pytest.raises(InputError, match=r"cannot forget.*thompson"):
        Agent("recharging", "explore-commit", arms=ARMS, budget=1, half_life=9)


@pytest.mark.usefixtures("x64")
def test_the_rivals_regression_against_an_optimiser():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
    counts, weights = rng.poisson(3, (30, 2, 2, 2)).astype(float), jnp.zeros((2, 2, 3))
    for _ in range(8):
        weights = jax.jit(newton_step)(weights, design, counts)

    def loss(w):
        signed = np.outer(design @ w, [-1, 1])
        return w @ w / 2 - (counts[:, 0, 1] * special.log_expit(signed)).sum()

    np.testing.assert_allclose(weights[1, 0], optimize.minimize(loss, np.zeros(3)).x, atol=1e-4)
