"""A log as a regression: a few splines for each curve, and the regressors to adjust for."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import sparse

from bayesbandit.core import limits
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.selection import WITHIN, strands_of, traits
from bayesbandit.tables.covariates import centre_and_spread

_ROUNDS = 400  # more are merged with their neighbours
_SUMMARIES = 2_000  # beyond which arms get fewer than six, since their covariance is dense
_BLOCK = 5  # rows in a merged round, where rounds have one each
_CONFOUNDED = 0.8  # the share of a trend's variance that the curves may explain


class Design(NamedTuple):
    """The regressors are `matrix @ fixed`, splines first. `matrix` ends with an indicator for each
    round and then each unit, so that what is constant in a round or a unit takes no memory."""

    matrix: sparse.csr_array  # [row, column]
    fixed: sparse.csr_array  # [column, regressor]
    degree: np.ndarray  # [regressor after the splines]: of a trend's polynomial, or else 0
    knots: list[np.ndarray]  # for each arm, the steps at which its splines peak
    round: np.ndarray | None  # [row]; None where rounds cannot be told from rows
    unit: np.ndarray | None
    variant: np.ndarray | None
    between: slice  # the regressors that describe a row's unit, strand or round
    loading: np.ndarray  # [row]: how far a good day or a keen person moves it
    position: np.ndarray  # [row]: the step, or in the control group what stands for it
    confounded: bool  # whether a drift over the dates would pass for a change in the curves

    @property
    def summaries(self) -> int:
        return sum(map(len, self.knots))


def most_knots(arms: int, steps: int) -> int:
    """Fewer than six could not tell an arm's two ends and its half-life from a departure."""
    fewest = int(np.clip(_SUMMARIES // arms, 3, 6))
    return min(steps, int(np.clip(160 // arms, fewest, 10)))


def _knots(log: CurveLog) -> list[np.ndarray]:
    """Observed steps, about evenly spaced in their root, since curves change fastest early on.
    Most of an arm's distinct rounds are left over to show how much rounds vary."""
    rows, most = log.rows, most_knots(len(log.arms), log.steps)
    edges, knots = np.searchsorted(rows.arm, np.arange(len(log.arms) + 1)), []
    step = rows.step if log.restoration == 1 else log.exposure
    for arm in map(slice, edges, edges[1:]):
        seen, spare = np.unique(step[arm]), arm.stop - arm.start
        if rows.clock.any():
            spare = len(pd.unique(rows.clock[arm] * log.steps + rows.step[arm]))
        count = min(
            most, len(seen), most if log.kind == "estimates" else max(2, round(0.3 * spare))
        )
        picked: list[int] = [0][:count]
        for left in range(count - 1, 0, -1):
            roots = np.sqrt(seen)
            target = roots[picked[-1]] + (roots[-1] - roots[picked[-1]]) / left
            picked.append(
                np.clip(np.abs(roots - target).argmin(), picked[-1] + 1, len(seen) - left)
            )
        knots.append(seen[picked])
    return knots


def splines_by_cell(knots: list[np.ndarray], steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Linear B-splines in the root of the step. Each cell has two: their columns and values."""
    roots, first = np.sqrt(np.arange(steps)), 0
    place = np.zeros((len(knots), steps))
    for arm, each in enumerate(knots):
        if len(each):
            place[arm] = first + np.interp(roots, np.sqrt(each), np.arange(len(each)))
        first += len(each)
    at = np.append(place, 0)
    columns = np.column_stack([np.floor(at), np.ceil(at)]).astype(np.int32)
    values = np.column_stack([1 - at % 1, at % 1])
    values[-1] = 0  # the control group
    return columns, values


def _splines(log: CurveLog, knots: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The same for each row, by factor."""
    (columns, values), blend = splines_by_cell(knots, log.steps), log.blend
    return (
        [each[cell] for _, cell in blend for each in columns.T],
        [(share * each)[cell] for share, cell in blend for each in values.T],
    )


def _repeated(codes: np.ndarray) -> np.ndarray | None:
    """The codes from 0, if there are several groups and enough rows to compare within them."""
    codes, groups = pd.factorize(codes, sort=True)
    return codes if len(groups) > 1 and len(codes) - len(groups) >= max(4, len(codes) / 6) else None


def _rounds(log: CurveLog) -> np.ndarray | None:
    if log.kind == "estimates":
        return None
    codes, times = pd.factorize(log.rows.clock, sort=True)
    alone = len(codes) < 1.5 * len(times)
    if alone and len(codes) < 8 * _BLOCK:
        return None
    return _repeated(codes // max(-(-len(times) // _ROUNDS), _BLOCK if alone else 1))


def _trend(values: np.ndarray, degree: int) -> np.ndarray:
    """[value, degree]: Legendre polynomials over the range of the values, without the constant."""
    return legendre.legvander(2 * (values - values.min()) / (np.ptp(values) or 1) - 1, degree)[
        :, 1:
    ]


def _within(values: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, float]:
    """The groups' means, and the share of the variance that is left within them."""
    means = np.bincount(group, values) / np.bincount(group).clip(1)
    return means, float((values - means[group]).var() / values.var()) if np.ptp(values) else 0.0


class _Builder:
    """Collects factors, each a block of columns, and regressors that are functions of them."""

    def __init__(self, columns: list[np.ndarray], values: list[np.ndarray], splines: int) -> None:
        self.columns, self.values, self.width = columns, values, splines
        self.regressors: list[tuple[int, np.ndarray, int]] = []  # first column, values, degree

    def factor(self, codes: np.ndarray, loading: np.ndarray) -> int:
        """Its first column."""
        self.columns.append((self.width + codes).astype(np.int32))
        self.values.append(loading)
        first, self.width = self.width, self.width + int(codes.max()) + 1
        return first

    def regress(
        self, first: int, sizes: np.ndarray, by_level: np.ndarray, trend: bool = False
    ) -> None:
        """On each column of [level, regressor], standardised over levels of these sizes."""
        share = sizes / sizes.sum()
        for degree, values in enumerate((by_level - share @ by_level).T, 1):
            if (spread := np.sqrt(share @ values**2)) > 1e-9:
                self.regressors.append((first, values / spread, degree * trend))

    def interact(self, pool: np.ndarray, values: np.ndarray) -> None:
        """Regress on `values` [row], with a coefficient for each pool."""
        first = self.factor(pool, values)
        self.regressors += [(column, np.ones(1), 0) for column in range(first, self.width)]

    def matrix(self, factors: int | None = None) -> sparse.csr_array:
        """Of all factors, or of the first few."""
        values, columns = self.values[:factors], self.columns[:factors]
        rows, each = len(values[0]), len(values)
        parts = np.column_stack(values).ravel(), np.column_stack(columns).ravel()
        starts = np.arange(0, rows * each + 1, each, dtype=np.int32 if rows * each < 2e9 else int)
        return sparse.csr_array((*parts, starts), (rows, self.width))

    def fixed(self, splines: int) -> sparse.csr_array:
        others = np.zeros((self.width, len(self.regressors)))
        for at, (first, values, _) in enumerate(self.regressors):
            others[first:][: len(values), at] = values
        return sparse.hstack(
            [sparse.eye_array(self.width, splines), sparse.csr_array(others)], "csr"
        )


def _explained(trend: np.ndarray, splines: sparse.csr_array, *more: np.ndarray) -> float:
    """The share of a trend's variance that the curves, and any more regressors, can mimic."""
    others = np.column_stack([np.ones(len(trend)), *more])
    cross, trend = splines.T @ others, trend - trend.mean()
    gram = np.block([[(splines.T @ splines).toarray(), cross], [cross.T, others.T @ others]])
    moments = np.append(splines.T @ trend, others.T @ trend)
    return float(
        moments @ np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), moments) / (trend @ trend)
    )


def _seldom_concurrent(log: CurveLog, round: np.ndarray | None) -> bool:
    """Whether most nudges were sent outside the span of the control group's rounds."""
    control = log.rows.arm == CONTROL
    if log.rows.clock.min() < 0:  # it has none, as the reader has said
        return False
    clock = log.rows.clock if round is None else round
    reach = np.ptp(clock) / 10
    low, high = clock[control].min() - reach, clock[control].max() + reach
    return bool(((clock < low) | (clock > high))[~control].mean() > 0.5)


def tenures(log: CurveLog) -> np.ndarray:
    """Rounds since each row's unit was first seen."""
    clock = log.rows.clock
    return clock - pd.Series(clock).groupby(log.rows.unit).transform("min").to_numpy()


def lay_out(log: CurveLog, loading: np.ndarray) -> Design:
    rows, knots = log.rows, _knots(log)
    count, ones, control = sum(map(len, knots)), np.ones(len(rows.arm)), rows.arm == CONTROL
    round, unit, tenure = _rounds(log), _repeated(rows.unit), tenures(log)
    fix = "Fit fewer arms at a time, or group the units."
    limits.check_size("Units × splines", rows.unit.max() * count, limits.UNIT_SPLINES, fix)
    built = _Builder(*_splines(log, knots), count)
    factors, nowhere = len(built.columns), np.zeros(len(ones), np.int32)
    splines = functools.cache(lambda: built.matrix(factors)[:, :count])
    middle, spread = centre_and_spread(rows.covariates)
    for values in [*((rows.covariates - middle) / spread).T, *[ones] * log.controlled]:
        built.interact(nowhere, values)

    # The baseline may drift with the date, with a person's time in the log, and with the age
    # that control rows are given. Without a control group, only where the curves differ from that.
    aged = log.controlled and rows.step[control].min() >= 0 and np.ptp(rows.step[control]) > 0
    clocks = [rows.clock]
    if log.timed:
        clocks += [
            np.sqrt(each)
            for each in [tenure, *[rows.step] * int(aged)]
            if (each != rows.clock).any()
        ]
    confounded = log.controlled and _seldom_concurrent(log, round)
    drifts: list[np.ndarray] = []
    for clock in filter(np.ptp, clocks):
        basis = control if log.controlled else slice(None)
        seen = len(clock[basis])
        most = 3 + min(seen // 500, 3) * (log.controlled and clock is not rows.clock)
        degree = min(most, len(pd.unique(clock[basis])) - 1, 1 + seen // 15)
        if not log.controlled and _explained(clock, splines(), *drifts) > _CONFOUNDED:
            confounded |= clock is rows.clock
        elif degree:
            codes, levels = pd.factorize(clock, sort=True)
            if round is not None and np.array_equal(codes, round):  # their columns come later
                first = -len(levels) - (0 if unit is None else unit.max() + 1)
            else:
                first = built.factor(codes, loading)
            built.regress(first, np.bincount(codes), _trend(levels, degree), trend=True)
            drifts.append(clock)

    traced: list[np.ndarray] = []

    def hides_drift(values: np.ndarray) -> bool:
        return not log.controlled and any(
            _explained(each, splines(), *traced, values) > _CONFOUNDED for each in drifts[:1]
        )

    position, variant = np.where(control & (not aged), tenure, rows.step), _repeated(rows.variant)
    if (share := log.restoration) < 1:
        position = position + (1 - share) * rows.earlier
    between, mixed = slice(count + len(built.regressors), None), False
    for group in (each for each in (variant, unit) if each is not None):
        strands = strands_of(log, group)
        mixed = len(strands.arm) > group.max() + 1
        for trait in traits(log, strands, group, position):
            if not hides_drift(values := (trait / trait.std())[strands.code]):
                traced.append(values)
                built.interact(strands.pool[strands.code], loading * values)

    # With a group's mean of a regressor among the regressors, rows are compared only within
    # groups (Mundlak 1978). So keen people who get more nudges bias nothing.
    if round is not None:
        first = built.factor(round, loading)
        means, within = _within(control * 1.0, round)
        if within > WITHIN:
            built.regress(first, np.bincount(round), means[:, None])
    if unit is not None:
        first = built.factor(unit, loading)
        common = np.argsort(-np.bincount(rows.arm[~control]), kind="stable")[:12]
        older = np.sqrt(position) * ~control
        older -= _within(older, rows.arm + 1)[0][rows.arm + 1]
        for values in [*(rows.arm == arm for arm in common), older] if mixed else ():
            means, within = _within(values * 1.0, unit)
            if within > WITHIN and not hides_drift(means[unit]):
                built.regress(first, np.ones(len(means)), means[:, None])  # each person counts once
    degrees = np.array([each[2] for each in built.regressors], int)
    return Design(
        built.matrix(),
        built.fixed(count),
        degrees,
        knots,
        round,
        unit,
        variant,
        between,
        loading,
        position,
        confounded,
    )
