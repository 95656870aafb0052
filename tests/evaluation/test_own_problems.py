"""Comparisons on a user's own arrays, generators and priors, and the tables of their results."""

import dataclasses
import functools
import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import final, run, within_error

import bayesbandit
from bayesbandit import Choice, InputError, Learner, evaluate, families
from bayesbandit.decisions.problem import validated
from bayesbandit.evaluation.study import make_study, read_study_file

CURVES = [[0.9, 0.5, 0.1], [0.6, 0.6, 0.3]]
RISING = [[0.1, 0.5, 0.9], [0.3, 0.6, 0.6]]
# Two arms of three states, which go up a state if they are called, and otherwise down.
LADDER = np.tile(np.eye(3)[[[0, 1], [0, 2], [1, 2]]], (2, 1, 1, 1))
GENERATOR = """
def generator(rng):
    return rng.uniform(size=(2, 3)).cumsum(1) / 3
"""
STUDY = """
family = "recharging"
rounds = 12
replicates = 3
learners = ["greedy"]

[problem]
file = ["curves.npz", "drawn.py"]
budget = 1
"""


def first_arm(known, *, action="play"):
    chosen = (jnp.arange(known.arms) == 0) * (2 if action == "renew" else 1)
    return Learner(lambda key: (), lambda state, *_: Choice(state, chosen), lambda state, *_: state)


def instance(family, problem, seed=0):
    simulator = families.FAMILIES[family].simulator
    checked = validated(simulator.problem, problem, "[problem]")
    return simulator.instance(checked, 10, np.random.default_rng(seed))


def study_of(family, problem):
    values = {"family": family, "rounds": 5, "learners": ["random"], "problem": problem}
    return make_study(values, "the study", None, None)


@pytest.fixture
def study(tmp_path):
    folder = tmp_path / "elsewhere"
    folder.mkdir()
    np.savez(folder / "curves.npz", curves=RISING)
    (folder / "drawn.py").write_text(GENERATOR)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def test_restless_rewards_by_hand_at_every_round():
    problem = {"transitions": LADDER.tolist(), "rewards": [-1, 2, 7], "start": [0, 2], "budget": 1}
    result = evaluate(
        "restless", [first_arm], problem=problem, rounds=130, replicates=2, every_round=True
    )
    earned = [-1 + 7, 2 + 2] + [7 - 1] * 128
    np.testing.assert_array_equal(result.to_xarray()["reward"][0, 1], np.cumsum(earned))
    assert result.curves["round"].tolist() == list(range(1, 131))


def test_nudging_regret_by_hand_over_a_sweep_of_costs():
    result = evaluate(
        "nudging",
        [{"name": first_arm, "action": "renew"}],
        problem={"curves": CURVES, "cost": [[0.0], [0.6, 9.0]]},
        rounds=12,
        replicates=2,
    )
    assert result.results["reward"].tolist() == pytest.approx([12 * 0.9, 12 * 0.3])
    assert result.results["regret"].tolist() == pytest.approx([0, 6 * (1.4 - 0.6) - 12 * 0.3])
    assert result.results["cost"].tolist() == [0, "[0.6, 9.0]"]
    assert not result.warnings


@pytest.mark.parametrize("as_given", [list, tuple, np.array, jnp.array, pd.Series])
def test_arrays_are_not_sweeps(as_given):
    study = study_of("nudging", {"curves": CURVES, "cost": as_given([0.25, 0.5]), "noise": [1, 2]})
    assert [case.swept for case in study.cases] == [{"noise": 1}, {"noise": 2}]
    known, truth = study.instance(1, 0)
    assert (known.costs.tolist(), truth["curves"].tolist()) == ([0.25, 0.5], CURVES)


@pytest.mark.parametrize(
    ("family", "one", "other"),
    [
        ("nudging", {"curves": CURVES, "cost": 1}, {"curves": 50 * np.array(RISING)}),
        ("recharging", {"curves": RISING, "noise": 1}, {"curves": -50 * np.array(CURVES)}),
        ("recharging", {"curves": RISING, "outcome": "bernoulli"}, {"curves": np.eye(2, 3)}),
        ("restless", {"transitions": LADDER}, {"transitions": np.full(LADDER.shape, 1 / 3)}),
    ],
)
def test_what_is_known_does_not_depend_on_the_truth(family, one, other):
    known = [dataclasses.asdict(instance(family, each).known) for each in (one, one | other)]
    np.testing.assert_equal(*known)


def test_each_replicate_has_its_own_draw_from_a_generator():
    def generator(rng):
        return rng.uniform(size=(2, 3)).cumsum(1) / 3

    result = evaluate("recharging", [first_arm], problem=generator, rounds=12, replicates=3, seed=7)
    drawn = [generator(np.random.default_rng([7, replicate]))[0, 0] for replicate in range(3)]
    assert final(result, "reward")[0] == pytest.approx(12 * np.array(drawn))


def test_a_generator_gets_the_sizes_that_it_asks_for():
    def generator(rng, arms=4, steps=2, scale=0.5):
        return {"curves": np.full((arms, steps), scale), "cost": rng.uniform(size=arms)}

    for given, shape in (({}, (4, 2)), ({"arms": 3, "max_life": 6}, (3, 6))):
        known, truth = instance("nudging", {"generator": generator} | given)
        np.testing.assert_array_equal(truth["curves"], np.full(shape, 0.5))
        assert (known.arms, known.max_life) == shape
    assert instance("nudging", {"generator": generator, "cost": 2}).known.costs.tolist() == [2] * 4
    known, _ = instance("restless", {"generator": lambda r: (LADDER, [0, 1, 5])})
    assert known.rewards.tolist() == [0, 1, 5]


def test_instances_follow_a_numpyro_prior():
    def prior(arms, states, covariates):
        chance = numpyro.sample("chance", dist.Uniform(0, covariates[:, 0]))
        return jnp.tile(jnp.stack([1 - chance, chance], 1)[:, None, None], (1, states, 2, 1))

    problem = {"generator": prior, "covariates": np.full((500, 1), 0.4)}
    one, same, other = (instance("restless", problem, s).truth["transitions"] for s in (1, 1, 2))
    assert stats.kstest(one[:, 0, 0, 1], stats.uniform(0, 0.4).cdf).pvalue > 1e-6
    assert (one == same).all()
    assert (one != other).all()


def test_simulated_logs_follow_own_arrays(tmp_path):
    log = bayesbandit.nudging.simulate(curves=CURVES, cost=0, outcome="bernoulli", rounds=6000).log
    assert set(log["reward"]) == {0, 1}
    assert within_error(log.query("arm == 'nudge-2' and age == 2")["reward"].to_numpy(), 0.3)
    np.savez(tmp_path / "arms.npz", transitions=LADDER, rewards=[0, 2, 7], budget=1)
    flags = "--problem", tmp_path / "arms.npz", "--out", tmp_path / "log.csv"
    done = run("simulate", "restless", *flags)
    assert "--state-reward 2=7" in done.stdout + done.stderr
    arm = pd.read_csv(tmp_path / "log.csv").query("arm == 'person-1'")
    expected = (arm["state"] + 2 * arm["action"] - 1).clip(0, 2)
    assert arm["state"].tolist()[1:] == expected.tolist()[:-1]


def test_curves_that_the_planners_do_not_expect_bring_a_warning():
    for family, problem in (
        ("nudging", {"curves": RISING, "cost": 0}),
        ("recharging", {"curves": CURVES}),
    ):
        study = study_of(family, problem)
        assert "Some curves" in study.cases[0].problem.caveats(study.instance(0, 0))[0]


@pytest.mark.parametrize(
    ("family", "problem", "message"),
    [
        ("restless", {"transitions": LADDER[0]}, r"shape \[arm, state, action, next_state\]"),
        ("restless", {"transitions": [LADDER, LADDER]}, "must have shape"),
        ("restless", {"transitions": LADDER.swapaxes(1, 2)}, "2 along state"),
        ("restless", {"transitions": np.full((2, 3, 3, 3), 1 / 3)}, "action 0 passive"),
        ("restless", {"transitions": 0.9 * LADDER}, "arm 0, state 0, action 0 is not a prob"),
        ("restless", {"transitions": 4 * LADDER - 1}, "0 or more"),
        ("restless", {"transitions": LADDER, "rewards": [0, 1]}, "transitions has 3 along state"),
        ("restless", {"transitions": LADDER, "rewards": [0, 2, 1]}, "state 2 pays less"),
        ("restless", {"transitions": LADDER, "rewards": [1, 1, 1]}, "all equal"),
        ("restless", {"transitions": LADDER, "start": [0, 3]}, "from 0 to 2"),
        ("restless", {"transitions": LADDER, "arms": 5}, "the problem has arms = 5"),
        ("restless", {"transitions": LADDER, "generator": "random"}, "both"),
        ("restless", {"rewards": [0, 1]}, "goes with your own transitions"),
        ("restless", {"curves": CURVES}, "no key 'curves'"),
        ("nudging", {"curves": CURVES}, "no price"),
        ("nudging", {"generator": lambda rng: CURVES}, "no price"),
        ("nudging", {"curves": CURVES, "cost": -1}, "negative"),
        ("nudging", {"curves": CURVES, "cost": [1, 2, 3]}, "To sweep cost"),
        ("nudging", {"curves": [[2.0]], "cost": 0, "outcome": "bernoulli"}, "from 0 to 1"),
        ("recharging", {"curves": [[-0.1]], "outcome": "bernoulli"}, "from 0 to 1"),
        ("recharging", {"curves": [[0.1, np.nan]]}, r"curves\[0, 1\] is not finite"),
        ("recharging", {"curves": [[0.1], [0.1, 0.2]]}, "rectangular"),
        ("recharging", {"curves": []}, "must have shape"),
        ("recharging", np.ones((2, 2)), "Give an array by name"),
        ("recharging", "absent.npz", "Cannot read"),
        ("recharging", {"file": 3}, "must be a .npz"),
        ("recharging", lambda rng: 1 / 0, "generator failed.*ZeroDivisionError"),
        ("recharging", lambda rng: None, "returned nothing"),
        ("recharging", lambda rng: {"curve": CURVES}, "Did you mean 'curves'"),
        ("recharging", lambda rng: np.random.default_rng().random((2, 2)), "two different"),
        ("recharging", lambda rng: np.ones((rng.integers(1, 9), 2)), "the problem has arms"),
    ],
)
def test_a_bad_problem_names_the_fix(family, problem, message):
    with pytest.raises(InputError, match=message):
        evaluate(family, ["random"], problem=problem, rounds=5, replicates=20)


def test_a_bad_file_names_the_fix(tmp_path):
    np.savez(tmp_path / "unnamed.npz", RISING)
    np.savez(tmp_path / "objects.npz", curves=np.array([{}]))
    (tmp_path / "text.npz").write_text("0.1,0.2")
    (tmp_path / "empty.py").write_text("")
    for name, message in {
        "unnamed.npz": "holds 'arr_0'",
        "objects.npz": "does not hold arrays",
        "text.npz": "does not hold arrays",
        "empty.py": "'generator' or 'prior'",
    }.items():
        with pytest.raises(InputError, match=message):
            evaluate("recharging", problem=tmp_path / name)


def test_the_description_tells_problems_apart():
    def described(**problem):
        return json.dumps(study_of("recharging", problem).describe())

    def flat(rng, height):
        return np.full((2, 2), height)

    assert described(curves=RISING) == described(curves=np.array(RISING))
    assert described(curves=RISING) != described(curves=CURVES)
    low, high = (functools.partial(flat, height=each) for each in (0.1, 0.2))
    assert described(generator=low) != described(generator=high)
    swept = [case.swept for case in study_of("recharging", {"generator": [low, high]}).cases]
    assert swept == [{"generator": "flat 1"}, {"generator": "flat 2"}]


def test_a_study_finds_its_files_and_resumes_only_if_they_are_unchanged(study, tmp_path):
    out = tmp_path / "out"
    result = evaluate(study, out=out)
    assert result.results["file"].tolist() == ["curves.npz", "drawn.py"]
    assert bayesbandit.load(out).to_dict() == result.to_dict()
    assert evaluate(study, out=out).to_dict() == result.to_dict()
    with pytest.raises(InputError, match="different study"):
        evaluate(study, out=out, every_round=True)
    study.with_name("drawn.py").write_text(GENERATOR.replace("/ 3", "/ 4"))
    with pytest.raises(InputError, match="different study"):
        evaluate(study, out=out)
    study.with_name("drawn.py").write_text(GENERATOR)
    np.savez(study.with_name("curves.npz"), curves=np.array(RISING) / 2)
    with pytest.raises(InputError, match="different study"):
        evaluate(study, out=out)


def test_arrays_may_be_named_one_by_one(study):
    study.write_text(STUDY.replace('file = ["curves.npz", "drawn.py"]', 'curves = "curves.npz"'))
    problem = read_study_file(study)["problem"]
    assert instance("recharging", problem).truth["payoffs"].tolist() == RISING


def test_the_command_takes_a_family_and_a_file(study):
    flags = "--learner", "greedy", "--rounds", "12", "--replicates", "3", "--budget", "1", "--json"
    arrays = study.with_name("curves.npz")
    done = json.loads(
        run("compare", "recharging", "--problem", arrays, "--every-round", *flags).stdout
    )
    assert done["study"]["every_round"]
    assert done["results"][0]["reward"] == evaluate(study).results["reward"][0]


@pytest.mark.thorough
def test_workers_give_the_same_numbers(study):
    xr.testing.assert_identical(evaluate(study, workers=2).to_xarray(), evaluate(study).to_xarray())


def test_settings_are_columns(tmp_path):
    def mine(known, *, rank=0, budget=0, rate=0):
        return first_arm(known)

    learners = [{"name": mine, "rate": [0.5, 0.1], "rank": 9, "budget": 7}, "greedy"]
    problem = {"curves": RISING, "budget": [1, 2]}
    result = evaluate(
        "recharging", learners, problem=problem, rounds=12, replicates=3, out=tmp_path
    )
    assert result.results["budget"].tolist() == [1, 1, 1, 2, 2, 2]
    np.testing.assert_array_equal(result.results["rate"], [0.5, 0.1, np.nan] * 2)
    added = ["budget", "rate", "learner_rank", "learner_budget"]
    by_run = result.results.set_index(["label", "problem"])[added]
    written = pd.read_csv(tmp_path / "curves.csv")
    for table in (result.to_pandas(), result.ranking, result.curves, written):
        assert table.columns[-4:].tolist() == added
        runs = pd.MultiIndex.from_frame(table[["label", "problem"]])
        np.testing.assert_array_equal(table[added], by_run.loc[runs])
    assert "learner_rank" not in str(result)
