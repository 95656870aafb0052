"""The Bayesian recharging learners: plan on a posterior draw or quantile of the curves."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesbandit.core.protocol import Learner
from bayesbandit.core.refresh import Refresh
from bayesbandit.core.tally import Tally
from bayesbandit.curves.beliefs import builtin_belief, choose_belief, usual_refresh
from bayesbandit.curves.learning import from_posterior
from bayesbandit.inference.online import Rule, tempered, upper_quantile
from bayesbandit.recharging.learners.replanning import replan
from bayesbandit.recharging.problem import PRIOR, Known

TEMPERATURE = 0.5


def _bayesian(known: Known, rule: Rule, planner: str, model: Any, refresh: Refresh) -> Learner:
    belief, tally = choose_belief(
        known,
        known.max_delay,
        lambda: builtin_belief(known, PRIOR, known.max_delay),
        model,
        refresh,
    )

    def scorer(state: Any, tally: Tally, round: Array, key: Array) -> tuple[Any, Any]:
        state, curves, mean = rule(belief, lambda curves: curves, state, tally, round, key)
        # A draw below 0 leaves a slot empty only where the arm has been seen, and seems to lose.
        seen = (tally.count + (0 if known.pilot is None else known.pilot.count)).any(1)
        loses = seen[:, None] & (mean < 0)
        curves = jnp.where(loses, curves, curves.clip(1e-9 * known.scale))
        return state, (curves, seen[:, None] * mean.clip(0))

    estimator = from_posterior(belief, tally, scorer)
    return replan(known, estimator, planner, usual_refresh(known, refresh))


def thompson(
    known: Known,
    *,
    temperature: float = TEMPERATURE,
    planner: str = "index",
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Plan on a posterior draw, scaled toward the mean by `temperature`."""
    return _bayesian(known, tempered(temperature), planner, model, refresh)


def bayes_ucb(
    known: Known,
    *,
    quantile: float = 0.9,
    exploration: float = 1.0,
    planner: str = "index",
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Plan on a posterior quantile of each payoff."""
    return _bayesian(known, upper_quantile(quantile, exploration), planner, model, refresh)
