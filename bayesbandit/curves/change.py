"""Whether the curves change, which way, and how to say so."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import listing
from bayesbandit.inference.summaries import chance

KINDS = ("hump", "dip", "fall", "rise")  # a turn is the fuller description, so it comes first
_CLEAR = 0.95  # how sure of its kind a change must be, given that there is one
_STRONG = 0.9


class Change(NamedTuple):
    chance: float  # that the curves are not flat, from even odds
    kinds: (
        np.ndarray
    )  # [arm + 1, kind]: the chance of each if they are not; last, the arms' average
    detected: bool
    span: tuple[int, int] | None  # the first and last step seen; None if each arm was seen at one

    def kind(self, arm: int) -> str | None:
        clear = self.detected & (self.kinds[arm] >= _CLEAR)
        return KINDS[clear.argmax()] if clear.any() else None


def _kinds(curves: np.ndarray) -> np.ndarray:
    """[kind], of one arm's draws [draw, step]. A turn goes a quarter of the range both ways."""
    first, last, turn = curves[:, 0], curves[:, -1], np.ptp(curves, axis=1) / 4
    hump = curves.max(1) - np.maximum(first, last) > turn
    dip = np.minimum(first, last) - curves.min(1) > turn
    return np.mean([hump, dip, last < first, last > first], 1)


def judge(
    curves: Mapping[str, np.ndarray], chances: Mapping[str, float], count: np.ndarray, rising: bool
) -> Change:
    """From each changing shape's draws [draw, arm, step], over the steps that the log reached.

    A change is detected if it is likelier than none and its kind is clear. A recovery needs odds of
    2 to 1, since its prior allows only one kind.
    """
    seen = [np.flatnonzero(each) for each in (*count, count.sum(0))]
    kinds, total = np.zeros((len(seen), len(KINDS))), sum(chances[name] for name in curves)
    for name, draws in curves.items():
        every = [*draws.swapaxes(0, 1), draws.mean(1)]
        for arm, steps in enumerate(seen):
            if len(steps) > 1:
                found = _kinds(every[arm][:, steps[0] : steps[-1] + 1])
                kinds[arm] += found * chances[name] / max(total, 1e-300)
    likely = total > (2 / 3 if rising else 0.5)
    span = (seen[-1][0], seen[-1][-1]) if max(map(len, seen[:-1])) > 1 else None
    return Change(
        total, kinds, bool(span and likely and (kinds.max() >= _CLEAR or total > 0.99)), span
    )


def in_words(
    change: Change | None,
    arms: list[str],
    words: Mapping[str, str],
    sought: str,
    step: str,
    first: int,
) -> str:
    """`words` names each kind in the family's terms, and `sought` is the kind that it expects.
    `step` is its word for a step, and `first` the number of the first."""
    if change is None:
        return f"Only a flat curve was fitted, so the fit says nothing about {words[sought]}."
    if change.span is None:
        return f"Each arm was seen at one {step} only, so the log cannot show {words[sought]}."
    if change.span[0] and not change.detected:
        low, high = (first + each for each in change.span)
        return (
            f"From {step} {low} to {high}, the data show no {words[sought]} that stands out from "
            f"the noise. The log cannot show what happens before {step} {low}."
        )
    if not change.detected:
        odds = chance(change.chance * change.kinds[:, KINDS.index(sought)].max())
        return (
            f"The data show no {words[sought]} that stands out from the noise. Its chance is "
            f"{odds}, and a slight one{', or one in a single arm,' * (len(arms) > 1)} is not "
            "ruled out."
        )
    own = [change.kind(arm) for arm in range(len(arms))]
    kinds = [kind for kind in KINDS if kind in (own if any(own) else [change.kind(-1)])]
    if not kinds:
        return "The data show that the curves change, but not clearly which way."
    parts = []
    for kind in kinds:
        named = [arm for arm, each in zip(arms, own, strict=True) if each == kind]
        where = f" for {listing(named, 4)}" if named else " on average"
        parts.append(words[kind] + where * (len(named) < len(arms)))
    found = ", and ".join(parts)
    surest = change.chance * change.kinds[:, list(map(KINDS.index, kinds))].max()
    if surest < _STRONG:
        return f"The data suggest {found}, on modest evidence: its chance is {chance(surest)}."
    return f"The data show {found}."
