"""One evaluator for every family: studies, rollouts, executors and results."""
