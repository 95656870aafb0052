"""Effective samples a second, against the same model written row by row in NumPyro.

Our time covers reading the frame, reducing it, warm-up and sampling. The baseline is spared its
warm-up and its compilation, starts in the posterior, and runs one chain on both cores.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import bayesbandit
from bayesbandit.core.precision import float64
from bayesbandit.restless.fitting import model
from bayesbandit.restless.fitting.fit import sample_builtin
from bayesbandit.restless.fitting.log import read_log as read_moves
from bayesbandit.restless.fitting.posterior import ArmPosterior
from bayesbandit.restless.fitting.results import datasets
from bayesbandit.tables.table import Table
from benchmarks.harness import Row, Timing, once, require, warm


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
    rate, other = (
        np.median(effective_sample_size(x)) / t
        for x, t in ((mine, ours.seconds), (theirs, seconds))
    )
    return [
        Row(
            work,
            f"{rate:.3g}/s",
            f"{other:.3g}/s",
            rate / other,
            "×",
            10,
            True,
            ours.compiling,
            ours.memory,
        )
    ]


@float64
def restless() -> list[Row]:
    frame = bayesbandit.restless.simulate(arms=10_000, rounds=20).log
    roles, rewards = (
        dict.fromkeys(["arm", "time", "state", "action", "next_state"]),
        jnp.array([0.0, 1.0]),
    )
    prior = model.builtin_prior(10_000, 2, 1, pooled=True, helps=False)
    ours = warm(
        lambda: sample_builtin(read_moves(Table(frame, roles), None, None), prior, 0).sites, 1
    )
    state, action = (frame[name].to_numpy().reshape(20, -1) for name in ("state", "action"))
    cell = (4 * np.arange(10_000) + 2 * state + action)[:-1].ravel()
    chances = np.log(model.trait_levels(7)[1])

    def sampled() -> None:
        population = prior.population(prior.coordinates(), rewards)
        numpyro.deterministic("weights", population.weights)
        alpha = model.alpha_by_trait(population, jnp.ones((1, 1)), 7).reshape(7, 4, 2)
        p = numpyro.sample("p", dist.Uniform().expand([10_000, 4]))
        density = jnp.log(p) @ (alpha[..., 1] - 1).T + jnp.log1p(-p) @ (alpha[..., 0] - 1).T
        density -= jax.scipy.special.betaln(alpha[..., 0], alpha[..., 1]).sum(1)
        numpyro.factor("arms", jax.nn.logsumexp(density + chances, 1).sum())
        numpyro.sample("rows", dist.Bernoulli(p.ravel()[cell]), obs=state[1:].ravel())

    # One exact posterior draw of every arm to start from, and the posterior's variances.
    start = {name: ours.value[name][0, -1] for name in ("common", "own")}
    log = read_moves(Table(frame, roles), None, None)
    posterior = ArmPosterior(*datasets(log, ours.value, prior.traits, 0.9))
    p = posterior.transitions(np.arange(499, 299, -1), np.arange(10_000), np.random.default_rng(0))[
        ..., 1
    ]
    p = p.reshape(200, -1, 4).clip(1e-12, 1 - 1e-12)
    variances = [
        *(ours.value[name].var((0, 1)).ravel() for name in start),
        np.log(p / (1 - p)).var(0).ravel(),
    ]
    mass = jnp.concatenate(variances)
    theirs = row_by_row(
        sampled,
        start | {"p": p[0]},
        "weights",
        60,
        inverse_mass_matrix=mass,
        step_size=0.02,
        max_tree_depth=7,
    )
    return compared(
        "effective samples, 10,000 restless arms × 20 weeks", ours, ours.value["weights"], *theirs
    )


JOBS = [restless]
