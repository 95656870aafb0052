"""What the model of transitions is given: a panel of people, seen round after round."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesbandit.models.splits import FEW_STATES, Splits, splits_of

PARTS = "level", "stickiness", "sticky_response", "response"  # a person's random effects
# These may follow a person's level. Later calls are apart for the poor states and the good ones.
CHOICES = "first_state", "first_call", "call_when_poor", "call_when_good"
RECORD = 9  # the most features of a person's record on which one of those depends
_OWN_WEIGHTS = 3  # with more states than this, a covariate weighs the same in every split
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """This is what the population's prior needs to know of the log. It omits the log's size."""

    states: int = dataclasses.field(metadata=_STATIC)
    covariates: int = dataclasses.field(metadata=_STATIC)
    # Whether the user's prior is on `effect`, and whether an earlier fit knows some of the people.
    solves_for_effect: bool = dataclasses.field(metadata=_STATIC)
    has_earlier: bool = dataclasses.field(metadata=_STATIC)
    rewards: Any  # [state]
    visits: Any  # [state]: its share of the moves
    contrasts: Any  # [step, step - 1]: an orthonormal basis of the vectors that sum to 0
    expected_lift: Any  # 1 if acting is expected to help, or else 0
    periods: Any  # how many the log has. A period is a round, or a few rounds of a long log
    by_period: Any  # [period, wave]: the waves of `drift.py`
    by_tenure: Any  # [stage of tenure, wave]

    @property
    def splits(self) -> Splits:
        return splits_of(self.states, self.states > FEW_STATES)

    @property
    def weighed_splits(self) -> int:
        """Count a covariate's weights on the baseline: one for each split, or one for them all."""
        return self.splits.size if self.states <= _OWN_WEIGHTS else 1


class Parts(NamedTuple):
    """A person's *parts* are their four standardised random effects, the PARTS. This holds a normal
    distribution for each, as [part, ..., arm]."""

    mean: Any
    variance: Any

    @classmethod
    def unknown(cls, arms: int) -> "Parts":
        """Give the parts of people of whom nothing is known, which are standard normal."""
        return cls(np.zeros((len(PARTS), arms)), np.ones((len(PARTS), arms)))

    def carried(self, persistence: Any) -> "Parts":
        """Carry the parts to a later time, when they have this correlation with what they were."""
        return Parts(persistence * self.mean, 1 - persistence**2 * (1 - self.variance))


class Choice(NamedTuple):
    """These are the rows of the logistic regression for one of the CHOICES."""

    arm: Any  # [row]
    record: Any  # [row, RECORD]: what the log showed of the person at the time
    outcome: Any  # [row]


class Panel(NamedTuple):
    """A panel is a log as the model's data. A *move* is one person's change of state in a round."""

    layout: Layout
    covariates: Any  # [arm, covariate], standardised
    arm: Any  # this and the next six are [move]
    state: Any
    action: Any
    next_state: Any
    period: Any
    tenure: Any  # the stage of the time since the person's first row
    weight: Any  # 1, unless the log has propensities
    tenure_now: Any  # [arm]
    choices: tuple[Choice, ...]
    absorbing: Any  # [state]: whether nobody leaves it
    earlier: Parts  # what an earlier fit found of each person
    parallel_groups: bool  # whether people kept to one action, as in a trial of parallel groups

    @property
    def arms(self) -> int:
        return len(self.covariates)
