"""The best plans of a fit, by type, by cost and by person."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.curves.direction import as_rewards
from bayesbandit.curves.fitting.moderation import typical_people
from bayesbandit.nudging.advice.plan import NOTHING, Plan, Prospects, best_plan
from bayesbandit.nudging.long_run import in_the_long_run
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.intervals import every, interval


def as_record(fit: Fit, plan: Plan) -> dict[str, Any]:
    """Sending nothing goes by the control group's label."""
    names = [*fit.arms, fit.settings["control"] or "nothing"]
    return {"arm": names[plan.arm], "cycle": plan.cycle, "value": plan.value}


def summary(fit: Fit, draws: Prospects, costs: np.ndarray, prob_best: np.ndarray) -> pd.DataFrame:
    """The index is the value of each draw's best cycle. The cycle is the best in expectation."""
    shape = len(draws.first), len(costs)
    index, own_cycle, cycle = np.empty(shape), np.empty(shape, int), np.empty(len(costs), int)
    for arm, worth in enumerate(draws.by_type(costs)):
        index[:, arm], own_cycle[:, arm] = worth.cycles.max(1), worth.cycles.argmax(1) + 1
        cycle[arm] = worth.cycles.mean(0).argmax() + 1
    lower, upper = np.quantile(own_cycle, [0.05, 0.95], axis=0, method="inverted_cdf")
    cycles = {"cycle": cycle, "cycle_lower": lower, "cycle_upper": upper}
    if fit.settings["cost"] is None:
        cycles = {name: pd.array([None] * len(costs), "Int64") for name in cycles}
    indices = interval(index).columns("index")
    return pd.DataFrame({"arm": fit.arms, **indices, **cycles, "prob_best": prob_best})


def by_cost(fit: Fit, means: Prospects, draws: Prospects) -> pd.DataFrame:
    """Give the best plan at round costs, from a tenth of the curves' range to twenty times it."""
    size = np.abs(means.later).max() if means.anchored else np.ptp(means.later)
    size = max(size, 0.01 * float(fit.constant_data["noise"]))
    powers_of_ten = 10.0 ** (np.floor(np.log10(size)) + np.arange(-2, 3))
    rows = []
    for cost in np.outer(powers_of_ten, [1, 2, 5]).ravel():
        if size / 10 <= cost <= 20 * size:
            rounded = float(f"{cost:.1g}")
            plan = best_plan(means, np.full(len(fit.arms), rounded), draws)
            rows.append({"cost": rounded, **as_record(fit, plan), "replace": plan.replace})
    return pd.DataFrame(rows)


def by_person(fit: Fit, means: Prospects, costs: np.ndarray) -> Fit:
    """Add the plans for people who differ from the average in a moderator."""
    rows, lines = [], []
    people = typical_people(as_rewards(fit)), typical_people(in_the_long_run(fit))
    for (who, first), (_, later) in zip(*people, strict=True):
        plan = best_plan(means._replace(first=first, later=later), costs)
        has_a_cycle = plan.arm != NOTHING and fit.settings["cost"] is not None
        rows.append({"who": who} | as_record(fit, plan) | ({} if has_a_cycle else {"cycle": None}))
        sent = "nothing" if plan.arm == NOTHING else repr(fit.arms[plan.arm])
        replaced = f", and replace it {every(plan.cycle)}" if has_a_cycle and plan.replace else ""
        lines.append(f"For people with {who}, the best guess is to send {sent}{replaced}.")
    if not rows:
        return fit
    table = pd.DataFrame(rows).astype({"cycle": "Int64"})
    return extended(fit, tables={"by_person": table}, details=lines[:6])
