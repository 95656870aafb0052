"""Fatigue pilots to size: messages sent at random, or a fitted pilot that goes on.

A simulated pilot is a mean outcome and a count of leavers for each option at each dose.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.decisions.pilots import (
    FROM_THE_POSTERIOR,
    Batch,
    Conclusions,
    Extension,
    Outcome,
    Pilots,
    Scenario,
)
from bayesbandit.decisions.verdict import SURE
from bayesbandit.fatigue.advice import Cadences
from bayesbandit.fatigue.known import LONGEST, Known, curves_of, known_from_fit, known_without_fit
from bayesbandit.fatigue.planning import Response, sends
from bayesbandit.fatigue.problem import SEND_CHANCES, random_sends
from bayesbandit.fatigue.updating import Outcomes
from bayesbandit.models.dose import KNOTS, at_dose
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import Z95, number
from bayesbandit.summaries.doses import cells

_PILOTS, _TRUTHS = 50, 500  # in a batch from assumptions, and in one from a fit
_PATHS = 100_000  # rounds of sends, from which the rows at each dose are worked out
_ENOUGH = 0.9  # of the best cadence's gain
_SHORTCUTS = (
    "The dose's half-life is taken as known, and the effect as steady over time, which is "
    "optimistic. Differences between people's doses are given no weight, which is cautious. For "
    "the goal decay the caution wins, and fewer people may do."
)


def _with_design_effect(known: Known, rows: np.ndarray, rounds: int) -> Known:
    """Raise the noise by the design effect of a slope in the dose.

    A fit compares each person with themselves, so only the dose's variance within people counts.
    There the dose is taken to be autoregressive, from independent sends.
    """
    if not rows.any():
        return known
    share, kept = rows.sum(0) / rows.sum(), 0.5 ** (1 / known.half_life)
    total, sent = share @ (KNOTS - share @ KNOTS) ** 2, rows[:-1].sum() / rows.sum()
    within = min(total, (sent * (1 - sent) - total) * (1 - kept) / (2 * kept))
    lag = np.arange(1, rounds)
    within *= 1 - (rounds + 2 * (rounds - lag) @ kept**lag) / rounds**2  # less each one's mean
    factor = max(total / max(within, 1e-12), 1)
    prior = known.prior._replace(variance=known.prior.variance * [[factor], [1]])
    return dataclasses.replace(known, noise=known.noise * np.sqrt(factor), prior=prior)


def _observe(
    known: Known, truths: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> Outcomes:
    """Draw a pilot for each truth [pilot, 2, option, knot], with those rows [option, knot]."""
    reward = rng.normal(rows * truths[:, 0], known.noise * np.sqrt(rows))
    left = rng.poisson(rows * truths[:, 1])
    squares = reward.sum(2) ** 2 / rows.sum(1).clip(1e-9) + known.noise**2 * rows.sum(1)
    by_kind = np.stack([reward, left], 1), np.stack([squares, left.sum(2)], 1)
    return Outcomes(np.broadcast_to(rows, reward.shape), *by_kind)


def _trend(rows: np.ndarray) -> np.ndarray:
    """Give the weights [2, option, knot] of how fast the effect of a send falls with the dose."""
    sent, unsent = rows[:-1].sum(0), rows[-1]
    precision = sent * unsent / (sent + unsent).clip(1e-100) + 1e-100
    fall = precision * (np.average(KNOTS, weights=precision) - KNOTS)
    effect = np.outer(np.append(rows[:-1].sum(1) / (sent.sum() + 1e-100), -1), fall)
    return np.stack([effect / np.abs(fall).sum(), 0 * effect])


def _advise(known: Known, truths: np.ndarray, means: np.ndarray) -> Outcome:
    """Choose the best cadence for each pilot's mean curves, and value it by its truth."""

    def gains(curves: np.ndarray) -> np.ndarray:
        responses = Response(curves[:, 0], curves[:, 1], np.full(len(curves), known.half_life))
        return Cadences.of(responses, known.cost, known.horizon).gains

    true = gains(truths)
    earned, best = true[np.arange(len(true)), gains(means).argmax(1)], true.max(1)
    return Outcome(float((earned >= _ENOUGH * best).mean()), (best - earned).mean() / known.horizon)


class Trial(NamedTuple):
    """What is assumed. docs/size.md explains each."""

    effect: float
    lasting: float
    half_life: float
    noise: float
    spread: float
    probability: float | None
    arms: int
    gap: float
    cost: float
    baseline: float
    leaving: float
    horizon: int

    @property
    def curves(self) -> np.ndarray:
        """The effect falls exponentially, and about half of its fall has come at a dose of ¼."""
        fresh, sent = (16 ** (1 - KNOTS) - 1) / 15, sends(self.arms + 1)[:, None]
        start = self.effect - self.gap * (np.arange(self.arms + 1) > 0)[:, None]
        reward = self.baseline + sent * (self.lasting + (start - self.lasting) * fresh)
        return np.stack([reward, sent * self.leaving * KNOTS])

    def rows(self, rounds: int, rng: np.random.Generator) -> np.ndarray:
        """Give a person's expected rows [option, knot]."""
        chances = SEND_CHANCES if self.probability is None else self.probability
        chance = np.resize(chances, (3 * -(-_PATHS // (3 * rounds)), 1))
        option, dose = random_sends(chance, rounds, self.arms, self.half_life, rng)
        stays = 1 - (option < self.arms) * at_dose(self.curves[1, 0], dose)
        present = np.cumprod(np.insert(stays[:, :-1], 0, 1, 1), 1) / len(chance)
        rows = cells(dose.ravel(), option.ravel(), self.arms + 1) @ present.ravel()
        return rows.reshape(self.arms + 1, -1)


def _simulate(goal: str, trial: Trial, people: int, rounds: int, rng: np.random.Generator) -> Batch:
    told = {name: getattr(trial, name) for name in ("half_life", "horizon", "cost", "noise")}
    known = known_without_fit(trial.arms, 1, scale=max(trial.noise, trial.effect), **told)
    known.prior.mean[0] = trial.baseline  # as a fit's prior is centred on its log's mean
    known.prior.mean[1] *= trial.leaving > 0  # and a log with no leavers needs no --left
    known.prior.terms[:, 1] *= trial.leaving > 0
    truths, rows = np.tile(trial.curves, (_PILOTS, 1, 1, 1)), people * trial.rows(rounds, rng)

    # However many rows each person has, their mean response is that of only so many people.
    response = rng.normal(0, trial.spread / trial.effect / np.sqrt(people), (_PILOTS, 1, 1))
    sampled = truths.copy()
    sampled[:, 0] += response * (truths[:, 0] - trial.baseline)
    trend = _trend(rows)
    prior_sd = np.linalg.norm(np.tensordot(known.prior.terms, trend, 3))

    def judge(conclusions: Conclusions) -> Outcome:
        # A fit gives no fatigue half its prior weight. This is the Savage-Dickey ratio against it.
        fall, sd = conclusions.contrast.mean(1), conclusions.contrast.std(1)
        tiring = special.expit(np.log(sd / prior_sd) + (fall / sd) ** 2 / 2)
        flat = (conclusions.mean * rows).sum(-1, keepdims=True) / rows.sum(1, keepdims=True)
        advised = _advise(
            known, truths, flat + tiring[:, None, None, None] * (conclusions.mean - flat)
        )
        found = float(((tiring >= SURE) & (fall > 0)).mean())
        return advised._replace(power=found) if goal == "decay" else advised

    known = _with_design_effect(known, rows, rounds)
    observed = _observe(known, sampled, rows, rng)
    return Batch(known, observed, 16, judge, np.broadcast_to(trend, truths.shape))


def _scenario(
    goal: str,
    *,
    effect: float | None = None,
    lasting: float = 0.0,
    half_life: float = 3.0,
    noise: float = 1.0,
    spread: float | None = None,
    rounds: int = 28,
    probability: float | None = None,
    arms: int = 1,
    gap: float | None = None,
    cost: float = 0.0,
    baseline: float | None = None,
    leaving: float = 0.0,
    horizon: int | None = None,
) -> Scenario:
    noise = check_number("--noise", noise, 1e-100)
    effect = check_number("--effect", 0.2 * noise if effect is None else effect, 1e-100)
    rounds = check_whole("--rounds", rounds, 3, limits.STEPS)
    trial = Trial(
        effect,
        check_number("--lasting", lasting, high=effect),
        check_number("--half-life", half_life, 0.1, 100),
        noise,
        check_number("--spread", effect / 2 if spread is None else spread, 0),
        None if probability is None else check_number("--probability", probability, 0.01, 0.99),
        check_whole("--arms", arms, 1, 12),
        check_number("--gap", effect / 4 if gap is None else gap, 0),
        check_number("--cost", cost, 0),
        check_number("--baseline", effect if baseline is None else baseline),
        check_number("--leaving", leaving, 0, 1),
        check_whole("--horizon", rounds if horizon is None else horizon, 1, LONGEST),
    )
    if goal == "decay" and lasting == effect:
        raise InputError("With no fatigue there is nothing to find. Give a lower --lasting.")
    others = f" The other types start {number(trial.gap)} lower." if arms > 1 else ""
    chances = "0.15, 0.4 or 0.8, each for a third of them" if probability is None else probability
    assumptions = [
        f"A send adds {number(effect)} after a long rest, and {number(lasting)} if there is one in "
        f"every round. About half of that fall has come at a dose of 0.25.{others} The dose halves "
        f"in {half_life:g} rounds of rest.",
        f"With no send the mean outcome is {number(trial.baseline)} at any dose. Its noise has a "
        f"standard deviation of {number(noise)}. People differ by {number(trial.spread)} in what "
        "a send adds after a rest.",
        f"A send drives a person away with a chance of {leaving:g} times their dose."
        if leaving
        else "Nobody leaves.",
        f"In each round, people's chance of a send is {chances}. A plan counts {trial.horizon:,} "
        f"rounds, and a send costs {cost:g}.",
        _SHORTCUTS,
    ]
    simulate = functools.partial(_simulate, goal, trial)
    return Scenario(simulate, rounds, 1_000_000, trial._asdict(), assumptions)


def _extension(fit: Fit, goal: str) -> Extension:
    known, curves, visits = known_from_fit(fit, 1), curves_of(fit), fit.constant_data["visits"]
    so_far, trend = int(known.prior.rounds), _trend(visits.values)
    known = _with_design_effect(known, visits.values, so_far)

    def simulate(people: int, more: int, rng: np.random.Generator) -> Batch:
        truths = curves[np.resize(rng.permutation(len(curves)), _TRUTHS)]

        def judge(conclusions: Conclusions) -> Outcome:
            advised = _advise(known, truths, conclusions.mean)
            true, fall = (np.tensordot(each, trend, 3) for each in (truths, conclusions.mean))
            # The truths are draws, so this is the posterior standard deviation of an average pilot.
            found = (true > 1e-9 * known.noise) & (fall > Z95 * (true - fall).std())
            return advised._replace(power=float(found.mean())) if goal == "decay" else advised

        rows = visits.values * more / so_far
        return Batch(known, _observe(known, truths, rows, rng), 1, judge)

    assumptions = [
        FROM_THE_POSTERIOR,
        "Each further round is taken to have as many rows as an average one so far, at the same "
        "doses. That holds with new people.",
        _SHORTCUTS,
    ]
    return Extension(simulate, fit.constant_data.sizes["unit"], so_far, assumptions)


PILOTS = Pilots(
    {
        "best": f"advising a cadence with {_ENOUGH:.0%} of the best one's gain",
        "decay": "finding that a send adds less at a higher dose",
    },
    _scenario,
    _extension,
    unit="for each person and round",
)
