"""Nudges that wear off: which type to send, and how often to replace it."""

from bayesbandit.nudging.exact import optimal_reward
from bayesbandit.nudging.fitting import fit
from bayesbandit.nudging.planning import best_cycle, calibrate_max_life
from bayesbandit.nudging.simulation import simulate

__all__ = ["best_cycle", "calibrate_max_life", "fit", "optimal_reward", "simulate"]
