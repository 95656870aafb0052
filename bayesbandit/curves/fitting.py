"""Fitting curves to a log: sample each shape, weigh the shapes, and mix their draws."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy import special

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import call_with, load_function
from bayesbandit.curves.likelihood import Likelihood, whiten
from bayesbandit.curves.log import CurveLog
from bayesbandit.curves.priors import CurvePrior, Scales
from bayesbandit.curves.reduction import Reduced, Summaries, reduce
from bayesbandit.curves.scaling import Frame, scales_of, standardise
from bayesbandit.curves.shapes import SHAPES
from bayesbandit.curves.slack import loosened, tilted
from bayesbandit.inference.density import try_prior
from bayesbandit.inference.evidence import Evidence, evidence
from bayesbandit.inference.hmc import compile_ahead, run_each
from bayesbandit.inference.sampling import Effort, Samples, careful, run_chains

CUSTOM = "custom"
FREE_SHAPES = ("monotone", "smooth")  # which have sites of their own
EFFORT = Effort(accept=0.9, thin=3)
PLAUSIBLE = 2.5  # a shape this close to the best in log marginal likelihood is not ruled out
_NEGLIGIBLE = 0.002  # a weight
_LONG = 200_000  # rows, which take long enough to reduce that compiling can go on meanwhile
_MISFIT = 0.01  # the p-value below which no shape is taken to fit

log = logging.getLogger("bayesbandit")


class Inputs(NamedTuple):
    """In the sampler's units: the prior's centre is 0, and its scale of change is 1."""

    likelihood: Likelihood
    scales: Scales
    frame: Frame
    shape: Any = 0  # a position in SHAPES


@dataclasses.dataclass(frozen=True)
class CurveModel:
    prior: Callable[..., Array]
    free: str | None = None  # one of FREE_SHAPES

    def __call__(self, inputs: Inputs) -> None:
        arms, _, steps = inputs.likelihood.mapping.shape
        if isinstance(self.prior, CurvePrior):
            # One more arm, with no data, stands for a newcomer.
            curves = self.prior(self.free or inputs.shape, inputs.scales, inputs.likelihood.measure)
            numpyro.deterministic("_new_curve", curves[-1])
        else:
            origin, unit, size = inputs.frame
            own = jnp.asarray(call_with(self.prior, arms=arms, steps=steps, scale=size))
            # The flat yardstick has the user's own levels, so that only the change is on trial.
            curves = (jnp.where(inputs.shape == 0, own.mean(1, keepdims=True), own) - origin) / unit
        inputs.likelihood.observe(numpyro.deterministic("_curve", curves[:arms]))


Job = tuple[CurveModel, Inputs]


class ShapeFits(NamedTuple):
    reduced: Reduced  # on the outcome's scale
    jobs: dict[str, Job]
    samples: dict[str, Samples]
    evidence: dict[str, Evidence]
    asked: list[str]
    widened: float = 1.0  # what the summaries' errors were multiplied by, since no shape fitted

    @property
    def frame(self) -> Frame:
        return self.jobs["flat"][1].frame

    @property
    def scores(self) -> dict[str, float]:
        best = max(each.log for each in self.evidence.values())
        return {name: each.log - best for name, each in self.evidence.items()}

    @property
    def chances(self) -> dict[str, float]:
        """Posterior probabilities, if flat is as likely beforehand as all the others together."""
        others = max(len(self.scores) - 1, 1)
        odds = [score - np.log(others) * (name != "flat") for name, score in self.scores.items()]
        return dict(zip(self.scores, special.softmax(odds).tolist(), strict=True))

    @property
    def weights(self) -> dict[str, float]:
        """The same, among the shapes asked for."""
        others = max(len(self.scores) - 1, 1)
        odds = [self.scores[name] - np.log(others) * (name != "flat") for name in self.asked]
        shares = special.softmax(odds)
        shares *= shares > _NEGLIGIBLE
        return {"flat": 0.0} | dict(zip(self.asked, (shares / shares.sum()).tolist(), strict=True))

    @property
    def plausible(self) -> list[str]:
        return [name for name, score in self.scores.items() if score >= -PLAUSIBLE]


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


def prepare(data: CurveLog, prior: CurvePrior) -> tuple[Reduced, Inputs]:
    standard, frame, shift = standardise(data)
    reduced = reduce(standard)
    summaries, arms = reduced.summaries, len(data.arms)
    spread = float(standard.value.std()) or frame.size
    centre, unit, scales = scales_of(whiten(summaries, arms), reduced, prior, spread)
    summaries = summaries.scaled(-centre / unit, 1 / unit)
    # No shape is exact, and a log with no noise would otherwise be impossible to sample.
    floor = 1e-6 * np.eye(len(summaries.arm))
    inputs = Inputs(
        whiten(summaries._replace(covariance=summaries.covariance + floor), arms),
        scales,
        Frame(frame.origin + frame.unit * centre, frame.unit * unit, frame.size),
    )
    return reduced.scaled(frame.origin, frame.unit, shift * data.controlled), inputs


def _blank(arms: int, steps: int) -> Inputs:
    """With the shapes and types that `prepare` gives."""
    each, one = np.ones(arms + 1), np.float64(1)
    summaries = Summaries(np.arange(arms), each[1:], each[1:], np.ones((arms, steps)), np.eye(arms))
    scales = Scales(one, each, one, each, np.ones((arms + 1, steps)), one)
    return Inputs(whiten(summaries, arms), scales, Frame(1.0, 1.0, 1.0))


def _jobs(
    inputs: Inputs,
    prior: CurvePrior,
    asked: list[str],
    names: Mapping[str, str],
    model: Code | None,
) -> dict[str, Job]:
    """The flat shape is always among them, as the yardstick for whether anything changes."""
    arms, _, steps = inputs.likelihood.mapping.shape
    if model is not None:
        own = CurveModel(check_prior(model, arms, steps, inputs.frame.size))
        return {CUSTOM: (own, inputs._replace(shape=1)), "flat": (own, inputs)}
    jobs = {}
    for name in dict.fromkeys([*asked, "flat"]):
        shape = names[name]
        free = shape if shape in FREE_SHAPES and steps > 1 else None
        position = list(SHAPES).index(shape) if shape in SHAPES else 0
        jobs[name] = CurveModel(prior, free), inputs._replace(shape=position)
    return jobs


def _sample(reduced: Reduced, jobs: dict[str, Job], asked: list[str], seed: int) -> ShapeFits:
    fits = ShapeFits(reduced, jobs, {}, {}, asked)

    def run(names: list[str], effort: Effort) -> None:
        if CUSTOM in jobs:  # a user's prior may have any geometry
            found = [run_chains(*jobs[name], seed, effort, standard=False) for name in names]
        else:
            found = run_each([jobs[name] for name in names], seed, effort)
        for name, samples in zip(names, found, strict=True):
            fits.samples[name] = samples
            fits.evidence[name] = evidence(*jobs[name], samples.path, seed)

    log.info("Sampling the shapes: %s", ", ".join(jobs))
    run(list(jobs), EFFORT)
    # A shape that the data rule out may well be hard to sample, and nothing rests on it.
    for name, weight in fits.weights.items():
        if weight > 0 and not (first := fits.samples[name].diagnostics).passed:
            run([name], careful(first, thin=8))
    return fits


def _overdispersion(fits: ShapeFits) -> float:
    """How many times too small the summaries' variances are for the best fitting shape, or 1 if
    chance explains its misfit. The draws' own spread accounts for what was fitted."""
    count, ratios = len(fits.reduced.summaries.arm), []
    for name in (name for name, weight in fits.weights.items() if weight > 0):
        curves = fits.samples[name].sites["_curve"][:, ::10]
        misfit = fits.jobs[name][1].likelihood.misfit
        least = misfit(curves.mean((0, 1)))
        freedom = max(count - (misfit(curves).mean() - least), 1)
        ratios.append(least / freedom if special.chdtrc(freedom, least) < _MISFIT else 1.0)
    return float(min(ratios))


def fit_shapes(
    data: CurveLog,
    prior: CurvePrior,
    asked: list[str],
    names: Mapping[str, str],
    model: Code | None,
    seed: int,
) -> ShapeFits:
    """`names` maps the family's names of shapes to those in SHAPES or FREE_SHAPES."""
    with ThreadPoolExecutor(1) as pool:
        prepared = pool.submit(prepare, data, prior)
        if model is None and len(data.rows.arm) > _LONG:
            compile_ahead(CurveModel(prior), _blank(len(data.arms), data.steps))
        reduced, inputs = prepared.result()
    fits = _sample(reduced, _jobs(inputs, prior, asked, names, model), asked, seed)
    if (widened := _overdispersion(fits) ** 0.5) > 1:
        log.info("Sampling again with wider errors, since no shape fits")
        given = inputs.likelihood
        wider = given._replace(estimate=given.estimate / widened, mapping=given.mapping / widened)
        inputs = inputs._replace(likelihood=wider)
        fits = _sample(reduced, _jobs(inputs, prior, asked, names, model), asked, seed)
    rng = np.random.default_rng([seed, 2])
    for name, samples in fits.samples.items():
        if name != "flat" and "_form" in samples.sites:
            samples.sites["_curve"] = loosened(samples.sites["_curve"], inputs.likelihood, rng)
    if model is None and len(fits.samples) > 1 and not prior.rising:
        sites = fits.samples["flat"].sites
        sites["_tilted"] = tilted(sites["_curve"], inputs.likelihood, inputs.scales, rng)
    return fits._replace(widened=widened)
