"""`bayesbandit.backtest`: fit on a log's past, and score on what came after."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit import families
from bayesbandit.core.errors import InputError, check_keywords, with_warnings_logged
from bayesbandit.decisions.gains import Gain
from bayesbandit.decisions.scoring import OWN, Fold, Scorer, Span
from bayesbandit.evaluation import own_rules, verdicts
from bayesbandit.evaluation.answer import Answer
from bayesbandit.evaluation.executors import check_executor, executor
from bayesbandit.evaluation.own_rules import Rule
from bayesbandit.evaluation.progress import gathered
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.intervals import Interval

_CUTS = 0.4, 0.6, 0.8  # shares of the rows
_ENOUGH = 50  # effective choices


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Backtest(Answer):
    """A backtest holds how a fit did on outcomes that it had not seen.

    Attributes
    ----------
    coverage : float
        The share of later outcomes that fell in their 90% predictive intervals.
    score : dict
        The share of a plain model's squared error that the fit removes: its `mean`, and the
        `lower` and `upper` ends of its 90% interval.
    policies : pandas.DataFrame
        For the fit's own choice ("whittle"), some simple rules, "send nothing" and your own rules:
        the `gain` over choosing at random, what the model `claimed`, how far each is `behind` the
        fit's choice, and the `effective_size` of the evidence. A gain that the log cannot show is
        missing.
    by_budget : pandas.DataFrame
        In restless, the same gains at other budgets.
    folds : pandas.DataFrame
        The `fitted_rows`, `scored_rows` and `coverage` of each fit.
    advice, warnings, assumptions : list of str
        The verdict in words, and what it rests on.
    settings : dict
        The columns that were read, the seed and any budget.
    """

    coverage: float
    score: dict[str, float]
    policies: pd.DataFrame
    by_budget: pd.DataFrame
    folds: pd.DataFrame
    _source: str | None = None

    def _tables(self) -> list[TextTable]:
        note = (
            "whittle is the fit's own choice. gain is over choosing at random, claimed is what the "
            f"model expected, and behind is how far a rule trails whittle. {BRACKETS}"
        )
        return [
            text_table("Policies", self.policies, len(self.policies), note),
            text_table("The fits", self.folds, 10),
        ]


def _spans(clock: np.ndarray) -> list[Span]:
    rounds = np.unique(clock[clock >= 0])
    if len(rounds) < 3:
        raise InputError(
            "A backtest needs outcomes from at least 3 rounds. If the log has times, name them "
            "with --time."
        )
    cuts = np.unique(np.quantile(clock, _CUTS, method="higher").clip(rounds[1])).tolist()
    return list(itertools.pairwise([*cuts, np.inf]))


def _margin(terms: np.ndarray) -> np.ndarray:
    """Give half of a 90% interval for the sum of independent clusters' terms [cluster, ...]."""
    if terms.any():
        terms = terms[terms.reshape(len(terms), -1).any(1)]
    if len(terms) < 2:
        return np.full(terms.shape[1:], np.nan)
    # Where a few clusters carry the sum, its variance is as rough as if there were only those.
    freedom = 3 * (terms**2).sum(0) ** 2 / ((terms**4).sum(0) + 1e-300)
    quantile = special.stdtrit(freedom.clip(1, len(terms) - 1), 0.95)
    return quantile * terms.std(0, ddof=1) * np.sqrt(len(terms))


def _total(terms: np.ndarray) -> Interval:
    """Add up terms [clustering, cluster, ...], with the interval of the widest clustering."""
    total, margin = terms[0].sum(0), np.fmax.reduce([_margin(each) for each in terms])
    return Interval(total, total - margin, total + margin)


def _over_folds(gains: list[Gain]) -> Gain:
    terms, claimed, weights, expected_weight = zip(*gains, strict=True)
    return Gain(np.sum(terms, 0), np.sum(claimed, 0), np.concatenate(weights), sum(expected_weight))


def _support(gain: Gain) -> tuple[float, bool]:
    """Give the effective number of choices, and whether the log could make those that matter."""
    weights = gain.weights
    if gain.expected_weight < 1e-9:  # the policy is the random one
        return float(len(weights)), True
    effective = weights.sum() ** 2 / (weights @ weights + 1e-300)
    # Choices that had no chance leave the weights short of their expected total.
    discrepancy = abs(weights.sum() / gain.expected_weight - 1)
    se = weights.std() * np.sqrt(len(weights)) / gain.expected_weight
    return float(effective), bool(
        effective >= _ENOUGH and discrepancy <= np.clip(3 * se, 0.08, 0.35)
    )


def _policy_table(scorer: Scorer, folds: list[Fold], rules: list[str]) -> pd.DataFrame:
    """Give a row for each policy and budget, with the fit's own first."""
    occasions, tables = sum(fold.occasions for fold in folds), []
    gains = {name: _over_folds([fold.gains[name] for fold in folds]) for name in folds[0].gains}
    for name in (*scorer.policies, *rules):
        if (gain := gains.get(name)) is None:
            tables.append(pd.DataFrame({"policy": name, "budget": scorer.budgets}))
            continue
        effective_size, supported = _support(gain)
        terms = gain.terms if supported and not scorer.doubt else np.nan * gain.terms
        table = {
            "policy": name,
            "budget": scorer.budgets,
            **_total(terms / occasions).columns("gain"),
            "claimed": gain.claimed / occasions,
            **_total((gains[OWN].terms - terms) / occasions).columns("behind"),
            "effective_size": effective_size,
        }
        tables.append(pd.DataFrame(table))
    policies = pd.concat(tables, ignore_index=True)
    if np.isnan(policies["gain"][0]):
        policies[["behind", "behind_lower", "behind_upper"]] = np.nan
    return policies


def _fold_table(clock: np.ndarray, spans: list[Span], folds: list[Fold]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "fitted_rows": [((clock >= 0) & (clock < cut)).sum() for cut, _ in spans],
            "scored_rows": [len(fold.covered) for fold in folds],
            "coverage": [fold.covered.mean() for fold in folds],
        }
    )


def _error_removed(folds: list[Fold]) -> Interval:
    errors = np.sum([fold.errors for fold in folds], 0)
    plain = np.sum([fold.plain_errors for fold in folds], 0)
    return _total((plain - errors) / (plain[0].sum() or 1))


def backtest(
    family: str,
    data: Any,
    *,
    rule: Rule | Sequence[Rule] | Mapping[str, Rule] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **flags: Any,
) -> Backtest:
    """Fit a log up to three points in time, and score each fit on the rounds that follow.

    Parameters
    ----------
    family : {"nudging", "recharging", "restless", "fatigue"}
        The kind of log.
    data : path, DataFrame or mapping of columns
        The log, as for the family's `fit`. It needs at least 3 rounds.
    rule : str or function, or a list or dict of them, optional
        Your own rule, to score beside the fit's. It is a column's name, or a function that takes
        the log's rows as a DataFrame and returns such a column. A dict's keys name the rules. In
        restless the column holds a score, with the highest called first, or yes or no. Elsewhere it
        holds the label that the rule would have chosen, or yes or no for whether to send. It must
        use only what was known before each row's choice.
    workers, scheduler, progress
        As in `evaluate`.
    **flags
        The keywords of the family's `fit`.

    Returns
    -------
    Backtest
        How well the fits predicted, what their choices would have gained, and a verdict.

    Examples
    --------
    >>> from bayesbandit import restless
    >>> log = restless.simulate(arms=40, rounds=12).log
    >>> result = backtest("restless", log, prior="independent")
    >>> result.policies["policy"].tolist()
    ['whittle', 'worst state first', 'best state first', 'longest since a call', 'send nothing']
    >>> log["priority"] = -log["state"]
    >>> result = backtest("restless", log, rule="priority", prior="independent")
    >>> result.policies["policy"].iloc[-1]
    'priority'
    """
    named = families.family_named(family)
    backtests = named.backtests
    check_executor(workers, scheduler)
    check_keywords(named.fit, flags, "keyword", f" for a {family} backtest")
    if flags.get("prior_only"):
        raise InputError("A backtest scores what a fit learns from the log. Leave out prior_only.")
    asked, options = own_rules.by_name(rule), backtests.defaults.with_keywords(flags)
    reading = backtests.read(data, dataclasses.replace(options, keep_cells=True))
    scorer = backtests.scorer(reading)
    spans = _spans(scorer.clock)
    later = (scorer.clock >= spans[0][0]) & ~np.isnan(scorer.decisions.outcome)
    rules = own_rules.read_rules(asked, data, reading.table, scorer, later)
    reading.table.release()
    scores = {name: each.scores for name, each in rules.items() if not each.refusal}
    # A fit uses every core by itself, and later ones reuse what the first compiled.
    with executor(workers or 1, scheduler) as execute:
        folds = gathered(functools.partial(scorer.score, scores), spans, execute, progress)

    table = _policy_table(scorer, folds, list(rules))
    policies = table[:: len(scorer.budgets)].drop(columns="budget").reset_index(drop=True)
    by_budget = table.loc[:, :"claimed"].sort_values(["policy", "budget"], ignore_index=True)
    settings = {"columns": reading.table.used, "seed": reading.options.seed}
    if len(scorer.budgets) > 1:
        settings["budget"] = int(scorer.budgets[0])
    else:
        by_budget = by_budget[:0]
    covered, score = np.concatenate([fold.covered for fold in folds]), _error_removed(folds)
    result = Backtest(
        family=family,
        advice=[
            *verdicts.of_policies(backtests, policies[: len(scorer.policies)], scorer),
            *(verdicts.of_own_rule(backtests, policies, *each) for each in rules.items()),
            verdicts.of_coverage(covered),
            verdicts.of_score(backtests, score),
            *verdicts.of_nothing(policies, scorer),
            scorer.assumptions[0],
        ],
        warnings=reading.table.notes,
        assumptions=scorer.assumptions,
        settings=settings,
        coverage=float(covered.mean()),
        score=score.named(),
        policies=policies,
        by_budget=by_budget,
        folds=_fold_table(scorer.clock, spans, folds),
        _source=reading.table.path,
    )
    return with_warnings_logged(result)
