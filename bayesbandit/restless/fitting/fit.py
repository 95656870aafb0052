"""`bayesbandit.restless.fit`: from a log to Whittle indices with their uncertainty."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesbandit.core.errors import InputError, announced, check_choice, check_number, check_seed
from bayesbandit.core.fingerprint import Code, fingerprint
from bayesbandit.core.progress import showing_progress, stage
from bayesbandit.inference.budgets import default_budget
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.inference.scoring import Reading
from bayesbandit.inference.words import doubts_first, in_own_words
from bayesbandit.restless.fitting import sampled
from bayesbandit.restless.fitting.log import RestlessLog, read_log
from bayesbandit.restless.fitting.results import summarise
from bayesbandit.tables.logs import open_log

PRIORS = ("hierarchical", "independent")
_ROLES = "arm", "time", "state", "action", "next_state", "available", "propensity", "ends", "group"


def _check_choices(
    prior: str | None, acting_helps: bool, code: Code | None, covariate: Any
) -> None:
    if prior is not None:
        check_choice("prior", prior, PRIORS)
    if code is not None and (prior is not None or acting_helps):
        raise InputError(
            "--model replaces the built-in priors. Leave out --prior and --acting-helps."
        )
    if prior == "independent" and covariate:
        raise InputError("The independent prior cannot use covariates. Leave out one or the other.")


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
    prior: str | None = None,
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
    prior, acting_helps: "hierarchical" or "independent", and whether to expect acting to help.
    model: instead of those two, a NumPyro prior or a file that defines one.
    keep_totals: whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    with showing_progress():
        table, log, flags = read(locals())
        settings = {
            "columns": dict(table.used),
            "period": table.period,
            "prior": "custom" if model is not None else prior or PRIORS[0],
            "model_hash": None if model is None else fingerprint(model),
            "covariates": log.scaling,
            "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
            "absorbing": [name for name, on in zip(log.states, log.absorbing, strict=True) if on],
            **{name: flags[name] for name in ("acting_helps", "discount", "budget", "seed")},
            **log.rules.settings(),
        }
        found = summarise(table, log, sample(log, flags), settings)
    found = extended(found, advice=default_budget(budget, log.usual)[1])
    return announced(in_own_words(doubts_first(found, table), table, table.dated))


def read(given: dict[str, Any], choices: bool = False) -> Reading:
    flags: dict[str, Any] = given | {
        "seed": check_seed(given["seed"]),
        "discount": check_number("--discount", given["discount"], 0.01, 1),
        "acting_helps": bool(given["acting_helps"]),
    }
    if not isinstance(flags["state_reward"], Mapping | None):
        raise InputError('state_reward maps states to numbers, as in {"poor": 0, "good": 1}.')
    _check_choices(flags["prior"], flags["acting_helps"], flags["model"], flags["covariate"])
    table = open_log(flags, _ROLES)
    log = read_log(table, flags["state_reward"], flags["active"], flags["absorbing"], choices)
    table.release()
    flags["budget"] = default_budget(flags["budget"], log.usual)[0]
    rules = log.rules.amended(
        *(flags[name] for name in ("cooldown", "quota", "budget", "discount"))
    )
    return Reading(table, log._replace(rules=rules), flags)


def sample(log: RestlessLog, flags: dict[str, Any]) -> sampled.Sampled:
    stage(f"Sampling the transitions of {len(log.arms):,} arms")
    if flags["model"] is not None:
        return sampled.own(log, flags["discount"], flags["model"], flags["seed"])
    if flags["prior"] == "independent":
        return sampled.independent(log, flags["discount"], flags["acting_helps"])
    return sampled.hierarchical(log, flags["discount"], flags["acting_helps"], flags["seed"])
