"""A family's clock: the age or delay that its curves run along, and that a decision restarts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import check_whole
from bayesbandit.curves.learning.personal import Columns, PersonalStates, RewardNotes
from bayesbandit.decisions.family import Pairs
from bayesbandit.decisions.protocol import PLAY, RENEW
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People, people_of
from bayesbandit.tables.table import Table

_NEVER = np.iinfo(np.int32).min


def _as_rounds(steps: np.ndarray, round: int) -> np.ndarray:
    return np.where(steps == NONE, _NEVER, round - steps).astype(np.int32)


def _as_steps(rounds: np.ndarray, round: int) -> np.ndarray:
    return np.where(rounds == _NEVER, NONE, round - rounds).astype(np.int32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Clock(PersonalStates):
    """A step is the number of rounds since the arm's clock restarted, of any size."""

    restart: int  # the action that restarts an arm's clock
    marks = "born", "first"  # the rounds in which it last restarted, and first did

    def read(self, known: Any, notes: RewardNotes, pairs: Pairs) -> np.ndarray:
        steps = (check_whole(f"The {self.name} of {arm!r}", at, self.first) for arm, at in pairs)
        return np.array([min(step, known.steps) for step in steps], int)

    def of_newcomer(self, known: Any) -> int:
        return int(known.steps)

    def columns(self, notes: RewardNotes, rows: Mapping[str, np.ndarray]) -> Columns:
        step = rows["state"].astype(int) * (rows["action"] != RENEW)
        if notes.get("idle", -1) >= 0:
            step = np.where(rows["arm"] == notes["idle"], np.nan, step)
        return {self.name: step, "reward": rows["outcome"]}

    def people_in(self, fit: Fit) -> People | None:
        return people_of(fit.constant_data)

    def read_steps(self, table: Table) -> np.ndarray:
        return np.nan_to_num(table.whole(self.name, self.first, limits.ROUNDS), nan=NONE)

    def moved(self, known: Any, people: People, action: np.ndarray) -> People:
        restarts = (action == self.restart) & (np.arange(known.arms) != self.idle(known))
        step = np.where(restarts, 1, people.step + (people.step != NONE))
        exposure = np.where(people.exposure == NONE, 2 * restarts - 1, people.exposure + 1)
        return people._replace(step=step, exposure=exposure)

    def marked(self, people: People, round: int) -> Columns:
        return {"born": _as_rounds(people.step, round), "first": _as_rounds(people.exposure, round)}

    def recalled(self, known: Any, marks: Columns, round: int) -> tuple[Any, Any]:
        return _as_steps(marks["born"], round), _as_steps(marks["first"], round)

    def logged_steps(self, people: People, shown: Columns) -> np.ndarray:
        return shown[self.name]

    def replayed(self, known: Any, played: Any, step: Any) -> tuple[Any, Any]:
        state = played * step.clip(self.first, self.first + known.steps - 1).astype(int)
        return state, played * jnp.where(step <= self.first, self.restart, PLAY)

    def outlook(self, known: Any, mean: Any) -> np.ndarray:
        return np.full((known.arms, known.steps), np.nan) if mean is None else np.asarray(mean)

    def batch_columns(self, rows: Mapping[str, np.ndarray]) -> Columns:
        has_none = rows["step"] < 0
        step = np.where(has_none, np.nan, rows["step"]) if has_none.any() else rows["step"]
        return {self.name: step, "reward": rows["outcome"]}
