"""What could make a fit of fatigue wrong: the log's design, and what the model leaves out."""

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.curves.fitting.fragility import few_events
from bayesbandit.curves.fitting.setup import EXPECTED
from bayesbandit.curves.fitting.weighing import ShapeEvidence, ShapeFits
from bayesbandit.decisions.verdict import FEW_EVENTS
from bayesbandit.fatigue.known import responses_of, typical
from bayesbandit.fatigue.log import outcomes_of
from bayesbandit.fatigue.setup import Setup
from bayesbandit.models.curves import SLIGHT
from bayesbandit.models.dose import at_dose
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import chance, counted, interval, number
from bayesbandit.summaries.doses import (
    FEW_PEOPLE,
    Adjustment,
    DoseLog,
    clusters_of,
    luck_of_any_send,
    unexplained,
)
from bayesbandit.summaries.outliers import influential_outliers

_CLEAR = 3.0  # standard errors. Several checks are made of every log, so each must seldom misfire.
_LATELY = 10  # rounds over which a rate of sends is counted
_SOME = 0.1  # the share of people, and of rounds, below which an early stop is not worth a word
_AREAS = np.array([1 / 12, 1 / 2])  # under the two terms of novelty, over the log
_DECISIVE = 10  # a Bayes factor that is strong, on Jeffreys's scale


def _z_score(log: DoseLog, terms: np.ndarray) -> float:
    sums = np.bincount(clusters_of(log), terms)
    return float(sums.sum() / (np.linalg.norm(sums) or 1))


def _of_the_design(setup: Setup) -> list[Doubt]:
    log, doubts = setup.log, []
    luck = luck_of_any_send(log, setup.reduced.luck)
    if luck @ (log.sent & log.seen) < FEW_EVENTS:  # about the number of such sends
        cause = "The log has almost no sends that were left to chance, to compare with none."
        evidence = "Sends that follow from the person or the round cannot be told from either."
        cure = "Decide at random, for each person in each round, whether to send."
        return [Doubt(Gravity.DESIGN, cause, cure, evidence)]
    if len(log.names) < FEW_PEOPLE:
        cause = f"The log has too few people to say how others would respond: {len(log.names)}."
        doubts.append(Doubt(Gravity.CAUTION, cause, "Add people, and name them with --unit."))

    # A send cannot change the past, so its luck should not go with the outcome before it.
    if abs(_z_score(log, ~log.first * luck * np.roll(setup.reduced.residual, 1))) > _CLEAR:
        cause = "Whether a person got a send depended on their last outcome."
        cure = (
            "Log each choice's true chance as --propensity, or name what decided it with "
            "--covariate."
        )
        evidence = "A good or bad spell can then pass for the effect of the sends."
        doubts.append(Doubt(Gravity.DESIGN, cause, cure, evidence))

    ends_early = log.last & (log.round < log.round.max()) & (log.tenure < log.rounds - 1)
    if log.left is not None:
        ends_early &= ~log.left
    cure = "If they left for good, mark their last row in a column, and name it with --left."
    share = (ends_early & (log.round < log.round.max() - _SOME * log.rounds)).sum() / len(log.names)
    if _z_score(log, ends_early * luck) > _CLEAR:
        cause = "People's rows tend to stop just after a send, and the fit counts no such leaver."
        doubts.append(Doubt(Gravity.DESIGN, cause, cure))
    elif log.left is None and share > _SOME:
        cause = f"The rows of {chance(share)} of people stop early, and the fit counts no leavers."
        doubts.append(Doubt(Gravity.CAUTION, cause, cure))
    if log.left is not None and log.left.any() and setup.pilot.mean < 0:
        cause = "The outcome is negative on average, so a leaver's 0 would count as a gain."
        doubts.append(Doubt(Gravity.MISREAD, cause, "Give an outcome that is 0 for a leaver."))
    return doubts


def _beyond_the_log(log: DoseLog, gap: int | None) -> list[Doubt]:
    """Compare the plan's rate of sends with the highest that the log often reached."""
    recent = pd.Series(log.dose(_LATELY / 2) / (1 - 0.25 ** (log.tenure.clip(1) / _LATELY)))
    highest = recent[log.tenure >= min(_LATELY, log.rounds - 1)].quantile(0.99)
    if gap is None or 1 / gap <= 1.25 * highest:
        return []
    return [
        Doubt(
            Gravity.DESIGN if 1 / gap > 2 * highest else Gravity.CAUTION,
            "The plan sends more often than the log did to almost anyone.",
            "Try that cadence on some people, and fit again.",
            f"The log seldom went above a send in {chance(highest)} of recent rounds.",
        )
    ]


def _of_the_model(fits: ShapeFits[Setup], fit: Fit) -> list[Doubt]:
    summaries, count, doubts = fits.setup.pilot.summaries, fits.setup.reduced.count, []
    early = draws_of(fit, "novelty") @ _AREAS / _AREAS.sum()
    slight = SLIGHT * np.abs(draws_of(fit, "start")).max(1)
    if max((early > slight).mean(), (early < -slight).mean()) > special.ndtr(2):
        doubts.append(
            Doubt(
                Gravity.MODEL,
                "What a send adds changes with a person's time in the programme, whatever their "
                "dose.",
                "See how it changes with `fit nudging`.",
                f"Early on it added {interval(early)} more than at the log's end. The plan takes "
                "the effect to stay as it was at the end.",
            )
        )
    if "leaving_by_tenure" in fit.posterior:
        falls = (draws_of(fit, "leaving_by_tenure") < 0).mean()
        if max(falls, 1 - falls) > special.ndtr(2):
            when = "early on" if falls > 0.5 else "later on"
            cause = (
                f"People were likelier to leave {when}, so the worth holds only for those who have "
                "stayed as long as the log's."
            )
            doubts.append(Doubt(Gravity.CAUTION, cause))
    expected = np.concatenate(fits.posterior.site(EXPECTED)).mean(0)
    misfit = (((summaries.estimates - expected) / summaries.errors)[:count] ** 2).sum()
    if special.chdtrc(count, misfit) < special.ndtr(-_CLEAR):
        doubts.append(
            Doubt(
                Gravity.CAUTION,
                "The log departs from a dose that fades steadily, so another cadence may do "
                "better.",
                "Try the plan against its neighbours on some people.",
                f"Chi-squared is {misfit:,.0f} on {count} summaries. The intervals are wider for "
                "it.",
            )
        )
    return doubts


def _of_the_residuals(setup: Setup, fit: Fit) -> list[Doubt]:
    """Look for a change that rest does not undo, and for leavers who are unlike the rest."""
    log, doubts, seen = setup.log, [], setup.log.seen
    response, sign = typical(responses_of(fit)), -1 if fit.settings["minimise"] else 1
    dose = log.dose(response.half_life)
    mean = sign * at_dose(response.reward, dose)[log.option, np.arange(len(dose))]
    residual, levels = (log.outcome - mean)[seen], Adjustment(log, seen).levels

    # This part of a person's count of earlier sends owes nothing to how they were doing lately.
    luck = luck_of_any_send(log, setup.reduced.luck)
    luck *= (luck @ log.sent) / (luck @ luck or 1)
    so_far = (pd.Series(luck).groupby(log.unit).cumsum() - luck).to_numpy()
    so_far = so_far + log.by_person(log.sent - luck)[log.unit] * log.tenure
    terms = np.zeros(len(dose))
    count, *others = levels.residual(np.column_stack([so_far, dose, mean, log.sent])[seen]).T
    terms[seen] = np.prod(
        [unexplained(x, np.transpose(others)) for x in (count, levels.residual(residual))], 0
    )
    if abs(z := _z_score(log, terms)) > _CLEAR:
        doubts.append(
            Doubt(
                Gravity.MODEL,
                f"The outcome slowly {'rose' if z > 0 else 'fell'} with all that a person had been "
                "sent, beyond what the fading dose explains.",
                "Give people whole cadences at random, never among them, and compare their totals.",
                "The fit counts no such lasting change, which could outweigh all that it does "
                "count.",
            )
        )

    if log.left is not None and log.left.sum() >= FEW_EVENTS and setup.pilot.mean > 0:
        by_round = pd.Series(residual).groupby(log.round[seen]).transform("mean")
        terms[seen] = residual - by_round
        own, left = log.by_person(terms, seen), log.left[log.last]
        lead, error = own[left].mean() - own.mean(), own[left].std() / np.sqrt(left.sum())
        if abs(lead) > max(_CLEAR * error, SLIGHT * setup.pilot.mean):
            how, so = ("more", "too little") if lead > 0 else ("less", "too much")
            doubts.append(
                Doubt(
                    Gravity.MODEL if lead > 0 else Gravity.CAUTION,
                    f"Those who left had been yielding {how} than others, so the fit counts their "
                    f"loss for {so}.",
                    "Fit the most and the least active people apart, going by a time before the "
                    "log.",
                    f"They differed by {number(lead)} a round, on a mean of "
                    f"{number(setup.pilot.mean)}.",
                )
            )
    return doubts


def _fragility(log: DoseLog, fit: Fit) -> list[Doubt]:
    outcomes = outcomes_of(log)
    used = [at for at, arm in enumerate(log.arms) if arm == fit.plan["arm"]]
    if (doubts := few_events(outcomes, used)) or not len(wild := influential_outliers(outcomes)):
        return doubts
    person = outcomes.rows.unit[wild[0]]
    cause = (
        f"The estimates lean on {counted(len(wild), 'wild outcome')}, such as "
        f"{outcomes.value[wild[0]]:,.7g} for {log.only(log.seen).names[person]!r}."
    )
    return [
        Doubt(Gravity.FRAGILE, cause, "Correct any mistake, or cap the outcome or take its log.")
    ]


def prior_conflict(fits: ShapeEvidence, by_default: ShapeEvidence) -> list[Doubt]:
    if (log_odds := by_default.log_evidence - fits.log_evidence) < np.log(_DECISIVE):
        return []
    odds = "over 1,000" if log_odds > np.log(1000) else f"{np.exp(log_odds):,.0f}"
    cure = "Check the prior's units and its width, or fit without it."
    evidence = f"The log is {odds} times as likely under the default priors."
    return [Doubt(Gravity.MODEL, "The prior and the log conflict.", cure, evidence)]


def doubts_of(fits: ShapeFits[Setup], fit: Fit) -> list[Doubt]:
    log = fits.setup.log
    return [
        *_fragility(log, fit),
        *_of_the_design(fits.setup),
        *_beyond_the_log(log, fit.plan["every"]),
        *_of_the_residuals(fits.setup, fit),
        *_of_the_model(fits, fit),
        *fits.diagnostics.doubts(),
    ]
