"""Each group's share of a list's calls and of its gain, and what its quota costs."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.restless.planning.lists import call_list
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.results.intervals import counted

NO_GROUP = "(none)"


def group_table(
    rules: Programme,
    index: np.ndarray,
    gain: np.ndarray,
    eligible: np.ndarray,
    listed: np.ndarray,
    budget: int,
) -> pd.DataFrame:
    """Tabulate the groups, from each arm's mean index and next round's gain in its state today."""
    assert rules.group is not None
    names = [*rules.groups, NO_GROUP]
    group = np.where(rules.group < 0, len(rules.groups), rules.group)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, len(names))

    def summed_indices(without: int | None) -> float:
        """Sum the indices of the list that would be made without one group's quota, less cost."""
        quota = tuple(0 if at == without else least for at, least in enumerate(rules.quota))
        quotas = rules._replace(quota=quota).quotas
        chosen = call_list(index, eligible, budget, 0, quotas, rules.cost)
        return (index[chosen] - (rules.cost or 0)).sum()

    quota, gains = [*rules.quota, 0], total(gain * listed)
    with_all = summed_indices(None)
    costs = [summed_indices(at) - with_all if least else 0.0 for at, least in enumerate(quota)]
    table = pd.DataFrame(
        {
            "group": names,
            "eligible": total(eligible).astype(int),
            "quota": quota,
            "calls": total(listed).astype(int),
            "share_of_calls": total(listed) / max(listed.sum(), 1),
            "gain": gains,
            "share_of_gain": gains / gains.sum() if gains.min() >= 0 < gains.sum() else np.nan,
            "quota_cost": costs,
        }
    )
    return table if (rules.group < 0).any() else table[:-1]


def below_cost(index: pd.Series, cost: float, cause: str) -> list[str]:
    """Warn of the listed arms whose `index` is below the cost, and name what put them there."""
    if not (count := int((index < cost).sum())):
        return []
    return [
        f"{cause} put {counted(count, 'arm')} on the list with an index below the cost of {cost:g}."
    ]


def unmet(table: pd.DataFrame) -> list[str]:
    """Warn of the groups that have too few eligible arms for their quota."""
    short = table[table["eligible"] < table["quota"]]
    if short.empty:
        return []
    return [
        f"Too few can be called to meet the quota of {listing(short['group'])}. All of those are "
        "listed, and the other calls went elsewhere."
    ]
