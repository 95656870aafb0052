"""What a family hands to a backtest: its log as read, and a stretch of it as scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.decisions.options import Options, Reading

OWN = "whittle"  # the fit's own policy


class Valued(NamedTuple):
    """A policy against choosing at random, summed over a stretch."""

    gain: np.ndarray  # [way, cluster, budget]: doubly robust terms. The fit's budget is first.
    claimed: np.ndarray  # [budget]: what the model expects of it
    weights: np.ndarray  # [logged choice]: how much the estimate leans on each
    wanted: float  # what those add up to, on average, if the log could make every choice


class Fold(NamedTuple):
    """Each way to cluster the rows, such as by person, is the same in every fold."""

    rounds: int  # that the gains are summed over
    inside: np.ndarray  # [row]: how far its outcome lay in the 90% predictive interval, 0 to 1
    errors: np.ndarray  # [way, cluster, the fit or the plain model]: the squared errors
    policies: dict[str, Valued]


class Plan(NamedTuple):
    clock: np.ndarray  # [row]
    score: Callable[[tuple[float, float]], Fold]  # fits before the first time, scores to the second
    budgets: np.ndarray
    assumptions: list[str]
    estimated: bool  # whether the propensities were
    doubt: str  # why the log can give no verdict on any policy, if so


class Backtests(NamedTuple):
    defaults: Options
    read: Callable[[Any, Options], Reading]  # from a path or a frame
    plan: Callable[[Reading], Plan]
    subject: str  # the fit's policy
    random: str
    plain: str  # the model to beat
    unit: str  # what a gain is for


def clusters_of(unit: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """From 0."""
    return np.unique(unit if len(np.unique(unit)) >= 20 else clock, return_inverse=True)[1]


def share_inside(below: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Of an outcome with these chances of a lower one and of itself: the share of its chance that
    lies in the central 90%. That averages 0.9 if the chances are right (Czado et al. 2009)."""
    return ((below + at).clip(0.05, 0.95) - below.clip(0.05, 0.95)) / at.clip(1e-12)
