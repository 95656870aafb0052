"""What the model of transitions is given: a panel of people, seen round after round."""

import dataclasses
from typing import Any, NamedTuple

import jax

from bayesbandit.models.splits import FEW_STATES, Splits, splits_of

PARTS = "level", "stickiness", "sticky_response", "response"  # of each person
# What may follow a person's level. Later calls are apart for the poor states and the good ones.
CHOICES = "first_state", "first_call", "call_when_poor", "call_when_good"
RECORD = 9  # the most features of a person's record on which one of those depends
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """What the population's prior needs to know of the log. Its size is not among that."""

    states: int = dataclasses.field(metadata=_STATIC)
    covariates: int = dataclasses.field(metadata=_STATIC)
    # Whether the user's prior is on `effect`, and whether an earlier fit knows some of the people.
    solves_for_effect: bool = dataclasses.field(metadata=_STATIC)
    has_earlier: bool = dataclasses.field(metadata=_STATIC)
    rewards: Any  # [state]
    visits: Any  # [state]: its share of the moves
    contrasts: Any  # [step, step - 1]: an orthonormal basis of the vectors that sum to 0
    expected_lift: Any  # 1 if acting is expected to help, or else 0
    periods: Any
    by_period: Any  # [period, wave]: the waves of `models/drift.py`
    by_tenure: Any  # [stage of tenure, wave]

    @property
    def splits(self) -> Splits:
        return splits_of(self.states, self.states > FEW_STATES)


class Parts(NamedTuple):
    """A normal distribution for each of some people's PARTS, as [part, ..., arm]."""

    mean: Any
    variance: Any

    def carried(self, persistence: Any) -> "Parts":
        """Let standard normal parts move on, with this correlation to what they were."""
        return Parts(persistence * self.mean, 1 - persistence**2 * (1 - self.variance))


class Choice(NamedTuple):
    """The rows of a logistic regression, for one of the CHOICES."""

    arm: Any  # [row]
    record: Any  # [row, RECORD]
    outcome: Any  # [row]


class Panel(NamedTuple):
    layout: Layout
    covariates: Any  # [arm, covariate], standardised
    arm: Any  # this and the next six are [move]
    state: Any
    action: Any
    reached: Any
    period: Any
    tenure: Any
    weight: Any  # 1, unless the log has propensities
    tenure_now: Any  # [arm]
    choices: tuple[Choice, ...]
    absorbing: Any  # [state]
    earlier: Parts  # what an earlier fit found of each person; standard normal if nothing
    in_groups: bool  # whether people kept to one action, as in a trial of parallel groups
