"""Each plot draws on Matplotlib axes, new ones unless given, and returns them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.evaluation.comparison import Comparison
from bayesbandit.families import FAMILIES
from bayesbandit.report import style
from bayesbandit.report.style import GREY, PALETTE, literal, short
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import number
from bayesbandit.tables.labels import find_label

_NAMED = 30  # arms that a plot can name
_POINTS = 14  # observed means on one curve; more are merged
_Z = 1.645


def _require(fit: Fit, plot: str) -> None:
    families = [name for name, family in FAMILIES.items() if plot in family.display.plots]
    if getattr(fit, "family", None) not in families:
        raise InputError(f"plot_{plot} needs a {' or '.join(families)} fit.")


def leading_arms(fit: Fit, most: int) -> list[str]:
    """Of a fit of curves, the arms that matter most to the decision, in the fit's order."""
    keys = list(FAMILIES[fit.family].display.importance)
    return fit.summary.nlargest(most, keys).sort_index()["arm"].tolist()


def _observed(fit: Fit, arm: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps, means and standard errors, with neighbouring steps merged on a long curve."""
    rows = fit.observed[fit.observed["arm"] == arm]
    group = np.arange(len(rows)) // max(1, -(-len(rows) // _POINTS))
    # Weights of 1/se² would favour the steps that happened to have few events.
    share = rows["count"] / rows["count"].groupby(group).transform("sum")
    step, mean = (np.bincount(group, share * rows[name]) for name in ("step", "estimate"))
    return step, mean, np.bincount(group, (share * rows["se"]) ** 2) ** 0.5


def curve_labels(fit: Fit) -> tuple[str, str]:
    """Of the two axes."""
    columns = fit.settings["columns"]
    outcome = " ÷ ".join(columns[role] for role in ("reward", "trials") if role in columns)
    outcome += ", against control" * (fit.settings.get("control") is not None)
    return FAMILIES[fit.family].display.step, outcome


def plot_curves(fit: Fit, ax: Axes | None = None, *, arms: Sequence[str] | None = None) -> Axes:
    """Curves with 90% bands over the observed means, dashed beyond the data.

    By default, the six arms that matter most.
    """
    _require(fit, "curves")
    asked = leading_arms(fit, 6) if arms is None else [arms] if isinstance(arms, str) else arms
    positions = [find_label(arm, fit.arms, "arm") for arm in asked]
    controlled = fit.settings.get("control") is not None
    ax, lines = style.prepare(ax, *curve_labels(fit)), []
    for order, position in enumerate(positions):
        arm = fit.arms[position]
        colour = PALETTE[(position if len(fit.arms) <= len(PALETTE) else order) % len(PALETTE)]
        curve = fit.curves[fit.curves["arm"] == arm]
        inside = curve[~curve["extrapolated"]]
        ax.fill_between(
            curve["step"], curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0
        )
        lines += ax.plot(inside["step"], inside["mean"], color=colour, lw=2)
        ax.plot(curve["step"], curve["mean"], color=colour, lw=2, ls="--")
        x, y, se = _observed(fit, arm)
        bars = _Z * se if len(positions) <= 2 else None
        ax.errorbar(x, y, bars, fmt="o", color=colour, ms=3, elinewidth=0.7, alpha=0.7)
    if controlled:
        ax.axhline(0, color=GREY, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if len(positions) == 1:
        ax.set_title(short(fit.arms[positions[0]]), **literal())
    else:
        style.legend(ax, lines, [fit.arms[position] for position in positions])
    return ax


def plot_indices(fit: Fit, ax: Axes | None = None) -> Axes:
    """Whittle indices with 90% intervals, best first; for restless, in the states last seen and
    with the top-K boundary. Beyond 30 arms, the index against its rank."""
    _require(fit, "indices")
    rows, budget = fit.summary, fit.settings.get("budget")
    if "current" in rows:
        rows = rows[rows["current"]]
    rows = rows.sort_values("index", ascending=False, kind="stable")
    rank, label = np.arange(1, len(rows) + 1), "Whittle index, with 90% interval"
    boundary: Callable[..., Any]
    if len(rows) <= _NAMED:
        ax, boundary = style.prepare(ax, label, "Arm"), Axes.axhline
        colours = np.where(rank <= (budget or 1), PALETTE[0], GREY).tolist()
        ax.hlines(rank, rows["index_lower"], rows["index_upper"], colors=colours)
        ax.scatter(rows["index"], rank, c=colours, s=18, zorder=3)
        ax.set_yticks(rank, [short(arm, 24) for arm in rows["arm"]], **literal())
        ax.set_ylim(len(rows) + 0.6, 0.4)
    else:
        ax, boundary = style.prepare(ax, "Rank of the arm", label), Axes.axvline
        # Averaged over neighbouring ranks, so that the band stays readable at any size.
        shown = rows[["index", "index_lower", "index_upper"]].assign(rank=rank)
        shown = shown.groupby((rank - 1) // -(-len(rows) // 200)).mean()
        ax.fill_between(
            shown["rank"],
            shown["index_lower"],
            shown["index_upper"],
            color=PALETTE[0],
            alpha=0.2,
            lw=0,
        )
        ax.plot(shown["rank"], shown["index"], color=PALETTE[0], lw=2)
        ax.axhline(0, color=GREY, lw=0.8)
    if budget is not None and budget < len(rows):
        line = boundary(ax, budget + 0.5, color=PALETTE[1], ls="--")
        style.legend(ax, [line], [f"Top {budget:,} boundary"])
    return ax


def plot_schedule(fit: Fit, ax: Axes | None = None) -> Axes:
    """The first rounds of the plan, for at most the 30 items that play most."""
    _require(fit, "schedule")
    plays = fit.schedule
    arms = plays["arm"].value_counts().index[:_NAMED].tolist()
    plays = plays[plays["arm"].isin(arms)]
    ax = style.prepare(ax, "Round", "Item")
    ax.scatter(
        plays["round"],
        [arms.index(arm) for arm in plays["arm"]],
        marker="s",
        s=22,
        color=PALETTE[0],
    )
    ax.set_yticks(range(len(arms)), [short(arm, 24) for arm in arms], **literal())
    ax.set_ylim(max(len(arms), 1) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def plot_regret(
    comparison: Comparison, ax: Axes | None = None, *, problem: str | None = None
) -> Axes:
    """Mean regret with 90% bands. Of a sweep, it shows the best setting, and the first one dashed.

    The legend gives each one's final regret. `problem` picks a value of
    `comparison.curves["problem"]`, by default the first.
    """
    if not isinstance(comparison, Comparison):
        raise InputError("plot_regret needs a Comparison, which evaluate returns.")
    curves = comparison.curves
    problem = curves["problem"].iloc[0] if problem is None else problem
    check_choice("problem", problem, curves["problem"].unique())
    ax, lines, labels = style.prepare(ax, "Round", "Regret"), [], []
    for learner, runs in curves[curves["problem"] == problem].groupby("learner", sort=False):
        final = runs.groupby("label", sort=False)["regret"].last()
        colour = style.learner_colour(str(learner))
        for label, dashes in {final.index[0]: "--", final.idxmin(): "-"}.items():
            run = runs[runs["label"] == label].drop_duplicates("round")
            reach = _Z * run["regret_se"]
            ax.fill_between(
                run["round"],
                run["regret"] - reach,
                run["regret"] + reach,
                color=colour,
                alpha=0.15,
                lw=0,
            )
            lines += ax.plot(run["round"], run["regret"], color=colour, ls=dashes, lw=1.8)
            labels.append(f"{short(str(label), 38)}: {number(final[label])}")
    style.legend(ax, lines, labels)
    if problem:
        ax.set_title(short(problem, 70), **literal())
    return ax
