"""Each kind of prior with a log's data bound, as a NumPyro model of no arguments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import Categorical, Dirichlet

from bayesbandit.core.fingerprint import Code
from bayesbandit.inference.centring import Steered
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import CHOICES, PARTS, Panel
from bayesbandit.models.transitions import absorbed, transitions
from bayesbandit.restless.inference.own_prior import call_prior, check_prior
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.transitions.log_odds import independent_prior

_OBSERVED = [*CHOICES, "next_state"]


def built_in(panel: Panel, priors: Priors, prior_only: bool) -> Callable[[], None]:
    """The population's normal sites are non-centred, which a sampler needs and changes nothing."""

    def model() -> None:
        with (
            handlers.block(hide=_OBSERVED * prior_only),
            Steered(leave=[*PARTS, "by_split"]),
            priors.replacing(),
        ):
            transitions(jax.tree.map(jnp.asarray, panel))

    return model


def whole_prior(
    log: RestlessLog, code: Code | None, helps: bool, prior_only: bool
) -> Callable[[], None]:
    """Bind a user's prior, or else the independent one."""
    own = None if code is None else check_prior(code, log.rewards, log.covariates)
    alpha, moves = (
        np.broadcast_to(independent_prior(log.rewards, helps), log.counts.shape),
        log.moves,
    )

    def model() -> None:
        if own is None:
            drawn = numpyro.sample("rows", Dirichlet(alpha).to_event(3))
        else:
            with handlers.scope(prefix="prior", divider="_"):
                drawn = call_prior(own, jnp.asarray(log.rewards), jnp.asarray(log.covariates))
        drawn = numpyro.deterministic("transitions", absorbed(jnp.asarray(drawn), log.absorbing))
        if not prior_only:
            with numpyro.plate("move", len(moves.arm)), handlers.scale(scale=moves.weight):
                chances = Categorical(drawn[moves.arm, moves.state, moves.action])
                numpyro.sample("next_state", chances, obs=moves.reached)

    return model
