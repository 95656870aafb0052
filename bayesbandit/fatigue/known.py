"""What a learner may know of fatigue, and how it reads a fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import check_number, check_whole
from bayesbandit.curves.learning.knowledge import LARGEST_SD, check_outcome
from bayesbandit.decisions.protocol import record, static
from bayesbandit.fatigue.planning import Response
from bayesbandit.fatigue.updating import Prior, default_prior, prior_from_draws
from bayesbandit.models.dose import KNOTS, next_dose
from bayesbandit.results.fit import Fit, draws_of

FULL = 10_000  # the state at a dose of 1
LONGEST = 5_000  # horizon


@record
class Known:
    """A learner's arms are the options: the types of message and, last, sending nothing.

    It plays exactly one in a round. Every arm's state is the person's dose, in steps of 1 ÷ `FULL`,
    or UNKNOWN once they have left. *Curves* are [2, option, knot]: the expected reward, and then
    the chance of leaving.
    """

    arms: int = static()
    rounds: int = static()
    horizon: int = static()  # the rounds over which a plan counts a person's rewards
    half_life: Any  # of the dose. A fit learns it, and a learner takes it as given.
    cost: Any  # of a send
    # Whether a new person comes every `horizon` rounds. If not, the horizon is always still to go.
    episodic: bool = static(False)
    outcome: str = static("gaussian")  # or "bernoulli", if rewards are known to be 0 or 1
    noise: Any  # the standard deviation of a reward
    prior: Prior  # of the curves, which after a fit is its posterior
    fitted: Any = None  # a fit's mean curves
    fitted_draws: Any = None  # [draw, term]: its own draws, in place of standard normals
    curves: Any = None  # for the oracle
    person: Any = None  # what sets one of many people apart

    @property
    def steps(self) -> int:
        return len(KNOTS)

    def response(self, curves: Any) -> Response:
        return Response(jnp.asarray(curves[0]), jnp.asarray(curves[1]), self.half_life)

    def to_go(self, round: Any) -> Any:
        """Count the person's rounds after this one."""
        return self.horizon - 1 - (round % self.horizon if self.episodic else 0)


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


def curves_of(fit: Fit) -> np.ndarray:
    """Give the fit's draws as [draw, 2, option, knot]."""
    return np.stack(responses_of(fit)[:2], 1).astype(float)


def known_from_fit(fit: Fit, rounds: int, *, cost: float | None = None) -> Known:
    usual, noise = typical(responses_of(fit)), float(fit.constant_data["noise"])
    visits, so_far = fit.constant_data["visits"].values, int(fit.constant_data["rounds"])
    prior, fitted_draws = prior_from_draws(curves_of(fit), noise, visits, so_far)
    return Known(
        arms=len(fit.arms) + 1,
        rounds=rounds,
        horizon=int(fit.settings["horizon"]),
        half_life=float(usual.half_life),
        cost=check_number("cost", fit.settings["cost"] if cost is None else cost, 0),
        noise=noise,
        prior=prior,
        fitted=np.stack([usual.reward, usual.leaving]),
        fitted_draws=fitted_draws,
    )


def known_without_fit(
    types: int,
    rounds: int,
    *,
    half_life: float,
    horizon: int,
    cost: float = 0.0,
    noise: float | None = None,
    scale: float | None = None,
    outcome: str = "gaussian",
) -> Known:
    """Start from the default prior. `scale` is the size of a typical reward."""
    check_outcome(outcome, noise is not None)
    usual = LARGEST_SD if outcome == "bernoulli" else 1.0
    scale = check_number("scale", usual if scale is None else scale, 1e-100)
    noise = check_number("noise", scale if noise is None else noise, 0)
    horizon = check_whole("horizon", horizon, 1, LONGEST)
    return Known(
        arms=types + 1,
        rounds=rounds,
        horizon=horizon,
        half_life=check_number("The dose's half-life", half_life, 0.01, limits.STEPS),
        cost=check_number("cost", cost, 0),
        outcome=outcome,
        noise=noise,
        prior=default_prior(types + 1, horizon, noise, scale),
    )
