"""The restless model: how people move between states, at rest and when they are acted on.

With two states, it is a logistic regression of the next state, with random effects for each person.
The log-odds of moving to the better state are

    at rest:    baseline + habit + time
    acted on:   bent(baseline + slope × habit + lift + own lift) + time

The *baseline* and the *lift* are those of a typical person with the same state and covariates. The
*habit* and the *own lift* are how this person differs from that. *Time* shifts everyone alike.
`bent` adds a small quadratic term. With it the model can fit an action that adds the same to
everyone's chance, and not only one that adds the same to everyone's log-odds.

With more states, a move is a series of yes-or-no questions, called *splits*, each of which has such
log-odds (`splits.py`). With two states there is one split for each present state.

`transitions` tells the story of the log, and `population` states the priors. An *arm* is a person.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid
from numpyro import deterministic, handlers, plate, sample
from numpyro.distributions import (
    Bernoulli,
    Categorical,
    HalfNormal,
    LogNormal,
    MixtureSameFamily,
    Normal,
    Uniform,
)

from bayesbandit.models.drift import drift
from bayesbandit.models.panel import CHOICES, RECORD, Layout, Panel
from bayesbandit.models.population import Population, Spreads, bend_of, bent, lift_for


def transitions(panel: Panel) -> None:
    """Draw each person's transitions, and observe who was called and where they moved."""
    layout, splits = panel.layout, panel.layout.splits
    shared, coming_shift = population(layout)
    spread = shared.spreads
    responder_classes = two_classes(*response_shape(panel.parallel_groups))

    # Each person has four random effects, with mean 0 and variance 1 over people.
    with plate("arm", panel.arms):
        standard = [
            sample("level", Normal()),  # how well they do, in every state
            sample("stickiness", Normal()),  # how far they tend to stay where they are
            sample("sticky_response", Normal()),  # how far acting keeps them where they are
            sample("response", responder_classes),  # how far acting helps them
        ]
    # If an earlier fit is the prior, what it knew of each person shifts and narrows those effects,
    # as far as people stay the same (`persistence`). With none, this step changes nothing.
    earlier = panel.earlier.carried(shared.persistence)
    effects = earlier.mean + jnp.sqrt(earlier.variance) * jnp.stack(standard)
    level, stickiness, sticky_response, response = effects[..., None]

    # From here on, log-odds are [arm, split].
    habit = spread.level * level + spread.stickiness * stickiness * splits.staying
    own_lift = spread.response * response
    own_lift += spread.sticky_response * sticky_response * splits.staying
    if layout.states > 2:  # with two states, those four already span all that can differ
        by_split = sample("by_split", Normal().expand([2, panel.arms, splits.size]).to_event(3))
        habit += spread.split * by_split[0]
        own_lift += spread.split_response * by_split[1]

    # A person's habit serves both actions, so doing well anyway does not pass for responding.
    baseline, lift = shared.typical(layout)
    baseline += panel.covariates @ shared.baseline_weights.T
    lift += panel.covariates @ shared.effect_weights.T
    resting = baseline + habit
    acting = bent(baseline + lift + shared.slope * habit + own_lift, shared.bend)
    log_odds = jnp.stack([resting, acting])

    # Time shifts the log-odds by the round, and by the person's tenure: how long ago they joined.
    # Each is a smooth curve: fixed basis functions, with the coefficients `waves` (`drift.py`).
    round_shift = layout.by_period @ shared.waves
    tenure_shift = layout.by_tenure @ shared.waves
    today = log_odds + coming_shift + tenure_shift[panel.tenure_now, None]
    matrices = splits.transitions(sigmoid(today).swapaxes(1, 2))  # [arm, state, action, next_state]
    deterministic("transitions", absorbed(matrices, panel.absorbing))

    # Staff may have chosen whom to call. So the calls, and the first states, are observed too, as
    # logistic regressions on what the log showed at the time and on the person's hidden level.
    for at, (name, rows) in enumerate(zip(CHOICES, panel.choices, strict=True)):
        shown = jnp.hstack([rows.record, panel.covariates[rows.arm]]) @ shared.choice_weights[at]
        hidden = shared.choice_on_level[at] * level[rows.arm, 0]
        sample(name, Bernoulli(logits=shown + hidden).to_event(1), obs=rows.outcome)

    with plate("move", len(panel.arm)), handlers.scale(scale=panel.weight):
        its_splits = jnp.asarray(splits.of_state)[panel.state]
        its_log_odds = log_odds[panel.action[:, None], panel.arm[:, None], its_splits]
        shift = round_shift[panel.period] + tenure_shift[panel.tenure]
        chances = splits.next_states(sigmoid(its_log_odds + shift[:, None]), panel.state)
        sample("next_state", Categorical(chances), obs=panel.next_state)


def population(layout: Layout) -> tuple[Population, Array]:
    """Draw what all people share. Return it, and the shift that time adds in the coming round."""
    splits = layout.splits
    weights_shape = layout.weighed_splits, layout.covariates

    # The square of `differences` scales every way in which responses can differ. Near 0, all
    # people respond alike.
    how_different = sample("differences", HalfNormal(1)) ** 2
    spreads = Spreads(
        level=scale("level_spread", 0.6),
        stickiness=scale("stickiness_spread", 0.5),
        split=scale("split_spread", 0.5, used=layout.states > 2),
        response=scale("response_spread", 0.6 * how_different),
        split_response=scale("split_response_spread", 0.5 * how_different, used=layout.states > 2),
        sticky_response=scale("sticky_response_spread", 0.4 * how_different),
    )
    by_state = scale("effect_spread", 0.35 * how_different)
    on_effect = scale("effect_weight_spread", 0.3 * how_different, used=layout.covariates > 0)
    on_baseline = scale("baseline_weight_spread", 0.4, used=layout.covariates > 0)

    effect_by_state = normals("effect_by_state", 0, by_state, splits.steps - 1)
    slope = normals("slope", 1, 0.35 * how_different)
    effect_weights = normals("effect_weights", 0, on_effect, *weights_shape)
    baseline_weights = normals("baseline_weights", 0, on_baseline, *weights_shape)
    waves, coming_shift = drift(layout)
    shared = Population(
        effect_by_state,
        slope,
        effect_weights,
        baseline_weights,
        waves,
        baseline=normals("baseline", splits.even, 1.5, splits.steps),
        trend=normals("trend", 0, 1.5, splits.steps if splits.shared else 0),
        choice_weights=normals("choice_weights", 0, 2.5, len(CHOICES), RECORD + layout.covariates),
        choice_on_level=normals("choice_on_level", 0, 1, len(CHOICES)),
        lift=0.0,  # this and the bend are drawn below, given the rest
        bend=0.0,
        persistence=sample("persistence", Uniform(0, 1)) if layout.has_earlier else 0.0,
        spreads=spreads,
    )
    curvature = normals("curvature", 0.15, 0.2)
    if layout.solves_for_effect:  # the user's prior, in units of reward, replaces this Normal()
        lift = lift_for(sample("effect", Normal()), curvature, shared, layout)
    else:  # it is a mean over the splits, so it is the less certain the more that they differ
        lift = normals("lift", layout.expected_lift, jnp.sqrt(0.8**2 + by_state**2 / splits.steps))
    return shared._replace(lift=lift, bend=bend_of(lift, curvature)), coming_shift


def response_shape(parallel_groups: bool) -> tuple[Array, Array]:
    """Draw the share of people in the class that responds more, and the share of the response's
    variance that the two classes explain.

    Where people kept to one action, a class of responders cannot be told from a class of habits, so
    the classes explain nothing and the response is normal.
    """
    share = sample("responder_share", Uniform(0.05, 0.95))
    return share, jnp.where(parallel_groups, 0, sample("separation", Uniform(0, 0.9)))


def two_classes(share: Array, separation: Array) -> MixtureSameFamily:
    """Mix two normal distributions, so that the mixture has mean 0 and variance 1."""
    chances = jnp.stack([1 - share, share])
    distance = jnp.sqrt(separation / chances.prod() + 1e-12)
    centres = jnp.stack([-share, 1 - share]) * distance
    return MixtureSameFamily(Categorical(chances), Normal(centres, jnp.sqrt(1 - separation)))


def scale(name: str, median: Array | float, used: bool = True) -> Array:
    """Draw a standard deviation that is, with chance 90%, within a factor of 3.7 of its median."""
    return sample(name, LogNormal(jnp.log(median), 0.8)) if used else jnp.zeros(())


def normals(name: str, mean: Array | np.ndarray | float, sd: Array | float, *shape: int) -> Array:
    """Draw an array of independent normal values. An empty one has no site."""
    if 0 in shape:
        return jnp.zeros(shape)
    return sample(name, Normal(mean, sd).expand(shape).to_event(len(shape)))


def absorbed(matrices: Any, absorbing: Any) -> Any:
    """Close the ways out of the states that `absorbing` marks, if any."""
    if absorbing is None:
        return matrices
    stay = np.eye(len(absorbing))[:, None]
    return matrices.__array_namespace__().where(absorbing[:, None, None], stay, matrices)
