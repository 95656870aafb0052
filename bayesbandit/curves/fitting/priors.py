"""What a user chooses about the model: its shapes, and priors in place of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from bayesbandit.core.errors import InputError, unknown_name
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.core.usercode import call_with, load_function
from bayesbandit.curves.fitting.binding import curve_bounds, standardise
from bayesbandit.curves.fitting.earlier import check_earlier
from bayesbandit.curves.fitting.parameters import OF_AN_EARLIER_FIT, settable
from bayesbandit.curves.shapes import Axis, CandidateShape, Shapes, choose_shapes
from bayesbandit.inference.density import latent_sites, try_prior
from bayesbandit.inference.user_priors import Prior, as_prior, split_priors
from bayesbandit.models.earlier import CARRIED
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.log import CurveLog


@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """These keywords say which model of curves to fit, and to which outcome."""

    shape: Shapes = None
    prior: Prior = None
    prior_only: bool = False
    model: Code | None = None
    cumulative: bool | None = None
    minimise: bool = False


class Specification(NamedTuple):
    """A specification is the model that those keywords ask for, checked against a log."""

    shapes: dict[str, CandidateShape]  # none with a whole prior
    whole_prior: Callable[..., Array] | None  # a user's prior over whole curves, from --model
    given: dict[str, Distribution]  # priors in place of the model's own
    earlier: Fit | None
    prior_only: bool

    @property
    def informed(self) -> bool:
        return bool(self.replaced)

    @property
    def replaced(self) -> list[str]:
        """List the parameters whose priors come from the user or from an earlier fit."""
        carried = () if self.earlier is None else CARRIED
        return list(dict.fromkeys([*self.given, *carried]))


@float64
def check_prior(model: Code, arms: int, steps: int, scale: float) -> Callable[..., Array]:
    """Load a user's prior over whole curves, and try it once."""
    prior = load_function(model, "prior")
    try_prior(
        lambda: call_with(prior, arms=arms, steps=steps, scale=scale), (arms, steps), "arm, step"
    )
    return prior


def _supports_of(prior: Callable[..., Array], **sizes: Any) -> dict[str, Any]:
    with MODELS, handlers.trace() as trace, handlers.seed(rng_seed=0):
        call_with(prior, **sizes)
    priors = {name: site["fn"] for name, site in latent_sites(trace).items()}
    return {name: each.support for name, each in priors.items() if not each.event_dim}


def _check_bounds(name: str, prior: Distribution, log: CurveLog) -> None:
    low, high = curve_bounds(log)
    if name in ("start", "lasting") and type(prior) is dist.Normal and not low <= prior.loc <= high:
        raise InputError(
            f"The prior of {name!r} is centred on {prior.loc:g}, but this log's curves lie between "
            f"{low:g} and {high:g}. Give it in the outcome's units, with a rate as a share of 1."
        )


@float64
def specify(axis: Axis, log: CurveLog, asked: ModelOptions) -> Specification:
    """Check the keywords `shape`, `model`, `prior` and `prior_only` against the log."""
    candidates = choose_shapes(asked.shape, asked.model, axis)
    by_name, earlier = split_priors(asked.prior)
    if asked.model is None:
        whole_prior, parameters = None, settable(axis, candidates)
        if earlier is not None:
            check_earlier(earlier, axis, log)
            parameters |= OF_AN_EARLIER_FIT
        supports = {name: each.support for name, each in parameters.items()}
    elif earlier is None:
        arms, scale = len(log.arms), standardise(log)[1].size
        whole_prior = check_prior(asked.model, arms, log.steps, scale)
        supports = _supports_of(whole_prior, arms=arms, steps=log.steps, scale=scale)
    else:
        raise InputError("An earlier fit is no prior for a --model of your own. Give one.")

    given = {}
    for name, stated in by_name.items():
        if name not in supports:
            raise unknown_name("prior", name, supports)
        given[name] = as_prior(name, stated, supports[name])
        if whole_prior is None:
            _check_bounds(name, given[name], log)
    if whole_prior is None and asked.shape is None and {"start", "lasting"} <= given.keys():
        del candidates["flat"]  # the user has said how far the curves change
    return Specification(candidates, whole_prior, given, earlier, bool(asked.prior_only))
