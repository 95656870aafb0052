"""People who drift between states: whom to act on, and how sure that is."""

from bayesbandit.restless.exact import optimal_reward
from bayesbandit.restless.fitting import fit
from bayesbandit.restless.simulation import simulate
from bayesbandit.restless.whittle import whittle_index

__all__ = ["fit", "optimal_reward", "simulate", "whittle_index"]
