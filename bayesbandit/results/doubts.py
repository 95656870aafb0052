"""What a check found wrong with a log or a fit: how serious it is, its cause and its cure."""

import enum
from typing import NamedTuple

from bayesbandit.tables.table import Table


class Gravity(enum.IntEnum):
    """The most serious comes first. Any of the first four makes the verdict `unclear`."""

    MISREAD = enum.auto()  # the log may not mean what it was read to mean
    FRAGILE = enum.auto()  # the answer rests on a few events, or on a few wild rows
    DESIGN = enum.auto()  # the log does not make the comparison that the answer needs
    MODEL = enum.auto()  # the model, its prior or its sampler does not describe the log
    CAUTION = enum.auto()  # the answer stands, within a limit
    NOTE = enum.auto()  # how the log was read, or what a table means

    @property
    def overrules(self) -> bool:
        """Say whether such a doubt makes the verdict `unclear`."""
        return self not in (Gravity.CAUTION, Gravity.NOTE)

    @property
    def leaves_a_guess(self) -> bool:
        """Say whether the best plan is still worth naming."""
        return self not in (Gravity.MISREAD, Gravity.FRAGILE)


class Doubt(NamedTuple):
    """The cause and the cure are one short sentence each, since the advice may quote them."""

    gravity: Gravity
    cause: str
    cure: str = ""
    evidence: str = ""  # the figures, and what follows from the cause

    def __str__(self) -> str:
        return " ".join(filter(None, [self.cause, self.evidence, self.cure]))


def noted(*notes: str) -> list[Doubt]:
    return [Doubt(Gravity.NOTE, note) for note in notes]


def of_the_reader(table: Table) -> list[Doubt]:
    """Gather what the reader said of a log."""
    doubts = []
    for note in table.notes:
        if sign := next(filter(note.startswith, table.doubts), None):
            doubts.append(Doubt(Gravity.MISREAD, sign, cure=note.removeprefix(sign).strip()))
        else:
            doubts += noted(note)
    return doubts
