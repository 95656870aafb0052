"""Sampling a restless log under each kind of prior, and drawing from the result."""
