"""Today's list: each arm's indices, who is on the list, and what it gains over a random one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.progress import stage
from bayesbandit.decisions.verdict import Contest
from bayesbandit.restless.advice.by_budget import Queue, budget_table, queue_of
from bayesbandit.restless.advice.quotas import group_table
from bayesbandit.restless.planning.lists import call_list, cutoffs
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.results.intervals import Interval, interval
from bayesbandit.transitions.fitting.prior import MOVE
from bayesbandit.transitions.matrices import increments

_KEPT = 2**27  # the most draws of indices that are held at once


class ArmSummary(NamedTuple):
    indices: Interval  # [arm, state]
    indexable: np.ndarray  # [arm]: the chance of that
    borrowed: np.ndarray  # [arm, state]: how much of the estimate comes from other arms
    transitions: np.ndarray  # their means
    harm: np.ndarray  # [arm, state]: the chance that acting lowers the next reward


class _KeptDraws(NamedTuple):
    """If there is room, `arm_indices` leaves its draws here, so that they are not made twice."""

    current: np.ndarray  # [arm]: its state
    indices: np.ndarray  # [draw, arm, state]
    gains: np.ndarray  # [draw, arm]: what acting adds in the current state


def arm_indices(
    posterior: IndexPosterior, arms: np.ndarray, seed: int, kept: _KeptDraws | None = None
) -> ArmSummary:
    """Summarise the posterior of these arms."""

    def summarise(some: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, ...]:
        indices, indexable = posterior.drawn_arms(transitions, some).indices(test_leavers=True)
        gains = increments(transitions, posterior.rewards)
        if kept is not None:
            kept.indices[:, some] = indices
            kept.gains[:, some] = gains[:, np.arange(len(some)), kept.current[some]]
        harm = (gains < -1e-12 * np.ptp(posterior.rewards)).mean(0)
        borrowed = posterior.source.borrowed(posterior.draws, some, transitions)
        return *interval(indices), indexable, borrowed, transitions.mean(0), harm

    chunks = posterior.by_arms(arms, seed, summarise)
    mean, lower, upper, *others = map(np.concatenate, zip(*chunks, strict=True))
    return ArmSummary(Interval(mean, lower, upper), *others)


class _ListScores(NamedTuple):
    prob_top: np.ndarray  # [arm, state], with all other arms in their current states
    gain: np.ndarray  # [draw, list]: over a random list, in the next round's reward
    lasting_gain: np.ndarray  # the same in Whittle indices, which count later rounds too
    benefit: np.ndarray  # [draw, list]: over acting on nobody, in the next round's reward
    lasting_benefit: np.ndarray  # the same in indices
    queue_gains: np.ndarray  # the queue's scores, in the next round's reward
    queue_indices: np.ndarray  # and in indices


def _score_lists(
    posterior: IndexPosterior,
    current: np.ndarray,
    lists: np.ndarray,
    queue: Queue,
    budget: int,
    seed: int,
    kept: _KeptDraws | None,
) -> _ListScores:
    """Rank the arms in each draw, and score some `lists` [arm, list] and the `queue` there.

    The `current` state is -1 for those who cannot be called.
    """
    arms, eligible, rules = np.arange(posterior.arms), current >= 0, posterior.rules
    over_random = lists - eligible[:, None] * lists.sum(0) / max(eligible.sum(), 1)
    barred = posterior.absorbing | rules.barred(len(arms))[:, None]

    def score(draws: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        if kept is None:
            transitions = posterior.transitions(posterior.draws[draws], arms, rng)
            indices = posterior.indices(transitions, arms)
            gains = increments(transitions[:, arms, current], posterior.rewards)
        else:
            indices, gains = kept.indices[draws].astype(float), kept.gains[draws]
        # A little noise breaks ties.
        indices += 1e-12 * np.abs(indices).max() * rng.random((*indices.shape[:2], 1)) + 1e-300
        today = indices[:, arms, current]
        cutoff = cutoffs(np.where(eligible, today, -np.inf), budget, rules.quotas, rules.cost)
        listed = (indices > cutoff[..., None]) & ~barred
        return (
            listed.sum(0, dtype=np.uint16),
            gains @ over_random,
            today @ over_random,
            gains @ lists,
            today @ lists,
            queue.score(gains),
            queue.score(today),
        )

    times_listed = np.zeros(posterior.counts.shape[:2])
    by_draw = []
    for listed, *figures in posterior.by_draws(seed, score):
        times_listed += listed
        by_draw.append(figures)
    prob_top = times_listed / len(posterior.draws)
    return _ListScores(prob_top, *map(np.concatenate, zip(*by_draw, strict=True)))


class TodaysList(NamedTuple):
    """These are the list's entries in a `Fit`."""

    tables: dict[str, pd.DataFrame]
    findings: dict[str, Any]
    constant_data: dict[str, Any]
    contest: Contest


def todays_list(posterior: IndexPosterior, data: xr.Dataset, budget: int, seed: int) -> TodaysList:
    """List the arms with the highest mean indices, in the states last seen."""
    arms, states = posterior.counts.shape[:2]
    rules, current = posterior.rules, data["current"].values
    eligible = (current >= 0) & ~posterior.absorbing[current] & ~rules.barred(arms)
    if_eligible = np.where(eligible, current, -1)

    stage(f"Computing the indices of {len(posterior.draws):,} draws")
    kept, shape = None, (len(posterior.draws), arms, states)
    if np.prod(shape) <= _KEPT:
        kept = _KeptDraws(if_eligible, np.empty(shape, np.float32), np.empty(shape[:2], np.float32))
    by_arm = arm_indices(posterior, np.arange(arms), seed, kept)
    index = by_arm.indices.mean[np.arange(arms), current]
    listed = call_list(index, eligible, budget, seed, rules.quotas, rules.cost)
    without_quotas = call_list(index, eligible, budget, seed, None, rules.cost)
    lists = np.column_stack([listed, without_quotas])
    queue = queue_of(index, eligible, rules, budget, seed)
    scores = _score_lists(posterior, if_eligible, lists, queue, budget, seed + 1, kept)
    gain, lasting = scores.gain, scores.lasting_gain

    is_current = current[:, None] == np.arange(states)
    expected = by_arm.transitions @ posterior.rewards
    columns = {
        "arm": np.repeat(data["arm"].values.tolist(), states),
        "state": np.tile(data["state"].values.tolist(), arms),
        **by_arm.indices.columns("index"),
        "prob_top": scores.prob_top.ravel(),
        "prob_indexable": by_arm.indexable.repeat(states),
        "borrowed": by_arm.borrowed.ravel(),
        "current": is_current.ravel(),
        "listed": (is_current & listed[:, None]).ravel(),
        "if_rested": expected[..., 0].ravel(),
        "if_acted": expected[..., 1].ravel(),
        "prob_harm": by_arm.harm.ravel(),
    }
    tables, stored = {"summary": pd.DataFrame(columns)}, {}
    tables["by_budget"] = budget_table(queue, scores.queue_gains, scores.queue_indices, rules.cost)
    draws, benefit = {"gain": gain[:, 0], "lasting_gain": lasting[:, 0]}, scores.benefit[:, 0]
    if rules.cost is not None:
        # The two lists may now differ in length, so each is set against making no calls.
        gain, lasting = scores.benefit, scores.lasting_benefit - rules.cost * lists.sum(0)
        draws["net_gain"] = benefit = lasting[:, 0]
    if rules.quotas is not None:
        draws["quota_cost"] = gain[:, 1] - gain[:, 0]
        draws["lasting_quota_cost"] = lasting[:, 1] - lasting[:, 0]
    if rules.group is not None:
        adds = increments(by_arm.transitions, posterior.rewards)[np.arange(arms), current]
        tables["groups"] = group_table(rules, index, adds, eligible, listed, budget)
    if rules.group is not None or rules.ends is not None:
        stored["mean_transitions"] = ("arm", *MOVE), by_arm.transitions
    findings: dict[str, Any] = {name: interval(each).named() for name, each in draws.items()}
    findings["prob_helps"] = float((benefit > 0).mean())
    return TodaysList(tables, findings, stored, Contest.of("a random list", draws["gain"]))
