"""The time for an effective sample, against the same model written row by row in NumPyro.

Our time covers reading the frame, reducing it, warm-up and sampling. The baseline is spared its
warm-up and its compilation, starts in the posterior, and runs one chain on both cores.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from bayesbandit.restless.fitting.drift import drift_prior
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import bayesbandit
from bayesbandit.core.precision import float64
from bayesbandit.inference.steering import Hint
from bayesbandit.restless.fitting import model
from bayesbandit.restless.fitting.effects import Effects
from bayesbandit.restless.fitting.log import read_log
from bayesbandit.restless.fitting.population import sample_population
from bayesbandit.tables.table import Table
from benchmarks.harness import Row, Timing, once, require, speedup, warm


def row_by_row(sampled: Callable, start: dict, site: str, draws: int, **tuning: object) -> tuple:
    kernel = NUTS(
        sampled, init_strategy=init_to_value(values=start), adapt_mass_matrix=False, **tuning
    )
    mcmc = MCMC(kernel, num_warmup=30, num_samples=draws, progress_bar=False)
    mcmc.warmup(jax.random.key(0))
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    state = jax.block_until_ready(step(mcmc.last_state))
    constrain = jax.jit(lambda z: kernel.postprocess_fn((), {})(z)[site])

    def sample() -> list:
        nonlocal state
        return [(state := jax.block_until_ready(step(state))).z for _ in range(draws)]

    points, seconds = once(sample)
    return np.stack([constrain(z) for z in points])[None], seconds


def compared(
    work: str, ours: Timing, mine: np.ndarray, theirs: np.ndarray, seconds: float
) -> list[Row]:
    gap = np.abs(mine.mean((0, 1)) - theirs.mean((0, 1))) / mine.std((0, 1))
    require(gap.max() < 3, f"posterior means, by {gap.max():.2g} standard deviations")
    each = ours.seconds / np.median(effective_sample_size(mine))
    against = seconds / np.median(effective_sample_size(theirs))
    return [speedup(work, ours, each, against, 10)]


def covariance(law: model.Law) -> jax.Array:
    """Of an arm's four log-odds."""
    shared = jnp.stack([jnp.broadcast_to(each, (2, 2, 1)).ravel() for each in law.loadings])
    follows, (own, response) = law.baseline.ravel(), law.traits.ravel()[np.array([2, 4])]
    by_action = own * jnp.outer(follows, follows) + response * np.diag([0, 1])
    return shared.T @ shared + jnp.kron(by_action, np.eye(2))


@float64
def restless() -> list[Row]:
    frame, arms = bayesbandit.restless.simulate(arms=10_000, rounds=20).log, 10_000
    roles = ["arm", "time", "state", "action", "next_state", "available", "propensity"]
    prior, one = model.PopulationPrior(2, 1, False), np.ones((1, 1))

    def fitted() -> tuple:
        log = read_log(Table(frame, dict.fromkeys([*roles, "ends", "group"])), None, None)
        return log.moves, *sample_population(log.moves, log.covariates, prior, 0)

    ours = warm(fitted, 1)
    moves, samples, sites = ours.value
    drift = drift_prior(moves, 2)
    basis = drift.waves(moves).by_period

    def sampled() -> None:
        population = prior(Hint())
        numpyro.deterministic("weights", population.weights)
        shift = basis @ (drift(19)[0] * numpyro.sample("waves", dist.Normal().expand([drift.size])))
        law = model.law_of(population, one)
        y = numpyro.sample(
            "y", dist.MultivariateNormal(law.mean.ravel(), covariance(law)).expand([arms])
        )
        logits = law.bent(y.T.reshape(2, 2, arms))[moves.action, moves.state, moves.arm]
        logits += shift[moves.period, moves.state]
        numpyro.sample("rows", dist.Bernoulli(logits=logits), obs=moves.reached)

    # Posterior draws in the baseline's coordinates: one to start from, and their variances.
    drawn = {name: each[0, -200:] for name, each in samples.sites.items()}
    drawn["common"] = drawn["_common"]
    reach = model.REACH * np.exp(model.LOG_REACH * drawn["reach"])
    mean, sd = jax.vmap(prior.weights)(drawn["common"][:, 0], reach)
    waves = drawn["_terms"][:, -drift.size :]
    unbent = model.Population(
        drawn["_weights"], drawn["_traits"] * (np.arange(model.TRAITS) != model.BEND)
    )
    rng = np.random.default_rng(0)
    y = Effects(model.law_of(unbent, np.ones((arms, 1))), sites).draw(
        lambda _, shape: rng.standard_normal(shape)
    )
    points = {name: drawn[name] for name in ("common", "reach", "unrest")} | {
        "own": (drawn["_weights"] - mean) / sd,
        "waves": waves / jax.vmap(drift.sizes, (0, None))(drawn["unrest"], 19)[0],
        "y": y.reshape(200, 4, arms).mT,
    }
    theirs = row_by_row(
        sampled,
        {name: each[-1] for name, each in points.items()},
        "weights",
        60,
        inverse_mass_matrix=jnp.concatenate([points[k].var(0).ravel() for k in sorted(points)]),
        step_size=0.02,
        max_tree_depth=7,
    )
    work = "an effective sample, 10,000 restless arms × 20 weeks"
    return compared(work, ours, samples.sites["_weights"], *theirs)


def jobs() -> list[Callable]:
    return [restless]
