"""Nudges that wear off: which type to send, and how often to replace it."""

from bayesbandit.nudging.fitting import fit, model
from bayesbandit.nudging.planning.cycles import best_cycle, calibrate_max_life
from bayesbandit.nudging.planning.exact import optimal_reward
from bayesbandit.nudging.problem import simulate

__all__ = ["best_cycle", "calibrate_max_life", "fit", "model", "optimal_reward", "simulate"]
