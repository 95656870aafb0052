"""Using a fit or a learner for real decisions."""
