import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from support import final, within_error

from bayesbandit import Agent, Choice, Learner, evaluate
from bayesbandit.restless import generators, optimal_reward, problem, whittle_index
from bayesbandit.restless.learners import confidence
from bayesbandit.restless.learners.occupancy import solve_occupancy
from bayesbandit.restless.planning.exact import joint_values
from bayesbandit.transitions.matrices import increments

pytestmark = pytest.mark.usefixtures("x64")
BINARY = np.array([0.0, 1.0])


def binary(p):
    return np.stack([1 - np.asarray(p), p], -1)


def optimal_values(transitions, rewards, charge):
    value = np.zeros(transitions.shape[:-2])
    for _ in range(300):
        value = rewards + (
            0.9 * np.einsum("...san,...n->...sa", transitions, value) - [0, charge]
        ).max(-1)
    return value


def search(ball, rng, count=4000):
    """Transitions in one arm's ball, most of them on its boundary."""
    centre, radius = np.asarray(ball.centre[0]), np.asarray(ball.radius[0])[..., None]
    toward = rng.dirichlet(np.full(len(centre), 0.1), (count, *centre.shape[:2])) - centre
    return centre + toward * np.minimum(
        1, radius / (np.abs(toward).sum(-1, keepdims=True) + 1e-300)
    )


@pytest.mark.parametrize("states", [2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_optimistic_programs_match_or_beat_a_dense_search(states, seed):
    rng, rewards = np.random.default_rng(seed), np.linspace(0, 1, states)
    counts = rng.integers(0, 30, (1, states, 2, states)) * (rng.random((1, states, 2, 1)) < 0.9)
    ball = confidence.confidence_ball(jnp.asarray(counts), 3, 0.2, 0.001)
    candidates = search(ball, rng)
    best = np.asarray(confidence.optimistic_value(ball, jnp.asarray(rewards), 0.1, 0.9))
    assert (np.abs(best - ball.centre).sum(-1) <= ball.radius + 1e-12).all()
    assert (
        optimal_values(best, rewards, 0.1) >= optimal_values(candidates, rewards, 0.1) - 1e-9
    ).all()
    highest = np.asarray(jax.jit(confidence.optimistic_index)(ball, rewards, 0.9))[0]
    searched = whittle_index(candidates, rewards).indices.max(0)
    assert (highest >= searched - 1e-9).all()
    assert (highest <= searched + (1e-3 if states == 2 else 0.3)).all()


def test_the_radius_by_hand():
    counts = jnp.zeros((8, 2, 2, 2)).at[0, 0, 0].set(jnp.array([30, 10]))
    ball = confidence.confidence_ball(counts, 2, 0.1, 0.001)
    half = 0.1 * np.sqrt(2 * 2 * np.log(2 * 2 * 2 * 8 * 2**4 / 0.001) / 40) / 2
    extreme = confidence.extreme_transitions(ball, jnp.asarray(BINARY))
    np.testing.assert_allclose(extreme[0, 0, :, 1], [0.25 - half, 1])


@pytest.mark.parametrize("seed", range(20))
def test_theorem_3_1_greedy_is_optimal_for_identical_two_state_arms(seed):
    transitions = np.tile(binary(np.random.default_rng(seed).random((2, 2))), (4, 1, 1, 1))
    greedy = joint_values(transitions, BINARY, 2, 7, priorities=increments(transitions, BINARY))
    np.testing.assert_allclose(greedy, joint_values(transitions, BINARY, 2, 7))


def test_greedy_fails_for_unlike_arms():
    # The first arm gains 0.5 and keeps it; the second gains 0.6 for one round.
    transitions = binary([[[0, 0.5], [1, 1]], [[0, 0.6], [0, 0.6]]])
    greedy = joint_values(transitions, BINARY, 1, 3, priorities=increments(transitions, BINARY))
    assert greedy[0, 0] == pytest.approx(1.2)
    assert optimal_reward(transitions, BINARY, 1, 3, start=[0, 0]) == pytest.approx(0.5 + 0.5 + 0.6)


def test_greedy_fails_for_identical_arms_with_three_states():
    # Acting moves state 0 to 1, which pays 0.2 and leads to 2, and keeps state 2 with chance 0.3.
    arm = np.array([[[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [0, 0, 1]], [[1, 0, 0], [0.7, 0, 0.3]]])
    transitions, rewards = np.stack([arm, arm]), np.array([0, 0.2, 1])
    greedy = joint_values(transitions, rewards, 1, 3, priorities=increments(transitions, rewards))
    assert greedy[0, 2] == pytest.approx(1 + 0.3 + 0.3 * 0.3 + 0.7 * 0.2)
    assert optimal_reward(transitions, rewards, 1, 3, start=[0, 2]) == pytest.approx(1 + 0.2 + 1.2)


def drawn(settings, rounds, replicates):
    checked = problem.Problem(**settings)
    return [
        problem.instance(checked, rounds, np.random.default_rng([0, i])) for i in range(replicates)
    ]


@pytest.mark.thorough
def test_rollouts_agree_with_the_exact_solver():
    settings = {"generator": "random", "arms": 3, "states": 3, "budget": 1}
    result = evaluate("restless", ["oracle"], problem=settings, rounds=8, replicates=400)
    exact = []
    for known, truth in drawn(settings, 8, 400):
        priorities = whittle_index(truth["transitions"], known.rewards).indices
        values = joint_values(truth["transitions"], known.rewards, 1, 8, priorities=priorities)
        exact.append(values[tuple(truth["start"])])
    assert within_error(final(result, "reward")[0] - exact, 0)
    assert not final(result).any()


@pytest.mark.thorough
def test_the_further_regrets_against_their_definitions():
    def always_first(known):
        action = (jnp.arange(known.arms) == 0).astype(int)
        return Learner(
            lambda key: (), lambda state, *_: Choice(state, action), lambda state, *_: state
        )

    settings = {"arms": 3, "budget": 1, "threshold": 0.4}
    # The thresholding regret's error is so skewed that its mean needs many replicates to be normal.
    result = evaluate("restless", [always_first], problem=settings, rounds=120, replicates=2000)
    truths, lagrangian, thresholding = [truth for _, truth in drawn(settings, 120, 2000)], [], []
    for truth in truths[:150]:
        transitions, start = truth["transitions"], truth["start"]

        def dual(charge, transitions=transitions):
            return optimal_values(transitions, BINARY, charge).mean(1).sum() + charge / 0.1

        charge = min(whittle_index(transitions, BINARY).indices.ravel(), key=dual)
        chains = transitions[range(3), :, [1, 0, 0]]
        paid = BINARY - charge * np.array([[1], [0], [0]])
        ours = np.linalg.solve(np.eye(2) - 0.9 * chains, paid[..., None])[..., 0]
        lagrangian.append(
            (optimal_values(transitions, BINARY, charge) - ours)[range(3), start].sum()
        )
    for truth in truths:
        arm, start = truth["transitions"][0], truth["start"][0]
        visits = sum(np.linalg.matrix_power(arm[:, 1], t)[start] for t in range(120))
        thresholding.append(visits @ np.maximum(0.4 - increments(arm, BINARY), 0))
    assert within_error(final(result, "lagrangian_regret")[0, :150] - lagrangian, 0)
    assert within_error(final(result, "thresholding_regret")[0] - thresholding, 0)


@pytest.mark.parametrize("states", [2, 3])
def test_the_occupancy_solver_reaches_the_lps_value(states):
    arms, horizon, budget, rewards = 10, 12, 3, np.linspace(0, 1, states)
    transitions = np.random.default_rng(states).dirichlet(np.ones(states), (arms, states, 2))
    leaving = sparse.kron(sparse.eye(arms * states), np.ones((1, 2)))
    arriving = sparse.block_diag([arm.reshape(-1, states).T for arm in transitions])
    flow = sparse.kron(sparse.eye(horizon), leaving) - sparse.kron(
        sparse.eye(horizon, k=-1), arriving
    )
    acting = sparse.kron(sparse.eye(horizon), np.tile([[0, 1]], arms * states))
    sides = np.r_[
        np.full(arms * states, 1 / states),
        np.zeros((horizon - 1) * arms * states),
        np.full(horizon, budget),
    ]
    paid = np.tile(rewards.repeat(2), horizon * arms)
    optimum = -linprog(-paid, A_eq=sparse.vstack([flow, acting]), b_eq=sides).fun

    def value(chances):
        occupancy, total = np.full((arms, states), 1 / states), 0
        for chance in chances:
            assert (occupancy * chance).sum() == pytest.approx(budget, abs=0.02)
            total += (occupancy @ rewards).sum()
            occupancy = np.einsum(
                "is,isa,isan->in", occupancy, np.stack([1 - chance, chance], -1), transitions
            )
        return total

    ours = value(
        np.asarray(solve_occupancy(jnp.asarray(transitions), jnp.asarray(rewards), budget, horizon))
    )
    at_random = value(np.full((horizon, arms, states), budget / arms))
    assert ours == pytest.approx(optimum, abs=0.01 * (optimum - at_random))


def test_generators_keep_their_constraints():
    for name, low, high in (("wide-margin", 0, 1), ("thin-margin", 0.2, 0.4)):
        p = generators.GENERATORS[name](2000, 2, np.random.default_rng(0)).transitions[..., 1]
        assert (np.diff(p, axis=1) >= 0).all()
        assert (np.diff(p, axis=2) >= 0).all()
        assert low <= p.min() < low + 0.01
        assert high - 0.01 < p.max() <= high


def test_thresholding_exploits_by_estimate_then_by_upper_bound():
    agent = Agent(
        "restless", {"name": "thresholding", "eta": 0, "threshold": 0.5}, arms=list("abc"), budget=1
    )
    states = dict.fromkeys("abc", 0)

    def round(only, reached):
        decision = agent.decide(states, unavailable=set("abc") - set(only))
        agent.observe(decision, dict(zip("abc", reached, strict=True)))
        return decision.arms

    for _ in range(5):
        round("a", [1, 0, 0])
        round("b", [0, 0, 0])
    assert round("abc", [1, 0, 0]) == ("a",)  # above the threshold, though c's bound is higher
    assert round("bc", [0, 0, 0]) == ("c",)  # neither is, and c was never tried


LEARNING = ["ucwhittle-value", "ucwhittle-penalty", "extreme-whittle", "rmab-ucb"]


@pytest.mark.thorough
def test_every_learner_beats_random_with_three_states_noise_and_episodes():
    learners = [
        "random",
        *({"name": name, "exploration": 0.1} for name in LEARNING),
        *[
            "wiql",
            "thresholding",
            "thompson",
            "bayes-ucb",
            "thresholding-thompson",
            "omr",
            "oracle-greedy",
        ],
    ]
    settings = {
        "generator": "random",
        "states": 3,
        "arms": 6,
        "budget": 2,
        "noise": 0.3,
        "episode": 25,
    }
    at_random, *others = final(
        evaluate("restless", learners, problem=settings, rounds=600, replicates=20)
    )
    for regret in others:
        gain = at_random - regret
        assert gain.mean() > 4 * gain.std(ddof=1) / np.sqrt(len(gain))


@pytest.mark.thorough
def test_thompson_halves_the_best_optimists_regret_with_covariates():
    learners = [
        "thompson",
        *({"name": name, "exploration": [0.15, 0.1, 0.05, 0.01]} for name in LEARNING[:3]),
    ]
    settings = {"generator": "covariates", "arms": 200, "budget": 20}
    ours, *others = final(
        evaluate("restless", learners, problem=settings, rounds=50, replicates=40, seed=7)
    )
    assert ours.mean() <= 0.5 * np.mean(others, axis=1).min()
