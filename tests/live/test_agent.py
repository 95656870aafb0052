import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, ROOT, compilations

import bayesbandit
from bayesbandit import Agent, Choice, InputError, Learner, evaluate, families
from bayesbandit.core import draws
from bayesbandit.decisions.protocol import Observation
from bayesbandit.live import ledger

ARMS = list("abcd")
OPTIONS = {
    "nudging": {"cost": 0.5, "max_life": 4},
    "recharging": {"budget": 2, "max_delay": 3},
    "restless": {"budget": 2},
    "fatigue": {"dose_half_life": 3, "horizon": 20},
}
FAMILIES = list(OPTIONS)


def fresh(family, learner="thompson", **options):
    return Agent(family, learner, arms=ARMS, **OPTIONS[family] | options)


def play(agent, family, rounds, seed=0):
    rng, decisions = np.random.default_rng(seed), []
    for _ in range(rounds):
        if family == "restless":
            decisions.append(agent.decide({arm: rng.integers(2) for arm in agent.arms}))
        elif family == "fatigue":  # any send beats none
            decisions.append(agent.decide())
            [arm] = decisions[-1].arms
            agent.observe(decisions[-1], {arm: rng.normal(3 * (arm in agent.arms))})
        else:
            decisions.append(agent.decide())
            agent.observe(decisions[-1], {arm: rng.normal(len(arm)) for arm in decisions[-1].arms})
    return decisions


@pytest.mark.parametrize(
    ("family", "learner"),
    [
        *((family, "thompson") for family in FAMILIES[:3]),
        ("nudging", "dragon"),
        ("recharging", "ucb"),
        ("restless", "wiql"),
    ],
)
@pytest.mark.usefixtures("x64")
@pytest.mark.thorough(after=3)
def test_decisions_are_the_evaluators(family, learner):
    table, keys = families.FAMILIES[family], draws.replicate_keys(5, 0)
    problem = {"arms": 4, **{key: value for key, value in OPTIONS[family].items() if key != "cost"}}
    expected = evaluate(
        family, [learner], problem=problem, rounds=90, replicates=1, seed=5
    ).to_xarray()["reward"]
    instance = table.simulator.instance(
        table.simulator.problem(**problem), 90, np.random.default_rng([5, 0])
    )
    costs = (
        {"cost": dict(zip(ARMS, instance.known.costs, strict=True))} if family == "nudging" else {}
    )
    told = {} if family == "restless" else {"noise": instance.known.noise, "scale": 1}
    agent = fresh(family, learner, rounds=90, seed=5, **costs, **told)
    environment = table.simulator.environment(jax.tree.map(jnp.asarray, instance))
    state, step_of, earned = environment.reset(keys.reset), jax.jit(environment.step), []
    for round in range(90):
        decision = agent.decide(
            dict(zip(ARMS, state.tolist(), strict=True))
            if family == "restless" and not round
            else None
        )
        action = np.isin(ARMS, decision.arms) * (1 + decision.new)
        state, feedback, measures = step_of(
            Observation(round, np.ones(4, bool), state), action, draws.fold(keys.step, round)
        )
        outcomes = (feedback.next_state if family == "restless" else feedback.reward).tolist()
        agent.observe(decision, {ARMS[arm]: outcomes[arm] for arm in np.flatnonzero(feedback.seen)})
        earned.append(measures["reward"])
    np.testing.assert_allclose(np.cumsum(earned), expected.values.ravel())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("from_fit", [False, True])
@pytest.mark.thorough(after=3)
def test_a_reloaded_agent_continues_exactly_as_arms_come_and_go(family, from_fit, fits, tmp_path):
    agent = Agent(fits[family]) if from_fit else fresh(family)
    play(agent, family, 7)
    first = agent.arms[0]
    if family == "fatigue":  # whose types are fixed, and can only be retired and brought back
        newcomers = agent.arms[1], first
        agent.retire_arm(newcomers[0])
    else:
        newcomers = "a long new name", "another"
    agent.add_arm(newcomers[0])
    agent.retire_arm(first)
    agent.save(tmp_path / "agent.nc")
    twin = bayesbandit.load(tmp_path / "agent.nc")
    decisions = play(agent, family, 80)
    with compilations() as compiled:
        assert play(twin, family, 80) == decisions
        twin.add_arm(newcomers[1])
        play(twin, family, 2)
    assert not compiled
    chosen = {arm for each in decisions for arm in each.arms}
    assert first not in chosen
    rested = 0 if family == "fatigue" else None
    alone = twin.decide(rested, unavailable=set(twin.arms) - {newcomers[0]})
    assert alone.arms == (newcomers[0],)
    pd.testing.assert_frame_equal(
        twin.history().head(len(agent.history())).iloc[:, :4], agent.history().iloc[:, :4]
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_feedback_late_in_parts_and_out_of_order(family, monkeypatch):
    """Whatever the order, the agent ends up as one that heard the same in order."""
    monkeypatch.setattr(ledger, "_BLOCK", 9)  # so that the history spans several
    agents, rng = [fresh(family), fresh(family)], np.random.default_rng(0)
    start = dict.fromkeys(ARMS, 0) if family == "restless" else None
    for agent in agents:
        decisions = [agent.decide(None if round else start) for round in range(12)]
    news = [
        (each.round, {arm: int(rng.integers(2))})
        for each in decisions
        for arm in (ARMS if start else each.arms)
    ]
    news = [each for each in news if rng.random() < 0.8]  # the rest never comes
    for agent, order in zip(agents, (range(len(news)), rng.permutation(len(news))), strict=True):
        for at in order:
            agent.observe(*news[at])
    pd.testing.assert_frame_equal(agents[0].history(), agents[1].history())
    assert agents[0].history()["next_state" if start else "reward"].count() == len(news)
    for one, other in zip(
        *(jax.tree.leaves(agent._memory.learner) for agent in agents), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-14)  # sums round as their order has it
    if start:
        assert np.asarray(agents[0]._memory.learner.estimate.statistics).sum() == len(
            agents[0].history().dropna()
        )
    assert agents[0].decide() == agents[1].decide()


def test_a_slot_stays_empty_only_after_losses():
    for reward, filled in ((0, 2), (-3, 0)):
        agent = fresh("recharging")
        for _ in range(30):
            decision = agent.decide()
            agent.observe(decision, dict.fromkeys(decision.arms, reward))
        assert len(decision.arms) == filled


def test_a_refused_call_changes_nothing():
    agent, twin = fresh("recharging"), fresh("recharging")
    for each in (agent, twin):
        one, other = each.decide().arms
        each.observe(0, {one: 1})
    idle = (set(ARMS) - {one, other}).pop()
    for call, message in (
        (lambda: agent.observe(0, {other: 1, one: 1}), "already has its feedback"),
        (lambda: agent.observe(0, {other: 1, idle: 1}), "was not played"),
        (lambda: agent.observe(0, {other: float("nan")}), "finite"),
        (lambda: agent.observe(0, {other: 1, other.upper(): 1}), "twice"),
        (lambda: agent.observe(1, {other: 1}), "not been decided"),
        (lambda: agent.observe(0, 1.0), "mapping"),
        (lambda: agent.decide({"a": 3}, unavailable=["z"]), "no arm 'z'"),
        (lambda: agent.decide({"a": 0}), "1 or more"),
        (lambda: agent.add_arm("A"), "already an arm"),
        (lambda: agent.add_arm("e", cost=1), "no detail 'cost'"),
        (lambda: agent.retire_arm("z"), "no arm"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert play(agent, "recharging", 20) == play(twin, "recharging", 20)
    pd.testing.assert_frame_equal(agent.history(), twin.history())


@pytest.mark.thorough
def test_restless_states_in_words_and_covariates():
    covariates = {arm: {"age": 20 + i, "site": "ns"[i % 2]} for i, arm in enumerate(ARMS)}
    agent = fresh("restless", state_reward={"good": 1, "poor": 0}, covariates=covariates)
    with pytest.raises(InputError, match="'b' has no state"):
        agent.decide({"a": "poor"})
    assert set(agent.decide(dict.fromkeys(ARMS, "Poor"), unavailable=["a", "b"]).arms) == {"c", "d"}
    assert agent.history()["available"].tolist() == [False, False, True, True]
    agent.decide(dict.fromkeys(ARMS, "good"))
    with pytest.raises(InputError, match="another state"):
        agent.observe(0, {"a": "poor"})
    agent.observe(0, {"a": "good"})
    assert np.asarray(agent._memory.learner.estimate.statistics).sum() == 4
    with pytest.raises(InputError, match="covariates"):
        agent.add_arm("e")
    agent.add_arm("e", covariates={"age": 30, "site": "s"})
    assert agent.decide({"e": "poor"}, unavailable=ARMS).arms == ("e",)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("nudging",), {"arms": ARMS}, "cost="),
        (("nudging", "oracle"), {"arms": ARMS, "cost": 1}, "true curves"),
        (("nudging", "drawon"), {"arms": ARMS, "cost": 1}, "kernels="),
        (("nudging",), {"arms": ARMS, "costs": 1}, "Did you mean 'cost'"),
        (("restless",), {"arms": ["a", "A"], "budget": 1}, "differ"),
        (("restless", "current-plan"), {"arms": ARMS, "budget": 1}, "follows a fit"),
        (("recharging",), {"arms": ARMS}, "budget="),
    ],
)
def test_a_bad_start(arguments, options, message):
    with pytest.raises(InputError, match=message):
        Agent(*arguments, **options)


def test_an_agent_from_files(tmp_path):
    code = tmp_path / "mine.py"
    code.write_text(
        f"import jax\nimport jax.numpy as jnp\nfrom bayesbandit import Choice, Learner\n"
        f"{inspect.getsource(wanderer)}\nlearner = wanderer"
    )
    agent = Agent(FIXTURES / "recharging.nc", f"{code}:step=2")
    agent.save(tmp_path / "agent.nc")
    twin = Agent.load(tmp_path / "agent.nc", learner=code)
    assert play(twin, "recharging", 9) == play(agent, "recharging", 9)


def wanderer(known, *, step=1.0):
    def act(state, observation, key):
        mine, next_key = jax.random.split(state["key"])
        scores = step * jax.random.normal(mine, (known.arms,))
        return Choice({"key": next_key}, jnp.arange(known.arms) == scores.argmax())

    return Learner(lambda key: {"key": key}, act, lambda state, *_: state)


@pytest.mark.parametrize(
    "code", [{"learner": wanderer}, {"model": ROOT / "models" / "stockpiling.py"}]
)
def test_own_code_is_asked_for_again(code, tmp_path):
    agent = fresh("recharging", **code)
    play(agent, "recharging", 3)
    agent.save(tmp_path / "agent.nc")
    with pytest.raises(InputError, match=r"Pass it to Agent\.load"):
        bayesbandit.load(tmp_path / "agent.nc")
    assert play(Agent.load(tmp_path / "agent.nc", **code), "recharging", 9) == play(
        agent, "recharging", 9
    )
