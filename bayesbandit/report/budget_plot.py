"""The plot of what each budget of calls adds."""

from matplotlib.axes import Axes

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.report import style
from bayesbandit.report.plots import require
from bayesbandit.report.style import BLUE, GREY, ORANGE
from bayesbandit.results.fit import Fit
from bayesbandit.results.words import reworded

_LABELS = {
    "gain": "Next round's gain over no calls",
    "lasting_gain": "Lasting gain over no calls",
    "marginal_gain": "Next round's gain from one more call",
    "marginal_lasting_gain": "Lasting gain from one more call",
    "net_gain": "Lasting gain, less the calls' cost",
}


def plot_budget(fit: Fit, ax: Axes | None = None, *, show: str = "gain") -> Axes:
    """Plot what the list adds at each budget, with a 90% band and a line at the fit's own budget.

    Parameters
    ----------
    fit : Fit
        A restless fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    show : str
        The column of `fit.by_budget`: "gain", "lasting_gain", "marginal_gain",
        "marginal_lasting_gain" or, if the fit has a cost, "net_gain".

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import report, restless
    >>> fit = restless.fit(restless.simulate(arms=6, rounds=10).log, prior="independent")
    >>> report.plot_budget(fit).get_ylabel()
    "Next round's gain over no calls"
    """
    require(fit, "budget")
    if "by_budget" not in fit.tables:
        raise InputError("An earlier release saved this fit, with no by_budget. Fit the log again.")
    rows, budget = fit.by_budget, fit.settings["budget"]
    check_choice("column", show, [name for name in _LABELS if name in rows])
    if show.startswith("marginal"):  # the longest list has no next call
        rows = rows[rows["calls"] < rows["calls"].max()]
    xlabel, ylabel = reworded(fit, "Budget, in calls a round"), reworded(fit, _LABELS[show])
    ax = style.prepare(ax, xlabel, ylabel, whole_x=True)
    style.band(ax, rows["budget"], rows[f"{show}_lower"], rows[f"{show}_upper"], BLUE)
    ax.plot(rows["budget"], rows[show], color=BLUE, lw=2)
    ax.axhline(0, color=GREY, lw=0.8)
    line = ax.axvline(budget, color=ORANGE, ls="--")
    style.legend(ax, [line], [f"The fit's budget of {budget:,}"])
    return ax
