"""The model of how people move between states, at rest and when they are acted on.

`transitions` tells the story of the log, and `population` states the priors of what all people
share. All is in the log-odds of a better next state; `models/splits.py` extends that to more than
two states.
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

_OWN_WEIGHTS = 3  # with more states than this, a covariate weighs the same in every split


def transitions(panel: Panel) -> None:
    """Draw each person's transitions, and observe who was called and where they moved."""
    layout, splits, people = panel.layout, panel.layout.splits, len(panel.covariates)
    everyone, coming = population(layout)
    spread, classes = everyone.spreads, two_classes(*response_shape(panel.in_groups))

    # Each person has four standardised parts, of which an earlier fit may know something.
    with plate("arm", people):
        drawn = [sample(name, Normal()) for name in ("level", "stickiness", "sticky_response")]
        drawn.append(sample("response", classes))
    known = panel.earlier.carried(everyone.persistence)
    parts = known.mean + jnp.sqrt(known.variance) * jnp.stack(drawn)
    level, stickiness, sticky_response, response = parts[..., None]  # each [arm, 1]

    # How each person differs from the typical one, at rest and in the lift. Both are [arm, split].
    habit = spread.level * level + spread.stickiness * stickiness * splits.staying
    own_lift = spread.response * response
    own_lift += spread.sticky_response * sticky_response * splits.staying
    if layout.states > 2:  # with two states, those four parts already span all that can differ
        own = sample("by_split", Normal().expand([2, people, len(splits.step)]).to_event(3))
        habit, own_lift = habit + spread.split * own[0], own_lift + spread.split_response * own[1]

    # A person's habit serves both actions, so doing well anyway does not pass for responding.
    baseline, lift = everyone.typical(layout)
    baseline += panel.covariates @ everyone.baseline_weights.T
    lift += panel.covariates @ everyone.effect_weights.T
    resting = baseline + habit
    acting = bent(baseline + lift + everyone.slope * habit + own_lift, everyone.bend)
    log_odds = jnp.stack([resting, acting])  # [action, arm, split]
    by_round, by_tenure = layout.by_period @ everyone.waves, layout.by_tenure @ everyone.waves
    today = log_odds + coming + by_tenure[panel.tenure_now, None]
    matrices = splits.transitions(sigmoid(today).swapaxes(1, 2))  # [arm, state, action, next_state]
    deterministic("transitions", absorbed(matrices, panel.absorbing))

    # The first state, and who gets called, may follow the level as well as what the log shows.
    for at, (name, rows) in enumerate(zip(CHOICES, panel.choices, strict=True)):
        shown = jnp.hstack([rows.record, panel.covariates[rows.arm]]) @ everyone.choice_weights[at]
        hidden = everyone.choice_on_level[at] * level[rows.arm, 0]
        sample(name, Bernoulli(logits=shown + hidden).to_event(1), obs=rows.outcome)

    with plate("move", len(panel.arm)), handlers.scale(scale=panel.weight):
        from_here = jnp.asarray(splits.of)[panel.state]  # [move, n]: the splits of its state
        asked = log_odds[panel.action[:, None], panel.arm[:, None], from_here]
        shift = by_round[panel.period] + by_tenure[panel.tenure]
        chances = splits.rows(sigmoid(asked + shift[:, None]), panel.state)
        sample("next_state", Categorical(chances), obs=panel.reached)


def population(layout: Layout) -> tuple[Population, Array]:
    """Draw what all people share. Return it, and the shift that time adds in the coming round."""
    splits, steps = layout.splits, len(layout.splits.even)
    weights = weight_rows(layout), layout.covariates

    # Every way in which responses can differ is scaled by one number. Near 0, all respond alike.
    unlike = sample("differences", HalfNormal(1)) ** 2
    spreads = Spreads(
        level=scale("level_spread", 0.6),
        stickiness=scale("stickiness_spread", 0.5),
        split=scale("split_spread", 0.5, used=layout.states > 2),
        response=scale("response_spread", 0.6 * unlike),
        split_response=scale("split_response_spread", 0.5 * unlike, used=layout.states > 2),
        sticky_response=scale("sticky_response_spread", 0.4 * unlike),
    )
    by_state = scale("effect_spread", 0.35 * unlike)
    on_effect = scale("effect_weight_spread", 0.3 * unlike, used=layout.covariates > 0)
    on_baseline = scale("baseline_weight_spread", 0.4, used=layout.covariates > 0)

    effect_by_state = normals("effect_by_state", 0, by_state, steps - 1)
    slope = normals("slope", 1, 0.35 * unlike)
    effect_weights = normals("effect_weights", 0, on_effect, *weights)
    baseline_weights = normals("baseline_weights", 0, on_baseline, *weights)
    waves, coming = drift(layout)
    everyone = Population(
        effect_by_state,
        slope,
        effect_weights,
        baseline_weights,
        waves,
        baseline=normals("baseline", splits.even, 1.5, steps),
        trend=normals("trend", 0, 1.5, steps * splits.shared),
        choice_weights=normals("choice_weights", 0, 2.5, len(CHOICES), RECORD + layout.covariates),
        choice_on_level=normals("choice_on_level", 0, 1, len(CHOICES)),
        lift=0.0,  # this and the bend are drawn below, given the rest
        bend=0.0,
        persistence=sample("persistence", Uniform(0, 1)) if layout.has_earlier else 0.0,
        spreads=spreads,
    )
    curvature = normals("curvature", 0.15, 0.2)
    if layout.solves_for_effect:  # the user's prior, in units of reward, replaces this Normal()
        lift = lift_for(sample("effect", Normal()), curvature, everyone, layout)
    else:  # the mean of the steps' lifts, so it is the less certain the more that they differ
        lift = normals("lift", layout.expected_lift, jnp.sqrt(0.8**2 + by_state**2 / steps))
    return everyone._replace(lift=lift, bend=bend_of(lift, curvature)), coming


def response_shape(in_groups: bool) -> tuple[Array, Array]:
    """Draw the share of people in the class that responds more, and the share of the response's
    variance that the classes explain. Where people kept to one action, a class of responders cannot
    be told from a class of habits, so the response is one bell."""
    responders = sample("responder_share", Uniform(0.05, 0.95))
    return responders, jnp.where(in_groups, 0, sample("separation", Uniform(0, 0.9)))


def two_classes(responders: Array, separation: Array) -> MixtureSameFamily:
    """Mix two normal distributions, so that the mixture has mean 0 and variance 1."""
    chances = jnp.stack([1 - responders, responders])
    centres = jnp.stack([-responders, 1 - responders]) * jnp.sqrt(
        separation / chances.prod() + 1e-12
    )
    return MixtureSameFamily(Categorical(chances), Normal(centres, jnp.sqrt(1 - separation)))


def weight_rows(layout: Layout) -> int:
    """Count a covariate's weights on the baseline: one for each split, or one for them all."""
    return len(layout.splits.step) if layout.states <= _OWN_WEIGHTS else 1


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
    xp, stay = matrices.__array_namespace__(), np.eye(len(absorbing))[:, None]
    return xp.where(absorbing[:, None, None], stay, matrices)
