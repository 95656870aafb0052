"""What the simulators of curves share: the checks of 0/1 outcomes, and the truth behind a log."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError


def check_rates(curves: np.ndarray) -> None:
    """Check that curves [arm, step] can be the chances of a 1."""
    if curves.min() < 0 or curves.max() > 1:
        raise InputError(
            "Rewards of 0 or 1 need means from 0 to 1, but the curves run from "
            f"{curves.min():.6g} to {curves.max():.6g}. Give chances, lower `scale`, or set "
            'outcome = "gaussian".'
        )


def truth_table(names: np.ndarray, curves: np.ndarray, first_step: int) -> pd.DataFrame:
    """Curves [arm, step], in the columns of a fit's `curves`."""
    arm, step = np.indices(curves.shape).reshape(2, -1)
    return pd.DataFrame({"arm": names[arm], "step": first_step + step, "mean": curves.ravel()})
