"""Sizing a fatigue pilot, and going on from a fit."""

import numpy as np
import pytest
from support import final, within_error

from bayesbandit import InputError, evaluate, fatigue, size
from bayesbandit.evaluation.power import Task, run_batch
from bayesbandit.fatigue.family import FAMILY
from bayesbandit.fatigue.pilots import Trial
from bayesbandit.models.dose import KNOTS


def powers(goal, people, batches=4, **given):
    scenario = FAMILY.pilots.scenario(goal, **given)
    tasks = (Task(people, scenario.rounds, (seed,)) for seed in range(batches))
    return [run_batch(FAMILY.learners.posterior, scenario.simulate, task).power for task in tasks]


def test_the_expected_rows_are_those_worked_out_by_hand():
    given = {"probability": 0.5, "half_life": 1, "leaving": 0.8}
    trial = Trial(**FAMILY.pilots.scenario("best", **given).settings)
    rows = trial.rows(3, np.random.default_rng(0))
    # Only a second send in a row can drive anyone away before the third round: 1/4 × 0.8 × 1/2.
    assert rows.sum() == pytest.approx(2.9, abs=0.01)
    assert rows.sum(0) @ KNOTS == pytest.approx(0.25 + 0.375 - 0.1 * 0.75, abs=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("goal", ["best", "decay"])
def test_power_grows_from_little_to_certainty(goal):
    few, many = (np.mean(powers(goal, people)) for people in (30, 100_000))
    assert few < 0.3 < 0.97 < many


def test_a_fatigue_that_is_assumed_away_cannot_be_sought():
    with pytest.raises(InputError, match="nothing to find"):
        size("fatigue", goal="decay", effect=1, lasting=1)


@pytest.fixture(scope="module")
def fit():
    log = fatigue.simulate(people=150).log
    return fatigue.fit(log, control="none", left="left", horizon=50, shape="exponential")


@pytest.mark.thorough
def test_more_rounds_of_a_fitted_pilot_lose_less(fit):
    designs = size(fit).designs
    assert designs["loss"].iloc[-1] <= designs["loss"].iloc[0] / 1.5
    assert designs["power"].iloc[-1] >= designs["power"].iloc[0]


@pytest.mark.thorough
def test_a_comparison_from_a_fit_agrees_with_its_table_of_cadences(fit):
    rules = ["never", "cadence:every=3,arm=0", "current-plan", "thompson", "random"]
    result = evaluate(fit, rules, rounds=200, replicates=200)
    never, every_third = final(result, "reward")[:2] / 4
    [row] = fit.by_cadence.query("arm == 'type-1' and every == 3").to_dict("records")
    assert within_error(every_third - never, row["gain"])
    *_, plan, learning, at_random = final(result).mean(1)
    assert max(plan, learning) < at_random
    assert plan < at_random / 2
