"""A holdout: a stable random share of people who are kept on the default, to compare with."""

import hashlib
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.curves.learning.present import Present
from bayesbandit.live.people import Decisions, Occasion
from bayesbandit.tables.labels import label_keys

_STREAM = 1  # keeps the default's draws apart from those that share out a budget


class Holdout(NamedTuple):
    """Who is held out. With a share of None, nobody is."""

    share: float | None
    seed: int

    def contains(self, names: Any) -> np.ndarray:
        """Mark the people who are held out, by a hash of the seed and each one's name.

        docs/format.md specifies the hash. It must never change, or people would change groups.
        """
        if self.share is None:
            return np.zeros(len(names), bool)
        texts = (f"{self.seed}:{key}".encode() for key in label_keys(names).tolist())
        digests = b"".join(hashlib.sha256(text).digest()[:8] for text in texts)
        return np.frombuffer(digests, ">u8") / 2.0**64 < self.share


def check_share(share: Any) -> float | None:
    if share is None:
        return None
    if not (isinstance(share, Real) and 0 < float(share) < 1):
        raise InputError(
            f"holdout is the share of people to keep on the default: above 0 and below 1, not "
            f"{share!r}. Give 0.1 for a tenth, or leave it out for none."
        )
    return float(share)


def policy_labels(held_out: np.ndarray) -> np.ndarray:
    return np.array(["agent", "holdout"], object)[held_out.astype(int)]


def _default_options(eligible: np.ndarray, present: Present, idle: int) -> np.ndarray:
    """Mark the options [person, option] among which the default chooses at random."""
    options, arms = eligible.shape[1], present.available.shape[1]
    if idle >= 0:  # sending nothing is among the last action's options
        return eligible & (np.arange(options) == options - arms + idle)
    if options == arms:
        return eligible
    # A type's nudge is kept however old it is, and is new only if the person has had none.
    started = present.people.step >= 0
    return np.hstack([present.available & started, eligible[:, arms:] & ~started])


def with_default(
    decisions: Decisions,
    held_out: np.ndarray,
    present: Present,
    idle: int,
    slots: int,
    occasion: Occasion,
) -> Decisions:
    """Give the people who are `held_out` the default, in place of what the learner chose.

    That is the arm `idle`, which sends nothing, if there is one. Otherwise their `slots` are filled
    at random.
    """
    if not held_out.any():
        return decisions
    allowed = _default_options(decisions.eligible, present, idle)[held_out]
    rng = np.random.default_rng([occasion.seed, occasion.round, occasion.decided, _STREAM])
    rank = np.where(allowed, rng.random(allowed.shape), np.inf).argsort(1).argsort(1)
    chosen, chances, eligible = (each.copy() for each in decisions[:3])
    chosen[held_out] = eligible[held_out] = allowed & (rank < slots)  # no floor adds to these
    chances[held_out] = allowed * slots / allowed.sum(1, keepdims=True).clip(slots)
    return decisions._replace(chosen=chosen, chances=chances, eligible=eligible)
