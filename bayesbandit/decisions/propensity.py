"""The chance of a decision, and a floor under the chance of every option.

A learner that draws at random makes several candidate decisions from one state, and acts on the
first. They are alike in distribution, so given the set, an option's chance is its share among them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.errors import InputError
from bayesbandit.decisions.choice import Picked, Quotas, reserved, top_k
from bayesbandit.decisions.protocol import Choice, Learner, Observation


class Floor(NamedTuple):
    """Options that the learner left out come in at random, in empty slots or in place of its own.
    Each round swaps about as many, so that every round can compare like with like. Of each
    group's chosen arms, as many as its quota are safe from that."""

    chance: Any
    options: Any  # [action - 1, arm]: those that may be chosen now
    slots: Any
    quotas: Quotas | None = None

    def _owed(self) -> Any:
        return 0 if self.quotas is None else self.quotas.owed(self.options[0]).sum()

    def _swaps(self, chosen: Array) -> tuple[Array, Array]:
        """How many options come in on average, and how many slots are empty."""
        options, chosen = self.options.sum() - self._owed(), chosen - self._owed()
        slots, left_out = jnp.minimum(self.slots - self._owed(), options), options - chosen
        chance = jnp.minimum(self.chance, slots / options.clip(1))
        # Where most are chosen, resting is the rare choice.
        rests = (chosen == slots) * chosen * jnp.minimum(chance, left_out / options.clip(1))
        return jnp.maximum(chance * left_out, rests), slots - chosen

    def chances(self, picked: Picked) -> Array:
        chosen = (picked.action > 0).sum()
        entering, empty = self._swaps(chosen)
        stays = 1 - (entering - empty).clip(0) / (chosen - self._owed()).clip(1)
        enters = entering / (self.options.sum() - chosen).clip(1)
        if self.quotas is None:
            return stays * picked.chances + enters * (self.options - picked.chances)
        # Who is safe depends on how the ties fell, so these are the chances given that.
        safe = self._safe(picked.action > 0, draws.root(0)).chances
        return safe + (picked.action - safe) * stays + enters * (self.options - picked.action)

    def _safe(self, chosen: Array, key: Array) -> Picked:
        assert self.quotas is not None
        return reserved(0.0 * chosen, chosen, self.quotas, key)

    def action(self, picked: Picked, key: Array) -> Array:
        actions = jnp.arange(1, len(self.options) + 1)[:, None]
        chosen = (picked.action == actions).ravel()
        entering, empty = self._swaps(chosen.sum())
        count = (entering + draws.uniform(key)).astype(int)

        def some(among: Array, count: Array, stream: int) -> Array:
            return top_k(0.0 * among, among, count, draws.fold(key, stream)).action

        enters = some(self.options.ravel() & ~chosen, count, 0)
        exposed = chosen
        if self.quotas is not None:
            exposed &= self._safe(chosen, draws.fold(key, 2)).action == 0
        final = chosen + enters - some(exposed, count - empty, 1)
        return (actions * final.reshape(self.options.shape)).sum(0)

    def shortfall(self) -> list[str]:
        """A warning, if the slots are too few for it."""
        owed = int(self._owed())
        options, slots = int(self.options.sum()) - owed, self.slots - owed
        if self.chance * options <= slots + 1e-9:
            return []
        return [
            f"A floor of {self.chance:g} is too high for {options:,} options with a budget of "
            f"{slots:,}{' beyond the quotas' * bool(owed)}: at {slots / options:.3g} every choice "
            "is already at random."
        ]

    def check(self) -> list[str]:
        """The arms must fit. An arm's further options come and go, so they only bring a warning."""
        for problem in self._replace(options=self.options.any(0)[None]).shortfall():
            raise InputError(f"{problem} Lower it.")
        return self.shortfall()


def decide(
    learner: Learner,
    count: int,
    floor: Floor | None,
    state: Any,
    observation: Observation,
    key: Array,
) -> Choice:
    """With the chances that `count` candidates give."""

    def candidate(key: Array) -> tuple[Choice, Array]:
        choice = learner.act(state, observation, key)
        picked: Any = choice.action
        return choice, picked.chances if floor is None else floor.chances(picked)

    if count == 1:
        first, chances = candidate(key)
    else:
        others = draws.bits(draws.fold(key, 10), (count - 1,))
        every, chances = jax.vmap(candidate)(jnp.append(key, others))
        first, chances = jax.tree.map(lambda each: each[0], every), chances.mean(0)
    picked: Any = first.action
    action = picked.action if floor is None else floor.action(picked, draws.fold(key, 11))
    return Choice(first.state, Picked(action, chances))
