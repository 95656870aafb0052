"""A move between ordered states as a series of yes-or-no questions, called splits.

States are in order of reward. A split asks: given that the next state is no worse than n, is it
better than n? This is the continuation-ratio model of ordinal regression. With two states there is
one split a state, whose chance is that of the better state.

With few states, each state has splits of its own. With many, neighbouring states share them: a
split is then a step of about so far up or down, from a state in one band.
"""

from typing import Any, NamedTuple

import numpy as np

FEW_STATES = 10  # more states than this share their splits
_BANDS = 5
_STEPS = np.array([1, 2, 3, 5, 9, 17])  # the distances at which the next kind of step begins


class Splits(NamedTuple):
    of: np.ndarray  # [state, n]: the split that asks whether the next state is better than n
    step: np.ndarray  # [split]: its kind of step. With few states, each split is its own kind
    position: np.ndarray  # [split]: its band, from -1 for the worst states to 1 for the best
    state: np.ndarray  # [split]: the worst state that has it
    staying: np.ndarray  # [split]: 1 if passing it helps to stay put, -1 if failing does, or 0
    even: np.ndarray  # [step]: the log-odds at which all next states are about equally likely

    @property
    def states(self) -> int:
        return len(self.of)

    @property
    def shared(self) -> bool:
        return len(self.step) < self.of.size

    def tally(self, moves: Any) -> tuple[Any, Any]:
        """From counts [action, state, next_state, arm], count the moves that reached each split
        and those that passed it, each as [action, split, arm]."""
        states, arms = moves.shape[2:]
        beyond = np.triu(np.ones((states, states))) @ moves
        reached, passed = (x.reshape(2, -1, arms) for x in (beyond[:, :, :-1], beyond[:, :, 1:]))
        if not self.shared:
            return reached, passed
        members = 1.0 * (self.of.ravel() == np.arange(len(self.step))[:, None])
        return members @ reached, members @ passed

    def transitions(self, passes: Any) -> Any:
        """From the chance of passing each split [..., action, split, arm], give the matrices
        [..., arm, state, action, next_state]."""
        xp, (*batch, _, _, arms) = passes.__array_namespace__(), passes.shape
        if self.shared:
            by_arm = xp.moveaxis(passes, -1, -3)
            return as_rows(by_arm[..., np.arange(2)[:, None], self.of[:, None]])
        by_state = passes.reshape(*batch, 2, self.states, -1, arms)
        return as_rows(xp.moveaxis(by_state, (-4, -1), (-2, -4)))

    def next_reward(self, passes: Any, rewards: Any) -> Any:
        """From the chance of passing each split [..., split], give the mean next reward in each
        state [..., state]."""
        return rewards[0] + passes[..., self.of].cumprod(-1) @ (rewards[1:] - rewards[:-1])


def as_rows(passes: Any) -> Any:
    """From the chances of passing one state's splits [..., n], give those of the next states."""
    if passes.shape[-1] == 1:  # XLA stacks slowly
        return passes * np.array([-1, 1], np.float32) + np.array([1, 0], np.float32)
    xp = passes.__array_namespace__()
    if passes.shape[-1] >= FEW_STATES:
        ones = xp.ones_like(passes[..., :1])
        return xp.concat([ones, passes.cumprod(-1)], axis=-1) * xp.concat(
            [1 - passes, ones], axis=-1
        )
    rows, left = [], 1.0
    for n in range(passes.shape[-1]):
        rows.append(left * (1 - passes[..., n]))
        left = left * passes[..., n]
    return xp.stack([*rows, left], -1)


def splits_of(states: int, shared: bool) -> Splits:
    """List the splits of so many states, either each state's own or `shared` among neighbours."""
    # The result is not cached: JAX fails on an array that it has seen in the other precision.
    state, n = np.indices((states, states - 1)).reshape(2, -1)
    kind, band = np.arange(len(n)), np.zeros(len(n), int)
    if shared:
        kind = np.sign(n - state) * np.searchsorted(_STEPS, abs(n - state), "right")
        kind[(n == 0) & (state > _STEPS[2])] = -states  # a fall all the way to the worst state
        band = state * _BANDS // states
    step = np.unique(kind, return_inverse=True)[1]
    _, first, of = np.unique(step * _BANDS + band, return_index=True, return_inverse=True)
    return Splits(
        of=of.reshape(states, -1),
        step=step[first],
        position=np.linspace(-1, 1, _BANDS)[band[first]] * shared,
        state=state[first],
        staying=((n < state).astype(np.float32) - (n == state))[first],
        even=np.bincount(step, np.log(states - 1 - n)) / np.bincount(step),
    )
