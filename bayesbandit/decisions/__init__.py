"""How any family decides: the protocols of posteriors and learners, choice and propensities."""
