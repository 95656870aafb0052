"""What a restless fit costs: against stock NUTS on its own model, and with many states."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import bayesbandit
from benchmarks.harness import Cost, Row, once, require, speedup, timed, warm
from benchmarks.yardsticks import eight_schools

WEAR_AND_TEAR = """
import numpy, bayesbandit
from studies.programmes import wear_and_tear
log, _, flags = wear_and_tear(numpy.random.default_rng(0))
"""


def against_nuts() -> list[Row]:
    """Our time is the whole fit's. NUTS is spared its warm-up and its compilation."""
    log = bayesbandit.restless.simulate(arms=1_000, rounds=20).log
    ours = warm(partial(bayesbandit.restless.fit, log), 1)
    mine = ours.value.posterior["baseline"].values

    model = bayesbandit.restless.model(log)
    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=150, progress_bar=False)
    mcmc.warmup(jax.random.key(0))
    step = jax.jit(lambda state: mcmc.sampler.sample(state, (), {}))
    constrain = jax.jit(lambda z: mcmc.sampler.postprocess_fn((), {})(z)["baseline"])
    state = jax.block_until_ready(step(mcmc.last_state))

    def sample() -> list:
        nonlocal state
        return [(state := jax.block_until_ready(step(state))).z for _ in range(mcmc.num_samples)]

    points, seconds = once(sample)
    theirs = np.stack([constrain(z) for z in points])[None]
    gap = np.abs(mine.mean((0, 1)) - theirs.mean((0, 1))) / mine.std((0, 1))
    require(gap.max() < 3, f"posterior means, by {gap.max():.2g} standard deviations")
    each = ours.seconds / np.median(effective_sample_size(mine))
    against = seconds / np.median(effective_sample_size(theirs))
    return [speedup("an effective sample, 1,000 restless arms × 20 weeks", ours, each, against, 10)]


def many_states(schools: Cost) -> list[Row]:
    many, two = (
        timed(["-c", WEAR_AND_TEAR + fit], str(Path(__file__).parents[1]))
        for fit in (
            "bayesbandit.restless.fit(log, **flags)",
            "bayesbandit.restless.fit(log.assign(state=log['state'] < log['state'].median()))",
        )
    )
    return [
        Row("37 machines in 78 states, against the same log in two", many.seconds, two.seconds, 12),
        Row("its peak memory, against eight schools", many.memory, schools.memory, 4.3, "MB"),
    ]


def jobs() -> list[Callable]:
    return [against_nuts, partial(many_states, eight_schools())]
