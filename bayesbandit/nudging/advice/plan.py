"""What a posterior over decay curves means: indices, cycles, and advice in plain words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import check_number
from bayesbandit.nudging.advice import renewing, tables
from bayesbandit.nudging.long_run import in_the_long_run, restored_share, shortest_cycle, worn
from bayesbandit.nudging.planning.cycles import Cycle, allowed
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import Interval, chance, counted, every, interval, number
from bayesbandit.tables.labels import by_label

Cost = float | Mapping[str, float] | None

ASSUMPTIONS = [
    "Each curve is that of the average person on the average day. Unless the shape is smooth or "
    "your own, it is assumed to change in one direction.",
    "Unless nudges were assigned at random, the curves show association only.",
]
_UNRANKED = (
    "This log cannot tell which type is best. The types ran on different dates with no control "
    "group, so the ranking and prob_best hold only if the outcome did not drift."
)


class _Choice(NamedTuple):
    """A choice is the plan that is advised."""

    arm: int
    cycle: int
    replace: bool  # whether replacing the nudge pays at all
    draws: np.ndarray  # of what it earns a round


def read_costs(cost: Cost, arms: list[str]) -> np.ndarray | None:
    if cost is None:
        return None
    if isinstance(cost, Mapping):
        return np.array(
            [check_number("--cost", x, 0) for x in by_label(cost, arms, "arm", "--cost")]
        )
    return np.full(len(arms), check_number("--cost", cost, 0))


def _choose(fit: Fit, curves: np.ndarray, costs: np.ndarray) -> _Choice:
    """Take the best cycle on the `curves` to plan on, unless one lasting nudge does as well."""
    arm, cycle, value = tables.best_allowed(fit, curves.mean(0), costs)
    lasting = draws_of(fit, "curve")[..., -1]
    # A log that replaced its nudges, and shows no decay, has tried replacing and found nothing.
    tried = "restoration" in fit.posterior and fit.change_detected is False
    restores_all = restored_share(fit) is None and not tried
    if restores_all or value > lasting.mean(0).max() + 1e-12 * abs(value):
        return _Choice(arm, cycle, True, tables.cycle_draws(curves, costs, arm)[:, cycle - 1])
    arm = int(lasting.mean(0).argmax())
    return _Choice(arm, fit.settings["max_life"], False, lasting[:, arm])


def _what_to_send(fit: Fit, choice: _Choice, cost: float) -> str:
    row, last = fit.summary.iloc[choice.arm], fit.posterior.sizes["step"] - 1
    earns = f"{interval(choice.draws)} a round"
    if fit.settings["control"] is not None:
        earns += " above control"
    if not choice.replace:
        given = fit.settings["restoration"]
        why = "is not found to restore" if given is None else "is taken not to restore"
        text = (
            f"Send {row['arm']}, and do not replace it up to age {last}, the last fitted: a new "
            f"nudge {why} enough to repay its cost of {number(cost)}. At that age it earns "
            f"{earns}, and that may fall further."
        )
        if given != 0:
            text += " The log cannot show whether replacing an older nudge pays."
        return text

    lower, upper = row["cycle_lower"], row["cycle_upper"]
    cycles = f"{lower} to {upper}"
    if upper >= fit.settings["max_life"]:  # the fit cannot rule out cycles that it did not consider
        cycles = f"{cycles if lower < upper else upper} or more"
    text = (
        f"Send {row['arm']}, and replace it {every(choice.cycle)} (90% interval {cycles}). After a "
        f"cost of {number(cost)} for each new nudge, that earns {earns}."
    )
    if restored_share(fit) is not None:
        text += f" That is as of a person's round {last} with the type, and may fall further."
    return text


def _how_sure_of_the_type(fit: Fit, arm: int, staggered: bool) -> list[str]:
    if staggered:
        return [_UNRANKED]
    if len(fit.arms) == 1:
        return []
    prob_best = fit.summary["prob_best"].iloc[arm]
    close = " The pilot does not settle the choice." if prob_best < 0.75 else ""
    return [f"The chance that it is the best type is {chance(prob_best)}.{close}"]


def _how_sure_of_the_cycle(fit: Fit, choice: _Choice) -> list[str]:
    lines, longest = [], fit.settings["max_life"]
    if fit.change_detected is False and choice.cycle < longest:
        lines.append("That cycle only hedges against a decay that the data do not show.")
    seen = np.flatnonzero(fit.constant_data["count"].values[choice.arm])
    if choice.cycle > (unseen := int(seen.max(initial=-1)) + 1):
        lines.append(f"Ages from {unseen} on are beyond the data, so this cycle is extrapolation.")
    elif choice.cycle == longest:
        lines.append(
            "That is the longest cycle that was fitted, and a longer one may be better. "
            "--max-life extends the curves by extrapolation."
        )
    return lines


def _may_yet_pay(fit: Fit, cycles: np.ndarray, lasting: np.ndarray) -> list[str]:
    """Compare draws of what each cycle earns with those of one lasting nudge. No gain is quoted,
    since the pilots that miss a real decay also understate it."""
    gain = interval(allowed(cycles, shortest_cycle(fit.settings)).max(1) - lasting)
    if gain.upper <= 0:
        return []
    return [
        "The pilot does not settle whether replacing pays. A larger one could find that it does."
    ]


def _first_nudge_pays(fit: Fit, costs: np.ndarray) -> list[str]:
    """Where a new nudge restores only part, the first may pay though no cycle does."""
    if restored_share(fit) is None:
        return []
    curves = draws_of(fit, "curve")
    totals = curves.mean(0).cumsum(1) - costs[:, None]
    arm, last = np.unravel_index(totals.argmax(), totals.shape)
    total = interval(curves[:, arm, : last + 1].sum(1) - costs[arm])
    if total.lower <= 0:
        return []
    return [
        f"A person's first nudge does pay: {fit.arms[arm]}, sent for {counted(last + 1, 'round')}, "
        f"earns {total} in all after its cost."
    ]


def _doubt_that_it_pays(value: Interval, first_pays: bool) -> str:
    doubt = "it is not certain that any nudge repays its cost."
    if value.mean <= 0:
        doubt = "no nudge is expected to repay its cost: sending none may be best."
    return f"Once it is no longer new, {doubt}" if first_pays else doubt.capitalize()


def _shapes_disagree(fit: Fit, by_shape: Mapping[str, np.ndarray], costs: np.ndarray) -> list[str]:
    share, plans = restored_share(fit), dict[str, Cycle]()
    for shape, mean in by_shape.items():
        mean = worn(mean, 1.0 if share is None else float(share.mean()))
        plans[shape] = tables.best_allowed(fit, mean[:, : fit.settings["max_life"]], costs)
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


def _without_costs(fit: Fit, staggered: bool) -> Fit:
    lead = fit.summary.loc[fit.summary["prob_best"].idxmax()]
    ranking = f"Before any cost, {lead['arm']} pays most, with chance {chance(lead['prob_best'])}."
    advice = [
        "How often to replace a nudge depends on what a new one costs. Give --cost, in units "
        "of the outcome; until then, the table by cost shows the best plan at each.",
        _UNRANKED if staggered else ranking,
        *renewing.in_words(fit, None),
    ]
    findings = {"plan": None, "restoration": renewing.finding(fit, None)}
    return extended(fit, advice=advice, findings=findings)


def advise(
    fit: Fit, costs: np.ndarray | None, by_shape: Mapping[str, np.ndarray], staggered: bool
) -> Fit:
    """Plan on the mean curves, which is best in expectation, and value that plan on every draw.

    `by_shape` has each plausible shape's mean curves. `staggered` says whether a drift over the
    dates would favour some types.
    """
    long_run = in_the_long_run(fit)
    fit = extended(
        fit,
        assumptions=[renewing.assumption(fit), *ASSUMPTIONS],
        tables={"summary": tables.summary(long_run, costs), "by_cost": tables.by_cost(long_run)},
    )
    if costs is None:
        return _without_costs(fit, staggered)

    curves = draws_of(long_run, "curve")
    choice = _choose(fit, curves, costs)
    value, cost = interval(choice.draws), costs[choice.arm]
    advice = [_what_to_send(fit, choice, cost), *_how_sure_of_the_type(fit, choice.arm, staggered)]
    first_nudge = []
    if fit.settings["anchored"] and min(value.lower, value.mean) <= 0:
        first_nudge = _first_nudge_pays(fit, costs)
        doubt = _doubt_that_it_pays(value, bool(first_nudge))
        advice = [doubt, *advice] if value.mean <= 0 else [*advice, doubt]
    if choice.replace:
        advice += _how_sure_of_the_cycle(fit, choice)
    else:
        advice += _may_yet_pay(fit, tables.cycle_draws(curves, costs, choice.arm), choice.draws)

    break_even = renewing.break_even(fit, choice.arm, cost)
    advice += first_nudge + renewing.in_words(fit, break_even)
    plan = {"arm": fit.arms[choice.arm], "cycle": choice.cycle, "replace": choice.replace}
    plan |= value.named("value")
    if fit.settings["renewals"] is not None:
        line, plan["renewal_worth"] = renewing.price_of_limit(fit, curves, costs, choice.cycle)
        advice.append(line)
    return extended(
        fit,
        advice=advice,
        warnings=_shapes_disagree(fit, by_shape, costs) if choice.replace else [],
        findings={"plan": plan, "restoration": renewing.finding(fit, break_even)},
    )
