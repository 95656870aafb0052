"""Items that recover with rest: what to show, and how long to rest it."""

from bayesbandit.recharging.fitting import fit, model
from bayesbandit.recharging.planning.exact import optimal_reward
from bayesbandit.recharging.planning.relaxation import relax
from bayesbandit.recharging.planning.scheduling import schedule
from bayesbandit.recharging.problem import simulate

__all__ = ["fit", "model", "optimal_reward", "relax", "schedule", "simulate"]
