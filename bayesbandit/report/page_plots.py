"""The plots that only a fit's page has."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesbandit.curves.direction import outcome_of
from bayesbandit.report import style
from bayesbandit.report.plots import curve_axes, leading_arms
from bayesbandit.report.style import BLUE, GREY, ORANGE
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import interval
from bayesbandit.results.words import reworded

_PRIOR_DRAWS = 20
_POINTS = 60  # summaries that a plot of checks can tell apart


def _limit_y(ax: Axes, low: float, high: float, below: float, above: float) -> None:
    """Show the range from `low` to `high`, with these shares of it as margins."""
    if high > low:
        ax.set_ylim(low - below * (high - low), high + above * (high - low))


def _hit_or_miss(observed: Any, lower: Any, upper: Any) -> list[str]:
    return np.where((lower <= observed) & (observed <= upper), BLUE, ORANGE).tolist()


def plot_cycles(fit: Fit, values: Callable[[Fit, list[int]], np.ndarray], ax: Axes) -> Axes:
    """Plot the value of each cycle for the leading arms, with a dot at the advised one."""
    when = "before" if fit.settings["cost"] is None else "after"
    earned = outcome_of(fit) + (" avoided" if fit.settings.get("minimise") else "")
    labels = "Rounds between new nudges", f"a round, {when} cost"
    between, a_round = (reworded(fit, each) for each in labels)
    style.prepare(ax, between, f"{earned} {a_round}", whole_x=True)
    arms = leading_arms(fit, 4)
    positions = list(map(fit.arms.index, arms))
    value = interval(values(fit, positions))  # [arm, cycle - 1]
    cycle = np.arange(1, value.mean.shape[1] + 1)
    advised = fit.summary["cycle"].fillna(1)[positions]
    lines = []
    for arm, best, mean, lower, upper in zip(arms, advised, *value, strict=True):
        colour = style.arm_colour(fit.arms, arms, arm)
        style.band(ax, cycle, lower, upper, colour)
        lines += ax.plot(cycle, mean, "o-", color=colour, lw=2, markevery=[best - 1])
    # The shortest cycles can lose so much that they would flatten the rest.
    _limit_y(ax, value.lower[:, len(cycle) // 4 :].min(), value.upper.max(), below=0.4, above=0.1)
    style.legend(ax, lines, arms)
    return ax


def plot_prior(fit: Fit, arm: str, ax: Axes) -> Axes:
    """Plot one arm's curves before the data count, beside its posterior."""
    curves = fit._more_groups["prior"]["curve"].sel(arm=arm)
    steps, draws = curves["step"].values, curves.values[0]
    prior = interval(draws)
    posterior = fit.curves[fit.curves["arm"] == arm]
    curve_axes(fit, ax)
    handles = [style.band(ax, steps, prior.lower, prior.upper, GREY, alpha=0.2)]
    handles += ax.plot(steps, draws[:_PRIOR_DRAWS].T, color=GREY, lw=0.7)[:1]
    labels = ["prior, 90% band", "prior draws"]
    if not fit.settings.get("prior_only"):
        handles.append(style.band(ax, steps, posterior["lower"], posterior["upper"], BLUE, 0.6))
        labels.append("posterior, 90% band")
    low = min(prior.lower.min(), posterior["lower"].min())
    high = max(prior.upper.max(), posterior["upper"].max())
    _limit_y(ax, low, high, below=0.1, above=0.4)
    style.title(ax, arm)
    style.legend(ax, handles, labels)
    return ax


def plot_prior_effect(fit: Fit, ax: Axes) -> Axes:
    """Plot a restless fit's effect before the data count, beside its posterior's interval."""
    style.prepare(ax, "What acting adds to the next reward, on average", "Share of the prior")
    draws = fit._more_groups["prior"]["effect"].values.ravel()
    ax.hist(draws, 30, weights=np.full(len(draws), 1 / len(draws)), color=GREY, alpha=0.4)
    handles, labels = [ax.patches[0]], ["prior"]
    if not fit.settings.get("prior_only"):
        lower, upper = fit.effect["lower"], fit.effect["upper"]
        handles.append(ax.axvspan(lower, upper, color=BLUE, alpha=0.6, lw=0))
        labels.append("posterior, 90% interval")
    style.legend(ax, handles, labels)
    return ax


def _plot_summaries(fit: Fit, ax: Axes) -> Axes:
    """Plot what the curves were fitted to, against what they predict for another such log."""
    summaries = fit._more_groups["observed_data"]["summary"].values
    replicated = fit._more_groups["posterior_predictive"]["summary"].values
    stride = math.ceil(len(summaries) / _POINTS)
    observed = summaries[::stride]
    mean, lower, upper = interval(replicated.reshape(-1, len(summaries))[:, ::stride])
    style.prepare(ax, "Mean that the model predicts", "Observed mean")
    ax.vlines(mean, lower, upper, color=GREY, alpha=0.5)
    ax.scatter(mean, observed, c=_hit_or_miss(observed, lower, upper), s=14, zorder=3)
    return ax


def plot_checks(fit: Fit, ax: Axes) -> Axes:
    """Plot the posterior predictive checks."""
    if "curve" in fit.posterior and "observed_data" in fit._more_groups:
        return _plot_summaries(fit, ax)
    observed, lower, upper = (fit.checks[name] for name in ("observed", "lower", "upper"))
    rows = np.arange(len(observed))
    style.prepare(ax, "Observed, and predicted", "")
    ax.hlines(rows, lower, upper, color=GREY, lw=5, alpha=0.5)
    ax.scatter(observed, rows, c=_hit_or_miss(observed, lower, upper), zorder=3)
    style.name_rows(ax, rows, fit.checks["check"].str.removeprefix("Mean next reward "), 44)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return ax
