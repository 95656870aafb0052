"""The mixture's draws, as curves by step and as parameters by name."""

import functools
from typing import NamedTuple

import numpy as np

from bayesbandit.curves import shapes
from bayesbandit.curves.fitting import long_run
from bayesbandit.curves.fitting.long_run import LongRun
from bayesbandit.curves.fitting.parameters import settable
from bayesbandit.curves.fitting.setup import EXPECTED, USERS, WholePriorModel
from bayesbandit.curves.fitting.weighing import Draws, ShapeFits, Sites
from bayesbandit.inference.centring import LOG_PRIOR

_DOUBLE = 50_000  # arms × steps, beyond which the curves' draws are kept in single precision


class Variable(NamedTuple):
    dims: tuple[str, ...] | None  # after chain and draw. None numbers them.
    values: np.ndarray


class Mixture:
    """The built-in models draw one arm more than the log has, the newcomer, and compute curves at
    a few ages. Here the draws are of the log's arms, at every step."""

    def __init__(self, fits: ShapeFits) -> None:
        self.fits, self.setup, self.log = fits, fits.setup, fits.setup.log
        self.reduced, self.pilot = self.setup.prepared.reduced, self.setup.prepared.pilot
        self.arms = len(self.log.arms)
        self.curve = self.at_steps(fits.posterior.site("curve")[:, :, : self.arms])

    def at_steps(self, curves: np.ndarray) -> np.ndarray:
        """Interpolate curves [..., age] from the ages where the model computes them."""
        dtype = np.float64 if self.arms * self.log.steps <= _DOUBLE else np.float32
        return curves.astype(dtype) @ self.pilot.to_steps.astype(dtype)

    def mean_curves(self, shape: str) -> np.ndarray:
        """Give the posterior mean [arm, step] under one shape."""
        return self.at_steps(self.fits.runs[shape].sites["curve"][:, :, : self.arms].mean((0, 1)))

    @property
    def levels(self) -> np.ndarray:
        """Give the curves [arm, step] of a model with no change at all."""
        flat, weights = self.mean_curves("flat"), self.reduced.counts + 1e-9
        return np.broadcast_to(np.average(flat, 1, weights, keepdims=True), flat.shape)

    def expected(self, draws: Draws) -> np.ndarray:
        """Give what each draw expects of the summaries, as [chain, draw, arm, summary]."""
        return draws.site(EXPECTED)[:, :, : self.arms]

    def _long_run_of(self, shape: str, sites: Sites) -> LongRun | None:
        spec, bounds = self.setup.spec, self.pilot.bounds
        if spec.whole_prior is None:
            kernel = spec.shapes[shape].kernel
            if "window" in shapes.parameters_of(kernel):  # it ends with the log
                return None
            return long_run.of_kernel(kernel, max(self.log.steps - 1, 1), bounds, sites)
        model, scale = WholePriorModel(spec.whole_prior), self.setup.prepared.units.size
        latent = {name: each for name, each in sites.items() if LOG_PRIOR + name in sites}
        return long_run.of_whole_prior(
            lambda steps: model.curves(self.arms, steps, scale), bounds, latent, sites["curve"]
        )

    @functools.cached_property
    def _long_runs(self) -> dict[str, LongRun | None]:
        by_shape = self.fits.posterior.by_shape
        return {shape: self._long_run_of(shape, sites) for shape, sites in by_shape.items()}

    @property
    def extrapolates(self) -> bool:
        """Say whether every shape that has weight says what happens after the last step."""
        return all(each is not None for each in self._long_runs.values())

    @property
    def long_run(self) -> LongRun:
        """Draw each arm's long run. A curve that says nothing of later steps ends at its last."""
        draws, by_shape = self.fits.posterior, {}
        for shape, own in self._long_runs.items():
            if own is None:
                curve, ages = draws.by_shape[shape]["curve"], self.pilot.ages
                halfway = np.interp(long_run.halfway(curve), np.arange(len(ages)), ages)
                own = LongRun(curve[..., -1], halfway)
            by_shape[shape] = np.stack(own, -1)
        return LongRun(*np.moveaxis(draws.mix(by_shape)[:, :, : self.arms], -1, 0))

    def _unused_sites(self) -> set[str]:
        """Name the sites that no shape with any weight uses, and that so stay at their priors."""
        spec = self.setup.spec
        if spec.whole_prior is not None:
            return {name for name in self.fits.prior.names if name.startswith(f"{USERS}_")}
        parameters = settable(self.setup.axis, spec.shapes)
        compiled = {name for kernel in self.setup.kernels for name in shapes.parameters_of(kernel)}
        of_other_kernels = compiled - parameters.keys()
        unused = {name for name, each in parameters.items() if each.part_of in spec.replaced}
        unpooled = {f"typical_{name}" for name in (*spec.replaced, *of_other_kernels)}
        return unused | unpooled | of_other_kernels

    def parameters(self, draws: Draws, prefix: str = "") -> dict[str, Variable]:
        """Give the sites that begin with `prefix`, by the rest of their names."""
        variables, hidden = {}, {"curve", *self._unused_sites()}
        for site in draws.names:
            name = site.removeprefix(prefix)
            if not site.startswith(prefix) or name.startswith("_") or name in hidden:
                continue
            values, dims = draws.site(site), None
            by_arm = values.ndim > 2 and not name.startswith("typical_")
            if by_arm and self.setup.spec.whole_prior is None:
                values = values[:, :, : self.arms]
                dims = "arm", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 3))
            variables[name.replace("/", "_")] = Variable(dims, values)
        return variables
