"""The rules of a calling programme, and where each person stands under them today."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number
from bayesbandit.decisions.choice import Quotas
from bayesbandit.decisions.protocol import NEVER
from bayesbandit.restless.planning.cooldown import ONCE, read_cooldown
from bayesbandit.restless.problem import check_quotas
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import counted
from bayesbandit.tables.clock import Clock, clock_of, rounds_from_today
from bayesbandit.tables.labels import Labels, find_label, label_key
from bayesbandit.tables.rounds import Rounds
from bayesbandit.tables.table import Table


class Programme(NamedTuple):
    """These are the rules that a list must keep, and each arm's standing under them.

    Rounds count from today's. Arrays are [arm], and None where they are not known.
    """

    cooldown: int = 0  # the rounds of rest after a call, or ONCE
    called: np.ndarray | None = None  # the round of the last call, or -NEVER
    ends: np.ndarray | None = None  # the first round in which it is gone, or NEVER
    group: np.ndarray | None = None  # a position in `groups`, or -1
    groups: tuple[str, ...] = ()
    quota: tuple[int, ...] = ()  # [group]: the fewest calls a round
    clock: Clock | None = None
    cost: float | None = None  # of a call: the least index that is worth one

    @property
    def quotas(self) -> Quotas | None:
        return Quotas(self.group, np.array(self.quota)) if any(self.quota) else None

    def resting(self, arms: int) -> np.ndarray:
        return np.zeros(arms, bool) if self.called is None else -self.called <= self.cooldown

    def gone(self, arms: int) -> np.ndarray:
        return np.zeros(arms, bool) if self.ends is None else self.ends <= 0

    def barred(self, arms: int) -> np.ndarray:
        """Mark the arms that the rules keep off today's list."""
        return self.resting(arms) | self.gone(arms)

    def widened(self, arms: int) -> "Programme":
        """Add newcomers, who were never called, never leave and have no group."""
        longer: dict[str, Any] = {
            name: np.append(values, np.full(arms - len(values), blank))
            for name, blank in BLANKS.items()
            if (values := getattr(self, name)) is not None
        }
        return self._replace(**longer)

    def amended(self, cooldown: Any, quota: Any, budget: int, discount: float) -> "Programme":
        """Replace the rules that are given, and check them all."""
        rest = self.cooldown if cooldown is None else read_cooldown(cooldown)
        least = self.quota + (0,) * (len(self.groups) - len(self.quota))
        least = least if quota is None else _read_quota(quota, self.groups)
        check_quotas(least, budget)
        if rest == ONCE and discount == 1:
            raise InputError(
                "With average reward, a single call is worth nothing in the long run. For "
                "--cooldown once, use a --discount below 1."
            )
        if rest and self.called is None:
            raise InputError(
                "This fit does not record who was called when, so it cannot tell who is resting. "
                "Fit the log again with --cooldown, or leave those who rest out of --current."
            )
        if 0 < rest < ONCE and self.clock is None and np.any(self.called != -NEVER):
            raise InputError("--cooldown needs to know when each call was. Give the log a --time.")
        return self._replace(cooldown=rest, quota=least)

    def charging(self, cost: Any) -> "Programme":
        """Replace the cost of a call, if one is given."""
        return self if cost is None else self._replace(cost=check_number("--cost", cost, 0))

    def regrouped(self, at: np.ndarray, labels: Labels, arms: int) -> "Programme":
        """Set the groups of the arms `at`. A blank leaves an arm's as it is."""
        known = set(map(label_key, self.groups))
        groups = (*self.groups, *(name for name in labels.names if label_key(name) not in known))
        _check_groups(groups)
        place = np.array([*(find_label(name, groups, "group") for name in labels.names), -1])
        group = np.full(arms, -1) if self.group is None else self.group.copy()
        group[at] = np.where(labels.codes < 0, group[at], place[labels.codes])
        return self._replace(group=group, groups=groups)

    def leaving(self, at: np.ndarray, rounds: np.ndarray, arms: int) -> "Programme":
        """Set the ends of the arms `at`. NaN leaves an arm's as it is."""
        ends = np.full(arms, NEVER) if self.ends is None else self.ends.copy()
        ends[at] = np.where(np.isnan(rounds), ends[at], rounds)
        return self._replace(ends=ends)

    def in_words(self, arms: int) -> list[str]:
        gone = self.gone(arms)
        resting = counted(int((self.resting(arms) & ~gone).sum()), "arm")
        lines = []
        if self.cooldown == ONCE:
            lines.append(f"The indices allow one call each. Left out as called already: {resting}.")
        elif self.cooldown:
            lines.append(
                f"The indices allow for {counted(self.cooldown, 'round')} of rest after a call. "
                f"Left out as resting: {resting}."
            )
        if self.ends is not None:
            lines.append(
                "The indices count the time that each arm has left. Left out as gone: "
                f"{counted(int(gone.sum()), 'arm')}."
            )
        if self.clock and lines:
            lines[-1] += f" Today is {self.clock}, the first with no actions in the log."
        return lines

    def settings(self) -> dict[str, Any]:
        return {
            "cooldown": "once" if self.cooldown == ONCE else self.cooldown,
            "quota": dict(zip(self.groups, self.quota, strict=True)),
            "clock": self.clock and self.clock._asdict(),
            **({} if self.cost is None else {"cost": self.cost}),
        }

    def stored_in(self, data: xr.Dataset) -> xr.Dataset:
        arrays = {name: getattr(self, name) for name in BLANKS}
        return data.assign({name: ("arm", a) for name, a in arrays.items() if a is not None})


BLANKS = {"called": -NEVER, "ends": NEVER, "group": -1}  # a newcomer's standing


def programme_of(fit: Fit) -> Programme:
    settings, data = fit.settings, fit.constant_data
    quota, clock = settings.get("quota", {}), settings.get("clock")
    return Programme(
        read_cooldown(settings.get("cooldown", 0)),
        **{name: data[name].values for name in BLANKS if name in data},
        groups=tuple(quota),
        quota=tuple(quota.values()),
        clock=clock and Clock(**clock),
        cost=settings.get("cost"),
    )


def _check_groups(groups: Sequence[str]) -> None:
    limits.check_size("The number of groups", len(groups), limits.GROUPS, "Merge some.")


def _read_quota(given: Any, groups: Sequence[str]) -> tuple[int, ...]:
    if not isinstance(given, Mapping):
        raise InputError('quota maps groups to their least calls a round, as in {"rural": 5}.')
    if given and not groups:
        raise InputError("--quota needs each person's group. Give it with --group.")
    least = [0] * len(groups)
    for name, count in given.items():
        least[find_label(name, groups, "group", " for --quota")] = count
    return check_quotas(least, limits.ARMS)


def read_ends(table: Table, clock: Clock | None) -> np.ndarray | None:
    """Give the round, from today's, in which each row's arm is gone. It is NaN where blank."""

    def read(table: Table) -> np.ndarray:
        if clock is None:
            raise InputError("--ends needs to know today's round. Fit a log that has a --time.")
        return rounds_from_today(table, "ends", clock)

    return table.optional("ends", read)


def read_groups(table: Table) -> Labels | None:
    def read(table: Table) -> Labels:
        labels = table.labels("group", blank=True)
        _check_groups(labels.names)
        return labels

    return table.optional("group", read)


def _latest(table: Table, role: str, values: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Give each arm's latest value, from rows in order of time."""
    by_arm = pd.Series(values).groupby(arm)
    if changing := int((by_arm.max() > by_arm.min()).sum()):
        table.notes.append(
            f"Column {table.used[role]!r} changes over time for {changing:,} arms. The latest "
            "value was used."
        )
    if blank := int(by_arm.last().isna().sum()):
        meaning = "never leave" if role == "ends" else "are in no group"
        table.notes.append(f"{blank:,} arms have a blank {table.used[role]!r}, and {meaning}.")
    return by_arm.last().to_numpy(float)


def read_programme(
    table: Table, arm: np.ndarray, rounds: Rounds | None, action: np.ndarray, ordered: np.ndarray
) -> Programme:
    """Read each arm's standing. Today is the round after the last one that has actions."""
    arms = np.arange(arm.max() + 1)
    clock, from_today = None, np.full(len(arm), -1)
    if rounds is not None:
        today = int(rounds.round[action >= 0].max()) + 1
        clock, from_today = clock_of(table, rounds, today), rounds.round - today
    called = np.full(len(arms), -NEVER)
    np.maximum.at(called, arm[action == 1], from_today[action == 1])
    rules = Programme(called=called, clock=clock)
    if (ends := read_ends(table, clock)) is not None:
        rules = rules.leaving(arms, _latest(table, "ends", ends[ordered], arm[ordered]), len(arms))
    if (groups := read_groups(table)) is not None:
        codes = np.where(groups.codes < 0, np.nan, groups.codes)[ordered]
        latest = np.nan_to_num(_latest(table, "group", codes, arm[ordered]), nan=-1).astype(int)
        rules = rules.regrouped(arms, Labels(latest, groups.names), len(arms))
    return rules
