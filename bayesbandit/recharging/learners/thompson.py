"""The Bayesian recharging learners: plan on a posterior draw or quantile of the curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.curves.learning.estimators import default_rule, from_posterior
from bayesbandit.curves.learning.posteriors import builtin_belief, choose_belief, usual_refresh
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.decisions.posterior import Belief, Outlook, Rule, tempered, upper_quantile
from bayesbandit.decisions.protocol import Learner
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.tally import Tally
from bayesbandit.recharging.learners.replanning import replan
from bayesbandit.recharging.problem import PRIOR, Known

OUTLOOK = Outlook(0.3, 0.25, upward=True)
TEMPERATURE = 0.5  # from a fit


def belief_of(known: Known, model: Any, refresh: Refresh) -> tuple[Belief, Tally]:
    def builtin() -> Belief:
        return builtin_belief(known, PRIOR, known.max_delay)

    return choose_belief(known, known.max_delay, builtin, model, refresh)


def _bayesian(known: Known, rule: Rule, planner: str, model: Any, refresh: Refresh) -> Learner:
    belief, tally = belief_of(known, model, refresh)

    def scorer(state: Any, evidence: Evidence, round: Array, key: Array) -> tuple[Any, Any]:
        state, curves, mean = rule(belief, lambda curves: curves, state, evidence, round, key)
        # A draw below 0 leaves a slot empty only where there are grounds to expect a loss.
        seen = (evidence.tally.count + (0 if known.pilot is None else known.pilot.count)).any(1)
        lost = seen if known.fitted is not None else (evidence.tally.total < 0).any(1)
        loses = lost[:, None] & (mean < 0)
        curves = jnp.where(loses, curves, curves.clip(1e-9 * evidence.scale))
        return state, (curves, seen[:, None] * mean.clip(0))

    estimator = from_posterior(known, belief, tally, scorer)
    return replan(known, estimator, planner, usual_refresh(known, refresh))


def thompson(
    known: Known,
    *,
    temperature: float | None = None,
    planner: str = "index",
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Plan on a posterior draw, scaled toward the mean by `temperature`."""
    if temperature is None:
        rested = np.arange(1, known.max_delay + 1) == known.max_delay
        rule = default_rule(known, OUTLOOK, TEMPERATURE, rested)
    else:
        rule = tempered(temperature)
    return _bayesian(known, rule, planner, model, refresh)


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
