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

from bayesbandit.core.errors import InputError
from bayesbandit.core.usercode import call_with
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.binding import Prepared, bind, with_newcomer
from bayesbandit.curves.fitting.coordinates import CurveCentring, RoughLikelihood
from bayesbandit.curves.fitting.earlier import carry_over, chance_of_flat
from bayesbandit.curves.fitting.priors import Specification
from bayesbandit.curves.shapes import CUSTOM, FLAT, Axis, CandidateShape
from bayesbandit.inference.centring import LOG_PRIOR
from bayesbandit.inference.density import latent_sites
from bayesbandit.models.curves import Shape
from bayesbandit.models.earlier import Earlier, carried_over
from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import WithPriors
from bayesbandit.models.summaries import Pilot
from bayesbandit.summaries.log import CurveLog

USERS = "prior_"  # begins the names of the sites of a user's whole prior
EXPECTED = "_expected"  # the site that holds the mean of the summaries
Densities = dict[str, tuple[Distribution, Array]]  # each parameter's prior, and its value


class Inputs(NamedTuple):
    """These are a compiled model's arguments, so that all shapes, and the next log, share it."""

    shape: Shape
    kernel: Any  # a position among the model's kernels
    pilot: Pilot
    rough: RoughLikelihood
    scale: Any  # the outcome's typical size, which a user's whole prior is told
    given: Mapping[str, Distribution]  # priors in place of the model's own
    earlier: Earlier | None

    def before_the_data(self) -> "Inputs":
        return self._replace(rough=self.rough._replace(weight=np.float64(0)))


class _Recorded:
    """Calling a model runs it, and adds sites for what ArviZ needs of each draw."""

    def run(self, inputs: Inputs) -> Densities:
        raise NotImplementedError

    def __call__(self, inputs: Inputs) -> None:
        with handlers.trace() as trace:
            densities = self.run(inputs)
        numpyro.deterministic(EXPECTED, trace["summary"]["fn"].loc)
        for name, (prior, value) in densities.items():
            numpyro.deterministic(LOG_PRIOR + name, prior.log_prob(value))


@dataclasses.dataclass(frozen=True)
class CurveModel(_Recorded):
    """This is the model of decay or of recovery, in coordinates that are easy to sample."""

    generate: Callable[[Kernel, Shape, Pilot], None]
    kernels: tuple[Kernel, ...]

    def remaining(self, which: Any, window: Any, age: Array, **parameters: Array) -> Array:
        """Evaluate the kernel at the position `which`."""
        branches = [functools.partial(shapes.remaining, each) for each in self.kernels]
        return jax.lax.switch(which, branches, age, window, parameters)

    def run(self, inputs: Inputs) -> Densities:
        shape, pilot, given = inputs.shape, inputs.pilot, dict(inputs.given)
        kernel = functools.partial(self.remaining, inputs.kernel, jnp.maximum(pilot.ages[-1], 1))
        with CurveCentring(shape, pilot, inputs.rough, given) as sites, WithPriors(given):
            if inputs.earlier is not None:  # it samples too, so both handlers must see it
                given |= carried_over(inputs.earlier) | dict(inputs.given)
            self.generate(kernel, shape, pilot)
        return {name: (prior, sites.values[name]) for name, prior in sites.priors.items()}


@dataclasses.dataclass(frozen=True)
class WholePriorModel(_Recorded):
    """This model joins a user's whole prior over curves to the library's likelihood."""

    prior: Callable[..., Array]

    def curves(self, arms: int, steps: int, scale: Any) -> Array:
        with handlers.scope(prefix=USERS[:-1], divider=USERS[-1]):
            return jnp.asarray(call_with(self.prior, arms=arms, steps=steps, scale=scale))

    def run(self, inputs: Inputs) -> Densities:
        pilot = inputs.pilot
        given = {USERS + name: each for name, each in inputs.given.items()}
        with handlers.trace() as trace, WithPriors(given):
            curve = self.curves(pilot.arms, len(pilot.ages), inputs.scale)
        # The flat yardstick has the user's own levels, so that only the change is on trial.
        curve = jnp.where(inputs.shape.flat, curve.mean(1, keepdims=True), curve)
        numpyro.deterministic("curve", jnp.clip(curve, *pilot.bounds))
        numpyro.sample("summary", pilot.observed.given(curve), obs=pilot.observed.estimates)
        return {name: (site["fn"], site["value"]) for name, site in latent_sites(trace).items()}


class Target(NamedTuple):
    """A target is one shape's model. Its coordinates mean the same with either inputs."""

    model: CurveModel | WholePriorModel
    inputs: Inputs  # in the outcome's units
    to_sample: Inputs  # in standard units if the priors allow, so that units change no draw


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """A setup makes the model of each shape, for one log."""

    axis: Axis
    log: CurveLog
    spec: Specification
    prepared: Prepared

    @classmethod
    def of(cls, axis: Axis, log: CurveLog, spec: Specification) -> "Setup":
        return cls(axis, log, spec, bind(log, every_step=spec.whole_prior is not None))

    @property
    def asked(self) -> list[str]:
        return list(self.spec.shapes) or [CUSTOM]

    @property
    def monotone(self) -> bool:
        """Say whether all the shapes are built in, and change in one direction."""
        return all(name in self.axis.shapes and name != "smooth" for name in self.asked)

    @property
    def prior_weights(self) -> dict[str, float]:
        """Give each shape's prior probability. Flat is as likely as all the others together, and
        is always among them, as the yardstick for whether anything changes."""
        changing = [name for name in self.asked if name != "flat"]
        flat = chance_of_flat(self.spec.earlier) if changing else 1.0
        return {"flat": flat} | {name: (1 - flat) / len(changing) for name in changing}

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """Any choice among the default shapes is served by one compiled model."""
        usual = [self.axis.shapes[name].kernel for name in self.axis.defaults]
        asked = [FLAT.kernel, *(each.kernel for each in self.spec.shapes.values())]
        return tuple(dict.fromkeys(usual if set(asked) <= set(usual) else asked))

    def _inputs(self, shape: Shape, kernel: int = 0, arms: int = 0) -> Inputs:
        """Bind the log in the outcome's units. An earlier fit is carried over to so many `arms`."""
        prepared, given, earlier = self.prepared, dict(self.spec.given), None
        if self.spec.earlier is not None:
            earlier = carry_over(
                self.spec.earlier, self.log.arms, arms, shape.flat, prepared.pilot.sd
            )
        if self.spec.whole_prior is None and shape.flat and "lasting" in given:
            given = {"start": given.pop("lasting")} | given  # it starts about where it lasts
        scale = prepared.units.size
        return Inputs(shape, kernel, prepared.pilot, prepared.rough, scale, given, earlier)

    def _shape(self, candidate: CandidateShape, kernels: tuple[Kernel, ...]) -> Shape:
        """A parameter that only other kernels have stays at its prior (Carlin and Chib 1995)."""
        priors: dict[str, Distribution] = {}
        for kernel in (*kernels, candidate.kernel):
            priors |= shapes.default_priors(kernel, self.prepared.last_seen)
        return Shape(priors, np.bool_(candidate.flat), np.float64(candidate.looseness))

    def target(self, name: str) -> Target:
        if self.spec.whole_prior is not None:
            inputs = self._inputs(Shape({}, np.bool_(name == "flat")))
            return Target(WholePriorModel(self.spec.whole_prior), inputs, inputs)
        candidate, kernels, prepared = self.spec.shapes.get(name, FLAT), self.kernels, self.prepared
        shape = self._shape(candidate, kernels)
        inputs = self._inputs(shape, kernels.index(candidate.kernel), len(self.log.arms) + 1)
        pilot, rough = with_newcomer(prepared.pilot, prepared.rough)
        inputs = to_sample = inputs._replace(pilot=pilot, rough=rough)
        if not self.spec.informed:
            pilot, rough = with_newcomer(prepared.standard, prepared.standard_rough)
            to_sample = inputs._replace(pilot=pilot, rough=rough)
        return Target(CurveModel(self.axis.model, kernels), inputs, to_sample)

    def one_model(self) -> Callable[[], None]:
        """Give the model of the one shape that was asked for, with the data bound."""
        if len(self.asked) > 1:
            raise InputError("A model has one shape, and a fit mixes several. Give one --shape.")
        if self.spec.whole_prior is not None:
            model, inputs, _ = self.target(CUSTOM)
        else:
            [candidate] = self.spec.shapes.values()
            model = CurveModel(self.axis.model, (candidate.kernel,))
            inputs = self._inputs(self._shape(candidate, model.kernels), arms=len(self.log.arms))

        def with_the_data() -> None:
            model.run(inputs)

        def before_the_data() -> None:
            with handlers.block(hide=["summary"]):
                model.run(inputs.before_the_data())

        return before_the_data if self.spec.prior_only else with_the_data
