"""The threshold policy of Wang et al., and each step of its regret theorems, by brute force."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from bayesbandit import InputError
from bayesbandit.restless import threshold
from bayesbandit.restless.learners.confidence import confidence_ball
from bayesbandit.restless.threshold import threshold_policy
from studies import ucwhittle_theorems as theorems

pytestmark = pytest.mark.usefixtures("x64")
REWARDS = np.array([0.0, 1.0])
POLICIES = np.array(list(itertools.product([0, 1], repeat=4))).reshape(16, 2, 2)  # of two arms
CHARGES = np.linspace(0, 3, 3001)
SEEDS = range(5)


def two_arms(seed):
    rng = np.random.default_rng(seed)
    to_good = np.sort(rng.uniform(0.1, 0.9, (2, 2, 2)))
    return np.stack([1 - to_good, to_good], -1), rng.integers(2, size=2)


def lagrangian(transitions, start, policy, charge, budget=1):
    """Equation (2), on the joint chain of both arms."""
    policy = np.asarray(policy, int)
    chain = np.kron(*(transitions[arm, [0, 1], policy[arm]] for arm in (0, 1)))
    visits = np.linalg.inv(np.eye(4) - 0.9 * chain)[2 * start[0] + start[1]]
    reward, actions = np.add.outer(REWARDS, REWARDS).ravel(), np.add.outer(*policy).ravel()
    return visits @ reward - charge * (visits @ (actions - budget))


def optimum(transitions, start, charge):
    return np.max([lagrangian(transitions, start, each, charge) for each in POLICIES], 0)


def as_arms(transitions, start):
    return threshold.Arms(jnp.asarray(transitions), jnp.asarray(REWARDS), jnp.asarray(start), 0.9)


def run_on(problem, episodes, seed, **rule):
    return threshold_policy(
        problem[0], REWARDS, start=problem[1], episodes=episodes, seed=seed, **rule
    )


def test_the_radius_is_that_of_appendix_e1():
    # 3 states, 2 actions, 5 arms, episode 10 and δ = 0.001: log(2·3·2·5·10⁴/0.001) = 20.21244.
    counts = jnp.zeros((5, 3, 2, 3)).at[0, 0].set(jnp.array([[100, 200, 300], [0, 1, 0]]))
    ball = confidence_ball(counts, 10, 1.0, 0.001)
    np.testing.assert_allclose(ball.radius[0, 0], [0.449583, 11.01248], rtol=1e-5)
    np.testing.assert_allclose(ball.centre[0, 0, 0], [1 / 6, 1 / 3, 1 / 2])
    assert (ball.radius[1:] >= 2).all()  # no two rows are further apart than that


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rule", [{"charge": 0.2}, {"budget": 1}])
def test_the_regret_is_that_of_definitions_4_1_and_4_2(rule, seed):
    problem = two_arms(seed)
    charge = rule.get("charge") or float(threshold.optimal_charge(as_arms(*problem), 1))
    if "budget" in rule:
        assert optimum(*problem, charge) <= optimum(*problem, CHARGES).min() + 1e-9
    run, best = run_on(problem, 300, seed, **rule), optimum(*problem, charge)
    lost = [best - lagrangian(*problem, policy, charge) for policy in run.acting]
    np.testing.assert_allclose(run.regret, lost, atol=1e-9)
    assert run.regret.max() > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_moves_are_drawn_from_the_true_chains_under_the_policy(seed):
    problem = two_arms(seed)
    run = run_on(problem, 300, seed, charge=0.2)
    chains = np.where(run.acting[..., None], problem[0][:, :, 1], problem[0][:, :, 0])
    chance, visits = np.tile(np.eye(2)[problem[1]], (300, 1, 1)), 0
    for _ in range(20):
        visits, chance = visits + chance, np.einsum("tis,tisn->tin", chance, chains)
    expected = np.einsum("tis,tisa,isan->isan", visits, np.eye(2)[1 * run.acting], problem[0])
    assert (run.counts.sum((1, 2, 3)) == 300 * 20).all()
    assert (np.abs(run.counts - expected) <= 10 * np.sqrt(expected)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rule", [{"charge": 0.2}, {"budget": 1}])
def test_the_policy_is_the_best_of_all_policies_in_the_best_of_all_models(rule, seed):
    transitions, start = problem = two_arms(seed)
    counts = run_on(problem, 299, seed, **rule).counts
    run = run_on(problem, 300, seed, **rule)
    policy, charge = run.acting[-1], run.charge[-1]

    visits = np.maximum(counts.sum(-1), 1)
    half = np.sqrt(4 * np.log(16 * 300**4 / 0.001) / visits) / 2
    estimate = counts[..., 1] / visits
    assert (np.abs(estimate - transitions[..., 1]) <= half).all()  # Proposition 6.1
    signs = np.array(list(itertools.product([-1, 1], repeat=8))).reshape(-1, 2, 2, 2)
    to_good = np.clip(estimate + signs * half, 0, 1)
    corners = np.stack([1 - to_good, to_good], -1)

    hoped = lagrangian(corners[-1], start, policy, charge)
    assert hoped == pytest.approx(max(optimum(each, start, charge) for each in corners))
    assert hoped >= optimum(*problem, charge)  # optimism
    if "budget" in rule:
        assert hoped <= optimum(corners[-1], start, CHARGES).min() + 1e-9  # the saddle point
    else:
        assert run.regret[-1] <= hoped - lagrangian(*problem, policy, charge)  # Theorem 6.2


def test_inequality_38_needs_randomised_ties():
    # The first arm has the higher index in state 0. The second has 0.9 · 0.2 in both states.
    to_good = np.array([[[0.1, 0.5], [0.5, 0.5]], [[0.3, 0.5], [0.3, 0.5]]])
    problem = np.stack([1 - to_good, to_good], -1), np.zeros(2, int)
    arms = as_arms(*problem)
    charge = float(threshold.optimal_charge(arms, 1))
    act, rest = (
        lagrangian(*problem, policy, np.array([charge, charge + 0.1]))
        for policy in (arms.reaching(charge), arms.exceeding(charge))
    )
    assert charge == pytest.approx(0.18)
    assert act[1] < act[0] - 0.1  # so the saddle point's charge does not minimise its policy's U
    chance = float(threshold.chance_at_the_tie(arms, charge, 1))
    np.testing.assert_allclose(chance * act + (1 - chance) * rest, optimum(*problem, charge))


def growth(run):
    """Ten times the episodes give 3.5 at the theorems' rate, and 10 for linear regret."""
    return run.regret.sum() / run.regret[: len(run.regret) // 10].sum()


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
def test_at_a_given_charge_regret_is_sublinear_and_within_the_bound(seed):
    problem = theorems.counterexample()
    run = run_on(problem, 100_000, seed, charge=0.1)
    assert growth(run) < 3.5
    for episodes in 10 ** np.arange(6):
        assert run.regret[:episodes].sum() <= theorems.proved_bound(problem, episodes)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_6_6_fails_unless_ties_are_randomised(seed):
    run = functools.partial(run_on, theorems.counterexample(), 100_000, seed, budget=1)
    assert growth(run()) > 7
    assert growth(run(ties="randomise")) < 3.5


def test_the_proofs_bound_by_hand():
    # Each state has chance 1/2, so ε = 1/2. With N = 1 and T = 100, (23) is 100, and (31) is
    # 2 · 3.431533 · 4.895494 · 10 · 5.582576 · 89.44272.
    problem = np.full((1, 2, 2, 2), 0.5), np.zeros(1, int)
    assert theorems.proved_bound(problem, 100) == pytest.approx(100 + 167_762, rel=1e-5)
    until = theorems.vacuous_until(problem)
    assert theorems.proved_bound(problem, until) == pytest.approx(10 * until)
    # The steady arm, always acted on, is in state 0 with chance 0.19/(0.19 + 0.7). A needy arm,
    # always resting, is in state 1 with chance 0.1/(0.1 + 0.55).
    assert theorems.ergodicity(*theorems.counterexample()) == pytest.approx(0.1 / 0.65)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": None}, "either a `budget`"),
        ({"charge": 0.1}, "either a `budget`"),
        ({"budget": None, "charge": 0.1, "ties": "randomise"}, "needs a `budget`"),
        ({"budget": 3}, "budget must be"),
        ({"ties": "rest"}, "rule for ties"),
        ({"start": [0, 2]}, "`start` of 0 or 1"),
        ({"start": [0]}, "`start` of 0 or 1"),
        ({"discount": 1}, "discount must"),
        ({"episodes": 10**9}, "fewer episodes"),
        ({"transitions": np.full((2, 3, 2, 3), 1 / 3)}, "two states"),
        ({"transitions": np.full((2, 2, 2, 2), 0.4)}, "sum"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"transitions": two_arms(0)[0], "rewards": REWARDS, "start": [0, 1], "budget": 1}
    with pytest.raises(InputError, match=message):
        threshold_policy(**given | {"episodes": 5} | change)
