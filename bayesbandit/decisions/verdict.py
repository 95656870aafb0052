"""The one decision analysis: whether a log supports a plan, and the five sentences that say so.

A family proposes a plan, and values it against a default in every draw. Its checks raise doubts.
`conclude` turns those into the verdict, the advice and the warnings.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import Interval, chance, interval

SURE = 0.9  # the chance at which a claim is made. At 1 less that, its opposite is.
FEW_EVENTS = 10  # the usual least count for a normal approximation
_SAMPLE_MORE = "A larger pilot could settle it, and `size` says how large."


class Contest(NamedTuple):
    """A contest sets a plan against the default."""

    default: str  # in words, such as "sending nothing"
    gain: Interval
    chance: float  # that the plan is better
    best_chance: float  # the highest that any plan has

    @classmethod
    def of(cls, default: str, gains: np.ndarray, best_chance: float = 1.0) -> "Contest":
        """`gains` is what the plan earns beyond the default, in each draw."""
        better = float((gains > 0).mean())
        return cls(default, interval(gains), better, max(better, best_chance))

    @property
    def verdict(self) -> str:
        """Judge by the posterior alone."""
        if self.chance >= SURE and self.gain.mean > 0:
            return "act"
        return "hold" if self.best_chance <= 1 - SURE else "unclear"

    @property
    def should(self) -> str:
        """Give the verb with which to state the gain."""
        return {"act": "should", "hold": "would", "unclear": "might"}[self.verdict]


class Proposal(NamedTuple):
    """This is what a family would advise. Its texts are one sentence each."""

    contest: Contest
    plan: str  # what follows "The best guess is to", with no full stop
    worth: str
    aside: str  # a secondary claim, or which of them the log leaves open
    assumption: str  # the main doubt, if no check raises one
    more_data: str = _SAMPLE_MORE
    scope: str = ""  # a limit on the plans that were weighed, which a verdict of hold states
    objection: str = ""  # a reason to hold, whatever the contest says


def left_open(fit: Fit, questions: Sequence[str]) -> str:
    """Write the aside of a plan of curves: the questions that the log leaves open, if any."""
    if questions:
        return f"The log does not settle {', nor '.join(questions)}."
    if fit.findings.get("moderation_detected"):
        return "That is for the average person, and the table by person has the plans for others."
    return ""


def _as_clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def _as_order(plan: str) -> str:
    return f"{plan[0].upper()}{plan[1:]}."


class Conclusion(NamedTuple):
    verdict: str
    reason: str
    advice: list[str]


def in_doubt(doubt: Doubt, consequence: str, guess: Sequence[str] = ()) -> Conclusion:
    """The gain is not quoted, since its interval cannot be trusted."""
    first = f"Unclear: {consequence}, because {_as_clause(doubt.cause)}"
    guess = guess if doubt.gravity.leaves_a_guess else ()
    return Conclusion("unclear", str(doubt), [first, *guess, doubt.cure])


def main_doubt(ranked: Sequence[Doubt], assumption: str) -> str:
    if ranked and ranked[0].gravity == Gravity.CAUTION:
        return f"The main doubt is that {_as_clause(ranked[0].cause)}"
    return assumption


def _by_the_draws(proposal: Proposal, caveat: str) -> Conclusion:
    contest, plan, worth, aside = proposal.contest, proposal.plan, proposal.worth, proposal.aside
    shown = contest.chance if contest.chance >= SURE else min(contest.chance, SURE - 0.01)
    beats = f"does better than {contest.default} is {chance(shown)}"  # never rounded up to the bar
    if proposal.objection or contest.verdict == "hold":
        reason = (
            proposal.objection
            or f"No plan is likely to do better than {contest.default}{proposal.scope}."
        )
        advice = [f"Hold: {_as_clause(reason)}", _as_order(plan), worth, aside, caveat]
        return Conclusion("hold", reason, advice)
    if contest.verdict == "act":
        reason = f"The chance that the advised plan {beats}."
        advice = [f"Act: {_as_clause(reason)}", _as_order(plan), worth, aside, caveat]
        return Conclusion("act", reason, advice)
    cause = f"The chance that the best candidate {beats}, which is too low to act on."
    advice = [
        f"Unclear: {_as_clause(cause)}",
        f"If you must choose now, the best guess is to {plan}.",
    ]
    reason = f"{cause} {proposal.more_data}"
    return Conclusion("unclear", reason, [*advice, worth, aside, proposal.more_data])


def _with_conclusion(fit: Fit, conclusion: Conclusion, doubts: Sequence[Doubt]) -> Fit:
    verdict, reason, advice = conclusion
    return dataclasses.replace(
        fit,
        advice=[line for line in advice if line],
        warnings=[str(doubt) for doubt in doubts],
        findings={"verdict": verdict, "reason": reason} | fit.findings,
        _doubts=[],
    )


def _ranked(fit: Fit) -> list[Doubt]:
    return sorted(dict.fromkeys(fit._doubts), key=lambda doubt: doubt.gravity)


def conclude(fit: Fit, proposal: Proposal) -> Fit:
    """Give a fit its verdict, its advice, and its warnings with the most serious first."""
    doubts, contest = _ranked(fit), proposal.contest
    if doubts and doubts[0].gravity.overrules:
        guess = f"If you must choose now, the best guess is to {proposal.plan}.", proposal.aside
        conclusion = in_doubt(doubts[0], "no plan can be trusted yet", guess)
    else:
        conclusion = _by_the_draws(proposal, main_doubt(doubts, proposal.assumption))
    figures = {"gain": contest.gain.named(), "prob_better": contest.chance}
    fit = dataclasses.replace(fit, findings=figures | fit.findings)
    return _with_conclusion(fit, conclusion, doubts)


def before_the_data(fit: Fit, description: Sequence[str]) -> Fit:
    """Conclude a fit of the priors alone, which the `description` says more of."""
    reason = "The fit was made with --prior-only, so it rests on its priors and on no data."
    conclusion = Conclusion("unclear", reason, [f"Unclear: {_as_clause(reason)}", *description])
    return _with_conclusion(fit, conclusion, _ranked(fit))
