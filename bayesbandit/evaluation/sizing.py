"""`bayesbandit.size`: how large a pilot must be, or what more of a fitted one is worth."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesbandit import families
from bayesbandit.core.errors import (
    InputError,
    announced,
    check_choice,
    check_keywords,
    check_number,
    check_seed,
    check_whole,
)
from bayesbandit.core.files import PathLike
from bayesbandit.decisions.pilots import Further, Pilots, World
from bayesbandit.evaluation.answer import Answer
from bayesbandit.evaluation.executors import Work, check_executor, executor
from bayesbandit.evaluation.progress import gathered
from bayesbandit.results.display import Shown, shown
from bayesbandit.results.fit import Fit, as_fit, unseen_data
from bayesbandit.results.intervals import chance, counted, number

_FEWEST, _LADDER = 10, 6  # people, and the rungs of the first search
_CHUNK, _LONGER = 10, 10  # pilots in a task, and tasks for the design with twice the rounds
# Each later search: its sizes about the answer so far, and the tasks for each.
_SEARCHES = ((0.5, 1, 2), 4), ((0.8, 1.25), 12)
_MORE = 0, 0.25, 0.5, 1, 2, 4, 8  # times a fitted pilot's rounds
COLUMNS = ["people", "rounds", "power", "loss"]

Gather = Callable[[Work, Sequence[Any]], list[Any]]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sizing(Answer):
    """Pilots of several sizes, and the smallest that will do. docs/size.md explains each part."""

    designs: pd.DataFrame
    recommended: dict[str, Any] | None

    def _tables(self) -> list[Shown]:
        note = "power is the chance of the goal, and loss is that of following the pilot's advice."
        note += " rounds are further ones." * ("rounds_so_far" in self.settings)
        return [shown("Simulated pilots", self.designs, 30, note)]


def _pilots(world: World, seed: int, task: tuple[int, ...]) -> np.ndarray:
    rng = np.random.default_rng([seed, *task])
    count = _CHUNK * min(max(world.cheap // (task[0] * task[1]), 1), 5)
    return np.mean([world.run(task[0], task[1], rng) for _ in range(count)], 0)


def _smoothed(tried: pd.DataFrame, people: np.ndarray) -> np.ndarray:
    """Their power: a probit in the root of the people, which is exact for a test of a mean."""
    sizes, share = tried["people"].to_numpy(), tried["power"].to_numpy()
    scale = np.exp(np.average(np.log(sizes), weights=share * (1 - share) + 1e-3))

    def normal(terms: np.ndarray, people: np.ndarray) -> np.ndarray:
        return terms[0] + np.exp(terms[1]) * (np.sqrt(people / scale) - 1)

    def misfit(terms: np.ndarray) -> float:
        z = normal(terms, sizes)
        fit = share @ special.log_ndtr(z) + (1 - share) @ special.log_ndtr(-z)
        return float(terms @ terms / 20 - _CHUNK * fit)

    return special.ndtr(
        normal(optimize.minimize(misfit, np.zeros(2), method="Nelder-Mead").x, people)
    )


def _search(
    world: World, power: float, seed: int, gather: Gather
) -> tuple[pd.DataFrame, int | None]:
    """The designs, the last of which has twice the rounds, and the fewest people that will do."""
    every, stages = (
        np.unique(np.geomspace(_FEWEST, world.most, 2_000).round().astype(int)),
        itertools.count(),
    )

    def simulated(sizes: np.ndarray, rounds: int, each: int) -> pd.DataFrame:
        people, stage = (
            np.unique(sizes.round().clip(_FEWEST, world.most).astype(int)).tolist(),
            next(stages),
        )
        tasks = list(itertools.product(people, [rounds], [stage], range(each)))
        found = gather(functools.partial(_pilots, world, seed), tasks)
        return pd.DataFrame(
            [(*task[:2], *means) for task, means in zip(tasks, found, strict=True)], columns=COLUMNS
        )

    def fewest(tried: pd.DataFrame) -> int:
        return int(every[min(int(np.searchsorted(_smoothed(tried, every), power)), len(every) - 1)])

    ladder = simulated(np.geomspace(_FEWEST, world.most, _LADDER + 1), world.rounds, 1)
    middle, tried = fewest(ladder), ladder[:0]
    for search, (around, each) in enumerate([*_SEARCHES, _SEARCHES[0], _SEARCHES[1]]):
        tried = pd.concat([tried, simulated(middle * np.array(around), world.rounds, each)])
        near = tried[tried["people"].between(middle / 4, middle * 4)]
        last, middle = middle, fewest(near)
        if search and 0.6 <= middle / last <= 1.6:
            break
    losses = near.groupby("people")["loss"].mean()
    people = np.unique([*losses.index, middle])
    loss = np.interp(np.log(people), np.log(losses.index), losses)
    table = pd.DataFrame(
        {"people": people, "rounds": world.rounds, "power": _smoothed(near, people), "loss": loss}
    )
    longer = (
        simulated(np.array([middle / 2]), 2 * world.rounds, _LONGER)
        .groupby(COLUMNS[:2], as_index=False)
        .mean()
    )
    enough = table["power"][people == middle].item() >= power
    return pd.concat([table, longer], ignore_index=True), middle if enough else None


def _record(row: pd.Series) -> dict[str, Any]:
    return {name: (int if name in COLUMNS[:2] else float)(row[name]) for name in COLUMNS}


def _from_assumptions(
    pilots: Pilots, world: World, aim: str, power: float, seed: int, gather: Gather
) -> dict[str, Any]:
    designs, people = _search(world, power, seed, gather)
    usual, longer = designs[:-1].set_index("people", drop=False), designs.iloc[-1]
    if people is None:
        top = usual.iloc[-1]
        advice = [
            f"No size will do: even {top['people']:,.0f} people for "
            f"{counted(world.rounds, 'round')} have "
            f"only a {chance(top['power'])} chance of {aim}."
        ]
    else:
        top = usual.loc[people]
        advice = [
            f"Run {people:,} people for {counted(world.rounds, 'round')}. The chance of {aim} is "
            f"then {chance(top['power'])}, and following the advice is expected to lose "
            f"{number(top['loss'])} {pilots.unit} against the best plan."
        ]
    if people == _FEWEST:
        advice.append(
            f"Fewer than {_FEWEST} people cannot show how much people differ, so none were tried."
        )
    elif 2 * longer["people"] <= top["people"] + 1:
        lead, luck = (
            longer["power"] - top["power"],
            2.5 * np.sqrt(0.16 / (_LONGER * _CHUNK) + 0.02**2),
        )
        which = (
            "More people and more rounds help about alike"
            if abs(lead) < luck
            else "More rounds help more than more people"
            if lead > 0
            else "More people help more than more rounds"
        )
        advice.append(
            f"{which}: {longer['people']:,.0f} people for {longer['rounds']:,.0f} rounds, as many "
            f"outcomes, have a chance of {chance(longer['power'])}."
        )
    return {
        "advice": advice,
        "designs": designs,
        "recommended": None if people is None else _record(top),
    }


def _extension(found: Further, seed: int, more: int) -> tuple[float, float]:
    return found.run(more, np.random.default_rng(seed))


def _from_fit(
    pilots: Pilots,
    found: Further,
    aim: str,
    power: float,
    rounds: int | None,
    seed: int,
    gather: Gather,
) -> dict[str, Any]:
    asked = found.rounds if rounds is None else check_whole("--rounds", rounds, 1, 10**7)
    more = sorted({asked, *(int(np.ceil(each * found.rounds)) for each in _MORE)})
    results = gather(functools.partial(_extension, found, seed), more)
    designs = pd.DataFrame(
        [(found.people, n, *each) for n, each in zip(more, results, strict=True)], columns=COLUMNS
    )
    now, then = designs.iloc[0], designs.iloc[more.index(asked)]
    advice = [
        f"Another {counted(asked, 'round')} would take the chance of {aim} from "
        f"{chance(now['power'])} to "
        f"{chance(then['power'])}, and the advice's expected loss from {number(now['loss'])} to "
        f"{number(then['loss'])} {pilots.unit}."
    ]
    enough = designs[designs["power"] >= power]
    if found.doubt:
        advice, enough = [found.doubt, *advice], enough[:0]
    elif enough.empty:
        advice.append(
            f"No size that was tried will do: {more[-1]:,} more rounds give a chance of "
            f"{chance(designs['power'].iloc[-1])}."
        )
    else:
        least = int(enough["rounds"].iloc[0])
        advice.append(
            f"Of the sizes tried, {least:,} more rounds is the least that reaches {power:.0%}."
            if least
            else "The pilot is large enough for that goal already."
        )
    return {
        "advice": advice,
        "designs": designs,
        "recommended": _record(enough.iloc[0]) if len(enough) else None,
    }


def size(
    start: str | PathLike | Fit,
    *,
    goal: str | None = None,
    power: float = 0.8,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **assumptions: Any,
) -> Sizing:
    """How large must a pilot be? `start` is a family's name, with the `assumptions` that
    docs/size.md lists, or a `Fit` or its file, with the further `rounds` to ask about.

    `goal` is "effect", "decay" or "best". The other keywords are as in `evaluate`.
    """
    fit = None if isinstance(start, str) and start.isalpha() else as_fit(start)
    family, seed = families.family_named(fit.family if fit else str(start)), check_seed(seed)
    pilots, power = family.pilots, check_number("--power", power, 0.5, 0.99)
    goal = goal or ("best" if fit and len(fit.arms) > 1 else next(iter(pilots.goals)))
    check_choice(f"{family.name} goal", goal, pilots.goals)
    check_executor(workers, scheduler)
    given = {name: each for name, each in assumptions.items() if each is not None}
    settings, aim = {"goal": goal, "power": power, "seed": seed}, pilots.goals[goal]
    if fit is None:
        check_keywords(pilots.world, given, "assumption", f" for a {family.name} pilot")
        world = pilots.world(goal, **given)
        search, words = (
            functools.partial(_from_assumptions, pilots, world, aim, power),
            world.assumptions,
        )
        settings |= world.settings
    else:
        if others := sorted(set(given) - {"rounds"}):
            raise InputError(
                f"The fit stands in for the assumptions. Leave out --{others[0].replace('_', '-')}."
            )
        found = pilots.further(fit, goal)
        search = functools.partial(_from_fit, pilots, found, aim, power, given.get("rounds"))
        words = found.assumptions
        settings["rounds_so_far"] = found.rounds
    # These tasks hold the interpreter's lock, so threads would only take turns.
    with executor(workers or 1, scheduler) as execute:
        parts = search(seed, functools.partial(gathered, execute=execute, progress=progress))
    return announced(
        Sizing(
            family=family.name,
            warnings=unseen_data(fit),
            assumptions=words,
            settings=settings,
            **parts,
        )
    )
