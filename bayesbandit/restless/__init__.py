"""People who drift between states: whom to act on, and how sure that is."""

from bayesbandit.restless.fitting import fit, model
from bayesbandit.restless.imported import from_draws
from bayesbandit.restless.planning.exact import optimal_reward
from bayesbandit.restless.planning.whittle import whittle_index
from bayesbandit.restless.problem import simulate
from bayesbandit.restless.threshold import threshold_policy

__all__ = [
    "fit",
    "from_draws",
    "model",
    "optimal_reward",
    "simulate",
    "threshold_policy",
    "whittle_index",
]
