"""What a user chooses about the model: its shapes, and priors in place of its own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from bayesbandit.core.errors import InputError, unknown
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.core.usercode import call_with, load_function
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.binding import curve_bounds, standardise
from bayesbandit.curves.fitting.earlier import check_earlier
from bayesbandit.curves.shapes import Axis, Candidate
from bayesbandit.inference.density import try_prior
from bayesbandit.inference.user_priors import Prior, as_prior, sorted_out
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.log import CurveLog

MOVES = "moved", "half_life_moved"  # the parameters that an earlier fit adds


class Chosen(NamedTuple):
    shapes: dict[str, Candidate]  # none with a user's whole prior
    own: Callable[..., Array] | None  # that whole prior
    given: dict[str, Distribution]
    earlier: Fit | None
    prior_only: bool

    @property
    def informed(self) -> bool:
        return bool(self.given) or self.earlier is not None


@float64
def check_prior(model: Code, arms: int, steps: int, scale: float) -> Callable[..., Array]:
    prior = load_function(model, "prior")
    try_prior(
        lambda: call_with(prior, arms=arms, steps=steps, scale=scale), (arms, steps), "arm, step"
    )
    return prior


def _own_supports(prior: Callable[..., Array], **sizes: Any) -> dict[str, Any]:
    with MODELS, handlers.trace() as trace, handlers.seed(rng_seed=0):
        call_with(prior, **sizes)
    return {
        name: site["fn"].support
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"] and not site["fn"].event_dim
    }


def supports(axis: Axis, candidates: Mapping[str, Candidate]) -> dict[str, Any]:
    """The values that each parameter of a built-in model can take, the most telling first."""
    found = {"start": constraints.real, "lasting": constraints.real}
    for candidate in candidates.values():
        priors = shapes.default_priors(candidate.kernel, 1)
        found |= {name: prior.support for name, prior in priors.items()}
    scales = [
        "misfit",
        "size",
        "start_spread",
        "change_spread",
        *["change_size"] * (not axis.rising),
    ]
    typical_change = constraints.positive if axis.rising else constraints.real
    return (
        found
        | dict.fromkeys(scales, constraints.positive)
        | {"typical_start": constraints.real, "typical_change": typical_change}
        | {"kept": constraints.real}
    )


def _check_bounds(name: str, prior: Distribution, log: CurveLog) -> None:
    low, high = curve_bounds(log)
    if name in ("start", "lasting") and type(prior) is dist.Normal and not low <= prior.loc <= high:
        raise InputError(
            f"The prior of {name!r} is centred on {prior.loc:g}, but this log's curves lie between "
            f"{low:g} and {high:g}. Give it in the outcome's units, with a rate as a share of 1."
        )


@float64
@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The keywords that say which model of curves to fit, and to which outcome."""

    shape: shapes.Shapes = None
    prior: Prior = None
    prior_only: bool = False
    model: Code | None = None
    cumulative: bool | None = None


def choose(axis: Axis, log: CurveLog, asked: ModelOptions) -> Chosen:
    """Check the keywords `shape`, `model`, `prior` and `prior_only` against the log."""
    candidates, own = shapes.choose_shapes(asked.shape, asked.model, axis), None
    (named, earlier), allowed = sorted_out(asked.prior), supports(axis, candidates)
    if asked.model is not None:
        if earlier is not None:
            raise InputError("An earlier fit is no prior for a --model of your own. Give one.")
        arms, scale = len(log.arms), standardise(log)[1].size
        own = check_prior(asked.model, arms, log.steps, scale)
        allowed = _own_supports(own, arms=arms, steps=log.steps, scale=scale)
    if earlier is not None:
        check_earlier(earlier, axis, log)
        allowed |= dict.fromkeys(MOVES, constraints.positive)
    given = {}
    for name, stated in named.items():
        if name not in allowed:
            raise unknown("prior", name, allowed)
        given[name] = as_prior(name, stated, allowed[name])
        if own is None:
            _check_bounds(name, given[name], log)
    if own is None and {"start", "lasting"} <= given.keys() and asked.shape is None:
        del candidates["flat"]  # the user has said how far the curves change
    return Chosen(candidates, own, given, earlier, bool(asked.prior_only))
