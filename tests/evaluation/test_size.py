"""Sizing a pilot: against closed forms, against the real fit, and from a fit."""

import json

import numpy as np
import pytest
from scipy import stats
from support import FAMILIES, FIXTURES, run, within_error

import bayesbandit
from bayesbandit import InputError, families, size
from bayesbandit.curves.scoring import quick
from bayesbandit.decisions.pilots import World
from bayesbandit.evaluation import sizing
from bayesbandit.nudging import pilots
from bayesbandit.nudging.problem import AXIS
from bayesbandit.summaries.log import from_rows


def serially(work, tasks):
    return list(map(work, tasks))


@pytest.mark.parametrize("needed", [35, 20_000])
def test_the_search_finds_the_size_of_a_z_test(needed):
    def z_test(people, rounds, rng):
        return rng.normal(2.8016 * (people / needed) ** 0.5) > 1.96, 1 / people

    world = World(z_test, 10, 1_000_000, {}, [], cheap=10**9)
    designs, people = sizing._search(world, 0.8, 0, serially)
    assert people == pytest.approx(needed, rel=0.15)
    assert designs["rounds"].iloc[-1] == 20


def test_simulated_power_is_that_of_the_closed_form():
    given = {"effect": 0.02, "spread": 0, "rounds": 50, "per_round": 3, "probability": 0.3}
    world, rng = (
        families.FAMILIES["nudging"].pilots.world("effect", **given),
        np.random.default_rng(0),
    )
    power = stats.norm.sf(1.96 - (500 * 150 * 0.3 * 0.7 * 0.02**2) ** 0.5)
    assert within_error([world.run(500, 50, rng)[0] for _ in range(50)], power)


def test_the_stand_in_agrees_with_the_fit():
    trial = pilots.Trial(0.8, 0.1, 3, 1, 0.2, 1, 0.5, 2, 0.2, 0)
    rows = trial.rows(240, 12, np.random.default_rng(0))
    log = from_rows(
        2, 12, *(rows[name].to_numpy() for name in ("arm", "age", "reward", "unit", "age"))
    )
    ours = quick.analyse(log, AXIS)
    fit = bayesbandit.nudging.fit(rows.eval("time = age"), control="-1")
    widths = fit.curves["upper"] - fit.curves["lower"]
    assert (np.abs(ours.mean.ravel() - fit.curves["mean"]) < 0.2 * widths).all()
    assert ours.changes == fit.change_detected


def test_when_no_size_will_do(monkeypatch):
    monkeypatch.setattr(sizing, "_CHUNK", 1)
    monkeypatch.setattr(sizing, "_LONGER", 1)
    result = size("restless", goal="effect", effect=1e-5, power=0.95, rounds=100)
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
