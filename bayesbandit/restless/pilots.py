"""Restless pilots to size: random calls to people in two states, or a fitted pilot that goes on."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.decisions.pilots import Further, Pilots, World
from bayesbandit.restless import shrinking
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.inference.upgrading import datasets_of
from bayesbandit.restless.planning.indices import increments
from bayesbandit.restless.reading.programme import programme_of
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import CLAIM, number

_CELLS, _DRAWS, _TRUTHS = 8_000, 250, 100  # of a fit's arms that stand for all; draws of them


def visit(
    transitions: np.ndarray, state: np.ndarray, rounds: int, share: float, rng: np.random.Generator
) -> np.ndarray:
    """[state, action or next state, round, arm], with a share of the arms called at random."""
    arms, edges, moves = np.arange(len(state)), transitions.cumsum(-1)[..., :-1], []
    for _ in range(rounds):
        action = 1 * (rng.permutation(arms) < max(round(share * len(arms)), 1))
        reached = (edges[arms, state, action] < rng.random((len(arms), 1))).sum(1)
        moves.append([state, action, reached])
        state = reached
    return np.array(moves).swapaxes(0, 1)


def tally(moves: np.ndarray, states: int) -> np.ndarray:
    """[arm, state, action, next_state]"""
    shape = (moves.shape[2], states, 2, states)
    cells = np.ravel_multi_index((np.arange(shape[0]), *moves), shape)
    return np.bincount(cells.ravel(), minlength=int(np.prod(shape))).reshape(shape)


def judge(gains: np.ndarray, scores: np.ndarray, calls: int) -> tuple[bool, float]:
    """Whether the top scores' list beats a random one, and what it loses a call to the best."""
    earned = gains[np.argsort(-scores)[:calls]].mean()
    return bool(earned > gains.mean() + 1e-12), float(np.sort(gains)[-calls:].mean() - earned)


class Trial(NamedTuple):
    effect: float
    spread: float
    probability: float

    def transitions(self, people: int, rng: np.random.Generator) -> np.ndarray:
        """A call scales each one's chance of the good state toward 1, or toward 0."""
        gain = (self.effect + self.spread * rng.standard_normal((people, 1))).clip(-0.9, 0.9)
        habit = special.expit(
            rng.normal(0, 0.5, (people, 1)) + np.array([-1, 1]) + rng.normal(0, 0.5, (people, 2))
        )
        good = habit * (1 - np.abs(gain)) - gain.clip(max=0)
        good = np.stack([good, good + gain], -1)
        return np.stack([1 - good, good], -1)


def _run(
    goal: str, trial: Trial, people: int, rounds: int, rng: np.random.Generator
) -> tuple[bool, float]:
    truth = trial.transitions(people, rng)
    moves = visit(truth, rng.integers(2, size=people), rounds, trial.probability, rng)
    found, now = shrinking.analyse(tally(moves, 2)), (np.arange(people), moves[2, -1])
    scores = found.indices[now] + 1e-9 * rng.random(people)
    beats, loss = judge(
        increments(truth, np.arange(2.0))[now], scores, max(round(trial.probability * people), 1)
    )
    return bool(found.shown * np.sign(trial.effect) > CLAIM) if goal == "effect" else beats, loss


def _world(
    goal: str,
    *,
    effect: float = 0.1,
    spread: float | None = None,
    rounds: int = 12,
    probability: float = 0.25,
) -> World:
    effect = check_number("--effect", effect, -0.8, 0.8)
    trial = Trial(
        effect,
        check_number("--spread", abs(effect) / 2 if spread is None else spread, 0, 0.5),
        check_number("--probability", probability, 0.02, 0.9),
    )
    if not (trial.effect if goal == "effect" else trial.spread):
        fix = (
            "an --effect"
            if goal == "effect"
            else "a --spread: if all respond alike, no list beats another"
        )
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
    return World(
        functools.partial(_run, goal, trial),
        rounds,
        max(120_000 // rounds, 500),
        trial._asdict(),
        assumptions,
        cheap=30_000,
    )


def _go_on(
    goal: str,
    drawn: np.ndarray,
    index: np.ndarray,
    rewards: np.ndarray,
    state: np.ndarray,
    share: float,
    scale: float,
    more: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Each arm's other draws are weighted by the new moves. `scale` is all arms over these."""
    arms, calls = np.arange(len(state)), max(round(share * len(state)), 1)
    logs, gains = (
        np.log(drawn + 1e-300).reshape(len(drawn), len(arms), -1).swapaxes(0, 1),
        increments(drawn, rewards),
    )
    effects, found = gains[:, arms, state].mean(1), []
    for truth in range(min(_TRUTHS, len(drawn))):
        fit, news = np.zeros(logs.shape[:2]), None
        if more:
            # Long runs only repeat themselves, so one of 60 rounds stands for them.
            counts = tally(visit(drawn[truth], state, min(more, 60), share, rng), len(rewards))
            if more > 60:
                visits = np.rint(counts.sum(-1) * more / 60).astype(int)
                counts = rng.multinomial(visits, drawn[truth] / drawn[truth].sum(-1, keepdims=True))
            fit, news = (logs @ counts.reshape(len(arms), -1, 1))[..., 0], counts.sum((0, 1, 3))
        fit[:, truth] = -np.inf
        scores = (special.softmax(fit, 1) * index[:, arms, state].T).sum(1)
        beats, loss = judge(gains[truth, arms, state], scores, calls)
        if goal == "effect":
            noise = (drawn[truth] @ rewards**2 - (drawn[truth] @ rewards) ** 2).mean()
            more_known = 0 if news is None else scale / (noise * (1 / news.clip(1)).sum())
            known = 1 / effects.var() + more_known
            seen = more_known * effects[truth] + more_known**0.5 * rng.standard_normal()
            beats = (effects.mean() / effects.var() + seen) / known**0.5 * np.sign(
                effects[truth]
            ) > CLAIM
        found.append((beats, loss))
    power, loss = np.mean(found, 0)
    return float(power), float(loss)


def _further(fit: Fit, goal: str) -> Further:
    posterior, rng = (
        ArmPosterior(*datasets_of(fit)).under(programme_of(fit)),
        np.random.default_rng(0),
    )
    state, moves = fit.constant_data["current"].values, posterior.counts.sum((1, 2, 3))
    present = np.flatnonzero((state >= 0) & ~posterior.absorbing[state])
    if len(present) <= fit.settings["budget"]:
        raise InputError(
            "The fit's budget covers everyone, so there is no list to choose. Fit with a lower "
            "--budget."
        )
    arms = np.sort(rng.permutation(present)[: max(_CELLS // posterior.counts[0].size, 50)])
    drawn = posterior.transitions(
        np.arange(0, posterior.stored, max(posterior.stored // _DRAWS, 1)), arms, rng
    )
    given = drawn, posterior.indices(drawn, arms), posterior.rewards, state[arms]
    assumptions = [
        "The truth is a draw from the fit's posterior, so this rests on the fit's model.",
        "Further rounds call the budget's number of the same people at random. Each person's moves "
        "teach only about them, so a refit may do a little better.",
    ]
    sizes = fit.settings["budget"] / len(present), len(present) / len(arms)
    doubt = ""
    if goal == "best" and (fit.gain["lower"] <= 0 or fit.settings["prior"] == "independent"):
        doubt = (
            "This fit does not show that any list beats a random one, so no size can be promised. "
            "Its prior takes it that people respond differently, and so do these figures."
        )
    run = functools.partial(_go_on, goal, *given, *sizes)
    return Further(run, len(present), int(moves.max()), assumptions, doubt)


PILOTS = Pilots(
    {"best": "a list that beats a random one", "effect": "finding the effect"},
    _world,
    _further,
    unit="a call",
)
