"""Whether the curves change, which way, and how to say so."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import listing
from bayesbandit.results.intervals import chance

KINDS = ("hump", "dip", "fall", "rise")  # a turn is the fuller description, so it comes first
_CLEAR = 0.95  # how sure of its kind a change must be, given that there is one
_STRONG, _CERTAIN = 0.9, 0.99


class Change(NamedTuple):
    chance: float  # that the curves are not flat
    kinds: (
        np.ndarray
    )  # [arm + 1, kind]: each one's chance if so. The last row is the arms' average.
    detected: bool
    span: tuple[int, int] | None  # the first and last step seen; None if each arm was seen at one
    by_itself: "Change | None" = None  # under the default priors, if the user gave others

    @property
    def shown(self) -> bool:
        """Whether the log shows it, whatever prior the user gave."""
        return (self.by_itself or self).detected

    def kind(self, arm: int) -> str | None:
        clear = self.detected & (self.kinds[arm] >= _CLEAR)
        return KINDS[clear.argmax()] if clear.any() else None


def _kinds(curves: np.ndarray) -> np.ndarray:
    """[kind], of one arm's draws [draw, step]. A turn goes a quarter of the range both ways."""
    first, last, turn = curves[:, 0], curves[:, -1], np.ptp(curves, axis=1) / 4
    hump = curves.max(1) - np.maximum(first, last) > turn
    dip = np.minimum(first, last) - curves.min(1) > turn
    return np.mean([hump, dip, last < first, last > first], 1)


def is_detected(changing: float, if_so: float, overall: float, only_rises: bool) -> bool:
    """From the chance that the curves are not flat, and that of the clearest kind of change, both
    given that they are not and overall.

    A change is detected if it is likelier than none and its kind is clear. Where only a rise is
    expected it needs odds of 2 to 1, since its kind is then no evidence. A change too slight to
    count against the flat shape is detected too, if its kind is all but certain.
    """
    likely = changing > (2 / 3 if only_rises else 0.5)
    clear = if_so >= _CLEAR or (changing > _CERTAIN and not only_rises)
    return bool((likely and clear) or overall >= _CERTAIN)


def judge(
    curves: Mapping[str, np.ndarray],
    to_steps: np.ndarray,
    chances: Mapping[str, float],
    count: np.ndarray,
    only_rises: bool,
) -> Change:
    """From each shape's draws [draw, arm, age], over the steps that the log reached."""
    seen = [np.flatnonzero(each) for each in (*count, count.sum(0))]
    by_shape = {name: np.zeros((len(seen), len(KINDS))) for name in curves}
    for name, draws in curves.items():
        for arm, own in enumerate([*draws.swapaxes(0, 1), draws.mean(1)]):
            if len(steps := seen[arm]) > 1:
                by_shape[name][arm] = _kinds(own @ to_steps[:, steps[0] : steps[-1] + 1])
    changing = sum(chances[name] for name in curves if name != "flat")
    weighted = {name: chances[name] * kinds for name, kinds in by_shape.items()}
    overall = np.sum(list(weighted.values()), 0)
    if_so = np.sum([x for name, x in weighted.items() if name != "flat"], 0) / max(changing, 1e-300)
    span = (seen[-1][0], seen[-1][-1]) if max(map(len, seen[:-1])) > 1 else None
    counted = [KINDS.index("rise")] if only_rises else slice(None)
    detected = is_detected(changing, if_so[:, counted].max(), overall[:, counted].max(), only_rises)
    if detected and changing < _STRONG and overall.max() >= _CERTAIN:
        return Change(1.0, overall, True, span)
    return Change(changing, if_so, bool(span and detected), span)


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
    if change.by_itself is not None:  # what the data show must not depend on a user's prior
        alone = in_words(change.by_itself, arms, words, sought, step, first)
        if change.detected == change.by_itself.detected:
            return alone
        if change.detected:
            return f"{alone} So the change in the fitted curves rests on the prior."
        return f"{alone} The prior that was given keeps that out of the fitted curves."
    if change.span[0] and not change.detected:
        low, high = (first + each for each in change.span)
        return (
            f"From {step} {low} to {high}, the data show no {words[sought]} that stands out from "
            f"the noise. The log cannot show what happens before {step} {low}."
        )
    if not change.detected:
        return (
            f"The data show no {words[sought]} that stands out from the noise. That does not rule "
            "it out: where a log is thin, the priors pull its curves toward flat."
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
