"""The plots of a fit and of a comparison."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.curves.direction import outcome_of
from bayesbandit.evaluation.comparison import Comparison
from bayesbandit.families import FAMILIES
from bayesbandit.models.priors import Z90
from bayesbandit.report import style
from bayesbandit.report.style import BLUE, GREY, ORANGE
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import number
from bayesbandit.results.words import reworded
from bayesbandit.tables.labels import find_label

NAMED_ARMS = 30  # the most that a plot can name
_POINTS = 14  # observed means on one curve; more are merged
_RANKS = 200  # points on a curve of indices; more are averaged
_INDEX = "Whittle index, with 90% interval"


def require(fit: Fit, plot: str) -> None:
    families = [name for name, family in FAMILIES.items() if plot in family.display.plots]
    if getattr(fit, "family", None) not in families:
        raise InputError(f"plot_{plot} needs a {' or '.join(families)} fit.")


def leading_arms(fit: Fit, most: int) -> list[str]:
    """List the arms whose curves matter most to the decision, in the fit's order."""
    keys = list(FAMILIES[fit.family].display.importance)
    return fit.summary.nlargest(most, keys).sort_index()["arm"].tolist()


def _observed(fit: Fit, arm: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return steps, means and standard errors, with neighbouring steps merged on a long curve."""
    rows = fit.observed[fit.observed["arm"] == arm]
    group = np.arange(len(rows)) // max(1, math.ceil(len(rows) / _POINTS))
    # Weights of 1/se² would favour the steps that happened to have few events.
    weight = rows["count"] / rows["count"].groupby(group).transform("sum")
    step = np.bincount(group, weight * rows["step"])
    mean = np.bincount(group, weight * rows["estimate"])
    return step, mean, np.bincount(group, (weight * rows["se"]) ** 2) ** 0.5


def curve_axes(fit: Fit, ax: Axes | None) -> Axes:
    """Label axes with the fit's step and outcome."""
    step, outcome = reworded(fit, FAMILIES[fit.family].display.step), outcome_of(fit)
    if fit.settings.get("control") is not None:
        outcome += ", against control"
    return style.prepare(ax, step, outcome, whole_x=True)


def plot_curves(fit: Fit, ax: Axes | None = None, *, arms: Sequence[str] | None = None) -> Axes:
    """Plot curves with 90% bands over the observed means. They are dashed beyond the data.

    Parameters
    ----------
    fit : Fit
        A nudging or recharging fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    arms : sequence of str, optional
        The arms to show. The default is the six that matter most.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import nudging, report
    >>> fit = nudging.fit(nudging.simulate(arms=2, rounds=300).log, shape="exponential")
    >>> report.plot_curves(fit, arms=["nudge-1"]).get_title()
    'nudge-1'
    """
    require(fit, "curves")
    if arms is None:
        arms = leading_arms(fit, 6)
    elif isinstance(arms, str):
        arms = [arms]
    arms = [fit.arms[find_label(arm, fit.arms, "arm")] for arm in arms]
    ax = curve_axes(fit, ax)
    lines = []
    for arm in arms:
        colour = style.arm_colour(fit.arms, arms, arm)
        curve = fit.curves[fit.curves["arm"] == arm]
        within_data = curve[~curve["extrapolated"]]
        style.band(ax, curve["step"], curve["lower"], curve["upper"], colour)
        lines += ax.plot(within_data["step"], within_data["mean"], color=colour, lw=2)
        ax.plot(curve["step"], curve["mean"], color=colour, lw=2, ls="--")
        step, mean, se = _observed(fit, arm)
        bars = Z90 * se if len(arms) <= 2 else None
        ax.errorbar(step, mean, bars, fmt="o", color=colour, ms=3, elinewidth=0.7, alpha=0.7)
    if fit.settings.get("control") is not None:
        ax.axhline(0, color=GREY, lw=0.8)
    if len(arms) == 1:
        style.title(ax, arms[0])
    else:
        style.legend(ax, lines, arms)
    return ax


def _indices_by_name(rows: pd.DataFrame, chosen: int, ax: Axes | None) -> Axes:
    ax = style.prepare(ax, _INDEX, "Arm")
    colours = np.where(rows["rank"] <= chosen, BLUE, GREY).tolist()
    ax.hlines(rows["rank"], rows["index_lower"], rows["index_upper"], colors=colours)
    ax.scatter(rows["index"], rows["rank"], c=colours, s=18, zorder=3)
    style.name_rows(ax, rows["rank"], rows["arm"])
    ax.set_ylim(len(rows) + 0.6, 0.4)
    return ax


def _indices_by_rank(rows: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = style.prepare(ax, "Rank of the arm", _INDEX)
    # Neighbouring ranks are averaged, so that the band stays readable at any size.
    group = np.arange(len(rows)) // math.ceil(len(rows) / _RANKS)
    means = rows[["rank", "index", "index_lower", "index_upper"]].groupby(group).mean()
    style.band(ax, means["rank"], means["index_lower"], means["index_upper"], BLUE, alpha=0.2)
    ax.plot(means["rank"], means["index"], color=BLUE, lw=2)
    ax.axhline(0, color=GREY, lw=0.8)
    return ax


def plot_indices(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot Whittle indices with 90% intervals, best first. Beyond 30 arms, ranks replace names.

    Parameters
    ----------
    fit : Fit
        A nudging or restless fit. A restless fit shows each arm in the state last seen, and a
        line where the budget runs out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import report, restless
    >>> fit = restless.fit(restless.simulate(arms=6, rounds=10).log, prior="independent")
    >>> len(report.plot_indices(fit).get_yticks())
    6
    """
    require(fit, "indices")
    rows = fit.summary[fit.summary["current"]] if "current" in fit.summary else fit.summary
    rows = rows.sort_values("index", ascending=False, kind="stable")
    rows = rows.assign(rank=np.arange(1, len(rows) + 1))
    budget = fit.settings.get("budget")
    if "listed" in rows and "cost" in fit.settings:  # which may end the list before the budget
        budget = int(rows["listed"].sum())
    named = len(rows) <= NAMED_ARMS
    chosen = 1 if budget is None else budget
    ax = _indices_by_name(rows, chosen, ax) if named else _indices_by_rank(rows, ax)
    ax.set(xlabel=reworded(fit, ax.get_xlabel()), ylabel=reworded(fit, ax.get_ylabel()))
    if budget and budget < len(rows):
        draw_line = ax.axhline if named else ax.axvline
        boundary = draw_line(budget + 0.5, color=ORANGE, ls="--")
        style.legend(ax, [boundary], [f"Top {budget:,} boundary"])
    return ax


def plot_schedule(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot the first rounds of the plan, for at most the 30 items that play most.

    Parameters
    ----------
    fit : Fit
        A recharging fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import recharging, report
    >>> log = recharging.simulate(arms=4, rounds=200).log
    >>> fit = recharging.fit(log, max_delay=4, shape="saturating")
    >>> report.plot_schedule(fit).get_xlabel()
    'Round'
    """
    require(fit, "schedule")
    arms = fit.schedule["arm"].value_counts().index[:NAMED_ARMS].tolist()
    plays = fit.schedule[fit.schedule["arm"].isin(arms)]
    ax = style.prepare(ax, reworded(fit, "Round"), reworded(fit, "Arm"), whole_x=True)
    ax.scatter(plays["round"], list(map(arms.index, plays["arm"])), marker="s", s=22, color=BLUE)
    style.name_rows(ax, range(len(arms)), arms)
    ax.set_ylim(max(len(arms), 1) - 0.4, -0.6)
    return ax


def plot_regret(
    comparison: Comparison, ax: Axes | None = None, *, problem: str | None = None
) -> Axes:
    """Plot each learner's mean regret with a 90% band, and its final regret in the legend.

    Of a learner with several settings it shows the best, and the first one dashed.

    Parameters
    ----------
    comparison : Comparison
        What `evaluate` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    problem : str, optional
        A value of `comparison.curves["problem"]`. The default is the first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import evaluate, report
    >>> comparison = evaluate("nudging", ["oracle", "random"], rounds=50, replicates=4)
    >>> len(report.plot_regret(comparison).lines)
    2
    """
    if not isinstance(comparison, Comparison):
        raise InputError("plot_regret needs a Comparison, which evaluate returns.")
    curves = comparison.curves
    problem = curves["problem"].iloc[0] if problem is None else problem
    check_choice("problem", problem, curves["problem"].unique())
    ax = style.prepare(ax, "Round", "Regret")
    lines, labels = [], []
    for learner, runs in curves[curves["problem"] == problem].groupby("learner", sort=False):
        final = runs.groupby("label", sort=False)["regret"].last()
        colour = style.learner_colour(str(learner))
        # If the first setting is the best, it is drawn once, solid.
        for label, dashes in {final.index[0]: "--", final.idxmin(): "-"}.items():
            run = runs[runs["label"] == label].drop_duplicates("round")
            regret, margin = run["regret"], Z90 * run["regret_se"]
            style.band(ax, run["round"], regret - margin, regret + margin, colour, alpha=0.15)
            lines += ax.plot(run["round"], regret, color=colour, ls=dashes, lw=1.8)
            labels.append(f"{style.short(str(label), 38)}: {number(final[label])}")
    style.legend(ax, lines, labels)
    if problem:
        style.title(ax, problem, 70)
    return ax
