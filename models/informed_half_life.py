"""What a prior from elsewhere changes: a nudge that halves in one to four weeks, on HeartSteps.

python models/informed_half_life.py heartsteps.csv
"""

import sys
from typing import Any

import pandas as pd

import bayesbandit

PRIOR = {"half_life": (7, 28)}  # in days, with chance 90%
HEARTSTEPS: dict[str, Any] = {
    "arm": "kind",
    "age": "day",
    "reward": "log_steps_after",
    "unit": "person",
    "covariate": "log_steps_before",
    "control": "none",
}


def half_lives(log: str) -> pd.DataFrame:
    """The walking suggestion's half-life under each prior, before and after the data."""
    rows = {}
    for name, prior in {"default": None, "informed": PRIOR}.items():
        fit = bayesbandit.nudging.fit(log, shape="exponential", prior=prior, **HEARTSTEPS)
        before = fit.priors.set_index("name").loc["half_life", ["lower", "upper"]]
        after = fit.posterior["half_life"].sel(arm="walking").quantile([0.05, 0.95])
        rows[name] = [*before, *after.values]
    columns = ["prior from", "prior to", "posterior from", "posterior to"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


if __name__ == "__main__":
    print(half_lives(sys.argv[1]).round(1))
