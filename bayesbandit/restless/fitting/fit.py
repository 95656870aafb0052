"""`bayesbandit.restless.fit`: from a log to Whittle indices with their uncertainty."""

import inspect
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
from bayesbandit.inference.budgets import default_budget
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.inference.scoring import Reading
from bayesbandit.inference.stated import Prior
from bayesbandit.inference.words import doubts_first, in_own_words
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Panel
from bayesbandit.restless.fitting import bound, hierarchical, sampled
from bayesbandit.restless.fitting.earlier import (
    Before,
    check_earlier,
    new_arms,
    round_checksums,
    stored_checksums,
)
from bayesbandit.restless.fitting.log import RestlessLog, read_log
from bayesbandit.restless.fitting.priors import choose
from bayesbandit.restless.fitting.results import summarise
from bayesbandit.restless.fitting.upgrading import datasets_of
from bayesbandit.tables.logs import open_log

_ROLES = "arm", "time", "state", "action", "next_state", "available", "propensity", "ends", "group"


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
    with showing_progress():
        table, log, flags = read(locals())
        settings = {
            "columns": dict(table.used),
            "period": table.period,
            "prior": flags["chosen"].kind,
            "prior_only": flags["prior_only"],
            "model_hash": None if model is None else fingerprint(model),
            "covariates": log.scaling,
            "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
            "absorbing": [name for name, on in zip(log.states, log.absorbing, strict=True) if on],
            **{name: flags[name] for name in ("acting_helps", "discount", "budget", "seed")},
            **log.rules.settings(),
        }
        found = summarise(table, log, sample(log, flags), settings)
    earlier = flags["chosen"].earlier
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
    arguments = inspect.signature(fit).bind(data, **keywords)
    arguments.apply_defaults()
    table, log, flags = read(arguments.arguments)
    warn(*map(spoken, table.notes))
    if flags["chosen"].kind == "hierarchical":
        return bound.built_in(*_set_up(log, flags), flags["prior_only"])
    return bound.whole_prior(log, flags["model"], flags["acting_helps"], flags["prior_only"])


def read(given: dict[str, Any], choices: bool = False) -> Reading:
    flags: dict[str, Any] = given | {
        "seed": check_seed(given["seed"]),
        "discount": check_number("--discount", given["discount"], 0.01, 1),
        "acting_helps": bool(given["acting_helps"]),
        "prior_only": bool(given["prior_only"]),
    }
    if not isinstance(flags["state_reward"], Mapping | None):
        raise InputError('state_reward maps states to numbers, as in {"poor": 0, "good": 1}.')
    flags["chosen"] = choose(flags)
    table = open_log(flags, _ROLES)
    log = read_log(table, flags["state_reward"], flags["active"], flags["absorbing"], choices)
    table.release()
    if flags["chosen"].earlier is not None:
        check_earlier(flags["chosen"].earlier, log)
    flags["budget"] = default_budget(flags["budget"], log.usual)[0]
    rules = log.rules.amended(
        *(flags[name] for name in ("cooldown", "quota", "budget", "discount"))
    )
    return Reading(table, log._replace(rules=rules), flags)


def _set_up(log: RestlessLog, flags: dict[str, Any]) -> tuple[Panel, Priors]:
    _, stated, earlier = flags["chosen"]
    before = None if earlier is None else Before(earlier, *datasets_of(earlier))
    return hierarchical.set_up(log, flags["acting_helps"], stated, before)


def sample(log: RestlessLog, flags: dict[str, Any]) -> sampled.Sampled:
    stage(f"Sampling the transitions of {len(log.arms):,} arms")
    discount, seed, prior_only = (flags[name] for name in ("discount", "seed", "prior_only"))
    if flags["model"] is not None:
        return sampled.own(log, discount, flags["model"], seed, prior_only)
    if flags["chosen"].kind == "independent":
        return sampled.independent(log, discount, flags["acting_helps"], prior_only)
    return hierarchical.hierarchical(log, *_set_up(log, flags), discount, seed, prior_only)
