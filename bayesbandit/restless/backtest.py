"""Scoring a restless fit on the rounds after it: its predictions, and its list against others."""

import dataclasses
import functools

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.gains import Clusters, Logged, Offers, gain_of, gain_of_none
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
    share_covered,
)
from bayesbandit.restless import fitting
from bayesbandit.restless.advice import todays_list
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.transitions.moves import Moves, chosen_by_record

_LISTS = OWN, "worst state first", "best state first", "longest since a call"
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8])  # of the arms, as budgets
_FEWEST_REPEATS = 15  # quick repeat calls that chance would make, for their absence to show a rule


def _estimated_propensities(moves: Moves) -> np.ndarray:
    """Give each move the share of its round and state that got its action."""
    stratum = np.unique(moves.round * (moves.state.max() + 1) + moves.state, return_inverse=True)[1]
    cell = 2 * stratum + moves.action
    return np.bincount(cell)[cell] / np.bincount(stratum)[stratum]


def _fit_before(reading: Reading, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Give each arm's mean indices and transitions, from the moves that ended by then."""
    log: RestlessLog = reading.log
    moves, arms, rules = log.moves.where(log.moves.round < cut), len(log.arms), log.rules
    if not len(moves.arm):
        raise InputError(
            "The log's first rounds have no random choice to fit. Backtest a later part."
        )
    tenure = np.zeros(arms, int)
    tenure[moves.arm] = moves.tenure
    counts = moves.counts(arms, len(log.states))
    early = dataclasses.replace(log, moves=moves, counts=counts, tenure=tenure)
    if rules.ends is not None:
        rules = rules._replace(ends=rules.ends + int(reading.log.choices.today - cut))
    sampled = fitting.sample(reading._replace(log=early))
    posterior = IndexPosterior(*sampled.draws).under(rules)
    by_arm = todays_list.arm_indices(posterior, np.arange(arms), reading.options.seed)
    return by_arm.indices.mean, by_arm.transitions


def _score(
    reading: Reading,
    moves: Moves,
    propensity: np.ndarray,
    waited: np.ndarray,
    budgets: np.ndarray,
    rules: Rules,
    span: Span,
) -> Fold:
    log = reading.log
    indices, transitions = _fit_before(reading, span[0])
    later = np.flatnonzero((moves.round >= span[0]) & (moves.round < span[1]))
    clusters = Clusters.of(people_or_rounds(moves.arm, moves.round)).at(later)
    moves, move = moves.where(later), np.arange(len(later))

    # The predictions are set against their own average for each state and action.
    either_action = transitions[moves.arm, moves.state]
    predicted, cell = either_action[move, moves.action], 2 * moves.state + moves.action
    totals = np.column_stack([np.bincount(cell, each) for each in predicted.T])
    alike = totals[cell] / np.bincount(cell)[cell, None]
    happened = moves.reached[:, None] == np.arange(len(log.states))
    covered = share_covered((predicted.cumsum(1) - predicted)[happened], predicted[happened])
    errors = [clusters.sums(((each - happened) ** 2).sum(1)) for each in (predicted, alike)]

    # Each round is an occasion, and each person in it an offer.
    rounds, occasion = np.unique(moves.round, return_inverse=True)
    if_rested, if_called = (either_action @ log.rewards).T
    slots = budgets[:, None].repeat(len(rounds), 1)
    quotas = log.rules.quotas and log.rules.quotas._replace(group=log.rules.quotas.group[moves.arm])
    offers = Offers(occasion, if_called - if_rested, clusters, slots, quotas)
    reward = log.rewards[moves.reached]
    surprise = np.where(moves.action, reward - if_called, if_rested - reward)
    logged = Logged(move, propensity[later], surprise, actions=2)
    present = log.rewards[moves.state]
    rankings = indices[moves.arm, moves.state], -present, present, waited[later]
    policies = dict(zip(_LISTS, rankings, strict=True))
    policies |= {name: scores[later] for name, scores in rules.items()}
    gains = {name: gain_of(offers, logged, scores) for name, scores in policies.items()}
    gains[NOTHING] = gain_of_none(offers, logged)
    return Fold(len(rounds), covered, errors[0], errors[1], gains)


def _unstated_cooldown(moves: Moves, waited: np.ndarray) -> str:
    rest = waited[moves.action == 1].min(initial=np.inf) - 1
    resting = np.isfinite(waited) & (waited <= rest)
    if resting.sum() * moves.action.mean() < _FEWEST_REPEATS:
        return ""
    rule = "once" if np.isinf(rest) else f"{rest:.0f}"
    return (
        f"Nobody was acted on twice in quick succession. If that is a rule, give --cooldown {rule}."
    )


def _scorer(reading: Reading) -> Scorer:
    log, budget = reading.log, reading.options.plan.budget
    moves, logged, waited, today, source = log.choices
    eligible = waited > log.rules.cooldown
    if log.rules.ends is not None:
        eligible &= moves.round - today < log.rules.ends[moves.arm]
    moves, waited = moves.where(eligible), waited[eligible]
    propensity = _estimated_propensities(moves) if logged is None else logged[eligible]

    doubt = _unstated_cooldown(moves, waited)
    assumptions = [
        "A gain is what a list adds to the next round's reward, in the states that the log "
        "reached. The index also counts later rounds, which a log of another policy cannot "
        "score.",
        "Lists are drawn from those whose next state was seen.",
    ]
    if logged is None:
        assumptions.append(
            "The log has no propensities, so each is taken to be the share acted on in that round "
            "and state. That assumes that nothing else, such as a worker's judgement, chose whom."
        )
        if chosen_by_record(moves, log.rewards):
            doubt = (
                "Actions follow the arms' past records, so their chances cannot be estimated "
                "from the round and state. Give --propensity."
            )

    arms_a_round = len(moves.arm) / max(len(np.unique(moves.round)), 1)
    others = np.unique(np.ceil(_SHARES * arms_a_round).astype(int))
    budgets = np.append(budget, others[(others != budget) & (others >= sum(log.rules.quota))])
    score = functools.partial(_score, reading, moves, propensity, waited, budgets)
    outcome, policies = log.rewards[moves.reached], (*_LISTS, NOTHING)
    decisions = Decisions(
        source[eligible], moves.arm, moves.action, propensity, outcome, moves.state
    )
    return Scorer(
        moves.round, score, budgets, assumptions, logged is not None, doubt, policies, decisions
    )


BACKTESTS = Backtests(
    fitting.DEFAULTS,
    functools.partial(fitting.read, choices=True),
    _scorer,
    subject="the fit's list",
    random="a random list",
    plain="a model in which all people are alike",
    unit="a round",
)
