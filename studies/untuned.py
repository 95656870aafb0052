"""The default learners away from home: other units, other noises, and other people's problems."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayesbandit.decisions.protocol import Feedback, Learner
from bayesbandit.decisions.registry import Entry
from bayesbandit.families import FAMILIES
from studies import bcor, recovering
from studies.evidence import Figure, Results, kept, least, table
from studies.playing import benchmark, earned, instances
from studies.yardstick import Check, tally

NOISES = (1.0, 0.3, 0.1, 0.02)
UNITS = {"× 0.01": (0.01, 0), "× 1": (1, 0), "× 1,000": (1000, 0), "+ 100": (1, 100)}
PROBLEMS = {  # rounds, and the problem
    ("nudging", "exponential"): (10_000, {}),
    ("nudging", "logit"): (10_000, {}),
    ("recharging", "concave"): (5_000, {}),
    ("recharging", "step"): (5_000, {}),
    ("restless", "wide-margin"): (50, {"arms": 100, "budget": 10}),
}


def _untold(family: str, known: Any, *, times: float, plus: float) -> Learner:
    """`thompson`, which is told no noise or scale, and sees every reward in other units."""
    changes: dict[str, Any] = {"noise_given": False, "scale_given": False}
    if family == "nudging":
        changes["costs"] = times * known.costs
    if family == "restless":
        changes = {"rewards": times * known.rewards + plus}
    learner = (
        FAMILIES[family].learners.table["thompson"].build(dataclasses.replace(known, **changes))
    )

    def update(state: Any, observation: Any, action: Any, feedback: Feedback) -> Any:
        news = feedback._replace(reward=times * feedback.reward + plus)
        return learner.update(state, observation, action, news)

    return learner._replace(update=update)


UNTOLD = {family: Entry(partial(_untold, family)) for family in FAMILIES}


def _in_units(name: str, generator: str) -> list[np.ndarray]:
    family, (rounds, keys) = FAMILIES[name], PROBLEMS[name, generator]
    problem = family.simulator.problem(generator=generator, **keys)
    drawn = instances(partial(family.simulator.instance, problem, rounds), 100, 0)
    rewards = [earned(family, "thompson", drawn, 0)] + [
        earned(family, UNTOLD[name], drawn, 0, times=float(times), plus=float(plus))
        for times, plus in UNITS.values()
    ]
    return list(benchmark(family, drawn, 0) - np.array(rewards))


def units(folder: Path) -> str:
    rows = []
    for name, generator in PROBLEMS:
        path = folder / f"units-{name}-{generator}.npy"
        told, *others = map(Figure, kept(path, partial(_in_units, name, generator)))
        rows.append([f"{name}, `{generator}`", *(each.over(told) for each in others)])
    judged = tally([each for row in rows for each in row[1:]], "≤", 1.25)
    return f"{table(['regret untold ÷ told', *UNITS], rows)}\n\n{judged}"


def noises(r: Results) -> str:
    regrets, ratios = [], []
    for family, optimists in (("nudging", ["dragon", "dragon-features"]), ("recharging", ["ucb"])):
        study = f"{family}-noises"
        for generator in r.study(study).study["problem"]["generator"]:
            regrets.append([f"{family}, `{generator}`"])
            ratios.append(regrets[-1].copy())
            for noise in NOISES:
                where = {"generator": generator, "noise": noise}
                ours = r.one(study, "thompson", **where)
                regrets[-1].append(ours)
                ratios[-1].append(ours.over(least(*(r.best(study, n, **where) for n in optimists))))
    columns = [f"noise {each:g}" for each in NOISES]
    parts = [
        table(["`thompson`'s regret", *columns], regrets),
        table(["÷ the best optimist's at its best", *columns], ratios),
        tally([each for row in ratios for each in row[1:]], "≤", 1.2, "the ratios"),
    ]
    return "\n\n".join(parts)


def _bcor() -> list[np.ndarray]:
    play = partial(earned, bcor.WORLD, problems=instances(bcor.instance, 200, 0), seed=0)
    learners = [play("thompson"), play(bcor.THEIRS), play(bcor.THEIRS, temperature=0.3)]
    learners += [play("logistic-greedy"), play("extreme-whittle", exploration=0.01)]
    return list(np.array([play(bcor.ORACLE), *learners]) - play("random"))


def _recovering(curves: Any) -> list[np.ndarray]:
    family, drawn = FAMILIES["recharging"], instances(partial(recovering.instance, curves), 100, 0)
    rewards = [earned(family, each, drawn, 0) for each in ("thompson", recovering.THEIRS)]
    return [benchmark(family, drawn, 0), *rewards]


def outside(folder: Path) -> str:
    oracle, *gains = map(Figure, kept(folder / "bcor.npy", _bcor))
    names = ["`thompson`", "theirs", "theirs at temperature 0.3"]
    names += ["`logistic-greedy`", "`extreme-whittle`, exploration 0.01"]
    first = table(
        ["BCoR", *names], [["share of the oracle's gain", *(g.over(oracle) for g in gains)]]
    )
    rows = []
    for curves in (recovering.logistic, recovering.peaked):
        path = folder / f"recovering-{curves.__name__}.npy"
        bound, ours, theirs = map(Figure, kept(path, partial(_recovering, curves)))
        lead = ours.less(theirs)
        rows.append([curves.__name__, *(each.over(bound) for each in (ours, theirs, lead))])
    header = ["recovering bandits: share of the LP bound", "`thompson`", "theirs", "our lead"]
    judged = Check("", gains[0].over(oracle), "≥", 0.68)
    target = f"Target for `thompson`: {judged.needed}, {judged.outcome}."
    return f"{first}\n\n{target}\n\n{table(header, rows)}"
