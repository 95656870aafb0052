import numpy as np
import pytest
import xarray as xr

from bayesbandit import Fit
from bayesbandit.models.dose import KNOTS
from bayesbandit.results.fit import posterior_dataset


def fatigue_fit():
    """A fit with set draws. Each type's effect falls with the dose, and is unsure by a constant."""
    doubt = 0.04 * np.random.default_rng(0).standard_normal((2, 200, 2, 1))
    effect = np.array([[0.27], [0.3]]) * np.exp(-3 * KNOTS) - 0.05 + doubt
    ones = np.ones((2, 200))
    draws = {
        "effect": (("arm", "dose"), effect),
        "baseline": (("dose",), 0.2 * ones[..., None] + 0 * KNOTS),
        "leaving": (("option", "dose"), ones[..., None, None] * [[0.004], [0.004], [0]] * KNOTS),
        "half_life": ((), 2 * ones),
    }
    data = {
        "noise": 0.4,
        "rates": False,
        "rounds": 30,
        "visits": (("option", "dose"), np.full((3, len(KNOTS)), 10.0)),
        "unit_name": ("unit", ["ana", "ben", "cy", "dee"]),
        "unit_dose": ("unit", [0.0, 0.9, 0.1, 0.05]),
        "unit_left": ("unit", [False, False, True, False]),
    }
    columns = {"arm": "arm", "unit": "unit", "reward": "reward", "left": "unsubscribed"}
    settings = {"control": "rest", "horizon": 30, "cost": 0.0, "minimise": False}
    return Fit(
        family="fatigue",
        rows=1000,
        advice=[],
        warnings=[],
        assumptions=[],
        diagnostics={},
        findings={"verdict": "act", "reason": "The draws were set."},
        settings=settings | {"columns": columns, "model_hash": None},
        tables={},
        posterior=posterior_dataset(draws, {}),
        sample_stats=xr.Dataset(),
        constant_data=xr.Dataset(data, {"arm": ["offer", "tip"]}),
    )


@pytest.fixture(scope="session")
def fits(fits):
    return {**fits, "fatigue": fatigue_fit()}
