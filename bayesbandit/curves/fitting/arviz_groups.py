"""A mixture's draws in the groups that ArviZ reads. Their points are the summaries."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesbandit.curves.fitting.binding import padded_places
from bayesbandit.curves.fitting.mixture import Mixture, Variable
from bayesbandit.curves.fitting.weighing import ShapeFits
from bayesbandit.curves.shapes import parameters_of
from bayesbandit.inference.centring import LOG_PRIOR
from bayesbandit.inference.sampling import CHAINS, DRAWS, sample_stats
from bayesbandit.results.fit import posterior_dataset


def _new_curve(mixture: Mixture, rng: np.random.Generator) -> np.ndarray:
    """A user's whole prior names no population, so there a newcomer is a fitted arm at random."""
    if mixture.setup.spec.whole_prior is None:
        return mixture.at_steps(mixture.fits.posterior.site("curve")[:, :, -1])
    arm = rng.integers(mixture.arms, size=(CHAINS, DRAWS, 1, 1))
    return np.take_along_axis(mixture.curve, arm, 2)[:, :, 0]


def _posterior(mixture: Mixture, rng: np.random.Generator) -> dict[str, Variable]:
    """`start`, `lasting` and `half_life` are the model's own sites where it has them, and
    otherwise follow from its curves."""
    draws = mixture.fits.posterior
    parameters = mixture.parameters(draws)
    lasting, half_life = mixture.long_run
    for shape, candidate in mixture.setup.spec.shapes.items():
        if "half_life" in parameters_of(candidate.kernel):
            of_this_shape = (draws.shape == shape)[..., None]
            half_life = np.where(of_this_shape, parameters["half_life"].values, half_life)
    variables = {
        "start": Variable(("arm",), mixture.curve[..., 0]),
        "lasting": Variable(("arm",), lasting),
        "curve": Variable(("arm", "step"), mixture.curve),
        "new_curve": Variable(("step",), _new_curve(mixture, rng)),
        **parameters,
        "half_life": Variable(("arm",), half_life),
    }
    if mixture.log.kind == "continuous":
        freedom = mixture.reduced.freedom
        ratio = freedom / rng.chisquare(freedom, (CHAINS, DRAWS))
        variables["noise"] = Variable((), mixture.reduced.noise * np.sqrt(ratio))
    return variables


def _prior(mixture: Mixture) -> dict[str, Variable]:
    """One chain of the prior's draws is kept."""
    draws = mixture.fits.prior
    variables = {
        x: Variable(dims, each[:1]) for x, (dims, each) in mixture.parameters(draws).items()
    }
    curve = mixture.at_steps(draws.site("curve")[:1, :, : mixture.arms])
    return variables | {"curve": Variable(("arm", "step"), curve)}


def _sample_stats(fits: ShapeFits) -> dict[str, Variable]:
    position = {shape: at for at, shape in enumerate(fits.weights)}
    shape = np.vectorize(position.get)(fits.posterior.shape)
    stats = {"shape": shape, **sample_stats(fits.path, shape.shape)}
    return {name: Variable((), each) for name, each in stats.items()}


def _unpadded(mixture: Mixture, summaries: np.ndarray) -> np.ndarray:
    """Flatten [..., arm, summary] to [..., point]."""
    at = padded_places(mixture.reduced.summaries, summaries.shape[-1])
    return summaries.reshape(*summaries.shape[:-2], -1)[..., at]


def _log_likelihood(mixture: Mixture, expected: np.ndarray) -> np.ndarray:
    """Give terms [chain, draw, point] that add up to the model's log likelihood.

    The summaries are correlated, so each term is that of the independent error that lies closest
    to its summary's own (ZCA-cor whitening: Kessy, Lewin and Strimmer 2018).
    """
    estimates, errors = mixture.pilot.observed.estimates, mixture.pilot.observed.errors
    sd = np.linalg.norm(errors.colouring, axis=-1)
    left, _, right = np.linalg.svd(errors.colouring / sd[..., None])
    whitened = errors.whitened(estimates - expected)
    z = _unpadded(mixture, np.einsum("aij,cdaj->cdai", left @ right, whitened, optimize=True))
    # Each point takes an equal share of the correlations' log determinant.
    share = (errors.log_root - np.log(sd).sum()) / z.shape[-1]
    return -(z**2 + np.log(2 * np.pi)) / 2 - _unpadded(mixture, np.log(sd)) - share


def arviz_groups(
    mixture: Mixture, coords: Mapping[str, np.ndarray], seed: int
) -> dict[str, xr.Dataset]:
    fits, summaries = mixture.fits, mixture.reduced.summaries
    rng, expected = np.random.default_rng([seed, 1]), mixture.expected(fits.posterior)

    def replicated(mean: np.ndarray) -> dict[str, Variable]:
        errors = mixture.pilot.observed.errors.coloured(rng.standard_normal(mean.shape))
        return {"summary": Variable(("point",), _unpadded(mixture, mean + errors))}

    contents = {
        "posterior": _posterior(mixture, rng),
        "sample_stats": _sample_stats(fits),
        "prior": _prior(mixture),
        "log_prior": mixture.parameters(fits.posterior, LOG_PRIOR),
        "prior_predictive": replicated(mixture.expected(fits.prior)[:1]),
        "posterior_predictive": replicated(expected),
    }
    if fits.runs:
        terms = _log_likelihood(mixture, expected)
        contents["log_likelihood"] = {"summary": Variable(("point",), terms)}
    places = zip(coords["arm"][summaries.arm], coords["step"][summaries.knot], strict=True)
    points = {"point": np.array([f"{arm} at {step}" for arm, step in places], object)}
    groups = {name: posterior_dataset({**x}, {**coords, **points}) for name, x in contents.items()}
    groups["observed_data"] = xr.Dataset({"summary": ("point", summaries.estimate)}, points)
    return groups
