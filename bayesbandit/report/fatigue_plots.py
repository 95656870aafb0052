"""The plots of a fit of fatigue."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.curves.direction import outcome_of
from bayesbandit.families import FAMILIES
from bayesbandit.models.priors import Z90
from bayesbandit.report import style
from bayesbandit.report.plots import leading_arms, require
from bayesbandit.report.style import GREY
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import interval
from bayesbandit.results.words import reworded

_TICKS = np.array([1, 2, 3, 4, 7, 14, 28, 56])
_TYPES = 4  # the most in one plot


def plot_cadences(fit: Fit, ax: Axes | None = None, *, show: str = "value") -> Axes:
    """Plot each cadence's worth or its leavers, with 90% bands, and a dot at the advised one.

    Parameters
    ----------
    fit : Fit
        A fatigue fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    show : {"value", "gain", "leavers"}
        The column of `by_cadence` to plot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import fatigue, report
    >>> fit = fatigue.fit(fatigue.simulate().log, control="none", shape="exponential")
    >>> report.plot_cadences(fit).get_xlabel()
    'Rounds from one send to the next'
    """
    require(fit, "cadences")
    if fit.plan is None:
        raise InputError("A fit of the priors alone has no plan. Fit without prior_only.")
    check_choice("column to show", show, ("value", "gain", "leavers"))
    table, horizon = fit.by_cadence, reworded(fit, f"{fit.settings['horizon']:,} rounds")
    label = {
        "value": f"{outcome_of(fit)} a person in {horizon}",
        "gain": f"Gain a person in {horizon}",
        "leavers": f"People who leave in {horizon}",
    }
    ax = style.prepare(ax, reworded(fit, "Rounds from one send to the next"), label[show])
    arms, lines = leading_arms(fit, _TYPES), []
    for arm in arms:
        rows, colour = table[table["arm"] == arm], style.arm_colour(fit.arms, arms, arm)
        every = rows["every"].to_numpy(int)
        advised = (every == fit.plan["every"]) & (arm == fit.plan["arm"])
        style.band(ax, every, rows[f"{show}_lower"], rows[f"{show}_upper"], colour)
        lines += ax.plot(every, rows[show], "o-", color=colour, lw=2, markevery=advised.tolist())
    lines.append(ax.axhline(table[show].iloc[0], color=GREY, ls="--"))
    ax.set_xscale("log")
    ticks = _TICKS[table["every"].max() >= _TICKS]
    ax.set_xticks(ticks, list(map(str, ticks)))
    ax.xaxis.set_minor_locator(NullLocator())
    if show == "leavers":
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax, lines, [*arms, "never"])
    return ax


def _dose_axes(fit: Fit, ax: Axes, label: str) -> Axes:
    return style.prepare(ax, reworded(fit, FAMILIES[fit.family].display.step), label)


def _curve(fit: Fit, arm: str, ax: Axes, colour: str) -> list:
    curve = fit.curves[fit.curves["arm"] == arm]
    within_data = curve[~curve["extrapolated"]]
    style.band(ax, curve["dose"], curve["lower"], curve["upper"], colour)
    ax.plot(curve["dose"], curve["mean"], color=colour, lw=2, ls="--")
    return ax.plot(within_data["dose"], within_data["mean"], color=colour, lw=2)


def plot_effects(fit: Fit, ax: Axes) -> Axes:
    """Plot what a send adds at each dose, over its direct estimates."""
    arms, lines = leading_arms(fit, _TYPES), []
    _dose_axes(fit, ax, f"What a send adds to {outcome_of(fit)}").axhline(0, color=GREY, lw=0.8)
    for arm in arms:
        colour, rows = style.arm_colour(fit.arms, arms, arm), fit.observed.query("arm == @arm")
        lines += _curve(fit, arm, ax, colour)
        bars = Z90 * rows["se"]
        ax.errorbar(rows["dose"], rows["estimate"], bars, fmt="o", color=colour, ms=3, lw=0.7)
    style.legend(ax, lines, arms)
    return ax


def plot_baseline(fit: Fit, ax: Axes) -> Axes:
    _curve(fit, fit.settings["control"], ax, GREY)
    return _dose_axes(fit, ax, f"{outcome_of(fit)} with no send")


def plot_prior_effects(fit: Fit, ax: Axes) -> Axes:
    """Plot the first type's effect before the data count."""
    effect = fit._more_groups["prior"]["effect"]
    dose, draws = effect["dose"].values, effect.values[0, :, 0]
    _, lower, upper = interval(draws)
    handles = [style.band(ax, dose, lower, upper, GREY)]
    handles += ax.plot(dose, draws[:20].T, color=GREY, lw=0.7)[:1]
    ax.set_ylim(lower.min(), 1.5 * upper.max() - 0.5 * lower.min())  # with room for the legend
    style.legend(ax, handles, ["prior, 90% band", "prior draws"])
    return _dose_axes(fit, ax, f"What a send adds to {outcome_of(fit)}")
