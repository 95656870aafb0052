import json
import os
import signal
import subprocess
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import COMMAND, final, run, within_error

import bayesbandit
from bayesbandit import Choice, InputError, Learner, evaluate, families, nudging
from bayesbandit.evaluation import executors, tasks
from bayesbandit.nudging import problem as nudging_problem

STUDY = """
family = "restless"
rounds = 40
replicates = 120

[problem]
arms = 6
budget = [1, 2]

[[learners]]
name = "ucwhittle-value"
exploration = [1, 0.1]

[[learners]]
file = "mine.py"
"""
MINE = """
import jax
from bayesbandit import Choice, Learner

def learner(known):
    def act(state, observation, key):
        return Choice(state, jax.random.permutation(key, known.arms) < known.budget)

    return Learner(lambda key: (), act, lambda state, *feedback: state)
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "mine.py").write_text(MINE)
    (folder / "study.toml").write_text(STUDY, "utf-8-sig")
    return folder / "study.toml"


@pytest.fixture(scope="module")
def reference(study):
    return evaluate(study)


def constant(action):
    def learner(known):
        return Learner(
            lambda key: (),
            lambda state, *_: Choice(state, jnp.array(action)),
            lambda state, *_: state,
        )

    return learner


def test_regret_by_hand():
    result = evaluate(
        "nudging", [constant([2, 0])], problem={"arms": 2}, rounds=30, replicates=3, seed=4
    )
    for replicate, regret in enumerate(final(result)[0]):
        known, truth = nudging_problem.instance(
            nudging_problem.Problem(arms=2), 30, np.random.default_rng([4, replicate])
        )
        earned = 30 * (truth["curves"][0, 0] - known.costs[0])
        assert regret == pytest.approx(
            nudging.optimal_reward(truth["curves"], known.costs, 30) - earned
        )
    assert result.results["regret_se"][0] == pytest.approx(stats.sem(final(result)[0]))


@pytest.mark.parametrize(
    ("family", "action", "problem"),
    [
        ("nudging", [1, 0], {}),  # no nudge is live yet
        ("nudging", [2, 2], {}),
        ("recharging", [1, 1], {"budget": 1}),
        ("restless", [1, 0], {"availability": 0.5}),
        ("restless", [-1, 1], {}),
    ],
)
def test_illegal_actions_are_refused(family, action, problem):
    with pytest.raises(InputError, match="illegal action"):
        evaluate(family, [constant(action)], problem={"arms": 2} | problem, rounds=20, replicates=2)


def test_a_broken_learner_is_explained():
    for learner, message in (
        (constant([1]), "one entry an arm"),
        (lambda known: 3, "must return"),
        (lambda known: known.payoffs[0], "TypeError"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate("recharging", [learner], rounds=5, replicates=1)


def test_learners_meet_the_same_noise_and_a_tie_is_called_a_tie():
    result = evaluate(
        "restless",
        ["ucwhittle-value", "ucwhittle-value"],
        problem={"arms": 6},
        rounds=40,
        replicates=40,
    )
    assert (final(result)[0] == final(result)[1]).all()
    assert result.ranking["verdict"].tolist() == ["best", "tie"]
    assert "It is a tie" in result.advice[0]


def test_the_ranking_is_a_paired_t_interval(reference):
    reward, row = final(reference, "reward")[:3], reference.ranking.iloc[2]
    expected = stats.ttest_rel(
        max(reward, key=np.mean), min(reward, key=np.mean)
    ).confidence_interval(0.9)
    assert (row["behind_lower"], row["behind_upper"]) == pytest.approx(tuple(expected))
    assert row["verdict"] == "worse"
    assert reference.results["settings"][1] == {"budget": 1, "exploration": 0.1}


@pytest.mark.thorough
def test_results_do_not_depend_on_chunks_or_workers(study, reference, monkeypatch):
    xr.testing.assert_identical(evaluate(study, workers=2).to_xarray(), reference.to_xarray())
    monkeypatch.setattr(tasks, "CHUNK_REPLICATES", 17)
    xr.testing.assert_allclose(
        evaluate(study, workers=1).to_xarray(), reference.to_xarray(), rtol=1e-12
    )


def test_a_killed_study_resumes_to_identical_results(study, reference, tmp_path, monkeypatch):
    process = subprocess.Popen(
        [*COMMAND, "compare", study, "--out", tmp_path], stderr=subprocess.DEVNULL
    )
    while process.poll() is None and len(list(tmp_path.glob("chunks/*.nc"))) < 2:
        time.sleep(0.005)
    process.kill()
    process.wait()
    damaged, *kept = tmp_path.glob("chunks/*.nc")
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert not (tmp_path / "comparison.nc").exists()
    ran = []
    run_task = tasks.run_task
    monkeypatch.setattr(tasks, "run_task", lambda *job: ran.append(job) or run_task(*job))
    xr.testing.assert_identical(evaluate(study, out=tmp_path).to_xarray(), reference.to_xarray())
    assert len(ran) == 2 * 4 * 3 - len(kept)
    assert bayesbandit.load(tmp_path).to_dict() == reference.to_dict()
    with pytest.raises(InputError, match="different study"):
        evaluate(study, out=tmp_path, seed=1)


def test_worker_processes_serve_several_calls():
    with executors.executor(2, None) as execute:
        seen = {pid for _ in range(3) for _, pid in execute(lambda task: os.getpid(), range(4))}
    assert len(seen) <= 2
    assert os.getpid() not in seen


@pytest.mark.thorough
def test_a_cluster_survives_the_death_of_a_worker(study, reference, tmp_path):
    import distributed

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim, unfinished = next(iter(client.run(os.getpid).values())), []

        def kill():
            deadline = time.monotonic() + 120
            while not list(tmp_path.glob("chunks/*.nc")) and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            unfinished.append(not (tmp_path / "comparison.nc").exists())

        killer = threading.Thread(target=kill)
        killer.start()
        result = evaluate(study, scheduler=cluster.scheduler_address, out=tmp_path)
        killer.join()
        given = {"effect": 0.3, "rounds": 5}
        sized = bayesbandit.size("restless", scheduler=cluster.scheduler_address, **given)
    assert sized.designs.equals(bayesbandit.size("restless", **given).designs)
    assert unfinished == [True]
    xr.testing.assert_identical(result.to_xarray(), reference.to_xarray())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rounds", "round", "Did you mean 'rounds'"),
        ("rounds = 40", "", "needs the key 'rounds'"),
        ("40", '"40"', "valid integer"),
        ("40", "40_000_000_000", "less than or equal"),
        ('"restless"', '"restles"', "Did you mean 'restless'"),
        ("arms", "arm", "Did you mean 'arms'"),
        ("arms = 6", 'generator = "wide"', "Did you mean 'wide-margin'"),
        ("arms = 6", 'generator = "random"\narms = 1_000_000\nstates = 100', "above the limit"),
        ("ucwhittle-value", "ucwittle-value", "Did you mean 'ucwhittle-value'"),
        ("exploration", "explore", "Did you mean 'exploration'"),
        ("[1, 0.1]", "[]", "is empty"),
        ("[1, 0.1]", "-1", "0 or more"),
        ("[1, 0.1]", "nan", "finite"),
        ("[problem]", "[problem", "not valid TOML"),
        ("mine.py", "absent.py", "Cannot read"),
    ],
)
def test_a_bad_study_names_the_fix(study, old, new, message):
    path = study.with_name("bad.toml")
    path.write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=message):
        evaluate(path)


def test_truths_come_from_the_posterior_and_learners_from_the_pilot(fits):
    fit = fits["nudging"]
    result = evaluate(
        fit, [constant([2, 0]), {"name": "dragon", "exploration": 0}], rounds=1, replicates=400
    )
    fresh = fit.posterior["curve"].values[:, :, 0, 0] - fit.settings["cost"][fit.arms[0]]
    reward = final(result, "reward")
    assert within_error(reward[0], fresh.mean())
    assert reward[0].std() == pytest.approx(fresh.std(), rel=0.2)
    best = fit.arms[fit.summary["prob_best"].idxmax()]
    for learner in ({"name": "dragon", "exploration": 0}, {"name": "thompson", "temperature": 0}):
        assert {bayesbandit.Agent(fit, learner, seed=seed).decide().arms for seed in range(5)} == {
            (best,)
        }


@pytest.mark.parametrize(
    ("text", "table"),
    [
        ("dragon", {"name": "dragon"}),
        ("C:/mine.py", {"file": "C:/mine.py"}),
        ("mine.py:a=1,b=known", {"file": "mine.py", "a": 1, "b": "known"}),
        (
            "ucb:exploration=[1,0.1],refresh=2",
            {"name": "ucb", "exploration": [1, 0.1], "refresh": 2},
        ),
    ],
)
def test_a_learner_as_text(text, table):
    assert families.learner_table(text) == table


def test_the_command_prints_one_object(study, reference):
    done = run("compare", study, "--json")
    assert json.loads(done.stdout)["results"] == reference.to_dict()["results"]
    assert "remaining" in done.stderr


def test_learners_that_share_a_name_keep_their_own_labels():
    result = bayesbandit.evaluate("recharging", ["random", "random"], rounds=5, replicates=2)
    assert result.results["label"].tolist() == ["random #1", "random #2"]
    assert result.curves["label"].nunique() == 2


def test_a_budget_that_covers_every_arm_is_pointed_out():
    problem = {"arms": 3, "budget": 3}
    result = bayesbandit.evaluate("restless", ["random"], problem=problem, rounds=5, replicates=2)
    assert "covers every arm" in result.warnings[0]
