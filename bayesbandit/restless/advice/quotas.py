"""Each group's share of a list's calls and of its gain, and what its quota costs."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.restless.advice.summary import call_list
from bayesbandit.restless.reading.programme import Programme

NO_GROUP = "(none)"


def group_table(
    rules: Programme,
    index: np.ndarray,
    gain: np.ndarray,
    eligible: np.ndarray,
    listed: np.ndarray,
    budget: int,
) -> pd.DataFrame:
    """From each arm's mean index and mean gain in the next round, in its state today."""
    assert rules.group is not None
    names, group = [*rules.groups, NO_GROUP], rules.group % (len(rules.groups) + 1)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, len(names))

    def worth(without: int | None) -> float:
        quota = tuple(least * (at != without) for at, least in enumerate(rules.quota))
        return index[
            call_list(index, eligible, budget, 0, rules._replace(quota=quota).quotas)
        ].sum()

    quota, gains, whole = [*rules.quota, 0], total(gain * listed), worth(None)
    table = pd.DataFrame(
        {
            "group": names,
            "eligible": total(eligible).astype(int),
            "quota": quota,
            "calls": total(listed).astype(int),
            "share_of_calls": total(listed) / max(listed.sum(), 1),
            "gain": gains,
            "share_of_gain": gains / gains.sum() if gains.min() >= 0 < gains.sum() else np.nan,
            "quota_cost": [worth(at) - whole if least else 0.0 for at, least in enumerate(quota)],
        }
    )
    return table if (rules.group < 0).any() else table[:-1]


def unmet(table: pd.DataFrame) -> list[str]:
    short = table[table["eligible"] < table["quota"]]
    if short.empty:
        return []
    return [
        f"Too few can be called to meet the quota of {listing(short['group'])}. All of those are "
        "listed, and the other calls went elsewhere."
    ]
