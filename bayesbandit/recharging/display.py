"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.curves.fitting.steps import shown_tables
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.fit import Fit


def tables(fit: Fit, most: int) -> list[TextTable]:
    summary = fit.summary.sort_values(["rate", "prob_played"], ascending=False)
    note = (
        "The plan aims to show an item every `delay` rounds, which is `rate` times a round. "
        "prob_played is the chance that the truly best plan shows it. recovery is the rounds of "
        "rest by which it has regained 90%."
    )
    return shown_tables(fit, most, [text_table("Items", summary, most, f"{note} {BRACKETS}")])
