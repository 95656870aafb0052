"""The release that introduced format 1 wrote the files in fixtures/v1. Never rewrite them,
nor those of a later version once it is released."""

import dataclasses
import json
import pickle
import shutil
import warnings

import h5py
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray as xr
from support import FAMILIES, FIXTURES, nudging_log, recharging_log

import bayesbandit
from bayesbandit import InputError, families, next_round, restless
from bayesbandit.live import engine, saving

EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.parametrize("family", FAMILIES)
def test_released_fits_open_whole(family, fits):
    fit, expected = fits[family], EXPECTED["fits"][family]
    opened = fit.to_dict()
    assert {key: opened[key] for key in expected["fit"]} == expected["fit"]
    assert next_round(fit, policy="mean").decisions["arm"].tolist() == expected["next"]


@pytest.mark.parametrize("family", ["nudging", "recharging"])
def test_released_agents_continue(family, caplog):
    agent, expected = bayesbandit.load(FIXTURES / f"{family}-agent.nc"), EXPECTED["agents"][family]
    assert len(agent.history()) == expected["rows"]
    assert [list(agent.decide().arms) for _ in expected["decisions"]] == expected["decisions"]
    assert "format 1" in caplog.text
    log = agent.history().assign(reward=lambda log: np.cos(log["time"]))
    assert log["propensity"].isna().sum() == expected["rows"]
    read = nudging_log(log) if family == "nudging" else recharging_log(log, 3)
    assert len(read.rows.arm) == len(log)


def test_a_released_restless_agent_keeps_what_it_saw_and_says_that_its_model_is_new(
    tmp_path, caplog
):
    path, expected = FIXTURES / "restless-agent.nc", EXPECTED["agents"]["restless"]
    agent = bayesbandit.load(path)
    assert "format 1" in caplog.text
    assert len(agent.history()) == expected["rows"]
    agent.save(tmp_path / "agent.nc")
    with h5py.File(path) as old, h5py.File(tmp_path / "agent.nc") as new:
        np.testing.assert_array_equal(
            new["learner/state.estimate.statistics"], old["learner/leaf_0"]
        )
        for name in (f"history/{each}" for each in old["history"]):
            np.testing.assert_array_equal(new[name], old[name])
    caplog.clear()
    again = bayesbandit.load(tmp_path / "agent.nc")
    assert not caplog.text
    for released in expected["decisions"]:
        decision = agent.decide()
        assert decision == again.decide()
        assert len(decision.arms) == len(released)


def test_a_released_restless_fit_draws_from_todays_model(fits):
    decided = next_round(fits["restless"], seed=0)
    assert "format 1" in " ".join(decided.warnings)
    assert decided.candidates["propensity"].sum() == pytest.approx(len(decided.decisions))
    assert np.corrcoef(decided.candidates["propensity"], decided.candidates["index"])[0, 1] > 0.5


@pytest.mark.parametrize("family", ["nudging", "restless"])
def test_a_version_2_agent_continues(family):
    folder = FIXTURES.parent / "v2"
    agent = bayesbandit.load(folder / f"{family}-agent.nc")
    expected = json.loads((folder / f"{family}-agent.json").read_text())["decisions"]
    assert [list(agent.decide().arms) for _ in expected] == expected


@pytest.mark.parametrize(("family", "step"), [("nudging", "age"), ("recharging", "delay")])
def test_a_version_2_agent_of_batches_keeps_its_people_and_awaited_feedback(
    family, step, tmp_path, caplog
):
    folder = FIXTURES.parent / "v2-batches"
    log = pd.read_csv(folder / f"{family}-history.csv")
    bayesbandit.load(folder / f"{family}-agent.nc").save(tmp_path / "agent.nc")
    agent = bayesbandit.load(tmp_path / "agent.nc")
    assert caplog.text.count("in format 2") == 1
    pd.testing.assert_frame_equal(agent.history(), log, check_dtype=False)
    agent.observe_batch(log.loc[log["reward"].isna(), ["time", "unit"]].assign(reward=5))
    assert agent.history()["reward"].notna().all()
    # With one arm available, the decision shows where each person stood with it.
    last = log.query("time == 3")
    barred = [last[["unit"]].assign(arm=arm) for arm in agent.arms]
    today = pd.concat(barred).merge(last[["unit", "arm"]].assign(available="yes"), how="left")
    sent = agent.decide_batch(today.fillna("no")).set_index("unit").loc[last["unit"]]
    assert sent["arm"].tolist() == last["arm"].tolist()
    if family == "nudging":
        assert ((sent[step] == 4) | (sent["action"] == "replace")).all()
        assert (sent[step] == 4).any()
    else:
        assert (sent[step] == 1).all()


def test_pickles_of_the_format_2_release_find_their_classes():
    assert pickle.loads(b"cbayesbandit.inference.fit\nFit\n.") is bayesbandit.Fit
    code = b"(dVlearner\ncbayesbandit.core.protocol\nLearner\nsVmodel\nNs."
    assert saving.UsersCode.unpickled(code) == (bayesbandit.Learner, None)


def test_a_released_comparison_opens_whole():
    assert bayesbandit.load(FIXTURES / "comparison.nc").results["regret"].tolist() == pytest.approx(
        EXPECTED["regret"]
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_version_2_fits_open_whole(family):
    folder = FIXTURES.parent / "v2"
    fit = bayesbandit.load(folder / f"{family}.nc")
    expected = json.loads((folder / f"{family}.json").read_text())
    assert {key: fit.to_dict()[key] for key in expected} == expected
    assert [each.ndim for each in fit.to_arviz().log_likelihood.values()] == [3]


def fresh_states(family):
    table = families.FAMILIES[family]
    known, truth = table.simulator.instance(
        table.simulator.problem(arms=3), 100, np.random.default_rng(0)
    )
    recipes = [
        families.contender(table, name, {})
        for name in table.learners.table
        if name != "current-plan"
    ]
    return {
        each.recipe.name: engine.Engine(each, each.recipe.brief(known, truth), 0).template()
        for each in recipes
    }


def state_layouts(family, version=2):
    return {
        name: [
            f"{leaf.dtype}{list(leaf.shape)}"
            for leaf in jax.tree.leaves(state, lambda part: getattr(part, "added_in", 1) > version)
            if hasattr(leaf, "shape")
        ]
        for name, state in fresh_states(family).items()
    }


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", FAMILIES)
def test_learners_keep_their_released_state(family):
    """Formats 1 and 2 saved these arrays by position, so a change needs a migration."""
    released, table = EXPECTED["states"][family], families.FAMILIES[family].learners.table
    changed = json.loads((FIXTURES.parent / "v2" / "states.json").read_text())[family]
    layouts = state_layouts(family)
    layouts.pop("kl-ucb", None)  # which came after those formats
    assert layouts == released | changed
    as_of_then = state_layouts(family, version=1)
    assert all(as_of_then[name] == released[name] or table[name].upgrade for name in released)


def state_names(family):
    """Those of each learner with no fit, and of `thompson` from a fit, a prior and clicks."""

    def own_prior(**sizes):
        shape = (3, 2, 2, 2) if family == "restless" else (sizes["arms"], sizes["steps"])
        return jax.nn.softmax(numpyro.sample("x", numpyro.distributions.Normal().expand(shape)))

    options = {"cost": 0} if family == "nudging" else {"budget": 1}
    agents = {
        "from a fit": bayesbandit.Agent(FIXTURES.parent / "v2" / f"{family}.nc"),
        "own prior": bayesbandit.Agent(family, arms=list("abc"), model=own_prior, **options),
    }
    if family != "restless":
        agents["clicks"] = bayesbandit.Agent(family, arms=["a"], outcome="bernoulli", **options)
    states = fresh_states(family) | {name: each._memory.learner for name, each in agents.items()}
    return {name: " ".join(saving.named_leaves(state)) for name, state in states.items()}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough
def test_learners_keep_the_names_that_format_3_saves(family):
    released = json.loads((FIXTURES.parent / "v3" / "states.json").read_text())[family]
    assert state_names(family) == released, "List a new learner in states.json. Change none."


@pytest.mark.parametrize("family", ["nudging", "restless"])
def test_a_version_3_agent_continues(family):
    folder = FIXTURES.parent / "v3"
    agent = bayesbandit.load(folder / f"{family}-agent.nc")
    expected = json.loads((folder / "decisions.json").read_text())[family]
    if family == "nudging":
        assert [agent.decide_batch(range(8))["age"].tolist() for _ in expected] == expected
    else:
        assert [list(agent.decide().arms) for _ in expected] == expected


@pytest.mark.usefixtures("x64")
def test_a_version_3_fatigue_agent_continues_and_its_learners_keep_their_names():
    folder = FIXTURES.parent / "v3"
    agent = bayesbandit.load(folder / "fatigue-agent.nc")
    expected = json.loads((folder / "fatigue.json").read_text())
    for decisions in expected["decisions"]:
        assert agent.decide_batch(range(8))[["unit", "arm", "dose"]].values.tolist() == decisions
    states = fresh_states("fatigue") | {"in an agent": agent._memory.learner}
    names = {name: " ".join(saving.named_leaves(state)) for name, state in states.items()}
    assert names == expected["states"], "List a new learner in fatigue.json. Change none."


def test_a_users_state_is_saved_by_name_whatever_its_keys(tmp_path):
    def learner(known):
        def act(state, observation, key):
            return bayesbandit.Choice(
                state, np.arange(2) == state["a/b"]["c.d"] - state["a/b.c"]["d"]
            )

        start = {"a/b": {"c.d": np.array(3)}, "a/b.c": {"d": np.array(2)}, "": [np.zeros(0)]}
        start |= {"x": np.zeros(2), "x_0": np.zeros(3)}
        return bayesbandit.Learner(lambda key: start, act, lambda state, *_: state)

    bayesbandit.Agent("recharging", learner, arms=["a", "b"], budget=1).save(tmp_path / "agent.nc")
    assert bayesbandit.Agent.load(tmp_path / "agent.nc", learner=learner).decide().arms == ("b",)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_file_opens_in_arviz_and_xarray(family, fits, tmp_path):
    fits[family].save(tmp_path / "fit.nc")
    again = bayesbandit.load(tmp_path / "fit.nc")
    assert again.to_dict() == fits[family].to_dict()
    name = "population" if family == "restless" else "curve"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        assert (
            len(arviz.summary(again.to_arviz(), var_names=[name]))
            == again.posterior[name][0, 0].size
        )
        for path in (tmp_path / "fit.nc", FIXTURES / f"{family}.nc"):
            np.testing.assert_array_equal(
                arviz.from_netcdf(path).posterior[name], again.posterior[name]
            )
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior") as posterior:
        xr.testing.assert_equal(posterior, again.posterior)


def test_a_fresh_fit_keeps_its_labels_and_spares_its_log(tmp_path):
    labels = ["007", "7", "NA", "日本語", "a/b", "<b>$"]
    log = restless.simulate(arms=6, rounds=5).log.assign(arm=labels * 5)
    log.to_csv(tmp_path / "log.csv", index=False)
    fit = restless.fit(tmp_path / "log.csv", prior="independent")
    fit.save(tmp_path / "fit.nc")
    again = bayesbandit.load(tmp_path / "fit.nc")
    assert sorted(again.arms) == sorted(labels)
    for name, table in fit.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table)
    with pytest.raises(InputError, match="is an input"):
        fit.save(tmp_path / "log.csv")


def test_missing_cycles_stay_missing(fits, tmp_path):
    summary = fits["nudging"].summary.assign(cycle=pd.array([None, 3], "Int64"))
    dataclasses.replace(fits["nudging"], tables={"summary": summary}).save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bayesbandit.load(tmp_path / "fit.nc").summary, summary)


def test_truncated_damaged_foreign_and_newer_files(tmp_path):
    whole, path = (FIXTURES / "nudging.nc").read_bytes(), tmp_path / "fit.nc"
    with h5py.File(FIXTURES / "nudging.nc") as file:
        at = file["posterior/curve"].id.get_chunk_info(0).byte_offset
    for content, message in (
        (whole[: len(whole) // 2], "truncated"),
        (whole[:at] + b"12345678" + whole[at + 8 :], "damaged"),
        (b"", "not a saved"),
        (bytes(xr.Dataset({"x": 1}).to_netcdf(engine="h5netcdf")), "not a saved"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            bayesbandit.load(path)
    shutil.copyfile(FIXTURES / "nudging.nc", path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        bayesbandit.load(path)
    with pytest.raises(InputError, match="holds a saved agent"):
        next_round(FIXTURES / "nudging-agent.nc")
