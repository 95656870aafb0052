"""Items that recover with rest: what to show, and how long to rest it."""

from bayesbandit.recharging.exact import optimal_reward
from bayesbandit.recharging.fitting import fit
from bayesbandit.recharging.relaxation import relax
from bayesbandit.recharging.scheduling import schedule
from bayesbandit.recharging.simulation import simulate

__all__ = ["fit", "optimal_reward", "relax", "schedule", "simulate"]
