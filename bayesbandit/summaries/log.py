"""A log of curves as clean arrays, whichever family it was read for."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.summaries.people import People
from bayesbandit.tables.covariates import Recipe, features_of

CONTROL = -1


class Rows(NamedTuple):
    """Each field is a column of the log. A step is an age, or a delay less 1."""

    arm: np.ndarray  # CONTROL for the control group
    step: np.ndarray  # counts from 0; -1 for a control row with no age
    outcome: np.ndarray
    size: np.ndarray  # trials, or the standard error, or 1
    unit: np.ndarray
    variant: np.ndarray  # the creative, where people share it; else 0
    clock: np.ndarray  # the round, as far as the log tells it; else 0
    propensity: np.ndarray  # 1 where the log gives none
    covariates: np.ndarray  # [row, feature], the moderators' first
    earlier: np.ndarray  # rounds from the unit's first nudge of the type to this nudge's birth


class Outlier(NamedTuple):
    at: int  # among the log's rows
    row: int  # as the user knows it


@dataclasses.dataclass(frozen=True, eq=False)
class CurveLog:
    arms: list[str]
    steps: int
    kind: str  # "continuous", "binomial" or "estimates"
    rows: Rows
    current: np.ndarray  # [arm]: the age or delay in the round after the log, or -1
    timed: bool  # whether the clock is a column of times
    weighted: bool  # whether rows are weighted by their propensities
    usual: float | None = None  # plays in an average round
    moderators: list[Recipe] = dataclasses.field(default_factory=list)
    people: People | None = None  # in the round after the log
    outliers: tuple[Outlier, ...] = ()  # the rows that may sway the fit
    source: np.ndarray | None = None  # each row's position in the table, for the rows as read
    better: int = 1  # the sign of a good change in the outcome
    # A row's mean is ρ·curve[step] + (1 − ρ)·curve[step + earlier]. This is ρ's mean.
    restoration: float = 1.0
    restoration_cdf: tuple[np.ndarray, np.ndarray] | None = None  # chances, and values of ρ

    @property
    def traits(self) -> np.ndarray:
        """Give the moderators' features, as [row, feature]."""
        return self.rows.covariates[:, : len(features_of(self.moderators))]

    @property
    def exposure(self) -> np.ndarray:
        """Count each row's rounds since its unit first got its arm, up to the last step."""
        return np.minimum(self.rows.step + self.rows.earlier, self.steps - 1)

    @property
    def tenure(self) -> np.ndarray:
        """Count each row's rounds since its unit was first seen."""
        clock = self.rows.clock
        return clock - pd.Series(clock).groupby(self.rows.unit).transform("min").to_numpy()

    @property
    def cell(self) -> np.ndarray:
        """Give each row's place in the flattened curves. A control row's is one past the end."""
        arm, step = self.rows.arm, self.rows.step
        return np.where(arm == CONTROL, len(self.arms) * self.steps, arm * self.steps + step)

    @property
    def blend(self) -> list[tuple[float, np.ndarray]]:
        """List the shares and the cells of which each row's mean is made."""
        share, cell = self.restoration, self.cell
        if share == 1:
            return [(1.0, cell)]
        exposed = cell + (self.exposure - self.rows.step) * (self.rows.arm != CONTROL)
        return [(share, cell), (1 - share, exposed)]

    @cached_property
    def value(self) -> np.ndarray:
        """Give each row's outcome, as a rate where it counts successes."""
        return self.rows.outcome / self.rows.size if self.kind == "binomial" else self.rows.outcome

    @property
    def precision(self) -> np.ndarray:
        """Give each row's precision, up to a factor."""
        return self.rows.size**-2 if self.kind == "estimates" else self.rows.size

    @property
    def count(self) -> np.ndarray:
        """Say what each row counts for: 1, its trials, or so many estimates of median precision."""
        precision = self.precision
        return precision / np.median(precision) if self.kind == "estimates" else precision

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Give the bounds of the mean outcome."""
        if self.kind == "estimates" or self.rows.outcome.min() < 0:
            return -np.inf, np.inf
        return 0.0, 1.0 if self.value.max() <= 1 else np.inf

    @cached_property
    def controlled(self) -> bool:
        return bool((self.rows.arm == CONTROL).any())

    @property
    def has_effects(self) -> bool:
        """Say whether the curves are differences from no nudge, so that 0 means no effect."""
        return self.controlled or self.kind == "estimates"


def row_order(rows: Rows, kept: np.ndarray) -> np.ndarray:
    """Sort the places `kept` by their rows, so that a file's order changes no digit of its fit.

    A unit's rows of an arm lie together, which keeps sums over them in the processor's cache.
    """

    def narrowed(key: np.ndarray) -> np.ndarray:  # NumPy sorts these several times as fast
        short = key.clip(-1, 2**15 - 1).astype(np.int16)
        return short if np.array_equal(short, key) else key

    minor = *rows.covariates.T, rows.earlier, rows.propensity, rows.variant, rows.size, rows.outcome
    keys = (key[kept] for key in (*minor, rows.step, rows.clock, rows.unit, rows.arm))
    return kept[np.lexsort([narrowed(key) for key in keys if np.ptp(key)] or [kept])]


def rows_at(rows: Rows, order: np.ndarray) -> Rows:
    """Take some rows, and number their units afresh."""
    rows = Rows(*(column[order] for column in rows))
    renumbered = np.cumsum(np.bincount(rows.unit) > 0) - 1
    return rows._replace(step=rows.step.astype(int), unit=renumbered[rows.unit])


def in_order(rows: Rows, kept: np.ndarray) -> Rows:
    """Take the rows at the places `kept`, in the order that every log has."""
    return rows_at(rows, row_order(rows, kept))
