"""All that an agent is, as one record."""

import dataclasses
import functools
from typing import Any

import numpy as np

from bayesbandit.decisions.family import ArmFields, Family, Notes
from bayesbandit.decisions.protocol import NEVER, UNKNOWN, widened
from bayesbandit.decisions.registry import Contender
from bayesbandit.live.engine import Engine, carried_over, engine_for
from bayesbandit.live.holdout import Holdout
from bayesbandit.live.journal import PlainEngine
from bayesbandit.live.ledger import Ledger
from bayesbandit.live.register import Register


@dataclasses.dataclass(kw_only=True)
class Memory:
    """Its arrays have a slot for each arm.

    They may have spare slots, so that most new arms compile nothing. Spare and retired slots are
    never available.
    """

    family: Family
    contender: Contender
    seed: int
    round: int
    names: list[str]
    notes: Notes
    known: Any
    spare: ArmFields  # of an arm that is yet to come
    learner: Any  # its state
    state: np.ndarray  # [slot]: the latest age, delay or state; -1 if there never was one
    heard: np.ndarray  # [slot]: the round that the state is of
    active: np.ndarray  # [slot]
    ledger: Ledger  # the decisions for one stream
    register: Register  # the people of batches, and their decisions
    holdout: Holdout

    @functools.cached_property
    def engine(self) -> Engine | PlainEngine:
        return engine_for(self.contender, self.known, self.seed)

    @functools.cached_property
    def last(self) -> np.ndarray:
        """The round in which each slot was last chosen."""
        last = np.full(len(self.state), -NEVER)
        for rows in self.ledger.blocks:
            chosen = rows["action"] > 0
            np.maximum.at(last, rows["arm"][chosen], rows["round"][chosen])
        return last

    @functools.cached_property
    def held_out(self) -> np.ndarray:
        """Whether each slot is held out, which it can be only where the arms are people."""
        held_out = np.zeros(len(self.state), bool)
        if self.family.deployment.states.observed:
            held_out[: len(self.names)] = self.holdout.contains(self.names)
        return held_out

    def with_arm(self, name: str, fields: dict[str, Any]) -> "Memory":
        """Give a copy with one more arm, which has those fields of `known`."""
        slot, known, learner = len(self.names), self.known, self.learner
        if slot == known.arms:
            known = widened(known, self.spare, slot + max(2, slot // 4))
        for field, value in fields.items():
            column = np.array(getattr(known, field))
            column[slot] = value
            known = dataclasses.replace(known, **{field: column})
        if extra := known.arms - self.known.arms:
            learner = carried_over(learner, Engine(self.contender, known, self.seed).start())
        state, heard, active = (
            np.pad(x, (0, extra)) for x in (self.state, self.heard, self.active)
        )
        state[slot], active[slot] = self.family.deployment.states.of_newcomer(known), True
        heard[slot] = -1 if state[slot] == UNKNOWN else self.round
        grown = dataclasses.replace(
            self,
            names=[*self.names, name],
            known=known,
            learner=learner,
            state=state,
            heard=heard,
            active=active,
        )
        grown.last = np.pad(self.last, (0, extra), constant_values=-NEVER)
        grown.held_out = np.pad(self.held_out, (0, extra))
        if self.family.deployment.states.observed:
            [grown.held_out[slot]] = self.holdout.contains([name])
        return grown
