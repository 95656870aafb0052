"""The models of decay and of recovery, in the outcome's own units.

Each arm's curve goes from its `start` to its `lasting` value along a kernel. No real curve follows
a formula, so a smooth departure is added, whose size is the arm's `misfit`. A fit runs the model
once for each `Shape`, and mixes the posteriors by their marginal likelihoods.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Normal

from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import Multiple, pooled
from bayesbandit.models.summaries import Pilot

# The default priors. Each says how many times another quantity its parameter is expected to be.
HALF_LIFE = Multiple(median=1 / 3, log_sd=1.0)  # of the log's last age
SIZE = Multiple(median=0.3, log_sd=1.0)  # of the outcome's standard deviation
START_SPREAD = Multiple(median=0.4, log_sd=1.0)  # of the size, as are the next four
CHANGE_SIZE = Multiple(median=0.25, log_sd=0.7)
CHANGE_SPREAD = Multiple(median=0.2, log_sd=1.0)
MISFIT = Multiple(median=0.05, log_sd=1.0)
RISE = Multiple(median=1.0, log_sd=0.5)
RISE_SPREAD = Multiple(median=0.4, log_sd=0.5)  # of the typical rise
KEPT = 0.15  # the share of an effect that is expected to last. A plain outcome's is 1.
KEPT_SD = 0.2  # by which arms may change in proportion to their starts, and not all alike
UNDIRECTED = 4  # widens the change of a plain outcome, to about the size, as none of it is expected
SLIGHT = 0.15  # how far a flat effect may still change, as a share of the typical effect
SLIGHT_OUTCOME = 0.05  # the same for a flat outcome, in its standard deviations


class Shape(NamedTuple):
    """These set one shape apart, beside its kernel. They are arrays when a fit runs, so that all
    shapes share one compiled model. That is why the models say `jnp.where` and not `if`."""

    priors: Mapping[str, Distribution]  # of the kernel's parameters
    flat: Any = False  # whether the curves change only slightly, and have no departure
    looseness: Any = 1.0  # multiplies the misfit's prior


def decay(kernel: Kernel, shape: Shape, pilot: Pilot) -> None:
    """Draw what a nudge earns at each age."""
    arms = numpyro.plate("arm", pilot.arms)

    # How large the curves are, how far the arms differ, and how far their change may surprise.
    size = numpyro.sample("size", SIZE.of(pilot.sd))
    start_spread = numpyro.sample("start_spread", START_SPREAD.of(size))
    surprise = jnp.where(pilot.is_effect, 1, UNDIRECTED) * size
    change_size = numpyro.sample("change_size", CHANGE_SIZE.of(surprise))
    change_spread = numpyro.sample("change_spread", CHANGE_SPREAD.of(surprise))
    misfit = pooled("misfit", MISFIT.of(shape.looseness * size), arms)

    # The course of the change, from the kernel's parameters, such as `half_life`.
    remaining = course(kernel, shape, pilot, arms)
    restoration = restored_share(pilot)

    # An effect lies about 0 and is expected to wear off. A plain outcome lies about the log's mean.
    centre = jnp.where(pilot.is_effect, 0, pilot.mean)
    reach = jnp.where(pilot.is_effect, size, pilot.level_sd)
    kept = numpyro.sample("kept", Normal(jnp.where(pilot.is_effect, KEPT, 1.0), KEPT_SD))
    typical_start = numpyro.sample("typical_start", Normal(centre, reach))
    typical_change = numpyro.sample("typical_change", Normal(0, change_size))
    with arms:
        start = numpyro.sample("start", Normal(typical_start, start_spread))
        changed = centre + kept * (start - centre) + typical_change
        expected = jnp.where(shape.flat, start, changed)
        spread = jnp.where(shape.flat, slight_change(start, pilot.is_effect, pilot), change_spread)
        lasting = numpyro.sample("lasting", Normal(expected, spread))
        formula = lasting[:, None] + (start - lasting)[:, None] * remaining
        curve = formula + departure(misfit, shape, pilot)

    # The summaries are a regression's, and may pass a bound that a rate or a count cannot.
    numpyro.deterministic("curve", jnp.clip(curve, *pilot.bounds) @ pilot.to_steps)
    observed = pilot.observed
    numpyro.sample("summary", observed.given(curve, restoration), obs=observed.estimates)


def recovery(kernel: Kernel, shape: Shape, pilot: Pilot) -> None:
    """Draw what an item pays after each rest. Its age is its delay less 1."""
    arms = numpyro.plate("arm", pilot.arms)

    # How large the curves are, how much the typical item regains, and how far the items differ.
    size = numpyro.sample("size", SIZE.of(pilot.sd))
    start_spread = numpyro.sample("start_spread", START_SPREAD.of(size))
    typical_change = numpyro.sample("typical_change", RISE.of(size))
    change_spread = numpyro.sample("change_spread", RISE_SPREAD.of(typical_change))
    misfit = pooled("misfit", MISFIT.of(shape.looseness * size), arms)

    # The course of the recovery, from the kernel's parameters, such as `half_life`.
    remaining = course(kernel, shape, pilot, arms)

    # `start` is the payoff at a delay of 1, and `lasting` the payoff after a long rest.
    kept = numpyro.sample("kept", Normal(1.0, KEPT_SD))
    typical_start = numpyro.sample("typical_start", Normal(pilot.mean, pilot.level_sd))
    with arms:
        start = numpyro.sample("start", Normal(typical_start, start_spread))
        changed = pilot.mean + kept * (start - pilot.mean) + pilot.better * typical_change
        expected = jnp.where(shape.flat, start, changed)
        spread = jnp.where(shape.flat, slight_change(start, False, pilot), change_spread)
        lasting = numpyro.sample("lasting", Normal(expected, spread))
        formula = lasting[:, None] + (start - lasting)[:, None] * remaining
        curve = formula + departure(misfit, shape, pilot)

    numpyro.deterministic("curve", jnp.clip(curve, *pilot.bounds) @ pilot.to_steps)
    numpyro.sample("summary", pilot.observed.given(curve), obs=pilot.observed.estimates)


def slight_change(start: Array, is_effect: Any, pilot: Pilot) -> Array:
    """Give the standard deviation of a flat curve's change, since no curve is exactly constant."""
    return slight_sd(jnp.sqrt(jnp.average(start**2, weights=pilot.observed.seen)), is_effect, pilot)


def slight_sd(typical_effect: Array, is_effect: Any, pilot: Pilot) -> Array:
    return jnp.where(is_effect, SLIGHT * typical_effect, SLIGHT_OUTCOME * pilot.sd)


def course(kernel: Kernel, shape: Shape, pilot: Pilot, arms: Any) -> Array:
    """Draw each arm's parameters of the kernel, and give the kernel at [arm, age]."""
    parameters = {name: pooled(name, prior, arms) for name, prior in shape.priors.items()}
    for_each_arm = jax.vmap(lambda own: kernel(pilot.ages, **own), axis_size=pilot.arms)
    return numpyro.deterministic("remaining", for_each_arm(parameters))


def departure(misfit: Array, shape: Shape, pilot: Pilot) -> Array:
    """Draw a smooth Gaussian process [arm, age], whose root mean square is about the `misfit`."""
    prior = Normal(0, misfit[:, None]).expand(pilot.waves.shape[:2]).to_event(1)
    heights = numpyro.sample("wave_heights", prior)
    return (heights[..., None] * pilot.waves).sum(1) * (1 - shape.flat)


def sines(ages: np.ndarray, count: int) -> np.ndarray:
    """Give the departure's basis [wave, age]. Wave k is sin(kπ√(age ÷ last age)) ÷ k, so it is 0 at
    both ends. They are scaled so that, with standard normal heights, their sum has a mean square
    of 1. An arm has two fewer waves than summaries, so that waves cannot stand in for its ends."""
    order = np.arange(1, count + 1)[:, None]
    position = np.sqrt(ages / max(ages[-1], 1))
    return np.sin(np.pi * order * position) / order * np.sqrt(2 / (order**-2.0).sum())


def restored_share(pilot: Pilot) -> Array | float:
    """Draw the share of the lost effect that a new nudge restores, as its own model has it."""
    if pilot.restoration is None:
        return 1.0
    chance = jax.scipy.special.ndtr(numpyro.sample("restoration_score", Normal(0, 1)))
    return numpyro.deterministic("restoration", jnp.interp(chance, *pilot.restoration))
