"""Where each person stands with each arm: what a fit keeps of its units, and an agent too."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core import limits
from bayesbandit.tables.labels import Labels

NONE = -1


class People(NamedTuple):
    names: Any  # [unit]
    step: np.ndarray  # [unit, arm]: rounds since its newest nudge's birth or its last play, or NONE
    exposure: np.ndarray  # [unit, arm]: rounds since its first, or NONE
    traits: np.ndarray  # [unit, feature]: the moderators, NaN where they are not known

    def with_traits(self, traits: np.ndarray, unit: np.ndarray, time: np.ndarray) -> "People":
        """Give each unit its latest traits in a log."""
        if not traits.size:
            return self
        order = np.lexsort([*traits.T, time])
        latest = pd.DataFrame(traits[order]).groupby(unit[order]).last()
        return self._replace(traits=latest.to_numpy())

    def variables(self) -> dict[str, tuple]:
        """Give the variables under which a fit stores its people."""
        return {
            "unit_name": ("unit", self.names),
            "unit_step": (("unit", "arm"), self.step),
            "unit_exposure": (("unit", "arm"), self.exposure),
        } | ({"unit_traits": (("unit", "feature"), self.traits)} if self.traits.size else {})


def nobody(arms: int, features: int, names: Any = None) -> People:
    """Make a record of no people, or of the named ones, who have had nothing yet."""
    names = np.zeros(0, object) if names is None else names
    blank = np.full((len(names), arms), NONE, np.int32)
    return People(names, blank, blank.copy(), np.full((len(names), features), np.nan))


def people_of(data: xr.Dataset) -> People | None:
    """Read back the people that a fit stored."""
    if "unit_name" not in data:
        return None
    names = data["unit_name"].values.astype(object)
    traits = data["unit_traits"].values if "unit_traits" in data else np.zeros((len(names), 0))
    return People(names, data["unit_step"].values, data["unit_exposure"].values, traits)


def people_after_log(unit: Labels, arm: Labels, since: np.ndarray) -> People | None:
    """Say where each unit stands, from the rounds `since` each row's birth or play, which are NaN
    if it has none. A log of one unit has no people."""
    units, arms = len(unit.names), len(arm.names)
    if units < 2 or units * arms > limits.PEOPLE_CELLS:
        return None
    people = nobody(arms, 0, np.array(unit.names, object))
    dated = (arm.codes >= 0) & ~np.isnan(since)
    cell, since = (unit.codes * arms + arm.codes)[dated], since[dated].astype(np.int32)
    np.maximum.at(people.exposure.ravel(), cell, since)
    people.step[:] = people.exposure
    np.minimum.at(people.step.ravel(), cell, since)
    return people
