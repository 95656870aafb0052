"""The parts of a `Family` record that are the same for every family of curves."""

from collections.abc import Callable
from typing import Any

from bayesbandit.curves.fitting.priors import check_prior
from bayesbandit.curves.learning.knowledge import CurveKnown, FittedCurves
from bayesbandit.decisions.tally import Tally

GROUPS = {"Tally": Tally, "FittedPrior": FittedCurves}


def check_model(model: Callable[..., Any], known: CurveKnown) -> None:
    check_prior(model, known.arms, known.steps, known.scale)
