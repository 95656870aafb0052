"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.curves.moderation import moderation_tables
from bayesbandit.inference.display import BRACKETS, Shown, shown
from bayesbandit.inference.fit import Fit


def tables(fit: Fit, most: int) -> list[Shown]:
    summary = fit.summary.sort_values(["rate", "prob_played"], ascending=False)
    note = (
        "Delay and rate (plays a round) are the plan's aims, and recovery is the delay at "
        "which 90% of the rise is done."
    )
    return [shown("Items", summary, most, f"{note} {BRACKETS}"), *moderation_tables(fit, most)]
