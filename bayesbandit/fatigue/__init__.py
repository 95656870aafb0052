"""Fatigue that builds with each message and fades with rest: how often to send."""

from bayesbandit.fatigue.fitting import fit, model

__all__ = ["fit", "model"]
