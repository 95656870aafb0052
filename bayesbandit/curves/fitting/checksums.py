"""Checksums by which a fit recognises rows of its log in a later one."""

import numpy as np
import pandas as pd
import xarray as xr
from pandas.util import hash_array

from bayesbandit.curves.fitting.binding import bind
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.log import CurveLog

_KEPT = 500  # checksums, of each way to group a log's rows
_EVENTS = 10  # in rows of whole numbers, for them to be unlikely to recur by chance
_DISTINCT = 0.9  # the share of outcomes that must differ, for one not to recur by chance
_BASE = 0x9E3779B97F4A7C15  # of a polynomial hash; any large odd number would do


def _as_floats(hashes: np.ndarray) -> np.ndarray:
    """Sort the distinct hashes, cut to the 52 bits that a float holds exactly."""
    return np.unique(hashes >> np.uint64(12)).astype(float)


def _of_stretches(hashes: np.ndarray, events: np.ndarray) -> np.ndarray:
    """From each of some groups in order, hash the shortest stretch of groups that has enough
    events. The hash is a rolling one, modulo 2⁶⁴, so it does not depend on where it starts."""
    powers = np.full(len(hashes), _BASE, np.uint64).cumprod()
    inverse_powers = np.full(len(hashes), pow(_BASE, -1, 2**64), np.uint64).cumprod()
    sums = np.append(np.uint64(0), (hash_array(hashes) * powers).cumsum())
    events_before = np.append(0, events.cumsum())
    ends = np.searchsorted(events_before, events_before[:-1] + _EVENTS)
    starts = np.flatnonzero(ends <= len(hashes))
    return _as_floats((sums[ends[starts]] - sums[starts]) * inverse_powers[starts])


def _of_single_rows(log: CurveLog, unusual: np.ndarray) -> np.ndarray:
    """Hash the rows with an unusual outcome, if nearly all of those differ."""
    rows = log.rows
    hashes = hash_array(rows.outcome[unusual].astype(np.float32))
    hashes = hash_array(hashes + rows.size[unusual].astype(np.uint64))
    if len(pd.unique(hashes)) < _DISTINCT * len(hashes):
        return np.empty(0)
    return _as_floats(hash_array(hashes + (rows.step[unusual] + 1).astype(np.uint64)))


def _by_grouping(log: CurveLog) -> list[np.ndarray]:
    """Hash the whole log, and then its rows by round, by step, by unit and one by one."""
    rows, names = log.rows, hash_array(np.array([*log.arms, ""], object))
    hashes = hash_array(rows.outcome.astype(np.float32)) + names[rows.arm]
    hashes = hash_array(hashes + (rows.step + 1 + 4096 * rows.size).astype(np.uint64))
    hashes = (hashes >> np.uint64(36)).astype(float)  # so that sums of them are exact
    unusual = rows.outcome != np.median(rows.outcome)
    events = rows.outcome if log.kind == "binomial" else np.where(rows.outcome % 1, _EVENTS, 0)
    events = np.maximum(events, unusual)
    by_grouping = [np.array([hashes.sum()])]
    for group in (rows.clock, rows.step, rows.unit):
        codes = pd.factorize(group, sort=True)[0]
        by_grouping.append(_of_stretches(np.bincount(codes, hashes), np.bincount(codes, events)))
    return [*by_grouping, _of_single_rows(log, unusual)]


def _stored(fit: Fit | None) -> list[np.ndarray]:
    if fit is None or "checksums" not in fit.constant_data:
        return []
    return [each[~np.isnan(each)] for each in fit.constant_data["checksums"].values]


def checksums(log: CurveLog | None, earlier: Fit | None) -> xr.Variable:
    """Give what a fit keeps to recognise its log, and those of the fits that it started from."""
    kept = [each[:_KEPT] for each in _by_grouping(log)] if log else []
    kept += _stored(earlier)
    table = np.full((len(kept), max(map(len, kept), default=0)), np.nan)
    for row, each in zip(table, kept, strict=True):
        row[: len(each)] = each
    return xr.Variable(("grouping", "checksum"), table)


def _same_counts_and_means(earlier: Fit, log: CurveLog) -> bool:
    if earlier.rows != len(log.value) or earlier.arms != log.arms:
        return False
    stored = earlier.constant_data["count"].values.ravel()
    counts = np.bincount(log.cell, log.rows.size, len(log.arms) * log.steps + 1)[:-1]
    if len(stored) != len(counts) or not np.allclose(stored, counts):
        return False
    reduced = bind(log).reduced
    gaps = np.abs(reduced.observed - earlier.constant_data["estimate"].values)
    seen = reduced.counts > 0
    return bool(np.median(gaps[seen] / reduced.error[seen].clip(1e-300)) < 0.3)


def shares_rows(earlier: Fit, log: CurveLog) -> bool:
    """A fit of an older release has no checksums, so it can recognise only its whole log."""
    if "checksums" not in earlier.constant_data:
        return _same_counts_and_means(earlier, log)
    by_grouping = _by_grouping(log)
    for at, stored in enumerate(_stored(earlier)):
        grouping = at % len(by_grouping)
        own = by_grouping[grouping]
        needed = 1 if grouping == 0 else max(3, min(len(stored), len(own)) / 5)
        if np.isin(stored, own).sum() >= needed:
            return True
    return False
