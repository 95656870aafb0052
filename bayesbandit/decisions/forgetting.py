"""Forgetting: in each round, all that a learner has seen comes to count for a little less."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

REMEMBERED = 0.5  # a count that has faded below this is as good as none


def _fades(part: Any) -> bool:
    return hasattr(part, "faded")


def faded(state: Any, share: Any) -> Any:
    """Make all the evidence in a state worth that share of what it was.

    Each of the state's records that holds evidence has a method `faded`.
    """
    return jax.tree.map(
        lambda part: part.faded(share) if _fades(part) else part, state, is_leaf=_fades
    )


def scaled(arrays: Any, share: Any) -> Any:
    return jax.tree.map(lambda each: share * each, arrays)


class Trust(NamedTuple):
    """The share of a fit that is not yet forgotten.

    The fit is never worth more rounds than the learner can remember.
    """

    share: Any
    rounds: Any  # that the whole fit is worth

    @property
    def added_in(self) -> int:
        return 2  # the format version

    def faded(self, share: Any) -> "Trust":
        return Trust(jnp.minimum(share * self.share, 1 / ((1 - share) * self.rounds)), self.rounds)
