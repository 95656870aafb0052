"""Fatigue that builds with each message and fades with rest: how often to send."""

from bayesbandit.fatigue.fitting import fit, model
from bayesbandit.fatigue.problem import simulate

__all__ = ["fit", "model", "simulate"]
