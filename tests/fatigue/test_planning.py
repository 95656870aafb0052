"""The planner of sends, against every schedule worked out in plain Python."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from bayesbandit.core.precision import float64
from bayesbandit.fatigue import planning
from bayesbandit.fatigue.planning import Response
from bayesbandit.models.dose import KNOTS, dose_grid

HORIZON = 7


def some_response(seed):
    rng = np.random.default_rng(seed)
    baseline = rng.uniform(0.1, 0.5) * np.exp(-rng.uniform(-0.3, 1) * KNOTS)
    effects = rng.uniform(0.1, 0.6, (2, 1)) * np.exp(-rng.uniform(0, 8, (2, 1)) * KNOTS)
    leaving = 0.01 + np.array([[1], [rng.uniform()], [0]]) * rng.uniform(0, 0.4) * KNOTS
    return Response(np.vstack([baseline + effects, baseline]), leaving, rng.uniform(0.5, 5))


def every_schedule(response, cost, dose=0.0):
    """Give all schedules [schedule, round], and their values, leavers and sends."""
    schedules = np.array(list(itertools.product(range(3), repeat=HORIZON)))
    kept, rows = 2 ** (-1 / response.half_life), np.arange(len(schedules))
    dose, present, value, sends = np.full(len(rows), dose), 1.0, 0.0, 0.0
    for option in schedules.T:
        reward, leaving = (
            np.array([np.interp(dose, KNOTS, curve) for curve in each])[option, rows]
            for each in response[:2]
        )
        value, sends = (
            value + present * (reward - cost * (option < 2)),
            sends + present * (option < 2),
        )
        present, dose = present * (1 - leaving), kept * dose + (1 - kept) * (option < 2)
    return schedules, value, 1 - present, sends


@pytest.mark.parametrize("seed", range(8))
@float64
def test_the_best_rule_earns_what_the_best_of_all_schedules_does(seed):
    response, cost = some_response(seed), 0.03 * (seed % 4)
    response = Response(*map(jnp.asarray, response))
    schedules, *figures = every_schedule(response, cost)
    schedule = planning.best_schedule(response, cost, HORIZON)
    [row] = np.flatnonzero((schedules == np.asarray(schedule)).all(1))
    assert figures[0][row] == pytest.approx(figures[0].max(), abs=1e-6)
    assert planning.worth(response, cost, schedule) == pytest.approx([x[row] for x in figures])


@pytest.mark.parametrize("seed", range(3))
@float64
def test_at_the_whittle_index_a_send_and_none_are_equally_good(seed):
    response, points = Response(*map(jnp.asarray, some_response(seed))), 257
    index = planning.whittle_index(response, HORIZON, points)

    def lead_of_a_send(cost, dose):
        schedules, values, *_ = every_schedule(response, cost, dose)
        return values[schedules[:, 0] < 2].max() - values[schedules[:, 0] == 2].max()

    for point in (0, 100, 256):
        dose = dose_grid(points)[point]
        if (right := lead_of_a_send(0, dose)) > 0:
            right = optimize.brentq(lead_of_a_send, 0, 5, dose, xtol=1e-5)
        assert index[point] == pytest.approx(right, abs=1e-3)
