"""`next`, `Agent` and the evaluator are one policy, and its propensities are true."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, within_error

import bayesbandit
from bayesbandit import Agent, InputError, evaluate, families, next_round
from bayesbandit.evaluation import rollout
from bayesbandit.results.fit import posterior_dataset

STATES = {"nudging": 500, "recharging": 1, "restless": None}  # those that the evaluator starts in


def saved(family):
    """As if with no control group, so that some nudge is always sent."""
    fit = bayesbandit.load(FIXTURES.parent / "v2" / f"{family}.nc")
    return dataclasses.replace(fit, settings=fit.settings | {"control": None})


def with_curves(fit, mean, sd):
    """The fit, with other draws [arm, step]: each arm's curve is unsure by a constant."""
    mean = np.broadcast_to(mean, fit.posterior["curve"].shape[2:])
    drawn = mean + sd * np.random.default_rng(0).standard_normal((4, 500, len(mean), 1))
    dims = ("arm", "step")
    posterior = posterior_dataset(
        {"curve": (dims, drawn), "new_curve": (dims[1:], drawn[:, :, 0])}, {}
    )
    return dataclasses.replace(fit, posterior=posterior)


def unsure(family):
    fit = saved(family)
    if family == "restless":
        return fit
    arms, steps = fit.posterior["curve"].shape[2:]
    return with_curves(fit, np.linspace(1, 0.9, arms)[:, None] * np.ones(steps), 0.2)


def evaluators_choices(fit, settings, replicates):
    """[replicate, arm], in the first round of `compare`."""
    family = families.FAMILIES[fit.family]
    simulator = family.simulator

    def watched(instance):
        environment = simulator.environment(instance)

        def step(observation, action, key):
            measures = {arm: 1.0 * (each > 0) for arm, each in enumerate(action)}
            found = environment.step(observation, action, key)
            return found._replace(measures={f"{arm:03}": each for arm, each in measures.items()})

        return environment._replace(step=step)

    spy = family._replace(name="spy", simulator=simulator._replace(environment=watched))
    recipe, numbers, _ = families.contender(family, "thompson", settings)
    known = simulator.known_from_fit(fit, 10)
    one = simulator.instance_from_fit(fit, known, np.random.default_rng(0))
    many = jax.tree.map(lambda leaf: np.stack([leaf] * replicates), one)
    shared = numbers, 0, None, np.array([1])
    totals = rollout.rollouts(spy, recipe, many, np.arange(replicates), *shared)
    return np.hstack([totals[f"{arm:03}"] for arm in range(known.arms)])


@pytest.mark.parametrize("settings", [{}, {"floor": 0.15}])
@pytest.mark.parametrize("family", STATES)
@pytest.mark.usefixtures("x64")
@pytest.mark.thorough(after=2)
def test_all_three_choose_with_the_stated_chances(family, settings):
    fit = unsure(family)
    states = STATES[family] and dict.fromkeys(fit.arms, STATES[family])
    results = [next_round(fit, states, seed=seed, **settings) for seed in range(100)]
    stated = np.array([each.candidates["propensity"] for each in results])
    chance, error = stated.mean(0), np.sqrt(stated.mean(0) * (1 - stated.mean(0)))
    assert ((chance > 0.1) & (chance < 0.9)).any()
    assert stated.min() >= settings.get("floor", 0) - 1e-9
    assert np.abs(stated - chance).max() < 0.06

    agents = [Agent(fit, seed=seed, **settings) for seed in range(100)]
    decisions = [agent.decide(states) for agent in agents]
    assert [set(each.arms) for each in decisions] == [set(r.decisions["arm"]) for r in results]
    for chosen in (
        np.array([np.isin(fit.arms, each.arms) for each in decisions]),
        evaluators_choices(fit, settings, 1000),
    ):
        assert (np.abs(chosen.mean(0) - chance) <= (4.5 * error / len(chosen) ** 0.5 + 0.02)).all()
    for agent, decision in zip(agents, decisions, strict=True):
        log, expected = agent.history().set_index("arm"), pd.Series(chance, fit.arms)
        assert tuple(log.loc[list(decision.arms), "propensity"]) == decision.propensity
        expected = expected.where(expected.index.isin(decision.arms), 1 - expected)
        assert (log["propensity"] - expected).abs().max() < 0.17  # five errors of its candidates


def test_a_chosen_nudge_runs_its_cycle_and_a_loser_does_not():
    fit = saved("nudging")
    life, costs = fit.settings["max_life"], {"cost": 0.5}
    fit = with_curves(fit, [[1], [0.95]] * 0.8 ** np.arange(life), 0.2)
    ages, sent = pd.Series(life, fit.arms), []
    for round in range(60):
        [row] = next_round(fit, ages, seed=round, **costs).decisions.itertuples()
        sent.append(row)
        ages[row.arm] = row.age
        ages += 1
    sent = pd.DataFrame(sent)
    # By hand: 2.44 − 0.5 over 3 rounds is 0.647 a round, against 0.65 for 2 and 0.613 for 4.
    assert sent.groupby("arm")["cycle"].first().tolist() == [2, 3]
    runs = sent.groupby((sent["action"] == "replace").cumsum())["cycle"].agg(["size", "first"])[:-1]
    assert (runs["size"] == runs["first"]).all()
    assert (sent.query("action == 'keep'")["propensity"] == 1).all()

    fit = with_curves(fit, [[1], [0.3]] * 0.8 ** np.arange(life), 0.02)
    for age in (0, 1):
        [row] = next_round(fit, {fit.arms[1]: age}, **costs).decisions.itertuples()
        assert (row.arm, row.action) == (fit.arms[0], "replace")


def test_items_that_the_pilot_showed_to_lose_stay_out():
    fit = saved("recharging")
    fit = with_curves(fit, np.where(np.arange(len(fit.arms)) == 0, 1, -1)[:, None], 0.05)
    assert next_round(fit, budget=3).decisions["arm"].tolist() == fit.arms[:1]
    assert {Agent(fit, budget=3, seed=seed).decide().arms for seed in range(5)} == {(fit.arms[0],)}
    result = evaluate(fit, ["thompson"], budget=3, rounds=20, replicates=10)
    assert result.results["regret"].item() == pytest.approx(0, abs=1e-6)


def test_a_spare_slot_is_no_reason_to_cut_a_rest_short():
    fit = saved("recharging")
    payoffs = np.append([0.1, 0.3], np.ones(fit.settings["max_delay"] - 2))
    fit, slots = with_curves(fit, payoffs, 0.01), {"budget": len(fit.arms)}
    for policy in ("thompson", "mean"):
        for delay, plays in ((1, 0), (2, 0), (3, len(fit.arms))):
            today = dict.fromkeys(fit.arms, delay)
            assert len(next_round(fit, today, policy=policy, **slots).decisions) == plays
    result = evaluate(fit, ["thompson", "index"], rounds=90, replicates=4, **slots)
    assert (result.results["share_of_bound"] > 0.99).all()


def test_what_the_arms_share_in_a_fit_is_no_reason_to_explore():
    fit = saved("nudging")
    fit = with_curves(fit, [[1], [0.9]], 0.001)
    shared = np.random.default_rng(1).standard_normal((4, 500, 1, 1))
    fit = dataclasses.replace(
        fit, posterior=fit.posterior.assign(curve=fit.posterior.curve + shared)
    )
    assert next_round(fit, dict.fromkeys(fit.arms, 500)).decisions["propensity"].item() == 1


@pytest.mark.parametrize("family", families.FAMILIES)
@pytest.mark.thorough(after=1)
def test_inverse_propensities_of_an_agent_with_a_floor_add_up(family):
    """Horvitz and Thompson: each option's weights stand for every round in which it was open."""
    options = {"cost": 0.5, "max_life": 1} if family == "nudging" else {"budget": 2}
    if family == "fatigue":
        options = {"horizon": 3}
    observed = family == "restless"
    agent, rng = Agent(family, arms=list("abcd"), floor=0.1, **options), np.random.default_rng(0)
    for _ in range(400):
        decision = agent.decide(None if agent.round or not observed else dict.fromkeys("abcd", 0))
        heard = agent.arms if observed else decision.arms
        good = {arm: 0.1 + 0.8 * (arm in "ab" and arm in decision.arms) for arm in heard}
        agent.observe(decision, {arm: int(rng.random() < good[arm]) for arm in heard})
    log = agent.history()
    assert 0.1 - 1e-9 <= log["propensity"].min() < 0.11
    acted = log[log["action"] == 1] if "action" in log else log
    weights = (1 / acted.pivot(index="time", columns="arm", values="propensity")).fillna(0)
    assert within_error(weights, 1, errors=4.5)


def test_a_floor_that_cannot_be_met():
    agent = Agent("recharging", "ucb", arms=list("abcd"), budget=1, floor=0.3)
    with pytest.raises(InputError, match="too high for 4 options"):
        agent.decide()
    assert agent.decide(unavailable="a").propensity[0] >= 0.3
    result = next_round(saved("nudging"), dict.fromkeys(saved("nudging").arms, 1), floor=0.3)
    assert "too high for 4 options" in " ".join(result.warnings)
    assert result.candidates["propensity"].tolist() == pytest.approx([0.25] * 4)


def test_a_learner_that_is_told_the_truth_is_marked_and_not_recommended(fits):
    def compared(*learners):
        return evaluate(fits["nudging"], learners, rounds=60, replicates=50)

    result = compared("drawon:exploration=0.1", "random")
    assert result.results["reward"].is_monotonic_decreasing
    assert result.ranking[["learner", "verdict", "told"]].values.tolist() == [
        ["random", "best", ""],
        ["drawon", "told", "kernels"],
    ]
    assert result.advice[0].startswith("random")
    assert "cannot be deployed" in result.advice[1]
    assert compared("drawon:exploration=0.1").advice == result.advice[1:]


def with_control(mean):
    fit = with_curves(saved("nudging"), mean, 0.01)
    posterior, settings = fit.posterior.assign_coords(arm=fit.arms), {"control": "none"}
    return dataclasses.replace(fit, posterior=posterior, settings=fit.settings | settings)


def test_compare_sends_nothing_where_next_does():
    fit = with_control([[-1.0], [-0.5]])
    assert next_round(fit, {fit.arms[0]: 1}, cost=1).decisions["action"].tolist() == ["none"]
    result = evaluate(fit, ["thompson", "current-plan"], cost=1, rounds=20, replicates=4)
    np.testing.assert_allclose(result.results[["reward", "regret"]], 0, atol=1e-9)

    def always_first(known):
        def act(state, observation, key):
            return bayesbandit.Choice(state, 2 * (np.arange(known.arms) == 0))

        return bayesbandit.Learner(lambda key: (), act, lambda state, *_: state)

    result = evaluate(fit, [always_first], cost=1, rounds=20, replicates=4)
    assert result.results["reward"].item() == pytest.approx(20 * (-1 - 1), abs=0.5)
    assert "cannot choose to send nothing" in result.warnings[0]


@pytest.mark.parametrize("learner", ["dragon:exploration=0.1", "myopic-ucb:exploration=0.1"])
def test_an_optimist_does_not_hope_for_something_from_nothing(learner):
    """Sending nothing is never older than 0, so its later ages stay untried for ever."""
    agent = Agent(with_control([[1.0], [0.5]]), learner, cost=0.1, baseline=0)
    for _ in range(60):
        decision = agent.decide()
        agent.observe(decision, {arm: float(arm != "none") for arm in decision.arms})
    assert (agent.history()["arm"] != "none").all()


@pytest.mark.thorough
def test_an_agent_from_a_fit_remembers_nothing_that_next_lacks():
    """With no feedback its posterior stays the fit's, so its chances are those of `next`."""
    fit = saved("nudging")
    life = fit.settings["max_life"]
    fit = with_curves(fit, [[1], [0.95]] * 0.8 ** np.arange(life), 0.2)
    agent, ages = Agent(fit, cost=0.5), pd.Series(life, fit.arms)
    for round in range(40):
        stated = next_round(fit, ages, cost=0.5, seed=round).candidates.set_index(["arm", "action"])
        decision = agent.decide(None if round else ages)
        [arm], [chance] = decision.arms, decision.propensity
        action = "replace" if decision.new else "keep"
        assert chance == pytest.approx(stated.loc[(arm, action), "propensity"], abs=0.12)
        ages[arm] *= not decision.new
        ages += 1


def test_the_optimum_rests_a_harmful_nudge_until_a_new_one_is_allowed():
    life = saved("nudging").settings["max_life"]
    fit = with_control([[1], [0.5]] * np.where(np.arange(life) == 0, 2, -1))
    fit = dataclasses.replace(fit, settings=fit.settings | {"renewals": 1 / life})
    result = evaluate(fit, ["current-plan"], cost=0.5, rounds=10 * life, replicates=8).results
    assert (result["reward"] + result["regret"]).item() == pytest.approx(10 * 1.5, abs=0.3)
    assert result["regret"].item() > -1e-9
