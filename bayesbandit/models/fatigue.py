"""The model of fatigue, in the outcome's own units.

A person's dose rises with each send and fades with rest. What a send adds, what the person does
anyway, and their chance of leaving all change with it along a kernel. A fit runs the model once
for each `Shape`, and the flat one, in which nothing depends on the dose, has half the prior weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Bernoulli, Normal

from bayesbandit.models.curves import SIZE, Shape
from bayesbandit.models.dose import KNOTS
from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import Multiple, from_range, pooled

HALF_LIFE = 1.0, 30.0  # the 90% range of the dose's half-life, in rounds
MISFIT = Multiple(median=0.01, log_sd=1.0)  # of the size
HALF_LIVES = 24  # at which a log is summarised, evenly spaced in their log


# Cubics by four neighbours, in sixths. The first passes through them. The second has no negative
# weight, so a count that it gives is never negative.
CATMULL_ROM = (0, 6, 0, 0), (-3, 0, 3, 0), (6, -15, 12, -3), (-3, 9, -9, 3)
B_SPLINE = (1, 4, 1, 0), (-3, 0, 3, 0), (3, -6, 3, 0), (-1, 3, -3, 1)


class Summaries(NamedTuple):
    """Sums of a log's outcomes with independent errors, and how curves would move them."""

    estimates: Any  # [summary]
    errors: Any  # [summary]
    by_curve: Any  # [half-life, summary, option, knot]
    by_novelty: Any  # [summary, 2]: of what sends add at the start and a sixth of the way through
    by_selection: Any  # [summary]: of what they add in proportion to a person's rate of sends


class Exits(NamedTuple):
    """A log's rounds, counted by whether the person then stayed or left."""

    counts: Any  # [half-life, stayed or left, stage, option, knot]
    log_tenure: Any  # [stage]: the log of the rounds so far, less that of the last stage


class Pilot(NamedTuple):
    """What the model knows of a log. Priors use only the outcome's mean and spread."""

    summaries: Summaries
    exits: Exits | None  # None if the log does not say who left
    half_lives: Any  # the shortest and the longest
    mean: Any
    level_sd: Any  # how far from that mean the baseline may plausibly lie
    sd: Any
    bounds: tuple[Any, Any]  # of the mean outcome


def fatigue(kernel: Kernel, shape: Shape, pilot: Pilot) -> None:
    """Draw the outcome at each dose. The options are the types of message and, last, none."""
    log = pilot.summaries
    arms = numpyro.plate("arm", log.by_curve.shape[2] - 1)

    # How fast the dose fades, and how much of each change has come at each dose.
    half_life = numpyro.sample("half_life", from_range(*HALF_LIFE, positive=True))
    worn = wear(kernel, shape, numpyro.plate("curve", arms.size + 2))
    worn_effect, worn_baseline, worn_leaving = worn[:-2], worn[-2], worn[-1]

    # A send adds `start` after a long rest, and `lasting` if there is one in every round. That is
    # expected to be the share `kept` of its start.
    size = numpyro.sample("size", SIZE.of(pilot.sd))  # of effects: about 0.3 of the outcome's sd
    typical_start = numpyro.sample("typical_start", Normal(0, size))
    kept = numpyro.sample("kept", Normal(0.3, 0.4))
    with arms:
        start = numpyro.sample("start", Normal(typical_start, size / 2))
        lasting = numpyro.sample("lasting", Normal(kept * start, size / 4))
    effect = start[:, None] + (lasting - start)[:, None] * worn_effect

    # With no send a person yields `rested`, which a send in every round moves by `carryover`.
    rested = numpyro.sample("rested", Normal(pilot.mean, pilot.level_sd))
    carryover = numpyro.sample("carryover", Normal(0, size / 2))
    outcome = rested + carryover * worn_baseline + jnp.pad(effect, ((0, 1), (0, 0)))
    baseline = numpyro.deterministic("baseline", jnp.clip(outcome[-1], *pilot.bounds))
    numpyro.deterministic("effect", jnp.clip(outcome[:-1], *pilot.bounds) - baseline)

    # These could pass for fatigue: sends that did more early on, or for people who get few.
    novelty = numpyro.sample("novelty", Normal(0, size / 2).expand([2]).to_event(1))
    selection = numpyro.sample("selection", Normal(0, size))

    # Each summary has its own sampling error, and a `misfit` for what the curves cannot describe.
    misfit = numpyro.sample("misfit", MISFIT.of(size))
    by_curve = at_half_life(log.by_curve, half_life, pilot)
    expected = (by_curve * outcome).sum((1, 2)) + log.by_novelty @ novelty
    expected += log.by_selection * selection
    errors = jnp.hypot(log.errors, misfit)
    numpyro.sample("summary", Normal(expected, errors).to_event(1), obs=log.estimates)
    if pilot.exits is not None:
        counts = at_half_life(pilot.exits.counts, half_life, pilot, B_SPLINE)
        leaving(worn_leaving, arms, counts, pilot.exits)


def leaving(worn: Array, arms: Any, counts: Array, exits: Exits) -> None:
    """Draw the chance of leaving for good after a round. Its terms are in log-odds."""
    rested = numpyro.sample("leaving_rested", Normal(-6, 2))
    by_send = pooled("leaving_by_send", Normal(0, 1), arms)
    by_dose = numpyro.sample("leaving_by_dose", Normal(0, 1))
    by_both = numpyro.sample("leaving_by_both", Normal(0, 1))
    by_tenure = numpyro.sample("leaving_by_tenure", Normal(0, 0.3))

    if_sent = jnp.pad(by_send[:, None] + by_both * worn, ((0, 1), (0, 0)))
    log_odds = rested + by_dose * worn + if_sent
    numpyro.deterministic("leaving", jax.nn.sigmoid(log_odds))
    leaves = Bernoulli(logits=log_odds + by_tenure * exits.log_tenure[:, None, None])
    numpyro.factor("left", (counts[0] * leaves.log_prob(0) + counts[1] * leaves.log_prob(1)).sum())


def wear(kernel: Kernel, shape: Shape, curves: Any) -> Array:
    """Give the share [curve, knot] of each change that has come, which is 1 at a dose of 1.

    The curves are each type's effect, the baseline and the chance of leaving.
    """
    parameters = {name: pooled(name, prior, curves) for name, prior in shape.priors.items()}
    left = jax.vmap(lambda own: kernel(KNOTS, **own), axis_size=curves.size)(parameters)
    gone = left[:, :1] - left
    return jnp.where(shape.flat, 0, gone / (gone[:, -1:] + 1e-9))


def at_half_life(table: Array, half_life: Array, pilot: Pilot, cubic: Any = CATMULL_ROM) -> Array:
    """Look up a table along its first axis, by a cubic through the four nearest half-lives."""
    shortest, longest = jnp.log(pilot.half_lives)
    place = (HALF_LIVES - 1) * (jnp.log(half_life) - shortest) / (longest - shortest)
    place = place.clip(1, HALF_LIVES - 2)
    below = place.astype(int).clip(max=HALF_LIVES - 3)
    way = place - below
    weights = jnp.stack([1.0, way, way**2, way**3]) @ jnp.array(cubic) / 6
    return jnp.tensordot(weights, jax.lax.dynamic_slice_in_dim(table, below - 1, 4), 1)
