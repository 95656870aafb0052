"""Why `thompson` only ties: what its prior costs, and whether the knowledge gradient explores better."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.curves.learning.estimators import SCHEDULE, default_exploration, with_rechecks
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.decisions.exploration import Exploration, by_horizon, tempered
from bayesbandit.decisions.posterior import Posterior
from bayesbandit.decisions.protocol import Learner
from bayesbandit.decisions.registry import Entry
from bayesbandit.families import FAMILIES
from bayesbandit.nudging.learners import thompson as nudging
from bayesbandit.restless.generators import GENERATORS
from bayesbandit.restless.learners import thompson as restless
from bayesbandit.restless.learners.posteriors import posterior_of
from studies import bcor, told
from studies.evidence import Figure, geometric_mean, kept, table
from studies.knowledge_gradient import by_knowledge_gradient
from studies.playing import benchmark, earned, instances

SEED = 2  # the defaults were tuned on other seeds, and the rival rule was chosen on seed 1
_OURS = "`thompson`, which also learns the spreads and each person's own effects"
_SAMPLE = 1_024  # draws that stand for a generator's prior


class Setting(NamedTuple):
    family: str
    keys: Mapping[str, Any]
    rounds: int
    replicates: int
    fresh: bool = False  # whether no constant was ever tuned on a problem of this size and kind


SETTINGS = {
    "nudging, `exponential`": Setting("nudging", {"generator": "exponential"}, 10_000, 200),
    "nudging, `logit`": Setting("nudging", {"generator": "logit"}, 10_000, 200),
    "nudging, `logit`, 3 types, noise 0.5": Setting(
        "nudging", {"generator": "logit", "arms": 3, "noise": 0.5}, 1_500, 200, True
    ),
    "nudging, rare clicks that are not declared": Setting(
        "nudging", {"outcome": "bernoulli", "scale": 0.06}, 10_000, 100, True
    ),
    "restless, `wide-margin`, 100 arms": Setting(
        "restless", {"generator": "wide-margin", "arms": 100, "budget": 10}, 50, 200
    ),
    "restless, `wide-margin`, 8 arms": Setting(
        "restless", {"generator": "wide-margin", "arms": 8, "budget": 3}, 800, 100
    ),
    "restless, `covariates`": Setting(
        "restless", {"generator": "covariates", "arms": 200, "budget": 20}, 50, 100
    ),
    "restless, `random`, 30 arms": Setting(
        "restless", {"generator": "random", "arms": 30, "budget": 6}, 150, 100, True
    ),
}


def _restless_rule(rule: str, known: Any) -> Exploration:
    size, share = jnp.ptp(known.rewards), known.budget / known.arms
    if rule == "knowledge gradient":  # a reward's standard deviation is at most half of the range
        return by_knowledge_gradient(lambda now: (known.rounds - now) * share, lambda _: size / 2)
    if rule == "greedy":
        return tempered(0.0)
    return by_horizon(restless.SCHEDULE, known.rounds, lambda _: size / jnp.sqrt(share))


def _restless_learner(rule: str, sample: np.ndarray | None, known: Any) -> Learner:
    posterior = posterior_of(known)
    if sample is not None:
        logs = np.log(sample).reshape(len(sample), -1).T
        by_prior = told.on_a_sample(sample, lambda counts: counts.reshape(len(counts), -1) @ logs)
        posterior = posterior._replace(approximation=by_prior)
    return restless._by_index(known, posterior, _restless_rule(rule, known), None)


def _nudging_rule(rule: str, known: Any, posterior: Posterior) -> Exploration:
    def noise(state: Any) -> Array:
        return posterior.as_data(state.statistics).noise

    if rule == "knowledge gradient":
        return by_knowledge_gradient(lambda now: known.rounds - now, noise)
    if rule == "knowledge gradient, with rechecks":
        return with_rechecks(known, _nudging_rule("knowledge gradient", known, posterior), True)
    if rule == "no rechecks":
        return by_horizon(SCHEDULE, known.rounds, noise)
    return default_exploration(known, posterior, SCHEDULE, nudging.TEMPERATURE, steps=True)


def _nudging_learner(rule: str, sample: np.ndarray | None, known: Any) -> Learner:
    if known.outcome == "bernoulli":  # as if the user had not said so
        untold = {"outcome": "gaussian", "noise_given": False, "scale_given": False}
        known = dataclasses.replace(known, **untold)
    posterior = nudging.posterior_of(known)
    if sample is not None:

        def log_likelihood(evidence: Evidence) -> Array:
            count, total = evidence.tally
            return (total @ sample.T - count @ sample.T**2 / 2) / evidence.noise**2

        posterior = posterior._replace(approximation=told.on_a_sample(sample, log_likelihood))
    explore = _nudging_rule(rule, known, posterior)
    return nudging._bayesian(known, posterior, explore, nudging.TEMPERATURE, None)


def _prior_of(setting: Setting) -> np.ndarray:
    """Draw arms from the setting's generator, with other random numbers than its replicates have."""
    rng, simulator = np.random.default_rng(99), FAMILIES[setting.family].simulator
    if setting.family == "restless":
        return GENERATORS[setting.keys["generator"]](_SAMPLE, 2, rng).transitions
    problem = simulator.problem(**{**setting.keys, "arms": _SAMPLE // 4})
    return simulator.instance(problem, 1, rng).truth["curves"]


def _regret(folder: Path, name: str, rule: str = "default", is_told: bool = False) -> Figure:
    setting = SETTINGS[name]
    family = FAMILIES[setting.family]

    def play() -> np.ndarray:
        problem = family.simulator.problem(**setting.keys)
        draw = partial(family.simulator.instance, problem, setting.rounds)
        drawn = instances(draw, setting.replicates, SEED)
        build = _nudging_learner if setting.family == "nudging" else _restless_learner
        learner: str | Entry = Entry(partial(build, rule, _prior_of(setting) if is_told else None))
        if rule == "default" and not is_told and "outcome" not in setting.keys:
            learner = "thompson"
        return benchmark(family, drawn, SEED) - earned(family, learner, drawn, SEED)

    return Figure(kept(folder / f"exploring-{name}-{rule}-{is_told}.npy", play))


def _share_on_bcor(folder: Path, name: str, learner: str | Entry) -> Figure:
    def reward(name: str, learner: str | Entry) -> np.ndarray:
        def play() -> np.ndarray:
            return earned(bcor.WORLD, learner, instances(bcor.instance, 150, SEED), SEED)

        return kept(folder / f"exploring-bcor-{name}.npy", play)

    at_random = reward("random", "random")
    return Figure(
        (reward(name, learner) - at_random) / (reward("oracle", bcor.ORACLE) - at_random).mean()
    )


def _regression(beliefs: told.Beliefs, rule: Callable[[Any], Exploration]) -> Entry:
    return Entry(lambda known: told.regression(beliefs, rule(known), known), ("covariates",))


def what_the_prior_costs(folder: Path) -> str:
    ours = partial(_restless_rule, "default")
    steps: dict[str, str | Entry] = {
        "Their regression, told the prior, at temperature 0.3": _regression(
            told.Beliefs(), lambda known: tempered(0.3)
        ),
        "It explores as `thompson` does": _regression(told.Beliefs(), ours),
        "It must learn the intercepts": _regression(told.Beliefs(levels=False), ours),
        "It is not told that states and actions share their weights": _regression(
            told.Beliefs(levels=False, shared=False), ours
        ),
        "It ignores the drift": _regression(told.Beliefs(False, False, False), ours),
        _OURS: "thompson",
    }
    shares = [_share_on_bcor(folder, name, each) for name, each in steps.items()]
    changes = ["", *(after.less(before) for before, after in itertools.pairwise(shares))]
    header = ["BCoR, one difference at a time", "share of the oracle's gain", "change"]
    rows = [
        [name, _regret(folder, name, is_told=True).over(_regret(folder, name))]
        for name, setting in SETTINGS.items()
        if not setting.fresh and setting.keys["generator"] != "covariates"
    ]
    by_prior = table(["problem", "regret if told the generator's prior ÷ `thompson`'s"], rows)
    return f"{table(header, list(zip(steps, shares, changes, strict=True)))}\n\n{by_prior}"


def _against_the_default(folder: Path, family: str, rules: list[str]) -> str:
    rows, ratios = [], []
    for name, setting in SETTINGS.items():
        if setting.family == family:
            default = _regret(folder, name)
            ratios.append([_regret(folder, name, rule).over(default) for rule in rules])
            rows.append(
                [name, f"{setting.rounds:,}", "no" if setting.fresh else "yes", *ratios[-1]]
            )
    rows.append(["geometric mean", "", "", *map(geometric_mean, zip(*ratios, strict=True))])
    return table(["regret ÷ `thompson`'s", "rounds", "tuned on", *rules], rows)


def other_rules(folder: Path) -> str:
    in_nudging = ["knowledge gradient", "knowledge gradient, with rechecks", "no rechecks"]
    tables = [
        _against_the_default(folder, "nudging", in_nudging),
        _against_the_default(folder, "restless", ["knowledge gradient", "greedy"]),
    ]
    gradient = _share_on_bcor(
        folder, "gradient", Entry(partial(_restless_learner, "knowledge gradient", None))
    )
    lead = gradient.less(_share_on_bcor(folder, _OURS, "thompson"))
    on_bcor = (
        f"On BCoR the knowledge gradient has {gradient} of the oracle's gain, a lead of {lead}."
    )
    return "\n\n".join([*tables, on_bcor])
