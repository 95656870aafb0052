"""A trial's verdict, and the sentences that give it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bayesbandit.decisions.verdict import Conclusion, in_doubt, main_doubt
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import changed, counted, number
from bayesbandit.trials.estimates import Change, change_in
from bayesbandit.trials.log import TrialLog

LEVEL = 0.05  # the chance that some policy which changes nothing is said to be better
_ASSUMPTION = "This assumes that people were randomised, and holds for a trial of this length."


class Findings(NamedTuple):
    """The changes are by policy, and a gain is positive if it is for the better."""

    log: TrialLog
    outcome: str
    sign: int  # of a good change in the outcome
    gains: Sequence[Change]
    harms: Mapping[str, Sequence[Change]]  # by guardrail

    def is_better(self, at: int) -> bool:
        return self.gains[at].p_value < LEVEL / len(self.gains)  # by Bonferroni's bound

    def objections(self, at: int) -> list[Doubt]:
        """Say why a policy should not be adopted, though its total is better."""
        name, doubts = repr(self.log.policies[at]), []
        for guardrail, changes in self.harms.items():
            if changes[at].p_value < LEVEL / len(self.harms):
                cause = (
                    f"The policy {name} also raises {guardrail!r}, by {changes[at].interval} a "
                    "person."
                )
                cure = "Decide what that costs you, and take it off the outcome."
                doubts.append(Doubt(Gravity.DESIGN, cause, cure))
        for when, totals in self.log.late.items():
            if (lost := -change_in(self.log, self.sign * totals, at)).p_value < LEVEL:
                cause = f"The policy {name} did worse in {when}, so its lead is shrinking."
                cure = "Run the trial for as long as you mean to keep the policy."
                doubts.append(Doubt(Gravity.DESIGN, cause, cure, f"It lost {lost.interval} then."))
        return doubts

    def leader(self) -> int:
        """Choose the best of the policies that pass, or else of all."""

        def standing(at: int) -> tuple[bool, float]:
            return self.is_better(at) and not self.objections(at), self.gains[at].estimate

        return max(range(len(self.gains)), key=standing)


def _worth(findings: Findings, at: int) -> str:
    log = findings.log
    change = changed(repr(findings.outcome), findings.gains[at].interval, findings.sign < 0)
    length = f" over {counted(log.points[-1], 'round')}" if len(log.points) > 1 else ""
    if (enrolled := log.points[-1] - log.entry.mean()) < 0.9 * log.points[-1]:
        length = f", over the {number(enrolled)} rounds since the average person's first row"
    return (
        f"Against {log.policies[-1]!r}, {log.policies[at]!r} is estimated to {change} a "
        f"person{length}."
    )


def _aside(findings: Findings, at: int) -> str:
    """Say if the policy changed how long people stayed, which a mean of the rows would hide."""
    log = findings.log
    fewer = -change_in(log, log.rounds, at)
    if fewer.p_value >= LEVEL / 10 or len(log.points) == 1:
        return ""
    own, control = (
        number(log.total[log.policy == x].sum() / log.rounds[log.policy == x].sum())
        for x in (at, len(log.policies) - 1)
    )
    return (
        f"Its people yield {own} a round while they are there, against {control}, but they are "
        f"there for {fewer.interval} fewer rounds."
    )


def conclude_trial(findings: Findings, doubts: list[Doubt]) -> tuple[Conclusion, list[Doubt]]:
    """Give the conclusion, and all the doubts with the most serious first."""
    at, names = findings.leader(), findings.log.policies
    leader, control = repr(names[at]), repr(names[-1])
    objections = findings.objections(at) if findings.is_better(at) else []
    ranked = sorted(doubts + objections, key=lambda doubt: doubt.gravity)
    if faults := [each for each in ranked if each.gravity.overrules and each not in objections]:
        return in_doubt(faults[0], "the trial's totals cannot be trusted"), ranked

    last = main_doubt(ranked, _ASSUMPTION)
    if objections:
        verdict, last = "unclear", objections[0].cure
        reason = f"{objections[0].cause[:-1]}, though its total is better."
    elif findings.is_better(at):
        verdict, reason = "act", f"The policy {leader} did better than {control}."
        if len(names) > 2:
            last = f"That does not show that it beats the other policies. {last}"
    elif all((-gain).p_value < LEVEL for gain in findings.gains):
        subject = f"The policy {leader}" if len(names) == 2 else "Every other policy"
        verdict, reason = "hold", f"{subject} did worse than {control}."
    else:
        subject = leader if len(names) == 2 else "any policy"
        verdict, reason = "unclear", f"The trial does not show that {subject} beats {control}."
        last = "More people could settle it."
        if findings.log.covariates.empty:
            last += " So could adjusting for their earlier outcomes, with --covariate."
    first = f"{verdict.capitalize()}: {reason[0].lower()}{reason[1:]}"
    advice = [first, _worth(findings, at), _aside(findings, at), last]
    return Conclusion(verdict, reason, [line for line in advice if line]), ranked
