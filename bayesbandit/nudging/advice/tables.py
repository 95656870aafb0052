"""The best cycles of a fit, by type, by cost and by person."""

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.moderation import typical_people
from bayesbandit.nudging.long_run import in_the_long_run, shortest_cycle
from bayesbandit.nudging.planning.cycles import Cycle, allowed, best_of, cycle_values
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import every, interval


def best_allowed(fit: Fit, curves: np.ndarray, costs: np.ndarray | float) -> Cycle:
    """Find the best cycle on curves [arm, age] that keeps to the fit's limit on new nudges."""
    values = cycle_values(curves, np.broadcast_to(costs, len(curves)))
    return best_of(allowed(values, shortest_cycle(fit.settings)))


def cycle_draws(curves: np.ndarray, costs: np.ndarray, arm: int) -> np.ndarray:
    """Give what each cycle of one arm earns a round, as [draw, cycle - 1]."""
    return cycle_values(curves[:, [arm]].astype(float), costs[[arm]])[:, 0]


def summary(fit: Fit, costs: np.ndarray | None) -> pd.DataFrame:
    """The index is the value of each draw's best cycle. The cycle is the best in expectation."""
    curves, arms = draws_of(fit, "curve"), len(fit.arms)
    prices = np.zeros(arms) if costs is None else costs
    index, own_cycle = np.empty(curves.shape[:2]), np.empty(curves.shape[:2], int)
    cycle = np.empty(arms, int)
    for arm in range(arms):  # one at a time, as the draws of a large fit fill the memory
        values = allowed(cycle_draws(curves, prices, arm), shortest_cycle(fit.settings))
        index[:, arm], own_cycle[:, arm] = values.max(1), values.argmax(1) + 1
        cycle[arm] = values.mean(0).argmax() + 1
    lower, upper = np.quantile(own_cycle, [0.05, 0.95], axis=0, method="inverted_cdf")
    cycles = {"cycle": cycle, "cycle_lower": lower, "cycle_upper": upper}
    if costs is None:
        cycles = {name: pd.array([None] * arms, "Int64") for name in cycles}
    is_best = index == index.max(1, keepdims=True)
    prob_best = (is_best / is_best.sum(1, keepdims=True)).mean(0)
    indices = interval(index).columns("index")
    return pd.DataFrame({"arm": fit.arms, **indices, **cycles, "prob_best": prob_best})


def by_cost(fit: Fit) -> pd.DataFrame:
    """Give the best plan at round costs, from a tenth of the curves' range to twenty times it."""
    mean = draws_of(fit, "curve").mean(0)
    size = np.abs(mean).max() if fit.settings["anchored"] else np.ptp(mean)
    size = max(size, 0.01 * float(fit.constant_data["noise"]))
    powers_of_ten = 10.0 ** (np.floor(np.log10(size)) + np.arange(-2, 3))
    rows = []
    for cost in np.outer(powers_of_ten, [1, 2, 5]).ravel():
        if size / 10 <= cost <= 20 * size:
            rounded = float(f"{cost:.1g}")
            arm, cycle, value = best_allowed(fit, mean, rounded)
            rows.append({"cost": rounded, "arm": fit.arms[arm], "cycle": cycle, "value": value})
    return pd.DataFrame(rows)


def by_person(fit: Fit, costs: np.ndarray | None) -> Fit:
    """Add the plans for people who differ from the average in a moderator."""
    control, rows, lines = fit.settings["control"], list[tuple](), []
    for who, mean in typical_people(in_the_long_run(fit)):
        arm, cycle, value = best_allowed(fit, mean, 0.0 if costs is None else costs)
        if control is not None and value <= 0:
            rows.append((who, control, None, 0.0))
            lines.append(f"with {who}, nothing")
            continue
        rows.append((who, fit.arms[arm], None if costs is None else cycle, value))
        lines.append(f"with {who}, {fit.arms[arm]}")
        if costs is not None and cycle < fit.settings["max_life"]:
            lines[-1] += f", with a new one {every(cycle)}"
    if not rows:
        return fit
    table = pd.DataFrame(rows, columns=["who", "arm", "cycle", "value"]).astype({"cycle": "Int64"})
    plans = "; ".join(lines[:6])
    advice = f"That plan is for the average person. The best in expectation is: {plans}."
    return extended(fit, tables={"by_person": table}, advice=[advice])
