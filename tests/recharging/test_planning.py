import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import final, within_error

from bayesbandit import Agent, InputError, evaluate
from bayesbandit.core import draws
from bayesbandit.recharging import optimal_reward, relax, schedule
from bayesbandit.recharging.learners import optimistic
from bayesbandit.recharging.planning import planners
from bayesbandit.recharging.problem import Known


def highs(payoffs, budget):
    arms, delays = payoffs.shape
    rows = np.vstack([np.ones(arms * delays), np.kron(np.eye(arms), np.arange(1, delays + 1))])
    return -linprog(-payoffs.ravel(), rows, [budget, *np.ones(arms)], method="highs").fun


@settings(max_examples=400)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (2, 3), (6, 4), (15, 9)]),
    budget=st.sampled_from([0, 0.5, 1, 2, 3, 20]),
    quirks=st.sets(
        st.sampled_from(["identical", "flat", "negative", "zero", "coarse", "unsorted", "linear"])
    ),
)
def test_relax_equals_highs_with_one_irregular_arm(seed, shape, budget, quirks):
    rng, delays = np.random.default_rng(seed), np.arange(1, shape[1] + 1)
    payoffs = rng.random(shape) if "unsorted" in quirks else np.sort(rng.random(shape))
    for quirk, change in {
        "linear": lambda p: p[:, :1] * delays,
        "coarse": lambda p: np.round(4 * p) / 4,
        "flat": lambda p: np.where(rng.random((len(p), 1)) < 0.7, p[:, :1], p),
        "negative": lambda p: p - 0.5,
        "zero": lambda p: p * (rng.random((len(p), 1)) < 0.5),
        "identical": lambda p: p[rng.integers(min(2, len(p)), size=len(p))],
    }.items():
        payoffs = change(payoffs) if quirk in quirks else payoffs
    value, rates, price = relax(payoffs, budget)
    assert value == pytest.approx(highs(payoffs, budget), abs=1e-8)
    assert value == pytest.approx((rates * payoffs).sum(), abs=1e-12)
    assert value == pytest.approx(
        budget * price + ((payoffs - price) / delays).max(1).clip(0).sum(), abs=1e-8
    )
    assert (rates >= 0).all()
    assert rates.sum() <= budget + 1e-9
    assert (rates @ delays <= 1 + 1e-9).all()
    used = (rates > 0).sum(1)
    regular = (used == 0) | ((used == 1) & np.isclose(rates @ delays, 1, rtol=0, atol=1e-12))
    assert (~regular).sum() <= 1
    assert used.max() <= 2


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_relax_ignores_the_scale(scale):
    payoffs = np.sort(np.random.default_rng(0).random((15, 9)))
    np.testing.assert_allclose(relax(scale * payoffs, 2).rates, relax(payoffs, 2).rates, atol=1e-9)


@given(seed=st.integers(0, 10**6), budget=st.integers(1, 2))
def test_the_lp_bounds_the_optimum_which_bounds_the_planners(seed, budget):
    payoffs = np.sort(np.random.default_rng(seed).random((4, 3)))
    optimum = optimal_reward(payoffs, budget, 24)
    assert (
        24 * schedule(payoffs, budget, 24).value
        <= optimum + 1e-9
        <= 24 * relax(payoffs, budget).value + 2e-9
    )


def test_the_exact_solver_against_every_sequence():
    payoffs = np.sort(np.random.default_rng(0).random((3, 3)))

    def earned(sequence):
        last, total = [-1] * 4, 0
        for round, arm in enumerate(sequence):
            total += payoffs[arm, min(round - last[arm], 3) - 1] if arm < 3 else 0
            last[arm] = round
        return total

    assert optimal_reward(payoffs, 1, 6) == pytest.approx(
        max(map(earned, itertools.product(range(4), repeat=6)))
    )
    with pytest.raises(InputError, match="tiny"):
        optimal_reward(np.ones((12, 12)), 2, 5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("budget", "published"), [(1, 0.63), (2, 0.72), (3, 0.77), (4, 0.80), (5, 0.82), (10, 0.87)]
)
def test_interleave_meets_its_guarantee_where_it_is_tight(budget, published):
    assert published <= planners.guarantee(budget) < published + 0.01
    payoffs = np.zeros((120, 12))
    payoffs[: 12 * budget, -1] = 1  # each arm is a candidate with chance 1/12, independently
    share = (
        jax.vmap(lambda seed: earned_by_interleave(payoffs, budget, seed))(np.arange(1600)) / budget
    )
    assert share.mean() + 3 * share.std() / 40 >= planners.guarantee(budget)
    assert share.mean() < planners.guarantee(budget) + 0.03


@jax.jit
def earned_by_interleave(payoffs, budget, seed):
    key = draws.root(seed)
    plan = planners.interleave(payoffs, budget, key)
    played = planners.follow(plan, budget, np.ones(len(payoffs), int), 36, key)
    return planners.earnings(payoffs, played)[12:].sum(1).mean()


@pytest.mark.usefixtures("x64")
def test_the_irregular_arm_is_rounded_with_the_lps_chances():
    payoffs = np.array([[0, 0, 1.0], [0.5, 0.6, 0.6]])  # the second arm has 2/3 of a slot to fill
    np.testing.assert_allclose(relax(payoffs, 1).rates, [[0, 0, 1 / 3], [1 / 3, 1 / 3, 0]])
    plans = jax.vmap(lambda seed: planners.interleave(payoffs, 1, draws.root(seed)))(
        np.arange(4000)
    )
    assert (plans.period[:, 0] == 3).all()
    assert within_error(np.eye(4)[plans.period[:, 1]], [0, 1 / 3, 2 / 3, 0])
    assert within_error(np.eye(3)[plans.offset[:, 0]], 1 / 3)


@pytest.mark.usefixtures("x64")
def test_the_delay_index_by_hand():
    index = planners.delay_index(jax.numpy.array([[0.2, 0.8, 0.9]]))
    np.testing.assert_allclose(index, [[2 * 0.2 - 0.8, 3 * 0.8 - 2 * 0.9, 0.9]])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("arms", "longest", "budget"), [(10, 10, 2), (7, 3, 3), (3, 5, 1), (2, 4, 5)]
)
def test_exploration_samples_every_arm_at_every_exact_delay(arms, longest, budget):
    known = Known(arms=arms, rounds=5000, noise=0.5, max_delay=longest, budget=budget)
    rounds = np.arange(optimistic.exploration_ends(known, 3)[-1])
    played = np.asarray(jax.vmap(lambda round: optimistic.exploring(known, 3, round))(rounds))
    assert played.sum(1).max() <= budget
    for arm in played.T:
        assert (np.bincount(np.diff(np.flatnonzero(arm)))[1 : longest + 1] >= 3).sum() == longest


@pytest.mark.parametrize("horizon", ["known", "unknown"])
def test_explore_commit_ends_up_on_the_best_arm(horizon):
    agent = Agent(
        "recharging",
        {"name": "explore-commit", "horizon": horizon},
        arms=list("abc"),
        budget=1,
        max_delay=2,
        rounds=768,
    )
    for _ in range(768):
        decision = agent.decide()
        agent.observe(decision, {arm: {"a": 0.1, "b": 0.9, "c": 0.2}[arm] for arm in decision.arms})
    log = agent.history()
    assert set(log["arm"].tail(20)) == {"b"}
    # Without the horizon, a new epoch explores again from round 256.
    assert ("a" in set(log["arm"][log["time"].between(256, 300)])) == (horizon == "unknown")


def test_explore_commit_says_when_it_never_commits():
    result = evaluate("recharging", ["explore-commit"], rounds=100, replicates=2)
    assert "never commits" in result.warnings[0]


@pytest.mark.thorough
def test_shares_of_the_bound():
    learners = ["oracle", "thompson", {"name": "ucb", "exploration": [0.4, 0.3, 0.25, 0.2]}]
    problem = {"generator": ["concave", "step", "monotone"]}
    result = evaluate("recharging", learners, problem=problem, rounds=5000, replicates=50, seed=7)
    shares = final(result, "share_of_bound").reshape(3, 6, -1)
    assert shares.max() <= 1 + 1e-9
    assert shares[:, 0].mean() >= 0.97
    for (_, ours, *ucbs), target in zip(shares, (0.95, 0.9, 0.88), strict=True):
        for margin in (ours - target, ours - max(ucbs, key=np.mean)):
            assert margin.mean() >= -2 * margin.std(ddof=1) / np.sqrt(50)
