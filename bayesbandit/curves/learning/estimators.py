"""What the learners of every family of curves share: how they estimate, and how they explore."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.rewards import Evidence, Rewards, no_scatter, weigh
from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.exploration import (
    Exploration,
    Explored,
    Schedule,
    Score,
    by_horizon,
    tempered,
)
from bayesbandit.decisions.forgetting import Trust
from bayesbandit.decisions.posterior import Posterior, State
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.registry import fitted
from bayesbandit.decisions.tally import Tally, start_tally

SCHEDULE = Schedule(scale=0.3, stretch=0.25, optimistic=True)
RECHECKS = 1.5  # of N plays, about RECHECKS·√N are spread evenly over the arms


def start_rewards(known: CurveKnown) -> Rewards:
    """Give what a frequentist learner starts from: the pilot's rewards, or none."""
    scatter = None if known.noise_given else no_scatter(known.arms)
    return Rewards(start_tally(known.pilot, known.arms, known.steps), scatter)


def plug_in(known: CurveKnown, rewards: Rewards) -> Evidence:
    """Take a given noise and scale as they are, as a frequentist does, and estimate the rest."""
    if known.noise_given and known.scale_given:
        return Evidence(rewards.tally, known.noise, known.scale)
    evidence = weigh(known, rewards, anchored=True)
    return evidence._replace(scale=known.scale) if known.scale_given else evidence


def from_tally(known: CurveKnown, score: Callable[[Evidence], Any]) -> Estimator:
    """Score the options by a function of the mean reward and the count in each cell."""
    return Estimator(
        init=lambda key: start_rewards(known),
        scores=lambda rewards, observation, key: (rewards, score(plug_in(known, rewards))),
        update=lambda rewards, new: rewards + new,
    )


def fitted_mean(known: CurveKnown) -> Array:
    """Give the fit's mean curves, for the person at hand if there is one."""
    mean = fitted(known).mean
    return mean if known.moderated is None else mean + known.moderated.mean


def share_forgotten(known: CurveKnown, state: State) -> Any:
    """Give the share of its fit that a posterior has forgotten, which is all with no fit."""
    if isinstance(state.approximation, Trust):
        return 1 - state.approximation.share
    return float(known.fitted is None)


def usual_refresh(known: CurveKnown, refresh: Refresh) -> Refresh:
    """Draw afresh in every round if the learner starts from a fit, as `next` does."""
    return 1 if refresh is None and known.fitted is not None else refresh


def from_posterior(known: CurveKnown, posterior: Posterior, scores: Callable) -> Estimator:
    """Score the options by a posterior.

    That is over the average person's curves, so what this person's moderators add is taken out of
    their rewards.
    """

    def update(state: State, new: Rewards) -> State:
        if known.moderated is not None:
            count, total = new.tally
            new = new._replace(tally=Tally(count, total - count * known.moderated.mean))
        return posterior.update(state, new)

    return Estimator(posterior.init, scores, update)


def default_exploration(
    known: CurveKnown, posterior: Posterior, schedule: Schedule, temperature: float, steps: Any
) -> Exploration:
    """Give the exploration of `thompson`: by the horizon, or from a fit at the `temperature`.

    A fit takes a temperature since `next` knows no horizon.
    """
    people = 1 if known.person is None else known.person.people

    def noise_of_round(state: State) -> Array:
        return posterior.as_data(state.statistics).noise / people**0.5

    if known.fitted is None:
        return with_rechecks(known, by_horizon(schedule, known.rounds, noise_of_round), steps)
    return with_rechecks(known, tempered(temperature), steps)


def with_rechecks(known: CurveKnown, by_draw: Exploration, steps: Any) -> Exploration:
    """Put first an arm that has had too few plays, wherever the mask `steps` allows.

    No Gaussian model can tell a poor arm from one that pays seldom or that began badly. A fit has
    played every arm, so this applies only once the fit is being forgotten.
    """
    people = 1 if known.person is None else known.person.people

    def explore(
        posterior: Posterior, score: Score, state: State, round: Array, key: Array
    ) -> Explored:
        explored = by_draw(posterior, score, state, round, key)
        evidence = posterior.as_data(state.statistics)
        plays = evidence.tally.count.sum(1)
        owed = share_forgotten(known, state) * RECHECKS * jnp.sqrt(plays.sum()) / len(plays)
        # Among many people, only about as many get a neglected arm as it is owed plays.
        place_in_queue = 1 + (people - 1) * draws.uniform(draws.fold(key, 6), plays.shape)
        neglected = (plays + place_in_queue <= owed)[:, None] & steps
        lead = 2 * jnp.ptp(explored.scores) + jnp.abs(explored.scores.min()) + evidence.noise
        return explored._replace(scores=explored.scores + neglected * lead)

    return explore
