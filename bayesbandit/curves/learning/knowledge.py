"""What a learner of curves may know, in any family."""

from typing import Any, NamedTuple

from jax import Array

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.decisions.protocol import record, static
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.tally import Tally

RANK = 6  # the principal components of a fit's draws that a learner keeps
LARGEST_SD = 0.5  # of a reward that is 0 or 1


def check_outcome(outcome: str, noise_given: bool) -> None:
    """Check the name of the rewards' distribution. Only Gaussian rewards take a noise."""
    check_choice("outcome", outcome, ("gaussian", "bernoulli"))
    if outcome == "bernoulli" and noise_given:
        raise InputError(
            'With outcome = "bernoulli", the noise follows from the mean. Leave `noise` out.'
        )


class FittedCurves(NamedTuple):
    """A fit's posterior, to second order: mean + standard normals · basis."""

    mean: Array  # [arm, step]
    basis: Array  # [arm, RANK, step]


class Moderated(NamedTuple):
    """What a person's moderators add to the average curves: level + tilt × profile."""

    level: Array  # [draw, arm]
    tilt: Array  # [draw, arm]
    profile: Any  # [arm, step]

    def shift(self, draws: Any) -> Array:
        """Give the addition [draw, arm, step] under those draws of the fit's slopes."""
        return self.level[draws, :, None] + self.tilt[draws, :, None] * self.profile

    @property
    def mean(self) -> Array:
        return self.level.mean(0)[:, None] + self.tilt.mean(0)[:, None] * self.profile


class Person(NamedTuple):
    """What sets one of many people apart from the single stream of an average person."""

    people: Any  # how many are being decided for, this one included
    moderated: Moderated | None = None
    novelty: Any = None  # [arm, exposure]: how much more an arm pays while it is still new
    exposure: Any = None  # [arm]: the rounds since this person first had it


@record
class CurveKnown:
    """Each family of curves adds its own fields, and says how many `steps` a curve has."""

    arms: int = static()
    rounds: int = static()
    outcome: str = static("gaussian")  # or "bernoulli", if rewards are known to be 0 or 1
    noise: Any  # the standard deviation of a reward
    scale: Any = 1.0  # the size of a typical reward, which priors follow
    noise_given: bool = static(True)  # or else those two are mere defaults
    scale_given: bool = static(True)
    pilot: Tally | None = None
    fitted: FittedCurves | None = None
    # [arm, draw, RANK]: the fit's own draws, in place of standard normals. NaN for a new arm.
    fitted_draws: Any = None
    person: Person | None = None

    @property
    def steps(self) -> int:
        raise NotImplementedError

    def rescoring(self, refresh: Refresh) -> Refresh:
        """Say how often a rule scores its options: always, if scores are one person's of many."""
        return refresh if self.person is None else 1

    @property
    def moderated(self) -> Moderated | None:
        return None if self.person is None else self.person.moderated
