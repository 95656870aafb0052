"""The plot of a trial."""

from matplotlib.axes import Axes

from bayesbandit.core.errors import InputError
from bayesbandit.evaluation.trial import Trial
from bayesbandit.report import style
from bayesbandit.report.style import GREY


def plot_trial(result: Trial, ax: Axes | None = None) -> Axes:
    """Plot each policy's gain over the control as the trial went on, with 90% bands.

    Parameters
    ----------
    result : Trial
        What `trial` returned. If its log had no times, only the final gains are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from bayesbandit import report, trial
    >>> log = {"policy": ["old", "new"] * 50, "reward": [1, 2, 3, 4] * 25}
    >>> report.plot_trial(trial(log, control="old")).get_xlabel()
    'Gain a person, in reward'
    """
    if not isinstance(result, Trial):
        raise InputError("plot_trial needs what trial returns.")
    *policies, control = result.policies["policy"]
    gain = f"Gain a person, in {result.settings['columns']['reward']}"
    if result.course["rounds"].nunique() == 1:
        ax, rows, place = style.prepare(ax, gain, ""), result.policies[:-1], range(len(policies))
        ax.hlines(place, rows["gain_lower"], rows["gain_upper"], color=style.BLUE)
        ax.plot(rows["gain"], place, "o", color=style.BLUE)
        ax.axvline(0, color=GREY, ls="--")
        style.name_rows(ax, place, policies)
        return ax
    ax, lines = style.prepare(ax, "Rounds since the trial began", gain, whole_x=True), []
    for policy in policies:
        rows = result.course[result.course["policy"] == policy]
        colour = style.arm_colour(policies, policies, policy)
        style.band(ax, rows["rounds"], rows["gain_lower"], rows["gain_upper"], colour)
        lines += ax.plot(rows["rounds"], rows["gain"], color=colour, lw=2)
    style.legend(ax, [*lines, ax.axhline(0, color=GREY, ls="--")], [*policies, control])
    return ax
