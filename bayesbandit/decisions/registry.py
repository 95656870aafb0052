"""A family's table of learners, and one of them with its settings, ready to compile."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.errors import InputError
from bayesbandit.core.usercode import describe_failure, place_of
from bayesbandit.decisions.choice import Picked, Quotas
from bayesbandit.decisions.forgetting import faded
from bayesbandit.decisions.posterior import Posterior
from bayesbandit.decisions.propensity import Candidates, Floor, decide
from bayesbandit.decisions.protocol import Choice, Learner, Observation
from bayesbandit.decisions.purity import NUMPY_CURE, needed_a_value, refuse_frozen_draws
from bayesbandit.decisions.settings import Check, Settings

# known, a state's arrays in format 1, a function from known to a fresh state -> today's state
Upgrade = Callable[[Any, list[np.ndarray], Callable[[Any], Any]], Any]
_ONE = Candidates()


class Entry(NamedTuple):
    """A row in a family's table of learners."""

    build: Callable[..., Learner]  # known, **settings
    told: tuple[str, ...] = ()  # the parts of the truth that it is handed
    caveat: Callable[[Any, Settings], str | None] | None = None  # known, settings -> a warning
    forgets: bool = False  # whether it takes a `half_life`
    expects: Callable[[Any], Array] | None = None  # known -> the mean that it acts on, if fixed
    # These two are only for learners that agents' files of format version 1 can hold.
    revised: bool = False  # whether such an agent is told that it now decides by a newer model
    upgrade: Upgrade | None = None  # how its saved state becomes today's

    @property
    def extras(self) -> tuple[str, ...]:
        """The settings of a built-in learner that `Recipe` applies for it."""
        return ("floor", "half_life") if self.forgets else ("floor",)


class Rules(NamedTuple):
    """What may be chosen in a round. The functions take `known`, and NumPy or JAX arrays."""

    options: Callable[[Any, Observation], Any]  # [action - 1, arm]
    slots: Callable[[Any], Any]
    compulsory: bool  # whether a slot must be filled if it can be
    words: str
    quotas: Callable[[Any], Quotas | None] = lambda known: None
    # known, the round, the round in which each arm was last chosen -> the arms that are free now
    free: Callable[[Any, Any, Any], Any] = lambda known, round, last: True
    personal: str = ""  # a field [arm] of the learners' states that each person has their own of

    def allow(self, known: Any, observation: Observation, action: Any) -> Any:
        """Say whether an action is legal."""
        options = self.options(known, observation)
        taken = (options & (action == np.arange(1, len(options) + 1)[:, None])).sum()
        enough = (taken > 0) | ~options.any() | (not self.compulsory)
        if (quotas := self.quotas(known)) is not None:
            enough &= (quotas.counts(action > 0) >= quotas.owed(options[0])).all()
        return (taken == (action != 0).sum()) & (taken <= self.slots(known)) & enough

    def broken(
        self, learner: str, now: Observation | None = None, action: Any = None
    ) -> InputError:
        example = ""
        if now is not None:
            action, available, state = (
                np.array2string(np.asarray(each, int), threshold=20, max_line_width=200)
                for each in (action, now.available, now.state)
            )
            example = (
                f" In round {now.round} it gave {action}, with available = {available} and "
                f"state = {state}."
            )
        return InputError(
            f"The learner {learner!r} took an illegal action. It must choose only available "
            f"arms, and {self.words}.{example}"
        )


WITHIN_BUDGET = Rules(
    options=lambda known, observation: observation.available[None],
    slots=lambda known: known.budget,
    compulsory=False,
    words="give 1 to at most `budget` arms and 0 to the rest",
)


class Learners(NamedTuple):
    """A family's learners, and what they have in common."""

    table: Mapping[str, Entry]
    rules: Rules
    posterior: Callable[..., Posterior]  # known, and any of `thompson`'s settings that choose one
    unknown: str  # the part of the truth that only an oracle is told
    checks: Mapping[str, Check]
    check_model: Callable[[Any, Any], Any]  # a user's prior, known
    vectors: tuple[str, ...] = ()  # settings whose single value is a list
    # The parts of the truth that a learner's settings declare known.
    declared: Callable[[Settings], tuple[str, ...]] = lambda settings: ()


def fitted(known: Any) -> Any:
    """Give what `current-plan` follows."""
    if known.fitted is None:
        raise InputError("current-plan follows a fit. Use it in a comparison or agent of a fit.")
    return known.fitted


def _users_learner(learner: Learner, place: Any) -> Learner:
    """Hand it JAX's keys. It may keep one in its state, so its chances cannot be known."""

    def act(state: Any, observation: Observation, key: Array) -> Choice:
        key = jnp.where(place == 0, key, draws.fold(key, place))
        state, action = learner.act(state, observation, draws.jax_key(key))
        if jnp.shape(action) != (shape := observation.available.shape):
            raise InputError(
                f"A learner's action must have one entry an arm, {shape}, "
                f"not shape {jnp.shape(action)}."
            )
        return Choice(state, Picked(jnp.asarray(action).astype(int), jnp.full((2, *shape), np.nan)))

    return Learner(lambda key: learner.init(draws.jax_key(key)), act, learner.update)


class Recipe(NamedTuple):
    """All of a learner that is compiled in. Its numeric settings are traced, and are kept apart."""

    name: str
    entry: Entry
    fixed: tuple[tuple[str, Any], ...]  # the settings that are not numbers
    own: bool  # whether it is a user's learner
    told: tuple[str, ...]
    rules: Rules
    posterior: Callable[..., Posterior]  # its family's
    hashes: tuple[tuple[str, str], ...]  # of the user's "model" and "learner", when it was made
    plain: bool = False  # whether it is a user's class in plain Python, which is never compiled
    budget: int | None = None  # for a user's JAX learner, which may use it as a size

    @property
    def has_users_code(self) -> bool:
        return self.own or "model" in dict(self.fixed)

    def sized(self, known: Any) -> "Recipe":
        """Compile the budget into a user's learner. A built-in one's code serves every budget."""
        budgets = np.unique(getattr(known, "budget", []) if self.own else [])
        return self._replace(budget=int(budgets[0])) if len(budgets) == 1 else self

    def brief(self, known: Any, truth: Mapping[str, Any]) -> Any:
        """Add to `known` the parts of the truth that the learner is told."""
        return dataclasses.replace(known, **{name: truth[name] for name in self.told})

    def floor(self, known: Any, numbers: Settings, observation: Observation) -> Floor | None:
        if self.own or "floor" not in numbers:
            return None
        options = self.rules.options(known, observation)
        return Floor(numbers["floor"], options, self.rules.slots(known), self.rules.quotas(known))

    def personal(self, state: Any) -> Any:
        """Give the part of a state that belongs to one person, or None if there is none."""
        return None if self.own else getattr(state, self.rules.personal, None)

    def build(
        self, known: Any, numbers: Settings, candidates: Candidates = _ONE, elapsed: Any = 1
    ) -> Learner:
        """Make the learner, with its forgetting, its floor and its propensities.

        Its action is `Picked`. Before each decision it forgets for the `elapsed` rounds.
        """
        settings = {k: v for k, v in numbers.items() if self.own or k not in self.entry.extras}
        if self.budget is not None:
            known = dataclasses.replace(known, budget=np.int64(self.budget))
        learner = self.entry.build(known, **dict(self.fixed), **settings)
        if not isinstance(learner, Learner):
            raise InputError(
                f"{self.name} must return a bayesbandit.Learner(init, act, update), or be a class "
                "with __init__(known, rng), act and update."
            )
        if self.own:
            refuse_frozen_draws(self.name, self.entry.build, learner)
            return _users_learner(learner, candidates.place)

        def act(state: Any, observation: Observation, key: Array) -> Choice:
            if "half_life" in numbers:
                state = faded(state, 0.5 ** (elapsed / numbers["half_life"]))
            floor = self.floor(known, numbers, observation)
            return decide(learner, candidates, floor, state, observation, key)

        return learner._replace(act=act)

    @contextlib.contextmanager
    def answerable(self) -> Iterator[None]:
        """Report a failure in a user's code as theirs to fix. Any other is shown whole."""
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or not self.has_users_code:
                raise
            cause = describe_failure(error)
            if self.own and not self.plain and needed_a_value(error):
                cause = f"it needs the value of a traced array{place_of(error)}. {NUMPY_CURE}"
            raise InputError(f"The learner {self.name!r} failed. Fix this: {cause}") from error


class Contender(NamedTuple):
    """A learner with all its settings."""

    recipe: Recipe
    numbers: dict[str, float]
    settings: dict[str, Any]  # as given, fit for JSON
