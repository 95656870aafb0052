"""From a log to a call list: log, model, posterior, results, advice."""
