"""Fitting a log under each kind of prior, and averaging and checking the result."""
