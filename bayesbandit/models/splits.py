"""A move between ordered states as a series of yes-or-no questions, called splits.

States are in order of reward, and each split asks: is the next state better than n? With two states
there is one split a state, whose chance is that of the better state.

With few states, each state has splits of its own, which are asked from the worst state upward until
one fails. This is the continuation-ratio model of ordinal regression.

With many, the splits first ask of a fall to the worst state and a jump to the best, and then go
outward from the present state. So a split is a step of about so far up or down, and neighbouring
states can share it. A move from state 40 to 38 passes n = 0 (no fall), fails the last n (no jump),
fails n = 39 and n = 38 (down, and down again), and passes n = 37 (no further).
"""

from typing import Any, NamedTuple

import numpy as np

FEW_STATES = 10  # more states than this share their splits
_BANDS = 5
_STEPS = np.array([1, 2, 3, 5, 9, 17])  # the distances at which the next kind of step begins
_NEAR = 3  # states from the worst or the best, within which a move there is an ordinary step


class Splits(NamedTuple):
    """These are the splits of all the states. Splits of the same *step* share their parameters.
    With few states each split is a step of its own, and with many a step is a distance and a
    direction, such as three or four states up."""

    of_state: np.ndarray  # [state, n]: the split that asks whether the next state is better than n
    step: np.ndarray  # [split]
    band: np.ndarray  # [split]: where its states lie, from -1 for the worst to 1 for the best
    state: np.ndarray  # [split]: the worst state that has it
    staying: np.ndarray  # [split]: 1 if passing it helps to stay put, -1 if failing does, or 0
    even: np.ndarray  # [step]: the log-odds that favour no next state, or with many states no step

    @property
    def states(self) -> int:
        return len(self.of_state)

    @property
    def size(self) -> int:
        return len(self.step)

    @property
    def steps(self) -> int:
        return len(self.even)

    @property
    def shared(self) -> bool:
        return self.size < self.of_state.size

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        """Count how often each move reaches each split, and how often it passes it, each as
        [state, next_state, split]."""
        state, reached, n = np.ogrid[: self.states, : self.states, : self.states - 1]
        asked = (n <= reached) & (state >= 0)
        if self.shared:
            falls, jumps = _far_ends(state, n)
            fell = (reached == 0) & (state > _NEAR)
            jumped = (jumps & (reached > n)).any(2)[..., None]
            lowest, highest = np.minimum(state, reached) - 1, np.maximum(state - 1, reached)
            on_the_way = (lowest <= n) & (n <= highest)
            asked = falls | (jumps & ~fell) | (on_the_way & ~fell & ~jumped)
        members = (self.of_state[..., None] == np.arange(self.size)).astype(np.float32)
        return asked @ members, (asked & (reached > n)) @ members

    def tally(self, moves: Any) -> tuple[Any, Any]:
        """From counts [action, state, next_state, arm], count the moves that reached each split
        and those that passed it, each as [action, split, arm]."""
        states, arms = moves.shape[2:]
        if self.shared:
            reached, passed = (each.reshape(states**2, -1).T for each in self.paths())
            return reached @ moves.reshape(2, -1, arms), passed @ moves.reshape(2, -1, arms)
        beyond = np.triu(np.ones((states, states))) @ moves
        return beyond[:, :, :-1].reshape(2, -1, arms), beyond[:, :, 1:].reshape(2, -1, arms)

    def next_states(self, passes: Any, state: Any) -> Any:
        """From the chances of passing a state's splits [..., n], give those of the next states."""
        return _outward(passes, state[..., None]) if self.shared else _upward(passes)

    def transitions(self, passes: Any) -> Any:
        """From the chance of passing each split [..., action, split, arm], give the matrices
        [..., arm, state, action, next_state]."""
        xp = passes.__array_namespace__()
        *batch, _, _, arms = passes.shape
        if self.shared:
            by_arm = xp.moveaxis(passes, -1, -3)
            asked = by_arm[..., np.arange(2)[:, None], self.of_state[:, None]]
            return self.next_states(asked, np.arange(self.states)[:, None])
        by_state = passes.reshape(*batch, 2, self.states, -1, arms)
        return _upward(xp.moveaxis(by_state, (-4, -1), (-2, -4)))

    def next_reward(self, passes: Any, rewards: Any) -> Any:
        """From the chance of passing each split [..., split], give the mean next reward in each
        state [..., state]."""
        return self.next_states(passes[..., self.of_state], np.arange(self.states)) @ rewards


def _far_ends(state: Any, n: np.ndarray) -> tuple[Any, Any]:
    """Mark the split that asks of a fall to the worst state, and that of a jump to the best."""
    return (n == 0) & (state > _NEAR), (n == n.max()) & (state <= n.max() - _NEAR)


def _outward(passes: Any, state: Any) -> Any:
    """Give the next states' chances, where splits are asked outward from the present state."""
    xp, n = passes.__array_namespace__(), np.arange(passes.shape[-1])
    falls, jumps = _far_ends(state, n)
    fall = (1 - passes[..., :1]) * falls[..., :1]
    jump = (1 - fall) * passes[..., -1:] * jumps[..., -1:]
    steps = xp.where(falls, 1, xp.where(jumps, 0, passes))  # given that it did neither

    # A move passes or fails every split on its way, and stops at the next.
    ones, reached = xp.ones_like(fall), np.arange(len(n) + 1)
    rises = xp.where(n >= state - 1, steps, 1).cumprod(-1)
    sinks = xp.where(n < state, 1 - steps, 1)[..., ::-1].cumprod(-1)[..., ::-1]
    up = xp.concat([ones, rises], axis=-1) * xp.concat([1 - steps, ones], axis=-1)
    down = xp.concat([sinks, ones], axis=-1) * xp.concat([ones, steps], axis=-1)
    by_steps = (1 - fall - jump) * xp.where(reached >= state, up, down)
    return by_steps + fall * (reached == 0) + jump * (reached == len(n))


def _upward(passes: Any) -> Any:
    """Give the next states' chances, where splits are asked from the worst state upward."""
    if passes.shape[-1] == 1:  # XLA stacks slowly
        return passes * np.array([-1, 1], np.float32) + np.array([1, 0], np.float32)
    xp = passes.__array_namespace__()
    if passes.shape[-1] >= FEW_STATES:
        ones = xp.ones_like(passes[..., :1])
        gets_there = xp.concat([ones, passes.cumprod(-1)], axis=-1)
        return gets_there * xp.concat([1 - passes, ones], axis=-1)
    rows, left = [], 1.0  # the same product, written out, which XLA can fuse
    for n in range(passes.shape[-1]):
        rows.append(left * (1 - passes[..., n]))
        left = left * passes[..., n]
    return xp.stack([*rows, left], -1)


def splits_of(states: int, shared: bool) -> Splits:
    """List the splits of so many states, either each state's own or `shared` among neighbours."""
    # The result is not cached: JAX fails on an array that it has seen in the other precision.
    state, n = np.indices((states, states - 1)).reshape(2, -1)
    kind, band = np.arange(len(n)), np.zeros(len(n), int)
    even = np.log(states - 1 - n)
    if shared:
        kind = np.sign(n - state) * np.searchsorted(_STEPS, abs(n - state), "right")
        falls, jumps = _far_ends(state, n)
        kind[falls], kind[jumps] = -states, states
        band = state * _BANDS // states
        even = (1.0 * falls - jumps) * np.log(states - 1)
    step = np.unique(kind, return_inverse=True)[1]
    _, first, split = np.unique(step * _BANDS + band, return_index=True, return_inverse=True)
    return Splits(
        of_state=split.reshape(states, -1),
        step=step[first],
        band=np.linspace(-1, 1, _BANDS)[band[first]] * shared,
        state=state[first],
        staying=((n < state).astype(np.float32) - (n == state))[first],
        even=np.bincount(step, even) / np.bincount(step),
    )
