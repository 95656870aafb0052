"""The sampled model as a `Fit`, with its indices, tables and checks."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics
from bayesbandit.models.priors import Z90
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.models.transitions import absorbed
from bayesbandit.restless.advice import checks, summary, words
from bayesbandit.restless.advice.arviz_groups import arviz_groups
from bayesbandit.restless.advice.direct import Direct, estimate_directly
from bayesbandit.restless.advice.explaining import covariate_table
from bayesbandit.restless.advice.listing import todays_list
from bayesbandit.restless.advice.verdict import judge
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.inference.sampled import MOVE, Sampled, coordinates
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import Fit, extended, posterior_dataset
from bayesbandit.results.intervals import CLAIM, Interval, interval
from bayesbandit.tables.table import Table

_MANY_STATES_DRAWS = 250  # of the population's matrices, which are then too large to store


class _Averages(NamedTuple):
    population: np.ndarray  # [draw, state, action, next_state]
    by_state: np.ndarray | None  # [draw, state]: the effect, if there is a model of it
    effect: Interval


def _averages(
    log: RestlessLog, posterior: ArmPosterior, direct: Direct | None, seed: int
) -> _Averages:
    """An average of flat priors would pull all toward chance, so with a `direct` estimate the
    population is that of the pooled counts, and the effect is that estimate."""
    few = len(log.states) <= FEW_STATES
    draws = np.arange(0, posterior.stored, 1 if few else posterior.stored // _MANY_STATES_DRAWS)
    if direct is None:
        population, by_state = summary.averages(posterior, draws, seed)
        visits = log.counts.sum((0, 2, 3))
        return _Averages(population, by_state, interval(by_state @ visits / visits.sum()))
    alpha = posterior.alpha + log.counts.sum(0)
    drawn = np.random.default_rng(seed).standard_gamma(alpha, (len(draws), *alpha.shape))
    estimate, se = direct.term("average") or (0.0, np.ptp(log.rewards) / Z90)
    effect = Interval(*np.array([estimate, estimate - Z90 * se, estimate + Z90 * se]))
    return _Averages(absorbed(drawn / drawn.sum(-1, keepdims=True), log.absorbing), None, effect)


def effect_findings(effect: Interval) -> dict[str, Any]:
    """It is detected at the usual 5% level: the 90% interval would claim an effect in one log in
    ten with none."""
    centre, lower, upper = map(float, effect)
    detected = abs(centre) > CLAIM / Z90 * (centre - lower if centre > 0 else upper - centre)
    return {"effect": effect.named(), "effect_detected": detected}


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


def _diagnostics(
    log: RestlessLog, found: Sampled, posterior: ArmPosterior, averages: _Averages, seed: int
) -> Diagnostics:
    if found.samples is None:  # exact draws have no sampler to fail
        return Diagnostics(1.0, float(CHAINS * DRAWS), 0)
    diagnostics = found.samples.diagnostics
    if len(averages.population) == posterior.stored and averages.by_state is not None:
        effect = averages.by_state @ log.counts.sum((0, 2, 3))
        derived = {"population": averages.population, "by_state": averages.by_state, "all": effect}
        diagnostics = diagnostics.including(
            {name: x.reshape(CHAINS, DRAWS, *x.shape[1:]) for name, x in derived.items()}
        )
    if "transitions" in found.draws.posterior:
        return _with_indices(diagnostics, posterior, log, seed)
    return diagnostics


def summarise(table: Table, log: RestlessLog, found: Sampled, settings: dict[str, Any]) -> Fit:
    seed, prior_only, (draws, data) = settings["seed"], settings["prior_only"], found.draws
    posterior, direct = ArmPosterior(draws, data), estimate_directly(log)
    flat = settings["prior"] == "independent" and not prior_only
    averages = _averages(log, posterior, direct if flat else None, seed)
    diagnostics = _diagnostics(log, found, posterior, averages, seed)
    listed = todays_list(posterior.under(log.rules), data, settings["budget"], seed)
    if len(averages.population) == posterior.stored:
        chains = averages.population.reshape(CHAINS, DRAWS, *log.counts.shape[1:])
        draws = draws.assign(population=(("chain", "draw", *MOVE), chains))
        draws = draws.assign_coords({name: coordinates(log)[name] for name in MOVE})
    visits = log.counts.sum((0, 2, 3))
    fit = Fit(
        family="restless",
        rows=log.rows,
        advice=[],
        warnings=[*table.notes, *diagnostics.warning(), *found.warnings],
        assumptions=[],
        diagnostics=diagnostics._asdict(),
        findings=effect_findings(averages.effect) | listed.findings,
        settings=settings,
        tables={
            **listed.tables,
            "population": summary.population_table(data, averages.population),
            "covariates": covariate_table(posterior, log.scaling, visits, seed),
            "priors": found.priors,
        },
        posterior=draws,
        sample_stats=_sample_stats(found),
        constant_data=data.assign(listed.data),
        _more_groups=arviz_groups(log, found, seed, prior_only),
        _source=table.path,
    )
    if prior_only:
        return words.before_the_data(fit)
    checked, missed = checks.check(log, posterior, seed)
    missed = [] if flat else missed  # a flat prior misses them all, as the verdict says
    missed += words.changing_effect(fit, log, direct)
    verdict = judge(fit, log, direct, [*table.doubts, *found.warnings, *missed])
    tables = {"direct": direct.table, "checks": checked}
    fit = extended(fit, tables=tables, warnings=missed, findings=verdict._asdict())
    return words.advise(fit, log, direct, averages.by_state)
