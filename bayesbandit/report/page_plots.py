"""The plots that only a fit's page has."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesbandit.report import style
from bayesbandit.report.plots import curve_labels, leading_arms
from bayesbandit.report.style import GREY, PALETTE, literal, short
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import interval

_PRIOR_DRAWS = 20
_POINTS = 60  # summaries that a plot of checks can tell apart


def plot_cycles(fit: Fit, values: Callable[[Fit, list[int]], np.ndarray], ax: Axes) -> Axes:
    when = "before" if fit.settings["cost"] is None else "after"
    ax = style.prepare(ax, "Rounds between new nudges", f"Value a round, {when} cost")
    arms, lines = leading_arms(fit, 4), []
    shown = list(map(fit.arms.index, arms))
    band = interval(values(fit, shown))
    cycle = np.arange(1, band.mean.shape[1] + 1)
    for order, at in enumerate(shown):
        colour, best = (
            PALETTE[at if len(fit.arms) <= len(PALETTE) else order],
            fit.summary["cycle"].fillna(1)[at],
        )
        ax.fill_between(cycle, band.lower[order], band.upper[order], color=colour, alpha=0.18, lw=0)
        lines += ax.plot(cycle, band.mean[order], "o-", color=colour, lw=2, markevery=[best - 1])
    # The shortest cycles can lose so much that they would flatten the rest.
    low, high = band.lower[:, len(cycle) // 4 :].min(), band.upper.max()
    if high > low:
        ax.set_ylim(low - 0.4 * (high - low), high + 0.1 * (high - low))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    style.legend(ax, lines, arms)
    return ax


def plot_prior(fit: Fit, arm: str, ax: Axes) -> Axes:
    """One arm's curves before the data count, beside its posterior."""
    prior = fit._more_groups["prior"]["curve"].sel(arm=arm)
    steps, drawn, posterior = prior["step"].values, prior.values[0], fit.curves.query("arm == @arm")
    ax, band = style.prepare(ax, *curve_labels(fit)), interval(drawn)
    handles: list[Any] = [
        ax.fill_between(steps, band.lower, band.upper, color=GREY, alpha=0.2, lw=0)
    ]
    handles += ax.plot(steps, drawn[:_PRIOR_DRAWS].T, color=GREY, lw=0.7)[:1]
    labels = ["prior, 90% band", "prior draws"]
    if not fit.settings.get("prior_only"):
        ends = posterior["lower"], posterior["upper"]
        handles.append(ax.fill_between(steps, *ends, color=PALETTE[0], alpha=0.6, lw=0))
        labels.append("posterior, 90% band")
    low = min(band.lower.min(), posterior["lower"].min())
    high = max(band.upper.max(), posterior["upper"].max())
    if high > low:
        ax.set_ylim(low - 0.1 * (high - low), high + 0.4 * (high - low))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set_title(short(arm), **literal())
    style.legend(ax, handles, labels)
    return ax


def plot_prior_effect(fit: Fit, ax: Axes) -> Axes:
    """A restless fit's effect before the data count, beside its posterior's interval."""
    ax = style.prepare(ax, "What acting adds to the next reward, on average", "Share of the prior")
    drawn = fit._more_groups["prior"]["effect"].values.ravel()
    weights = np.full(len(drawn), 1 / len(drawn))
    ax.hist(drawn, 30, weights=weights, color=GREY, alpha=0.4)
    handles, labels = [ax.patches[0]], ["prior"]
    if not fit.settings.get("prior_only"):
        ends = fit.effect["lower"], fit.effect["upper"]
        handles.append(ax.axvspan(*ends, color=PALETTE[0], alpha=0.6, lw=0))
        labels.append("posterior, 90% interval")
    style.legend(ax, handles, labels)
    return ax


def _summaries(fit: Fit, ax: Axes) -> Axes:
    """What the curves were fitted to, against what they predict for another such log."""
    seen = fit._more_groups["observed_data"]["summary"].values
    replicated = fit._more_groups["posterior_predictive"]["summary"].values
    at = slice(None, None, -(-len(seen) // _POINTS))
    band = interval(replicated.reshape(-1, len(seen))[:, at])
    ax = style.prepare(ax, "Predicted mean, of an arm at a step", "Observed mean")
    ax.vlines(band.mean, band.lower, band.upper, color=GREY, alpha=0.5)
    inside = (band.lower <= seen[at]) & (seen[at] <= band.upper)
    ax.scatter(
        band.mean, seen[at], c=np.where(inside, PALETTE[0], PALETTE[1]).tolist(), s=14, zorder=3
    )
    return ax


def plot_checks(fit: Fit, ax: Axes) -> Axes:
    if "curve" in fit.posterior and "observed_data" in fit._more_groups:
        return _summaries(fit, ax)
    rows, ax = fit.checks, style.prepare(ax, "Observed, and predicted", "")
    place, inside = np.arange(len(rows)), rows["observed"].between(rows["lower"], rows["upper"])
    ax.hlines(place, rows["lower"], rows["upper"], color=GREY, lw=5, alpha=0.5)
    ax.scatter(
        rows["observed"], place, c=np.where(inside, PALETTE[0], PALETTE[1]).tolist(), zorder=3
    )
    ax.set_yticks(
        place,
        [short(each.removeprefix("Mean next reward "), 44) for each in rows["check"]],
        **literal(),
    )
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return ax
