"""A log of curves, reduced to a few summaries of each curve and their covariance.

`reading` turns a table into a `CurveLog`. `reduction` regresses that on splines, by way of
`design`, `regression`, `noise` and `covariance`. `direct`, `observed` and `slopes` give the
estimates that assume no shape for the curves.
"""
