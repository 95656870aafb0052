"""Sampling a NumPyro model, and checking and weighing its draws."""
