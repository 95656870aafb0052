"""The first questions about each type: its first effect, what lasts, and how fast it goes."""

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.change import change_in_words
from bayesbandit.curves.fitting.results import CurveFit
from bayesbandit.nudging.long_run import restored_share
from bayesbandit.results.fit import draws_of
from bayesbandit.results.intervals import Interval, interval, roughly, rounded
from bayesbandit.tables.times import in_units

_WORDS = {
    "sought": "decay",
    "fall": "decay",
    "rise": "a rise with age",
    "hump": "a rise and then a fall",
    "dip": "a fall and then a rise",
}
_IF_MINIMISED = _WORDS | {"fall": "a fall with age", "sought": "change with age"}
_DESCRIBED = 3  # types, in the details


def _median(draws: np.ndarray) -> Interval:
    """Centre an interval on the median, since extrapolation has long tails. NaNs do not count."""
    return Interval(*pd.DataFrame(draws).quantile([0.5, 0.05, 0.95]).to_numpy())


def directions(curves: CurveFit) -> list[str | None]:
    """Give the kind of change that each type clearly shows, if any."""
    arms = range(len(curves.fit.arms))
    return [curves.change and curves.change.kind(arm) for arm in arms]


def keepable(curves: CurveFit) -> np.ndarray:
    """Mark the types that a plan may keep for ever. One that clearly gets worse with age, and that
    a new nudge is taken to restore, is replaced by the last fitted age."""
    worse = ("fall", "hump") if curves.mixture.log.better > 0 else ("rise", "dip")
    wears = np.array([kind in worse for kind in directions(curves)])
    return ~wears | (restored_share(curves.fit) is not None)


def describe(curves: CurveFit) -> pd.DataFrame:
    """Give more columns for `summary`. Only a curve that clearly falls or rises has a half-life."""
    lasting, half_life = map(np.concatenate, curves.mixture.long_run)
    moves = np.array([kind in ("fall", "rise") for kind in directions(curves)])
    moves |= curves.mixture.setup.spec.prior_only
    # Under the flat shape, the half-life is that of a change too slight to see.
    changing = (curves.mixture.fits.posterior.shape != "flat").reshape(-1, 1)
    has_half_life = moves & (changing | (changing.mean() < 0.1))
    return pd.DataFrame(
        interval(draws_of(curves.fit, "curve")[..., 0]).columns("start")
        | _median(lasting).columns("lasting")
        | _median(np.where(has_half_life, half_life, np.nan)).columns("half_life")
    )


def _interval_of(row: pd.Series, name: str) -> Interval:
    return Interval(*row[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float))


def _long_run_in_words(
    row: pd.Series, kind: str, last_age: int, extrapolates: bool, length: float, unit: str
) -> str:
    """Say where a fall or a rise ends, and how fast. A round is `length` of the `unit`."""
    half_life = _interval_of(row, "half_life")
    span = length * (half_life.upper - half_life.lower)
    middle, low, high = rounded((length * each for each in half_life), within=span)
    takes = f"{kind} takes {middle} {unit}s ({low} to {high})"
    if half_life.upper > last_age:  # then only the prior bounds the rest of the change
        least = roughly(length * half_life.lower)
        return (
            " It may not have levelled off, so the log cannot show where it settles. Half of "
            f"the {kind} takes {least} {unit}s or more."
        )
    if not extrapolates:
        return f" Half of that {takes}. Its shape says nothing of later ages."
    lasting = _interval_of(row, "lasting")
    text = (
        f" If its shape holds in the long run, it settles at {lasting}, and half of that {takes}."
    )
    if half_life.upper > last_age / 2:
        text += " The curve may not have levelled off yet, so those two are extrapolation."
    return text


def _type_in_words(row: pd.Series, kind: str | None, curves: CurveFit, period: str | None) -> str:
    band = curves.fit.curves[curves.fit.curves["arm"] == row["arm"]]
    reached = band[~band["extrapolated"]]
    if reached.empty:
        return f"The log has no row of {row['arm']!r}."
    anchored = curves.fit.settings["anchored"]
    subject = f"The effect of {row['arm']!r}" if anchored else f"The outcome with {row['arm']!r}"
    start = _interval_of(row, "start")
    end = Interval(*reached[list(Interval._fields)].to_numpy()[-1])
    age = reached["step"].iloc[-1]
    length, unit = in_units(period) if period else (1, "round")
    text = f"{subject} is {start} at the start, and {end} after {length * age:g} {unit}s."
    if kind in ("fall", "rise"):
        text += _long_run_in_words(row, kind, age, curves.mixture.extrapolates, length, unit)
    if anchored and kind == "rise" and start.upper < 0:
        text += " That is a negative effect which fades with age."
    if kind and curves.mixture.setup.spec.informed:
        text += " That is with the prior that was given."
    if anchored and ((band["lower"] <= 0) & (band["upper"] >= 0)).all():
        text += " It has no clear effect at any age."
    return text


def in_words(curves: CurveFit, summary: pd.DataFrame, period: str | None) -> list[str]:
    """`period` is a round's length, if the log has dates."""
    words = _WORDS if curves.mixture.log.better > 0 else _IF_MINIMISED
    verdict = change_in_words(curves.change, curves.fit.arms, curves.mixture.setup.axis, words)
    if curves.change and curves.change.shown and curves.mixture.reduced.confounded:
        verdict += " A drift over the same dates would look the same."
    kinds, leading = directions(curves), summary.nlargest(_DESCRIBED, "index")
    types = [_type_in_words(summary.loc[at], kinds[at], curves, period) for at in leading.index]
    return [verdict, *types]
