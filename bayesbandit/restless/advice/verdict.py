"""Whether a restless log supports acting on the list, and why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbandit.core.errors import listing
from bayesbandit.inference.sampling import Diagnostics
from bayesbandit.models.priors import Z90
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.results.fit import Fit
from bayesbandit.transitions import selection
from bayesbandit.transitions.fitting.direct import Direct
from bayesbandit.transitions.moves import MoveLog, kept_to_one_action
from bayesbandit.transitions.panel import Record, as_choice, call_record

_ROWS = 40_000  # the most moves on which the calls are predicted
_MANY = 20  # moves of an arm under each action, beside which a flat prior counts for little
_CLEAR = 3  # posterior standard deviations
_RANDOMISE = "To settle it, choose some of each round's calls at random."


class Verdict(NamedTuple):
    verdict: str  # "act", "hold" or "unclear"
    reason: str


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


def _design_flaw(fit: Fit, log: MoveLog, direct: Direct) -> str | None:
    """Say why the design of the log cannot show a gain, if it cannot."""
    if not direct.shares.any():
        return (
            "No state was seen under both actions at about the same time, so nothing in the log "
            f"compares acting with resting. {_RANDOMISE}"
        )
    if kept_to_one_action(log.moves):
        return (
            "Nearly every arm kept to one action, so the log cannot tell who responds more from "
            f"who does well anyway. {_RANDOMISE}"
        )
    if not log.randomised and _left_to_chance(log) < 0.5:
        return (
            "The calls mostly followed a rule in the arms' records or covariates, so those who "
            "were called have few like them who were not, and any gain rests on the model. "
            f"{_RANDOMISE}"
        )
    if _calls_follow(fit, "earlier_calls").max() > _CLEAR:
        return (
            "Calls kept going to the same arms, for a reason that neither their records nor how "
            "well they usually do explains. Whatever staff saw in them could pass for a response. "
            f"If it is on record, give it as --covariate. {_RANDOMISE}"
        )
    untried = (log.counts.sum((0, 3)).min(1) == 0) & ~log.absorbing
    if len(log.states) <= FEW_STATES and untried[log.current[log.current >= 0]].mean() > 0.1:
        return (
            f"Only one action was ever tried in state {listing(np.array(log.states)[untried])}, so "
            f"what acting adds there rests on the prior. {_RANDOMISE}"
        )
    under_each_action = log.counts.sum((1, 3)).min(1)
    if fit.settings["prior"] == "independent" and np.median(under_each_action) < _MANY:
        return (
            "With few moves an arm, the gain rests on the flat prior and is too high. Fit with the "
            "default prior, which learns how far arms differ."
        )
    return None


def by_the_draws(fit: Fit) -> Verdict:
    """Judge the list by the posterior alone."""
    listed = fit.summary[fit.summary["listed"]]
    if listed.empty:
        return Verdict("hold", "There is nobody to act on.")
    harms = fit.effect_detected and fit.effect["mean"] < 0
    if harms and listed["if_acted"].mean() < listed["if_rested"].mean():
        return Verdict("hold", "Acting is expected to do harm, even to those on the list.")
    if fit.gain["lower"] == fit.gain["upper"] == 0:
        return Verdict("unclear", "The budget covers everyone, so there is no list to choose.")
    if fit.gain["lower"] <= 0:
        return Verdict(
            "unclear",
            "The list may be no better than a random one, since it is not clear that arms differ "
            "in their response. More rounds with the same arms would help to settle it.",
        )
    return Verdict("act", "The list beats a random one with a chance of over 95%.")


def judge(fit: Fit, log: MoveLog, direct: Direct, doubts: Sequence[str]) -> Verdict:
    """Give the verdict. `doubts` are warnings that the log was misread, or the model misses it."""
    if reason := _design_flaw(fit, log, direct):
        return Verdict("unclear", reason)
    if not Diagnostics(**fit.diagnostics).mixed:
        return Verdict("unclear", "The sampler did not converge. Try another --seed.")
    if doubts:
        return Verdict(
            "unclear",
            "A check shows that the model, or its prior, may not describe this log. The warnings "
            "say how, and what to change.",
        )
    by_draws = by_the_draws(fit)
    if by_draws.verdict == "act" and _rests_on_the_correction(fit):
        return Verdict(
            "unclear",
            "Calls followed how well arms were doing, and a gain this small could come from the "
            f"model's correction for that. {_RANDOMISE}",
        )
    return by_draws
