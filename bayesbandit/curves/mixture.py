"""The fitted shapes as one posterior on the outcome's scale, in the groups that ArviZ reads."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.curves import checks, shapes
from bayesbandit.curves.fitting import CUSTOM, ShapeFits
from bayesbandit.curves.log import CONTROL, CurveLog
from bayesbandit.inference.density import Density, Model, evaluate
from bayesbandit.inference.fit import posterior_dataset, user_sites
from bayesbandit.inference.sampling import CHAINS, DRAWS


def _bounds(log: CurveLog) -> tuple[float, float]:
    """Of a curve. A difference may reach a bound from any level that the control group could have
    had in some stretch of the log."""
    low, high = log.bounds
    if not log.controlled or low < 0:
        return low, high
    control = log.rows.arm == CONTROL
    value, clock = pd.Series(log.value[control]), log.rows.clock[control]
    stretches = value.groupby((clock - clock.min()) * 6 // (np.ptp(clock) + 1))
    reach = 3 * (log.value.std() + 1 / stretches.size() * (high == 1)) / np.sqrt(stretches.size())
    most, least = (stretches.mean() + reach).max(), (stretches.mean() - reach).min()
    return low - min(most, high), high - max(least, low)


@functools.partial(jax.jit, static_argnames="model")
def _own_prior(model: Model, data: Any, seed: int) -> Array:
    return jax.vmap(Density(model, data).draw)(jax.random.split(jax.random.key(seed), DRAWS))


def _deal(weights: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
    """[draw]: a shape's position among `weights`, in their proportions and in random order."""
    edges = np.cumsum(list(weights.values()))[:-1]
    return rng.permutation(np.searchsorted(edges, (np.arange(DRAWS) + 0.5) / DRAWS))


def _halfway(curves: np.ndarray) -> np.ndarray:
    """[...]: the step at which curves [..., step] are first midway between their ends."""
    span = curves[..., -1:] - curves[..., :1]
    done = np.maximum.accumulate((curves - curves[..., :1]) / np.where(span, span, np.nan), -1)
    return ((0.5 - done[..., :-1]) / np.diff(done).clip(1e-100)).clip(0, 1).sum(-1)


class Mixture:
    """Each draw takes one shape, in the same proportions in every chain."""

    def __init__(self, log: CurveLog, fits: ShapeFits, seed: int) -> None:
        self.log, self.fits, self.seed = log, fits, seed
        self.rng, self.bounds = np.random.default_rng(seed), _bounds(log)
        self.weights = {name: weight for name, weight in fits.weights.items() if weight > 0}
        self.source = np.stack([_deal(self.weights, self.rng) for _ in range(CHAINS)])
        self.curve = self._as_outcome(self.mix(self._mixed_in))

    def mix(self, part: Callable[[str], np.ndarray]) -> np.ndarray:
        first, *others = self.weights
        mixed = part(first).copy()
        for at, name in enumerate(others, 1):
            mixed[self.source == at] = part(name)[self.source == at]
        return mixed

    def _as_outcome(self, curves: np.ndarray) -> np.ndarray:
        """The likelihood is linear, so a rate or a count is held within its bounds afterwards."""
        return (self.fits.frame.origin + self.fits.frame.unit * curves).clip(*self.bounds)

    def _mixed_in(self, name: str) -> np.ndarray:
        """Flat draws are tilted only in the mixture. As a yardstick, the shape stays flat."""
        sites = self.fits.samples[name].sites
        return sites.get("_tilted", sites["_curve"])

    def curves_of(self, name: str) -> np.ndarray:
        return self._as_outcome(self.fits.samples[name].sites["_curve"])

    def _newcomer(self, name: str) -> np.ndarray:
        """A user's prior names no population, so there it is a fitted arm picked at random."""
        sites = self.fits.samples[name].sites
        if "_new_curve" in sites:
            return self._as_outcome(sites["_new_curve"])
        arm = self.rng.integers(len(self.log.arms), size=(CHAINS, DRAWS, 1, 1))
        return np.take_along_axis(self.curves_of(name), arm, 2)[:, :, 0]

    @float64
    def _outlook(self, name: str) -> np.ndarray:
        """[chain, draw, arm, 2]: where a curve ends up, and its half-life. A shape with no formula
        is taken to stay where it is at the last step, and a flat one has no half-life."""
        sites, inputs = self.fits.samples[name].sites, self.fits.jobs[name][1]
        curve = self._mixed_in(name)
        first, last = curve[..., 0], curve[..., -1]
        if name == "flat" or self.log.steps == 1:
            half = np.full(last.shape, np.nan)
        elif "_form" in sites:
            pace, bend = np.moveaxis(sites["_form"][:, :, :-1], -1, 0)
            lowered = shapes.outlook.lower(inputs.shape, self.log.steps, pace, bend)
            done, half = jax.device_get(compile_loop(lowered, hasty=True)(inputs.shape, pace, bend))
            last = first + (last - first) / done.clip(1e-3)
        else:
            half = _halfway(curve)
        return np.stack([self._as_outcome(last), half], -1)

    def outlook(self) -> tuple[np.ndarray, np.ndarray]:
        """The lasting value and the half-life, each [draw, arm]."""
        lasting, half = np.moveaxis(self.mix(self._outlook).reshape(CHAINS * DRAWS, -1, 2), -1, 0)
        return lasting, half

    @float64
    def _prior(self) -> np.ndarray:
        asked = self.fits.asked
        shares = np.array([max(len(asked) - 1, 1) if name == "flat" else 1 for name in asked])
        source = _deal(dict(zip(asked, shares / shares.sum(), strict=True)), self.rng)
        drawn = np.empty(self.curve.shape[1:])
        for at, name in enumerate(asked):
            model, inputs = self.fits.jobs[name]
            if name == CUSTOM:
                points = np.asarray(_own_prior(model, inputs, self.seed))
            else:  # with no hints, every coordinate is standard normal
                inputs = inputs._replace(
                    likelihood=inputs.likelihood._replace(mapping=0 * inputs.likelihood.mapping),
                    scales=inputs.scales._replace(sharpness=0 * inputs.scales.sharpness),
                )
                points = self.rng.standard_normal(self.fits.samples[name].path.point.shape[1:])
            drawn[source == at] = evaluate(model, inputs, points[None])[1]["_curve"][
                0, source == at
            ]
        return self._as_outcome(drawn)[None]

    def _sample_stats(self) -> dict[str, tuple]:
        samples = self.fits.samples
        return {
            "diverging": ((), self.mix(lambda name: samples[name].diverging)),
            "energy": ((), self.mix(lambda name: samples[name].path.energy)),
            "lp": ((), -self.mix(lambda name: samples[name].path.potential)),
        }

    def groups(self, coords: dict[str, np.ndarray]) -> dict[str, xr.Dataset]:
        reduced = self.fits.reduced
        summaries, cell, point = reduced.summaries, ("arm", "step"), ("point",)
        variables: dict[str, tuple] = {
            "curve": (cell, self.curve),
            "new_curve": (("step",), self.mix(self._newcomer)),
        }
        if self.log.kind == "continuous":
            ratio = reduced.freedom / self.rng.chisquare(reduced.freedom, (CHAINS, DRAWS))
            variables["noise"] = (), reduced.noise * np.sqrt(ratio)
        if CUSTOM in self.weights:
            variables |= user_sites(self.fits.samples[CUSTOM].sites)
        where = zip(coords["arm"][summaries.arm], coords["step"][summaries.knot], strict=True)
        coords = coords | {"point": np.array([f"{arm} at {step}" for arm, step in where], object)}
        prior, expected = self._prior(), summaries.expected(self.curve)
        contents = {
            "posterior": variables,
            "sample_stats": self._sample_stats(),
            "prior": {"curve": (cell, prior)},
            "prior_predictive": {
                "summary": (point, checks.replicate(summaries, summaries.expected(prior), self.rng))
            },
            "posterior_predictive": {
                "summary": (point, checks.replicate(summaries, expected, self.rng))
            },
            "log_likelihood": {"summary": (point, checks.log_likelihood(summaries, expected))},
        }
        observed = xr.Dataset({"summary": (point, summaries.estimate)}, {"point": coords["point"]})
        groups = {name: posterior_dataset(each, coords) for name, each in contents.items()}
        return groups | {"observed_data": observed}
