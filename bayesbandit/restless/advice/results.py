"""From the posterior of transitions to a `Fit`, with its list, tables, checks and advice."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.decisions.verdict import Contest, before_the_data, conclude
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics, Path, sample_stats
from bayesbandit.models.priors import Z90
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.models.transitions import absorbed
from bayesbandit.restless.advice import words
from bayesbandit.restless.advice.doubts import as_cautions_if_empty, of_the_fit
from bayesbandit.restless.advice.explaining import covariate_table
from bayesbandit.restless.advice.todays_list import todays_list
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.results.doubts import noted, of_the_reader
from bayesbandit.results.fit import Fit, extended, posterior_dataset
from bayesbandit.results.intervals import Z95, Interval, interval
from bayesbandit.tables.table import Table
from bayesbandit.transitions.fitting import checks
from bayesbandit.transitions.fitting.arviz_groups import arviz_groups
from bayesbandit.transitions.fitting.averages import averages, population_table
from bayesbandit.transitions.fitting.direct import Direct, estimate_directly
from bayesbandit.transitions.fitting.prior import MOVE, Inference, coordinates
from bayesbandit.transitions.posterior import (
    Datasets,
    IndependentPosterior,
    TransitionPosterior,
    dirichlet,
    stored_posterior,
)

_MANY_STATES_DRAWS = 250  # of the population's matrices, which are then too large to store


class Overall(NamedTuple):
    """This is what a fit says of people in general."""

    population: np.ndarray  # [draw, state, action, next_state]
    effect: Interval
    by_state: np.ndarray | None = None  # [draw, state]: the effect, if it comes from the model


def _detected(effect: Interval) -> bool:
    """Test at the usual 5% level. The 90% interval would claim one absent effect in ten."""
    centre, lower, upper = map(float, effect)
    return abs(centre) > Z95 / Z90 * (centre - lower if centre > 0 else upper - centre)


def fit_with_list(
    draws: Datasets,
    rules: Programme,
    overall: Overall,
    diagnostics: Diagnostics,
    settings: dict[str, Any],
    path: Path | None = None,
) -> tuple[Fit, Contest]:
    """Make the part of a fit that needs no log, and set today's list against a random one."""
    posterior, data = draws
    today = todays_list(
        IndexPosterior(*draws).under(rules), data, settings["budget"], settings["seed"]
    )
    effect = {"effect": overall.effect.named(), "effect_detected": _detected(overall.effect)}
    stats = sample_stats(path, (posterior.sizes["chain"], posterior.sizes["draw"]))
    fit = Fit(
        family="restless",
        rows=0,
        advice=[],
        warnings=[],
        assumptions=[],
        diagnostics=diagnostics._asdict(),
        findings=effect | today.findings,
        settings=settings,
        tables=today.tables | {"population": population_table(data, overall.population)},
        posterior=posterior,
        sample_stats=posterior_dataset({name: ((), each) for name, each in stats.items()}, {}),
        constant_data=data.assign(today.constant_data),
    )
    return fit, today.contest


def _overall(
    log: RestlessLog, posterior: TransitionPosterior, direct: Direct, seed: int
) -> Overall:
    few_states = len(log.states) <= FEW_STATES
    thin = 1 if few_states else posterior.stored // _MANY_STATES_DRAWS
    draws = np.arange(0, posterior.stored, thin)
    if isinstance(posterior, IndependentPosterior) and posterior.counts.any():
        # An average of flat priors would pull all chances toward even odds. So the population is
        # that of the pooled counts, and the effect is the direct estimate. A fit of the prior alone
        # has no counts, and is averaged like any other.
        alpha = posterior.alpha + log.counts.sum(0)
        pooled = dirichlet(alpha, len(draws), np.random.default_rng(seed))
        estimate, se = direct.term("average") or (0.0, np.ptp(log.rewards) / Z90)
        effect = Interval(*np.array([estimate, estimate - Z90 * se, estimate + Z90 * se]))
        return Overall(absorbed(pooled, log.absorbing), effect)
    population, by_state = averages(posterior, draws, seed)
    return Overall(population, interval(by_state @ log.visits / log.visits.sum()), by_state)


def _by_chain(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(CHAINS, DRAWS, *draws.shape[1:])


def _diagnostics(
    log: RestlessLog, inference: Inference, overall: Overall, seed: int
) -> Diagnostics:
    """Extend the sampler's diagnostics to the figures that the fit reports."""
    if inference.samples is None:  # exact draws have no sampler to fail
        return Diagnostics(1.0, float(CHAINS * DRAWS), 0)
    diagnostics = inference.samples.diagnostics
    if len(overall.population) == CHAINS * DRAWS and overall.by_state is not None:
        derived = {
            "population": _by_chain(overall.population),
            "by_state": _by_chain(overall.by_state),
            "effect": _by_chain(overall.by_state @ log.visits),
        }
        diagnostics = diagnostics.including(derived)
    if "transitions" not in inference.draws.posterior:
        return diagnostics

    # Under a user's prior the chains hold each arm's matrices, so its indices are checked too. That
    # needs every draw, for which arms that leave are too slow, so they are taken to stay.
    posterior = IndexPosterior(*inference.draws).under(log.rules._replace(ends=None))
    posterior.draws = np.arange(posterior.stored)

    def with_indices(arms: np.ndarray, transitions: np.ndarray) -> Diagnostics:
        return diagnostics.including({"index": _by_chain(posterior.indices(transitions, arms))})

    chunks = posterior.by_arms(np.arange(posterior.arms), seed, with_indices)
    return Diagnostics.worst(chunks)._replace(divergences=diagnostics.divergences)


def summarise(
    table: Table, log: RestlessLog, inference: Inference, settings: dict[str, Any], notes: list[str]
) -> Fit:
    """Make the fit of a log: list the arms, check the model, give a verdict and put it in words."""
    seed, prior_only = settings["seed"], settings["prior_only"]
    draws, data = inference.draws
    posterior, direct = stored_posterior(draws, data), estimate_directly(log)
    overall = _overall(log, posterior, direct, seed)
    diagnostics = _diagnostics(log, inference, overall, seed)
    if len(overall.population) == posterior.stored:
        draws = draws.assign(population=(("chain", "draw", *MOVE), _by_chain(overall.population)))
        draws = draws.assign_coords({name: coordinates(log)[name] for name in MOVE})
    path = inference.samples.path if inference.samples else None
    fit, contest = fit_with_list(
        Datasets(draws, data), log.rules, overall, diagnostics, settings, path
    )
    covariates = covariate_table(posterior, log, seed)
    fit = dataclasses.replace(
        fit,
        rows=log.rows,
        _doubts=[*of_the_reader(table), *noted(*notes), *diagnostics.doubts(), *inference.doubts],
        tables=fit.tables | {"covariates": covariates, "priors": inference.priors},
        _more_groups=arviz_groups(log, inference, seed, prior_only),
        _source=table.path,
    )
    if prior_only:
        return before_the_data(fit, words.of_the_priors(fit))

    checked, misses = checks.check(log, posterior, seed)
    if isinstance(posterior, IndependentPosterior):  # which misses them all, as the verdict says
        misses = []
    doubts = [*misses, *of_the_fit(fit, log, direct, overall.by_state, contest)]
    fit = extended(fit, tables={"direct": direct.table, "checks": checked}, _doubts=doubts)
    fit = words.with_details(fit, log, direct, overall.by_state)
    return conclude(as_cautions_if_empty(fit), words.propose(fit, contest))
