"""Sizing a pilot: against closed forms, against the real fit, and from a fit."""

import json

import numpy as np
import pytest
from scipy import stats
from support import FAMILIES, FIXTURES, run, within_error

import bayesbandit
from bayesbandit import InputError, families, size
from bayesbandit.curves.scoring.pilots import as_rewards, row_variance
from bayesbandit.decisions.pilots import Outcome
from bayesbandit.evaluation.power import Task, run_batch, search
from bayesbandit.nudging.pilots import Trial
from bayesbandit.results.fit import draws_of
from studies.sizes import nudging_log


def powers(family, goal, people, batches, **given):
    family = families.FAMILIES[family]
    scenario = family.pilots.scenario(goal, **given)
    tasks = (Task(people, scenario.rounds, (seed,)) for seed in range(batches))
    return [run_batch(family.learners.posterior, scenario.simulate, task).power for task in tasks]


@pytest.mark.parametrize("needed", [35, 20_000])
def test_the_search_finds_the_size_of_a_z_test(needed):
    def z_tests(task):
        z = np.random.default_rng(task.seed).normal(2.8016 * (task.people / needed) ** 0.5, 1, 50)
        return Outcome(np.mean(z > 1.96), 1 / task.people)

    _, people, longer = search(lambda tasks: list(map(z_tests, tasks)), 10, 1_000_000, 0.8, 0)
    assert people == pytest.approx(needed, rel=0.15)
    assert longer["rounds"].item() == 20


def test_simulated_power_is_that_of_the_closed_form():
    given = {"effect": 0.02, "spread": 0, "rounds": 50, "per_round": 3, "probability": 0.3}
    power = stats.norm.sf(1.96 - (500 * 150 * 0.3 * 0.7 * 0.02**2) ** 0.5)
    assert powers("nudging", "effect", 500, 1, **given) == pytest.approx([power], abs=0.005)


def test_the_better_of_two_types_is_chosen_as_often_as_its_mean_is_higher():
    given = {"effect": 1, "gap": 0.1, "spread": 0, "rounds": 1, "cost": 0}
    power = stats.norm.cdf(0.1 / (2 / 100) ** 0.5)
    assert within_error(powers("nudging", "best", 400, 20, **given), power)


def test_a_row_s_variance_is_that_of_generalised_least_squares():
    precision = np.linalg.inv(2 * np.eye(5) + 3)
    assert row_variance(2, 3, 5) == pytest.approx(1 / precision[0, 0])


@pytest.mark.thorough
def test_a_part_of_a_large_restless_pilot_stands_for_all_of_it():
    whole = powers("restless", "effect", 256, 30, effect=0.04)
    [scaled] = powers("restless", "effect", 257, 1, effect=0.04)
    assert within_error(whole, scaled)


@pytest.mark.thorough
def test_the_posterior_is_within_a_standard_deviation_of_the_fit():
    """Both get the same rows: the fit as a log, and the posterior as differences from control."""
    family, trial = families.FAMILIES["nudging"], Trial(0.8, 0.1, 3, 1, 0.2, 1, 0.5, 2, 0.2, 0)
    log = nudging_log(trial, 240, 12, np.random.default_rng(0))
    fit = bayesbandit.nudging.fit(log, control="-1")
    means = log.pivot_table("reward", "arm", "age").to_numpy()
    rewards = as_rewards(np.tile(means[1:] - means[0], (50, 1, 1)), np.array(30.0), 1.0)
    batch = family.pilots.scenario("decay", **trial._asdict()).simulate(
        240, 12, np.random.default_rng(0)
    )
    batch = batch._replace(statistics=rewards)
    ours = run_batch(
        family.learners.posterior,
        lambda *_: batch._replace(judge=lambda conclusions: conclusions),
        Task(240, 12, (0,)),
    )
    curves = draws_of(fit, "curve")
    assert (np.abs(ours.mean.mean(0) - curves.mean(0)) < curves.std(0)).all()
    assert round(batch.judge(ours).power) == fit.change_detected


@pytest.mark.parametrize(
    "family", ["nudging", pytest.param("restless", marks=pytest.mark.thorough)]
)
def test_when_no_size_will_do(family):
    result = size(family, goal="effect", effect=1e-5, power=0.95, rounds=100)
    assert result.recommended is None
    assert result.advice[0].startswith("No size will do")


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize("family", FAMILIES[:2])
def test_more_rounds_of_a_fitted_pilot_lose_less(family, version):
    designs = size(FIXTURES.parent / version / f"{family}.nc").designs
    assert designs["rounds"].iloc[0] == 0
    assert designs["loss"].iloc[-1] <= designs["loss"].iloc[0] / 1.5
    assert designs["power"].iloc[-1] >= designs["power"].iloc[0] - 0.03


def test_a_fit_that_shows_no_gain_is_not_called_large_enough():
    fit = bayesbandit.load(FIXTURES.parent / "v2" / "restless.nc")
    fit.findings["gain"]["lower"] = 0.0
    result = size(fit)
    assert result.recommended is None
    assert "no size can be promised" in result.advice[0]


def test_the_command_prints_json_and_writes_a_page(tmp_path):
    flags = "--rounds", 7, "--json", "--report", tmp_path / "page.html"
    printed = json.loads(run("size", FIXTURES.parent / "v2" / "restless.nc", *flags).stdout)
    assert "Another 7 rounds" in " ".join(printed["advice"])
    assert printed["designs"][-1]["loss"] < printed["designs"][0]["loss"]
    assert "<img" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("family", "given", "message"),
    [
        ("nudging", {"goal": "decay", "lasting": 0.2, "effect": 0.2}, "nothing to find"),
        ("recharging", {"goal": "effect"}, "'decay', 'best'"),
        ("restless", {"noise": 1}, "no assumption 'noise'"),
        (FIXTURES / "nudging.nc", {"effect": 1}, "Leave out"),
    ],
)
def test_assumptions_that_cannot_hold_are_refused(family, given, message):
    with pytest.raises(InputError, match=message):
        size(family, **given)
