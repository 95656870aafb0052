"""From the summaries of a log to the posterior of its curves."""
