"""Scoring fitted curves on the rounds after them: their predictions, and their choice of arm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.curves.fitting.moderation import moderation_of
from bayesbandit.curves.fitting.results import Curves
from bayesbandit.curves.scoring import forecast
from bayesbandit.curves.scoring.occasions import (
    Occasions,
    estimated_chances,
    occasions_of,
    option_of,
)
from bayesbandit.decisions.options import Reading
from bayesbandit.decisions.scoring import OWN, Fold, Plan, Valued, clusters_of
from bayesbandit.results.fit import draws_of
from bayesbandit.summaries.log import CONTROL, CurveLog, in_order


class Choosing(NamedTuple):
    """A family's part."""

    analyse: Callable[[Reading], Curves]
    together: bool  # whether a unit's rows of a round are one choice of several arms
    born: Callable[[CurveLog], np.ndarray]  # [row]: when its arm's clock starts
    steps: Callable[[Occasions], np.ndarray]  # [occasion, option], from 0 and of any size
    state: Callable[[Occasions], np.ndarray]  # on which a log's chances may depend
    worth: Callable[[np.ndarray], np.ndarray]  # mean curves -> what the fit ranks by
    rule: tuple[str, int]  # a simple one, and the sign of the step that it prefers
    assumptions: tuple[str, str]  # the last is for a log with no propensities


def _top(scores: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """[occasion, option]: the chance of being among the best, over the ties."""
    bar = np.take_along_axis(-np.sort(-scores), slots[:, None] - 1, 1)
    above, tied = scores > bar, scores == bar
    return above + tied * ((slots - above.sum(1)) / tied.sum(1))[:, None]


def _early(choosing: Choosing, reading: Reading, early: np.ndarray) -> Curves:
    log: CurveLog = reading.log
    arms = log.rows.arm[early]
    if (
        len(arms) < 3
        or (arms == CONTROL).all()
        or (arms == CONTROL).any() != log.controlled
        or not np.ptp(log.value[early])
    ):
        raise InputError(
            "The log's first rounds are too thin to fit by themselves. Backtest a longer log."
        )
    log = dataclasses.replace(log, rows=in_order(log.rows, np.flatnonzero(early)), people=None)
    return choosing.analyse(reading._replace(log=log))


def _values(
    curves: Curves,
    table: np.ndarray,
    log: CurveLog,
    at: np.ndarray,
    arm: np.ndarray,
    step: np.ndarray,
    exposure: np.ndarray,
    moderated: bool = True,
) -> np.ndarray:
    """[row, column]: a `table` [arm, step] at those arms and steps, for the people of rows `at`.
    The control group's is 0."""
    share, last = curves.mixture.log.restoration, table.shape[1] - 1

    def read(table: np.ndarray) -> np.ndarray:
        padded = np.pad(table, ((0, 1), (0, 0)))
        return (
            share * padded[arm, step.clip(0, last)]
            + (1 - share) * padded[arm, exposure.clip(0, last)]
        )

    found, values = moderation_of(curves.fit), read(table)
    if found is None or not moderated:
        return values
    slopes, centre = (
        np.pad(found.slopes.mean(0), ((0, 1), (0, 0), (0, 0))),
        np.pad(found.centre, ((0, 1), (0, 0))),
    )
    both = ((found.within(log.traits[at])[:, None] - centre[arm])[..., None] * slopes[arm]).sum(-2)
    return values + both[..., 0] + both[..., 1] * read(found.profile)


def _score(
    choosing: Choosing,
    reading: Reading,
    found: Occasions,
    chance: np.ndarray,
    span: tuple[float, float],
) -> Fold:
    log: CurveLog = reading.log
    rows, option, every = log.rows, option_of(log), np.arange(len(log.value))
    early, later = rows.clock < span[0], (rows.clock >= span[0]) & (rows.clock < span[1])
    curves, round = _early(choosing, reading, early), np.unique(rows.clock, return_inverse=True)[1]
    ways = clusters_of(rows.unit, rows.clock), round  # a day's choice may be one for everyone

    def summed(at: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(way[at], terms, np.max(ways) + 1) for way in ways])

    draws, flat = draws_of(curves.fit, "curve"), curves.mixture.levels
    logged = log, every, option[:, None], rows.step[:, None], (rows.step + rows.earlier)[:, None]
    own, plain = (_values(curves, each, *logged)[:, 0] for each in (draws.mean(0), flat))
    (base, misses), plain_base = (
        forecast.baselines(log, own, early),
        forecast.baselines(log, plain, early)[0],
    )
    doubt = _values(curves, draws.var(0), *logged, moderated=False)[:, 0]
    inside = forecast.inside(log, own + base, doubt, misses, early, later)
    errors = [
        summed(every, later * forecast.squared_errors(log, mean, round, later))
        for mean in (own + base, plain + plain_base)
    ]

    at, played = np.flatnonzero(later[found.first]), np.flatnonzero(later)
    place, steps = np.searchsorted(at, found.of_row[played]), choosing.steps(found)[at]
    exposure = np.fmax(found.exposure[at], steps).astype(int)
    offered = log, found.first[at], np.arange(steps.shape[1])[None], steps, exposure
    expected, (rule, sign) = _values(curves, draws.mean(0), *offered), choosing.rule
    resting = np.arange(steps.shape[1]) == len(log.arms)
    rules = {
        OWN: _values(curves, choosing.worth(draws.mean(0)), *offered),
        "best on average": _values(curves, flat, *offered, moderated=False),
        rule: np.where(resting, -np.inf, sign * steps),
    }
    slots, policies = found.chosen[at].sum(1), {}
    surprise = (log.value - base)[played] - expected[place, option[played]]
    for name, scores in rules.items():
        lead = _top(scores, slots) - slots[:, None] / steps.shape[1]
        claimed, leaning = (lead * expected).sum(1), lead[place, option[played]] / chance[played]
        gain = summed(found.first[at], claimed) + summed(played, leaning * surprise)
        policies[name] = Valued(
            gain[..., None], claimed.sum()[None], np.abs(leaning), np.abs(lead).sum()
        )
    return Fold(len(at), inside, np.stack(errors, -1), policies)


def _in_spells(found: Occasions) -> bool:
    """Whether a choice repeats the last one far more often than its share would have it."""
    follows = found.again.any(1)
    if not follows.any():
        return False
    repeats = (found.chosen & found.again).any(1)[follows].mean()
    usual = (found.again[follows] @ found.chosen.mean(0)).clip(max=1).mean()
    return bool(repeats - usual > (1 - usual) / 2 + 1e-9)


def plan(choosing: Choosing, reading: Reading) -> Plan:
    log: CurveLog = reading.log
    if reading.priors.prior_only:
        raise InputError("A backtest scores what a fit learns from data. Leave out --prior-only.")
    if log.kind == "estimates":
        raise InputError(
            "A table of estimates has no later outcomes to score. Backtest the log itself."
        )
    rows, found = log.rows, occasions_of(log, choosing.born(log), choosing.together)
    logged, doubt = "propensity" in reading.table.used, ""
    chance = rows.propensity if logged else estimated_chances(log, found, choosing.state(found))
    if found.chosen.sum() < len(rows.arm):
        doubt = "An arm has several rows in one round, so who had what is not known. Give --unit."
    elif found.chosen.all():
        doubt = "Every arm was chosen in every round, so there was no choice to score."
    elif not (logged or choosing.together) and _in_spells(found):
        doubt = (
            "People keep one type for long spells, so the log did not choose afresh in each round. "
            "If it did, give --propensity."
        )
    score = functools.partial(_score, choosing, reading, found, chance)
    return Plan(
        rows.clock,
        score,
        np.ones(1, int),
        list(choosing.assumptions[: 2 - logged]),
        not logged,
        doubt,
    )
