"""`bayesbandit.restless.fit`: from a log to a list of whom to act on, with its uncertainty.

It takes three steps. `read` turns the log into moves, and the keywords into a kind of prior.
`sample` draws the posterior of the transitions. `summarise` ranks the arms by their Whittle
indices, checks the model and writes the advice.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbandit.core.errors import (
    InputError,
    check_keywords,
    check_number,
    check_seed,
    warn,
    with_warnings_logged,
)
from bayesbandit.core.fingerprint import Code, fingerprint
from bayesbandit.core.progress import showing_progress, stage
from bayesbandit.core.wording import as_typed
from bayesbandit.decisions.budgets import default_budget
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.inference.user_priors import Prior
from bayesbandit.restless.advice.results import summarise
from bayesbandit.restless.reading.log import RestlessLog, read_log
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.words import in_own_words
from bayesbandit.tables.logs import ROLES, Format, open_log
from bayesbandit.transitions.fitting import earlier
from bayesbandit.transitions.fitting.options import ModelOptions, choose_prior
from bayesbandit.transitions.fitting.prior import Inference, TransitionPrior, constant_data


@dataclasses.dataclass(frozen=True)
class Plan:
    """These keywords say how much the future counts, and which rules a list must keep."""

    discount: float = 0.9
    budget: int | None = None
    cooldown: int | str = 0
    quota: Mapping[Any, int] | None = None
    cost: float | None = None


_ROLES = *ROLES, "state", "action", "next_state", "ends", "group"
DEFAULTS = Options(dict.fromkeys(_ROLES), Format(), ModelOptions(), Plan())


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
    cost: float | None = None,
    cooldown: int | str = 0,
    ends: str | None = None,
    group: str | None = None,
    quota: Mapping[Any, int] | None = None,
    prior: Prior = None,
    prior_only: bool = False,
    acting_helps: bool = False,
    model: Code | None = None,
    minimise: bool = False,
    keep_totals: bool = False,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each arm's transitions to a log, and list the arms that are most worth acting on.

    The keywords are the flags of `bayesbandit fit restless`. A column that is not named is sought
    under the keyword's own name.

    Parameters
    ----------
    data
        The log, as a path or a pandas or Polars frame, with a row for each arm and round.
    arm, time, state, action
        The columns of who, when, the state seen and the action then taken.
    next_state
        The column of the state a round later. Without it, that comes from the arm's next row.
    available, propensity
        The columns of whether a choice could be made, and of the chance of the row's action.
    covariate
        One or more columns that describe the arms.
    state_reward
        Each state's worth, as {state: reward}, unless the states are yes/no or 0/1.
    active
        The action that counts as acting, unless the actions are yes/no or 0/1.
    absorbing
        The states that nobody leaves, beside those that the log shows to be so.
    discount
        The worth of the next round against this one; 1 means average reward.
    budget
        How many arms are acted on a round. By default it is as in the log's average round.
    cost
        What a call costs, in units of reward. The list then leaves out those whose index is below
        it, unless a quota needs them. By default the list fills the budget.
    cooldown
        The rounds of rest after a call, or "once".
    ends, group
        The columns of the time at which an arm leaves, and of its group.
    quota
        The fewest calls a round for some of the groups, as {group: calls}.
    prior
        Priors in place of the model's own, as {name: (low, high) or a distribution}, where the
        range holds 90%; an earlier fit or its file; a list of those; or "independent".
    prior_only
        Whether to draw from the priors alone, before the data count.
    acting_helps
        Whether to expect acting to help.
    model
        A NumPyro prior of your own in place of the built-in ones, or a file that defines one.
    minimise
        Whether a lower state is better, as where 1 means a relapse. A state's reward is then the
        negative of its worth.
    keep_totals
        Whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding
        How to read dates, numbers and text, as the manual's page on logs explains.
    seed
        The seed of the random numbers.

    Returns
    -------
    Fit
        Its `summary` has each arm's Whittle index in each state, and marks those who are `listed`.
        `gain` is what that list adds over a random one, and `verdict` says whether to act on it.
        `by_budget` has what the list of each number of calls adds over no calls.

    Examples
    --------
    >>> from bayesbandit import restless
    >>> log = restless.simulate(arms=10, rounds=30).log
    >>> fit = restless.fit(log, budget=3, prior="independent")
    >>> len(fit.summary.query("listed"))
    3
    """
    options = Options(
        {
            "arm": arm,
            "time": time,
            "available": available,
            "propensity": propensity,
            "covariate": covariate,
            "state": state,
            "action": action,
            "next_state": next_state,
            "ends": ends,
            "group": group,
        },
        Format(period, date_order, decimal, encoding, keep_totals),
        ModelOptions(
            state_reward, active, absorbing, prior, prior_only, acting_helps, model, minimise
        ),
        Plan(discount, budget, cooldown, quota, cost),
        seed,
    )
    with showing_progress():
        reading = read(data, options)
        table, log = reading.table, reading.log
        notes = earlier.new_arms(reading.priors.earlier, log)
        result = summarise(table, log, sample(reading), _settings(reading), notes)

    # A later fit that starts from this one checks by these that no round counts twice.
    earlier_fit = reading.priors.earlier
    own = np.empty(0) if prior_only else earlier.round_checksums(log)
    checksums = np.append(earlier.stored_checksums(earlier_fit), own)
    result.constant_data["checksums"] = "checksum", checksums
    result = extended(result, details=default_budget(budget, log.usual)[1])
    return with_warnings_logged(in_own_words(result, table, table.dated))


def model(data: Any, **keywords: Any) -> Callable[[], None]:
    """Give the NumPyro model that `fit` samples, for your own `NUTS`, `Predictive` or `SVI`.

    Parameters
    ----------
    data
        The log, as for `fit`.
    **keywords
        Any of the keywords of `fit`.

    Returns
    -------
    callable
        A model of no arguments, which samples every person. Its site `transitions` [arm, state,
        action, next_state] is for the coming round, with the arms in the order of `Fit.arms` and
        the states in order of reward.

    Examples
    --------
    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> from bayesbandit import restless
    >>> model = restless.model(restless.simulate(arms=5, rounds=4).log)
    >>> predict = jax.jit(Predictive(model, num_samples=10))
    >>> predict(jax.random.key(0))["transitions"].shape
    (10, 5, 2, 2, 2)
    """
    check_keywords(fit, keywords, "keyword", " for a restless model")
    table, log, options, prior = read(data, DEFAULTS.with_keywords(keywords))
    warn(*map(as_typed, table.notes))
    return prior.model(log, options.model.prior_only)


def read(
    data: Any, options: Options[ModelOptions, Plan], choices: bool = False
) -> Reading[RestlessLog, TransitionPrior]:
    """Check the options, and read the log. With `choices`, keep what a backtest needs as well."""
    asked, plan = options.model, options.plan
    seed = check_seed(options.seed)
    discount = check_number("--discount", plan.discount, 0.01, 1)
    if choices and plan.cost is not None:
        raise InputError(
            "A backtest compares lists of the same length, which cost the same. Leave out --cost."
        )
    if not isinstance(asked.state_reward, Mapping | None):
        raise InputError('state_reward maps states to numbers, as in {"poor": 0, "good": 1}.')
    prior = choose_prior(asked, bool(options.columns["covariate"]))
    table = open_log(data, options.columns, options.format)
    log = read_log(
        table, asked.state_reward, asked.active, asked.absorbing, choices, asked.minimise
    )
    if not options.keep_cells:
        table.release()
    if prior.earlier is not None:
        earlier.check_earlier(prior.earlier, log)
    budget, _ = default_budget(plan.budget, log.usual)
    rules = log.rules.amended(plan.cooldown, plan.quota, budget, discount).charging(plan.cost)
    plan = dataclasses.replace(plan, discount=discount, budget=budget)
    options = dataclasses.replace(options, plan=plan, seed=seed)
    return Reading(table, dataclasses.replace(log, rules=rules), options, prior)


def sample(reading: Reading[RestlessLog, TransitionPrior]) -> Inference:
    """Draw the posterior of the transitions, under the prior that was asked for."""
    _, log, options, prior = reading
    stage(f"Sampling the transitions of {len(log.arms):,} arms")
    data = log.rules.stored_in(constant_data(log, options.plan.discount))
    return prior.sample(log, data, options.seed, options.model.prior_only)


def _settings(reading: Reading[RestlessLog, TransitionPrior]) -> dict[str, Any]:
    table, log, options, prior = reading
    asked = options.model
    return {
        "columns": dict(table.used),
        "layout": table.layout,
        "period": table.period,
        "prior": prior.kind,
        "prior_only": bool(asked.prior_only),
        "model_hash": None if asked.model is None else fingerprint(asked.model),
        "covariates": log.scaling,
        "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
        "absorbing": [name for name, on in zip(log.states, log.absorbing, strict=True) if on],
        "acting_helps": bool(asked.acting_helps),
        "minimise": bool(asked.minimise),
        "discount": options.plan.discount,
        "budget": options.plan.budget,
        "seed": options.seed,
        **log.rules.settings(),
    }
