"""`bayesbandit.size`: how large a pilot must be, or what more of a fitted one is worth."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import pandas as pd

from bayesbandit import families
from bayesbandit.core.errors import (
    InputError,
    check_choice,
    check_keywords,
    check_number,
    check_seed,
    check_whole,
    with_warnings_logged,
)
from bayesbandit.core.files import PathLike
from bayesbandit.decisions.pilots import Extension, Scenario
from bayesbandit.evaluation.answer import Answer
from bayesbandit.evaluation.executors import check_executor, executor
from bayesbandit.evaluation.power import COLUMNS, FEWEST, Run, Task, run_batch, search
from bayesbandit.evaluation.progress import gathered
from bayesbandit.results.display import TextTable, text_table
from bayesbandit.results.fit import Fit, as_fit, prior_only_warning
from bayesbandit.results.intervals import chance, counted, roughly

_MORE = 0, 0.25, 0.5, 1, 2, 4, 8  # times a fitted pilot's rounds
_ALIKE = 0.11  # two powers this close are within 2.5 standard errors, with the fewest pilots


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sizing(Answer):
    """A sizing holds pilots of several sizes, and the smallest that will do.

    Attributes
    ----------
    designs : pandas.DataFrame
        The `people`, `rounds`, `power` and `loss` of each size. The power is the chance of the
        goal. The loss is what following the pilot's advice earns less than the best plan. From a
        fit, the rounds are further ones.
    recommended : dict or None
        The smallest of those designs that has the power asked for, or None if none has.
    advice, warnings, assumptions : list of str
        The answer in words, and what it rests on.
    settings : dict
        The goal, the power, the seed and the assumed numbers.
    """

    designs: pd.DataFrame
    recommended: dict[str, Any] | None

    def _tables(self) -> list[TextTable]:
        note = "power is the chance of the goal, and loss is that of following the pilot's advice."
        if "rounds_so_far" in self.settings:
            note += " rounds are further ones."
        return [text_table("Simulated pilots", self.designs, 30, note)]


class Question(NamedTuple):
    aim: str  # the goal, in words
    unit: str  # what a loss is for
    power: float
    seed: int


class Reply(NamedTuple):
    advice: list[str]
    designs: pd.DataFrame
    recommended: pd.DataFrame  # one of the designs, or none


def _people_or_rounds(usual: pd.Series, longer: pd.Series) -> str:
    lead = longer["power"] - usual["power"]
    if abs(lead) < _ALIKE:
        verdict = "More people and more rounds help about alike"
    elif lead > 0:
        verdict = "More rounds help more than more people"
    else:
        verdict = "More people help more than more rounds"
    return (
        f"{verdict}. With as many outcomes from {longer['people']:,.0f} people over "
        f"{longer['rounds']:,.0f} rounds, the chance is {chance(longer['power'])}."
    )


def _from_assumptions(run: Run, scenario: Scenario, question: Question) -> Reply:
    aim, unit, power, seed = question
    designs, people, longer = search(run, scenario.rounds, scenario.most_people, power, seed)
    recommended = designs[designs["people"] == people]
    rounds = counted(scenario.rounds, "round")
    if people is None:
        usual = designs.iloc[-1]
        advice = [
            f"No size will do: even {usual['people']:,.0f} people for {rounds} have only a "
            f"{chance(usual['power'])} chance of {aim}."
        ]
    else:
        usual = recommended.iloc[0]
        advice = [
            f"Run {people:,} people for {rounds}. The chance of {aim} is then "
            f"{chance(usual['power'])}, and the pilot's advice is expected to fall short of the "
            f"best plan by {roughly(usual['loss'])} {unit}."
        ]
    if people == FEWEST:
        advice.append(
            f"Fewer than {FEWEST} people cannot show how much people differ, so none were tried."
        )
    elif 2 * longer["people"].item() <= usual["people"] + 1:
        advice.append(_people_or_rounds(usual, longer.iloc[0]))
    return Reply(advice, pd.concat([designs, longer], ignore_index=True), recommended)


def _from_fit(run: Run, extension: Extension, question: Question, rounds: int | None) -> Reply:
    aim, unit, power, seed = question
    so_far = extension.rounds_so_far
    asked = so_far if rounds is None else check_whole("--rounds", rounds, 1, 10**7)
    more = sorted({asked, *(math.ceil(multiple * so_far) for multiple in _MORE)})
    # One seed gives every size the same truths, so that the sizes compare well.
    outcomes = run([Task(extension.people, each, (seed,)) for each in more])
    designs = pd.DataFrame(outcomes).assign(people=extension.people, rounds=more)[COLUMNS]
    now, then = outcomes[0], outcomes[more.index(asked)]
    worth = (
        f"Another {counted(asked, 'round')} would take the chance of {aim} from "
        f"{chance(now.power)} to {chance(then.power)}, and the advice's expected loss from "
        f"{roughly(now.loss)} to {roughly(then.loss)} {unit}."
    )
    if extension.doubt:
        return Reply([extension.doubt, worth], designs, designs[:0])
    recommended = designs[designs["power"] >= power][:1]
    if recommended.empty:
        verdict = (
            f"No size that was tried will do: {more[-1]:,} more rounds give a chance of "
            f"{chance(outcomes[-1].power)}."
        )
    elif least := recommended["rounds"].item():
        verdict = (
            f"Of the sizes tried, {least:,} more rounds is the least that reaches {power:.0%}."
        )
    else:
        verdict = "The pilot is large enough for that goal already."
    return Reply([worth, verdict], designs, recommended)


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
    """Find how large a pilot must be, or what more rounds of a fitted one are worth.

    Parameters
    ----------
    start : str, path or Fit
        A family's name, to size a new pilot. Or a fit or its file, to go on with that pilot.
    goal : {"effect", "decay", "best"}, optional
        What the pilot should find. "decay" also means recovery or fatigue. The default is "best"
        for a fit of several arms, and otherwise the family's first in docs/size.md.
    power : float
        The chance of the goal to reach, from 0.5 to 0.99.
    seed : int
        Of the simulated pilots.
    workers, scheduler, progress
        As in `evaluate`.
    **assumptions
        For a family, what is assumed of the world and the design, such as `effect`, `noise`,
        `spread` and `rounds`; docs/size.md lists them. For a fit, only the further `rounds`.

    Returns
    -------
    Sizing
        The `designs` that were tried, the `recommended` one, and the `advice` in words.

    Examples
    --------
    >>> sizing = size("nudging", goal="effect", effect=0.1, rounds=14)
    >>> 200 < sizing.recommended["people"] < 280
    True
    """
    fit = None if isinstance(start, str) and start.isalpha() else as_fit(start)
    family = families.family_named(fit.family if fit else str(start))
    pilots = family.pilots
    seed = check_seed(seed)
    power = check_number("--power", power, 0.5, 0.99)
    goal = goal or ("best" if fit and len(fit.arms) > 1 else next(iter(pilots.goals)))
    check_choice(f"{family.name} goal", goal, pilots.goals)
    check_executor(workers, scheduler)
    given = {name: each for name, each in assumptions.items() if each is not None}

    pilot: Scenario | Extension
    if fit is None:
        check_keywords(pilots.scenario, given, "assumption", f" for a {family.name} pilot")
        pilot = pilots.scenario(goal, **given)
    elif others := sorted(set(given) - {"rounds"}):
        flag = others[0].replace("_", "-")
        raise InputError(f"The fit stands in for the assumptions. Leave out --{flag}.")
    else:
        pilot = pilots.extension(fit, goal)

    question = Question(pilots.goals[goal], pilots.unit, power, seed)
    work = functools.partial(run_batch, family.learners.posterior, pilot.simulate)
    with executor(workers, scheduler) as execute:
        run = functools.partial(gathered, work, execute=execute, progress=progress)
        if isinstance(pilot, Scenario):
            reply, settings = _from_assumptions(run, pilot, question), pilot.settings
        else:
            reply = _from_fit(run, pilot, question, given.get("rounds"))
            settings = {"rounds_so_far": pilot.rounds_so_far}
    sizing = Sizing(
        family=family.name,
        advice=reply.advice,
        warnings=prior_only_warning(fit),
        assumptions=pilot.assumptions,
        settings={"goal": goal, "power": power, "seed": seed, **settings},
        designs=reply.designs,
        recommended=next(iter(reply.recommended.to_dict("records")), None),
    )
    return with_warnings_logged(sizing)
