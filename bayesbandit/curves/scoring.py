"""How well each shape predicts held-out rows, and the weights that follow."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bayesbandit.core.precision import float64
from bayesbandit.curves.design import Design
from bayesbandit.curves.likelihoods import unit_sums
from bayesbandit.inference import arviz_bridge
from bayesbandit.inference.arviz_bridge import Loo
from bayesbandit.inference.sampling import Samples

FOLDS = 400  # longer logs are left out a random group of rows at a time
HANDICAP = 1.0  # by how much, in expected log density, a change must beat the flat curve
PLAUSIBLE = 2.5  # a shape this close to the best in expected log density is not ruled out


class Draws(NamedTuple):
    """Posterior draws in standard units, with the draw as the last axis."""

    curve: np.ndarray  # [cell + 1, draw], 0 for the control group
    coefficients: np.ndarray  # [regressor, draw]
    noise: np.ndarray  # [draw]
    unit: np.ndarray  # [unit, draw]: the baseline if binomial, else the sum of residuals
    precision: np.ndarray  # [draw]: of a unit's baseline, relative to the noise


def gather(design: Design, sites: Mapping[str, np.ndarray], thin: int = 1) -> Draws:
    chains, length = sites["_curve"][:, ::thin].shape[:2]
    count = chains * length

    def flat(name: str, otherwise: np.ndarray) -> np.ndarray:
        return sites[name][:, ::thin].reshape(count, -1).T if name in sites else otherwise

    none, ones = np.zeros((0, count)), np.ones((1, count))
    curve, coefficients = flat("_curve", none), flat("_coefficients", none)
    unit = flat("_unit", 0 * ones)
    if design.units > 1 and design.kind != "binomial":
        unit = unit_sums(design)[0] @ np.vstack([-curve, -coefficients, ones])
    precision = flat("_unit_spread", 1e-12 * ones)[0] ** -2
    return Draws(
        np.vstack([curve, 0 * ones]), coefficients, flat("_noise", ones)[0], unit, precision
    )


def _log_density(kind: str, pooled: bool, offset: Array, draws: Draws, row: dict) -> Array:
    """[row, draw], up to a constant."""
    mean = draws.curve[row["cell"]] + row["regressors"] @ draws.coefficients
    outcome, weight = row["outcome"][:, None], row["weight"][:, None]
    if kind == "binomial":
        logit = offset + mean + draws.unit[row["unit"]]
        return outcome * logit - weight * jax.nn.softplus(logit)
    residual, variance = outcome - mean, 1 / weight
    if pooled:  # the unit's baseline as its other rows predict it
        others = row["unit_weight"][:, None] - weight + draws.precision
        residual -= (draws.unit[row["unit"]] - weight * residual) / others
        variance += 1 / others
    return -(residual**2 / (variance * draws.noise**2) + jnp.log(variance)) / 2 - jnp.log(
        draws.noise
    )


@jax.jit(static_argnames=("kind", "pooled"))
def _fold_densities(kind: str, pooled: bool, offset: Array, draws: Draws, rows: dict) -> Array:
    def one(fold: dict) -> Array:
        return fold["real"] @ _log_density(kind, pooled, offset, draws, fold)

    return jax.lax.map(one, rows)


@float64
def _densities(design: Design, sites: Mapping[str, np.ndarray]) -> np.ndarray:
    """[chain, draw, fold]"""
    count = len(design.cell)
    folds = min(FOLDS, count)
    slots = np.arange(-(-count // folds) * folds).reshape(-1, folds).T
    at = np.random.default_rng(0).permutation(count)[slots % count]
    names = ("cell", "unit", "outcome", "weight", "regressors")
    rows = {name: getattr(design, name)[at] for name in names}
    rows["unit_weight"] = np.bincount(design.unit, design.weight)[rows["unit"]]
    rows["real"] = (slots < count).astype(float)
    draws = gather(design, sites, thin=1 if count < 50_000 else 4)
    density = np.array(_fold_densities(design.kind, design.units > 1, design.centre, draws, rows))
    return density.T.reshape(len(sites["_curve"]), -1, folds)


def cross_validate(design: Design, fits: Mapping[str, Samples]) -> dict[str, Loo]:
    densities = {name: _densities(design, samples.sites) for name, samples in fits.items()}
    # Stacking exponentiates these. A shift that all shapes share keeps them in range.
    shift = np.max([each.mean((0, 1)) for each in densities.values()], 0)
    return {name: arviz_bridge.loo(each - shift) for name, each in densities.items()}


def weigh(loos: Mapping[str, Loo], asked: list[str]) -> dict[str, float]:
    """Stacking shares the weight among the changing shapes. Flat, if asked for, is weighed
    against the best of them: stacking alone would often give pure noise to a changing shape."""
    changing = {name: loos[name] for name in asked if name != "flat"}
    if not changing:
        return {"flat": 1.0}
    flat = float(expit(HANDICAP - advantage(loos))) if "flat" in asked else 0.0
    shares = arviz_bridge.stacking(changing)
    return {"flat": flat} | {name: (1 - flat) * share for name, share in shares.items()}


def advantage(loos: Mapping[str, Loo]) -> float:
    """Of the best shape that is not flat over the flat one, in expected log density."""
    others = [each.elpd for name, each in loos.items() if name != "flat"]
    return max(others, default=loos["flat"].elpd) - loos["flat"].elpd
