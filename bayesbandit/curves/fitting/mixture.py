"""The mixture's draws by name, in the groups that ArviZ reads."""

import functools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesbandit.curves import shapes
from bayesbandit.curves.fitting import long_run
from bayesbandit.curves.fitting.binding import places
from bayesbandit.curves.fitting.long_run import Outlook
from bayesbandit.curves.fitting.setup import EXPECTED, OWN, OwnModel
from bayesbandit.curves.fitting.weighing import Draws, ShapeFits, Sites
from bayesbandit.inference.centring import LOG_PRIOR
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.models.earlier import CARRIED
from bayesbandit.results.fit import posterior_dataset

_DOUBLE = 50_000  # arms × steps, beyond which the curves' draws are kept in single precision
# A prior that is given for an arm's parameter leaves these with no part to play.
_CUT_OFF = {
    "start": ("typical_start", "start_spread"),
    "lasting": ("kept", "typical_change", "change_size", "change_spread"),
}


class Mixture:
    def __init__(self, fits: ShapeFits, seed: int) -> None:
        self.fits, self.setup, self.rng = fits, fits.setup, np.random.default_rng([seed, 1])
        self.log, self.reduced = self.setup.log, self.setup.prepared.reduced
        self.pilot, self.arms = self.setup.prepared.pilot, len(self.log.arms)
        self.at_ages = fits.posterior.site("curve")  # with the newcomer's last, if there is one
        self.curve = self.at_steps(self.at_ages[:, :, : self.arms])

    def at_steps(self, curves: np.ndarray) -> np.ndarray:
        """From curves [..., age] at the ages where the model computes them."""
        kind = np.float64 if self.arms * self.log.steps <= _DOUBLE else np.float32
        return curves.astype(kind) @ self.pilot.to_steps.astype(kind)

    def mean_curves(self, name: str) -> np.ndarray:
        """[arm, step], under one shape."""
        return self.at_steps(self.fits.runs[name].sites["curve"][:, :, : self.arms].mean((0, 1)))

    @property
    def levels(self) -> np.ndarray:
        """[arm, step]: the curves of a model with no change at all."""
        flat, weights = self.mean_curves("flat"), self.reduced.counts + 1e-9
        return np.broadcast_to(np.average(flat, 1, weights, keepdims=True), flat.shape)

    def _newcomer(self) -> np.ndarray:
        """A user's whole prior names no population, so there it is a fitted arm at random."""
        if self.setup.chosen.own is None:
            return self.at_steps(self.at_ages[:, :, -1])
        arm = self.rng.integers(self.arms, size=(CHAINS, DRAWS, 1, 1))
        return np.take_along_axis(self.curve, arm, 2)[:, :, 0]

    def _outlook(self, name: str, sites: Sites) -> Outlook | None:
        if self.setup.chosen.own is None:
            window, kernel = max(self.log.steps - 1, 1), self.setup.chosen.shapes[name].kernel
            if "window" in shapes.parameters_of(kernel):  # it ends with the log
                return None
            return long_run.of_kernel(kernel, window, self.pilot.bounds, sites)
        model, scale = OwnModel(self.setup.chosen.own), self.setup.prepared.units.size
        drawn = {x.removeprefix(LOG_PRIOR) for x in sites if x.startswith(LOG_PRIOR)}
        return long_run.of_whole_prior(
            lambda steps: model.curves(self.arms, steps, scale),
            self.pilot.bounds,
            {name: sites[name] for name in drawn},
            sites["curve"],
        )

    @functools.cached_property
    def _outlooks(self) -> dict[str, Outlook | None]:
        by_shape = self.fits.posterior.by_shape
        return {name: self._outlook(name, sites) for name, sites in by_shape.items()}

    @property
    def extrapolates(self) -> bool:
        """Whether every shape that has weight says what happens after the last step."""
        return all(found is not None for found in self._outlooks.values())

    @property
    def outlook(self) -> Outlook:
        """Each is [chain, draw, arm]. A curve that says nothing of later steps ends at its last."""
        draws, parts = self.fits.posterior, {}
        for name, found in self._outlooks.items():
            if found is None:
                curve, ages = draws.by_shape[name]["curve"], self.pilot.ages
                halfway = np.interp(long_run.halfway(curve), np.arange(len(ages)), ages)
                found = Outlook(curve[..., -1], halfway)
            parts[name] = np.stack(found, -1)
        return Outlook(*np.moveaxis(draws.mix(parts)[:, :, : self.arms], -1, 0))

    def idle_sites(self) -> set[str]:
        """Those that no shape with any weight uses, and that so stay at their priors."""
        chosen = self.setup.chosen
        if chosen.own is not None:
            return {name for name in self.fits.prior.names if name.startswith(f"{OWN}_")}
        given = {*chosen.given, *CARRIED * (chosen.earlier is not None)}
        idle = {each for name in given for each in _CUT_OFF.get(name, [f"typical_{name}"])}
        offered, used = (
            {name for kernel in kernels for name in shapes.parameters_of(kernel)}
            for kernels in (self.setup.kernels, [each.kernel for each in chosen.shapes.values()])
        )
        return idle | {prefix + name for name in offered - used for prefix in ("", "typical_")}

    def parameters(self, draws: Draws, prefix: str = "") -> dict[str, tuple]:
        """The sites that begin with `prefix`, each with its dimensions after chain and draw."""
        variables, idle = {}, {"curve", *self.idle_sites()}
        for site in draws.names:
            name = site.removeprefix(prefix)
            if not site.startswith(prefix) or name.startswith("_") or name in idle:
                continue
            values, dims = draws.site(site), None
            by_arm = values.ndim > 2 and not name.startswith("typical_")
            if by_arm and self.setup.chosen.own is None:
                values = values[:, :, : self.arms]
                dims = "arm", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 3))
            variables[name.replace("/", "_")] = dims, values
        return variables

    def _posterior(self) -> dict[str, tuple]:
        variables: dict[str, tuple] = {"curve": (("arm", "step"), self.curve)}
        variables |= {"new_curve": (("step",), self._newcomer())}
        variables |= self.parameters(self.fits.posterior)
        # These are the model's own sites where it has them, and otherwise follow from its curves.
        lasting, half_life = self.outlook
        for name, candidate in self.setup.chosen.shapes.items():
            if "half_life" in shapes.parameters_of(candidate.kernel):
                own = (self.fits.posterior.shape == name)[..., None]
                half_life = np.where(own, variables["half_life"][1], half_life)
        derived = {"start": self.curve[..., 0], "lasting": lasting}
        variables = {name: (("arm",), each) for name, each in derived.items()} | variables
        variables["half_life"] = ("arm",), half_life
        if self.log.kind == "continuous":
            freedom = self.reduced.freedom
            ratio = freedom / self.rng.chisquare(freedom, (CHAINS, DRAWS))
            variables["noise"] = (), self.reduced.noise * np.sqrt(ratio)
        return variables

    def expected(self, draws: Draws) -> np.ndarray:
        """[chain, draw, arm, summary]: what each draw expects of the summaries."""
        return draws.site(EXPECTED)[:, :, : self.arms]

    def _unpadded(self, summaries: np.ndarray) -> np.ndarray:
        """[..., point], from [..., arm, summary]."""
        at = places(self.reduced.summaries, summaries.shape[-1])
        return summaries.reshape(*summaries.shape[:-2], -1)[..., at]

    def _replicated(self, expected: np.ndarray) -> np.ndarray:
        errors = self.pilot.observed.errors.coloured(self.rng.standard_normal(expected.shape))
        return self._unpadded(expected + errors)

    def _log_likelihood(self, expected: np.ndarray) -> np.ndarray:
        """[chain, draw, point]: terms that add up to the model's log likelihood.

        The summaries are correlated, so each term is that of the independent error that lies
        closest to its summary's own (ZCA-cor whitening: Kessy, Lewin and Strimmer 2018).
        """
        estimates, errors = self.pilot.observed[:2]
        sd = np.linalg.norm(errors.colouring, axis=-1)
        left, _, right = np.linalg.svd(errors.colouring / sd[..., None])
        independent = errors.whitened(estimates - expected)
        z = self._unpadded(np.einsum("aij,cdaj->cdai", left @ right, independent, optimize=True))
        # Each point takes an equal share of the correlations' log determinant.
        share = (errors.log_root - np.log(sd).sum()) / z.shape[-1]
        return -(z**2 + np.log(2 * np.pi)) / 2 - self._unpadded(np.log(sd)) - share

    def _sample_stats(self) -> dict[str, tuple]:
        path, draws = self.fits.path, self.fits.posterior
        position = {name: at for at, name in enumerate(self.fits.weights)}
        stats = {"shape": ((), np.vectorize(position.get)(draws.shape))}
        if path is None:
            return stats | {"diverging": ((), np.zeros(draws.shape.shape, bool))}
        return stats | {
            "diverging": ((), path.divergences > 0),
            "energy": ((), path.energy),
            "lp": ((), -path.potential),
        }

    def groups(self, coords: Mapping[str, np.ndarray]) -> dict[str, xr.Dataset]:
        fits, summaries, point = self.fits, self.reduced.summaries, ("point",)
        where = zip(coords["arm"][summaries.arm], coords["step"][summaries.knot], strict=True)
        points = {"point": np.array([f"{arm} at {step}" for arm, step in where], object)}
        prior = {name: (dims, x[:1]) for name, (dims, x) in self.parameters(fits.prior).items()}
        prior["curve"] = (
            ("arm", "step"),
            self.at_steps(fits.prior.site("curve")[:1, :, : self.arms]),
        )
        expected = self.expected(fits.posterior)
        contents = {
            "posterior": self._posterior(),
            "sample_stats": self._sample_stats(),
            "prior": prior,
            "log_prior": self.parameters(fits.posterior, LOG_PRIOR),
            "prior_predictive": {
                "summary": (point, self._replicated(self.expected(fits.prior)[:1]))
            },
            "posterior_predictive": {"summary": (point, self._replicated(expected))},
        }
        if fits.runs:
            contents["log_likelihood"] = {"summary": (point, self._log_likelihood(expected))}
        groups = {name: posterior_dataset(x, {**coords, **points}) for name, x in contents.items()}
        return groups | {
            "observed_data": xr.Dataset({"summary": (point, summaries.estimate)}, points)
        }
