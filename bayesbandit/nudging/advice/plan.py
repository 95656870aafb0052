"""What a posterior over decay curves means: indices, cycles, and advice in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesbandit.core.errors import check_number
from bayesbandit.curves.fitting.moderation import typical_people
from bayesbandit.nudging.advice import renewing
from bayesbandit.nudging.long_run import planned, restored_share, shortest_cycle, worn
from bayesbandit.nudging.planning.cycles import Cycle, allowed, cycle_values
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import Interval, chance, counted, every, interval, number
from bayesbandit.tables.labels import by_label

Cost = float | Mapping[str, float] | None

ASSUMPTIONS = [
    "Each curve is that of the average person on the average day. Unless the shape is smooth or "
    "your own, it is assumed to change in one direction.",
    "Unless nudges were assigned at random, the curves show association only.",
]
_DOUBTS = "No nudge is expected", "It is not certain"
_UNRANKED = (
    "This log cannot tell which type is best. The types ran on different dates with no control "
    "group, so the ranking and prob_best hold only if the outcome did not drift."
)


def read_costs(cost: Cost, arms: list[str]) -> np.ndarray | None:
    if cost is None:
        return None
    given = (
        by_label(cost, arms, "arm", "--cost") if isinstance(cost, Mapping) else [cost] * len(arms)
    )
    return np.array([check_number("--cost", each, 0) for each in given])


def _best(fit: Fit, curves: np.ndarray, costs: np.ndarray | float) -> Cycle:
    """For mean curves to plan on."""
    values = allowed(
        cycle_values(curves, np.broadcast_to(costs, len(curves))), shortest_cycle(fit.settings)
    )
    arm, last = np.unravel_index(values.argmax(), values.shape)
    return Cycle(int(arm), int(last) + 1, float(values[arm, last]))


def _cycles_of(curves: np.ndarray, costs: np.ndarray, arm: int) -> np.ndarray:
    """[draw, cycle - 1]: what each cycle of one arm earns a round."""
    return cycle_values(curves[:, [arm]].astype(float), costs[[arm]])[:, 0]


def _summary(fit: Fit, costs: np.ndarray | None) -> pd.DataFrame:
    """The index is each draw's best cycle value. The cycle is the best in expectation."""
    curves, prices = draws_of(fit, "curve"), np.zeros(len(fit.arms)) if costs is None else costs
    index, lengths = np.empty(curves.shape[:2]), np.empty(curves.shape[:2], int)
    cycle = np.empty(len(prices), int)
    for arm in range(len(prices)):  # one at a time, as the draws of a large fit fill the memory
        values = allowed(_cycles_of(curves, prices, arm), shortest_cycle(fit.settings))
        index[:, arm], lengths[:, arm] = values.max(1), values.argmax(1) + 1
        cycle[arm] = values.mean(0).argmax() + 1
    lower, upper = np.quantile(lengths, [0.05, 0.95], axis=0, method="inverted_cdf")
    best = index == index.max(1, keepdims=True)
    table = pd.DataFrame(
        {
            "arm": fit.arms,
            **interval(index).columns("index"),
            "cycle": cycle,
            "cycle_lower": lower,
            "cycle_upper": upper,
            "prob_best": (best / best.sum(1, keepdims=True)).mean(0),
        }
    )
    if costs is None:
        for name in ("cycle", "cycle_lower", "cycle_upper"):
            table[name] = pd.array([None] * len(table), "Int64")
    return table


def _by_cost(fit: Fit) -> pd.DataFrame:
    """The best plan at round costs, from a tenth of the curves' range to twenty times it."""
    mean = draws_of(fit, "curve").mean(0)
    size = np.abs(mean).max() if fit.settings["anchored"] else np.ptp(mean)
    size = max(size, 0.01 * float(fit.constant_data["noise"]))
    ladder = np.outer(10.0 ** (np.floor(np.log10(size)) + np.arange(-2, 3)), [1, 2, 5]).ravel()
    costs = [float(f"{cost:.1g}") for cost in ladder if size / 10 <= cost <= 20 * size]
    plans = [(cost, _best(fit, mean, cost)) for cost in costs]
    return pd.DataFrame(
        [{"cost": c, "arm": fit.arms[p.arm], "cycle": p.cycle, "value": p.value} for c, p in plans]
    )


def _disagreement(fit: Fit, plans: Mapping[str, Cycle]) -> list[str]:
    cycles = [plan.cycle for plan in plans.values()]
    if len({plan.arm for plan in plans.values()}) > 1:
        subject = "The winner"
    elif fit.change_detected and max(cycles) > 1.5 * min(cycles) + 1:
        subject = "The cycle"
    else:
        return []
    views = "; ".join(
        f"{shape} says {fit.arms[plan.arm]} {every(plan.cycle)}" for shape, plan in plans.items()
    )
    return [
        f"{subject} depends on the assumed shape of the decay, and plausible shapes disagree: "
        f"{views}. The data cannot tell them apart."
    ]


def _without_cost(summary: pd.DataFrame, staggered: bool) -> list[str]:
    lead = summary.loc[summary["prob_best"].idxmax()]
    return [
        "How often to replace a nudge depends on what a new one costs. Give --cost, in units "
        "of the outcome; until then, the table by cost shows the best plan at each.",
        _UNRANKED
        if staggered
        else f"Before any cost, {lead['arm']} pays most, with chance {chance(lead['prob_best'])}.",
    ]


def _cycles_in_words(row: pd.Series, life: int) -> str:
    """The fit cannot rule out cycles that it did not consider."""
    lower, upper = row["cycle_lower"], row["cycle_upper"]
    if upper < life:
        return f"{lower} to {upper}"
    return f"{lower} to {upper} or more" if lower < upper else f"{upper} or more"


def _plan_in_words(
    fit: Fit, plan: Cycle, value: Interval, cost: float, staggered: bool, replace: bool
) -> list[str]:
    row = fit.summary.iloc[plan.arm]
    above = " above control" if fit.settings["control"] is not None else ""
    advice = [
        f"Send {row['arm']}, and replace it {every(plan.cycle)} "
        f"(90% interval {_cycles_in_words(row, fit.settings['max_life'])}). "
        f"After a cost of {number(cost)} for each new nudge, that earns {value} "
        f"a round{above}.",
    ]
    last = fit.posterior.sizes["step"] - 1
    if not replace:
        why = (
            "is not found to restore"
            if fit.settings["restoration"] is None
            else "is taken not to restore"
        )
        advice = [
            f"Send {row['arm']}, and do not replace it up to age {last}, the last fitted: a new "
            f"nudge {why} enough to repay its cost of {number(cost)}. At that age it earns "
            f"{value} a round{above}, and that may fall further."
        ]
        if fit.settings["restoration"] != 0:
            advice[0] += " The log cannot show whether replacing an older nudge pays."
    elif restored_share(fit) is not None:
        advice[0] += f" That is as of a person's round {last} with the type, and may fall further."
    if staggered:
        advice.append(_UNRANKED)
    elif len(fit.arms) > 1:
        close = " The pilot does not settle the choice." if row["prob_best"] < 0.75 else ""
        advice.append(f"The chance that it is the best type is {chance(row['prob_best'])}.{close}")
    if fit.settings["anchored"] and value.mean <= 0:
        advice.insert(0, "No nudge is expected to repay its cost: sending none may be best.")
    elif fit.settings["anchored"] and value.lower <= 0:
        advice.append("It is not certain that any nudge repays its cost.")
    if not replace:
        return advice
    if fit.change_detected is False and plan.cycle < fit.settings["max_life"]:
        advice.append("That cycle only hedges against a decay that the data do not show.")
    observed = int(np.flatnonzero(fit.constant_data["count"].values[plan.arm]).max(initial=-1)) + 1
    if plan.cycle > observed:
        advice.append(
            f"Ages from {observed} on are beyond the data, so this cycle is extrapolation."
        )
    elif plan.cycle == fit.settings["max_life"]:
        advice.append(
            "That is the longest cycle that was fitted, and a longer one may be better. "
            "--max-life extends the curves by extrapolation."
        )
    return advice


def _unsettled(fit: Fit, cycles: np.ndarray, lasting: np.ndarray) -> list[str]:
    """From draws of what each cycle earns, and of what one lasting nudge does. No gain is quoted,
    since the pilots that miss a real decay also understate it."""
    gain = interval(allowed(cycles, shortest_cycle(fit.settings)).max(1) - lasting)
    if gain.upper <= 0:
        return []
    return [
        "The pilot does not settle whether replacing pays. A larger one could find that it does."
    ]


def _first_nudge(fit: Fit, costs: np.ndarray) -> list[str]:
    """Where nothing pays in the long run."""
    curves = draws_of(fit, "curve")
    totals = curves.mean(0).cumsum(1) - costs[:, None]
    arm, last = np.unravel_index(totals.argmax(), totals.shape)
    if (total := interval(curves[:, arm, : last + 1].sum(1) - costs[arm])).lower <= 0:
        return []
    return [
        f"A person's first nudge does pay: {fit.arms[arm]}, sent for {counted(last + 1, 'round')}, "
        f"earns {total} in all after its cost."
    ]


def by_person(fit: Fit, costs: np.ndarray | None) -> Fit:
    """The plan for people who differ from the average in a moderator."""
    plans = [
        (who, _best(fit, mean, 0.0 if costs is None else costs))
        for who, mean in typical_people(planned(fit))
    ]
    if not plans:
        return fit
    idle, records, lines = fit.settings["control"], [], []
    for who, (arm, cycle, value) in plans:
        rests = idle is not None and value <= 0
        timed = costs is not None and not rests
        records.append(
            (
                who,
                idle if rests else fit.arms[arm],
                cycle if timed else None,
                0.0 if rests else value,
            )
        )
        often = f", with a new one {every(cycle)}" * (timed and cycle < fit.settings["max_life"])
        lines.append(f"with {who}, " + ("nothing" if rests else fit.arms[arm] + often))
    table = pd.DataFrame(records, columns=["who", "arm", "cycle", "value"]).astype(
        {"cycle": "Int64"}
    )
    advice = (
        f"That plan is for the average person. The best in expectation is: {'; '.join(lines[:6])}."
    )
    return extended(fit, tables={"by_person": table}, advice=[advice])


def _planning(
    fit: Fit, view: Fit, costs: np.ndarray, by_shape: Mapping[str, np.ndarray], staggered: bool
) -> Fit:
    curves, share, life = draws_of(view, "curve"), restored_share(fit), fit.settings["max_life"]
    plan, whole = _best(fit, curves.mean(0), costs), draws_of(fit, "curve")
    lasting, values = whole[..., -1], _cycles_of(curves, costs, plan.arm)[:, plan.cycle - 1]
    # A log that replaced its nudges, and shows no decay, has tried replacing and found nothing.
    tried = "restoration" in fit.posterior and fit.change_detected is False
    replace = (share is None and not tried) or plan.value > lasting.mean(0).max() + 1e-12 * abs(
        plan.value
    )
    if not replace:
        plan = Cycle(int(lasting.mean(0).argmax()), life, float(lasting.mean(0).max()))
        values = lasting[:, plan.arm]
    value, kept = interval(values), 1.0 if share is None else float(share.mean())
    even = renewing.break_even(
        whole[:, plan.arm].mean(0), costs[plan.arm], life, shortest_cycle(fit.settings)
    )
    limit, worth = renewing.limit_in_words(fit, costs, plan.cycle)
    advice = _plan_in_words(fit, plan, value, costs[plan.arm], staggered, replace)
    if not replace:
        advice += _unsettled(fit, _cycles_of(curves, costs, plan.arm), values)
    if (
        share is not None
        and fit.settings["anchored"]
        and value.lower <= 0
        and (first := _first_nudge(fit, costs))
    ):
        advice = [
            f"Once it is no longer new, {each[0].lower()}{each[1:]}"
            if each.startswith(_DOUBTS)
            else each
            for each in advice
        ] + first
    plans = {
        shape: _best(fit, worn(mean, kept)[:, :life], costs) for shape, mean in by_shape.items()
    }
    found = {
        "arm": fit.arms[plan.arm],
        "cycle": plan.cycle,
        "replace": bool(replace),
        **value.named("value"),
    }
    return extended(
        fit,
        advice=[*advice, *renewing.in_words(fit, even), *limit],
        warnings=_disagreement(fit, plans) if replace else [],
        findings={
            "plan": found | ({} if worth is None else {"renewal_worth": worth}),
            "restoration": renewing.finding(fit, even),
        },
    )


def advise(
    fit: Fit, costs: np.ndarray | None, by_shape: Mapping[str, np.ndarray], staggered: bool
) -> Fit:
    """Plan on the mean curves, which is best in expectation, and value that plan on every draw.
    `staggered` is whether a drift over the dates would favour some types."""
    view = planned(fit)
    tables = {"summary": _summary(view, costs), "by_cost": _by_cost(view)}
    fit = extended(fit, assumptions=[renewing.assumption(fit), *ASSUMPTIONS], tables=tables)
    if costs is not None:
        return _planning(fit, view, costs, by_shape, staggered)
    advice = _without_cost(fit.summary, staggered) + renewing.in_words(fit, None)
    return extended(
        fit, advice=advice, findings={"plan": None, "restoration": renewing.finding(fit, None)}
    )
