"""The truth behind a simulated log of curves."""

import numpy as np
import pandas as pd


def truth_table(names: np.ndarray, curves: np.ndarray, first_step: int) -> pd.DataFrame:
    """Curves [arm, step], in the columns of a fit's `curves`."""
    arm, step = np.indices(curves.shape).reshape(2, -1)
    return pd.DataFrame({"arm": names[arm], "step": first_step + step, "mean": curves.ravel()})
