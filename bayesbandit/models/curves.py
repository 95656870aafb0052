"""The models of decay and of recovery, in the outcome's own units.

Each arm's curve goes from its `start` to its `lasting` value along a kernel. No real curve follows
a formula, so a smooth departure is added, whose size is the arm's `misfit`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, LogNormal, Normal

from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import Multiple, pooled
from bayesbandit.models.summaries import Observations

# The default priors. Those with no comment are multiples of `size`, which the fit learns.
HALF_LIFE = Multiple(1 / 3, 1.0)  # of the log's last age
SIZE = Multiple(0.2, 1.2)  # of the outcome's standard deviation
START_SPREAD = Multiple(0.4, 1.0)
CHANGE_SIZE = Multiple(0.25, 0.7)
CHANGE_SPREAD = Multiple(0.2, 1.0)
MISFIT = Multiple(0.05, 1.0)
RISE = Multiple(1.0, 0.5)
RISE_SPREAD = Multiple(0.4, 0.5)  # of the typical rise
KEPT = 0.3  # the share of an effect that is expected to last
SLIGHT = 0.15  # how far a flat effect may still change, as a share of the typical effect
SLIGHT_OUTCOME = 0.05  # the same for a flat outcome, in its standard deviations
MOVED = Multiple(0.15, 1.5)  # how far levels have moved since an earlier fit, in its curves' size
HALF_LIFE_MOVED = Multiple(0.4, 1.0)  # the same for the log of a half-life


class Shape(NamedTuple):
    priors: Mapping[str, Distribution]  # of the kernel's parameters
    flat: Any = False  # whether the curves change only slightly, and have no departure
    looseness: Any = 1.0  # multiplies the misfit's prior


class Pilot(NamedTuple):
    """What the models know of a log. Their priors use only its length, mean and spread."""

    observed: Observations
    ages: Any  # [age]: where the curves are computed. In a long log they are straight in between.
    to_steps: Any  # [age, step]: that interpolation
    waves: Any  # [arm, wave, age]: `sines`, rotated for each arm, which changes no prior
    is_effect: Any  # whether the curves are differences from no nudge, so that 0 means none
    mean: Any  # of the outcome
    level_sd: Any  # how far from that mean a curve of outcomes may plausibly lie
    sd: Any  # of the outcome
    bounds: tuple[Any, Any]  # of a curve, such as 0 and 1 for a rate
    restoration: tuple[Any, Any] | None = None  # its distribution function: chances, and shares

    @property
    def arms(self) -> int:
        return len(self.waves)


def decay(kernel: Kernel, shape: Shape, pilot: Pilot) -> None:
    """What a nudge earns at each age."""
    arms = numpyro.plate("arm", pilot.arms)

    # How large the curves are, how much they change, and how far the arms differ.
    size = numpyro.sample("size", SIZE.of(pilot.sd))
    start_spread = numpyro.sample("start_spread", START_SPREAD.of(size))
    change_size = numpyro.sample("change_size", CHANGE_SIZE.of(size))
    change_spread = numpyro.sample("change_spread", CHANGE_SPREAD.of(size))
    misfit = pooled("misfit", MISFIT.of(shape.looseness * size), arms)

    # The course of the change, from the kernel's parameters, such as `half_life`.
    remaining = course(kernel, shape, pilot, arms)
    restoration = restored_share(pilot)

    # An effect lies about 0 and is expected to wear off. A plain outcome lies about the log's mean.
    centre = jnp.where(pilot.is_effect, 0, pilot.mean)
    reach = jnp.where(pilot.is_effect, size, pilot.level_sd)
    kept = jnp.where(pilot.is_effect, KEPT, 1)
    typical_start = numpyro.sample("typical_start", Normal(centre, reach))
    typical_change = numpyro.sample("typical_change", Normal(0, change_size))
    with arms:
        start = numpyro.sample("start", Normal(typical_start, start_spread))
        expected = jnp.where(shape.flat, start, kept * start + typical_change)
        spread = jnp.where(shape.flat, slight_change(start, pilot.is_effect, pilot), change_spread)
        lasting = numpyro.sample("lasting", Normal(expected, spread))
        formula = lasting[:, None] + (start - lasting)[:, None] * remaining
        curve = formula + departure(misfit, shape, pilot)

    # The summaries are a regression's, and may pass a bound that a rate or a count cannot.
    numpyro.deterministic("curve", jnp.clip(curve, *pilot.bounds) @ pilot.to_steps)
    observed = pilot.observed
    numpyro.sample("summary", observed.given(curve, restoration), obs=observed.estimates)


def recovery(kernel: Kernel, shape: Shape, pilot: Pilot) -> None:
    """What an item pays after each rest. Its age is its delay less 1."""
    arms = numpyro.plate("arm", pilot.arms)

    # How large the curves are, how much the typical item regains, and how far the items differ.
    size = numpyro.sample("size", SIZE.of(pilot.sd))
    start_spread = numpyro.sample("start_spread", START_SPREAD.of(size))
    typical_change = numpyro.sample("typical_change", RISE.of(size))
    change_spread = numpyro.sample("change_spread", RISE_SPREAD.of(typical_change))
    misfit = pooled("misfit", MISFIT.of(shape.looseness * size), arms)

    # The course of the recovery, from the kernel's parameters, such as `half_life`.
    remaining = course(kernel, shape, pilot, arms)

    # An item starts at what it pays with no rest, and lasts at what it pays fully rested.
    typical_start = numpyro.sample("typical_start", Normal(pilot.mean, pilot.level_sd))
    with arms:
        start = numpyro.sample("start", Normal(typical_start, start_spread))
        expected = jnp.where(shape.flat, start, start + typical_change)
        spread = jnp.where(shape.flat, slight_change(start, False, pilot), change_spread)
        lasting = numpyro.sample("lasting", Normal(expected, spread))
        formula = lasting[:, None] + (start - lasting)[:, None] * remaining
        curve = formula + departure(misfit, shape, pilot)

    numpyro.deterministic("curve", jnp.clip(curve, *pilot.bounds) @ pilot.to_steps)
    numpyro.sample("summary", pilot.observed.given(curve), obs=pilot.observed.estimates)


def slight_change(start: Array, is_effect: Any, pilot: Pilot) -> Array:
    """The standard deviation of a flat curve's change, since no curve is exactly constant."""
    typical_effect = jnp.sqrt(jnp.average(start**2, weights=pilot.observed.seen))
    return jnp.where(is_effect, SLIGHT * typical_effect, SLIGHT_OUTCOME * pilot.sd)


def course(kernel: Kernel, shape: Shape, pilot: Pilot, arms: Any) -> Array:
    """[arm, age]: the kernel at each arm's own parameters."""
    parameters = {name: pooled(name, prior, arms) for name, prior in shape.priors.items()}
    for_each_arm = jax.vmap(lambda own: kernel(pilot.ages, **own), axis_size=pilot.arms)
    return numpyro.deterministic("remaining", for_each_arm(parameters))


def departure(misfit: Array, shape: Shape, pilot: Pilot) -> Array:
    """[arm, age]: a smooth Gaussian process, whose root mean square is about the `misfit`."""
    prior = Normal(0, misfit[:, None]).expand(pilot.waves.shape[:2]).to_event(1)
    heights = numpyro.sample("wave_heights", prior)
    return (heights[..., None] * pilot.waves).sum(1) * (1 - shape.flat)


def sines(ages: np.ndarray, count: int) -> np.ndarray:
    """[wave, age]: the departure's basis. They are sines in the root of the age, which are 0 at the
    first and the last age, and smaller the quicker they are. With standard normal heights their sum
    has a mean square of 1. There are as many as an arm has summaries."""
    order = np.arange(1, count + 1)[:, None]
    position = np.sqrt(ages / max(ages[-1], 1))
    return np.sin(np.pi * order * position) / order * np.sqrt(2 / (order**-2.0).sum())


def restored_share(pilot: Pilot) -> Array | float:
    """The share of the lost effect that a new nudge restores, as the restoration model has it."""
    if pilot.restoration is None:
        return 1.0
    chance = jax.scipy.special.ndtr(numpyro.sample("restoration_score", Normal(0, 1)))
    return numpyro.deterministic("restoration", jnp.interp(chance, *pilot.restoration))


class Earlier(NamedTuple):
    """What an earlier fit found. Each of the first three is a mean and a standard deviation for
    every arm."""

    start: tuple[Any, Any]
    lasting: tuple[Any, Any] | None  # a flat curve has none of its own
    log_half_life: tuple[Any, Any]
    size: Any  # of its curves


def carried_over(earlier: Earlier) -> dict[str, Distribution]:
    """Priors from an earlier fit. The truth may have moved since, and the fit learns how far."""
    moved = numpyro.sample("moved", MOVED.of(earlier.size))
    half_life_moved = numpyro.sample("half_life_moved", HALF_LIFE_MOVED.of(1.0))

    def widened(found: tuple[Any, Any], by: Array) -> tuple[Any, Array]:
        return found[0], jnp.hypot(found[1], by)

    priors = {
        "start": Normal(*widened(earlier.start, moved)),
        "half_life": LogNormal(*widened(earlier.log_half_life, half_life_moved)),
    }
    if earlier.lasting is not None:
        priors["lasting"] = Normal(*widened(earlier.lasting, moved))
    return priors
