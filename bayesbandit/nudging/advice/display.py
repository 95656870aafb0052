"""Which of a fit's tables to show, and how to read them."""

import numpy as np

from bayesbandit.curves.direction import outcome_of
from bayesbandit.curves.fitting.steps import shown_tables
from bayesbandit.nudging.long_run import in_the_long_run, restored_share
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import chance


def tables(fit: Fit, most: int) -> list[TextTable]:
    when = "before" if fit.settings["cost"] is None else "after"
    reward = repr(outcome_of(fit)) + (" avoided" if fit.settings.get("minimise") else "")
    summary = fit.summary.dropna(axis=1, how="all").sort_values("index", ascending=False)
    note = (
        f"index is what a type earns a round with its best cycle, in {reward}, {when} cost. cycle "
        "is the rounds between new nudges, and prob_best is the chance that the type is best."
    )
    if restored_share(fit) is not None:
        note += " The index is for someone who has long had the type: a first nudge may earn more."
    if nothing := fit.findings.get("prob_nothing"):
        note += f" The chance that sending nothing is best is {chance(nothing)}."
    decay = summary.filter(regex="^(start|lasting|half_life)").columns
    tables = [text_table("Types of nudge", summary.drop(columns=decay), most, f"{note} {BRACKETS}")]
    if len(decay):  # format 1 has none
        note = (
            "start is the curve at age 0, and lasting is where it settles. half_life is the rounds "
            "until half of that change, if the curve clearly changes."
        )
        tables.append(text_table("How they change with age", summary[["arm", *decay]], most, note))
    if "direct" in fit.tables:
        note = (
            "These compare rows close in time, with no model. Start and slope are those of a "
            "straight line in age, and the other terms are over all ages. The standard error, se, "
            "is blank where too few rows show it."
        )
        direct = text_table("Direct estimates against control", fit.direct, most, note)
        tables.append(direct.in_detail())
    note = "value is what the plan earns a round, if a new nudge has that cost."
    plans = fit.by_cost
    if "replace" in plans:  # formats 1 and 2 always replace
        every = plans["cycle"].astype(str).where(plans["replace"], "never")
        plans = plans.assign(cost=plans["cost"].map("{:g}".format), cycle=every).drop(
            columns="replace"
        )
    by_cost = text_table("The best plan by cost", plans, most, note)
    return shown_tables(fit, most, tables, [by_cost])


def cycles(fit: Fit, arms: list[int]) -> np.ndarray:
    """Give what each cycle earns [draw, arm, cycle - 1], for the arms at these positions."""
    costs = np.array([(fit.settings["cost"] or {}).get(arm, 0.0) for arm in fit.arms])
    return np.asarray(cycle_values(draws_of(in_the_long_run(fit), "curve")[:, arms], costs[arms]))
