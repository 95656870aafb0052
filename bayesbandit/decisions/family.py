"""What a family offers: one small record for each of its callers."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from bayesbandit.decisions.pilots import Pilots
from bayesbandit.decisions.problem import BaseProblem, Instance, Simulation
from bayesbandit.decisions.protocol import Environment, Feedback, Observation
from bayesbandit.decisions.registry import Learners
from bayesbandit.decisions.scoring import Backtests
from bayesbandit.results.display import TextTable
from bayesbandit.results.fit import Fit
from bayesbandit.results.words import reworded_table

Known = TypeVar("Known")  # the family's record of what any learner may know
Settings = TypeVar("Settings", bound=BaseProblem)
Figures = dict[str, np.ndarray]
Notes = Any  # the family's own TypedDict, which an agent keeps for it and saves as JSON
ArmFields = dict[str, Any]  # one arm's entries in the per-arm fields of `known`, by field
Pairs = list[tuple[Any, Any]]  # an arm's name and a value, as a caller gave them


class Simulator(NamedTuple, Generic[Known, Settings]):
    """What the evaluator needs: simulated problems, and a benchmark for regret."""

    problem: type[Settings]
    instance: Callable[[Settings, int, np.random.Generator], Instance]  # problem, rounds, rng
    environment: Callable[[Instance], Environment]
    # The reward that regret is measured from, by round; or the learner whose own run it is.
    benchmark: Callable[[Instance, Array], Array] | str
    # known, a learner's totals, the benchmark's totals -> the figures beyond reward and regret
    figures: Callable[[Known, Figures, Figures], Figures]
    known_from_fit: Callable[..., Known]  # fit, rounds, **options
    instance_from_fit: Callable[[Fit, Known, np.random.Generator], Instance]
    contenders: tuple[str | Mapping[str, Any], ...]  # the learners that `compare` usually tries
    horizon: int  # and for how many rounds
    # The rest are for Gymnasium. known, a round's action, the arms that were seen -> its cost
    charge: Callable[[Known, Any, Any], Any] = lambda known, action, seen: 0
    # The state [arm] on a scale of about 1, and anything else that a policy needs to know.
    in_view: Callable[[Any, Observation], list[Any]] = lambda known, now: [now.state / known.steps]


class States(Protocol):
    """How an agent keeps its arms' states, and what their outcomes mean."""

    @property
    def name(self) -> str:
        """The word for a state, such as "age"."""

    @property
    def outcome(self) -> str:
        """The word for an outcome, such as "reward"."""

    @property
    def observed(self) -> bool:
        """Whether every arm has an outcome in every round, which is its next state."""

    @property
    def shared(self) -> bool:
        """Whether all the arms have the same state, which is the person's."""

    def read(self, known: Any, notes: Notes, pairs: Pairs) -> np.ndarray:
        """Check the states that a caller gave."""

    def read_outcomes(self, known: Any, notes: Notes, pairs: Pairs) -> np.ndarray:
        """Check the outcomes that a caller gave."""

    def of_newcomer(self, known: Any) -> int:
        """Give the state of an arm that has just been added."""

    def advance(self, known: Any, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        """Give the next round's states, as far as the action tells."""

    def feedback(
        self, known: Any, notes: Notes, seen: np.ndarray, outcome: np.ndarray, after: np.ndarray
    ) -> Feedback:
        """Turn outcomes into a learner's feedback. `after` is what `advance` gave."""

    def columns(self, notes: Notes, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Give the columns of a log that `fit` reads, from each row's state, action and outcome."""


class Start(NamedTuple):
    """What an agent starts with."""

    known: Any
    state: np.ndarray  # [arm]; UNKNOWN where there is none
    spare: ArmFields  # of an arm that is yet to come
    notes: Notes
    more_arms: tuple[str, ...] = ()  # that follow the named ones, such as sending nothing


class Review(NamedTuple):
    """What there is to say of a round's choice."""

    warnings: list[str]
    groups: pd.DataFrame | None = None  # each one's share of it


class Today(NamedTuple):
    """What `next` asks a learner, and how it shows the answer."""

    known: Any
    observation: Observation
    options: pd.DataFrame  # a row for each action and arm
    order: str  # the column that sorts the decisions
    review: Callable[[pd.DataFrame], Review]  # from the options, with those `chosen`


class Deployment(NamedTuple, Generic[Known]):
    """What `Agent` and `next` need, to decide for real."""

    known: type[Known]
    groups: Mapping[str, type]  # the named tuples among its fields, by their names in a saved file
    states: States
    start: Callable[..., Start]  # fit or None, arms, rounds, **options
    new_arm: Callable[..., ArmFields]  # notes, **details
    # fit, current, its format, **options -> a `Today`, or for many people a `PeopleToday`
    today: Callable[..., Any]
    mean_policy: str  # the learner that `--policy mean` names
    # The fit that decisions rest on, given whether the learner can choose to do nothing.
    view: Callable[[Fit, bool], Fit] = lambda fit, may_rest: fit


class Display(NamedTuple):
    """What the terminal, the plots and the page need, to show a fit."""

    title: str
    tables: Callable[[Fit, int], list[TextTable]]  # fit, the most rows
    plots: tuple[str, ...]  # of "curves", "indices", "schedule" and "cadences"
    benchmark: str
    other_regrets: str = ""
    step: str = ""  # a curve's axis
    importance: tuple[str, ...] = ("index",)  # the columns of `summary` that rank the arms
    # fit, some arms -> draws of the value of each cycle [draw, arm, cycle - 1]
    cycles: Callable[[Fit, list[int]], np.ndarray] | None = None
    simulated_flags: str = ""  # the flags that a fit of a simulated log needs
    reasons: Callable[[Fit, int], list[str]] = lambda fit, most: []  # why the first few are first

    def in_own_words(self, fit: Fit, most: int) -> list[TextTable]:
        """Give the tables, in the words of the fit's log."""
        return [reworded_table(fit, table) for table in self.tables(fit, most)]


class Family(NamedTuple):
    """All that the rest of the package knows of a family."""

    name: str
    fit: Callable[..., Fit]
    simulate: Callable[..., Simulation]
    learners: Learners
    simulator: Simulator
    deployment: Deployment
    display: Display
    backtests: Backtests
    pilots: Pilots
