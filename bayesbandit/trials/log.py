"""Reading a trial's log, down to what each person was given and what they yielded."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.summaries.outcomes import read_outcomes
from bayesbandit.summaries.running_totals import Series
from bayesbandit.tables.covariates import features_of, read_covariates
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import find_label
from bayesbandit.tables.rounds import read_rounds
from bayesbandit.tables.table import Table

_POINTS = 60  # the most at which a trial's course is shown
_POLICIES = 50
_PEOPLE = {"id", "user", "customer", "patient", "person", "member"}  # words of a column's name


class TrialLog(NamedTuple):
    """The arrays are [person]. A person with no row in a round yields 0 in it."""

    policies: list[str]  # with the control last
    policy: np.ndarray
    so_far: np.ndarray  # [person, point]: the total outcome up to each point of the course
    points: np.ndarray  # [point]: the rounds that have passed by then
    rounds: np.ndarray  # in which the person has an outcome
    entry: np.ndarray  # the round of their first row
    blanks: dict[str, np.ndarray]  # how many each column has, up to any leaving
    late: dict[str, np.ndarray]  # totals over each kind of last quarter, by its name in words
    block: np.ndarray  # within which they were randomised
    covariates: pd.DataFrame  # a column for each feature
    guardrails: dict[str, np.ndarray]  # totals
    within_reach: np.ndarray  # of the list, if there is one

    @property
    def total(self) -> np.ndarray:
        return self.so_far[:, -1]


def _read_policies(table: Table, control: Any) -> tuple[np.ndarray, list[str]]:
    if not table.has("policy"):
        raise InputError(f"{table.name} has no column 'policy'. Name one with --policy.")
    codes, names = table.labels("policy")
    column = table.used["policy"]
    if control is None:
        raise InputError(
            f"Name the policy to compare with, by --control. There are {listing(names)}."
        )
    at = find_label(control, names, "label", f" for --control in column {column!r}")
    if len(names) < 2:
        raise InputError(
            f"Everyone in {table.name} has the policy {names[0]!r}. A trial needs two."
        )
    fix = f"Check that {column!r} is the column of policies."
    limits.check_size("The number of policies", len(names), _POLICIES, fix)
    policy = np.where(codes == at, len(names) - 1, codes - (codes > at))
    return policy, [*names[:at], *names[at + 1 :], names[at]]


def _read_people(table: Table) -> np.ndarray:
    if table.has("unit"):
        return table.labels("unit").codes
    if table.has("time"):
        raise InputError(f"{table.name} has no column 'unit'. Name the people with --unit.")
    for header, cells in zip(table.headers, table.cells.values.T, strict=True):
        if _PEOPLE & set(header_key(header).split("_")) and pd.Series(cells).duplicated().any():
            table.doubt(
                f"Column {header!r} seems to name people who have several rows each.",
                "Name it with --unit, or their rows will count as separate people.",
            )
    table.note("The log has no column of people or times, so each row was taken to be one person.")
    return np.arange(len(table))


def _at_the_start(table: Table, first: np.ndarray, person: np.ndarray) -> pd.DataFrame:
    """Take each covariate from a person's first row, as later ones may follow from the policy."""
    matrix, recipes = read_covariates(table, cases=len(first))
    names = [name for _, name in features_of(recipes)]
    changes = (np.nan_to_num(matrix - matrix[first][person]) != 0).any(0)
    if changes.any():
        table.note(
            f"Only each person's first value was used of {listing(np.array(names)[changes])}. It "
            "must be from before their policy began."
        )
    features = pd.DataFrame(matrix[first], columns=names)
    if lacking := int(features.isna().any(axis=1).sum()):
        table.note(f"{lacking:,} people lack a covariate, and were given its average.")
    return features.fillna(features.mean()).fillna(0)


def _until_leaving(table: Table, person: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Mark each person's rows before any that says that they left. Later ones may be blank."""
    left = table.optional("left", lambda each: each.numbers("left") > 0)
    there = np.ones(len(table), bool)
    if left is not None:
        there[order] = ~pd.Series(left[order]).groupby(person[order]).cummax().to_numpy()
    return there


def _within_reach(table: Table, first: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Mark everyone whose priority is at least the lowest of anyone who was served."""
    named = [bool(table.roles[role]) for role in ("priority", "served")]
    if not any(named):
        return np.ones(len(first), bool)
    if not all(named):
        raise InputError("--priority and --served go together. Give both, or neither.")
    priority, served = table.numbers("priority"), np.nan_to_num(table.numbers("served"))
    fix = "Give everyone's priority from before the trial, in the control group too."
    table.refuse("priority", np.isnan(priority) & np.isin(np.arange(len(table)), first), fix)
    table.refuse("served", ~np.isin(served, (0, 1)), "Write yes or no, or 1 or 0.")
    if not served.any():
        raise InputError(f"Column {table.used['served']!r} says that nobody was served. Check it.")
    return priority[first] >= priority[first][person[served == 1]].min()


def read_log(
    table: Table, control: Any, guardrails: str | Sequence[str] | None, cumulative: bool | None
) -> TrialLog:
    policy, policies = _read_policies(table, control)
    person = _read_people(table)
    times = read_rounds(table) if table.has("time") else None
    round = np.zeros(len(table), int) if times is None else times.round.astype(int)
    round = round - round.min()
    order = np.lexsort([round, person])
    first = order[np.diff(person[order], prepend=-1) > 0]
    table.refuse(
        "policy",
        policy != policy[first][person],
        "That person began under another policy. Give the one that they were randomised to, in "
        "all their rows. If each round was randomised anew, use `fit`.",
    )
    for at in np.flatnonzero(np.bincount(policy[first]) < 2):
        raise InputError(f"Only one person has the policy {policies[at]!r}. A trial needs more.")

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(person, np.nan_to_num(values), len(first))

    series = Series(0 * policy, person, None if times is None else times.exact)
    outcome = read_outcomes(table, series, cumulative).outcome
    if (blank := np.isnan(outcome)).all():
        raise InputError(f"Column {table.used['reward']!r} is empty. Fill in the outcomes.")
    if blank.any():
        table.note(f"{blank.sum():,} blank outcomes were counted as 0, as if the person had left.")
    there = _until_leaving(table, person, order)
    blanks = {table.used["reward"]: totals(blank & there)}
    if (repeats := table.cells.duplicated().sum() if times is not None else 0) > 0:
        table.note(f"{repeats:,} rows repeat another, and each was counted. Remove any duplicates.")

    points = np.unique(np.ceil(np.linspace(0, round.max() + 1, _POINTS + 1)[1:]).astype(int))
    cell = person * len(points) + points.searchsorted(round, "right")
    by_point = np.bincount(cell, np.nan_to_num(outcome), len(first) * len(points))
    harms = {}
    for role in table.name_columns("guardrail", guardrails):
        values = table.numbers(role)
        harms[table.used[role]] = totals(values)
        if (values == 0).any():  # or else a blank is how the column says no
            blanks[table.used[role]] = totals(np.isnan(values) & there)
    clocks = {"the trial": round}
    if round[first].any():
        clocks["people's time in it"] = round - round[first][person]
    late = {
        f"the last quarter of {name}": totals(outcome * (clock >= np.quantile(clock, 0.75)))
        for name, clock in clocks.items()
        if clock.max() >= 3
    }
    return TrialLog(
        policies=policies,
        policy=policy[first],
        so_far=by_point.reshape(len(first), -1).cumsum(1),
        points=points,
        rounds=totals(~blank & ~pd.DataFrame({0: person, 1: round, 2: blank}).duplicated().values),
        entry=round[first],
        blanks=blanks,
        late=late,
        block=table.labels("block").codes[first] if table.roles["block"] else 0 * first,
        covariates=_at_the_start(table, first, person),
        guardrails=harms,
        within_reach=_within_reach(table, first, person),
    )
