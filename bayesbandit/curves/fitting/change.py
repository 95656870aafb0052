"""Whether the curves change, which way, and how to say so."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import listing
from bayesbandit.curves.fitting.weighing import ShapeEvidence
from bayesbandit.curves.shapes import Axis
from bayesbandit.results.intervals import chance

KINDS = ("hump", "dip", "fall", "rise")  # a turn is the fuller description, so it comes first
_CLEAR = 0.95  # how sure of its kind a change must be, given that there is one
_STRONG, _CERTAIN = 0.9, 0.99


class Change(NamedTuple):
    chance: float  # that the curves are not flat
    kinds: np.ndarray  # [arm, and then their average; kind]: its chance if they are not
    detected: bool
    span: tuple[int, int] | None  # the first and last step seen; None if each arm was seen at one
    by_default: "Change | None" = None  # under the default priors, if the user gave others

    @property
    def shown(self) -> bool:
        """Say whether the log shows a change, whatever prior the user gave."""
        return (self.by_default or self).detected

    def kind(self, arm: int) -> str | None:
        clear = self.detected & (self.kinds[arm] >= _CLEAR)
        return KINDS[clear.argmax()] if clear.any() else None


def _chances_of_kinds(curves: np.ndarray) -> np.ndarray:
    """Classify one arm's draws [draw, step]. A turn goes a quarter of the range both ways."""
    first, last = curves[:, 0], curves[:, -1]
    turn = np.ptp(curves, axis=1) / 4
    hump = curves.max(1) - np.maximum(first, last) > turn
    dip = np.minimum(first, last) - curves.min(1) > turn
    return np.mean([hump, dip, last < first, last > first], 1)


def is_detected(changing: float, if_so: float, overall: float, only_rises: bool) -> bool:
    """Decide from the chance that the curves are not flat, and from that of the clearest kind of
    change, both given that they are not and overall.

    A change is detected if it is likelier than none and its kind is clear. Where only a rise is
    expected it needs odds of 2 to 1, since its kind is then no evidence. A change too slight to
    count against the flat shape is detected too, if its kind is all but certain.
    """
    likely = changing > (2 / 3 if only_rises else 0.5)
    clear = if_so >= _CLEAR or (changing > _CERTAIN and not only_rises)
    return bool((likely and clear) or overall >= _CERTAIN)


def detect_change(shapes: ShapeEvidence) -> Change | None:
    """Judge from each shape's draws, over the steps that the log reached."""
    if len(shapes.runs) < 2:
        return None
    setup, weights = shapes.setup, shapes.weights_with_flat
    to_steps, counts = setup.prepared.standard.to_steps, setup.prepared.reduced.counts
    seen = [np.flatnonzero(each) for each in (*counts, counts.sum(0))]
    overall, unless_flat = np.zeros((2, len(seen), len(KINDS)))
    for shape, run in shapes.runs.items():
        draws = np.concatenate(run.sites["curve"])[:, : len(counts)]
        for arm, curves in enumerate([*draws.swapaxes(0, 1), draws.mean(1)]):
            if len(steps := seen[arm]) > 1:
                kinds = _chances_of_kinds(curves @ to_steps[:, steps[0] : steps[-1] + 1])
                overall[arm] += weights[shape] * kinds
                unless_flat[arm] += 0 if shape == "flat" else weights[shape] * kinds
    changing = sum(weight for shape, weight in weights.items() if shape != "flat")
    if_so = unless_flat / max(changing, 1e-300)

    only_rises = setup.axis.rising and setup.monotone
    counted = (
        [KINDS.index("rise" if setup.log.better > 0 else "fall")] if only_rises else slice(None)
    )
    detected = is_detected(changing, if_so[:, counted].max(), overall[:, counted].max(), only_rises)
    span = (seen[-1][0], seen[-1][-1]) if max(map(len, seen[:-1])) > 1 else None
    if detected and changing < _STRONG and overall.max() >= _CERTAIN:  # slight, but sure
        return Change(1.0, overall, True, span)
    return Change(changing, if_so, bool(span and detected), span)


def _what_is_shown(change: Change, arms: list[str], words: Mapping[str, str]) -> str:
    by_arm = [change.kind(arm) for arm in range(len(arms))]
    clear = by_arm if any(by_arm) else [change.kind(-1)]
    kinds = [kind for kind in KINDS if kind in clear]
    if not kinds:
        return "The data show that the curves change, but not clearly which way."
    parts = []
    for kind in kinds:
        named = [arm for arm, each in zip(arms, by_arm, strict=True) if each == kind]
        where = f" for {listing(named, 4)}" if named else " on average"
        parts.append(words[kind] if len(named) == len(arms) else words[kind] + where)
    changes = ", and ".join(parts)
    surest = change.chance * change.kinds[:, list(map(KINDS.index, kinds))].max()
    if surest < _STRONG:
        return f"The data suggest {changes}, on modest evidence: its chance is {chance(surest)}."
    return f"The data show {changes}."


def change_in_words(
    change: Change | None, arms: list[str], axis: Axis, words: Mapping[str, str]
) -> str:
    """`words` names each of the `KINDS` in the family's terms, and the change that is "sought"."""
    sought, step = words["sought"], axis.name
    if change is None:
        return f"Only a flat curve was fitted, so the fit says nothing about {sought}."
    if change.span is None:
        return f"Each arm was seen at one {step} only, so the log cannot show {sought}."
    if change.by_default is not None:  # what the data show must not depend on a user's prior
        verdict = change_in_words(change.by_default, arms, axis, words)
        if change.detected == change.by_default.detected:
            return verdict
        if change.detected:
            return f"{verdict} So the change in the fitted curves rests on the prior."
        return f"{verdict} The prior that was given keeps that out of the fitted curves."
    if change.detected:
        return _what_is_shown(change, arms, words)
    if change.span[0] > 0:
        low, high = (axis.first + each for each in change.span)
        return (
            f"From {step} {low} to {high}, the data show no {sought} that stands out from the "
            f"noise. The log cannot show what happens before {step} {low}."
        )
    return (
        f"The data show no {sought} that stands out from the noise. That does not rule it out: "
        "where a log is thin, the priors pull its curves toward flat."
    )
