"""`bayesbandit.Agent`: any learner, with named arms, for a service to call."""

import dataclasses
import threading
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, BinaryIO, Self

import numpy as np
import pandas as pd

from bayesbandit import families
from bayesbandit.core.errors import InputError, check_keywords, check_seed, check_whole, warn
from bayesbandit.core.files import PathLike
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.decisions.propensity import chance_of_arm
from bayesbandit.decisions.protocol import RENEW, Observation
from bayesbandit.live import batches, feedback
from bayesbandit.live.history import as_log, pilot_of, with_own_rounds
from bayesbandit.live.holdout import Holdout, check_share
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


def _check_holdout(memory: Memory, fit: Fit | None) -> list[str]:
    """Refuse a holdout that a new agent cannot run, and warn of one that may surprise its user."""
    if memory.family.deployment.states.observed:
        held_out, people = int(memory.held_out.sum()), len(memory.names)
        if 0 < held_out < people:
            return []
        return [
            f"The holdout has {held_out:,} of the {people:,} people, so there are not yet two "
            "groups to compare. Add people, or change holdout=."
        ]
    if memory.contender.recipe.plain:
        raise InputError(
            "A holdout needs batches of people, which a plain Python learner cannot take. Write "
            "the learner in JAX, or leave out holdout=."
        )
    if any(recipe["column"] == "policy" for recipe in memory.register.differences.recipes):
        raise InputError(
            "A holdout adds the column 'policy' to the history, and a moderator has that name. "
            "Rename the moderator, and fit again."
        )
    if fit and memory.notes.get("idle") == -1 and fit.settings["control"] is not None:
        return [
            "An agent with your own learner or prior cannot send nothing, so its holdout gets a "
            "random type, and not the fit's control. Use a built-in one to compare with that."
        ]
    return []


class Agent:
    """A learner that decides round by round, and takes feedback whenever it comes.

    Calls are safe from several threads, and one that is refused changes nothing.

    Parameters
    ----------
    start
        A family's name, or a `Fit` or its file.
    learner
        A learner as `evaluate` takes one, without sweeps.
    arms
        The arms' names, if there is no fit to give them.
    rounds
        The horizon that its exploration assumes. The agent may run past it.
    seed
        The seed of all its draws.
    model
        Your own prior, as a function or its file.
    floor
        The least chance of every eligible choice, so that the log can be analysed later.
    half_life
        The number of rounds after which what it saw counts for half. A dose has `dose_half_life`.
    holdout
        The share of people to keep on the default, chosen by their names and the seed. The history
        then has a column `policy`, and is a log for `trial`. Nothing is learned from those people.
    **problem
        The problem's settings, such as `budget` or `cost`. docs/live.md lists them by family.

    Examples
    --------
    >>> agent = Agent("recharging", "ucb", arms=["news", "sport"], budget=1)
    >>> decision = agent.decide()
    >>> agent.observe(decision.round, {decision.arms[0]: 1})
    >>> len(agent.history())
    1
    >>> agent.add_arm("weather")
    >>> agent.retire_arm("sport")
    >>> agent.save("agent.nc")
    >>> Agent.load("agent.nc").arms
    ['news', 'weather']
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
        holdout: float | None = None,
        **problem: Any,
    ) -> None:
        share = check_share(holdout)
        named = isinstance(start, str) and start.isalpha()
        fit = None if named else as_fit(start)
        family = families.family_named(fit.family if fit else str(start))
        if fit is not None and arms is not None:
            raise InputError("The fit names the arms. Leave out arms=, and use add_arm for more.")
        rule, name, settings = families.read_learner(learner)
        deployment, own_learner = family.deployment, callable(rule)
        if fit is not None:  # a user's code is written for the fit's arms alone
            fit = deployment.view(fit, not (own_learner or model or settings.get("model")))
        names = fit.arms if fit else read_names(arms)
        check_keywords(deployment.start, problem, "option", f" for a {family.name} agent")
        begun = deployment.start(fit, names, check_whole("rounds", rounds, 2, 10**9), **problem)
        for key, value in families.given(floor=floor, half_life=half_life).items():
            if own_learner:
                raise InputError(f"Only built-in learners take a {key}. Put one in your own `act`.")
            settings[key] = value
        if fit is None:
            settings = {"model": model} | settings
        else:
            settings = families.prior_of(fit, rule, settings, model)
        # Defaults are pinned, so that a saved agent continues alike under a later release.
        settings = families.defaults(family, rule) | settings
        contender = families.contender(family, rule, settings, name)
        recipe, known, names = contender.recipe, begun.known, [*names, *begun.more_arms]
        if unsaved := dict(recipe.hashes).keys() - UsersCode._fields:
            raise InputError(
                f"An agent's file cannot hold the function in the setting {min(unsaved)!r}. Bind "
                "it to the class with functools.partial, and give that to Agent and to Agent.load."
            )
        for part in recipe.told:
            if getattr(known, part) is None:
                oracle = part == family.learners.unknown
                fix = "Choose one that learns." if oracle else f"Pass {part}=."
                raise InputError(f"The learner {recipe.name!r} must be told the true {part}. {fix}")
        if "model" in contender.settings and not recipe.own:
            family.learners.check_model(dict(recipe.fixed)["model"], known)
        self._adopt(
            Memory(
                family=family,
                contender=contender,
                seed=check_seed(seed),
                round=0,
                names=names,
                notes=begun.notes | pilot_of(fit),
                known=known,
                spare=begun.spare,
                learner=None,
                state=np.array(begun.state),
                # The last state in a log is older than the agent's first round.
                heard=np.full(len(names), -1 if deployment.states.observed else 0),
                active=np.ones(len(names), bool),
                ledger=Ledger(),
                register=Register.of(fit, deployment.states, len(names)),
                holdout=Holdout(share, check_seed(seed)),
            ),
            Ownership(),
        )
        if share:
            warn(*_check_holdout(self._memory, fit))
        self._memory.learner = self._memory.engine.start()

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
        """The names of the arms that are not retired."""
        memory = self._memory
        on = memory.active & (np.arange(len(memory.active)) != memory.notes.get("idle", -1))
        return [memory.names[slot] for slot in np.flatnonzero(on)]

    @property
    def round(self) -> int:
        """The round of the next decision."""
        return self._memory.round

    @float64
    def decide(
        self, states: Mapping[str, Any] | float | None = None, *, unavailable: Iterable[str] = ()
    ) -> Decision:
        """Choose this round's arms.

        Parameters
        ----------
        states
            Arms' ages or delays, to correct those that the agent keeps, or their restless states.
            A restless state is also the last round's feedback, unless that has come. An arm whose
            state is neither given nor observed is ranked by its last one, in the fit's log if need
            be, and its state is blank in the history. In fatigue, give the dose as one number.
        unavailable
            The arms that cannot be chosen in this round.

        Returns
        -------
        Decision
            The `round`, the chosen `arms`, whether a nudge is `new`, and each one's `propensity`.
        """
        with self._lock:
            memory, kind = self._one_stream(), self._memory.family.deployment.states
            if kind.shared and isinstance(states, Real):
                states = dict.fromkeys(memory.names, states)
            slots, pairs = self._slots.read({} if states is None else states, kind.name)
            given = kind.read(memory.known, memory.notes, pairs)
            state, heard, available = memory.state.copy(), memory.heard.copy(), memory.active.copy()
            state[slots], heard[slots] = given, memory.round
            if kind.shared and slots.size:
                state[:] = given[0]
            resting = [unavailable] if isinstance(unavailable, str) else unavailable
            available[[self._slots[name] for name in resting]] = False
            available &= memory.contender.recipe.rules.free(memory.known, memory.round, memory.last)
            available &= ~memory.held_out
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
            chance[memory.held_out] = 1  # even if a user's learner reports no chances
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
        if self._memory.holdout.share and not self._memory.family.deployment.states.observed:
            raise InputError(
                "A holdout is a share of people, and one stream names none. Use decide_batch and "
                "observe_batch, or leave out holdout=."
            )
        return self._memory

    def _act(self, learner: Any, observation: Observation) -> tuple[Any, np.ndarray, np.ndarray]:
        """Give the learner's next state, its action, and the chance of each arm's part in that."""
        known, (recipe, numbers, _) = self._memory.known, self._memory.contender
        floor = recipe.floor(known, numbers, observation)
        if floor is not None and (short := floor.check()) and not self._warned:
            self._warned = True
            warn(*short)
        count = min(max(_CANDIDATE_ARMS // known.arms, _FEWEST), _MOST)
        learner, picked = self._memory.engine.act(learner, observation, count)
        action, chances = map(np.asarray, picked)
        if recipe.own and not recipe.rules.allow(known, observation, action):
            raise recipe.rules.broken(recipe.name, observation, action)
        chance = chance_of_arm(chances)
        return learner, action, np.where(action > 0, chance, 1 - chance)

    @float64
    def observe(self, round: int | Decision, outcomes: Mapping[str, Any]) -> None:
        """Learn what came of a round. Its feedback may come in parts, in any order, or never.

        Parameters
        ----------
        round
            The decision, or its round.
        outcomes
            Each played arm's outcome before cost or, in restless, any arm's next state. An agent
            from a fit takes outcomes as the log had them, but counts as a share of the trials.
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
        """Decide for each of many people, by the rule that `decide` applies to one.

        Parameters
        ----------
        people
            Their names, or a table as `next` takes, with a column `unit`. The agent keeps each
            person's ages, delays or dose, which the table may correct.
        round
            The last round again, for more of its people, or a later one. By default it is the next.

        Returns
        -------
        pandas.DataFrame
            A row for each person and chosen arm, with its `time` and `propensity`. With a holdout,
            its `policy` is "agent" or "holdout".

        Examples
        --------
        >>> agent = Agent("recharging", "ucb", arms=["news", "sport"], budget=1)
        >>> sent = agent.decide_batch(["ana", "ben", "cy"])
        >>> agent.observe_batch(sent.assign(reward=[1, 0, None]))
        >>> agent.history()["reward"].tolist()
        [1.0, 0.0, nan]
        """
        with self._lock:
            return batches.decide(self._memory, self._slots, people, round)

    @float64
    def observe_batch(self, outcomes: Any) -> None:
        """Learn what came of some decisions for people.

        Parameters
        ----------
        outcomes
            Any of `decide_batch`'s rows, of any rounds, with a column `reward` added. A blank
            reward can still come later. In fatigue, a column `left` marks those who left for good
            after that round, and who get no more decisions.
        """
        with self._lock:
            batches.observe(self._memory, self._slots, with_own_rounds(self._memory, outcomes))

    @float64
    def add_arm(self, name: str, **details: Any) -> None:
        """Add an arm, whose prior is the population's.

        Parameters
        ----------
        name
            Its name. A retired arm comes back with all that was learned of it.
        **details
            Its `cost`, `features`, `kernel`, `covariates`, `ends` or `group`, as the rest have.
        """
        with self._lock:
            memory, deployment = self._memory, self._memory.family.deployment
            [name] = read_names([name])
            if (slot := self._slots.get(name)) is not None:
                if memory.active[slot] or details:
                    raise InputError(f"There is already an arm {name!r}. Choose another name.")
                memory.active[slot] = True
                return
            if memory.contender.recipe.plain:
                raise InputError(
                    "A plain Python learner is made for a fixed number of arms. Name every arm at "
                    "the start, and retire those that are yet to come: add_arm brings them back."
                )
            check_keywords(deployment.new_arm, details, "detail", f" of a {memory.family.name} arm")
            fields = deployment.new_arm(memory.notes, **details)
            self._memory = memory.with_arm(name, fields)
            self._slots.add(name)

    def retire_arm(self, name: str) -> None:
        """Stop choosing an arm. Its history stays, and its late feedback is still taken.

        Parameters
        ----------
        name
            The arm's name.
        """
        with self._lock:
            slot = self._slots[name]
            if self._memory.family.deployment.states.shared and slot == self._memory.notes["idle"]:
                raise InputError(f"{name!r} is sending nothing, which is always a choice.")
            if not self._memory.active[slot]:
                raise InputError(f"Arm {name!r} is retired already.")
            self._memory.active[slot] = False

    def history(self) -> pd.DataFrame:
        """Give the log so far, as the family's `fit` reads it.

        Returns
        -------
        pandas.DataFrame
            Feedback that never came is blank. `propensity` is the chance of the choice that the
            row logs, be it to act or to rest. In nudging that is the type, kept or replaced. With
            a holdout, `policy` is "agent" or "holdout". The history of an agent from a fit can be
            appended to that fit's log: it has the log's column names and labels, its times go on
            from the log's, and `round` is the agent's own count.
        """
        with self._lock:
            return as_log(self._memory)

    def save(self, path: PathLike | BinaryIO, *, overwrite: bool = False) -> None:
        """Write one netCDF file, atomically. Your own code is recorded only by its hash.

        Parameters
        ----------
        path
            The file's name, or a binary buffer.
        overwrite
            Whether to replace a file that has changed since this agent loaded or saved it, and so
            holds another's feedback.
        """
        with self._lock:
            self._ownership.write(path, encoded(self._memory), overwrite)

    @classmethod
    @float64
    def load(
        cls, path: PathLike | BinaryIO, *, learner: Any = None, model: Code | None = None
    ) -> Self:
        """Read a saved agent.

        Parameters
        ----------
        path
            The file's name, or a binary buffer.
        learner, model
            Your own learner or prior again, as code or its file, if the agent had one. A plain
            Python learner is restored by replaying its history to it.

        Returns
        -------
        Agent
            It continues exactly as the saved one would have.
        """
        agent, ownership = cls.__new__(cls), Ownership()
        agent._adopt(decoded(*ownership.read(path), UsersCode(learner, model)), ownership)
        return agent

    def __getstate__(self) -> tuple[bytes, bytes, dict[str, str]]:
        with self._lock:
            code = UsersCode.of(self._memory).pickled()
            return encoded(self._memory), code, dict(self._ownership.digests)

    @float64
    def __setstate__(self, state: tuple[bytes, bytes, dict[str, str]]) -> None:
        raw, code, digests = state
        memory = decoded(raw, "the pickle", UsersCode.unpickled(code), trusted=True)
        self._adopt(memory, Ownership(digests))
