"""The independent prior: a Dirichlet for each row of each arm, whose posterior is exact."""

import dataclasses
from collections.abc import Callable

import numpy as np
import numpyro
import pandas as pd
import xarray as xr
from numpyro.distributions import Dirichlet
from scipy import special

from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.inference.user_priors import COLUMNS
from bayesbandit.transitions.fitting.prior import (
    MOVE,
    Inference,
    TransitionPrior,
    observe_moves,
    without_moves,
)
from bayesbandit.transitions.log_odds import independent_prior
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.posterior import Datasets


@dataclasses.dataclass(frozen=True)
class IndependentPrior(TransitionPrior):
    kind = "independent"
    acting_helps: bool

    def model(self, log: MoveLog, prior_only: bool) -> Callable[[], None]:
        alpha = np.broadcast_to(independent_prior(log.rewards, self.acting_helps), log.counts.shape)

        def model() -> None:
            observe_moves(numpyro.sample("rows", Dirichlet(alpha).to_event(3)), log, prior_only)

        return model

    def sample(self, log: MoveLog, data: xr.Dataset, seed: int, prior_only: bool) -> Inference:
        """Store the prior and the counts. Draws are made from those when they are needed."""
        alpha = independent_prior(log.rewards, self.acting_helps)
        data = data.assign(alpha=(MOVE[1:], alpha))
        rows = []
        for action, best, others in zip(
            log.actions, alpha[:, -1], alpha[:, :-1].sum(1), strict=True
        ):
            name = f"chance of {log.states[-1]}, with action {action}"
            lower, upper = special.betaincinv(best, others, [0.05, 0.95])
            rows.append((name, f"Beta({best:.3g}, {others:.3g})", lower, upper, "default"))
        no_variables = xr.Dataset(coords={"chain": np.arange(CHAINS), "draw": np.arange(DRAWS)})
        return Inference(
            Datasets(no_variables, without_moves(data) if prior_only else data),
            Datasets(no_variables, without_moves(data)).first_chain(),
            pd.DataFrame(rows, columns=COLUMNS),
        )
