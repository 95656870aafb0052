"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.curves.fitting.steps import shown_tables
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.fit import Fit


def tables(fit: Fit, most: int) -> list[TextTable]:
    summary = fit.summary.sort_values(["rate", "prob_played"], ascending=False)
    note = (
        "Delay and rate (plays a round) are the plan's aims, and recovery is the delay at "
        "which 90% of the rise is done."
    )
    return shown_tables(fit, most, [text_table("Items", summary, most, f"{note} {BRACKETS}")])
