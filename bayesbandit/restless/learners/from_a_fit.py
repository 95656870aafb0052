"""The posterior of transitions from a fit. The arms go on learning, and the population stays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.forgetting import Trust
from bayesbandit.decisions.posterior import Approximation
from bayesbandit.decisions.refresh import unfused
from bayesbandit.models.panel import Parts
from bayesbandit.models.transitions import absorbed
from bayesbandit.restless.problem import FittedArms, FittedPopulation, Known
from bayesbandit.transitions import likelihood, responders
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.learning import drift
from bayesbandit.transitions.log_odds import (
    LogOddsPrior,
    log_odds_prior,
    stored_splits,
    with_intercept,
)

_SHAPES = 8  # draws of the response's shape, which the mean is averaged over


class SinceTheFit(NamedTuple):
    sites: GaussianSites
    seen: drift.Seen
    level: drift.Level
    trust: Trust


def _one_of(key: Array, count: int, shape: tuple[int, ...] = ()) -> Array:
    return (draws.uniform(key, shape) * count).astype(int)


def from_a_fit(known: Known, population: FittedPopulation, arms: FittedArms) -> Approximation:
    population, arms = jax.tree.map(jnp.asarray, (population, arms))
    design = with_intercept(jnp.asarray(known.covariates))
    whole = GaussianSites(*(jnp.moveaxis(each, 0, -1) for each in arms[:2]))
    splits = stored_splits(known.states, population.weights)
    parts = known.fitted_parts and Parts(*(jnp.asarray(each).T for each in known.fitted_parts))

    def law_and_shift(at: FittedPopulation) -> tuple[LogOddsPrior, Array]:
        by_state = jnp.broadcast_to(at.shift, (known.states, at.shift.shape[1]))
        law = log_odds_prior(at.weights, at.traits, design, splits).given(parts)
        return law, by_state[splits.state][:, arms.stage]

    def init(counts: Array, key: Array) -> SinceTheFit:
        none = jnp.zeros(whole.pull.shape)
        seen = drift.Seen(none, none, none, none + 0.5)
        return SinceTheFit(
            GaussianSites(none, none),
            seen,
            drift.start(none.shape[1]),
            Trust(jnp.ones(()), jnp.zeros(())),
        )

    def sample(
        state: SinceTheFit, counts: Array, round: Array, key: Array, count: int
    ) -> tuple[SinceTheFit, Array, Array]:
        pilot, since = whole.faded(state.trust.share), counts - state.trust.share * known.pilot
        seen, level = drift.follow(state.seen, state.level, since.clip(0), splits, round)
        law, shift = law_and_shift(jax.tree.map(lambda each: each.mean(0), population))
        trials = likelihood.Trials(*seen[:2], shift + seen.shifts / seen.reached.clip(1))
        sites = likelihood.improve_sites(law, trials, state.sites, pilot)
        effects = LogOddsPosterior(law, sites.times(pilot))
        usual = responders.response(effects, population.responders[:_SHAPES]).mean(0)
        expected = likelihood.mean_passes(effects.responding(usual), shift + level.now)

        def draw(key: Array) -> Array:
            def normal(stream: int, shape: tuple[int, ...]) -> Array:
                return draws.normal(draws.fold(key, stream), shape)

            which = _one_of(draws.fold(key, 6), len(population.traits))
            at, size = jax.tree.map(lambda each: each[which], population), (known.arms,)
            law, shift = law_and_shift(at)
            effects = LogOddsPosterior(law, sites.times(pilot))
            dice = draws.uniform(draws.fold(key, 7), size), normal(8, size)
            response = responders.response(effects, at.responders, *dice)
            return jax.nn.sigmoid(effects.draw(normal, response) + shift + level.now)

        keys = draws.bits(key, (count,))
        drawn = unfused(round, lambda: jax.vmap(draw)(keys), (count, *expected.shape))
        mean, drawn = (
            absorbed(splits.transitions(each), known.absorbing) for each in (expected, drawn)
        )
        return SinceTheFit(sites, seen._replace(expected=expected), level, state.trust), mean, drawn

    return Approximation(init, sample)
