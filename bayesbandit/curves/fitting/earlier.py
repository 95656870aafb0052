"""An earlier fit as the prior of a later one, and the check that their logs share no rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesbandit.core.errors import InputError, listing
from bayesbandit.curves.fitting.binding import bind
from bayesbandit.curves.fitting.long_run import halfway
from bayesbandit.curves.shapes import Axis
from bayesbandit.models.curves import HALF_LIFE, SIZE
from bayesbandit.models.earlier import AFRESH, Earlier, MeanAndSd
from bayesbandit.models.priors import SHARED
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import as_normal
from bayesbandit.summaries.log import CurveLog

_KEPT = 500  # checksums, of each way to group a log's rows
_EVENTS = 10  # in rows of whole numbers, for them to be unlikely to recur by chance
_DISTINCT = 0.9  # the share of outcomes that must differ, for one not to recur by chance
_BASE = 0x9E3779B97F4A7C15  # of a polynomial hash; any large odd number would do


def chance_of_flat(earlier: Fit | None) -> float:
    """Before the log is seen."""
    if earlier is None or len(earlier.shape_weights) == 1:  # then flat was assumed, and not found
        return 0.5
    flat, scores = earlier.shape_weights["flat"], dict(earlier.shape_scores)
    if flat == 0 and scores:  # it was scored, but not asked for
        score = scores.pop("flat")
        flat = special.expit(score - special.logsumexp(list(scores.values()), b=1 / len(scores)))
    return float((1 - AFRESH) * flat + AFRESH / 2)


def carry_over(earlier: Fit, arms: list[str], count: int, flat: bool, sd: float) -> Earlier:
    """For `count` arms, the first of which have these names. One that the earlier fit did not
    have is taken to be like its arms. The start of a `flat` curve pools the earlier curve's ages.
    `sd` is the outcome's, since a plain outcome moves with the baseline, however flat it was."""
    curve, newcomer = draws_of(earlier, "curve"), draws_of(earlier, "new_curve")
    start, lasting = curve[..., 0], curve[..., -1]
    if "lasting" in earlier.posterior:
        lasting, half_life = (draws_of(earlier, name) for name in ("lasting", "half_life"))
    else:
        half_life = halfway(curve)
    unknown = HALF_LIFE.median * curve.shape[2]
    log_half_life = np.log(np.where(half_life > 0, half_life, unknown))
    mean, sd = as_normal(log_half_life.ravel())
    new_half_life = mean, np.hypot(sd, HALF_LIFE.log_sd * (1 - SHARED) ** 0.5)
    new_lasting = newcomer[:, -1] + (lasting - curve[..., -1]).mean(1)
    source = pd.Index(earlier.arms).get_indexer([*arms, *[None] * (count - len(arms))])

    def for_each_arm(known: np.ndarray, new: Any) -> MeanAndSd:
        return MeanAndSd(*np.column_stack([as_normal(known), new])[:, source])

    if earlier.settings.get("anchored"):
        size = np.sqrt(np.mean(curve[::10] ** 2))
    else:
        size = np.hypot(curve[::10].std(), SIZE.median * sd)
    new_start = newcomer[:, 0]
    if flat:
        at = np.arange(len(curve)), np.arange(len(curve)) % curve.shape[2]
        start, new_start = curve[at[0], :, at[1]], newcomer[at]
    return Earlier(
        for_each_arm(start, as_normal(new_start)),
        None if flat else for_each_arm(lasting, as_normal(new_lasting)),
        for_each_arm(log_half_life, new_half_life),
        size=np.float64(size),
    )


def _as_floats(hashes: np.ndarray) -> np.ndarray:
    """The distinct ones in order, cut to the 52 bits that a float holds exactly."""
    return np.unique(hashes >> np.uint64(12)).astype(float)


def _stretches(hashes: np.ndarray, events: np.ndarray) -> np.ndarray:
    """From each of some groups in order, a checksum of the shortest stretch of groups that has
    enough events. It is a polynomial hash, modulo 2⁶⁴, so it does not depend on where it starts."""
    count, total = len(hashes), np.append(0, events.cumsum())
    powers, inverses = (
        np.full(count, base, np.uint64).cumprod() for base in (_BASE, pow(_BASE, -1, 2**64))
    )
    sums = np.append(np.uint64(0), (pd.util.hash_array(hashes) * powers).cumsum())
    ends = np.searchsorted(total, total[:-1] + _EVENTS)
    starts = np.flatnonzero(ends <= count)
    checksums = (sums[ends[starts]] - sums[starts]) * inverses[starts]
    return _as_floats(checksums)


def _single_rows(log: CurveLog) -> np.ndarray:
    """Checksums of the rows with an unusual outcome, if nearly all of those differ."""
    rows = log.rows
    unusual = rows.outcome != np.median(rows.outcome)
    hashed = pd.util.hash_array(rows.outcome[unusual].astype(np.float32))
    hashed = pd.util.hash_array(hashed + rows.size[unusual].astype(np.uint64))
    if len(pd.unique(hashed)) < _DISTINCT * len(hashed):
        return np.empty(0)
    return _as_floats(pd.util.hash_array(hashed + (rows.step[unusual] + 1).astype(np.uint64)))


def _checksums(log: CurveLog) -> list[np.ndarray]:
    """Checksums of the whole log, and of its rows by round, by step, by unit and one by one."""
    rows, names = log.rows, pd.util.hash_array(np.array([*log.arms, ""], object))
    hashed = pd.util.hash_array(rows.outcome.astype(np.float32)) + names[rows.arm]
    hashed = pd.util.hash_array(hashed + (rows.step + 1 + 4096 * rows.size).astype(np.uint64))
    hashed = (hashed >> np.uint64(36)).astype(float)  # so that sums of them are exact
    events = rows.outcome if log.kind == "binomial" else np.where(rows.outcome % 1, _EVENTS, 0)
    events = np.maximum(events, rows.outcome != np.median(rows.outcome))
    found = [np.array([hashed.sum()])]
    for group in (rows.clock, rows.step, rows.unit):
        codes = pd.factorize(group, sort=True)[0]
        found.append(_stretches(np.bincount(codes, hashed), np.bincount(codes, events)))
    return [*found, _single_rows(log)]


def _stored_checksums(fit: Fit) -> list[np.ndarray]:
    if "checksums" not in fit.constant_data:
        return []
    return [each[~np.isnan(each)] for each in fit.constant_data["checksums"].values]


def checksums(log: CurveLog | None, earlier: Fit | None) -> xr.Variable:
    """What a fit keeps to recognise its log, and those of the fits that it started from."""
    kept = [each[:_KEPT] for each in _checksums(log)] if log else []
    kept += _stored_checksums(earlier) if earlier else []
    table = np.full((len(kept), max(map(len, kept), default=0)), np.nan)
    for row, marks in zip(table, kept, strict=True):
        row[: len(marks)] = marks
    return xr.Variable(("grouping", "checksum"), table)


def _shares_rows(earlier: Fit, log: CurveLog) -> bool:
    if "checksums" not in earlier.constant_data:
        # A fit of an older release has none, so it can recognise only a log with the same counts.
        counts = earlier.constant_data["count"].values
        seen = np.bincount(log.cell, log.rows.size, len(log.arms) * log.steps + 1)[:-1]
        alike = earlier.rows == len(log.value) and earlier.arms == log.arms
        alike = alike and counts.size == seen.size and np.allclose(counts.ravel(), seen)
        return alike and _same_means(earlier, log)
    own = _checksums(log)
    for at, stored in enumerate(_stored_checksums(earlier)):
        marks = own[at % len(own)]
        needed = max(3, min(len(stored), len(marks)) / 5) if at % len(own) else 1
        if np.isin(stored, marks).sum() >= needed:
            return True
    return False


def _same_means(earlier: Fit, log: CurveLog) -> bool:
    reduced = bind(log).reduced
    gaps = np.abs(reduced.observed - earlier.constant_data["estimate"].values)
    seen = reduced.counts > 0
    return bool(np.median(gaps[seen] / reduced.error[seen].clip(1e-300)) < 0.3)


def check_earlier(earlier: Fit, axis: Axis, log: CurveLog) -> None:
    if earlier.family != axis.family:
        raise InputError(f"The prior is a {earlier.family} fit. Give a {axis.family} fit.")
    if (earlier.settings.get("control") is not None) != log.controlled:
        raise InputError(
            "Only one of this log and the earlier fit has a control group, so the curves of one "
            "are effects and the other's are outcomes. Fit both with the same --control."
        )
    if _shares_rows(earlier, log):
        raise InputError(
            "The earlier fit has already seen rows of this log, and they would count twice. Give "
            "only the new rows with that prior, or fit the whole log without it."
        )


def earlier_notes(earlier: Fit | None, log: CurveLog, settings: dict) -> list[str]:
    """Warnings of what the earlier fit does not cover. `settings` are the later fit's."""
    if earlier is None:
        return []
    notes = []
    if new := [arm for arm in log.arms if arm not in earlier.arms]:
        notes.append(
            f"The earlier fit did not have {listing(new, 4)}. The prior of a new arm is that it "
            "is like the earlier arms."
        )
    for what, before, now in (
        ("outcome", *(each["columns"].get("reward") for each in (earlier.settings, settings))),
        ("round", *(each.get("period") or "the default" for each in (earlier.settings, settings))),
    ):
        if before != now:
            notes.append(
                f"The earlier fit's {what} was {before!r}, and this one's is {now!r}. They are "
                "taken to be the same. If they are not, fit without that prior."
            )
    return notes
