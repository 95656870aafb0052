"""`bayesbandit.restless.fit`: from a log to Whittle indices with their uncertainty."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbandit.core.errors import (
    InputError,
    announced,
    check_keywords,
    check_number,
    check_seed,
    warn,
)
from bayesbandit.core.fingerprint import Code, fingerprint
from bayesbandit.core.progress import showing_progress, stage
from bayesbandit.core.wording import spoken
from bayesbandit.decisions.budgets import default_budget
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.inference.user_priors import Prior
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Panel
from bayesbandit.restless.advice.results import summarise
from bayesbandit.restless.inference import bound, hierarchical, sampled
from bayesbandit.restless.inference.earlier import (
    Before,
    check_earlier,
    new_arms,
    round_checksums,
    stored_checksums,
)
from bayesbandit.restless.inference.priors import ModelOptions, choose
from bayesbandit.restless.inference.upgrading import datasets_of
from bayesbandit.restless.reading.log import read_log
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.words import doubts_first, in_own_words
from bayesbandit.tables.logs import Columns, Format, open_log


@dataclasses.dataclass(frozen=True, kw_only=True)
class MoveColumns(Columns):
    state: str | None = None
    action: str | None = None
    next_state: str | None = None
    ends: str | None = None
    group: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """How much the future counts, and the rules that a list must keep."""

    discount: float = 0.9
    budget: int | None = None
    cooldown: int | str = 0
    quota: Mapping[Any, int] | None = None


DEFAULTS = Options(MoveColumns(), Format(), ModelOptions(), Plan())


def fit(
    data: Any,
    *,
    arm: str | None = None,
    time: str | None = None,
    state: str | None = None,
    action: str | None = None,
    next_state: str | None = None,
    available: str | None = None,
    propensity: str | None = None,
    covariate: str | Sequence[str] | None = None,
    state_reward: Mapping[Any, float] | None = None,
    active: str | Sequence[str] | None = None,
    absorbing: str | Sequence[str] | None = None,
    discount: float = 0.9,
    budget: int | None = None,
    cooldown: int | str = 0,
    ends: str | None = None,
    group: str | None = None,
    quota: Mapping[Any, int] | None = None,
    prior: Prior = None,
    prior_only: bool = False,
    acting_helps: bool = False,
    model: Code | None = None,
    keep_totals: bool = False,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each arm's transitions to a log, given as a path or a pandas or Polars frame.

    The keywords are the flags of `bayesbandit fit restless`. A column that is not named is sought
    under the keyword's own name.

    arm, time, state, action: the columns of who, when, the state seen and the action then taken.
    next_state, covariate: the column of the state a round later, and one or more of arms' traits.
    available, propensity: the columns that say whether a choice could be made, and the chance of
        the action that the row logs.
    state_reward, active: each state's worth, and the action that counts as acting, unless both
        are yes/no or 0/1.
    absorbing: the states that nobody leaves, beside those that the log shows to be.
    discount: for each round of the future; 1 means average reward.
    budget: how many arms are acted on a round, by default as in the log's average round.
    cooldown: the rounds of rest after a call, or "once".
    ends, group: the columns of the time at which an arm leaves, and of its group.
    quota: the fewest calls a round for some of the groups.
    prior: priors in place of the model's own, as {name: (low, high) or a distribution}, where the
        range holds 90%; an earlier fit or its file; a list of those; or "independent".
    prior_only: whether to draw from the priors alone, before the data count.
    acting_helps: whether to expect acting to help.
    model: instead of the built-in priors, a NumPyro prior or a file that defines one.
    keep_totals: whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    options = Options(
        MoveColumns(
            arm=arm,
            time=time,
            state=state,
            action=action,
            next_state=next_state,
            available=available,
            propensity=propensity,
            ends=ends,
            group=group,
            covariate=covariate,
        ),
        Format(
            period=period,
            date_order=date_order,
            decimal=decimal,
            encoding=encoding,
            keep_totals=keep_totals,
        ),
        ModelOptions(
            state_reward=state_reward,
            active=active,
            absorbing=absorbing,
            prior=prior,
            prior_only=prior_only,
            acting_helps=acting_helps,
            model=model,
        ),
        Plan(discount=discount, budget=budget, cooldown=cooldown, quota=quota),
        seed,
    )
    with showing_progress():
        table, log, options, priors = reading = read(data, options)
        settings = {
            "columns": dict(table.used),
            "period": table.period,
            "prior": priors.kind,
            "prior_only": bool(prior_only),
            "model_hash": None if model is None else fingerprint(model),
            "covariates": log.scaling,
            "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
            "absorbing": [name for name, on in zip(log.states, log.absorbing, strict=True) if on],
            "acting_helps": bool(acting_helps),
            "discount": options.plan.discount,
            "budget": options.plan.budget,
            "seed": options.seed,
            **log.rules.settings(),
        }
        found = summarise(table, log, sample(reading), settings)
    earlier = priors.earlier
    seen = np.append(stored_checksums(earlier), [] if prior_only else round_checksums(log))
    found.constant_data["checksums"] = "checksum", seen
    found = extended(
        found, advice=default_budget(budget, log.usual)[1], warnings=new_arms(earlier, log)
    )
    return announced(in_own_words(doubts_first(found, table), table, table.dated))


def model(data: Any, **keywords: Any) -> Callable[[], None]:
    """The NumPyro model with a log's data bound, for `NUTS`, `Predictive` or `SVI`.

    `data` and the `keywords` are those of `fit`. The model takes no arguments, and samples every
    person. Its site `transitions` [arm, state, action, next_state] is for the coming round, with
    the arms in the order of `Fit.arms` and the states in order of reward.
    """
    check_keywords(fit, keywords, "keyword", " for a restless model")
    table, log, options, priors = reading = read(data, DEFAULTS.with_keywords(keywords))
    asked = options.model
    warn(*map(spoken, table.notes))
    if priors.kind == "hierarchical":
        return bound.built_in(*_set_up(reading), asked.prior_only)
    return bound.whole_prior(log, asked.model, asked.acting_helps, asked.prior_only)


def read(data: Any, options: Options[ModelOptions, Plan], choices: bool = False) -> Reading:
    asked, plan, seed = options.model, options.plan, check_seed(options.seed)
    asked = dataclasses.replace(
        asked, acting_helps=bool(asked.acting_helps), prior_only=bool(asked.prior_only)
    )
    discount = check_number("--discount", plan.discount, 0.01, 1)
    if not isinstance(asked.state_reward, Mapping | None):
        raise InputError('state_reward maps states to numbers, as in {"poor": 0, "good": 1}.')
    priors = choose(asked, bool(options.columns.covariate))
    table = open_log(data, options.columns, options.format)
    log = read_log(table, asked.state_reward, asked.active, asked.absorbing, choices)
    table.release()
    if priors.earlier is not None:
        check_earlier(priors.earlier, log)
    budget = default_budget(plan.budget, log.usual)[0]
    rules = log.rules.amended(plan.cooldown, plan.quota, budget, discount)
    plan = dataclasses.replace(plan, discount=discount, budget=budget)
    options = dataclasses.replace(options, model=asked, plan=plan, seed=seed)
    return Reading(table, log._replace(rules=rules), options, priors)


def _set_up(reading: Reading) -> tuple[Panel, Priors]:
    _, stated, earlier = reading.priors
    before = None if earlier is None else Before(earlier, *datasets_of(earlier))
    return hierarchical.set_up(reading.log, reading.options.model.acting_helps, stated, before)


def sample(reading: Reading) -> sampled.Sampled:
    _, log, options, priors = reading
    asked, discount, seed = options.model, options.plan.discount, options.seed
    stage(f"Sampling the transitions of {len(log.arms):,} arms")
    if asked.model is not None:
        return sampled.own(log, discount, asked.model, seed, asked.prior_only)
    if priors.kind == "independent":
        return sampled.independent(log, discount, asked.acting_helps, asked.prior_only)
    return hierarchical.hierarchical(log, *_set_up(reading), discount, seed, asked.prior_only)
