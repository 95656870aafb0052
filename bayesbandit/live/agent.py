"""`bayesbandit.Agent`: any learner, with named arms, for a service to call."""

import dataclasses
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO, Self

import cloudpickle
import numpy as np
import pandas as pd

from bayesbandit import families
from bayesbandit.core.errors import InputError, check_keywords, check_seed, check_whole, warn
from bayesbandit.core.files import PathLike
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.decisions.protocol import NEVER, RENEW, UNKNOWN, Observation, widened
from bayesbandit.live import batches, engine, feedback
from bayesbandit.live.ledger import Ledger, Rows
from bayesbandit.live.memory import Memory
from bayesbandit.live.names import Slots, read_names
from bayesbandit.live.ownership import Ownership
from bayesbandit.live.register import Register
from bayesbandit.live.saving import UsersCode, decoded, encoded
from bayesbandit.results.fit import Fit, as_fit

# The candidates behind a propensity: the fewest, the most, and how many arms they may hold in all.
_FEWEST, _MOST, _CANDIDATE_ARMS = 16, 512, 1_600


@dataclasses.dataclass(frozen=True)
class Decision:
    """What `Agent.decide` returns. Give it, or its round, to `observe`."""

    round: int
    arms: tuple[str, ...]
    new: bool  # in nudging, whether to send a new nudge rather than the live one
    propensity: tuple[float, ...] = ()  # the chance of choosing each of `arms`, if it is known


class Agent:
    """A learner that decides round by round, and takes feedback whenever it comes.

    `start` is a family's name, with `arms`, or a `Fit` or its file. `learner` is as in `evaluate`,
    without sweeps. `rounds` is the horizon that its exploration assumes; the agent may run past it.
    `floor` gives every eligible choice at least that chance, so that the log can be analysed.
    With a `half_life`, what it saw that many rounds ago counts for half.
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
        floor: float | None = None,
        half_life: float | None = None,
        **problem: Any,
    ) -> None:
        named = isinstance(start, str) and start.isalpha()
        fit = None if named else as_fit(start)
        family = families.family_named(fit.family if fit else str(start))
        if fit is not None and arms is not None:
            raise InputError("The fit names the arms. Leave out arms=, and use add_arm for more.")
        rule, name, settings = families.read_learner(learner)
        deployment = family.deployment
        if fit is not None:  # a user's code is written for the fit's arms alone
            fit = deployment.view(fit, not (callable(rule) or model or settings.get("model")))
        names = fit.arms if fit else read_names(arms)
        check_keywords(deployment.start, problem, "option", f" for a {family.name} agent")
        begun = deployment.start(fit, names, check_whole("rounds", rounds, 2, 10**9), **problem)

        for key, value in (("floor", floor), ("half_life", half_life)):
            if value is not None and callable(rule):
                raise InputError(f"Only built-in learners take a {key}. Put one in your own `act`.")
            settings |= {} if value is None else {key: value}
        settings = (
            families.prior_of(fit, rule, settings, model) if fit else {"model": model} | settings
        )
        # Defaults are pinned, so that a saved agent continues alike under a later release.
        contender = families.contender(
            family, rule, families.defaults(family, rule) | settings, name
        )
        recipe, known = contender.recipe, begun.known
        for part in recipe.told:
            if getattr(known, part) is None:
                oracle = part == family.learners.unknown
                fix = "Choose one that learns." if oracle else f"Pass {part}=."
                raise InputError(f"The learner {recipe.name!r} must be told the true {part}. {fix}")
        if "model" in contender.settings and not recipe.own:
            family.learners.check_model(dict(recipe.fixed)["model"], known)
        state = engine.Engine(contender, known, check_seed(seed)).start()
        self._adopt(
            Memory(
                family=family,
                contender=contender,
                seed=int(seed),
                round=0,
                names=names,
                notes=begun.notes,
                known=known,
                spare=begun.spare,
                learner=state,
                state=np.array(begun.state),
                # The last state in a log is older than the agent's first round.
                heard=np.full(len(names), -1 if deployment.states.observed else 0),
                active=np.ones(len(names), bool),
                ledger=Ledger(),
                register=Register.of(fit, len(names)),
            ),
            Ownership(),
        )

    def _adopt(self, memory: Memory, ownership: Ownership) -> None:
        self._memory, self._slots, self._lock = memory, Slots(memory.names), threading.Lock()
        self._ownership, self._warned = ownership, False

    def __repr__(self) -> str:
        memory = self._memory
        name = memory.contender.recipe.name
        return (
            f"<Agent: {memory.family.name}, {name}, {len(self.arms):,} arms, round {self.round:,}>"
        )

    @property
    def arms(self) -> list[str]:
        """Those that are not retired."""
        memory = self._memory
        on = memory.active & (np.arange(len(memory.active)) != memory.notes.get("idle", -1))
        return [memory.names[slot] for slot in np.flatnonzero(on)]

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
            memory, kind = self._one_stream(), self._memory.family.deployment.states
            slots, pairs = self._slots.read({} if states is None else states, kind.name)
            given = kind.read(memory.known, memory.notes, pairs)
            state, heard, available = memory.state.copy(), memory.heard.copy(), memory.active.copy()
            state[slots], heard[slots] = given, memory.round
            resting = [unavailable] if isinstance(unavailable, str) else unavailable
            available[[self._slots[name] for name in resting]] = False
            available &= memory.contender.recipe.rules.free(memory.known, memory.round, memory.last)
            if (lacking := np.flatnonzero(available & (state < 0))).size:
                raise InputError(
                    f"Arm {memory.names[lacking[0]]!r} has no state yet. Give it in states=."
                )
            learner = memory.learner
            revised: dict[int, Rows] = {}
            if kind.observed and slots.size:
                learner, revised = feedback.implied(memory, slots, given)

            observation = Observation._make(
                [np.int64(memory.round), available, np.maximum(state, 0)]
            )
            memory.learner, action, chance = self._act(learner, observation)
            for round, rows in revised.items():
                memory.ledger.write(round, rows)
            feedback.record(
                memory, state, heard, action=action, propensity=chance, available=available
            )
            chosen = np.flatnonzero(action).tolist()
            return Decision(
                memory.round - 1,
                tuple(memory.names[slot] for slot in chosen),
                bool((action == RENEW).any()) and chosen != [memory.notes.get("idle")],
                () if memory.contender.recipe.own else tuple(chance[chosen].tolist()),
            )

    def _one_stream(self) -> Memory:
        if self._memory.register.rounds:
            raise InputError("This agent decides in batches. Use decide_batch and observe_batch.")
        return self._memory

    def _act(self, learner: Any, observation: Observation) -> tuple[Any, np.ndarray, np.ndarray]:
        """The learner's next state, its action, and the chance of each arm's part in that."""
        known, (recipe, numbers, _) = self._memory.known, self._memory.contender
        floor = recipe.floor(known, numbers, observation)
        if floor is not None and (short := floor.check()) and not self._warned:
            self._warned = True
            warn(*short)
        count = min(max(_CANDIDATE_ARMS // known.arms, _FEWEST), _MOST)
        learner, picked = self._memory.engine.act(learner, observation, count)
        action, chances = map(np.asarray, picked)
        if recipe.own and not recipe.rules.allow(known, observation, action):
            raise recipe.rules.broken(recipe.name)
        taken = chances[action - 1, np.arange(known.arms)] if len(chances) > 1 else chances[0]
        return learner, action, np.where(action > 0, taken, 1 - chances.sum(0))

    @float64
    def observe(self, round: int | Decision, outcomes: Mapping[str, Any]) -> None:
        """Learn what came of a round: each played arm's outcome before cost or, in restless, any
        arm's next state. A round's feedback may come in parts, in any order, or never.

        An agent from a fit takes outcomes as the log had them, but counts as a share of the trials.
        """
        with self._lock:
            memory = self._one_stream()
            number = check_whole("round", round.round if isinstance(round, Decision) else round)
            if number >= memory.round:
                raise InputError(
                    f"Round {number} has not been decided yet. Use a decision's round."
                )
            kind = memory.family.deployment.states
            slots, pairs = self._slots.read(outcomes, kind.outcome)
            values = kind.read_outcomes(memory.known, memory.notes, pairs)
            feedback.report(memory, number, slots, values)

    @float64
    def decide_batch(self, people: Any, *, round: int | None = None) -> pd.DataFrame:
        """Decide for each of many people, by a draw of their own from the one posterior.

        `people` lists their names, or is a table as `next` takes, with a column `unit`. The agent
        keeps each person's ages or delays, which the table may correct. A call is a new round,
        unless `round` names the last one, for more of its people, or skips ahead.
        """
        with self._lock:
            return batches.decide(self._memory, self._slots, people, round)

    @float64
    def observe_batch(self, outcomes: Any) -> None:
        """Learn from any of `decide_batch`'s rows, of any rounds, with a column `reward` added.
        A blank reward can still come later."""
        with self._lock:
            batches.observe(self._memory, self._slots, outcomes)

    @float64
    def add_arm(self, name: str, **details: Any) -> None:
        """Add an arm, whose prior is the population's. `details` are its cost, features, kernel,
        covariates, ends or group. A retired arm comes back with all that was learned of it."""
        with self._lock:
            memory, deployment = self._memory, self._memory.family.deployment
            [name] = read_names([name])
            if (slot := self._slots.get(name)) is not None:
                if memory.active[slot] or details:
                    raise InputError(f"There is already an arm {name!r}. Choose another name.")
                memory.active[slot] = True
                return
            check_keywords(deployment.new_arm, details, "detail", f" of a {memory.family.name} arm")
            fields = deployment.new_arm(memory.notes, **details)
            slot, known = len(memory.names), memory.known
            if slot == known.arms:
                known = widened(known, memory.spare, slot + max(2, slot // 4))
            for field, value in fields.items():
                column = np.array(getattr(known, field))
                column[slot] = value
                known = dataclasses.replace(known, **{field: column})
            learner, extra = memory.learner, known.arms - memory.known.arms
            if extra:
                fresh = engine.Engine(memory.contender, known, memory.seed).start()
                learner = engine.carried_over(learner, fresh)
            state, heard, active = (
                np.pad(a, (0, extra)) for a in (memory.state, memory.heard, memory.active)
            )
            state[slot] = deployment.states.of_newcomer(known)
            heard[slot], active[slot] = -1 if state[slot] == UNKNOWN else memory.round, True
            changes = {
                "known": known,
                "learner": learner,
                "state": state,
                "heard": heard,
                "active": active,
            }
            self._memory = dataclasses.replace(memory, names=[*memory.names, name], **changes)
            self._memory.last = np.pad(memory.last, (0, extra), constant_values=-NEVER)
            self._slots.add(name)

    def retire_arm(self, name: str) -> None:
        """Stop choosing an arm. Its history stays, and its late feedback is still taken."""
        with self._lock:
            slot = self._slots[name]
            if not self._memory.active[slot]:
                raise InputError(f"Arm {name!r} is retired already.")
            self._memory.active[slot] = False

    def history(self) -> pd.DataFrame:
        """The log so far, as the family's `fit` reads it. Feedback that never came is blank.

        `propensity` is the chance of the choice that the row logs, be it to act or to rest.
        """
        with self._lock:
            return (batches if self._memory.register.rounds else feedback).as_log(self._memory)

    def save(self, path: PathLike | BinaryIO, *, overwrite: bool = False) -> None:
        """Write one netCDF file, atomically, or a binary buffer. Your own code is recorded only by
        its hash.

        A file that has changed since this agent loaded or saved it holds another's feedback, and
        is replaced only with `overwrite=True`.
        """
        with self._lock:
            self._ownership.write(path, encoded(self._memory), overwrite)

    @classmethod
    @float64
    def load(
        cls, path: PathLike | BinaryIO, *, learner: Any = None, model: Code | None = None
    ) -> Self:
        """An agent that continues exactly as the saved one would have. Pass your own `learner`
        (a function or its file) or `model` again if it had one."""
        agent, ownership = cls.__new__(cls), Ownership()
        agent._adopt(decoded(*ownership.read(path), UsersCode(learner, model)), ownership)
        return agent

    def __getstate__(self) -> tuple[bytes, bytes, dict[str, str]]:
        with self._lock:
            code = cloudpickle.dumps(UsersCode.of(self._memory))
            return encoded(self._memory), code, dict(self._ownership.digests)

    @float64
    def __setstate__(self, state: tuple[bytes, bytes, dict[str, str]]) -> None:
        raw, code, digests = state
        memory = decoded(raw, "the pickle", cloudpickle.loads(code), trusted=True)
        self._adopt(memory, Ownership(digests))
