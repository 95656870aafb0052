"""`bayesbandit.Agent`: any learner, with named arms, for a service to call."""

import dataclasses
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_seed, check_whole, unknown
from bayesbandit.core.files import PathLike
from bayesbandit.core.precision import float64
from bayesbandit.core.protocol import RENEW, Observation
from bayesbandit.core.usercode import Code
from bayesbandit.evaluation import registry
from bayesbandit.inference.fit import Fit
from bayesbandit.live import engine, feedback
from bayesbandit.live.ledger import UNKNOWN, Ledger
from bayesbandit.live.memory import Memory, load_memory, save_memory
from bayesbandit.restless.log import find_state
from bayesbandit.tables.labels import as_text, label_key


class Decision(NamedTuple):
    round: int  # give this to `observe`
    arms: tuple[str, ...]
    new: bool  # in nudging, whether to send a new nudge rather than the live one


def _names(given: Any) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError('Name the arms with a list, as in arms=["a", "b"].')
    names = [as_text(name) for name in given]
    if not names or not all(names) or len(set(map(label_key, names))) < len(names):
        raise InputError("Arms need names that are not blank, and that differ in more than case.")
    limits.check_size("The number of arms", len(names), limits.ARMS, "Run several agents.")
    return names


class Agent:
    """A learner that decides round by round, and takes feedback whenever it comes.

    `start` is a family's name, with `arms`, or a `Fit`. `learner` is as in `evaluate`, without
    sweeps. `rounds` is the horizon that confidence radii assume; the agent may run past it.
    Further keywords describe the problem: docs/live.md lists them by family.

    Calls are safe from several threads, and one that is refused changes nothing.

    >>> agent = Agent("recharging", "ucb", arms=["news", "sport"], budget=1)
    >>> decision = agent.decide()
    >>> agent.observe(decision.round, {decision.arms[0]: 1})
    >>> len(agent.history())
    1
    """

    @float64
    def __init__(
        self,
        start: str | Fit,
        learner: Any = "thompson",
        *,
        arms: Sequence[str] | None = None,
        rounds: int = 1000,
        seed: int = 0,
        model: Code | None = None,
        **problem: Any,
    ) -> None:
        fit = start if isinstance(start, Fit) else None
        family = registry.family_named(start.family if isinstance(start, Fit) else start)
        if fit is not None and arms is not None:
            raise InputError("The fit names the arms. Leave out arms=, and use add_arm for more.")
        names = fit.arms if fit else _names(arms)
        registry.check_keywords(family.desk.open, problem, "option", f" for a {family.name} agent")
        opening = family.desk.open(fit, names, check_whole("rounds", rounds, 2, 10**9), **problem)

        settings = dict(learner) if isinstance(learner, Mapping) else {"name": learner}
        name = settings.pop("name", None)
        settings = (
            registry.prior_of(fit, name, settings, model) if fit else {"model": model} | settings
        )
        # Defaults are pinned, so that a saved agent continues alike under a later release.
        contender = registry.contender(family, name, registry.defaults(family, name) | settings)
        recipe, known = contender.recipe, opening.known
        for part in recipe.sees(family):
            if getattr(known, part) is None:
                fix = "Choose one that learns." if part == family.unknown else f"Pass {part}=."
                raise InputError(f"The learner {recipe.name!r} must be told the true {part}. {fix}")
        if "model" in contender.settings and not recipe.own:
            family.check_model(dict(recipe.fixed)["model"], known)
        with recipe.answerable():
            state = engine.start(recipe, known, contender.numbers, check_seed(seed))
        self._adopt(
            Memory(
                family=family,
                contender=contender,
                seed=int(seed),
                round=0,
                names=names,
                notes=opening.notes,
                known=known,
                spare=opening.spare,
                learner=state,
                state=np.array(opening.state),
                # The last state in a log is older than the agent's first round.
                heard=np.full(len(names), -1 if family.desk.advance is None else 0),
                active=np.ones(len(names), bool),
                ledger=Ledger(),
            )
        )

    def _adopt(self, memory: Memory) -> None:
        self._memory, self._lock = memory, threading.Lock()
        self._slots = {label_key(name): slot for slot, name in enumerate(memory.names)}
        self._slots |= {name: slot for slot, name in enumerate(memory.names)}

    def __repr__(self) -> str:
        memory = self._memory
        name = memory.contender.recipe.name
        return (
            f"<Agent: {memory.family.name}, {name}, {len(self.arms):,} arms, round {self.round:,}>"
        )

    @property
    def arms(self) -> list[str]:
        """Those that are not retired."""
        return [
            name for name, on in zip(self._memory.names, self._memory.active, strict=False) if on
        ]

    @property
    def round(self) -> int:
        """The round of the next decision."""
        return self._memory.round

    def _slot(self, name: Any) -> int:
        slot = self._slots.get(name) if isinstance(name, str) else None
        if slot is None and (slot := self._slots.get(label_key(name))) is None:
            raise unknown("arm", name, self._memory.names)
        return slot

    def _read(self, given: Any, what: str, states: bool) -> tuple[np.ndarray, np.ndarray]:
        """Slots and values, from a mapping of arms to states or to rewards."""
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"Give each arm's {what} in a mapping, as in {{'a': 1}}.")
        memory, pairs = self._memory, list(given.items())
        slots = np.array([self._slot(name) for name, _ in pairs], int)
        if len(set(slots.tolist())) < len(slots):
            raise InputError(f"An arm's {what} is given twice. Give it once.")
        if not states:
            bare = ((name, int(v) if isinstance(v, bool | np.bool_) else v) for name, v in pairs)
            return slots, np.array(
                [check_number(f"The reward of {name!r}", v, -1e100, 1e100) for name, v in bare]
            )
        if memory.family.desk.span is None:
            found = {
                value: find_state(value, memory.notes["states"]) for value in {v for _, v in pairs}
            }
            return slots, np.array([found[value] for _, value in pairs], int)
        low, high = memory.family.desk.span(memory.known)
        values = [min(check_whole(f"The {what} of {name!r}", v, low), high) for name, v in pairs]
        return slots, np.array(values, int)

    @float64
    def decide(
        self, states: Mapping[str, Any] | None = None, *, unavailable: Iterable[str] = ()
    ) -> Decision:
        """Choose this round's arms.

        The agent keeps ages and delays itself, and `states` corrects them. Restless arms need a
        state at first; later, one that is not given or observed is taken to be the last known.
        A restless state given here is also the last round's feedback, unless that has come.
        """
        with self._lock:
            memory, desk = self._memory, self._memory.family.desk
            slots, given = self._read(
                {} if states is None else states, memory.family.state_name, True
            )
            state, heard, available = memory.state.copy(), memory.heard.copy(), memory.active.copy()
            state[slots], heard[slots] = given, memory.round
            resting = [unavailable] if isinstance(unavailable, str) else unavailable
            available[[self._slot(name) for name in resting]] = False
            if (lacking := np.flatnonzero(available & (state < 0))).size:
                raise InputError(
                    f"Arm {memory.names[lacking[0]]!r} has no state yet. Give it in states=."
                )
            learner = memory.learner
            revised: dict[int, feedback.Rows] = {}
            if desk.advance is None and slots.size:
                learner, revised = feedback.implied(memory, slots, given)

            recipe, numbers, _ = memory.contender
            observation = Observation._make([np.int64(memory.round), available, state.clip(0)])
            with recipe.answerable():
                learner, chosen = engine.act(
                    recipe, memory.known, numbers, memory.seed, learner, observation
                )
            action = np.asarray(chosen)
            if recipe.own and not memory.family.legal(memory.known, observation, action):
                raise memory.family.illegal(recipe.name)

            memory.learner = learner
            for round, rows in revised.items():
                memory.ledger.write(round, rows)
            feedback.record(memory, state, heard, action)
            arms = tuple(memory.names[slot] for slot in np.flatnonzero(action))
            return Decision(memory.round - 1, arms, bool((action == RENEW).any()))

    @float64
    def observe(self, round: int | Decision, outcomes: Mapping[str, Any]) -> None:
        """Learn what came of a round: each played arm's reward before cost or, in restless, any
        arm's next state. A round's feedback may come in parts, in any order, or never."""
        with self._lock:
            memory = self._memory
            number = check_whole("round", round.round if isinstance(round, Decision) else round)
            if number >= memory.round:
                raise InputError(
                    f"Round {number} has not been decided yet. Use a decision's round."
                )
            states = memory.family.desk.advance is None
            feedback.report(
                memory, number, *self._read(outcomes, "next state" if states else "reward", states)
            )

    @float64
    def add_arm(self, name: str, **details: Any) -> None:
        """Add an arm, whose prior is the population's. `details` are its cost, features, kernel
        or covariates. A retired arm comes back with all that was learned of it."""
        with self._lock:
            memory, desk = self._memory, self._memory.family.desk
            [name] = _names([name])
            if (slot := self._slots.get(label_key(name))) is not None:
                if memory.active[slot] or details:
                    raise InputError(f"There is already an arm {name!r}. Choose another name.")
                memory.active[slot] = True
                return
            registry.check_keywords(
                desk.enrol, details, "detail", f" of a {memory.family.name} arm"
            )
            fields, slot, known = (
                desk.enrol(memory.notes, **details),
                len(memory.names),
                memory.known,
            )
            if slot == known.arms:
                known = engine.widened(known, memory.spare, slot + max(2, slot // 4))
            for field, value in fields.items():
                column = np.array(getattr(known, field))
                column[slot] = value
                known = dataclasses.replace(known, **{field: column})
            learner, extra = memory.learner, known.arms - memory.known.arms
            if extra:
                recipe, numbers, _ = memory.contender
                with recipe.answerable():
                    learner = engine.carried_over(
                        learner, engine.start(recipe, known, numbers, memory.seed)
                    )
            state, heard, active = (
                np.pad(a, (0, extra)) for a in (memory.state, memory.heard, memory.active)
            )
            state[slot] = UNKNOWN if desk.span is None else desk.span(known)[1]
            heard[slot], active[slot] = -1 if desk.span is None else memory.round, True
            changes = {
                "known": known,
                "learner": learner,
                "state": state,
                "heard": heard,
                "active": active,
            }
            self._memory = dataclasses.replace(memory, names=[*memory.names, name], **changes)
            self._slots |= {label_key(name): slot, name: slot}

    def retire_arm(self, name: str) -> None:
        """Stop choosing an arm. Its history stays, and its late feedback is still taken."""
        with self._lock:
            slot = self._slot(name)
            if not self._memory.active[slot]:
                raise InputError(f"Arm {name!r} is retired already.")
            self._memory.active[slot] = False

    def history(self) -> pd.DataFrame:
        """The log so far, as the family's `fit` reads it. Feedback that never came is blank."""
        with self._lock:
            return feedback.as_log(self._memory)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically. Your own code is recorded only by its hash."""
        with self._lock:
            save_memory(self._memory, path)

    @classmethod
    @float64
    def load(cls, path: PathLike, *, learner: Any = None, model: Code | None = None) -> Self:
        """An agent that continues exactly as the saved one would have. Pass your own `learner`
        function or `model` again if it had one."""
        agent = cls.__new__(cls)
        agent._adopt(load_memory(path, learner, model))
        return agent
