"""`bayesbandit.Agent`: any learner, with named arms, for a service to call."""

import dataclasses
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, check_seed, check_whole
from bayesbandit.core.files import PathLike
from bayesbandit.core.precision import float64
from bayesbandit.core.protocol import RENEW, Observation
from bayesbandit.core.usercode import Code
from bayesbandit.evaluation import registry
from bayesbandit.inference.fit import Fit, as_fit
from bayesbandit.live import engine, feedback
from bayesbandit.live.ledger import UNKNOWN, Ledger, Rows
from bayesbandit.live.memory import Memory, load_memory, save_memory
from bayesbandit.live.reading import Slots, read_names, read_rewards, read_states


@dataclasses.dataclass(frozen=True)
class Decision:
    """What `Agent.decide` returns. Give it, or its round, to `observe`."""

    round: int
    arms: tuple[str, ...]
    new: bool  # in nudging, whether to send a new nudge rather than the live one


class Agent:
    """A learner that decides round by round, and takes feedback whenever it comes.

    `start` is a family's name, with `arms`, or a `Fit` or its file. `learner` is as in `evaluate`,
    without sweeps. `rounds` is the horizon that confidence radii assume; the agent may run past it.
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
        start: str | PathLike | Fit,
        learner: Any = "thompson",
        *,
        arms: Sequence[str] | None = None,
        rounds: int = 1000,
        seed: int = 0,
        model: Code | None = None,
        **problem: Any,
    ) -> None:
        named = isinstance(start, str) and start.isalpha()
        fit = None if named else as_fit(start)
        family = registry.family_named(fit.family if fit else str(start))
        if fit is not None and arms is not None:
            raise InputError("The fit names the arms. Leave out arms=, and use add_arm for more.")
        names = fit.arms if fit else read_names(arms)
        registry.check_keywords(family.desk.open, problem, "option", f" for a {family.name} agent")
        opening = family.desk.open(fit, names, check_whole("rounds", rounds, 2, 10**9), **problem)

        rule, name, settings = registry.read_learner(learner)
        settings = (
            registry.prior_of(fit, rule, settings, model) if fit else {"model": model} | settings
        )
        # Defaults are pinned, so that a saved agent continues alike under a later release.
        contender = registry.contender(
            family, rule, registry.defaults(family, rule) | settings, name
        )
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
        self._memory, self._slots, self._lock = memory, Slots(memory.names), threading.Lock()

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

    @float64
    def decide(
        self, states: Mapping[str, Any] | None = None, *, unavailable: Iterable[str] = ()
    ) -> Decision:
        """Choose this round's arms.

        The agent keeps ages and delays itself, and `states` corrects them. A restless arm whose
        state is neither given nor observed is ranked by its last one, in the fit's log if need be,
        and its state is blank in the history. A restless state given here is also the last round's
        feedback, unless that has come.
        """
        with self._lock:
            memory, desk = self._memory, self._memory.family.desk
            slots, pairs = self._slots.read(
                {} if states is None else states, memory.family.state_name
            )
            given = read_states(memory, pairs)
            state, heard, available = memory.state.copy(), memory.heard.copy(), memory.active.copy()
            state[slots], heard[slots] = given, memory.round
            resting = [unavailable] if isinstance(unavailable, str) else unavailable
            available[[self._slots[name] for name in resting]] = False
            if (lacking := np.flatnonzero(available & (state < 0))).size:
                raise InputError(
                    f"Arm {memory.names[lacking[0]]!r} has no state yet. Give it in states=."
                )
            learner = memory.learner
            revised: dict[int, Rows] = {}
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
        """Learn what came of a round: each played arm's outcome before cost or, in restless, any
        arm's next state. A round's feedback may come in parts, in any order, or never.

        An agent from a fit takes outcomes as the log had them, but counts as a share of the trials.
        """
        with self._lock:
            memory = self._memory
            number = check_whole("round", round.round if isinstance(round, Decision) else round)
            if number >= memory.round:
                raise InputError(
                    f"Round {number} has not been decided yet. Use a decision's round."
                )
            states = memory.family.desk.advance is None
            slots, pairs = self._slots.read(outcomes, "next state" if states else "reward")
            read = read_states if states else read_rewards
            feedback.report(memory, number, slots, read(memory, pairs))

    @float64
    def add_arm(self, name: str, **details: Any) -> None:
        """Add an arm, whose prior is the population's. `details` are its cost, features, kernel
        or covariates. A retired arm comes back with all that was learned of it."""
        with self._lock:
            memory, desk = self._memory, self._memory.family.desk
            [name] = read_names([name])
            if (slot := self._slots.get(name)) is not None:
                if memory.active[slot] or details:
                    raise InputError(f"There is already an arm {name!r}. Choose another name.")
                memory.active[slot] = True
                return
            registry.check_keywords(
                desk.enrol, details, "detail", f" of a {memory.family.name} arm"
            )
            fields = desk.enrol(memory.notes, **details)
            slot, known = len(memory.names), memory.known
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
            self._slots.add(name)

    def retire_arm(self, name: str) -> None:
        """Stop choosing an arm. Its history stays, and its late feedback is still taken."""
        with self._lock:
            slot = self._slots[name]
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
        (a function or its file) or `model` again if it had one."""
        agent = cls.__new__(cls)
        agent._adopt(load_memory(path, learner, model))
        return agent
