"""How often the verdict is `act`, and how often that is wrong, with and without anything to gain."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesbandit
from studies import programmes, untidy
from studies.evidence import Figure, kept, table
from studies.untidy import Pilot, Wear, decaying, steady
from studies.yardstick import tally

LOGS, FIRST_SEED = 20, 5_000
VERDICTS = "act", "unclear", "hold"
_CONFOUNDED = "some, but staff chose"
_NONE = 1e-9  # a true gain below this is none
Judge = Callable[[np.random.Generator], tuple[str, float]]  # the verdict, and the plan's true gain


def absent(age: np.ndarray) -> np.ndarray:
    return np.zeros(np.shape(age))


def harmful(age: np.ndarray) -> np.ndarray:
    return -decaying(age)


def like_types(rng: np.random.Generator, wear: Wear) -> Pilot:
    """Four types do the same, with no control group. People differ, and so do days."""
    person, day = np.indices((120, 28)).reshape(2, -1)
    age = (day + rng.integers(14, size=120)[person]) % 14
    level = rng.normal(10, 2, 120)[person] + rng.normal(0, 0.4, 28)[day]
    reward = level + wear(age) + 2 * rng.standard_t(5, len(day))
    log = {"unit": person, "time": day, "age": age, "arm": rng.integers(4, size=len(day))}
    return Pilot(
        pd.DataFrame(log | {"reward": reward}), {}, np.tile(10 + wear(np.arange(14)), (4, 1))
    )


def idle_types(rng: np.random.Generator, wear: Wear) -> Pilot:
    """Four types are set against a control group, on a 0/1 outcome."""
    person, day = np.indices((300, 21)).reshape(2, -1)
    arm = rng.integers(5, size=len(day))
    chance = 0.1 + 0.5 * rng.beta(2, 8, 300)[person] + 0.08 * wear(day) * (arm < 4)
    log = {"unit": person, "age": day, "arm": np.array([*"abcd", "none"])[arm]}
    log["reward"] = 1 * (rng.random(len(day)) < chance)
    return Pilot(
        pd.DataFrame(log), {"control": "none"}, np.tile(0.08 * wear(np.arange(21)), (4, 1))
    )


def drifting(rng: np.random.Generator, wear: Wear) -> Pilot:
    """One nudge is sent to all from the first day, while the outcome drifts down."""
    log, flags, truth = untidy.no_control(rng, wear)
    return Pilot(log.assign(reward=log["reward"] - 0.02 * log["time"]), flags, truth)


def like_items(rng: np.random.Generator, wear: Wear) -> Pilot:
    """Five items sell alike, two at a time, in weeks that differ."""
    week = np.arange(200).repeat(2)
    item = np.concatenate([rng.permutation(5)[:2] for _ in range(200)])
    sold = rng.poisson(30 * rng.gamma(50, 0.02, 200)[week] * rng.gamma(25, 0.04, 400))
    log = pd.DataFrame({"time": week, "arm": item, "reward": sold})
    return Pilot(log, {"max_delay": 6}, np.full((5, 6), 30.0))


def all_alike(rng: np.random.Generator) -> programmes.Programme:
    """A call adds 0.25 for everyone in both states, which in log-odds is far more in state 1."""
    truth = np.tile([[0.2, 0.45], [0.7, 0.95]], (300, 1, 1))
    return programmes.run(lambda week: truth, np.full(20, 0.25), rng)


def nudges(
    make: Callable, wear: Wear, cost: float | None, rng: np.random.Generator
) -> tuple[str, float]:
    """With no cost there is no plan, so the gain is that of the likeliest type when new."""
    log, flags, truth = make(rng, wear)
    fit = bayesbandit.nudging.fit(log, **flags, cost=cost)
    kept = np.minimum(truth[:, -1], truth.mean(1) - (cost or 0) / truth.shape[1])
    default = 0.0 if "control" in flags else kept.mean()
    if fit.plan is None:
        return fit.verdict, truth[fit.summary["prob_best"].argmax(), 0] - default
    if fit.plan["arm"] not in fit.arms:
        return fit.verdict, 0.0
    arm, cycle = fit.arms.index(fit.plan["arm"]), fit.plan["cycle"]
    if fit.plan["replace"] or "control" in flags:
        return fit.verdict, (truth[arm, :cycle].sum() - cost) / cycle - default
    return fit.verdict, kept[arm] - default


def _played(truth: np.ndarray, shown: list[np.ndarray]) -> float:
    """Play a schedule out on the true curves, and give its payoff a round."""
    last, total = np.full(len(truth), -truth.shape[1]), 0.0
    for round, items in enumerate(shown):
        total += truth[items, np.minimum(round - last[items], truth.shape[1]) - 1].sum()
        last[items] = round
    return total / len(shown)


def items(make: Callable, wear: Wear, budget: int, rng: np.random.Generator) -> tuple[str, float]:
    log, flags, truth = make(rng, wear)
    fit = bayesbandit.recharging.fit(log, **flags, budget=budget)
    means = fit.curves["mean"].to_numpy().reshape(truth.shape)
    plays = bayesbandit.recharging.schedule(means, budget, 2_000).plays
    planned = [plays["arm"].to_numpy()[plays["round"] == round] for round in range(2_000)]
    at_random = [rng.permutation(len(truth))[:budget] for _ in range(20_000)]
    return fit.verdict, _played(truth, planned) - _played(truth, at_random)


def calls(make: Callable, rng: np.random.Generator) -> tuple[str, float]:
    log, truth, flags = make(rng)
    fit = bayesbandit.restless.fit(log, budget=programmes.BUDGET, **flags)
    adds, rows = (truth[:, :, 1, 1] - truth[:, :, 0, 1]).ravel(), fit.summary
    gain = adds[rows["listed"]].sum() - programmes.BUDGET * adds[rows["current"]].mean()
    return fit.verdict, gain


class Kind(NamedTuple):
    family: str
    log: str
    to_gain: str  # whether some plan clearly beats the default
    judge: Judge


KINDS = [
    Kind("nudging", "people differ", "yes", partial(nudges, untidy.people_differ, decaying, 0.3)),
    Kind("nudging", "weekdays", "yes", partial(nudges, untidy.weekdays, decaying, 0.1)),
    Kind("nudging", "revenue", "yes", partial(nudges, untidy.revenue, decaying, 1.0)),
    Kind("nudging", "parallel groups", "yes", partial(nudges, untidy.parallel_groups, steady, 0.5)),
    Kind("nudging", "ad clicks", "yes", partial(nudges, untidy.ad_clicks, decaying, 0.01)),
    Kind("nudging", "four types that wear", "yes", partial(nudges, like_types, decaying, 0.5)),
    Kind("recharging", "heavy users", "yes", partial(items, untidy.heavy_users, decaying, 1)),
    Kind("recharging", "seasons", "yes", partial(items, untidy.seasons, decaying, 2)),
    Kind("restless", "responders", "yes", partial(calls, programmes.responders)),
    Kind("restless", "some harmed", "yes", partial(calls, programmes.some_harmed)),
    Kind(
        "nudging",
        "people differ, no effect",
        "no",
        partial(nudges, untidy.people_differ, absent, 0.3),
    ),
    Kind(
        "nudging",
        "weekdays, no effect or cost",
        "no",
        partial(nudges, untidy.weekdays, absent, None),
    ),
    Kind("nudging", "four types, no effect", "no", partial(nudges, idle_types, absent, 0.02)),
    Kind(
        "nudging",
        "parallel groups, harm",
        "no",
        partial(nudges, untidy.parallel_groups, harmful, 0.5),
    ),
    Kind("nudging", "four like types", "no", partial(nudges, like_types, steady, 0.5)),
    Kind("nudging", "a drift, and no wear", "no", partial(nudges, drifting, steady, 0.2)),
    Kind("nudging", "rare clicks", "no", partial(nudges, untidy.rare_clicks, steady, 0.001)),
    Kind("recharging", "five like items", "no", partial(items, like_items, steady, 2)),
    Kind("restless", "habits", "no", partial(calls, programmes.habits)),
    Kind("restless", "all respond alike", "no", partial(calls, all_alike)),
    Kind("restless", "ramp-up", "no", partial(calls, programmes.ramp_up)),
    Kind("restless", "hidden trait", _CONFOUNDED, partial(calls, programmes.hidden_trait)),
    Kind("restless", "longest lapsed", _CONFOUNDED, partial(calls, programmes.longest_lapsed)),
]


def _runs(judge: Judge, first_seed: int) -> list[list[float]]:
    judged = (judge(np.random.default_rng(first_seed + log)) for log in range(LOGS))
    return [[VERDICTS.index(verdict), gain] for verdict, gain in judged]


def verdicts(folder: Path) -> str:
    rows, wrong, acts_on_a_gain = [], [], []
    for number, (family, log, to_gain, judge) in enumerate(KINDS):
        runs = partial(_runs, judge, FIRST_SEED + LOGS * number)
        verdict, gain = kept(folder / f"verdict-{family}-{log}.npy", runs).T
        acts = verdict == VERDICTS.index("act")
        wrong += list(gain[acts] < _NONE)
        acts_on_a_gain += list(acts) if to_gain == "yes" else []
        counts = np.bincount(verdict.astype(int), minlength=len(VERDICTS))
        rows.append([family, log, to_gain, *counts, (gain[acts] < _NONE).sum()])
    header = ["family", "log", "anything to gain", *(f"`{x}`" for x in VERDICTS), "`act` wrongly"]
    share_wrong, share_acted = (
        Figure(np.array(wrong, float)),
        Figure(np.array(acts_on_a_gain, float)),
    )
    return (
        f"{table(header, rows)}\n\nOf the {len(wrong)} verdicts of `act`, the share that is wrong "
        f"is {share_wrong}. {tally([share_wrong], '≤', 0.1)}\n\nOf the logs with something to "
        f"gain, the share that get `act` is {share_acted}. {tally([share_acted], '≥', 0.5)}"
    )
