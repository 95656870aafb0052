"""The chance of a decision, and a floor under the chance of every option.

A learner that draws at random makes several candidate decisions from one state, and acts on one of
them. They are alike in distribution, so given the set, an option's chance is its share among them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.errors import InputError
from bayesbandit.decisions.choice import Picked, Quotas, reserved, top_k
from bayesbandit.decisions.protocol import Choice, Learner, Observation


class Floor(NamedTuple):
    """Options that the learner left out come in at random, in empty slots or in place of its own.

    Each round swaps about as many, so that every round can compare like with like. Of each group's
    chosen arms, as many as its quota are safe from that.
    """

    chance: Any
    options: Any  # [action - 1, arm]: those that may be chosen now
    slots: Any
    quotas: Quotas | None = None

    def _owed(self) -> Any:
        """Count the slots that the quotas take."""
        return 0 if self.quotas is None else self.quotas.owed(self.options[0]).sum()

    def _swaps(self, chosen: Array) -> tuple[Array, Array]:
        """Give how many options come in on average, and how many slots are empty."""
        options = self.options.sum() - self._owed()
        chosen = chosen - self._owed()
        slots = jnp.minimum(self.slots - self._owed(), options)
        left_out = options - chosen
        chance = jnp.minimum(self.chance, slots / options.clip(1))
        # Where most are chosen, resting is the rare choice.
        rests = (chosen == slots) * chosen * jnp.minimum(chance, left_out / options.clip(1))
        return jnp.maximum(chance * left_out, rests), slots - chosen

    def _safe(self, chosen: Array, key: Array) -> Picked:
        assert self.quotas is not None
        return reserved(0.0 * chosen, chosen, self.quotas, key)

    def chances(self, picked: Picked) -> Array:
        """Give each option's chance once the floor has been applied to what a learner picked."""
        chosen = (picked.action > 0).sum()
        entering, empty = self._swaps(chosen)
        stays = 1 - (entering - empty).clip(0) / (chosen - self._owed()).clip(1)
        enters = entering / (self.options.sum() - chosen).clip(1)
        if self.quotas is None:
            return stays * picked.chances + enters * (self.options - picked.chances)
        # Who is safe depends on how the ties fell, so these are the chances given that.
        safe = self._safe(picked.action > 0, draws.root(0)).chances
        return safe + (picked.action - safe) * stays + enters * (self.options - picked.action)

    def action(self, picked: Picked, key: Array) -> Array:
        """Apply the floor to what a learner picked."""
        actions = jnp.arange(1, len(self.options) + 1)[:, None]
        chosen = (picked.action == actions).ravel()
        entering, empty = self._swaps(chosen.sum())
        count = (entering + draws.uniform(key)).astype(int)

        def at_random(among: Array, count: Array, stream: int) -> Array:
            return top_k(0.0 * among, among, count, draws.fold(key, stream)).action

        exposed = chosen
        if self.quotas is not None:
            exposed &= self._safe(chosen, draws.fold(key, 2)).action == 0
        enters = at_random(self.options.ravel() & ~chosen, count, 0)
        leaves = at_random(exposed, count - empty, 1)
        return (actions * (chosen + enters - leaves).reshape(self.options.shape)).sum(0)

    def shortfall(self) -> list[str]:
        """Give a warning if the slots are too few for the floor."""
        owed = int(self._owed())
        options, slots = int(self.options.sum()) - owed, self.slots - owed
        if self.chance * options <= slots + 1e-9:
            return []
        beyond = " beyond the quotas" if owed else ""
        return [
            f"A floor of {self.chance:g} is too high for {options:,} options with a budget of "
            f"{slots:,}{beyond}: at {slots / options:.3g} every choice is already at random."
        ]

    def check(self) -> list[str]:
        """Refuse a floor that the arms cannot meet. An arm's other options bring a warning."""
        for problem in self._replace(options=self.options.any(0)[None]).shortfall():
            raise InputError(f"{problem} Lower it.")
        return self.shortfall()


class Candidates(NamedTuple):
    """A set of candidate decisions, which several people may share."""

    count: int = 1  # type: ignore[assignment]  # hides tuple.count
    place: Any = 0  # of the person at hand among those who share them. A single stream has 0.
    personal: str = ""  # a field of the learner's state that is the person's own, and not shared


def chance_of_arm(chances: np.ndarray | Array) -> np.ndarray:
    """Add up the options' chances [..., action - 1, arm] to each arm's, which is what a log's
    `propensity` means: a type of nudge is chosen whether it is kept or replaced."""
    total = np.asarray(chances).sum(-2)
    return np.where(total > 1 - 1e-12, 1.0, total)  # rounding must not hide a certain choice


def decide(
    learner: Learner,
    candidates: Candidates,
    floor: Floor | None,
    state: Any,
    observation: Observation,
    key: Array,
) -> Choice:
    """Make one person's decision. The evaluator, `Agent` and `next` all decide here."""

    def candidate(key: Array) -> tuple[Choice, Array]:
        choice = learner.act(state, observation, key)
        return choice, choice.action.chances if floor is None else floor.chances(choice.action)

    if candidates.count == 1:
        (state, picked), chances = candidate(key)
    else:
        other_keys = draws.bits(draws.fold(key, 10), (candidates.count - 1,))
        choices, all_chances = jax.vmap(candidate)(jnp.append(key, other_keys))
        own = candidates.place % candidates.count
        picked = jax.tree.map(lambda each: each[own], choices.action)
        state = jax.tree.map(lambda each: each[0], choices.state)
        if name := candidates.personal:
            state = state._replace(**{name: getattr(choices.state, name)[own]})
        chances = all_chances.mean(0)
    if floor is None:
        return Choice(state, Picked(picked.action, chances))
    action = floor.action(picked, draws.fold(key, 11 + candidates.place))
    return Choice(state, Picked(action, chances))
