"""What every registered learner must do."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compilations, final, within_error

from bayesbandit import evaluate, families
from bayesbandit.core import draws
from bayesbandit.decisions.protocol import Observation
from bayesbandit.families import FAMILIES

# The pooled restless belief is slow to compile, and `thompson` tries it for all three.
QUICK = {name: {"prior": "independent"} for name in ("bayes-ucb", "thresholding-thompson")}
EVERY = [
    (family, name, QUICK.get(name, {}) if family == "restless" else {})
    for family, table in FAMILIES.items()
    for name in table.learners.table
    if name != "current-plan"
]
EVERY += [
    ("nudging", name, {"decay": "known"}) for name in ("myopic-ucb", "myopic-thompson", "thompson")
]
EVERY += [("recharging", name, {"planner": "interleave"}) for name in ("ucb", "thompson")]
PROBLEMS = {
    "nudging": {"generator": "features", "arms": 3, "max_life": 4},
    "recharging": {"arms": 4, "max_delay": 3, "budget": 2, "noise": 0.3},
    "restless": {"arms": 5, "budget": 2, "noise": 0.3},
    "fatigue": {"horizon": 20, "noise": 0.3},
}
# Written out, so that a learner cannot be given the truth by a slip in the table.
TOLD = {
    "nudging": {"oracle": "curves", "drawon": "kernels", "drawon-features": "kernels"},
    "recharging": dict.fromkeys(["oracle", "index", "interleave", "greedy"], "payoffs"),
    "restless": dict.fromkeys(["oracle", "oracle-greedy", "omr"], "transitions"),
    "fatigue": {"oracle": "curves"},
}
every_learner = pytest.mark.parametrize(("family", "name", "settings"), EVERY, ids=str)


@every_learner
def test_legal_repeatable_and_compiled_once(family, name, settings):
    """The evaluator refuses any illegal action, and here half the arms are away each round."""
    problem = PROBLEMS[family] | {"availability": 0.5}
    swept = {"exploration", "temperature"} & families.defaults(FAMILIES[family], name).keys()

    def run(learner, seed, **changes):
        return final(
            evaluate(
                family, [learner], problem=problem | changes, rounds=60, replicates=3, seed=seed
            ),
            "reward",
        )

    run("oracle", 0)  # the benchmark and the generator compile apart
    with compilations() as compiled:
        learner = {"name": name, **settings, **{key: [1, 0.3] for key in swept}}
        first = run(learner, 0)
        other = run(learner, 1, noise=[0.1, 0.5])
        again = run(learner, 0)
    assert sum("play" in each for each in compiled) == (name != "oracle")
    assert np.isfinite(first).all()
    assert (first == again).all()
    assert (first[0] != other[0]).any()


@every_learner
def test_no_sight_of_the_truth(family, name, settings):
    table = FAMILIES[family]
    known, truth = table.simulator.instance(
        table.simulator.problem(**PROBLEMS[family]), 60, np.random.default_rng(0)
    )
    told = families.contender(table, name, settings).recipe.brief(known, truth)
    allowed = "kernels" if settings.get("decay") == "known" else TOLD[family].get(name)
    leaks = {
        part
        for field in dataclasses.fields(told)
        for part, value in truth.items()
        if np.array_equal(getattr(told, field.name), value)
    }
    assert leaks == {allowed} - {None}


@every_learner
@pytest.mark.usefixtures("x64")
def test_the_state_keeps_its_types_and_unseen_feedback_is_ignored(family, name, settings):
    table = FAMILIES[family]
    instance = table.simulator.instance(
        table.simulator.problem(**PROBLEMS[family]), 60, np.random.default_rng(0)
    )
    recipe, keys = families.contender(table, name, settings).recipe, draws.replicate_keys(0, 0)
    instance = jax.tree.map(jnp.asarray, instance)
    learner, environment = (
        recipe.build(recipe.brief(*instance), {}),
        table.simulator.environment(instance),
    )
    shapes = jax.eval_shape(learner.init, keys.init)
    state = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
    arms = instance.known.arms
    observation = Observation(jnp.array(0), jnp.ones(arms, bool), environment.reset(keys.reset))
    action = jnp.zeros(arms, int).at[0].set(2 if family == "nudging" else 1)
    feedback = environment.step(observation, action, keys.step).feedback._replace(
        seen=jnp.zeros(arms, bool)
    )
    after = learner.update(state, observation, action, feedback)
    assert jax.tree.all(
        jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), state, after)
    )


@every_learner
@pytest.mark.usefixtures("x64")
def test_the_stated_chances_are_those_of_the_actions(family, name, settings):
    table = FAMILIES[family]
    problem = table.simulator.problem(**PROBLEMS[family])
    known, truth = table.simulator.instance(problem, 60, np.random.default_rng(0))
    recipe, arms = families.contender(table, name, settings).recipe, np.arange(known.arms)

    def decide(known, keys):
        learner = recipe.build(known, {})
        state, now = learner.init(keys[0]), Observation(jnp.array(9), arms != 1, 1 + 0 * arms)
        return jax.vmap(lambda key: learner.act(state, now, key).action)(keys)

    actions, chances = jax.jit(decide)(
        recipe.brief(known, truth), draws.bits(draws.root(0), (999,))
    )
    taken = actions[:, None] == np.arange(1, chances.shape[1] + 1)[:, None]
    assert within_error(taken - chances, 0, errors=5)
    assert (chances[taken] > 0).all()


# Fatigue has no fit of format version 1, so its own tests do this.
@pytest.mark.parametrize("family", ["nudging", "recharging", "restless"])
def test_current_plan_follows_a_fit(family, fits):
    plan, at_random = final(
        evaluate(fits[family], ["current-plan", "random"], rounds=60, replicates=600)
    )
    assert plan.mean() < at_random.mean() / 2
