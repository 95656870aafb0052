"""The first questions about each type: its first effect, what lasts, and how fast it goes."""

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting import change
from bayesbandit.curves.fitting.results import Curves
from bayesbandit.results.fit import draws_of
from bayesbandit.results.intervals import Interval, interval, number
from bayesbandit.tables.times import in_units

_WORDS = {
    "fall": "decay",
    "rise": "a rise with age",
    "hump": "a rise and then a fall",
    "dip": "a fall and then a rise",
}
_DESCRIBED = 3  # types, in the advice


def _middle(draws: np.ndarray) -> Interval:
    """With the median, since extrapolation has long tails. NaN draws do not count."""
    return Interval(*pd.DataFrame(draws).quantile([0.5, 0.05, 0.95]).to_numpy())


def directions(curves: Curves) -> list[str | None]:
    arms = range(len(curves.fit.arms))
    return [curves.change and curves.change.kind(arm) for arm in arms]


def describe(curves: Curves) -> pd.DataFrame:
    """Columns for `summary`. Only a curve that clearly falls or rises has a half-life."""
    lasting, half_life = map(np.concatenate, curves.mixture.outlook)
    moves = np.array([kind in ("fall", "rise") for kind in directions(curves)])
    moves |= curves.mixture.setup.chosen.prior_only
    # Under the flat shape, the half-life is that of a change too slight to see.
    changing = (curves.mixture.fits.posterior.shape != "flat").reshape(-1, 1)
    timed = moves & (changing | (changing.mean() < 0.1))
    return pd.DataFrame(
        interval(draws_of(curves.fit, "curve")[..., 0]).columns("start")
        | _middle(lasting).columns("lasting")
        | _middle(np.where(timed, half_life, np.nan)).columns("half_life")
    )


def _type_in_words(row: pd.Series, kind: str | None, curves: Curves, period: str | None) -> str:
    start, lasting, half = (
        Interval(*row[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float))
        for name in ("start", "lasting", "half_life")
    )
    anchored = curves.fit.settings["anchored"]
    subject = f"The effect of {row['arm']}" if anchored else f"The outcome with {row['arm']}"
    band = curves.fit.curves[curves.fit.curves["arm"] == row["arm"]]
    reached = band[~band["extrapolated"]]
    if reached.empty:
        return f"The log has no row of {row['arm']}."
    age, end = reached["step"].iloc[-1], Interval(*reached[list(Interval._fields)].to_numpy()[-1])
    length, unit = in_units(period) if period else (1, "round")
    text = f"{subject} is {start} at the start, and {end} at age {length * age:g} ({unit}s)."
    if kind in ("fall", "rise"):
        middle, low, high = (number(length * each) for each in half)
        if half.upper > age:  # then only the prior bounds the rest of the change
            text += (
                " It may not have levelled off, so the log cannot show where it settles. Half of "
                f"the {kind} takes {low} {unit}s or more."
            )
        elif not curves.mixture.extrapolates:
            text += (
                f" Half of that {kind} takes {middle} {unit}s (90% interval {low} to {high}). Its "
                "shape says nothing of later ages."
            )
        else:
            text += (
                f" If its shape holds in the long run, it settles at {lasting}, and half of that "
                f"{kind} takes {middle} {unit}s (90% interval {low} to {high})."
            )
        if age / 2 < half.upper <= age and curves.mixture.extrapolates:
            text += " The curve may not have levelled off yet, so those two are extrapolation."
        if anchored and kind == "rise" and start.upper < 0:
            text += " So a negative effect wears off."
    if kind and curves.mixture.setup.chosen.informed:
        text += " That is with the prior that was given."
    if anchored and ((band["lower"] <= 0) & (band["upper"] >= 0)).all():
        text += " It has no clear effect at any age."
    return text


def in_words(curves: Curves, summary: pd.DataFrame, period: str | None) -> list[str]:
    """`period` is a round's length, if the log has dates."""
    verdict = change.in_words(curves.change, curves.fit.arms, _WORDS, "fall", "age", 0)
    if curves.change and curves.change.shown and curves.mixture.reduced.confounded:
        verdict += " A drift over the same dates would look the same."
    kinds, leading = directions(curves), summary.nlargest(_DESCRIBED, "index")
    types = [_type_in_words(summary.loc[at], kinds[at], curves, period) for at in leading.index]
    return [verdict, *types]
