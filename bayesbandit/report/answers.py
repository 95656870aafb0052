"""The pictures of a backtest and of a sizing."""

import numpy as np
from matplotlib.axes import Axes

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.scoring import OWN
from bayesbandit.evaluation.backtesting import Backtest
from bayesbandit.evaluation.sizing import Sizing
from bayesbandit.report import style
from bayesbandit.report.style import GREY, PALETTE
from bayesbandit.results.intervals import counted

_GAIN = "Gain over choosing at random"


def _by_policy(result: Backtest, ax: Axes | None) -> Axes:
    rows, ax = result.policies, style.prepare(ax, f"{_GAIN}, with 90% interval", "")
    place = np.arange(len(rows))
    ax.hlines(place, rows["gain_lower"], rows["gain_upper"], color=PALETTE[0])
    marks = ax.plot(rows["gain"], place, "o", color=PALETTE[0])
    marks += ax.plot(rows["claimed"], place, "x", color=PALETTE[1])
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(place, rows["policy"] + np.where(rows["gain"].isna(), " (no verdict)", ""))
    ax.set_ylim(len(rows) - 0.5, -1.2)
    style.legend(ax, marks, ["In later rounds", "As the model claimed"])
    return ax


def plot_gain(result: Backtest, ax: Axes | None = None) -> Axes:
    """Each policy's gain in a backtest, beside the model's claim. In restless, by budget."""
    if not isinstance(result, Backtest):
        raise InputError("plot_gain needs what backtest returns.")
    if result.by_budget["gain"].isna().all():
        return _by_policy(result, ax)
    ax, lines, labels = style.prepare(ax, "Budget", f"{_GAIN}, a round"), [], []
    for name, colour in zip(result.policies.dropna(subset="gain")["policy"], PALETTE, strict=False):
        rows = result.by_budget[result.by_budget["policy"] == name]
        lines += ax.plot(rows["budget"], rows["gain"], color=colour, lw=2.2 if name == OWN else 1.2)
        labels.append(name)
        if name == OWN:
            ax.fill_between(
                rows["budget"],
                rows["gain_lower"],
                rows["gain_upper"],
                color=colour,
                alpha=0.18,
                lw=0,
            )
            lines += ax.plot(rows["budget"], rows["claimed"], color=colour, ls="--", lw=1.2)
            labels.append(f"{name}, as the model claimed")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.axvline(result.settings["budget"], color=GREY, ls=":")
    style.legend(ax, lines, labels)
    return ax


def plot_power(result: Sizing, ax: Axes | None = None) -> Axes:
    """The chance of the goal against the people, or against a fitted pilot's further rounds."""
    if not isinstance(result, Sizing):
        raise InputError("plot_power needs what size returns.")
    further, lines, labels = "rounds_so_far" in result.settings, [], []
    along, other = ("rounds", "people") if further else ("people", "rounds")
    ax = style.prepare(ax, "Further rounds" if further else "People", "Chance of the goal")
    for (count, rows), colour in zip(result.designs.groupby(other), PALETTE, strict=False):
        lines += ax.plot(rows[along], rows["power"], "o-", color=colour, ms=4)
        labels.append("The same design" if further else counted(count, "round"))
    lines.append(ax.axhline(result.settings["power"], color=GREY, ls="--"))
    if result.recommended:
        ax.axvline(result.recommended[along], color=GREY, ls=":")
    ax.set_ylim(0, 1.02)
    style.legend(ax, lines, [*labels, "The power asked for"])
    return ax
