"""The Gymnasium environments, and the scoring of a policy that was trained in one."""

import pickle
import sys

import numpy as np
import pytest

import bayesbandit as bb

gymnasium = pytest.importorskip("gymnasium")

ROUNDS = 30
PROBLEMS = {
    "nudging": {"availability": 0.8},
    "recharging": {"availability": 0.8, "noise": 0.3},
    "restless": {"availability": 0.8, "cooldown": 1, "group": 2, "quota": {"2": 2}},
    "fatigue": {"availability": 0.8, "horizon": 9, "cost": 0.1, "effect": [[1, 0]], "leaving": 0.1},
}


def env_of(family):
    return bb.gym_env(family, rounds=ROUNDS, **PROBLEMS[family])


def episode(env, policy, seed=None):
    """Give each round's reward and its info."""
    observation, _ = env.reset(seed=seed)
    steps, over = [], False
    while not over:
        assert observation in env.observation_space
        observation, reward, _, over, info = env.step(policy(observation))
        steps.append((reward, info))
    return steps


def arbitrary_policy(env):
    """Every number of the observation moves its action."""
    discrete = isinstance(env.action_space, gymnasium.spaces.Discrete)
    outputs = env.action_space.n if discrete else env.action_space.shape[0]
    weights = np.random.default_rng(0).normal(size=(outputs, *env.observation_space.shape))
    return lambda x: np.sin(weights @ x).argmax() if discrete else np.sin(weights @ x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", PROBLEMS)
def test_gymnasiums_checker_passes(family):
    from gymnasium.utils.env_checker import check_env

    check_env(env_of(family))


@pytest.mark.parametrize("family", PROBLEMS)
def test_a_policy_is_scored_on_the_very_episodes_of_its_environment(family):
    """The evaluator refuses illegal actions, so this also shows that every action is made legal."""
    env = env_of(family)
    policy = arbitrary_policy(env)
    episodes = [episode(env, policy, seed) for seed in (5, None, None)]
    totals = np.cumsum([[info["scored_reward"] for _, info in each] for each in episodes], 1)
    options = {"problem": PROBLEMS[family], "rounds": ROUNDS, "replicates": 3, "seed": 5}
    result = bb.evaluate(family, env.as_learner(policy), **options)
    np.testing.assert_allclose(result.to_xarray()["reward"][0], totals, atol=1e-9)


@pytest.mark.parametrize(("family", "lag"), [("nudging", 0), ("recharging", 0), ("restless", 1)])
def test_without_noise_the_reward_is_the_scored_one(family, lag):
    """A restless action is paid for the states that it leads to, which are scored a round later."""
    env = bb.gym_env(family, rounds=ROUNDS, **PROBLEMS[family] | {"noise": 0.0})
    steps = episode(env, arbitrary_policy(env), seed=1)
    scored = [info["scored_reward"] for _, info in steps]
    np.testing.assert_allclose(
        [reward for reward, _ in steps][: ROUNDS - lag], scored[lag:], atol=1e-9
    )


def test_in_fatigue_a_send_costs_and_a_leaver_yields_nothing():
    problem = {"effect": [[0.5]], "baseline": 0.25, "leaving": [[1], [0]], "noise": 0.0}
    env = bb.gym_env("fatigue", horizon=4, cost=0.125, half_life=1, **problem)
    env.reset()
    steps = [env.step(action) for action in (1, 0, 0, 0, 1)]
    assert [step[1] for step in steps] == [0.25, 0.625, 0, 0, 0.25]
    assert [step[0][0] for step in steps] == [0, -1, -1, 0, 0]
    assert [step[0][4] for step in steps] == [0.5, 0.25, 0, 0.75, 0.5]


def test_actions_mean_what_the_manual_says():
    def taken(env, action):
        return env.step(action)[4]["action"].tolist()

    env = bb.gym_env("recharging", arms=3, budget=2)
    env.reset()
    assert taken(env, [0.1, 0.9, 0.5]) == [0, 1, 1]
    assert taken(env, [0.1, -0.9, -0.5]) == [1, 0, 0]
    env = bb.gym_env("nudging", arms=2)
    env.reset()
    assert env.action_masks().tolist() == [False, False, True, True]
    assert [taken(env, action) for action in (1, 1, 3, 2)] == [[0, 2], [0, 1], [0, 2], [2, 0]]


def test_own_arrays_are_one_truth_for_every_episode():
    env = bb.gym_env("recharging", curves=[[0.1, 0.2], [0.3, 0.7]], budget=1, rounds=2)
    for seed in (0, 1):
        steps = episode(env, lambda observation: [1.0, 0.5] if observation[-1] else [0, 1], seed)
        assert [info["scored_reward"] for _, info in steps] == pytest.approx([0.3, 0.2])


@pytest.mark.parametrize("family", PROBLEMS)
def test_a_copy_goes_on_alike(family):
    env = env_of(family)
    env.reset(seed=2)
    env.step(action := env.action_space.sample())
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(copy.step(action), env.step(action))


def test_it_runs_in_a_vector_of_environments():
    envs = gymnasium.make_vec(env_of("recharging").spec, 2, vectorization_mode="sync")
    envs.reset(seed=0)
    ends = [envs.step(envs.action_space.sample())[3].all() for _ in range(ROUNDS + 2)]
    assert np.flatnonzero(ends).tolist() == [ROUNDS - 1]


def test_mistakes_are_named(monkeypatch):
    env, nudges = env_of("recharging"), env_of("nudging")
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(10))
    env.reset()
    nudges.reset()
    learner = env.as_learner(lambda observation: np.zeros(10))
    for call, message in [
        (lambda: env.step(np.zeros(3)), "a score for each arm"),
        (lambda: env.step(np.full(10, np.nan)), "no NaN"),
        (lambda: nudges.step(10), "from 0 to 9"),
        (lambda: env.as_learner(object()), "as a function"),
        (lambda: bb.Agent("recharging", learner, arms=["a"], budget=1).decide(), "41 numbers"),
        (lambda: bb.gym_env("restless", arm=3), "Did you mean 'arms'"),
        (lambda: bb.gym_env("restless", rounds=0), "rounds must be"),
    ]:
        with pytest.raises(bb.InputError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "gymnasium.envs.registration", None)
    with pytest.raises(bb.InputError, match=r"bayesbandit\[gym\]"):
        bb.gym_env("restless")
