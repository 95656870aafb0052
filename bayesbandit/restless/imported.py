"""`bayesbandit.restless.from_draws`: a `Fit` from posterior draws that were made elsewhere."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesbandit.core import limits
from bayesbandit.core.errors import (
    InputError,
    announced,
    check_array,
    check_number,
    check_seed,
    check_whole,
    listing,
)
from bayesbandit.core.progress import showing_progress
from bayesbandit.inference.convergence import convergence
from bayesbandit.inference.sampling import Diagnostics
from bayesbandit.restless.advice import summary, words
from bayesbandit.restless.advice.listing import todays_list
from bayesbandit.restless.advice.results import effect_findings
from bayesbandit.restless.advice.verdict import Verdict, by_the_draws
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.inference.sampled import MOVE
from bayesbandit.restless.planning.indices import increments
from bayesbandit.restless.problem import check_cells
from bayesbandit.restless.reading.labels import find_state, ordered_states
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.results.fit import Fit, extended, posterior_dataset
from bayesbandit.results.intervals import interval
from bayesbandit.tables.labels import as_text, label_key

_FEWEST = 20  # draws, with which one lies outside each end of a 90% interval
_ROUNDED = 0.005  # the most by which rounding to two decimals moves a chance
_SHAPE = "[draw, arm, state, action, next_state], with action 0 passive and 1 active"


def _read_draws(transitions: ArrayLike) -> tuple[np.ndarray, list[str]]:
    """Give the draws as [chain, draw, arm, ...], with any note."""
    shape = np.shape(transitions) if hasattr(transitions, "shape") else None
    if shape is not None:
        cells = int(np.prod(shape))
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
    slack = min(_ROUNDED * chains.shape[-1], 0.05) + 1e-9
    if len(bad := np.argwhere((abs(sums[..., 0] - 1) > slack) | (chains.min(-1) < 0))):
        chain, draw, arm, state, action = bad[0]
        raise InputError(
            f"In draw {chain * chains.shape[1] + draw}, the row of arm {arm}, state {state}, "
            f"action {action} is {np.array2string(chains[tuple(bad[0])], threshold=10)}. Its "
            f"chances must be 0 or more and sum to 1. Give them as {_SHAPE}."
        )
    rounded = int((abs(sums - 1) > 1e-6).sum())
    note = (
        f"{rounded:,} rows of chances missed a sum of 1 by up to {abs(sums - 1).max():.2g}, as "
        "rounded ones do, and were normalised."
    )
    return chains / sums, [note] * bool(rounded)


def _read_rewards(rewards: Any, count: int) -> dict[str, float]:
    pairs = (
        rewards.items()
        if hasattr(rewards, "items")
        else enumerate(check_array("rewards", rewards).ravel())
    )
    worth = {as_text(name): each for name, each in pairs}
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


def from_draws(
    transitions: ArrayLike,
    rewards: ArrayLike | Mapping[Any, float],
    *,
    states: ArrayLike | Mapping[Any, Any],
    budget: int,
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
    arms
        The arms' names. By default they are numbered from 0.
    discount
        The worth of the next round against this one; 1 means average reward.
    seed
        Breaks ties.

    Returns
    -------
    A fit with `summary`, `population`, `effect`, `gain` and `verdict`, for the plots, the report
    and `next_round`. It has no log, and so no checks.

    >>> chances = np.random.default_rng(0).beta(20, 20, (500, 2, 2, 2))
    >>> chances[:, 1, :, 1] **= 0.3  # acting helps the second arm
    >>> drawn = np.stack([1 - chances, chances], -1)
    >>> fit = from_draws(drawn, [0, 1], states={"Ann": 0, "Bo": 1}, budget=1)
    >>> fit.summary.query("listed")["arm"].tolist()
    ['Bo']
    """
    budget, seed = check_whole("budget", budget, 1, limits.ARMS), check_seed(seed)
    discount = check_number("discount", discount, 0.01, 1)
    chains, notes = _read_draws(transitions)
    worth = _read_rewards(rewards, chains.shape[-1])
    ordered, values = ordered_states(worth)
    names, today = _read_arms(states, arms, chains.shape[2])
    order = [list(worth).index(name) for name in ordered]
    chains = chains[:, :, :, order][..., order]
    current = np.array([find_state(each, tuple(ordered)) for each in today])
    labels = {"arm": names, "state": ordered, "action": ["0", "1"], "next_state": ordered}
    coords = {name: np.array(each, object) for name, each in labels.items()}
    stays = chains[..., np.arange(len(order)), :, np.arange(len(order))]
    data = xr.Dataset(
        {
            "count": (("arm", *MOVE), np.zeros(chains.shape[2:], int)),
            "covariates": (("arm", "covariate"), np.zeros((len(names), 0))),
            "current": ("arm", current),
            "reward": ("state", values),
            "absorbing": ("state", (stays == 1).reshape(len(order), -1).all(1)),
            "discount": discount,
        },
        coords,
    )
    draws = posterior_dataset({"transitions": (("arm", *MOVE), chains)}, coords)
    with showing_progress():
        listed = todays_list(ArmPosterior(draws, data), data, budget, seed)
    effects = increments(chains[:, :, np.arange(len(names)), current], values)
    diagnostics = Diagnostics(1.0, float(effects[..., 0].size), 0)
    if np.ptp(effects, (0, 1)).any():
        diagnostics = Diagnostics(
            *convergence({"effect": effects[..., np.ptp(effects, (0, 1)) > 0]}), 0
        )
    if unmixed := diagnostics.max_rhat > 1.05:
        notes.append(
            f"The draws have not converged: R-hat is {diagnostics.max_rhat:.2f} for what acting "
            "adds to some arm. Run their sampler for longer."
        )
    fit = Fit(
        family="restless",
        rows=0,
        advice=[],
        warnings=notes,
        assumptions=["The draws were made elsewhere, and nothing here checks their model."],
        diagnostics=diagnostics._asdict(),
        findings=effect_findings(interval(effects.mean(2).ravel())) | listed.findings,
        settings={
            "columns": {"arm": "arm", "state": "state"},
            "period": None,
            "prior": "imported",
            "covariates": {"recipes": [], "centre": [], "spread": []},
            "state_reward": dict(zip(ordered, values.tolist(), strict=True)),
            "acting_helps": False,
            "discount": discount,
            "budget": budget,
            "seed": seed,
            **Programme().settings(),
        },
        tables={
            **listed.tables,
            "population": summary.population_table(data, np.concatenate(chains.mean(2))),
        },
        posterior=draws,
        sample_stats=posterior_dataset({"diverging": ((), np.zeros(chains.shape[:2], bool))}, {}),
        constant_data=data,
    )
    verdict = Verdict("unclear", notes[-1]) if unmixed else by_the_draws(fit)
    return announced(words.without_a_log(extended(fit, findings=verdict._asdict())))


def as_counts(fit: Fit) -> np.ndarray:
    """Give the counts whose Dirichlet posterior has about the draws' means and variances, from
    which a learner can go on."""
    drawn = np.concatenate(fit.posterior["transitions"].values)
    mean, variance = drawn.mean(0), drawn.var(0).sum(-1, keepdims=True)
    total = (1 - (mean**2).sum(-1, keepdims=True) + 1e-9) / (variance + 1e-13) - 1
    return (mean * total.clip(0, 10_000) - 1).clip(0)
