"""What a family hands to a backtest: its log as read, and each stretch of it as scored."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.decisions.gains import Gain
from bayesbandit.decisions.options import Options, Reading

OWN = "whittle"  # the fit's own policy
NOTHING = "send nothing"
Rules = Mapping[str, np.ndarray]  # a user's scores, as [row] for a list and else [row, option]
Span = tuple[float, float]  # a fit sees the rounds before the first, and is scored up to the second
_FEWEST_PEOPLE = 20  # who can serve as clusters


class Fold(NamedTuple):
    """One fit, scored on the rounds that follow it."""

    occasions: int  # that the gains are summed over
    covered: np.ndarray  # [row]: how far its outcome lay in the 90% predictive interval, 0 to 1
    errors: np.ndarray  # [clustering, cluster]: the fit's squared errors
    plain_errors: np.ndarray  # and those of the model to beat
    gains: dict[str, Gain]  # by policy, with the fit's own first


class Decisions(NamedTuple):
    """A user's own rule is read for these rows, and checked against them. Each array is [row]."""

    source: np.ndarray  # its position in the table
    unit: np.ndarray
    option: np.ndarray  # that the log chose
    propensity: np.ndarray
    outcome: np.ndarray  # NaN in a row that is not scored
    situation: np.ndarray  # a code for what plainly moves the outcome: the state, or the option
    arms: list[str] | None = None  # which a rule chooses among, unless it ranks people
    control: Any = None  # the label of sending nothing
    occasion: np.ndarray | None = None  # if several rows make one choice


class Scorer(NamedTuple):
    """A log that is ready to be backtested."""

    clock: np.ndarray  # [row]
    score: Callable[[Rules, Span], Fold]
    budgets: np.ndarray  # the fit's own is first
    assumptions: list[str]
    propensities_logged: bool
    doubt: str  # why the log can give no verdict on any policy, if so
    policies: tuple[str, ...]  # the fit's own, and then the simple rules
    decisions: Decisions
    without_nothing: str = ""  # why the log cannot score sending nothing, if so


class Backtests(NamedTuple):
    defaults: Options
    read: Callable[[Any, Options], Reading]  # from a path or a frame
    scorer: Callable[[Reading], Scorer]
    # The rest are words.
    subject: str  # the fit's policy
    random: str
    plain: str  # the model to beat
    unit: str  # what a gain is for


def people_or_rounds(unit: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Number the rows' clusters from 0: their people, or their rounds if people are few."""
    enough = len(np.unique(unit)) >= _FEWEST_PEOPLE
    return np.unique(unit if enough else clock, return_inverse=True)[1]


def share_covered(below: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Give the share of a discrete outcome's chance that lies in the central 90%.

    `below` is the chance of a lower outcome, and `at` that of this one. The share averages 0.9 if
    the chances are right (Czado et al. 2009).
    """
    return ((below + at).clip(0.05, 0.95) - below.clip(0.05, 0.95)) / at.clip(1e-12)
