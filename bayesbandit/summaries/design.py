"""A log as a regression: a few splines for each curve, and the regressors to adjust for."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import sparse

from bayesbandit.core import limits
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.selection import WITHIN, pairs_of, selection_regressors
from bayesbandit.summaries.splines import choose_knots, splines_by_cell
from bayesbandit.tables.covariates import centre_and_spread

_ROUNDS = 400  # more are merged with their neighbours
_BLOCK = 5  # rows in a merged round, where rounds have one each
_CONFOUNDED = 0.8  # the share of a trend's variance that the curves may explain
_COMMON_ARMS = 12  # whose shares of a unit's rows are adjusted for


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
    between: slice  # the regressors that describe a row's unit, creative or round
    loading: np.ndarray  # [row]: how far a good day or a keen person moves it
    position: np.ndarray  # [row]: the step, or in the control group what stands for it
    confounded: bool  # whether a drift over the dates would pass for a change in the curves

    @property
    def summaries(self) -> int:
        return sum(map(len, self.knots))

    @property
    def arm(self) -> np.ndarray:
        """Give the arm of each spline."""
        return np.repeat(np.arange(len(self.knots)), list(map(len, self.knots)))


def polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """Give the Legendre polynomials [value, degree] over the values' range, but no constant."""
    scaled = 2 * (values - values.min()) / (np.ptp(values) or 1) - 1
    return legendre.legvander(scaled, degree)[:, 1:]


def _groups(codes: np.ndarray) -> np.ndarray | None:
    """Renumber groups from 0, if there are several and enough rows to compare within them."""
    codes, groups = pd.factorize(codes, sort=True)
    spare_rows = len(codes) - len(groups)
    return codes if len(groups) > 1 and spare_rows >= max(4, len(codes) / 6) else None


def _rounds(log: CurveLog) -> np.ndarray | None:
    """Group the rows into rounds, merging neighbours where there are too many or too small."""
    if log.kind == "estimates":
        return None
    codes, times = pd.factorize(log.rows.clock, sort=True)
    one_row_each = len(codes) < 1.5 * len(times)
    if one_row_each and len(codes) < 8 * _BLOCK:
        return None
    merged = max(-(-len(times) // _ROUNDS), _BLOCK if one_row_each else 1)
    return _groups(codes // merged)


def _group_means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.bincount(group, values) / np.bincount(group).clip(1)


def _varies_within(values: np.ndarray, group: np.ndarray) -> bool:
    within = (values - _group_means(values, group)[group]).var()
    return bool(np.ptp(values) and within / values.var() > WITHIN)


class _Regressor(NamedTuple):
    first_column: int
    weights: np.ndarray  # of the columns from there on
    degree: int = 0


class _Builder:
    """A builder collects factors, each a block of columns, and regressors that combine them."""

    def __init__(self, log: CurveLog, knots: list[np.ndarray]) -> None:
        columns, values = splines_by_cell(knots, log.steps)
        blend = log.blend
        self.columns = [each[cell] for _, cell in blend for each in columns.T]
        self.values = [(share * each)[cell] for share, cell in blend for each in values.T]
        self.spline_factors = len(self.columns)
        self.width = self.spline_count = sum(map(len, knots))
        self.regressors: list[_Regressor] = []

    def add_factor(self, codes: np.ndarray, loading: np.ndarray) -> int:
        """Add a column for each level, and give the first."""
        first = self.width
        self.columns.append((first + codes).astype(np.int32))
        self.values.append(loading)
        self.width += int(codes.max()) + 1
        return first

    def add_regressor(
        self, first_column: int, by_level: np.ndarray, sizes: np.ndarray, trend: bool = False
    ) -> None:
        """Regress on each column of [level, regressor], standardised over levels of these sizes."""
        share = sizes / sizes.sum()
        for degree, values in enumerate((by_level - share @ by_level).T, 1):
            if (spread := np.sqrt(share @ values**2)) > 1e-9:
                self.regressors.append(_Regressor(first_column, values / spread, degree * trend))

    def add_slopes(self, group: np.ndarray, values: np.ndarray) -> None:
        """Regress on `values` [row], with a coefficient for each group."""
        first = self.add_factor(group, values)
        self.regressors += [_Regressor(column, np.ones(1)) for column in range(first, self.width)]

    def matrix(self, factors: int | None = None) -> sparse.csr_array:
        """Give the columns of all factors, or of the first few."""
        values = np.column_stack(self.values[:factors])
        columns = np.column_stack(self.columns[:factors])
        index_type = np.int32 if values.size < 2e9 else int
        starts = np.arange(0, values.size + 1, values.shape[1], dtype=index_type)
        shape = len(values), self.width
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)

    def fixed(self) -> sparse.csr_array:
        others = np.zeros((self.width, len(self.regressors)))
        for at, (first, weights, _) in enumerate(self.regressors):
            others[first:][: len(weights), at] = weights
        splines = sparse.eye_array(self.width, self.spline_count)
        return sparse.hstack([splines, sparse.csr_array(others)], "csr")

    @functools.cached_property
    def splines(self) -> sparse.csr_array:
        return self.matrix(self.spline_factors)[:, : self.spline_count]

    def can_mimic(self, trend: np.ndarray, *more: np.ndarray) -> bool:
        """Say whether the splines, with any more regressors, explain most of a trend's variance."""
        splines, trend = self.splines, trend - trend.mean()
        others = np.column_stack([np.ones(len(trend)), *more])
        cross = splines.T @ others
        gram = np.block([[(splines.T @ splines).toarray(), cross], [cross.T, others.T @ others]])
        moments = np.append(splines.T @ trend, others.T @ trend)
        explained = moments @ np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), moments)
        return bool(explained / (trend @ trend) > _CONFOUNDED)


def _seldom_concurrent(log: CurveLog, round: np.ndarray | None) -> bool:
    """Say whether most nudges were sent outside the span of the control group's rounds."""
    if log.rows.clock.min() < 0:  # it has none, as the reader has said
        return False
    control = log.rows.arm == CONTROL
    clock = log.rows.clock if round is None else round
    margin = np.ptp(clock) / 10
    outside = (clock < clock[control].min() - margin) | (clock > clock[control].max() + margin)
    return bool(outside[~control].mean() > 0.5)


def _trend_degree(log: CurveLog, clock: np.ndarray) -> int:
    """A trend is a cubic. It has fewer terms in a short log, and more where many control rows
    show a course in tenure or in age."""
    shown = clock[log.rows.arm == CONTROL] if log.controlled else clock
    most = 3
    if log.controlled and clock is not log.rows.clock:
        most += min(len(shown) // 500, 3)
    return min(most, len(pd.unique(shown)) - 1, 1 + len(shown) // 15)


def _unit_mixes(log: CurveLog, position: np.ndarray) -> list[np.ndarray]:
    """Give what units may have more or less of: each common arm, and late steps. Each is [row]."""
    arm = log.rows.arm
    common = np.argsort(-np.bincount(arm[arm != CONTROL]), kind="stable")[:_COMMON_ARMS]
    lateness = np.sqrt(position) * (arm != CONTROL)
    lateness -= _group_means(lateness, arm + 1)[arm + 1]
    return [*(arm == each for each in common), lateness]


def design_of(log: CurveLog, loading: np.ndarray) -> Design:
    """Lay out the regression. `loading` [row] is how far a good day or a keen person moves it."""
    rows, knots, control = log.rows, choose_knots(log), log.rows.arm == CONTROL
    round, unit, variant = _rounds(log), _groups(rows.unit), _groups(rows.variant)
    builder = _Builder(log, knots)
    fix = "Fit fewer arms at a time, or group the units."
    limits.check_size("Units × splines", rows.unit.max() * builder.width, limits.UNIT_SPLINES, fix)

    # The covariates, and the control group's level.
    one_group = np.zeros(len(control), np.int32)
    middle, spread = centre_and_spread(rows.covariates)
    for covariate in ((rows.covariates - middle) / spread).T:
        builder.add_slopes(one_group, covariate)
    if log.controlled:
        builder.add_slopes(one_group, np.ones(len(control)))

    # The baseline may drift with the date, with a person's time in the log, and with the age
    # that control rows are given. Without a control group, only where the curves differ from that.
    control_steps, tenure = rows.step[control], log.tenure
    controls_aged = log.controlled and control_steps.min() >= 0 and np.ptp(control_steps) > 0
    clocks = [rows.clock]
    if log.timed:
        others = [tenure, rows.step] if controls_aged else [tenure]
        clocks += [np.sqrt(each) for each in others if (each != rows.clock).any()]
    confounded = log.controlled and _seldom_concurrent(log, round)
    drifts: list[np.ndarray] = []
    for clock in filter(np.ptp, clocks):
        if not log.controlled and builder.can_mimic(clock, *drifts):
            confounded |= clock is rows.clock
        elif degree := _trend_degree(log, clock):
            codes, times = pd.factorize(clock, sort=True)
            if round is not None and np.array_equal(codes, round):  # their columns come later
                first = -len(times) - (0 if unit is None else unit.max() + 1)
            else:
                first = builder.add_factor(codes, loading)
            builder.add_regressor(first, polynomials(times, degree), np.bincount(codes), trend=True)
            drifts.append(clock)

    # Who stays, and who comes often. A regressor that would hide the drift is left out.
    selection: list[np.ndarray] = []

    def hides_drift(values: np.ndarray) -> bool:
        if log.controlled or not drifts:
            return False
        return builder.can_mimic(drifts[0], *selection, values)

    position = np.where(control & (not controls_aged), tenure, rows.step)
    if log.restoration < 1:
        position = position + (1 - log.restoration) * rows.earlier
    between = slice(builder.spline_count + len(builder.regressors), None)
    groups_mix_arms = False
    for group in (each for each in (variant, unit) if each is not None):
        pairs = pairs_of(log, group)
        groups_mix_arms = len(pairs.arm) > group.max() + 1
        for by_pair in selection_regressors(log, pairs, group, position):
            values = (by_pair / by_pair.std())[pairs.code]
            if not hides_drift(values):
                selection.append(values)
                builder.add_slopes(pairs.pool[pairs.code], loading * values)

    # With a group's mean of a regressor among the regressors, rows are compared only within
    # groups (Mundlak 1978). So keen people who get more nudges bias nothing.
    if round is not None:
        first = builder.add_factor(round, loading)
        if _varies_within(control * 1.0, round):
            builder.add_regressor(first, _group_means(control, round)[:, None], np.bincount(round))
    if unit is not None:
        first = builder.add_factor(unit, loading)
        for values in _unit_mixes(log, position) if groups_mix_arms else ():
            means = _group_means(values, unit)
            if _varies_within(values * 1.0, unit) and not hides_drift(means[unit]):
                builder.add_regressor(first, means[:, None], np.ones(len(means)))  # each once

    return Design(
        matrix=builder.matrix(),
        fixed=builder.fixed(),
        degree=np.array([each.degree for each in builder.regressors], int),
        knots=knots,
        round=round,
        unit=unit,
        variant=variant,
        between=between,
        loading=loading,
        position=position,
        confounded=confounded,
    )
