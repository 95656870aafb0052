"""The protocol between a learner and an environment, the same in every family.

An action is one integer an arm: 0 to rest, PLAY (1) or, in nudging alone, RENEW (2), which sends
a new nudge of that type.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

PLAY, RENEW = 1, 2
UNKNOWN = -1  # in place of a state
NEVER = 2**40  # in place of a round: after all others or, negated, before them

T = TypeVar("T")


class Observation(NamedTuple):
    """What a learner sees before it acts."""

    round: Array  # counts from 0
    available: Array  # [arm], bool
    state: Array  # [arm]: the live nudge's age, the item's delay or the person's state


class Feedback(NamedTuple):
    """What came of an action. Entries mean nothing where `seen` is false."""

    seen: Array  # [arm], bool
    reward: Array  # [arm], before any cost
    next_state: Array  # [arm]


class Choice(NamedTuple):
    """What `Learner.act` returns.

    Attributes
    ----------
    state
        The learner's next state.
    action
        One integer for each arm: 0 to rest, 1 to play or, in nudging, 2 to send a new nudge.
    """

    state: Any
    action: Any  # [arm]


class Learner(NamedTuple):
    """Three pure JAX functions over an explicit state, which is any pytree of arrays.

    Attributes
    ----------
    init
        From a random key to the first state.
    act
        From a state, an observation and a random key to a `Choice`.
    update
        From a state, an observation, its action and their feedback to the next state. The feedback
        may come late or in any order.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import bayesbandit
    >>> def takes_turns(known):
    ...     def act(state, observation, key):
    ...         return Choice(state, jnp.arange(known.arms) == observation.round % known.arms)
    ...     return Learner(lambda key: (), act, lambda state, *news: state)
    >>> agent = bayesbandit.Agent("recharging", takes_turns, arms=["a", "b"], budget=1)
    >>> [agent.decide().arms for _ in range(3)]
    [('a',), ('b',), ('a',)]
    """

    init: Callable[[Array], Any]  # key -> state
    act: Callable[[Any, Observation, Array], Choice]  # state, observation, key
    update: Callable[[Any, Observation, Array, Feedback], Any]  # ..., action, feedback -> state


class Step(NamedTuple):
    """What `Environment.step` returns."""

    state: Array  # [arm], as the next round will see it
    feedback: Feedback
    measures: dict[str, Array]  # this round's expected "reward", and the family's own figures


class Environment(NamedTuple):
    """A simulated world, as two pure JAX functions."""

    reset: Callable[[Array], Array]  # key -> state [arm]
    step: Callable[[Observation, Array, Array], Step]  # observation, action, key


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `record` that fixes array shapes, and so is compiled in."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is also a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, kw_only=True)(cls))


def widened(known: Any, spare: Mapping[str, Any], arms: int) -> Any:
    """Extend `known` to more arms. `spare` has each of its per-arm fields, for one new arm."""

    def extend(old: Any, one: Any) -> np.ndarray:
        return np.concatenate([old, np.repeat(one, arms - known.arms, 0)])

    fields = {name: jax.tree.map(extend, getattr(known, name), one) for name, one in spare.items()}
    return dataclasses.replace(known, arms=arms, **fields)


def ignore_feedback(state: Any, observation: Observation, action: Array, feedback: Feedback) -> Any:
    """Serve as the `update` of a learner that does not learn."""
    return state
