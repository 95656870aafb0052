"""The plots of a backtest and of a sizing."""

import numpy as np
from matplotlib.axes import Axes

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.scoring import OWN
from bayesbandit.evaluation.backtesting import Backtest
from bayesbandit.evaluation.sizing import Sizing
from bayesbandit.report import style
from bayesbandit.report.style import BLUE, GREY, ORANGE, PALETTE
from bayesbandit.results.intervals import counted

_GAIN = "Gain over choosing at random"


def _by_policy(result: Backtest, ax: Axes | None) -> Axes:
    rows = result.policies
    ax = style.prepare(ax, f"{_GAIN}, with 90% interval", "")
    place = np.arange(len(rows))
    ax.hlines(place, rows["gain_lower"], rows["gain_upper"], color=BLUE)
    marks = ax.plot(rows["gain"], place, "o", color=BLUE)
    marks += ax.plot(rows["claimed"], place, "x", color=ORANGE)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(place, rows["policy"] + np.where(rows["gain"].isna(), " (no verdict)", ""))
    ax.set_ylim(len(rows) - 0.5, -1.2)
    style.legend(ax, marks, ["In later rounds", "As the model claimed"])
    return ax


def _by_budget(result: Backtest, ax: Axes | None) -> Axes:
    ax = style.prepare(ax, "Budget", f"{_GAIN}, a round")
    lines, labels = [], []
    for name, colour in zip(result.policies.dropna(subset="gain")["policy"], PALETTE, strict=False):
        rows = result.by_budget[result.by_budget["policy"] == name]
        lines += ax.plot(rows["budget"], rows["gain"], color=colour, lw=2.2 if name == OWN else 1.2)
        labels.append(name)
        if name == OWN:
            style.band(ax, rows["budget"], rows["gain_lower"], rows["gain_upper"], colour)
            lines += ax.plot(rows["budget"], rows["claimed"], color=colour, ls="--", lw=1.2)
            labels.append(f"{name}, as the model claimed")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.axvline(result.settings["budget"], color=GREY, ls=":")
    style.legend(ax, lines, labels)
    return ax


def plot_gain(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each policy's gain in a backtest, beside the model's claim.

    Parameters
    ----------
    result : Backtest
        What `backtest` returned. A restless one is plotted against the budget.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import backtest, report, restless
    >>> log = restless.simulate(arms=40, rounds=12).log
    >>> ax = report.plot_gain(backtest("restless", log, prior="independent"))
    >>> ax.figure.savefig("gain.png")
    """
    if not isinstance(result, Backtest):
        raise InputError("plot_gain needs what backtest returns.")
    if result.by_budget["gain"].isna().all():
        return _by_policy(result, ax)
    return _by_budget(result, ax)


def plot_power(result: Sizing, ax: Axes | None = None) -> Axes:
    """Plot the chance of reaching the goal against the size of a pilot.

    Parameters
    ----------
    result : Sizing
        What `size` returned. The size is in people or, for a fitted pilot, in further rounds.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import report, size
    >>> report.plot_power(size("nudging", effect=0.5, half_life=7)).get_xlabel()
    'People'
    """
    if not isinstance(result, Sizing):
        raise InputError("plot_power needs what size returns.")
    from_a_fit = "rounds_so_far" in result.settings
    varied, fixed = ("rounds", "people") if from_a_fit else ("people", "rounds")
    ax = style.prepare(ax, "Further rounds" if from_a_fit else "People", "Chance of the goal")
    lines, labels = [], []
    for (count, rows), colour in zip(result.designs.groupby(fixed), PALETTE, strict=False):
        lines += ax.plot(rows[varied], rows["power"], "o-", color=colour, ms=4)
        labels.append("The same design" if from_a_fit else counted(count, "round"))
    lines.append(ax.axhline(result.settings["power"], color=GREY, ls="--"))
    if result.recommended:
        ax.axvline(result.recommended[varied], color=GREY, ls=":")
    ax.set_ylim(0, 1.02)
    style.legend(ax, lines, [*labels, "The power asked for"])
    return ax
