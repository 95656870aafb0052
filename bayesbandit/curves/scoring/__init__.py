"""Backtests and pilot sizes for any family of curves."""
