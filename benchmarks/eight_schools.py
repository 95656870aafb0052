"""A plain NumPyro script: the yardstick for a fit from a cold start (Rubin's 1981 data)."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS


def model(effects: np.ndarray, errors: np.ndarray) -> None:
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfCauchy(5))
    with numpyro.plate("school", len(effects)):
        own = mean + spread * numpyro.sample("own", dist.Normal(0, 1))
        numpyro.sample("effects", dist.Normal(own, errors), obs=effects)


if __name__ == "__main__":
    mcmc = MCMC(
        NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, chain_method="vectorized"
    )
    effects, errors = [28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]
    mcmc.run(jax.random.key(0), np.array(effects), np.array(errors))
    mcmc.print_summary()
