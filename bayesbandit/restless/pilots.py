"""Restless pilots to size: random calls to people in two states, or a fitted pilot that goes on."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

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
from bayesbandit.models.priors import Z90
from bayesbandit.restless.deploying.start import known_from_fit
from bayesbandit.restless.planning.indices import two_states
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.restless.problem import Known
from bayesbandit.restless.random_calls import call_at_random
from bayesbandit.restless.reading.programme import programme_of
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import Z95, number
from bayesbandit.transitions.fitting.upgrading import datasets_of
from bayesbandit.transitions.matrices import increments

_PILOTS, _TRUTHS = 10, 100  # in a batch from assumptions, and in one from a fit
_SWEEPS = 6
_MOST_PEOPLE, _FEWEST_CALLS = {"effect": 256, "best": 1_024}, 250  # in a pilot that is analysed
_CELLS = 8_000  # of a fit's arms, which stand for all
_LONGEST = 60  # further rounds that are simulated one by one
_REWARDS, _DISCOUNT = np.arange(2.0), 0.9
_indices = jax.jit(two_states)


def _moves(
    truth: np.ndarray, start: np.ndarray, rounds: int, calls: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give a pilot's counts [arm, state, action, next_state], and the states in which it ends."""
    states, actions = call_at_random(truth, start, rounds, calls, rng)
    cells = np.ravel_multi_index((range(len(start)), states[:-1], actions, states[1:]), truth.shape)
    return np.bincount(cells.ravel(), minlength=truth.size).reshape(truth.shape), states[-1]


class Lists(NamedTuple):
    """What each pilot's list truly gains a call, against two others."""

    over_random: np.ndarray
    below_best: np.ndarray

    @property
    def outcome(self) -> Outcome:
        return Outcome(float(np.mean(self.over_random > 1e-12)), float(self.below_best.mean()))


def _lists(gains: np.ndarray, indices: np.ndarray, state: np.ndarray, calls: int) -> Lists:
    """Call the top indices [pilot, arm, state]. The arms are in random order, which breaks ties."""
    now = np.arange(len(gains))[:, None], np.arange(gains.shape[1]), state
    gains, listed = gains[now], np.argsort(-indices[now])[:, :calls]
    earned = np.take_along_axis(gains, listed, 1).mean(1)
    return Lists(earned - gains.mean(1), np.sort(gains)[:, -calls:].mean(1) - earned)


class Trial(NamedTuple):
    """What is assumed. docs/size.md explains each."""

    effect: float
    spread: float
    probability: float

    def calls(self, people: int) -> int:
        return max(round(self.probability * people), 1)

    def transitions(self, people: int, rng: np.random.Generator) -> np.ndarray:
        """Draw people whose chance of the good state a call scales toward 1, or toward 0."""
        gain = rng.normal(self.effect, self.spread, (people, 1)).clip(-0.9, 0.9)
        level, by_state = rng.normal(0, 0.5, (people, 1)), rng.normal([-1, 1], 0.5, (people, 2))
        resting = special.expit(level + by_state) * (1 - np.abs(gain)) - gain.clip(max=0)
        good = np.stack([resting, resting + gain], -1)
        return np.stack([1 - good, good], -1)


def _padded(people: float) -> int:
    """Round up to one of the few sizes that are compiled."""
    return max(2 ** math.ceil(math.log2(people)), 128)


def _simulate(goal: str, trial: Trial, asked: int, rounds: int, rng: np.random.Generator) -> Batch:
    """A large pilot is slow to analyse, so only a part of it is. That part has enough calls for the
    prior to count for little, and its z-score is scaled by the root of the people."""
    calls_a_person = rounds * trial.probability * (1 - trial.probability)
    people = min(asked, _padded(max(_MOST_PEOPLE[goal], _FEWEST_CALLS / calls_a_person)))
    truths = np.array([trial.transitions(people, rng) for _ in range(_PILOTS)])
    calls, state = trial.calls(people), rng.integers(2, size=(_PILOTS, people))
    counts = np.zeros((_PILOTS, _padded(people), 2, 2, 2))  # people with no moves tell nothing
    for pilot, truth in enumerate(truths):
        counts[pilot, :people], state[pilot] = _moves(truth, state[pilot], rounds, calls, rng)
    known = Known(
        arms=_padded(people),
        states=2,
        rounds=1,
        acting_helps=False,
        budget=calls,
        discount=_DISCOUNT,
        rewards=_REWARDS,
        covariates=np.zeros((_padded(people), 0)),
    )

    def judge(conclusions: Conclusions) -> Outcome:
        indices = np.asarray(_indices(conclusions.mean, _REWARDS, _REWARDS, _DISCOUNT))
        lists = _lists(increments(truths, _REWARDS), indices, state, calls)
        power, loss = lists.outcome
        scale = math.sqrt(asked / people)
        if goal == "effect":
            mean, sd = conclusions.contrast.mean(1), conclusions.contrast.std(1)
            if asked == people:
                power = np.mean(np.sign(trial.effect) * mean > Z95 * sd)
            else:
                power = special.ndtr(scale * abs(trial.effect) / sd.mean() - Z95)
        elif asked > people:
            power = special.ndtr(scale * lists.over_random.mean() / lists.over_random.std(ddof=1))
        return Outcome(float(power), loss)

    # The fit's effect is what a call adds to the next reward, averaged over the states visited.
    visits = counts.sum((3, 4), keepdims=True) / (people * rounds)
    effect = visits * np.outer([-1, 1], _REWARDS) if goal == "effect" else None
    return Batch(known, counts, _SWEEPS, judge, effect)


def _scenario(
    goal: str,
    *,
    effect: float = 0.1,
    spread: float | None = None,
    rounds: int = 12,
    probability: float = 0.25,
) -> Scenario:
    effect = check_number("--effect", effect, -0.8, 0.8)
    trial = Trial(
        effect,
        check_number("--spread", abs(effect) / 2 if spread is None else spread, 0, 0.5),
        check_number("--probability", probability, 0.02, 0.9),
    )
    findable, fix = {
        "effect": (trial.effect, "an --effect"),
        "best": (trial.spread, "a --spread: if all respond alike, no list beats another"),
    }[goal]
    if not findable:
        raise InputError(f"Under these assumptions there is nothing to find. Give {fix}.")
    assumptions = [
        f"A call adds {number(effect)} to the chance of the good state a round later. People "
        f"differ by {number(trial.spread)} in that, and in their habits, and the state does not "
        "tell who responds.",
        f"Each round calls {trial.probability:.0%} of the people at random, and the list is as "
        "long.",
    ]
    if goal == "best":
        assumptions.append(
            "A list that beats a random one may do so by little, and the pilot may not show it. "
            "Mind the loss."
        )
    rounds = check_whole("--rounds", rounds, 1, 500)
    simulate = functools.partial(_simulate, goal, trial)
    return Scenario(simulate, rounds, max(120_000 // rounds, 500), trial._asdict(), assumptions)


def _power_for_the_effect(fit: Fit, precision: float, rng: np.random.Generator) -> float:
    """Update the fit's effect, taken as normal, by an estimate of this precision.

    The `Posterior` of a fit holds the population as it was, so it cannot learn the effect.
    """
    mean, sd = fit.effect["mean"], _sd_of_the_effect(fit)
    true = rng.normal(mean, sd, 10_000)
    score = mean / sd**2 + rng.normal(precision * true, np.sqrt(precision))
    return float(np.mean(np.sign(true) * score > Z95 * np.sqrt(sd**-2 + precision)))


def _sd_of_the_effect(fit: Fit) -> float:
    return max((fit.effect["upper"] - fit.effect["lower"]) / (2 * Z90), 1e-100)


def _extension(fit: Fit, goal: str) -> Extension:
    posterior = IndexPosterior(*datasets_of(fit)).under(programme_of(fit))
    rewards, budget = posterior.rewards, fit.settings["budget"]
    state, so_far = fit.constant_data["current"].values, int(posterior.counts.sum((1, 2, 3)).max())
    present = np.flatnonzero((state >= 0) & ~posterior.absorbing[state])
    if len(present) <= budget:
        raise InputError(
            "The fit's budget covers everyone, so there is no list to choose. Fit with a lower "
            "--budget."
        )
    arms = np.random.default_rng(0).permutation(present)
    arms = arms[: max(_CELLS // posterior.counts[0].size, 50)]
    state, calls = state[arms], max(round(budget * len(arms) / len(present)), 1)
    known = known_from_fit(fit, 1)
    of_those_arms = {
        name: jax.tree.map(lambda each: each[arms], getattr(known, name))
        for name in ("covariates", "pilot", "pilot_shift", "fitted_arms", "fitted_parts")
    }
    known = dataclasses.replace(known, arms=len(arms), **of_those_arms)

    def simulate(people: int, more: int, rng: np.random.Generator) -> Batch:
        truths = posterior.transitions(rng.integers(posterior.stored, size=_TRUTHS), arms, rng)
        rounds = min(more, _LONGEST)
        counts = np.array([_moves(truth, state, rounds, calls, rng)[0] for truth in truths])
        if more > rounds:  # a longer run visits the states in the same shares
            visits = np.rint(counts.sum(-1) * more / rounds).astype(int)
            counts = rng.multinomial(visits, truths / truths.sum(-1, keepdims=True))

        def judge(conclusions: Conclusions) -> Outcome:
            indices = posterior.indices(conclusions.mean, arms)
            outcome = _lists(increments(truths, rewards), indices, state, calls).outcome
            if goal == "best":
                return outcome
            # A round tells no more than its random calls can, nor than one of the fit's did.
            variance = max((truths @ rewards**2 - (truths @ rewards) ** 2).mean(), 1e-100)
            precision = budget * (1 - budget / people) / variance
            if so_far:
                precision = min(precision, _sd_of_the_effect(fit) ** -2 / so_far)
            return outcome._replace(power=_power_for_the_effect(fit, more * precision, rng))

        return Batch(known, 1.0 * counts, _SWEEPS, judge)

    assumptions = [
        FROM_THE_POSTERIOR,
        "Further rounds call the budget's number of the same people at random. Each person's moves "
        "teach only about them, so a refit may do a little better.",
    ]
    doubt = ""
    if goal == "best" and (fit.gain["lower"] <= 0 or fit.settings["prior"] == "independent"):
        doubt = (
            "This fit does not show that any list beats a random one, so no size can be promised. "
            "Its prior takes it that people respond differently, and so do these figures."
        )
    return Extension(simulate, len(present), so_far, assumptions, doubt)


PILOTS = Pilots(
    {"best": "a list that beats a random one", "effect": "finding the effect"},
    _scenario,
    _extension,
    unit="a call",
)
