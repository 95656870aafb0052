"""What a learner may know of fatigue, and how it reads a fit."""

from typing import Any

import numpy as np

from bayesbandit.decisions.protocol import record, static
from bayesbandit.fatigue.planning import Response
from bayesbandit.models.dose import next_dose
from bayesbandit.results.fit import Fit, draws_of

FULL = 10_000  # the state at a dose of 1


@record
class Known:
    """A learner's arms are the options: the types of message and, last, sending nothing.

    It plays exactly one in a round. Every arm's state is the person's dose, in steps of 1 ÷ `FULL`.
    """

    arms: int = static()
    rounds: int = static()
    horizon: int = static()  # the rounds over which a plan counts a person's rewards
    half_life: Any  # of the dose. A fit learns it, and a learner takes it as given.
    cost: Any  # of a send


def advance(known: Known, state: Any, action: Any) -> Any:
    """Give the next round's states [..., arm], in NumPy or JAX."""
    sent = action[..., :-1].sum(-1, keepdims=True) > 0
    return (FULL * next_dose(state / FULL, sent, known.half_life)).round().astype(int)


def responses_of(fit: Fit) -> Response:
    """Give the fit's draws, each with a first axis [draw]."""
    baseline, sign = draws_of(fit, "baseline")[:, None], -1 if fit.settings["minimise"] else 1
    outcome = np.concatenate([baseline + draws_of(fit, "effect"), baseline], 1)
    return Response(sign * outcome, draws_of(fit, "leaving"), draws_of(fit, "half_life"))


def typical(draws: Response) -> Response:
    """Give the mean curves with the median half-life, on which the fit's rule is planned."""
    return Response(draws.reward.mean(0), draws.leaving.mean(0), np.median(draws.half_life))
