"""Monotone curves, shared by decay and recovery: shapes, priors, likelihoods and posteriors."""
