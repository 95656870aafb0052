"""What the evaluator, the agent and the command line need to know of a family."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pydantic
from jax import Array

from bayesbandit.core.errors import InputError, unknown
from bayesbandit.core.protocol import Environment, Learner, Observation

Settings = Mapping[str, Any]


class Problem(pydantic.BaseModel):
    """The `[problem]` table of a study. Each family adds its own keys."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )

    generator: str
    availability: float = pydantic.Field(1.0, gt=0, le=1)


Model = TypeVar("Model", bound=pydantic.BaseModel)


def validated(model: type[Model], values: Mapping[str, Any], where: str) -> Model:
    """A pydantic model, whose complaints become one `InputError`."""
    for key in values:
        if key not in model.model_fields:
            raise unknown("key", key, model.model_fields, f" in {where}")
    try:
        return model(**{k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()})
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
            raise cause from None
        key = str(first["loc"][0])
        if first["type"] == "missing":
            raise InputError(f"{where} needs the key {key!r}. Add it.") from None
        problem = first["msg"].replace("Input should", "it should")
        raise InputError(f"In {where}, {key} is {first['input']!r}, but {problem}.") from None


def pilot_problem(
    model: type[Model], values: Mapping[str, Any], family: str, unused: tuple[str, ...] = ()
) -> Model:
    """The problem of a simulated log, without the keys that matter only in a study."""
    for key in ("availability", *unused):
        if key in values:
            raise InputError(f"A simulated {family} log has no {key}. Leave it out.")
    return validated(model, values, f"the {family} problem")


class Instance(NamedTuple):
    known: Any  # the family's record of what any learner may know
    truth: dict[str, Any]  # for the environment, and by name for the learners entitled to it


class Row(NamedTuple):
    """A learner in a family's table."""

    build: Callable[..., Learner]  # known, **settings
    sees: tuple[str, ...] = ()  # the parts of the truth that it is handed
    caveat: Callable[[Any, Settings], str | None] | None = None  # known, settings
    # known, the arrays of a state in format 1, known -> a fresh state; gives today's state
    upgrade: Callable[[Any, list[np.ndarray], Callable[[Any], Any]], Any] | None = None


def fitted(known: Any) -> Any:
    """What `current-plan` follows."""
    if known.fitted is None:
        raise InputError("current-plan follows a fit. Use it in a comparison or agent of a fit.")
    return known.fitted


class Rules(NamedTuple):
    hold: Callable[[Any, Observation, Any], Any]  # known, observation, action
    words: str


WITHIN_BUDGET = Rules(
    lambda known, observation, action: (action.sum() <= known.budget) & (action <= 1).all(),
    "give 1 to at most `budget` arms and 0 to the rest",
)


class Simulation(NamedTuple):
    """A simulated pilot, and the truth behind it."""

    log: pd.DataFrame
    truth: pd.DataFrame


class Opening(NamedTuple):
    """What an agent starts with."""

    known: Any
    state: np.ndarray  # [arm]; -1 where it is not known
    spare: dict[str, Any]  # every per-arm field of `known`, for one arm that is yet to come
    notes: dict[str, Any]  # JSON: the labels of the "states", or a reward's "baseline" and "rates"


class Desk(NamedTuple):
    """How an agent runs a family."""

    open: Callable[..., Opening]  # fit or None, arms, rounds, **options
    enrol: Callable[..., dict[str, Any]]  # notes, **options -> a new arm's fields of `known`
    # known -> the lowest state, and that of an arm never used; None where states are labels
    span: Callable[[Any], tuple[int, int]] | None
    advance: Callable[[Any, Any, Any], Any] | None  # known, state, action; None if observed


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family:
    name: str
    state_name: str  # what `Observation.state` holds
    unknown: str  # the part of the truth that only an oracle sees
    rules: Rules
    learners: Mapping[str, Row]
    contenders: tuple[Any, ...]  # the learners that `compare` tries on a fit
    horizon: int  # and for how many rounds
    # A setting's check, which takes its name and value and returns the value to use.
    checks: Mapping[str, Callable[[str, Any], Any]]
    vectors: tuple[str, ...] = ()  # settings whose single value is a list
    # The parts of the truth that a learner's settings declare known.
    declared: Callable[[Settings], tuple[str, ...]] = lambda settings: ()

    known: type
    problem: type[Problem]
    instance: Callable[[Any, int, np.random.Generator], Instance]  # problem, rounds, rng
    environment: Callable[[Instance], Environment]
    # The reward that regret is measured from, by round; None for the `oracle` learner's own run.
    benchmark: Callable[[Instance, Array], Array] | None
    # known, a learner's totals, the benchmark's totals -> the figures beyond reward and regret
    figures: Callable[[Any, dict, dict], dict[str, np.ndarray]]

    fit: Callable[..., Any]
    simulate: Callable[..., Any]
    next_round: Callable[..., Any]
    known_from_fit: Callable[..., Any]  # fit, rounds, **overrides
    instance_from_fit: Callable[[Any, Any, np.random.Generator], Instance]  # fit, known, rng
    check_model: Callable[[Any, Any], Any]  # a user's prior, known
    desk: Desk

    def legal(self, known: Any, observation: Observation, action: Any) -> Any:
        chosen = ((action == 0) | (observation.available & (action > 0))).all()
        return chosen & self.rules.hold(known, observation, action)

    def illegal(self, learner: str) -> InputError:
        return InputError(
            f"The learner {learner!r} took an illegal action. It must choose only available "
            f"arms, and {self.rules.words}."
        )
