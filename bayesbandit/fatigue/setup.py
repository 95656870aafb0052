"""A log, its shapes and its priors, bound into the model of fatigue and ready to sample."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, LogNormal, Normal

from bayesbandit.core.errors import InputError, unknown_name
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.binding import mean_and_spreads
from bayesbandit.curves.fitting.earlier import chance_of_flat, check_earlier
from bayesbandit.curves.fitting.priors import ModelOptions, Specification
from bayesbandit.curves.fitting.setup import EXPECTED, Target
from bayesbandit.curves.shapes import FLAT, Axis, CandidateShape
from bayesbandit.fatigue.log import outcomes_of
from bayesbandit.inference.centring import ApproximateLikelihood, PartialCentring, unwrapped
from bayesbandit.inference.density import latent_sites
from bayesbandit.inference.user_priors import COLUMNS, as_prior, described, split_priors
from bayesbandit.models import kernels
from bayesbandit.models.curves import Shape
from bayesbandit.models.dose import KNOTS
from bayesbandit.models.earlier import MOVED, MeanAndSd
from bayesbandit.models.fatigue import HALF_LIVES, Pilot, fatigue
from bayesbandit.models.priors import WithPriors
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import as_normal
from bayesbandit.summaries.doses import DoseLog, Reduced, reduce

_KERNELS = kernels.exponential, kernels.logistic, kernels.linear, kernels.weibull, kernels.step
SHAPES = {"flat": FLAT} | {each.__name__: CandidateShape(each) for each in _KERNELS}
AXIS = Axis("fatigue", "dose", 0, False, SHAPES, defaults=("flat", "exponential", "logistic"))
_IN_OUTCOME_UNITS = "start", "lasting", "carryover"
_CARRIED = *_IN_OUTCOME_UNITS, "half_life", *(f"leaving_by_{x}" for x in ("send", "dose", "both"))


def _site(parameter: str) -> str:
    """A kernel runs along the dose here, so its half-life is a dose."""
    return "half_dose" if parameter == "half_life" else parameter


class Inputs(NamedTuple):
    """These are the compiled model's arguments, so that all shapes, and the next log, share it."""

    shape: Shape
    kernel: Any  # a position among the model's kernels
    pilot: Pilot
    rough: Mapping[str, ApproximateLikelihood]  # which only guides the sampler
    given: Mapping[str, Distribution]  # priors in place of the model's own
    earlier: Mapping[str, MeanAndSd]  # an earlier fit's posterior; of the half-life, its log's

    def before_the_data(self) -> "Inputs":
        return self._replace(rough=jax.tree.map(np.zeros_like, self.rough))


def _carried_over(earlier: Mapping[str, MeanAndSd], size: Any) -> dict[str, Distribution]:
    """Widen the earlier posteriors by how far the truth has moved, which the fit learns."""
    moved, priors = numpyro.sample("moved", MOVED.of(1.0)), {}
    for name, (mean, sd) in earlier.items():
        spread = jax.numpy.hypot(sd, moved * (size if name in _IN_OUTCOME_UNITS else 1))
        priors[name] = (LogNormal if name == "half_life" else Normal)(mean, spread)
    return priors


@dataclasses.dataclass(frozen=True)
class FatigueModel:
    kernels: tuple[kernels.Kernel, ...]

    def remaining(self, which: Any, dose: Array, **sites: Array) -> Array:
        parameters = sites | {"half_life": sites.get("half_dose")}
        branches = [functools.partial(shapes.remaining, each) for each in self.kernels]
        return jax.lax.switch(which, branches, dose, 1.0, parameters)

    def generate(self, inputs: Inputs) -> None:
        given = dict(inputs.given)
        with WithPriors(given):
            if inputs.earlier:
                size = abs(inputs.earlier["start"].mean).max() + inputs.earlier["start"].sd.max()
                given |= _carried_over(inputs.earlier, size) | dict(inputs.given)
            fatigue(functools.partial(self.remaining, inputs.kernel), inputs.shape, inputs.pilot)

    def __call__(self, inputs: Inputs) -> None:
        """Run the model in coordinates that are easy to sample."""
        centring = PartialCentring(lambda name, *_: inputs.rough.get(name), leave=["half_life"])
        with handlers.trace() as trace, centring:
            self.generate(inputs)
        numpyro.deterministic(EXPECTED, trace["summary"]["fn"].base_dist.loc)


def _rough_likelihoods(pilot: Pilot, flat: bool) -> dict[str, ApproximateLikelihood]:
    """Fit the model's linear terms by least squares, at a middling half-life and kernel."""
    log, worn = pilot.summaries, (not flat) * (1 - 0.1**KNOTS) / 0.9
    by_curve = log.by_curve[HALF_LIVES * 2 // 5]
    columns = {
        "rested": by_curve.sum((1, 2)),
        "start": by_curve[:, :-1] @ (1 - worn),
        "lasting": by_curve[:, :-1] @ worn,
        "carryover": by_curve.sum(1) @ worn,
        "novelty": log.by_novelty,
        "selection": log.by_selection,
    }
    design = np.column_stack(list(columns.values())) / log.errors[:, None]
    covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / (10 * pilot.sd) ** 2)
    centred = (log.estimates - pilot.mean * columns["rested"]) / log.errors
    estimate, information = covariance @ design.T @ centred, 1 / covariance.diagonal()
    estimate[0] += pilot.mean
    edges = np.cumsum([each[0].size for each in columns.values()])[:-1]
    parts = zip(np.split(estimate * information, edges), np.split(information, edges), strict=True)
    return {
        name: ApproximateLikelihood(*(x.reshape(column.shape[1:]) for x in part))
        for (name, column), part in zip(columns.items(), parts, strict=True)
    }


def _summarised(earlier: Fit, log: DoseLog, flat: bool) -> dict[str, MeanAndSd]:
    """A type that the earlier fit lacks is taken to be like its types. What it learned of the dose
    is carried over from those of its draws in which the dose matters, if they are not too few."""
    source, summaries = pd.Index(earlier.arms).get_indexer(log.arms), {}
    tiring = earlier.posterior["flat"].values.ravel() == 0
    for name in _CARRIED:
        if name not in earlier.posterior or (name.startswith("leaving") and log.left is None):
            continue
        draws = np.log(draws_of(earlier, name)) if name == "half_life" else draws_of(earlier, name)
        if name == "start" and flat:  # it stands for the effect at every dose
            draws = np.concatenate([draws, draws_of(earlier, "effect")[..., -1]])
        elif tiring.sum() >= 100:
            draws = draws[tiring]
        summary = as_normal(draws)
        if draws.ndim == 2:
            newcomer = draws.mean(), np.hypot(draws.std(), draws.mean() / 2)
            summary = np.column_stack([summary, newcomer])[:, source]
        summaries[name] = MeanAndSd(*summary)
    return summaries


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """A setup makes the model of each shape, for one log."""

    log: DoseLog
    spec: Specification
    reduced: Reduced
    pilot: Pilot

    @classmethod
    def of(cls, log: DoseLog, spec: Specification) -> "Setup":
        reduced, outcomes = reduce(log), outcomes_of(log)
        unit = 1.0 if outcomes.kind == "binomial" else outcomes.value.std()
        standard = outcomes.rows._replace(outcome=outcomes.value / unit)
        scales = unit * np.array(mean_and_spreads(dataclasses.replace(outcomes, rows=standard)))
        mean, level_sd, sd = scales
        return cls(log, spec, reduced, Pilot(*reduced[:3], mean, level_sd, sd, outcomes.bounds))

    @property
    def asked(self) -> list[str]:
        return list(self.spec.shapes)

    @property
    def prior_weights(self) -> dict[str, float]:
        """Flat is as likely as all the other shapes together, and is always the yardstick."""
        changing = [name for name in self.asked if name != "flat"]
        flat = chance_of_flat(self.spec.earlier) if changing else 1.0
        return {"flat": flat} | {name: (1 - flat) / len(changing) for name in changing}

    def target(self, name: str) -> Target:
        """A parameter that only other kernels have stays at its prior (Carlin and Chib 1995)."""
        candidate, earlier = self.spec.shapes.get(name, FLAT), self.spec.earlier
        used = tuple(dict.fromkeys(x.kernel for x in (FLAT, *self.spec.shapes.values())))
        priors = {
            _site(parameter): prior
            for kernel in (*used, candidate.kernel)
            for parameter, prior in shapes.default_priors(kernel, 1).items()
        }
        inputs: Any = Inputs(
            Shape(priors, np.bool_(candidate.flat)),
            used.index(candidate.kernel),
            self.pilot,
            _rough_likelihoods(self.pilot, candidate.flat),
            self.spec.given,
            {} if earlier is None else _summarised(earlier, self.log, candidate.flat),
        )
        model: Any = FatigueModel(used)
        return Target(model, inputs, inputs)

    def one_model(self) -> Callable[[], None]:
        if len(self.asked) > 1:
            raise InputError("A model has one shape, and a fit mixes several. Give one --shape.")
        model, inputs, _ = self.target(self.asked[0])
        hidden = ["summary", "left"] if self.spec.prior_only else []

        def with_the_data() -> None:
            with handlers.block(hide_fn=lambda site: site.get("name") in hidden):
                model(inputs)

        return with_the_data

    @float64
    def sites(self) -> dict[str, Distribution]:
        """Give the prior of each parameter that a user can set, at one draw of the others."""
        target: Any = self.target(self.asked[-1])
        with MODELS, handlers.trace() as trace, handlers.seed(rng_seed=0):
            target.model.generate(target.inputs)
        priors = {name: unwrapped(site["fn"]) for name, site in latent_sites(trace).items()}
        return {
            x: each for x, each in priors.items() if "typical_" not in x or x == "typical_start"
        }

    def prior_table(self, draws: Callable[[str], np.ndarray]) -> pd.DataFrame:
        """List each of those with the range that holds 90% of its prior `draws`."""
        rows: list[tuple] = []
        for name, prior in self.sites().items():
            ends = np.quantile(draws(name), [0.05, 0.95])
            if name in self.spec.given:
                rows.append((name, *described(self.spec.given[name]), "given"))
            elif self.spec.earlier is not None and name in _CARRIED:
                rows.append((name, "the earlier posterior, widened", *ends, "earlier fit"))
            else:
                rows.append((name, f"{type(prior).__name__}, as in the model", *ends, "default"))
        return pd.DataFrame(rows, columns=COLUMNS)


@float64
def set_up(log: DoseLog, asked: ModelOptions) -> Setup:
    """Summarise the log, and check the keywords `shape`, `prior` and `prior_only` against it."""
    candidates = shapes.choose_shapes(asked.shape, None, AXIS)
    by_name, earlier = split_priors(asked.prior)
    if earlier is not None:
        check_earlier(earlier, AXIS, outcomes_of(log))
    if asked.shape is None and {"start", "lasting"} <= by_name.keys():
        del candidates["flat"]  # the user has said how far the effect changes
    setup = Setup.of(log, Specification(candidates, None, {}, earlier, bool(asked.prior_only)))
    sites = setup.sites()
    for name, stated in by_name.items():
        if name not in sites:
            raise unknown_name("prior", name, sites)
        setup.spec.given[name] = as_prior(name, stated, sites[name].support)
    return setup
