"""Which of a fit's tables to show, and how to read them."""

import numpy as np

from bayesbandit.curves.fitting.steps import shown_tables
from bayesbandit.nudging.long_run import in_the_long_run
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.fit import Fit, draws_of


def tables(fit: Fit, most: int) -> list[TextTable]:
    when = "before" if fit.settings["cost"] is None else "after"
    summary = fit.summary.dropna(axis=1, how="all").sort_values("index", ascending=False)
    note = (
        f"The index is the reward a round, {when} cost, if the best cycle were known. So it is a "
        "little above what one advised cycle earns."
    )
    decay = summary.filter(regex="^(start|lasting|half_life)").columns
    tables = [text_table("Types of nudge", summary.drop(columns=decay), most, f"{note} {BRACKETS}")]
    if len(decay):  # format 1 has none
        note = "Half-lives are in rounds, and only a curve that clearly changes has one."
        tables.append(text_table("How they change with age", summary[["arm", *decay]], most, note))
    if "direct" in fit.tables:
        note = (
            "These compare rows close in time, with no model. Start and slope are those of a "
            "straight line in age, and the other terms are over all ages. The standard error, se, "
            "is blank where too few rows show it."
        )
        tables.append(text_table("Direct estimates against control", fit.direct, most, note))
    return shown_tables(fit, most, tables, [text_table("The best plan by cost", fit.by_cost, most)])


def cycles(fit: Fit, arms: list[int]) -> np.ndarray:
    """Give what each cycle earns [draw, arm, cycle - 1], for the arms at these positions."""
    costs = np.array([(fit.settings["cost"] or {}).get(arm, 0.0) for arm in fit.arms])
    return np.asarray(cycle_values(draws_of(in_the_long_run(fit), "curve")[:, arms], costs[arms]))
