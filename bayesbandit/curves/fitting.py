"""Fitting curves to a log: sample each shape, weigh the shapes, and mix their draws."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import Code, call_with, load_function
from bayesbandit.curves import likelihoods, scoring
from bayesbandit.curves.design import Design, arm_information, frame_of, standardise
from bayesbandit.curves.log import CurveLog
from bayesbandit.curves.priors import CurvePrior
from bayesbandit.curves.shapes import SHAPES
from bayesbandit.inference.arviz_bridge import Loo
from bayesbandit.inference.density import try_prior
from bayesbandit.inference.sampling import Effort, Samples, retry, run_chains

CUSTOM = "custom"
EFFORT = Effort(accept=0.9, thin=2)

log = logging.getLogger("bayesbandit")


class Inputs(NamedTuple):
    likelihood: likelihoods.Gaussian | likelihoods.Binomial
    shape: Any  # a position in SHAPES
    information: Any  # [arm + 1]
    frame: Any = None  # a Frame, for a user's prior


def _log_odds(chance: Array, rate: Array) -> Array:
    """Against the average rate. Chances beyond 0 and 1 are bent back smoothly, not refused."""
    sharpness = 40 / jnp.minimum(rate, 1 - rate)

    def soft_log(x: Array) -> Array:
        x = sharpness * x
        return jnp.log(jax.nn.softplus(jnp.maximum(x, -10))) - jnp.log1p(jnp.maximum(-10 - x, 0))

    return soft_log(chance) - soft_log(1 - chance) - jnp.log(rate / (1 - rate))


@dataclasses.dataclass(frozen=True)
class CurveModel:
    prior: Callable[..., Array]
    arms: int
    steps: int
    free: bool = False  # the free monotone shape, which has sites of its own

    def __call__(self, inputs: Inputs) -> None:
        if isinstance(self.prior, CurvePrior):
            # One more arm, with no data, stands for a newcomer.
            shape = "monotone" if self.free else inputs.shape
            curves = self.prior(self.arms + 1, self.steps, shape, information=inputs.information)
            numpyro.deterministic("_new_curve", curves[-1])
        else:
            size, origin, unit = inputs.frame
            own = call_with(self.prior, arms=self.arms, steps=self.steps, scale=size)
            binomial = isinstance(inputs.likelihood, likelihoods.Binomial)
            shifted = jnp.asarray(own) - origin
            curves = _log_odds(shifted, unit) if binomial else shifted / unit
        inputs.likelihood.observe(numpyro.deterministic("_curve", curves[: self.arms]))


class ShapeFits(NamedTuple):
    design: Design
    samples: dict[str, Samples]
    loos: dict[str, Loo]
    weights: dict[str, float]

    @property
    def plausible(self) -> list[str]:
        return _plausible(self.loos)


def _plausible(loos: Mapping[str, Loo]) -> list[str]:
    best = max(each.elpd for each in loos.values())
    return [name for name, each in loos.items() if each.elpd >= best - scoring.PLAUSIBLE]


def choose_shapes(
    shape: str | Sequence[str] | None,
    model: Code | None,
    names: Mapping[str, str],
    default: Sequence[str],
) -> list[str]:
    asked = [shape] if isinstance(shape, str) else list(dict.fromkeys(shape or ()))
    if model is not None and asked:
        raise InputError("--model replaces the built-in shapes. Give --model or --shape.")
    for name in asked:
        check_choice("shape", name, names)
    return [CUSTOM] if model is not None else asked or list(default)


@float64
def check_prior(model: Code, arms: int, steps: int, scale: float) -> Callable[..., Array]:
    prior = load_function(model, "prior")
    try_prior(
        lambda: call_with(prior, arms=arms, steps=steps, scale=scale), (arms, steps), "arm, step"
    )
    return prior


def shape_jobs(
    data: CurveLog,
    design: Design,
    prior: CurvePrior,
    asked: list[str],
    names: Mapping[str, str],
    model: Code | None,
) -> dict[str, tuple[CurveModel, Inputs]]:
    """The flat shape is always among them, as the yardstick for whether anything changes."""
    likelihood, size = likelihoods.reduce(design), (len(data.arms), data.steps)
    information = np.append(arm_information(design, len(data.arms)), 0)
    frame = frame_of(design, data.controlled)
    jobs = {}
    for name in dict.fromkeys([*asked, "flat"]):
        shape = names.get(name)
        position = list(SHAPES).index(shape) if shape in SHAPES else 0
        inputs = Inputs(likelihood, position, information, frame)
        if name == CUSTOM and model is not None:
            jobs[name] = CurveModel(check_prior(model, *size, frame.size), *size), inputs
        else:
            jobs[name] = CurveModel(prior, *size, shape == "monotone" and size[1] > 1), inputs
    return jobs


def fit_shapes(
    data: CurveLog,
    prior: CurvePrior,
    asked: list[str],
    names: Mapping[str, str],
    model: Code | None,
    seed: int,
) -> ShapeFits:
    """`names` maps the family's names of shapes to those in SHAPES, or to "monotone"."""
    design = standardise(data, prior.anchored)
    jobs = shape_jobs(data, design, prior, asked, names, model)
    samples = {}
    for name, job in jobs.items():
        log.info("Sampling the %s shape", name)
        samples[name] = run_chains(*job, seed, EFFORT, standard=name != CUSTOM)
    loos = scoring.cross_validate(design, samples)
    weights = scoring.weigh(loos, asked)
    # A shape that the data rule out may well be hard to sample, and nothing rests on it.
    matter = [name for name in jobs if weights.get(name, 0) > 0.001 or name in _plausible(loos)]
    if failed := [name for name in matter if not samples[name].diagnostics.passed]:
        for name in failed:
            samples[name] = retry(samples[name], *jobs[name], seed, standard=name != CUSTOM)
        loos = scoring.cross_validate(design, samples)
        weights = scoring.weigh(loos, asked)
    kept = {name: weight * (weight > 0.001) for name, weight in weights.items()}
    weights = {name: weight / sum(kept.values()) for name, weight in kept.items()}
    return ShapeFits(design, samples, loos, weights)
