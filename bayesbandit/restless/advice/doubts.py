"""What may keep a restless log from supporting its list."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from bayesbandit.core.errors import listing
from bayesbandit.decisions.verdict import FEW_EVENTS, SURE, Contest
from bayesbandit.models.priors import Z90
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.restless.advice.quotas import below_cost, unmet
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.doubts import Doubt, Gravity, noted
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import chance, counted, number
from bayesbandit.transitions import selection
from bayesbandit.transitions.fitting.direct import Direct, unexplained_slope
from bayesbandit.transitions.moves import MoveLog, chosen_by_record, kept_to_one_action
from bayesbandit.transitions.panel import Record, as_choice, call_record

_ROWS = 40_000  # the most moves on which the calls are predicted
_MANY = 20  # moves of an arm under each action, beside which a flat prior counts for little
_CLEAR = 3  # posterior standard deviations
_APART = 2.5  # standard errors
_ABSENT = 3  # rounds
_RANDOMISE = "To settle it, choose some of each round's calls at random."


def _left_to_chance(log: MoveLog) -> float:
    """Give the share of the calls' variance, within rounds and states, that the arms' records and
    covariates do not predict. It is 1 where calls are random, and 0 where a rule makes them."""
    moves, record = log.moves, call_record(log.moves, log.rewards)
    at = np.random.default_rng(0).permutation(len(moves.arm))[:_ROWS]

    def variance(features: Sequence[np.ndarray], covariates: np.ndarray) -> float:
        rows = as_choice(moves.arm[at], [each[at] for each in features], moves.action[at])
        weights = selection.logistic_regression(rows, covariates, 2.5)
        chance = special.expit(selection.log_odds(rows, covariates, weights))
        return float(chance @ (1 - chance))

    unpredicted = variance(record, log.covariates)
    return unpredicted / variance(record.without_history, log.covariates[:, :0])


def _calls_follow(fit: Fit, feature: str | None = None) -> np.ndarray:
    """Give the weight of a feature of the record, or else of the arm's level, in each regression of
    the calls, in posterior standard deviations. Only the default model has any."""
    if "choice_weights" not in fit.posterior:
        return np.zeros(1)
    weights = fit.posterior["choice_on_level"]
    if feature is not None:
        weights = fit.posterior["choice_weights"].isel(choice_feature=Record._fields.index(feature))
    drawn = np.concatenate(weights.drop_sel(choice="first_state").values)
    return drawn.mean(0) / drawn.std(0)


def _rests_on_the_correction(fit: Fit) -> bool:
    """Say whether the gain is small, and staff called those who do badly, or well. The effect on
    the others is then extrapolated, and a small gain can come of that alone."""
    followed = np.append(_calls_follow(fit), _calls_follow(fit, "earlier_rewards"))
    sd = (fit.gain["upper"] - fit.gain["lower"]) / (2 * Z90)
    return bool(np.abs(followed).max() > _CLEAR and fit.gain["mean"] < _CLEAR * sd)


def _design_flaw(fit: Fit, log: MoveLog, direct: Direct) -> Doubt | None:
    """Say why the design of the log cannot show a gain, if it cannot."""
    flaw = functools.partial(Doubt, Gravity.DESIGN, cure=_RANDOMISE)
    if not direct.shares.any():
        return flaw(
            "No state was seen under both actions at about the same time.",
            evidence="So a drift in the outcome could pass for their effect.",
        )
    if kept_to_one_action(log.moves):
        both = int(np.count_nonzero(log.counts.sum((1, 3)).min(1)))
        few = f"Only {both:,} of {len(log.arms):,} arms" if both else "No arms"
        return flaw(
            f"{few} were seen under both actions.",
            evidence="So the log cannot tell who responds more from who does well anyway. The "
            "effect assumes that the groups were formed at random.",
        )
    if not log.randomised and _left_to_chance(log) < 0.5:
        return flaw(
            "The calls mostly followed a rule in the arms' records or covariates.",
            evidence="Those who were called have few like them who were not, so any gain rests on "
            "the model.",
        )
    if _calls_follow(fit, "earlier_calls").max() > _CLEAR:
        return flaw(
            "Calls kept going to the same arms, for a reason that the log does not hold.",
            evidence="Whatever staff saw in them could pass for a response. If it is on record, "
            "give it as --covariate.",
        )
    untried = (log.counts.sum((0, 3)).min(1) == 0) & ~log.absorbing
    if len(log.states) <= FEW_STATES and untried[log.current[log.current >= 0]].mean() > 0.1:
        return flaw(
            f"Only one action was ever tried in state {listing(np.array(log.states)[untried])}.",
            evidence="What acting adds there rests on the prior.",
        )
    under_each_action = log.counts.sum((1, 3)).min(1)
    if fit.settings["prior"] == "independent" and np.median(under_each_action) < _MANY:
        return flaw(
            "With few moves an arm, the gain rests on the flat prior and is too high.",
            cure="Fit with the default prior, which learns how far arms differ.",
        )
    return None


def _few_events(log: MoveLog) -> list[Doubt]:
    counts = log.counts.sum(0)
    rested, acted = counts.sum((0, 2))
    changes = counts.sum() - np.einsum("sas->", counts)
    events = {"move after acting": acted, "move after resting": rested, "change of state": changes}
    rarest = min(events, key=events.__getitem__)
    if events[rarest] >= FEW_EVENTS:
        return []
    noun, rest = rarest.split(" ", 1)
    cause = f"The log has only {counted(round(events[rarest]), noun)} {rest}."
    return [Doubt(Gravity.FRAGILE, cause, f"Run the pilot until it has {FEW_EVENTS} or more.")]


def _unseen_moves(fit: Fit, log: MoveLog) -> list[Doubt]:
    never = np.argwhere((log.counts.sum((0, 3)) == 0) & ~log.absorbing[:, None])
    if not len(never):
        return []
    unseen = [f"{log.states[state]} with action {log.actions[action]}" for state, action in never]
    shared = len(log.states) > FEW_STATES and fit.settings["prior"] == "hierarchical"
    return [
        Doubt(
            Gravity.CAUTION,
            f"The log has no move from state {listing(unseen, 4)}.",
            "Try both actions in every state, or merge rare states.",
            f"Those rest on {'the steps of neighbouring states' if shared else 'the prior'}.",
        )
    ]


def _absent(fit: Fit, log: RestlessLog) -> list[Doubt]:
    """Warn of listed arms that have not been seen lately."""
    listed = fit.summary["listed"].to_numpy().reshape(len(log.arms), -1).any(1)
    if not (absent := int((log.unseen[listed] >= _ABSENT).sum())):
        return []
    return [
        Doubt(
            Gravity.CAUTION,
            f"The list has {counted(absent, 'arm')} with no row in the last {_ABSENT} rounds.",
            "If they have left, end their rows with a state such as 'gone', or give `next` "
            "today's roster with --current.",
            "The gain assumes that they are still there, in their last state.",
        )
    ]


def _changing_effect(fit: Fit, log: RestlessLog, direct: Direct) -> list[Doubt]:
    """Warn of a slope in time that a change in who was called does not explain."""
    start, slope = direct.term("start"), direct.term("slope")
    if not (start and slope and abs(slope.value) > _APART * slope.se > 0):
        return []
    first, last = start.value, start.value + slope.value * log.moves.round.max()
    if np.isclose(first, last, rtol=0.2, atol=0):  # a large log shows the slightest change
        return []
    expected = fit.summary[["if_rested", "if_acted"]].to_numpy().reshape(len(log.arms), -1, 2)
    unexplained = unexplained_slope(log, expected)
    least = max(_APART * unexplained.se, abs(slope.value) / 2)
    if not unexplained.value * np.sign(slope.value) > least:
        return []
    return [
        Doubt(
            Gravity.MODEL,
            f"The effect seems to change with time, from about {first:.2g} to {last:.2g}.",
            "Fit the latest rounds alone.",
            "A change in who was called does not explain that. The indices and the gain use its "
            "average.",
        )
    ]


def _targeting(fit: Fit, log: RestlessLog) -> list[Doubt]:
    """Warn that arms were chosen by their record, unless the model or propensities allow for it."""
    exposed = fit.settings["prior"] == "independent" and "propensity" not in fit.settings["columns"]
    if not (exposed and chosen_by_record(log.moves, log.rewards)):
        return []
    return [
        Doubt(
            Gravity.MODEL,
            "Arms were chosen by their record, which biases the independent prior.",
            "Use the default prior, or give --propensity.",
        )
    ]


def _disagreement(log: RestlessLog, direct: Direct, by_state: np.ndarray | None) -> list[Doubt]:
    """Warn if the model's effect is far from the direct estimate. Unless the calls were randomised,
    it may be the direct estimate that is wrong."""
    if by_state is None or not (average := direct.term("average")):
        return []
    draws = by_state @ direct.shares
    if abs(draws.mean() - average.value) <= _APART * max(average.se, draws.std()):
        return []
    why = (
        "Arms kept to one action, so those who are in the same state differ between the groups. "
        "That biases the direct estimate, and the model's correction rests on its assumptions."
        if kept_to_one_action(log.moves)
        else "If arms were chosen by their record, only the model allows for that."
    )
    return [
        Doubt(
            Gravity.MODEL if log.randomised else Gravity.CAUTION,
            "The model and the direct estimate disagree on the effect.",
            "If the calls were made at random, trust the direct estimate, and otherwise give "
            "--propensity.",
            f"The direct estimate is {average}, and the model gives {number(draws.mean())}. Both "
            f"count only the states and times that saw both actions. {why}",
        )
    ]


def of_the_list(fit: Fit, contest: Contest) -> list[Doubt]:
    """Raise the doubts that need no log."""
    doubts = noted(*unmet(fit.groups)) if "groups" in fit.tables else []
    listed, cost = fit.summary[fit.summary["listed"]], fit.settings.get("cost")
    if len(listed) and contest.gain.lower == contest.gain.upper == 0:
        cause = "The budget covers everyone, and there is no list to choose."
        doubts.append(Doubt(Gravity.DESIGN, cause, "Give a lower --budget."))
    elif contest.verdict == "act" and 1 - SURE < fit.prob_helps < SURE:
        cause = "Acting may not help even those on the list."
        if cost is not None:
            cause = "Even the calls on the list may not be worth their cost."
        evidence = (
            f"The list beats a random one, but the chance that it beats acting on nobody is only "
            f"{chance(fit.prob_helps)}."
        )
        doubts.append(Doubt(Gravity.DESIGN, cause, "More rounds could settle it.", evidence))
    if cost is not None:
        doubts += noted(*below_cost(listed["index"], cost, "The quotas"))
    elif (harmed := int((listed["index"] < 0).sum())) and fit.prob_helps > 1 - SURE:
        cause = f"Acting is expected to do {harmed:,} of those on the list more harm than good."
        cure = "Leave out those whose index is below 0, or give a lower --budget."
        doubts.append(Doubt(Gravity.CAUTION, cause, cure))
    if (share := 1 - fit.summary["prob_indexable"].mean()) >= 0.01:
        doubts += noted(
            f"{chance(share).capitalize()} of the draws were not indexable. They were ranked by "
            "the charge above which resting stays best; prob_indexable gives the share by arm."
        )
    return doubts


def as_cautions_if_empty(fit: Fit) -> Fit:
    """Let the verdict be to hold where a cost leaves no list, with any doubts stated beside it."""
    if "cost" not in fit.settings or fit.summary["listed"].any():
        return fit
    gravest_first = sorted(fit._doubts, key=lambda doubt: doubt.gravity)
    doubts = [each._replace(gravity=max(each.gravity, Gravity.CAUTION)) for each in gravest_first]
    return dataclasses.replace(fit, _doubts=doubts)


def of_the_fit(
    fit: Fit, log: RestlessLog, direct: Direct, by_state: np.ndarray | None, contest: Contest
) -> list[Doubt]:
    """Raise every doubt but those of the predictive checks. `by_state` is the effect [draw, state],
    if it is modelled."""
    flaw = _design_flaw(fit, log, direct)
    would_act = contest.verdict == "act" and fit.prob_helps > 1 - SURE
    if flaw is None and would_act and _rests_on_the_correction(fit):
        flaw = Doubt(
            Gravity.DESIGN,
            "Calls followed how well arms were doing.",
            _RANDOMISE,
            "A gain this small could come from the model's correction for that.",
        )
    return [
        *_few_events(log),
        *([flaw] if flaw else []),
        *_changing_effect(fit, log, direct),
        *_targeting(fit, log),
        *_disagreement(log, direct, by_state),
        *_absent(fit, log),
        *_unseen_moves(fit, log),
        *of_the_list(fit, contest),
    ]
