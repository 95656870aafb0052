"""Scoring a restless fit on the rounds after it: its predictions, and its list against others."""

import functools

import jax
import numpy as np
from jax import Array

from bayesbandit.core.draws import root
from bayesbandit.core.errors import InputError
from bayesbandit.core.precision import float64
from bayesbandit.decisions.choice import Quotas, top_k
from bayesbandit.decisions.options import Reading
from bayesbandit.decisions.scoring import (
    OWN,
    Backtests,
    Fold,
    Plan,
    Valued,
    clusters_of,
    share_inside,
)
from bayesbandit.restless import fitting
from bayesbandit.restless.advice import summary
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.transitions.moves import Moves, chosen_by_record

_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8])  # of the arms, as budgets


@float64
@jax.jit
def _lists(scores: Array, allowed: Array, budgets: Array, quotas: Quotas | None) -> Array:
    """[policy, budget, arm]: the chance of being listed, over the ties."""

    def one(scores: Array, budget: Array) -> Array:
        return top_k(scores, allowed, budget, root(0), quotas).chances.ravel()

    return jax.vmap(lambda each: jax.vmap(lambda budget: one(each, budget))(budgets))(scores)


def _estimated(moves: Moves) -> np.ndarray:
    """[move]: the share of its round and state that got its action."""
    stratum = np.unique(moves.round * (moves.state.max() + 1) + moves.state, return_inverse=True)[1]
    cell = 2 * stratum + moves.action
    return np.bincount(cell)[cell] / np.bincount(stratum)[stratum]


def _fitted(reading: Reading, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Each arm's mean indices and transitions, from the moves that ended by then."""
    log: RestlessLog = reading.log
    moves, arms, rules = log.moves.where(log.moves.round < cut), len(log.arms), log.rules
    if not len(moves.arm):
        raise InputError(
            "The log's first rounds have no random choice to fit. Backtest a later part."
        )
    tenure = np.zeros(arms, int)
    tenure[moves.arm] = moves.tenure
    early = log._replace(moves=moves, counts=moves.counts(arms, len(log.states)), tenure=tenure)
    if rules.ends is not None:
        rules = rules._replace(ends=rules.ends + int(reading.log.choices.today - cut))
    found = fitting.sample(reading._replace(log=early))
    posterior = ArmPosterior(*found.draws).under(rules)
    by_arm = summary.arm_indices(posterior, np.arange(arms), reading.options.seed)
    return by_arm.indices.mean, by_arm.transitions


def _score(
    reading: Reading,
    moves: Moves,
    chance: np.ndarray,
    waited: np.ndarray,
    budgets: np.ndarray,
    span: tuple[float, float],
) -> Fold:
    log, cluster = reading.log, clusters_of(moves.arm, moves.round)
    (index, transitions), clusters = _fitted(reading, span[0]), cluster.max() + 1
    at = np.flatnonzero((moves.round >= span[0]) & (moves.round < span[1]))
    moves, chance, waited, cluster = moves.where(at), chance[at], waited[at], cluster[at]
    row, rows = np.arange(len(at)), transitions[moves.arm, moves.state]
    predicted, cell = rows[row, moves.action], 2 * moves.state + moves.action
    alike = (
        np.column_stack([np.bincount(cell, each)[cell] for each in predicted.T])
        / np.bincount(cell)[cell, None]
    )
    hit = moves.reached[:, None] == np.arange(len(log.states))
    errors = [
        np.bincount(cluster, ((each - hit) ** 2).sum(1), clusters) for each in (predicted, alike)
    ]
    inside = share_inside((predicted.cumsum(1) - predicted)[hit], predicted[hit])

    expected, outcome = rows @ log.rewards, log.rewards[moves.reached]
    effect = expected[:, 1] - expected[:, 0]
    robust = effect + (2 * moves.action - 1) * (outcome - expected[row, moves.action]) / chance
    rules = {
        OWN: index[moves.arm, moves.state],
        "worst state first": -log.rewards[moves.state],
        "best state first": log.rewards[moves.state],
        "longest since a call": waited.clip(max=1e9),
    }
    gain, claimed = (
        np.zeros((len(rules), clusters, len(budgets))),
        np.zeros((len(rules), len(budgets))),
    )
    leaning, rounds = np.zeros((len(rules), len(at))), np.unique(moves.round)
    for round in rounds:
        own, scores = np.flatnonzero(moves.round == round), np.zeros((len(rules), len(log.arms)))
        scores[:, moves.arm[own]] = [each[own] for each in rules.values()]
        allowed = np.isin(np.arange(len(log.arms)), moves.arm[own])
        listed = np.asarray(_lists(scores, allowed, budgets, log.rules.quotas))[..., moves.arm[own]]
        lead = listed - listed.mean(-1, keepdims=True)
        terms = lead * (robust[own] - robust[own].mean())
        for total, each in zip(gain, terms, strict=True):
            np.add.at(total, cluster[own], each.T)
        claimed, leaning[:, own] = claimed + lead @ effect[own], np.abs(lead[:, 0])
    policies = {
        name: Valued(gain[i, None], claimed[i], leaning[i] / chance, 2 * leaning[i].sum())
        for i, name in enumerate(rules)
    }
    return Fold(len(rounds), inside, np.column_stack(errors)[None], policies)


def _unstated_rest(moves: Moves, waited: np.ndarray) -> str:
    rest = waited[moves.action == 1].min(initial=np.inf) - 1
    if (waited <= min(rest, 1e9)).sum() * moves.action.mean() < 15:
        return ""
    rule = "once" if np.isinf(rest) else f"{rest:.0f}"
    return (
        f"Nobody was acted on twice in quick succession. If that is a rule, give --cooldown {rule}."
    )


def _plan(reading: Reading) -> Plan:
    log, budget = reading.log, reading.options.plan.budget
    (moves, chance, waited, today), rules = log.choices, log.rules
    free = waited > rules.cooldown
    if rules.ends is not None:
        free &= moves.round - today < rules.ends[moves.arm]
    moves, waited, doubt = moves.where(free), waited[free], ""
    assumptions = [
        "A gain is what a list adds to the next round's reward, in the states that the log "
        "reached. The index also counts later rounds, which a log of another policy cannot "
        "score.",
        "Lists are drawn from those whose next state was seen.",
    ]
    if chance is None:
        assumptions.append(
            "The log has no propensities, so each is taken to be the share acted on in that round "
            "and state. That assumes that nothing else, such as a worker's judgement, chose whom."
        )
        if chosen_by_record(moves, log.rewards):
            doubt = (
                "Actions follow the arms' past records, so their chances cannot be estimated "
                "from the round and state. Give --propensity."
            )
    usual = len(moves.arm) / max(len(np.unique(moves.round)), 1)
    others = np.unique(np.ceil(_SHARES * usual).astype(int))
    budgets = np.append(budget, others[(others != budget) & (others >= sum(rules.quota))])
    chance = _estimated(moves) if chance is None else chance[free]
    score = functools.partial(_score, reading, moves, chance, waited, budgets)
    return Plan(
        moves.round,
        score,
        budgets,
        assumptions,
        log.choices.chance is None,
        doubt or _unstated_rest(moves, waited),
    )


BACKTESTS = Backtests(
    fitting.DEFAULTS,
    functools.partial(fitting.read, choices=True),
    _plan,
    subject="the fit's list",
    random="a random list",
    plain="a model in which all people are alike",
    unit="a round",
)
