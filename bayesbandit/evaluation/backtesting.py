"""`bayesbandit.backtest`: fit on a log's past, and score on what came after."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit import families
from bayesbandit.core.errors import InputError, announced, check_keywords
from bayesbandit.decisions.scoring import OWN, Fold, Plan
from bayesbandit.evaluation import verdicts
from bayesbandit.evaluation.answer import Answer
from bayesbandit.evaluation.executors import check_executor, executor
from bayesbandit.evaluation.progress import gathered
from bayesbandit.results.display import BRACKETS, Shown, shown
from bayesbandit.results.intervals import Interval

_CUTS = 0.4, 0.6, 0.8  # shares of the rows
_ENOUGH = 50  # effective choices


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Backtest(Answer):
    """How a fit did on outcomes that it had not seen. docs/backtest.md explains each part."""

    coverage: float
    score: dict[str, float]
    policies: pd.DataFrame
    by_budget: pd.DataFrame
    folds: pd.DataFrame
    _source: str | None = None

    def _tables(self) -> list[Shown]:
        note = (
            "whittle is the fit's own choice. gain is over choosing at random, claimed is what the "
            f"model expected, and behind is how far a rule trails whittle. {BRACKETS}"
        )
        return [shown("Policies", self.policies, 10, note), shown("The fits", self.folds, 10)]


def _spans(clock: np.ndarray) -> list[tuple[float, float]]:
    rounds = np.unique(clock[clock >= 0])
    if len(rounds) < 3:
        raise InputError(
            "A backtest needs outcomes from at least 3 rounds. If the log has times, name them "
            "with --time."
        )
    cuts = np.unique(
        np.quantile(clock, _CUTS, method="higher").clip(rounds[1], rounds[-1])
    ).tolist()
    return list(zip(cuts, [*cuts[1:], np.inf], strict=True))


def _reach(terms: np.ndarray) -> np.ndarray:
    """Half of a 90% interval for the sum of independent clusters' terms [cluster, ...]."""
    terms = terms[terms.reshape(len(terms), -1).any(1)] if terms.any() else terms
    if len(terms) < 2:
        return np.full(terms.shape[1:], np.nan)
    # Where a few clusters carry the sum, its variance is as rough as if there were only those.
    freedom = 3 * (terms**2).sum(0) ** 2 / ((terms**4).sum(0) + 1e-300)
    return (
        special.stdtrit(freedom.clip(1, len(terms) - 1), 0.95)
        * terms.std(0, ddof=1)
        * len(terms) ** 0.5
    )


def _total(terms: np.ndarray, over: float) -> np.ndarray:
    """The sum of terms [way, cluster, ...], and the bounds of the widest way's interval."""
    total, reach = terms[0].sum(0), np.fmax.reduce([_reach(each) for each in terms])
    return np.array([total, total - reach, total + reach]) / over


def _support(folds: list[Fold], name: str) -> tuple[float, bool]:
    """The effective number of choices, and whether the log could make those that matter."""
    weights = np.concatenate([fold.policies[name].weights for fold in folds])
    wanted = sum(fold.policies[name].wanted for fold in folds)
    if wanted < 1e-9:  # the policy is the random one
        return float(len(weights)), True
    effective, reached = weights.sum() ** 2 / (weights @ weights + 1e-300), weights.sum() / wanted
    luck = 3 * weights.std() * len(weights) ** 0.5 / wanted
    return float(effective), bool(
        effective >= _ENOUGH and abs(reached - 1) <= np.clip(luck, 0.08, 0.35)
    )


def _policies(plan: Plan, folds: list[Fold]) -> pd.DataFrame:
    """For each policy and budget, with the fit's own first."""
    rounds, tables = sum(fold.rounds for fold in folds), []
    gains = {
        name: np.sum([fold.policies[name].gain for fold in folds], 0) for name in folds[0].policies
    }
    for name, gain in gains.items():
        effective, supported = _support(folds, name)
        blank = 1 if supported and not plan.doubt else np.nan
        table = {
            "policy": name,
            "budget": plan.budgets,
            **Interval(*blank * _total(gain, rounds)).columns("gain"),
            "claimed": sum(fold.policies[name].claimed for fold in folds) / rounds,
            **Interval(*blank * _total(gains[OWN] - gain, rounds)).columns("behind"),
            "effective_size": effective,
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables)


def backtest(
    family: str,
    data: Any,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **flags: Any,
) -> Backtest:
    """Would the advice have worked? Fits a log up to three points in time, and scores each fit
    on the rounds that follow.

    `data` and the `flags` are those of the family's `fit`. `workers`, `scheduler` and `progress`
    are as in `evaluate`.
    """
    found = families.family_named(family)
    check_executor(workers, scheduler)
    check_keywords(found.fit, flags, "keyword", f" for a {family} backtest")
    if flags.get("prior_only"):
        raise InputError("A backtest scores what a fit learns from the log. Leave out prior_only.")
    reading = found.backtests.read(data, found.backtests.defaults.with_keywords(flags))
    plan = found.backtests.plan(reading)
    spans = _spans(plan.clock)
    # A fit uses every core by itself, and later ones reuse what the first compiled.
    with executor(workers or 1, scheduler) as execute:
        folds = gathered(plan.score, spans, execute, progress)

    table, errors = _policies(plan, folds), np.sum([fold.errors for fold in folds], 0)
    if np.isnan(table["gain"].iloc[0]):
        table.loc[:, table.columns.str.startswith("behind")] = np.nan
    score = _total(errors[..., 1] - errors[..., 0], errors[0, :, 1].sum() or 1)
    by_fold = [
        (
            int(((plan.clock < start) & (plan.clock >= 0)).sum()),
            len(fold.inside),
            fold.inside.mean(),
        )
        for (start, _), fold in zip(spans, folds, strict=True)
    ]
    result = Backtest(
        family=family,
        advice=[],
        warnings=reading.table.notes,
        assumptions=plan.assumptions,
        settings={"columns": reading.table.used, "seed": reading.options.seed},
        coverage=float(np.concatenate([fold.inside for fold in folds]).mean()),
        score=Interval(*score).named(),
        policies=table.loc[[0]].drop(columns="budget").reset_index(drop=True),
        by_budget=table.iloc[:, :6].sort_values(["policy", "budget"], ignore_index=True)[
            : None if len(plan.budgets) > 1 else 0
        ],
        folds=pd.DataFrame(by_fold, columns=["fitted_rows", "scored_rows", "coverage"]),
        _source=reading.table.path,
    )
    result.advice.extend(verdicts.of_policies(found.backtests, result.policies, plan))
    result.advice.extend(
        verdicts.of_predictions(found.backtests, result.coverage, result.score, result.folds)
    )
    result.advice.append(plan.assumptions[0])
    if len(plan.budgets) > 1:
        result.settings["budget"] = int(plan.budgets[0])
    return announced(result)
