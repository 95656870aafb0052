"""From a log of curves to a `Fit`, for any family of curves.

A family calls `steps`, which reads the log, and `results`, which fits it. On the way, `priors`
checks what the user asked for, `binding` and `setup` bind the log to a NumPyro model, `weighing`
samples each shape and weighs it, and `mixture` holds the draws.
"""
