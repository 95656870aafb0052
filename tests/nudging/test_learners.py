import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import final, within_error

from bayesbandit import Agent, InputError, evaluate
from bayesbandit.nudging import best_cycle, calibrate_max_life, optimal_reward, simulate


def best_of_all_policies(rewards, costs, rounds):
    """Any nudge ever made may be sent again while it lives."""
    life = rewards.shape[1]

    @functools.cache
    def value(left, live):
        if not left:
            return 0.0
        older = frozenset((arm, age + 1) for arm, age in live if age + 1 < life)
        reuse = [rewards[arm, age] + value(left - 1, older) for arm, age in live]
        renew = [
            rewards[arm, 0] - cost + value(left - 1, older | ({(arm, 1)} if life > 1 else set()))
            for arm, cost in enumerate(costs)
        ]
        return max(reuse + renew)

    return value(rounds, frozenset())


@given(seed=st.integers(0, 10**6), life=st.integers(1, 4), rounds=st.sampled_from([1, 5, 6]))
@pytest.mark.thorough(after=1)
def test_theorem_1_against_all_policies(seed, life, rounds):
    rng = np.random.default_rng(seed)
    rewards = -np.sort(-rng.random((2, life)))
    costs = rewards[:, 0] * rng.random(2)
    optimum, plan = best_of_all_policies(rewards, costs, rounds), best_cycle(rewards, costs)
    ages = np.arange(rounds) % plan.cycle
    cyclic = rewards[plan.arm, ages].sum() - costs[plan.arm] * (ages == 0).sum()
    assert optimal_reward(rewards, costs, rounds) == pytest.approx(optimum)
    assert (
        optimum - costs[plan.arm] * (rounds % plan.cycle != 0) - 1e-12 <= cyclic <= optimum + 1e-12
    )
    assert optimum <= plan.value * rounds + 1e-12


@given(rate=st.floats(0.05, 2), ratio=st.floats(0.05, 0.95))
def test_no_best_cycle_exceeds_the_calibrated_life(rate, ratio):
    ages = np.arange(500)
    assert best_cycle([np.exp(-rate * ages)], [ratio]).cycle <= calibrate_max_life(ratio, rate)
    heavy = calibrate_max_life(ratio, rate, tail="power-law")
    assert best_cycle([(1.0 + ages) ** -rate], [ratio]).cycle <= heavy


def test_the_power_law_bound_by_hand():
    assert calibrate_max_life(0.75, 0.5, height=1.5, tail="power-law") == 36


@pytest.mark.parametrize(
    "arguments",
    [([1, 2], [0]), ([[1, np.nan]], [0]), ([[1, 0]], [0, 0]), ([[1, 0]], [-1]), ([[1], [1, 2]], 0)],
)
def test_best_cycle_refuses_bad_arrays(arguments):
    with pytest.raises(InputError):
        best_cycle(*arguments)


KERNELS = np.array([[1, 0.7, 0.1], [1, 0.9, 0.5]])
FEATURES, COSTS, NOISE, ROUNDS = np.array([[1.0, 0.2], [0.3, 1.0]]), np.array([0.62, 0.35]), 0.2, 50
REWARDS = np.array([[1.0], [0.7]]) * KERNELS


def stratified(samples, arm, weights):
    counts = np.array([len(each) for each in samples[arm]])
    means = np.array([np.mean(each or [0]) for each in samples[arm]])
    size = 1 + weights @ counts
    radius = (
        2 * NOISE * np.sqrt((weights / KERNELS[arm]) ** 2 * (1 + counts) * np.log(ROUNDS)).sum()
    )
    return (weights * means * (1 + counts) / KERNELS[arm]).sum() / size, radius / size


def ridge_bound(samples, arm, age, round):
    pairs = [(FEATURES[k], reward) for k in range(2) for reward in samples[k][age]]
    ridge = (FEATURES**2).sum(1).max()
    gram = ridge * np.eye(2) + sum(np.outer(x, x) for x, _ in pairs)
    theta = np.linalg.solve(gram, sum((x * reward for x, reward in pairs), np.zeros(2)))
    width = NOISE * np.sqrt(2 * np.log((1 + round) * ROUNDS)) + np.sqrt(ridge) * 1.5
    return FEATURES[arm] @ theta + width * np.sqrt(
        FEATURES[arm] @ np.linalg.solve(gram, FEATURES[arm])
    )


WEIGHTS, UNTRIED = np.array([0.5, 0.3, 0.2]), 1e6
# The papers' upper bound on the reward of one type at one age, straight from the samples.
BOUNDS = {
    "dragon": lambda s, k, j, t: (
        np.mean(s[k][j] or [UNTRIED]) + 2 * NOISE * np.sqrt(np.log(ROUNDS) / (1 + len(s[k][j])))
    ),
    "drawon": lambda s, k, j, t: (
        sum(stratified(s, k, WEIGHTS)) * KERNELS[k, j] + UNTRIED * (not s[k][j])
    ),
    "drawon-features": lambda s, k, j, t: ridge_bound(s, k, 0, t) * KERNELS[k, j],
    "dragon-features": ridge_bound,
}


def agent_for(learner):
    costs = dict(zip("ab", COSTS, strict=True))
    return Agent(
        "nudging",
        learner,
        arms=["a", "b"],
        cost=costs,
        max_life=3,
        noise=NOISE,
        rounds=ROUNDS,
        kernels=KERNELS,
        features=FEATURES,
    )


@pytest.mark.parametrize("name", BOUNDS)
def test_ucb_decisions_match_the_formulas(name):
    extra = {"drawon": {"weights": list(WEIGHTS)}, "dragon": {}}.get(name, {"norm": 1.5})
    agent, rng = agent_for({"name": name, **extra}), np.random.default_rng(0)
    samples, plans = [[[] for _ in range(3)] for _ in range(2)], set()
    while agent.round < ROUNDS:
        values = {
            (k, m): (sum(BOUNDS[name](samples, k, j, agent.round) for j in range(m)) - COSTS[k]) / m
            for k in range(2)
            for m in (1, 2, 3)
        }
        arm, cycle = max(values, key=values.get)
        plans.add((arm, cycle))
        for age in range(cycle):
            decision = agent.decide()
            assert (decision.arms, decision.new) == (("ab"[arm],), age == 0)
            samples[arm][age].append(REWARDS[arm, age] + NOISE * rng.normal())
            agent.observe(decision, {"ab"[arm]: samples[arm][age][-1]})
    assert len(plans) > 1


@pytest.mark.parametrize("decay", ["known", "unknown"])
def test_myopic_ucb_matches_algorithm_5(decay):
    agent, rng = agent_for({"name": "myopic-ucb", "decay": decay}), np.random.default_rng(0)
    samples, ages = [[[] for _ in range(3)] for _ in range(2)], np.array([3, 3])

    def bound(arm, age):
        if decay == "known":
            bonus = 2 * NOISE * np.sqrt(np.log(ROUNDS) / sum(map(len, samples[arm])))
            return (stratified(samples, arm, np.array([1, 0, 0]))[0] + bonus) * KERNELS[arm, age]
        seen = samples[arm][age]
        return np.mean(seen) + 2 * NOISE * np.sqrt(np.log(ROUNDS) / len(seen)) if seen else np.inf

    for round in range(ROUNDS):
        decision = agent.decide()
        arm = "ab".index(decision.arms[0])
        if round < 4:
            assert (arm, decision.new) == (round % 2, True)
        else:
            live = {k: bound(k, ages[k]) for k in range(2) if ages[k] < 3}
            new = [bound(k, 0) - COSTS[k] for k in range(2)]
            keep = [k for k in live if live[k] == max(live.values()) and live[k] > new[k]]
            assert (arm, decision.new) in ([(k, False) for k in keep] or [(np.argmax(new), True)])
        ages[arm] *= not decision.new
        samples[arm][ages[arm]].append(REWARDS[arm, ages[arm]] + NOISE * rng.normal())
        agent.observe(decision, {"ab"[arm]: samples[arm][ages[arm]][-1]})
        ages += 1


def test_the_oracle_is_within_one_cost_of_the_optimum():
    problem = {"generator": ["exponential", "logit", "edtech", "features", "prior"]}
    result = evaluate("nudging", ["oracle"], problem=problem, rounds=301, replicates=8)
    regret = result.to_xarray()["regret"].values
    assert regret.min() > -1e-9
    assert 0 < regret[:4].max() <= 1


def test_simulated_logs_follow_their_truth():
    log, truth = simulate(generator="logit", rounds=6000, seed=1)
    both = log.merge(truth, left_on=["arm", "age"], right_on=["arm", "step"])
    assert len(both) == 6000
    assert within_error(both["reward"] - both["mean"], 0)
    assert within_error((both["reward"] - both["mean"]) ** 2, 1)


@pytest.mark.thorough
def test_thompson_beats_the_best_dragon_by_a_fifth():
    """The studies measure this at a larger noise, where the lead is about a fifth and no more."""
    learners = ["thompson", {"name": "dragon", "exploration": [0.2, 0.15, 0.1]}]
    problem = {"generator": ["exponential", "logit"], "noise": 0.3}
    result = evaluate("nudging", learners, problem=problem, rounds=2000, replicates=500)
    for ours, *dragons in final(result).reshape(2, 4, -1).mean(-1):
        assert ours < 0.8 * min(dragons)
