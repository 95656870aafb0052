"""The sampled model as a `Fit`, with its indices, tables and checks."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.progress import stage
from bayesbandit.inference.fit import Fit, posterior_dataset
from bayesbandit.inference.mixing import convergence
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics
from bayesbandit.inference.summaries import CLAIM, Interval, interval
from bayesbandit.restless.fitting import advice, checks, shares, summary
from bayesbandit.restless.fitting.direct import Direct, estimate_directly
from bayesbandit.restless.fitting.effects import Sites
from bayesbandit.restless.fitting.groups import arviz_groups
from bayesbandit.restless.fitting.log import RestlessLog
from bayesbandit.restless.fitting.model import absorbed
from bayesbandit.restless.fitting.posterior import ArmPosterior
from bayesbandit.restless.fitting.sampled import MOVE, Sampled, coordinates
from bayesbandit.restless.planning.indices import increments
from bayesbandit.tables.table import Table

_Z = 1.645
_CLEAR = 3  # standard deviations


def _unpooled(
    log: RestlessLog, direct: Direct, alpha: np.ndarray, seed: int
) -> tuple[np.ndarray, Interval]:
    """The population and the effect. An average of flat priors would pull both toward chance."""
    rng = np.random.default_rng(seed)
    drawn = rng.standard_gamma(alpha + log.counts.sum(0), (CHAINS * DRAWS, *log.counts.shape[1:]))
    estimate, se = direct.term("average") or (0.0, np.ptp(log.rewards) / _Z)
    effect = Interval(*np.array([estimate, estimate - _Z * se, estimate + _Z * se]))
    return absorbed(drawn / drawn.sum(-1, keepdims=True), log.absorbing), effect


def _detected(effect: Interval) -> bool:
    """At the usual 5% level: the 90% interval would claim an effect in one log in ten with none."""
    centre, lower, upper = map(float, effect)
    return abs(centre) > CLAIM / _Z * (centre - lower if centre > 0 else upper - centre)


def _gain(draws: np.ndarray) -> dict[str, float]:
    """The prior gives no chance to an action that does exactly the same for everyone, and so finds
    some gain even there. Only a clear gain keeps 0 out of its interval."""
    found = interval(draws).named()
    if draws.mean() < _CLEAR * draws.std():
        found["lower"] = min(found["lower"], 0.0)
    return found


def _sample_stats(found: Sampled) -> xr.Dataset:
    if found.samples is None:
        return posterior_dataset({"diverging": ((), np.zeros((CHAINS, DRAWS), bool))}, {})
    path = found.samples.path
    stats = {"diverging": found.samples.diverging, "energy": path.energy, "lp": -path.potential}
    return posterior_dataset({name: ((), each) for name, each in stats.items()}, {})


def _with_indices(
    sampled: Diagnostics, posterior: ArmPosterior, log: RestlessLog, seed: int
) -> Diagnostics:
    """For a user's prior, whose chains hold each arm's transitions. The check needs every draw, for
    which the indices of arms that leave are too slow, so it takes them to stay."""
    whole = posterior.under(log.rules._replace(ends=None))
    whole.draws = np.arange(whole.stored)

    def work(arms: np.ndarray, transitions: np.ndarray) -> Diagnostics:
        indices = whole.indices(transitions, arms).reshape(CHAINS, DRAWS, -1)
        return sampled.including({"index": indices})

    parts = whole.by_arms(np.arange(whole.arms), seed, work)
    return Diagnostics.worst(parts)._replace(divergences=sampled.divergences)


class _Listed(NamedTuple):
    tables: dict[str, pd.DataFrame]
    findings: dict[str, Any]
    data: dict[str, Any]


def _call_list(log: RestlessLog, posterior: ArmPosterior, budget: int, seed: int) -> _Listed:
    (arms, states), rules = log.counts.shape[:2], log.rules
    stage(f"Computing the indices of {len(posterior.draws):,} draws")
    by_arm = summary.arm_indices(posterior, np.arange(arms), seed)
    today = np.arange(arms), log.current
    eligible = (log.current >= 0) & ~log.absorbing[log.current]
    eligible &= ~rules.resting(arms) & ~rules.gone(arms)
    index = by_arm.indices.mean[today]
    listed, unbound = (
        summary.call_list(index, eligible, budget, seed, quotas) for quotas in (rules.quotas, None)
    )
    rivals, lists = np.where(eligible, log.current, -1), np.column_stack([listed, unbound])
    competition = summary.compete(posterior, rivals, lists, budget, seed + 1)
    current = log.current[:, None] == np.arange(states)
    rows = {
        "arm": np.repeat(log.arms, states),
        "state": np.tile(log.states, arms),
        **by_arm.indices.columns("index"),
        "prob_top": competition.prob_top.ravel(),
        "prob_indexable": by_arm.indexable.repeat(states),
        "borrowed": by_arm.borrowed.ravel(),
        "current": current.ravel(),
        "listed": (current & listed[:, None]).ravel(),
    }
    gains = {name: getattr(competition, name) for name in ("gain", "lasting_gain")}
    found = _Listed(
        {"summary": pd.DataFrame(rows)}, {name: _gain(g[:, 0]) for name, g in gains.items()}, {}
    )
    if rules.quotas is not None:
        for name, gain in zip(("quota_cost", "lasting_quota_cost"), gains.values(), strict=True):
            found.findings[name] = interval(gain[:, 1] - gain[:, 0]).named()
    if rules.group is not None:
        gain = increments(by_arm.transitions, log.rewards)[today]
        found.tables["groups"] = shares.group_table(rules, index, gain, eligible, listed, budget)
    if rules.group is not None or rules.ends is not None:
        found.data["mean_transitions"] = ("arm", *MOVE), by_arm.transitions
    return found


def trusted(found: Sampled) -> xr.Dataset:
    """The data to rank by. What an arm did under one action alone cannot be split into its baseline
    and its response."""
    data = found.data
    if "precision" in data and advice.seldom_both(data["count"].values):
        return data.assign({name: 0 * data[name] for name in Sites._fields})
    return data


def summarise(table: Table, log: RestlessLog, found: Sampled, settings: dict[str, Any]) -> Fit:
    seed, data, direct = settings["seed"], found.data, estimate_directly(log)
    posterior, visits = ArmPosterior(found.posterior, data), log.counts.sum((0, 2, 3))
    warnings, by_state = [*table.notes], None
    checked, missed = checks.check(log, posterior, seed)
    if found.samples is None:
        population, effect = _unpooled(log, direct, posterior.alpha, seed)
        missed = []  # a flat prior misses them all, as `advice` says
    else:
        population, by_state = summary.averages(posterior, seed)
        effect = interval(by_state @ visits / visits.sum())
    chains = population.reshape(CHAINS, DRAWS, *population.shape[1:])
    if found.samples is None or by_state is None:  # exact draws have no sampler to fail
        diagnostics = Diagnostics(*convergence({"population": chains}), 0)
    else:
        effects = np.column_stack([by_state, by_state @ visits]).reshape(CHAINS, DRAWS, -1)
        diagnostics = found.samples.diagnostics.including({"population": chains, "effect": effects})
        if "transitions" in found.posterior:
            diagnostics = _with_indices(diagnostics, posterior, log, seed)
        warnings += diagnostics.warning()
    data = trusted(found)
    posterior = ArmPosterior(found.posterior, data)
    listed = _call_list(log, posterior.under(log.rules), settings["budget"], seed)
    draws = found.posterior.assign(population=(("chain", "draw", *MOVE), chains))
    fit = Fit(
        family="restless",
        rows=log.rows,
        advice=[],
        warnings=[*warnings, *missed],
        assumptions=[],
        diagnostics=diagnostics._asdict(),
        findings={
            "effect": effect.named(),
            "effect_detected": _detected(effect),
            **listed.findings,
        },
        settings=settings,
        tables={
            **listed.tables,
            "population": summary.population_table(log, population),
            "direct": direct.table,
            "checks": checked,
        },
        posterior=draws.assign_coords({name: coordinates(log)[name] for name in MOVE}),
        sample_stats=_sample_stats(found),
        constant_data=data.assign(listed.data),
        _more_groups=arviz_groups(log, found, settings["acting_helps"], seed),
        _source=table.path,
    )
    return advice.advise(fit, log, direct, by_state)
