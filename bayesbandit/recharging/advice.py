"""What a posterior over recovery curves means: a plan, its value, and advice in plain words."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.curves.fitting.moderation import typical_people
from bayesbandit.recharging.planning.relaxation import relax, relax_draws
from bayesbandit.recharging.planning.scheduling import schedule
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import counted, every, interval

ASSUMPTIONS = [
    "An item's payoff is assumed to depend only on the rounds since it was last played, and to "
    "stay level beyond the longest delay fitted. Unless the shape is smooth or your own, it never "
    "falls with rest.",
    "A slot left empty is assumed to pay 0, so an item whose payoff is below 0 is never played.",
    "Unless plays were assigned at random, the curves show association only.",
]
_CERTIFIED = 1_000  # rounds over which the plan is valued


def recovery_times(curves: np.ndarray) -> np.ndarray:
    """Find the first delay by which 90% of each curve's rise is done. A flat curve has 1."""
    rise = curves - curves[..., :1]
    return 1 + (rise >= 0.9 * rise[..., -1:] - 1e-12 * np.abs(curves).max()).argmax(-1)


def _summary(fit: Fit, curves: np.ndarray, budget: int) -> pd.DataFrame:
    rates = relax(curves.mean(0), budget).rates
    played = np.asarray(relax_draws(curves, budget).rates).any(2)
    times = np.quantile(recovery_times(curves), [0.5, 0.05, 0.95], axis=0, method="inverted_cdf")
    return pd.DataFrame(
        {
            "arm": fit.arms,
            "delay": pd.Series(rates.argmax(1) + 1, dtype="Int64").where(rates.any(1)),
            "rate": rates.sum(1),
            "prob_played": played.mean(0),
            **dict(zip(("recovery", "recovery_lower", "recovery_upper"), times, strict=True)),
        }
    )


def _plan_in_words(summary: pd.DataFrame, budget: int) -> str:
    planned = summary[summary["rate"] > 0].sort_values("rate", ascending=False, kind="stable")
    if planned.empty:
        return "No item is expected to pay more than 0, so the plan shows none."
    parts = [
        f"{row.arm} {every(row.delay)}"
        + (" when there is room" if not np.isclose(row.rate * row.delay, 1) else "")
        for row in planned.head(6).itertuples()
    ]
    more = f"; and {len(planned) - 6:,} more in the table" if len(planned) > 6 else ""
    return f"With {counted(budget, 'slot')} a round, aim to show {'; '.join(parts)}{more}."


def advise(fit: Fit, budget: int) -> Fit:
    """Plan on the mean curves, which is best in expectation, and value that plan on every draw."""
    curves = draws_of(fit, "curve")
    plan = schedule(curves.mean(0), budget, _CERTIFIED)
    arm, delay = plan.plays["arm"].to_numpy(), plan.plays["delay"].to_numpy()
    counts = np.bincount(arm * curves.shape[2] + delay - 1, minlength=curves[0].size)
    value = interval(curves.reshape(len(curves), -1) @ counts / _CERTIFIED)
    summary = _summary(fit, curves, budget)
    shown = plan.plays[plan.plays["round"] < np.clip(4 * curves.shape[2], 20, 100)]
    advice = [_plan_in_words(summary, budget)]
    if plan.bound > 0:
        subject = "The schedule"
        if plan.share_of_bound < 0.995:
            subject = "The schedule bends those rhythms where items fall due together. It"
        advice.append(
            f"{subject} earns {value} a round. That is {plan.share_of_bound:.1%} of a "
            "bound that no schedule can beat on the mean curves."
        )
    untried = fit.curves["extrapolated"].to_numpy() * counts
    if (share := untried.sum() / max(counts.sum(), 1)) > 0.05:
        names = listing(fit.curves["arm"][untried > 0].unique(), 4)
        advice.append(
            f"That is a guess: {share:.0%} of its plays are at delays that the log never tried for "
            f"{names}, where the curves and their intervals may be far off. Try those delays first."
        )
    certificate = {"bound": plan.bound, "share_of_bound": plan.share_of_bound}
    return extended(
        fit,
        advice=advice,
        assumptions=ASSUMPTIONS,
        findings={"plan": value.named("value") | certificate},
        tables={"summary": summary, "schedule": shown.assign(arm=np.array(fit.arms)[shown["arm"]])},
    )


def by_person(fit: Fit, budget: int) -> Fit:
    """Add the plans for people who differ from the average in a moderator."""
    records, lines = [], []
    for who, mean in typical_people(fit):
        rates = np.asarray(relax(mean, budget).rates)
        played = [arm for arm in np.argsort(-rates.sum(1), kind="stable") if rates[arm].any()]
        records += [
            (who, fit.arms[arm], rates[arm].argmax() + 1, rates[arm].sum()) for arm in played
        ]
        lines.append(f"with {who}, {listing(np.array(fit.arms)[played], 3) or 'none'}")
    if not records:
        return fit
    return extended(
        fit,
        tables={"by_person": pd.DataFrame(records, columns=["who", "arm", "delay", "rate"])},
        advice=[f"That plan is for the average person. Show most: {'; '.join(lines[:6])}."],
    )
