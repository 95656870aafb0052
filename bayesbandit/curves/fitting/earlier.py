"""An earlier fit as the prior of a later one."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.core.errors import InputError, listing
from bayesbandit.curves.fitting.checksums import shares_rows
from bayesbandit.curves.fitting.long_run import halfway
from bayesbandit.curves.shapes import Axis
from bayesbandit.models.curves import HALF_LIFE, SIZE
from bayesbandit.models.earlier import AFRESH, Earlier, MeanAndSd
from bayesbandit.models.priors import SHARED
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import as_normal
from bayesbandit.summaries.log import CurveLog


def chance_of_flat(earlier: Fit | None) -> float:
    """Give the prior probability of the flat shape."""
    if earlier is None or len(earlier.shape_weights) == 1:  # then flat was assumed, and not found
        return 0.5
    flat = earlier.shape_weights["flat"]
    scores = dict(earlier.shape_scores)
    if flat == 0 and scores:  # it was scored, but not asked for
        score = scores.pop("flat")
        flat = special.expit(score - special.logsumexp(list(scores.values()), b=1 / len(scores)))
    return float((1 - AFRESH) * flat + AFRESH / 2)


def carry_over(earlier: Fit, arms: list[str], count: int, flat: bool, sd: float) -> Earlier:
    """Summarise the earlier posterior for `count` arms, the first of which have these names.

    An arm that the earlier fit did not have is taken to be like its arms. The start of a `flat`
    curve pools the earlier curve's ages. `sd` is the outcome's, since a plain outcome moves with
    the baseline, however flat its curves were.
    """
    curve, newcomer = draws_of(earlier, "curve"), draws_of(earlier, "new_curve")
    start, lasting = curve[..., 0], curve[..., -1]
    if "lasting" in earlier.posterior:
        lasting, half_life = (draws_of(earlier, name) for name in ("lasting", "half_life"))
    else:
        half_life = halfway(curve)
    unknown = HALF_LIFE.median * curve.shape[2]
    log_half_life = np.log(np.where(half_life > 0, half_life, unknown))
    typical, spread = as_normal(log_half_life.ravel())
    new_half_life = typical, np.hypot(spread, HALF_LIFE.log_sd * (1 - SHARED) ** 0.5)
    new_lasting = newcomer[:, -1] + (lasting - curve[..., -1]).mean(1)
    # An arm that is not found gets the place -1, which is where the new one's summary is put.
    source = pd.Index(earlier.arms).get_indexer([*arms, *[None] * (count - len(arms))])

    def for_each_arm(known: np.ndarray, new: Any) -> MeanAndSd:
        return MeanAndSd(*np.column_stack([as_normal(known), new])[:, source])

    if earlier.settings.get("anchored"):
        size = np.sqrt(np.mean(curve[::10] ** 2))
    else:
        size = np.hypot(curve[::10].std(), SIZE.median * sd)
    new_start = newcomer[:, 0]
    if flat:
        draw = np.arange(len(curve))
        age = draw % curve.shape[2]
        start, new_start = curve[draw, :, age], newcomer[draw, age]
    return Earlier(
        for_each_arm(start, as_normal(new_start)),
        None if flat else for_each_arm(lasting, as_normal(new_lasting)),
        for_each_arm(log_half_life, new_half_life),
        size=np.float64(size),
    )


def check_earlier(earlier: Fit, axis: Axis, log: CurveLog) -> None:
    if earlier.family != axis.family:
        raise InputError(f"The prior is a {earlier.family} fit. Give a {axis.family} fit.")
    if (earlier.settings.get("control") is not None) != log.controlled:
        raise InputError(
            "Only one of this log and the earlier fit has a control group, so the curves of one "
            "are effects and the other's are outcomes. Fit both with the same --control."
        )
    if shares_rows(earlier, log):
        raise InputError(
            "The earlier fit has already seen rows of this log, and they would count twice. Give "
            "only the new rows with that prior, or fit the whole log without it."
        )


def _period(settings: dict) -> str:
    return settings.get("period") or "the default"


def earlier_notes(earlier: Fit | None, log: CurveLog, settings: dict) -> list[str]:
    """Warn of what the earlier fit does not cover. `settings` are the later fit's."""
    if earlier is None:
        return []
    notes = []
    if new := [arm for arm in log.arms if arm not in earlier.arms]:
        notes.append(
            f"The earlier fit did not have {listing(new, 4)}. The prior of a new arm is that it "
            "is like the earlier arms."
        )
    for what, before, now in (
        ("outcome", earlier.settings["columns"].get("reward"), settings["columns"].get("reward")),
        ("round", _period(earlier.settings), _period(settings)),
    ):
        if before != now:
            notes.append(
                f"The earlier fit's {what} was {before!r}, and this one's is {now!r}. They are "
                "taken to be the same. If they are not, fit without that prior."
            )
    return notes
