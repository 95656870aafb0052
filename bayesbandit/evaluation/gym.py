"""`bayesbandit.gym_env`: a simulated problem for reinforcement-learning libraries."""

import functools
from typing import Any

from bayesbandit import families
from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.decisions.problem import validated


def gym_env(family: str, *, rounds: int | None = None, **problem: Any) -> Any:
    """Make a Gymnasium environment of a simulated problem. It needs the extra "gym".

    Parameters
    ----------
    family
        "nudging", "recharging", "restless" or "fatigue".
    rounds
        The length of an episode. By default it is that of the family's usual comparison.
    **problem
        Keys of a study's `[problem]`, with one value each.

    Returns
    -------
    gymnasium.Env
        Each episode is a replicate of that study. Its method `as_learner(policy)` turns a trained
        policy into a learner for `evaluate`. docs/gymnasium.md describes its spaces.

    Examples
    --------
    >>> env = gym_env("recharging", rounds=50, arms=3, budget=1)
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0.2, 0.9, -1.0])
    >>> info["action"].tolist()
    [0, 1, 0]
    """
    try:
        from gymnasium.envs.registration import EnvSpec
    except ImportError:
        raise InputError(
            'gym_env needs Gymnasium. Install the "gym" extra: pip install "bayesbandit[gym]".'
        ) from None
    from bayesbandit.evaluation.gym_adapter import BanditEnv

    simulator = families.family_named(family).simulator
    rounds = check_whole(
        "rounds", simulator.horizon if rounds is None else rounds, 1, limits.ROUNDS
    )
    env = BanditEnv(family, validated(simulator.problem, problem, f"the {family} problem"), rounds)
    again = functools.partial(gym_env, family, rounds=rounds, **problem)
    env.spec = EnvSpec(f"bayesbandit/{family}-v0", again, max_episode_steps=rounds)
    return env
