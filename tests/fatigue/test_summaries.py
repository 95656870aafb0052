"""A log of sends as summaries: the dose, what curves predict of them, and their errors."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import noted, read

from bayesbandit import InputError
from bayesbandit.core.precision import float64
from bayesbandit.models.dose import KNOTS
from bayesbandit.models.fatigue import at_half_life
from bayesbandit.summaries.doses import reduce
from studies.tiring import WORLDS, World

HALF_LIFE = np.log(0.5) / np.log(0.8)  # of the simulated worlds, whose dose is 4 times ours


def log_of(frame, **flags):
    return read("fatigue", frame, **{"control": "none"} | flags).log


@float64
def standardised_errors(reduced, curves):
    """Set the summaries against what curves [option, knot] predict."""
    table = jnp.asarray(reduced.summaries.by_curve)
    expected = (at_half_life(table, jnp.asarray(HALF_LIFE), reduced) * curves).sum((1, 2))
    errors = (reduced.summaries.estimates - np.asarray(expected)) / reduced.summaries.errors
    return errors[: reduced.count]


def true_curves(world):
    baseline, effects = world.base * world.base_left(4 * KNOTS), dict(world.effects)
    shares = world.effect_left(4 * KNOTS)
    return np.array([baseline + effects.get(x, 0) * shares for x in ("reminder", "tip", "none")])


def test_the_dose_fades_over_rounds_that_have_no_row():
    rng = np.random.default_rng(0)
    frame = World(people=20).log(rng).sample(frac=0.6, random_state=0)
    log, by_hand = log_of(frame), []
    for _, rows in frame.sort_values("time").groupby("unit"):
        sends = rows["time"][rows["arm"] != "none"].to_numpy()
        by_hand += [0.25 * (0.8 ** (now - sends[sends < now])).sum() for now in rows["time"]]
    assert log.dose(HALF_LIFE) == pytest.approx(by_hand)


def test_curves_predict_the_summaries_of_their_own_outcomes():
    world = World(people=300)
    log = log_of(world.log(np.random.default_rng(0)))
    curves, dose = true_curves(world), log.dose(HALF_LIFE)
    exact = np.choose(log.option, [np.interp(dose, KNOTS, each) for each in curves])
    noisy, noiseless = reduce(log), reduce(dataclasses.replace(log, outcome=exact))
    errors = standardised_errors(noiseless, curves) * noiseless.summaries.errors[: noiseless.count]
    assert np.abs(errors).max() < 0.02 * noisy.summaries.errors.min()


@pytest.mark.parametrize("name", ["default", "reactive", "no weekend sends"])
def test_the_errors_are_right_even_where_outcomes_decide_the_chances(name):
    world = dataclasses.replace(WORLDS[name], people=600)
    logs = (log_of(world.log(np.random.default_rng(seed))) for seed in range(6))
    errors = np.concatenate([standardised_errors(reduce(x), true_curves(world)) for x in logs])
    assert 0.7 < errors.std() < 1.25


@pytest.fixture(scope="module")
def small():
    return World(people=40, leaving=0.02).log(np.random.default_rng(0))


def test_rows_after_a_leaving_are_left_out_with_a_note(small):
    later = small[small["left"] == 1].assign(time=lambda x: x["time"] + 1, arm="none", reward=0)
    reading = read("fatigue", pd.concat([small, later]), control="none")
    assert len(reading.log.unit) == len(small)
    assert reading.log.left.sum() == len(later)
    assert f"Left out {len(later)} rows after their person had left" in noted(reading)


@pytest.mark.parametrize("outcome", [np.nan, 0])
def test_a_leaving_that_has_a_row_of_its_own_follows_the_round_before(small, outcome):
    marks = small[small["left"] == 1].assign(time=lambda x: x["time"] + 1, arm="none")
    log = log_of(pd.concat([small.assign(left=0), marks.assign(reward=outcome)]))
    assert np.array_equal(log.left, log_of(small).left)


def test_a_log_that_lacks_its_empty_rounds_is_doubted(small):
    joined = small[(small["arm"] != "none") | (small["reward"] > 0)].drop(columns="propensity")
    assert "seem to have no row" in read("fatigue", joined, control="none").table.doubts[0]


def test_a_blank_can_mean_no_send(small):
    blanks = small.assign(arm=small["arm"].where(small["arm"] != "none"))
    assert np.array_equal(log_of(blanks, control="").option, log_of(small).option)
    with pytest.raises(InputError, match="If a blank means"):
        log_of(blanks, control=None)


def test_a_send_with_no_outcome_still_counts_for_the_dose(small):
    log = log_of(small.assign(reward=small["reward"].where(small["time"] % 3 > 0)))
    assert np.array_equal(log.dose(3), log_of(small).dose(3))


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda x: x, {"control": None}, "Name their label with"),
        (lambda x: x, {"control": "nothing"}, "nothing"),
        (lambda x: x.assign(arm="none"), {}, "Nothing was sent"),
        (lambda x: x.drop(columns="time"), {}, "no column 'time'"),
        (lambda x: x.drop(columns="unit"), {}, "one row a round"),
        (lambda x: x.assign(left=2), {"left": "left"}, "yes or no"),
        (lambda x: x.assign(left=x.groupby("unit")["left"].transform("max")), {}, "first row"),
        (lambda x: x[x["time"] < 2], {}, "followed for 3 rounds"),
        (lambda x: x, {"minimise": True}, "a leaver's outcome"),
        (lambda x: x, {"horizon": 0}, "horizon"),
        (lambda x: x, {"cost": -1}, "cost"),
        (lambda x: x.assign(trials=5), {}, "no trials"),
    ],
)
def test_bad_input_is_refused_with_its_cause(small, change, flags, words):
    with pytest.raises(InputError, match=words):
        log_of(change(small), **flags)
