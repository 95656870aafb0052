"""Scoring fitted curves on the rounds after them: their predictions, and their choice of arm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.curves.direction import as_rewards
from bayesbandit.curves.fitting.moderation import moderation_of
from bayesbandit.curves.fitting.results import CurveFit
from bayesbandit.curves.scoring import forecast
from bayesbandit.curves.scoring.occasions import (
    Occasions,
    estimated_propensities,
    occasions_of,
    option_of,
    with_unseen_replacements,
)
from bayesbandit.decisions.gains import Clusters, Logged, Offers, gain_of
from bayesbandit.decisions.options import Reading
from bayesbandit.decisions.scoring import (
    NOTHING,
    OWN,
    Decisions,
    Fold,
    Rules,
    Scorer,
    Span,
    people_or_rounds,
)
from bayesbandit.results.fit import draws_of
from bayesbandit.summaries.log import CONTROL, CurveLog, in_order


class Choosing(NamedTuple):
    """How a family chooses among its arms."""

    fit: Callable[[Reading], CurveFit]
    together: bool  # whether a unit's rows of a round are one choice of several arms
    born: Callable[[CurveLog], np.ndarray]  # [row]: when its arm's clock starts
    steps: Callable[[Occasions], np.ndarray]  # [occasion, option], from 0 and of any size
    state: Callable[[Occasions], np.ndarray]  # on which a log's propensities may depend
    ranking: Callable[[np.ndarray], np.ndarray]  # mean curves -> what the fit ranks by
    rule: tuple[str, int]  # a simple one, and the sign of the step that it prefers
    assumption: str
    without_propensities: str  # what is assumed then
    without_control: str  # why a log with no control group cannot score sending nothing

    @property
    def policies(self) -> tuple[str, ...]:
        return OWN, "best on average", self.rule[0], NOTHING


class Places(NamedTuple):
    """Places on the curves. The last three are [place, column]."""

    row: np.ndarray  # [place]: whose traits apply
    option: np.ndarray
    step: np.ndarray
    exposure: np.ndarray


def _fit_early(choosing: Choosing, reading: Reading, early: np.ndarray) -> CurveFit:
    log: CurveLog = reading.log
    control = log.rows.arm[early] == CONTROL
    lacks_a_group = control.all() or control.any() != log.controlled
    if len(control) < 3 or lacks_a_group or not np.ptp(log.value[early]):
        raise InputError(
            "The log's first rounds are too thin to fit by themselves. Backtest a longer log."
        )
    log = dataclasses.replace(log, rows=in_order(log.rows, np.flatnonzero(early)), people=None)
    return choosing.fit(reading._replace(log=log))


def _for_anyone(curves: CurveFit, table: np.ndarray, places: Places) -> np.ndarray:
    """Look up a table [arm, step], by step as far as a new nudge restores, and else by exposure.
    The control group's value is 0."""
    restored, last = curves.mixture.log.restoration, table.shape[1] - 1
    table = np.pad(table, ((0, 1), (0, 0)))
    by_step = table[places.option, places.step.clip(0, last)]
    by_exposure = table[places.option, places.exposure.clip(0, last)]
    return restored * by_step + (1 - restored) * by_exposure


def _for_each(curves: CurveFit, log: CurveLog, table: np.ndarray, places: Places) -> np.ndarray:
    """Look up a table, and add what each person's moderators do."""
    values, moderation = _for_anyone(curves, table, places), moderation_of(curves.fit)
    if moderation is None:
        return values
    slopes = np.pad(moderation.slopes.mean(0), ((0, 1), (0, 0), (0, 0)))[places.option]
    centre = np.pad(moderation.centre, ((0, 1), (0, 0)))[places.option]
    traits = moderation.within(log.traits[places.row])[:, None] - centre
    level, tilt = np.moveaxis((traits[..., None] * slopes).sum(-2), -1, 0)
    return values + level + tilt * _for_anyone(curves, moderation.profile, places)


def _score(
    choosing: Choosing,
    reading: Reading,
    occasions: Occasions,
    propensity: np.ndarray,
    rules: Rules,
    span: Span,
) -> Fold:
    log: CurveLog = reading.log
    rows, option = log.rows, option_of(log)
    early, later = rows.clock < span[0], (rows.clock >= span[0]) & (rows.clock < span[1])
    curves = _fit_early(choosing, reading, early)
    draws, flat = draws_of(curves.fit, "curve"), curves.mixture.levels
    mean, round = draws.mean(0), np.unique(rows.clock, return_inverse=True)[1]
    # Rounds are clusters too, since a day's choice may be one for everyone.
    clusters = Clusters.of(people_or_rounds(rows.unit, rows.clock), round)

    # The predictions are set against those of flat curves.
    columns = (each[:, None] for each in (option, rows.step, rows.step + rows.earlier))
    seen = Places(np.arange(len(option)), *columns)
    own, plain = (
        forecast.predict(log, _for_each(curves, log, each, seen)[:, 0], early)
        for each in (mean, flat)
    )
    variance = _for_anyone(curves, draws.var(0), seen)[:, 0]
    covered = forecast.covered(log, own, variance, early, later)
    errors = [
        clusters.sums(forecast.squared_errors(log, each.mean, round, later))
        for each in (own, plain)
    ]

    # Each later occasion offers every arm, at the step that the log had reached.
    scored = np.flatnonzero(later[occasions.first])
    steps = choosing.steps(occasions)[scored]
    options = np.arange(steps.shape[1])
    exposure = np.fmax(occasions.exposure[scored], steps).astype(int)
    offered = Places(occasions.first[scored], options[None], steps, exposure)
    rewards = curves._replace(fit=as_rewards(curves.fit))
    expected = log.better * _for_each(curves, log, mean, offered).ravel()
    occasion = np.arange(len(scored)).repeat(len(options))
    slots = occasions.chosen[scored].sum(1)[None]
    offers = Offers(occasion, expected, clusters.at(offered.row[occasion]), slots)
    taken = np.searchsorted(scored, occasions.of_row[later]) * len(options) + option[later]
    surprise = log.better * (log.value - own.baseline)[later] - expected[taken]
    logged = Logged(taken, propensity[later], surprise, actions=1)
    sign, nothing = choosing.rule[1], options == len(log.arms)
    ranking = choosing.ranking(draws_of(rewards.fit, "curve").mean(0))
    rankings = (
        _for_each(rewards, log, ranking, offered),
        log.better * _for_anyone(curves, flat, offered),
        np.where(nothing, -np.inf, sign * steps),
        np.broadcast_to(1.0 * nothing, steps.shape),
    )
    policies = dict(zip(choosing.policies, rankings, strict=True))
    if not log.controlled:
        del policies[NOTHING]
    policies |= {name: scores[offered.row] for name, scores in rules.items()}
    gains = {name: gain_of(offers, logged, scores.ravel()) for name, scores in policies.items()}
    return Fold(len(scored), covered, errors[0], errors[1], gains)


def _in_spells(occasions: Occasions) -> bool:
    """Say whether a choice repeats the last one far more often than its share would have it."""
    chosen, previous = occasions.chosen, occasions.previous
    follows = previous.any(1)
    if not follows.any():
        return False
    repeats = (chosen & previous).any(1)[follows].mean()
    by_chance = (previous[follows] @ chosen.mean(0)).clip(max=1).mean()
    return bool(repeats - by_chance > (1 - by_chance) / 2 + 1e-9)


def scorer(choosing: Choosing, reading: Reading) -> Scorer:
    log: CurveLog = reading.log
    if reading.priors.prior_only:
        raise InputError("A backtest scores what a fit learns from data. Leave out --prior-only.")
    if log.kind == "estimates":
        raise InputError(
            "A table of estimates has no later outcomes to score. Backtest the log itself."
        )
    occasions = occasions_of(log, choosing.born(log), choosing.together)
    if not choosing.together:
        occasions, warning = with_unseen_replacements(log, occasions)
        reading.table.notes.extend(filter(None, [warning]))
    logged = "propensity" in reading.table.used
    propensity, assumptions = log.rows.propensity, [choosing.assumption]
    if not logged:
        propensity = estimated_propensities(log, occasions, choosing.state(occasions))
        assumptions.append(choosing.without_propensities)

    doubt = ""
    if occasions.chosen.sum() < len(log.value):
        doubt = "An arm has several rows in one round, so who had what is not known. Give --unit."
    elif occasions.chosen.all():
        doubt = "Every arm was chosen in every round, so there was no choice to score."
    elif not (logged or choosing.together) and _in_spells(occasions):
        doubt = (
            "People keep one type for long spells, so the log did not choose afresh in each round. "
            "If it did, give --propensity."
        )
    score = functools.partial(_score, choosing, reading, occasions, propensity)
    rows, option = log.rows, option_of(log)
    assert log.source is not None
    decisions = Decisions(
        source=log.source,
        unit=rows.unit,
        option=option,
        propensity=propensity,
        outcome=log.value,
        situation=option,
        arms=log.arms,
        control=reading.options.plan.control,
        occasion=occasions.of_row if choosing.together else None,
    )
    without_nothing = "" if log.controlled else choosing.without_control
    return Scorer(
        rows.clock,
        score,
        np.ones(1, int),
        assumptions,
        logged,
        doubt,
        choosing.policies,
        decisions,
        without_nothing,
    )
