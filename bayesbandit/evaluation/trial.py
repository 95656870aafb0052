"""`bayesbandit.trial`: did a policy beat what was done before?"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, with_warnings_logged
from bayesbandit.core.wording import as_typed
from bayesbandit.evaluation.answer import Answer
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.doubts import of_the_reader
from bayesbandit.tables.table import Table
from bayesbandit.trials import checks
from bayesbandit.trials.advice import Findings, conclude_trial
from bayesbandit.trials.estimates import Change, change_in, mean_of
from bayesbandit.trials.log import TrialLog, read_log

_NO_CHANGE = Change(0.0, 0.0, 1)
_ASSUMPTIONS = [
    "Each person was given a policy at random, and everyone who was has a row.",
    "A round with no row counts as an outcome of 0, so a leaver yields nothing from then on.",
    "One person's policy does not affect another's outcome. If they share a budget or a learner, "
    "the gain is for a programme of this size.",
    "The trial's end was not chosen by looking at its results.",
]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trial(Answer):
    """A trial holds what each policy earned, against the control. Intervals are 90%.

    Attributes
    ----------
    verdict, reason : str
        "act" if a policy did better than the control, "hold" if all did worse, and otherwise
        "unclear"; and why.
    policies : pandas.DataFrame
        For each `policy`, with the control last: its `people`, a person's total `value` and its
        `gain` over the control, the `rounds` that a person was there, and the outcome `per_round`.
    course : pandas.DataFrame
        Each policy's `value` and `gain` a person, after so many `rounds`.
    guardrails : pandas.DataFrame
        Each guardrail's `value` a person under each policy, and its `change` from the control.
    balance : pandas.DataFrame
        How far each policy's people differed from the control's beforehand, in standard deviations.
    advice, warnings, assumptions : list of str
        The verdict in words, and what it rests on.
    settings : dict
        The columns that were read, and the control.
    """

    verdict: str
    reason: str
    policies: pd.DataFrame
    course: pd.DataFrame
    guardrails: pd.DataFrame
    balance: pd.DataFrame
    _source: str | None = None

    def __repr__(self) -> str:
        return f"<Trial: {len(self.policies)} policies, {self.policies['people'].sum():,} people>"

    def _tables(self) -> list[TextTable]:
        note = (
            "value is a person's total, with leavers counted, and gain is how much better that is "
            "than the control's, given any covariates. per_round is the mean over only the rounds "
            f"that people were there for. {BRACKETS}"
        )
        balance = "difference is from the control, in standard deviations."
        tables = [
            text_table("Policies", self.policies, 50, note),
            text_table("Guardrails", self.guardrails, 50, "value is a person's total."),
            text_table("Balance", self.balance, 15, balance),
        ]
        return [each for each in tables if len(each.cells)]


def _by_policy(log: TrialLog, values: np.ndarray, sign: int, name: str) -> list[dict[str, Any]]:
    """Give each policy's mean of the people's values, and its change from the control's."""
    changes = [change_in(log, sign * values, at) for at in range(len(log.policies) - 1)]
    return [
        {"policy": policy, **mean_of(values[log.policy == at]).named("value")}
        | change.interval.named(name)
        for at, (policy, change) in enumerate(
            zip(log.policies, [*changes, _NO_CHANGE], strict=True)
        )
    ]


def _tables(log: TrialLog, sign: int) -> dict[str, pd.DataFrame]:
    people, rounds, totals = (np.bincount(log.policy, x) for x in (None, log.rounds, log.total))
    policies = pd.DataFrame(_by_policy(log, log.total, sign, "gain"))
    policies.insert(1, "people", people)
    course = [
        {"rounds": int(point), **row}
        for point, so_far in zip(log.points, log.so_far.T, strict=True)
        for row in _by_policy(log, so_far, sign, "gain")
    ]
    guardrails = [
        {"guardrail": name, **row}
        for name, values in log.guardrails.items()
        for row in _by_policy(log, values, 1, "change")
    ]
    figures = [x + end for x in ("value", "change") for end in ("", "_lower", "_upper")]
    return {
        "policies": policies.assign(rounds=rounds / people, per_round=totals / rounds.clip(1)),
        "course": pd.DataFrame(course),
        "guardrails": pd.DataFrame(guardrails, columns=["guardrail", "policy", *figures]),
        "balance": checks.balance(log),
    }


def trial(
    data: Any,
    *,
    policy: str | None = None,
    control: Any = None,
    unit: str | None = None,
    time: str | None = None,
    reward: str | None = None,
    covariate: str | Sequence[str] | None = None,
    guardrail: str | Sequence[str] | None = None,
    left: str | None = None,
    share: Mapping[Any, float] | None = None,
    block: str | None = None,
    priority: str | None = None,
    served: str | None = None,
    minimise: bool = False,
    cumulative: bool | None = None,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trial:
    """Analyse a trial in which people were randomised between whole policies.

    The keywords are the flags of `bayesbandit trial`. The columns `policy`, `unit`, `time` and
    `reward` are sought under those names if no others are given.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        The log, with any number of rows for each person, such as an agent's history.
    policy : str, optional
        The column of the policy that each person was randomised to.
    control : str
        The label of the policy that the others are compared with.
    unit, time, reward : str, optional
        The columns of the person, the round and the outcome.
    covariate : str or list of str, optional
        Columns to adjust for, measured before the trial.
    guardrail : str or list of str, optional
        Columns of harms, such as unsubscribes, that a policy should not raise.
    left : str, optional
        The column that marks a person's leaving. It is needed only if their later rows are blank.
    share : dict, optional
        The planned share of people by policy, against which the groups' sizes are checked.
    block : str, optional
        The column of groups within which people were randomised, perhaps in different shares.
    priority, served : str, optional
        For a list that serves few people: the column of everyone's priority before the trial, and
        that of whether they were served. Only those within the list's reach are then compared.
    minimise : bool
        Whether a lower outcome is better.
    cumulative : bool, optional
        Whether the outcomes are each person's running totals, which are then differenced.
    period, date_order, decimal, encoding : str, optional
        How to read dates, numbers and text. The manual's page on logs lists the values.

    Returns
    -------
    Trial
        The `verdict`, the `advice`, and each policy's gain a person in `policies`.

    Examples
    --------
    >>> log = {"policy": ["old", "new"] * 50, "reward": [1, 2, 3, 4] * 25}
    >>> result = trial(log, control="old")
    >>> result.verdict, result.policies["gain"].round(2).tolist()
    ('act', [1.0, 0.0])
    """
    roles = {"policy": policy, "unit": unit, "time": time, "reward": reward, "block": block}
    table = Table(
        data,
        roles | {"left": left, "priority": priority, "served": served, "trials": None, "se": None},
        covariates=covariate,
        period=period,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    log, sign = read_log(table, control, guardrail, cumulative), -1 if minimise else 1
    planned, policies = checks.planned_shares(share, log.policies), range(len(log.policies) - 1)
    gains = [change_in(log, sign * log.total, at) for at in policies]
    for at in np.flatnonzero(np.isnan([gain.se for gain in gains])):
        raise InputError(
            f"The policy {log.policies[at]!r} cannot be compared with the control, as too few of "
            "their people are alike. Leave out any --block, --covariate or --priority that follows "
            "from the policy."
        )
    harms = {x: [change_in(log, each, at) for at in policies] for x, each in log.guardrails.items()}
    tables = _tables(log, sign)
    doubts = of_the_reader(table) + checks.doubts_of(log, planned, tables["balance"], minimise)
    findings = Findings(log, table.used["reward"], sign, gains, harms)
    (verdict, reason, advice), doubts = conclude_trial(findings, doubts)
    reach = (
        f"Only the {log.within_reach.sum():,} people within the list's reach were compared. The "
        "policy is taken to have changed nothing for the rest, and their priorities to be from "
        "before the trial."
    )
    result = Trial(
        family="trial",
        verdict=verdict,
        reason=as_typed(reason),
        advice=advice,
        warnings=list(map(str, doubts)),
        assumptions=_ASSUMPTIONS + [reach] * (not log.within_reach.all()),
        settings={"columns": table.used, "control": log.policies[-1], "minimise": bool(minimise)},
        _source=table.path,
        **tables,
    )
    return with_warnings_logged(result)
