"""Sampling, diagnostics, and `Fit` with its file."""
