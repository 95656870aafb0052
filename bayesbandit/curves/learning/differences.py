"""What a fit of curves knows of how people differ: by their moderators, and by what is new."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.moderation import Moderation, moderation_of
from bayesbandit.curves.learning.knowledge import Moderated
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import People

_PROFILES = 256  # the most distinct sets of moderators' values; any more are rounded
_SLOPE_DRAWS = 250


class Differences(NamedTuple):
    moderation: Moderation | None = None
    novelty: np.ndarray | None = None  # [arm, exposure]: how much more an arm pays while it is new

    @classmethod
    def of(cls, fit: Fit) -> "Differences":
        moderation, data = moderation_of(fit), fit.constant_data
        if moderation is not None:
            thinning = -(-len(moderation.slopes) // _SLOPE_DRAWS)
            moderation = moderation._replace(slopes=moderation.slopes[::thinning].copy())
        return cls(moderation, data["novelty"].values if "novelty" in data else None)

    @property
    def features(self) -> int:
        return 0 if self.moderation is None else len(self.moderation.baseline)

    @property
    def recipes(self) -> list:
        """How each moderator's column becomes features."""
        return [] if self.moderation is None else self.moderation.recipes

    def widened(self, arms: int) -> "Differences":
        """Extend them to new arms, which are alike for everyone."""

        def padded(values: np.ndarray, axis: int = 0) -> np.ndarray:
            widths = [(0, arms - n if at == axis else 0) for at, n in enumerate(values.shape)]
            return np.pad(values, widths)

        moderation, novelty = self
        if moderation is not None:
            moderation = moderation._replace(
                slopes=padded(moderation.slopes, 1),
                centre=padded(moderation.centre),
                profile=padded(moderation.profile),
            )
        return Differences(moderation, None if novelty is None else padded(novelty))

    def profiles(self, traits: np.ndarray) -> Iterator[tuple[np.ndarray, Moderated | None]]:
        """Group people with like traits. Give each group's members, and what its traits add."""
        if (moderation := self.moderation) is None:
            yield np.arange(len(traits)), None
            return
        traits = moderation.within(traits)
        lowest, width = moderation.bounds[0], np.ptp(moderation.bounds, axis=0).clip(1e-100)
        for levels in (64, 32, 16, 8, 4, 2, 1):
            profile = np.zeros(len(traits), int)
            for rounded in np.rint(levels * (traits - lowest) / width).astype(int).T:
                profile = pd.factorize(profile * (levels + 1) + rounded)[0]
            if profile.max() < _PROFILES:
                break
        for members in pd.Series(profile).groupby(profile).indices.values():
            centred = traits[members].mean(0) - moderation.centre
            level, tilt = np.einsum("daft,af->tda", moderation.slopes, centred)
            yield members, Moderated(level, tilt, moderation.profile)

    def offsets(
        self, people: People, person: np.ndarray, arm: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """Give what the fit expects of each row's outcome beyond the average person's curve."""
        moderation, novelty = self
        offset = np.zeros(len(person))
        if moderation is not None:
            traits = moderation.within(people.traits[person])
            centred = traits - moderation.centre[arm]
            level, tilt = np.einsum("rft,rf->tr", moderation.slopes.mean(0)[arm], centred)
            profile = moderation.profile[arm, step.clip(0, moderation.profile.shape[1] - 1)]
            baseline = (traits - moderation.bounds[1]) @ moderation.baseline
            offset += level + tilt * profile + baseline
        if novelty is not None:
            offset += novelty[arm, people.exposure[person, arm].clip(0, novelty.shape[1] - 1)]
        return offset
