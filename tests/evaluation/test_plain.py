"""Learners in plain Python, and JAX learners that are written as if they were."""

import dataclasses
import functools
import random
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import FAMILIES

import bayesbandit as bb
from bayesbandit.core.fingerprint import fingerprint
from bayesbandit.evaluation import rollout

SMALL = {"rounds": 30, "replicates": 3, "seed": 5}
PROBLEMS = {
    "nudging": {"availability": 0.8},
    "recharging": {"availability": 0.8, "noise": 0.3},
    "restless": {"availability": 0.8, "noise": 0.1, "cooldown": 1},
}


def leaders(xp, known, totals, observation):
    """Choose the available arms that have earned most. It runs in NumPy and in JAX."""
    order = xp.argsort(-xp.where(observation.available, totals, -xp.inf), stable=True)
    chosen = order[: getattr(known, "budget", 1)]  # the budget as a size
    action = observation.available & (xp.arange(known.arms)[:, None] == chosen).any(1)
    return action * (1 + (observation.state >= getattr(known, "max_life", 10**6)))


def in_jax(known):
    return bb.Learner(
        lambda key: jnp.zeros(known.arms),
        lambda totals, now, key: bb.Choice(totals, leaders(jnp, known, totals, now)),
        lambda totals, now, action, news: totals + news.seen * (news.reward - 0.6),
    )


class InPython:
    def __init__(self, known, rng, jitter=0.0):
        self.known, self.rng, self.jitter, self.totals = known, rng, jitter, np.zeros(known.arms)

    def act(self, observation):
        noise = self.jitter * self.rng.normal(size=self.known.arms)
        return leaders(np, self.known, self.totals + noise, observation)

    def update(self, observation, action, feedback):
        self.totals += feedback.seen * (feedback.reward - 0.6)
        for array in (*observation[1:], action, *feedback):  # its own copies, to spoil at will
            array[:] = 0


def run(*learners, family="recharging", **options):
    return bb.evaluate(family, learners, problem=PROBLEMS[family], **SMALL | options)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_rule_written_both_ways_earns_the_same(family):
    data = run(in_jax, InPython, family=family).to_xarray()
    assert np.ptp(data["reward"].values[0, :, -1]) > 0
    for figure in data.values():
        np.testing.assert_allclose(figure[0], figure[1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_gets_numpy_and_plain_numbers_and_no_truth(family):
    seen = []

    class Spy(InPython):
        def update(self, *news):
            seen.append((self.known, self.rng, *news))

    run(Spy, family=family)
    known, rng, observation, action, feedback = seen[-1]
    assert isinstance(rng, np.random.Generator)
    assert {type(x) for x in (known.arms, getattr(known, "budget", 1), observation.round)} == {int}
    assert {type(x) for x in (*observation[1:], action, *feedback)} == {np.ndarray}
    assert {type(x) for x in jax.tree.leaves(known)} <= {np.ndarray, int, float}
    for truth in ("curves", "kernels", "payoffs", "transitions"):
        assert getattr(known, truth, None) is None


def test_settings_sweep_and_the_generator_belongs_to_the_replicate():
    draws = []

    def maker(known, rng, jitter):
        draws.append(rng.random())
        return InPython(known, rng, jitter)

    rewards = run({"name": maker, "jitter": [0, 1.0]}).to_xarray()["reward"].values
    assert (rewards[0] != rewards[1]).any()
    assert (len(draws), len(set(draws))) == (6, 3)
    longer = run({"name": maker, "jitter": 1.0}, replicates=4).to_xarray()["reward"].values
    np.testing.assert_allclose(longer[0, :3], rewards[1], atol=1e-12)


FILE = """
import numpy as np

class learner:
    def __init__(self, known, rng, *, chance=0.5):
        self.known, self.rng, self.chance = known, rng, chance

    def act(self, observation):
        wanted = observation.available & (self.rng.random(self.known.arms) < self.chance)
        return wanted & (wanted.cumsum() <= self.known.budget)

    def update(self, observation, action, feedback):
        pass
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    text = 'family = "recharging"\n[[learners]]\nfile = "mine.py"\nchance = [0.1, 0.9]\n'
    (tmp_path / "study.toml").write_text(text)
    return tmp_path / "study.toml"


def test_a_study_file_resumes_until_its_class_changes(study, tmp_path):
    first = bb.evaluate(study, out=tmp_path / "out", **SMALL)
    (tmp_path / "out" / "chunks" / "0-1-0-3.nc").unlink()
    assert bb.evaluate(study, out=tmp_path / "out", **SMALL).to_xarray().equals(first.to_xarray())
    (tmp_path / "mine.py").write_text(FILE.replace("< self", "> self"))
    with pytest.raises(bb.InputError, match="different study"):
        bb.evaluate(study, out=tmp_path / "out", **SMALL)


@pytest.mark.thorough
def test_workers_give_what_threads_do(study):
    assert (
        bb.evaluate(study, workers=2, **SMALL)
        .to_xarray()
        .equals(bb.evaluate(study, **SMALL).to_xarray())
    )


def test_what_cannot_reach_a_worker_is_named():
    with pytest.raises(bb.InputError, match=r"cannot be sent to other processes.*lock"):
        run(functools.partial(InPython, jitter=threading.Lock()), workers=2)


def test_the_hash_of_a_class_covers_its_methods_bases_constants_and_closures():
    def made(text, **names):
        exec(text, names := {"__name__": "notebook", **names})
        return names["learner"]

    def closing_over(weights):
        class Trained(InPython):
            def act(self, observation):
                return weights

        return Trained

    child = "class learner(Base):\n    rate = 1"
    base, changed = made(FILE), made(FILE.replace("< self", "> self"))
    different = [
        *(base, changed, made(FILE.replace("0.5", "0.6"))),
        *(made(child, Base=base), made(child, Base=changed), made(child + "0", Base=base)),
        *(closing_over(np.zeros(2)), closing_over(np.ones(2))),
        *(functools.partial(base, chance=np.zeros(2)), functools.partial(base, chance=np.ones(2))),
        functools.partial(changed, chance=np.ones(2)),
    ]
    assert len(set(map(fingerprint, different))) == len(different)
    assert fingerprint(made(FILE)) == fingerprint(base)


def test_the_hash_follows_a_networks_weights_and_not_its_use():
    class Network:
        def __call__(self, observation):
            self.last = observation

        def state_dict(self):
            return {"weights": self.weights}

    names = {"__name__": "notebook", "network": (network := Network())}
    exec("def learner(known, rng): return network", names)
    network.weights = np.zeros(2)
    before = fingerprint(names["learner"])
    network(1)
    assert fingerprint(names["learner"]) == before
    network.weights += 1
    assert fingerprint(names["learner"]) != before


def acting(rule):
    return type("Mine", (InPython,), {"act": lambda self, observation: rule(observation)})


@dataclasses.dataclass
class NoUpdate:
    known: object
    rng: object

    def act(self, observation):
        return observation.available * 0


class NoRng(InPython):
    def __init__(self, known):
        pass


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (acting(lambda now: None), r"round 0.*returned None.*shape \(10,\)"),
        (acting(lambda now: 3), "returned 3.*one entry an arm"),
        (acting(lambda now: [0, 4]), r"returned \[0, 4\]"),
        (acting(lambda now: [0, [4]]), "one entry an arm"),
        (acting(lambda now: np.full(10, 0.5)), "not whole"),
        (acting(lambda now: np.full(10, np.nan)), "not whole"),
        (acting(lambda now: now.available * (now.round == 7)), "illegal.*In round 7 it gave"),
        (acting(lambda now: -np.eye(10)[0]), "illegal"),
        (acting(lambda now: 1 / 0), r"'Mine' failed.*ZeroDivisionError.*test_plain.py, line"),
        (NoUpdate, "no method update"),
        (NoRng, "must take `known` and `rng`"),
        (NoUpdate(None, None), "Give the class"),
        ({"name": InPython, "jiter": 1}, "Did you mean 'jitter'"),
        ({"name": InPython, "jitter": {}}, "functools.partial"),
    ],
)
def test_mistakes_are_named(learner, message):
    with pytest.raises(bb.InputError, match=message):
        run(learner)


def scoring(scores):
    def learner(known):
        def act(state, observation, key):
            best = jax.lax.top_k(scores(observation) + jnp.zeros(known.arms), known.budget)[1]
            return bb.Choice(state, jnp.zeros(known.arms, bool).at[best].set(True))

        return bb.Learner(lambda key: (), act, lambda state, *news: state)

    return learner


GENERATOR = np.random.default_rng(0)


class Explorer:
    def __init__(self):
        self.rng = random.Random(0)

    def scores(self, observation):
        return self.rng.random()


class Noisy:
    def scores(self):
        return np.random.rand(3)  # noqa: NPY002


UNIFORM = functools.partial(np.random.uniform, 0, 1)


def importing(observation):
    from random import random

    return random()


def assigning(observation):
    observation.state[0] = 1


@pytest.mark.parametrize(
    "scores",
    [
        lambda now: np.random.rand(3),  # noqa: NPY002
        lambda now: np.random.default_rng().random(3),
        lambda now: [random.random() for _ in range(3)][1],
        lambda now: GENERATOR.random(3),
        lambda now: scipy.stats.beta(1, 1).rvs(3),
        jax.jit(lambda now: GENERATOR.random(3)),
        Explorer().scores,
        importing,
        lambda now: UNIFORM(3),
        lambda now: Noisy().scores(),
    ],
)
def test_a_frozen_draw_is_refused(scores):
    cure = r"draws with .*test_plain.py, line.*jax\.random.*plain Python"
    with pytest.raises(bb.InputError, match=cure):
        run(scoring(scores))
    with pytest.raises(bb.InputError, match=cure):
        bb.Agent("recharging", scoring(scores), arms=list("abc"), budget=1)


@pytest.mark.parametrize(
    "scores",
    [
        lambda now: np.sqrt(now.state),
        lambda now: 1 if now.round else 0,
        lambda now: np.zeros(10)[now.state[0]],
        assigning,
    ],
)
def test_numpy_on_traced_values_gets_the_cure(scores):
    with pytest.raises(bb.InputError, match=r"test_plain.py, line.*jax\.numpy.*plain Python"):
        run(scoring(scores))


def test_an_unseeded_draw_is_refused_in_the_outer_function_too():
    def learner(known):
        tastes = np.random.default_rng().random(known.arms)
        return scoring(lambda now: tastes)(known)

    with pytest.raises(bb.InputError, match=r"draws with np\.random\.default_rng"):
        run(learner)


def test_the_budget_is_a_size_and_constants_may_come_from_a_seeded_generator():
    def learner(known):
        tastes = np.random.default_rng(0).random(known.arms)

        def scores(now):  # a key may have the name of a global generator
            return tastes + (lambda GENERATOR: jax.random.uniform(GENERATOR))(jax.random.key(0))

        return scoring(scores)(known)

    one, many = (bb.Agent("recharging", learner, arms=list("abc"), budget=2) for _ in range(2))
    assert len(one.decide().arms) == 2
    assert len(many.decide_batch(["ana", "ben"])) == 4


def test_a_built_in_learner_compiles_once_for_all_budgets():
    run("random", budget=1)
    before = set(rollout._slots)
    run("random", budget=3)
    assert set(rollout._slots) == before
