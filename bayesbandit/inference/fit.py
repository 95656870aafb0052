"""The place where pickles from the releases of formats 1 and 2 look for `Fit`."""

from bayesbandit.results.fit import Fit

__all__ = ["Fit"]
