"""How far the choices of `next` depart from the fit's own plan, and how to say so."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import counted, number
from bayesbandit.results.words import reworded


class Departure(NamedTuple):
    share: float = 0.0  # of the plan's choices that a draw is expected to change
    words: str = ""  # on this draw

    @classmethod
    def of_people(cls, chances: np.ndarray, planned: np.ndarray) -> "Departure":
        """Both arrays are [person, option]. `planned` has the chances under the plan."""
        if not (planned.any() or chances.any()):
            return cls()
        # A floor may also fill slots that the plan leaves empty, and those count as changes.
        kept = np.minimum(chances, planned)[planned > 0].sum() / max(planned.sum(), chances.sum())
        return cls(float(np.clip(1 - kept, 0, 1)))

    @classmethod
    def of_stream(cls, candidates: pd.DataFrame, planned: np.ndarray) -> "Departure":
        share = cls.of_people(candidates["propensity"].to_numpy(), planned).share
        chosen = candidates["chosen"].to_numpy()
        if not (changed := max((planned & ~chosen).sum(), (chosen & ~planned).sum())):
            return cls(share, "This draw changed none.")
        choices = counted(max(planned.sum(), chosen.sum()), "choice")
        words = f"This draw changed {changed:,} of {choices}"
        if "index" in candidates and chosen.any() and planned.any():
            own, plans = (number(candidates["index"][each].mean()) for each in (chosen, planned))
            words += f", for a mean index of {own} against the plan's {plans}"
        return cls(share, f"{words}.")


def in_words(fit: Fit, departure: Departure | None) -> list[str]:
    """Give the fit's verdict, and say how far this round explores, if it does."""
    lines = [f"The fit's verdict is {fit.verdict!r}. {fit.reason}"]
    if departure is None:
        return lines
    share = "under 1%" if departure.share < 0.01 else f"about {departure.share:.0%}"
    explores = (
        "These choices are drawn at random, so as to keep learning. On average that changes "
        f"{share} of the choices of the fit's plan. {departure.words}"
    )
    follow = "To follow the plan, give --policy mean and no --floor."
    return [*lines, reworded(fit, f"{explores.strip()} {follow}")]
