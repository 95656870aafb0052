"""Fatigue's part of a backtest: each later choice of whether to send, and what followed from it."""

import functools
import math

import jax
import numpy as np

from bayesbandit.core.precision import float64
from bayesbandit.curves.scoring import forecast
from bayesbandit.decisions.gains import Clusters, Logged, Offers, gain_of
from bayesbandit.decisions.options import Reading
from bayesbandit.decisions.scoring import (
    NOTHING,
    OWN,
    Backtests,
    Decisions,
    Fold,
    Rules,
    Scorer,
    Span,
    people_or_rounds,
)
from bayesbandit.fatigue import fitting, planning
from bayesbandit.fatigue.known import responses_of, typical
from bayesbandit.fatigue.log import check_enough, outcomes_of
from bayesbandit.models.dose import at_dose, next_dose
from bayesbandit.summaries.doses import DoseLog, luck, luck_of_any_send

_POLICIES = OWN, "always send", NOTHING
_FOLLOWED = 2  # half-lives for which the outcomes after a choice are held against it
_ASSUMPTION = (
    "A log cannot score cadences that it never tried. This scores each choice at the dose that the "
    f"log had reached, by the outcomes and leavers of the next {_FOLLOWED} half-lives. What a "
    "choice is worth after that is the fit's own forecast."
)


def _with_what_follows(log: DoseLog, values: np.ndarray, rows: int) -> np.ndarray:
    """Add to each row's value those of its person's next so many rows."""
    at, totals = np.arange(len(values)), np.append(0, values.cumsum())
    end = np.minimum(at + rows, np.flatnonzero(log.last)[log.unit])
    return totals[end + 1] - totals[at]


@float64
def _score(reading: Reading, propensity: np.ndarray, rules: Rules, span: Span) -> Fold:
    log: DoseLog = reading.log
    plan, seen, each_row = reading.options.plan, log.seen, np.arange(len(log.unit))
    early, later = log.round < span[0], (log.round >= span[0]) & (log.round < span[1])
    check_enough(log.only(early), "the log's first part")
    draws = responses_of(fitting.analyse(reading._replace(log=log.only(early)))[1])
    response, sign = typical(draws), -1 if reading.options.model.minimise else 1
    dose, round = log.dose(response.half_life), np.unique(log.round, return_inverse=True)[1]
    clusters = Clusters.of(people_or_rounds(log.unit, log.round), round)

    def as_logged(curves: np.ndarray) -> np.ndarray:
        return at_dose(curves, dose)[log.option, each_row]

    # The predictions are set against those with one mean for each option, whatever the dose.
    outcomes, mean, options = outcomes_of(log), sign * as_logged(response.reward), len(log.arms) + 1
    counts, totals = (np.bincount(log.option, early * x, options) for x in (1.0, mean))
    own, plain = (
        forecast.predict(outcomes, curve[seen], early[seen])
        for curve in (mean, (totals / counts.clip(1))[log.option])
    )
    variance = as_logged(draws.reward.var(0))[seen]
    covered = forecast.covered(outcomes, own, variance, early[seen], later[seen])
    errors = [
        clusters.at(seen).sums(forecast.squared_errors(outcomes, x.mean, round[seen], later[seen]))
        for x in (own, plain)
    ]

    # A row's surprise is its outcome's, and the worth of a person who left or stayed unforeseen.
    on_device = jax.device_put(response)
    to_go = np.asarray(planning.values_to_go(on_device, plan.cost, plan.horizon, planning.FINE)[-1])
    surprise = np.zeros(len(dose))
    surprise[seen] = sign * (outcomes.value - own.mean)
    if log.left is not None:
        lost = at_dose(to_go, next_dose(dose, log.sent, response.half_life))
        surprise -= (log.left - as_logged(response.leaving)) * lost
    surprise -= (np.bincount(round, surprise) / np.bincount(round))[round]
    surprise = _with_what_follows(log, surprise, math.ceil(_FOLLOWED * response.half_life))

    scored = np.flatnonzero(later & seen & log.free)
    values = np.asarray(planning.option_values(response, plan.cost, to_go, dose[scored])).T
    occasion, slots = np.arange(len(scored)).repeat(options), np.ones((1, len(scored)), int)
    offers = Offers(occasion, values.ravel(), clusters.at(scored[occasion]), slots)
    taken = np.arange(len(scored)) * options + log.option[scored]
    logged = Logged(taken, propensity[scored], surprise[scored], actions=1)
    sends = planning.sends(options)
    policies = dict(zip(_POLICIES, (values, np.where(sends, values, -np.inf), ~sends), strict=True))
    policies |= {name: scores[scored] for name, scores in rules.items()}
    gains = {
        name: gain_of(offers, logged, 1.0 * np.broadcast_to(scores, values.shape).ravel())
        for name, scores in policies.items()
    }
    return Fold(len(scored), covered, errors[0], errors[1], gains)


def scorer(reading: Reading) -> Scorer:
    log: DoseLog = reading.log
    propensity, assumptions, doubt = log.propensity, [_ASSUMPTION], ""
    if propensity is None:
        cell = log.unit * (len(log.arms) + 1) + log.option
        propensity = (
            np.bincount(cell, log.free)[cell] / np.bincount(log.unit, log.free).clip(1)[log.unit]
        )
        assumptions.append(
            "The log has no propensities, so each is taken to be how often that person got that "
            "option. That assumes that nothing else chose it."
        )
        chance = luck_of_any_send(log, luck(log))
        if abs(chance[1:] @ chance[:-1]) >= 0.2 * (chance @ chance):
            doubt = (
                "The sends follow a pattern, so the log did not choose afresh in each round. If it "
                "did, give --propensity."
            )
    score = functools.partial(_score, reading, propensity)
    outcome = np.where(log.free, log.outcome, np.nan)
    control = reading.options.plan.control
    decisions = Decisions(
        log.source, log.unit, log.option, propensity, outcome, log.option, log.arms, control
    )
    return Scorer(
        log.round,
        score,
        np.ones(1, int),
        assumptions,
        log.propensity is not None,
        doubt,
        _POLICIES,
        decisions,
    )


BACKTESTS = Backtests(
    fitting.DEFAULTS,
    fitting.read,
    scorer,
    subject="the fit's rule",
    random="a random choice",
    plain="a model with no fatigue",
    unit="for each choice",
)
