"""A log, its shapes and its priors, bound into NumPyro models that are ready to sample."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from bayesbandit.core.errors import InputError, check_keywords
from bayesbandit.core.usercode import call_with
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.binding import Prepared, bind, with_newcomer
from bayesbandit.curves.fitting.coordinates import RoughLikelihood, Standardised
from bayesbandit.curves.fitting.earlier import carry_over, chance_of_flat
from bayesbandit.curves.fitting.priors import Chosen
from bayesbandit.curves.shapes import CUSTOM, FLAT, Axis, Candidate
from bayesbandit.inference.centring import LOG_PRIOR
from bayesbandit.models.curves import Shape
from bayesbandit.models.earlier import Earlier, carried_over
from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import WithPriors
from bayesbandit.models.summaries import Pilot
from bayesbandit.summaries.log import CurveLog

OWN = "prior_"  # begins the names of the sites of a user's whole prior
EXPECTED = "_expected"  # the site that holds the mean of the summaries
Densities = dict[str, tuple[Distribution, Array]]  # each parameter's prior, and its value


class Inputs(NamedTuple):
    """The arguments of a compiled model, so that all the shapes, and the next log, can share it."""

    shape: Shape
    kernel: Any  # a position among the model's kernels
    pilot: Pilot
    rough: RoughLikelihood
    scale: Any  # the outcome's typical size, which a user's whole prior is told
    given: Mapping[str, Distribution]  # priors in place of the model's own
    earlier: Earlier | None

    def before_the_data(self) -> "Inputs":
        return self._replace(rough=self.rough._replace(weight=np.float64(0)))


@dataclasses.dataclass(frozen=True)
class CurveModel:
    """The model of decay or of recovery, in coordinates that are easy to sample."""

    generate: Callable[[Kernel, Shape, Pilot], None]
    kernels: tuple[Kernel, ...]

    def remaining(self, which: Any, window: Any, age: Array, **parameters: Array) -> Array:
        """The kernel at the position `which`."""
        branches = [functools.partial(shapes.remaining, each) for each in self.kernels]
        return jax.lax.switch(which, branches, age, window, parameters)

    def run(self, inputs: Inputs) -> Densities:
        shape, pilot, given = inputs.shape, inputs.pilot, dict(inputs.given)
        kernel = functools.partial(self.remaining, inputs.kernel, jnp.maximum(pilot.ages[-1], 1))
        with Standardised(shape, pilot, inputs.rough, given) as sites, WithPriors(given):
            if inputs.earlier is not None:
                given |= carried_over(inputs.earlier) | dict(inputs.given)
            self.generate(kernel, shape, pilot)
        return {name: (prior, sites.values[name]) for name, prior in sites.priors.items()}

    def __call__(self, inputs: Inputs) -> None:
        _record(self, inputs)


@dataclasses.dataclass(frozen=True)
class OwnModel:
    """A user's whole prior over curves, with the library's likelihood."""

    prior: Callable[..., Array]

    def curves(self, arms: int, steps: int, scale: Any) -> Array:
        with handlers.scope(prefix=OWN[:-1], divider=OWN[-1]):
            return jnp.asarray(call_with(self.prior, arms=arms, steps=steps, scale=scale))

    def run(self, inputs: Inputs) -> Densities:
        pilot, given = inputs.pilot, {OWN + name: each for name, each in inputs.given.items()}
        with handlers.trace() as trace, WithPriors(given):
            curve = self.curves(pilot.arms, len(pilot.ages), inputs.scale)
        # The flat yardstick has the user's own levels, so that only the change is on trial.
        curve = jnp.where(inputs.shape.flat, curve.mean(1, keepdims=True), curve)
        numpyro.deterministic("curve", jnp.clip(curve, *pilot.bounds))
        numpyro.sample("summary", pilot.observed.given(curve), obs=pilot.observed.estimates)
        return {
            name: (site["fn"], site["value"])
            for name, site in trace.items()
            if site["type"] == "sample" and not site["is_observed"]
        }

    def __call__(self, inputs: Inputs) -> None:
        _record(self, inputs)


def _record(model: CurveModel | OwnModel, inputs: Inputs) -> None:
    """Run a model, with further sites for what ArviZ needs of each draw."""
    with handlers.trace() as trace:
        densities = model.run(inputs)
    numpyro.deterministic(EXPECTED, trace["summary"]["fn"].loc)
    for name, (prior, value) in densities.items():
        numpyro.deterministic(LOG_PRIOR + name, prior.log_prob(value))


class Job(NamedTuple):
    """One shape's model. A point in its coordinates means the same with either inputs."""

    model: CurveModel | OwnModel
    inputs: Inputs  # in the outcome's units
    to_sample: Inputs  # in standard units if the priors allow, so that units change no draw


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    axis: Axis
    log: CurveLog
    chosen: Chosen
    prepared: Prepared

    @classmethod
    def of(cls, axis: Axis, log: CurveLog, chosen: Chosen) -> "Setup":
        return cls(axis, log, chosen, bind(log, every_step=chosen.own is not None))

    @property
    def asked(self) -> list[str]:
        return list(self.chosen.shapes) or [CUSTOM]

    @property
    def one_way(self) -> bool:
        """Whether all the shapes are built in, and change in one direction."""
        return all(name in self.axis.shapes and name != "smooth" for name in self.asked)

    @property
    def prior_weights(self) -> dict[str, float]:
        """Each shape's prior probability. Flat is as likely as all the others together, and is
        always among them, as the yardstick for whether anything changes."""
        changing = [name for name in self.asked if name != "flat"]
        flat = chance_of_flat(self.chosen.earlier) if changing else 1.0
        return {"flat": flat} | {name: (1 - flat) / len(changing) for name in changing}

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """Any choice among the default shapes is served by one compiled model."""
        usual = [self.axis.shapes[name].kernel for name in self.axis.defaults]
        asked = [FLAT.kernel, *(each.kernel for each in self.chosen.shapes.values())]
        return tuple(dict.fromkeys(usual if set(asked) <= set(usual) else asked))

    def _inputs(self, candidate: Candidate, kernels: tuple[Kernel, ...], arms: int) -> Inputs:
        """A parameter that only other kernels have stays at its prior (Carlin and Chib 1995)."""
        prepared, given, fit = self.prepared, dict(self.chosen.given), self.chosen.earlier
        priors: dict[str, Distribution] = {}
        for kernel in (*kernels, candidate.kernel):
            priors |= shapes.default_priors(kernel, prepared.last_seen)
        earlier = None
        if fit is not None:
            earlier = carry_over(fit, self.log.arms, arms, candidate.flat, prepared.pilot.sd)
        if candidate.flat and "lasting" in given:  # a flat curve starts about where it lasts
            given = {"start": given.pop("lasting")} | given
        shape = Shape(priors, np.bool_(candidate.flat), np.float64(candidate.looseness))
        which = kernels.index(candidate.kernel)
        return Inputs(
            shape, which, prepared.pilot, prepared.rough, prepared.units.size, given, earlier
        )

    def job(self, name: str) -> Job:
        prepared, own = self.prepared, self.chosen.own
        if own is not None:
            shape, given = Shape({}, np.bool_(name == "flat")), self.chosen.given
            inputs = Inputs(
                shape, 0, prepared.pilot, prepared.rough, prepared.units.size, given, None
            )
            return Job(OwnModel(own), inputs, inputs)
        inputs = self._inputs(
            self.chosen.shapes.get(name, FLAT), self.kernels, prepared.pilot.arms + 1
        )
        pilot, rough = with_newcomer(prepared.pilot, prepared.rough)
        inputs = standard = inputs._replace(pilot=pilot, rough=rough)
        if not self.chosen.informed:
            pilot, rough = with_newcomer(prepared.standard, prepared.standard_rough)
            standard = inputs._replace(pilot=pilot, rough=rough)
        return Job(CurveModel(self.axis.model, self.kernels), inputs, standard)

    def one_model(self) -> Callable[[], None]:
        """The model of the one shape that was asked for, with the data bound."""
        if len(self.asked) > 1:
            raise InputError("A model has one shape, and a fit mixes several. Give one --shape.")
        model: CurveModel | OwnModel
        if self.chosen.own is not None:
            model, inputs, _ = self.job(CUSTOM)
        else:
            [candidate] = self.chosen.shapes.values()
            model = CurveModel(self.axis.model, (candidate.kernel,))
            inputs = self._inputs(candidate, model.kernels, len(self.log.arms))

        def with_the_data() -> None:
            model.run(inputs)

        def before_the_data() -> None:
            with handlers.block(hide=["summary"]):
                model.run(inputs.before_the_data())

        return before_the_data if self.chosen.prior_only else with_the_data


def model_keywords(
    fit: Callable[..., Any], axis: Axis, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Check the keywords of `model`, and add the first changing shape if none was asked for."""
    check_keywords(fit, keywords, "keyword", f" for a {axis.family} model")
    unnamed = keywords.get("shape") is None and keywords.get("model") is None
    return {**keywords, **({"shape": axis.defaults[1]} if unnamed else {})}
