"""One rule for our targets and the papers' claims: met or missed by two standard errors."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from studies.evidence import Figure, table

MET, CLOSE, MISSED = "met", "too close to call", "missed"


class Check(NamedTuple):
    measure: str
    figure: Figure
    sign: str  # "≤" or "≥", or none for a figure that is only shown
    target: float = 0.0
    tuned: Any = ""  # the same figure, with each optimist at its best

    @property
    def needed(self) -> str:
        return f"{self.sign} {self.target:.3g}" if self.sign else ""

    @property
    def outcome(self) -> str:
        margin = (self.figure.mean - self.target) * {"≥": 1, "≤": -1}[self.sign]
        reach = 2 * self.figure.se
        return MET if margin >= reach else MISSED if margin < -reach else CLOSE


class Claim(NamedTuple):
    claim: str
    checks: Sequence[Check]
    untestable: str = ""  # why: it rests on private data, or on a formula that had to be rebuilt

    @property
    def verdict(self) -> str:
        found = {each.outcome for each in self.checks if each.sign}
        if MISSED in found:
            own, ours = (
                ("holds in part", "agrees in part") if MET in found else ("fails", "differs")
            )
        else:
            own, ours = (CLOSE, f"is {CLOSE}") if CLOSE in found else ("holds", "agrees")
        if not self.untestable:
            return f"**{own}**"
        return f"**not testable**: {self.untestable}" + f". Our version {ours}" * bool(found)


def claims_table(claims: Sequence[Claim]) -> str:
    """A row for each figure. A claim and its verdict stand in its first row."""
    rows = [
        [
            *(["", ""] if at else [claim.claim, claim.verdict]),
            each.measure,
            each.figure,
            each.needed,
            each.tuned,
        ]
        for claim in claims
        for at, each in enumerate(claim.checks)
    ]
    width = 6 if any(row[-1] != "" for row in rows) else 5
    header = ["claim", "verdict", "measure", "figure", "needed", "all tuned"]
    return table(header[:width], [row[:width] for row in rows])


def tally(figures: Sequence[Figure], sign: str, target: float, of: str = "") -> str:
    """A line to go under a table whose figures share a target."""
    found = Counter(Check("", each, sign, target).outcome for each in figures)
    counts = ", ".join(f"{found[each]} {each}" for each in (MET, CLOSE, MISSED))
    return f"Target{' for ' * bool(of)}{of}: {sign} {target:g}. Of {len(figures)}: {counts}."
