"""`bayesbandit.restless.from_draws`: a `Fit` from posterior draws that were made elsewhere."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesbandit.core import limits
from bayesbandit.core.errors import (
    InputError,
    check_array,
    check_number,
    check_seed,
    check_whole,
    listing,
    with_warnings_logged,
)
from bayesbandit.core.progress import showing_progress
from bayesbandit.decisions.verdict import conclude
from bayesbandit.inference.convergence import convergence
from bayesbandit.inference.sampling import USABLE_RHAT, Diagnostics
from bayesbandit.restless.advice import words
from bayesbandit.restless.advice.doubts import as_cautions_if_empty, of_the_list
from bayesbandit.restless.advice.results import Overall, fit_with_list
from bayesbandit.restless.problem import check_cells
from bayesbandit.restless.reading.labels import find_state, ordered_states
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.results.doubts import Doubt, Gravity, noted
from bayesbandit.results.fit import Fit, extended, posterior_dataset
from bayesbandit.results.intervals import interval
from bayesbandit.tables.labels import as_text, label_key
from bayesbandit.transitions.fitting.prior import MOVE, constant_data, coordinates
from bayesbandit.transitions.matrices import increments
from bayesbandit.transitions.moves import MoveLog, from_counts
from bayesbandit.transitions.posterior import Datasets

_FEWEST = 20  # draws, with which one lies outside each end of a 90% interval
_ROUNDED = 0.005  # the most by which rounding to two decimals moves a chance
_SHAPE = "[draw, arm, state, action, next_state], with action 0 passive and 1 active"


def _read_draws(transitions: ArrayLike) -> tuple[np.ndarray, list[str]]:
    """Give the draws as [chain, draw, arm, ...], with any note."""
    if hasattr(transitions, "shape"):  # before a large array is copied
        cells = int(np.prod(np.shape(transitions)))
        limits.check_size("The number of drawn chances", cells, limits.DRAWN_CELLS, "Thin them.")
    drawn = check_array("transitions", transitions)
    if drawn.ndim not in (5, 6) or drawn.shape[-3:] != (drawn.shape[-1], 2, drawn.shape[-1]):
        raise InputError(
            f"transitions must be {_SHAPE}, not {drawn.shape}. A chain may come first."
        )
    chains = drawn if drawn.ndim == 6 else drawn[None]
    if (count := chains.shape[0] * chains.shape[1]) < _FEWEST or not chains.size:
        raise InputError(
            f"transitions has {count} draws of {chains.shape[2]} arms, and intervals need at least "
            f"{_FEWEST}. For matrices that are known, use whittle_index."
        )
    check_cells(*chains.shape[2:4])
    sums = chains.sum(-1, keepdims=True)
    tolerance = min(_ROUNDED * chains.shape[-1], 0.05) + 1e-9
    if len(bad := np.argwhere((abs(sums[..., 0] - 1) > tolerance) | (chains.min(-1) < 0))):
        chain, draw, arm, state, action = bad[0]
        raise InputError(
            f"In draw {chain * chains.shape[1] + draw}, the row of arm {arm}, state {state}, "
            f"action {action} is {np.array2string(chains[tuple(bad[0])], threshold=10)}. Its "
            f"chances must be 0 or more and sum to 1. Give them as {_SHAPE}."
        )
    notes = []
    if rounded := int((abs(sums - 1) > 1e-6).sum()):
        notes.append(
            f"{rounded:,} rows of chances missed a sum of 1 by up to {abs(sums - 1).max():.2g}, as "
            "rounded ones do, and were normalised."
        )
    return chains / sums, notes


def _read_rewards(rewards: Any, count: int) -> dict[str, float]:
    """Give each state's reward by its name, in the order of the matrices."""
    if not hasattr(rewards, "items"):
        rewards = dict(enumerate(check_array("rewards", rewards).ravel()))
    worth = {as_text(name): each for name, each in rewards.items()}
    if len(worth) != count:
        raise InputError(
            f"transitions has {count} states, and rewards has {len(worth)}. Give one each."
        )
    if len(set(worth.values())) < 2:
        raise InputError("rewards must make some states worth more than others.")
    return worth


def _read_arms(states: Any, arms: Any, count: int) -> tuple[list[str], list[str]]:
    """Give the arms' names, and their states'."""
    named = hasattr(states, "items")
    today = [each for _, each in states.items()] if named else np.ravel(states).tolist()
    if arms is None:
        arms = [name for name, _ in states.items()] if named else range(count)
    elif named and [name for name, _ in states.items()] not in (list(arms), list(range(count))):
        raise InputError(
            "states names the arms too, and not as arms does. Put states in the order of the "
            "draws' arms, and leave out arms."
        )
    names = list(map(as_text, arms))
    if not len(today) == len(names) == count:
        raise InputError(
            f"transitions has {count:,} arms, but there are {len(today):,} states and "
            f"{len(names):,} names. states is the state that each arm is in today, in their order."
        )
    if (twice := pd.Index(map(label_key, names)).duplicated()).any():
        raise InputError(
            f"The arm {listing(np.array(names)[twice])} is named twice. Name each once."
        )
    return names, list(map(as_text, today))


def _diagnostics(effects: np.ndarray) -> Diagnostics:
    """Check the chains by what acting adds to each arm [chain, draw, arm], where that varies."""
    varies = np.ptp(effects, (0, 1)) > 0
    if not varies.any():
        return Diagnostics(1.0, float(effects[..., 0].size), 0)
    return Diagnostics(*convergence({"effect": effects[..., varies]}), 0)


def from_draws(
    transitions: ArrayLike,
    rewards: ArrayLike | Mapping[Any, float],
    *,
    states: ArrayLike | Mapping[Any, Any],
    budget: int,
    cost: float | None = None,
    arms: Sequence[Any] | None = None,
    discount: float = 0.9,
    seed: int = 0,
) -> Fit:
    """Turn posterior draws of transition matrices, as from Stan or PyMC, into a `Fit`.

    Parameters
    ----------
    transitions
        The draws, as [draw, arm, state, action, next_state], where action 0 is passive. An axis of
        chains may come first. Rows that were rounded are normalised, with a warning.
    rewards
        Each state's worth, in the order of the matrices. A mapping also names the states.
    states
        The state that each arm is in today: its position, or its name if `rewards` gives names. A
        mapping also names the arms.
    budget
        How many arms can be acted on a round.
    cost
        What a call costs, in units of reward. Nobody whose index is below it is listed.
    arms
        The arms' names. By default they are numbered from 0.
    discount
        The worth of the next round against this one; 1 means average reward.
    seed
        The seed that breaks ties.

    Returns
    -------
    Fit
        It has `summary`, `population`, `effect`, `gain`, `by_budget` and `verdict`, and serves the
        plots, the report and `next_round`. It has no log, and so no checks.

    Examples
    --------
    >>> import numpy as np
    >>> from bayesbandit import restless
    >>> chances = np.random.default_rng(0).beta(20, 20, (500, 2, 2, 2))
    >>> chances[:, 1, :, 1] **= 0.3  # acting helps the second arm
    >>> drawn = np.stack([1 - chances, chances], -1)
    >>> fit = restless.from_draws(drawn, [0, 1], states={"Ann": 0, "Bo": 1}, budget=1)
    >>> fit.summary.query("listed")["arm"].tolist()
    ['Bo']
    """
    budget, seed = check_whole("budget", budget, 1, limits.ARMS), check_seed(seed)
    discount = check_number("discount", discount, 0.01, 1)
    rules = Programme().charging(cost)
    chains, notes = _read_draws(transitions)
    worth = _read_rewards(rewards, chains.shape[-1])
    state_names, state_rewards = ordered_states(worth)
    arm_names, today = _read_arms(states, arms, chains.shape[2])
    order = [list(worth).index(name) for name in state_names]
    chains = chains[:, :, :, order][..., order]

    no_counts = np.zeros(chains.shape[2:], int)
    log = MoveLog(
        arms=arm_names,
        states=state_names,
        actions=["0", "1"],
        rewards=state_rewards,
        absorbing=(chains.diagonal(axis1=3, axis2=5) == 1).all((0, 1, 2, 3)),
        moves=from_counts(no_counts),
        counts=no_counts,
        current=np.array([find_state(each, tuple(state_names)) for each in today]),
        tenure=np.zeros(len(arm_names), int),
        covariates=np.zeros((len(arm_names), 0)),
        scaling={"recipes": [], "centre": [], "spread": []},
        randomised=False,
    )
    settings = {
        "columns": {"arm": "arm", "state": "state"},
        "period": None,
        "prior": "imported",
        "covariates": log.scaling,
        "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
        "acting_helps": False,
        "discount": discount,
        "budget": budget,
        "seed": seed,
        **rules.settings(),
    }
    posterior = posterior_dataset({"transitions": (("arm", *MOVE), chains)}, coordinates(log))
    draws = Datasets(posterior, constant_data(log, discount))
    effects = increments(chains[:, :, np.arange(len(log.arms)), log.current], log.rewards)
    overall = Overall(np.concatenate(chains.mean(2)), interval(effects.mean(2).ravel()))
    diagnostics = _diagnostics(effects)
    with showing_progress():
        fit, contest = fit_with_list(draws, rules, overall, diagnostics, settings)

    doubts = [*noted(*notes), *of_the_list(fit, contest)]
    if diagnostics.max_rhat > USABLE_RHAT:
        evidence = f"R-hat is {diagnostics.max_rhat:.2f} for what acting adds to some arm."
        cause, cure = "The draws have not converged.", "Run their sampler for longer."
        doubts.append(Doubt(Gravity.MODEL, cause, cure, evidence))
    assumption = "The draws were made elsewhere, and nothing here checks their model."
    fit = extended(fit, details=words.of_the_budget(fit), assumptions=[assumption], _doubts=doubts)
    proposal = words.propose(fit, contest)._replace(assumption=assumption)
    return with_warnings_logged(conclude(as_cautions_if_empty(fit), proposal))


def as_counts(fit: Fit) -> np.ndarray:
    """Give the counts whose Dirichlet posterior has about the draws' means and variances, from
    which a learner can go on."""
    drawn = np.concatenate(fit.posterior["transitions"].values)
    mean, variance = drawn.mean(0), drawn.var(0).sum(-1, keepdims=True)
    total = (1 - (mean**2).sum(-1, keepdims=True) + 1e-9) / (variance + 1e-13) - 1
    return (mean * total.clip(0, 10_000) - 1).clip(0)
