"""An agent in a service: several owners, forks, threads, pickles and a locked-down machine."""

import copy
import functools
import io
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from live.test_agent import fresh, play

from bayesbandit import Agent, Choice, InputError, Learner, evaluate
from bayesbandit.core.fingerprint import fingerprint, recognised
from bayesbandit.curves.fitting.priors import check_prior
from bayesbandit.inference.density import Density

PATIENCE = 3


def favouring(weights):
    def learner(known):
        def act(state, observation, key):
            return Choice(state, jnp.arange(known.arms) == np.argmax(weights))

        return Learner(lambda key: (), act, lambda state, *news: state)

    return learner


def test_a_save_over_anothers_is_refused_and_loses_nothing(tmp_path):
    path = tmp_path / "agent.nc"
    fresh("recharging", "ucb").save(path)
    one, other = Agent.load(path), Agent.load(path)
    play(one, "recharging", 3), play(other, "recharging", 2)
    one.save(path), one.save(path)
    with pytest.raises(InputError, match=r"has changed since.*overwrite=True"):
        other.save(path)
    assert Agent.load(path).round == 3
    other.save(tmp_path / "other.nc")
    other.save(path, overwrite=True)
    assert Agent.load(path).round == 2
    assert sorted(os.listdir(tmp_path)) == ["agent.nc", "other.nc"]


def test_of_several_saves_at_once_one_wins(tmp_path):
    path = tmp_path / "agent.nc"
    fresh("recharging", "ucb").save(path)
    agents, together = [Agent.load(path) for _ in range(4)], threading.Barrier(4)

    def save(agent):
        agent.decide()
        together.wait()
        agent.save(path)

    with ThreadPoolExecutor(4) as pool:
        failures = [each.exception() for each in [pool.submit(save, agent) for agent in agents]]
    assert sum(isinstance(each, InputError) for each in failures) == 3


def through_a_buffer(agent):
    agent.save(buffer := io.BytesIO())
    with pytest.raises(InputError, match="seek"):
        Agent.load(buffer)
    with pytest.raises(InputError, match="not at its start"):
        agent.save(buffer)
    return Agent.load(io.BytesIO(buffer.getvalue()))


def through_a_pickle(agent):
    return pickle.loads(pickle.dumps(agent))


@pytest.mark.parametrize("clone", [copy.deepcopy, through_a_pickle, through_a_buffer])
def test_a_copy_continues_alike_and_apart(clone):
    agent = fresh("recharging", "ucb")
    play(agent, "recharging", 5)
    twin = clone(agent)
    ahead = play(twin, "recharging", 5)
    assert agent.round == 5
    assert play(agent, "recharging", 5) == ahead
    pd.testing.assert_frame_equal(agent.history(), twin.history())


def test_a_pickle_carries_your_own_code():
    agent = fresh("recharging", favouring(np.array([0, 0, 1, 0])))
    assert through_a_pickle(agent).decide().arms == ("c",)


def test_a_fork_works_or_fails_at_once_and_a_home_need_not_be_writable(tmp_path):
    code = """
import os, signal, bayesbandit
from bayesbandit import Agent
from bayesbandit.results import arviz_bridge

def in_a_child(work):
    if not os.fork():
        signal.alarm(100)
        try:
            print(len(work().arms), flush=True)
        except bayesbandit.InputError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

make = lambda: Agent("recharging", "random", arms=["a", "b"], budget=1)
in_a_child(lambda: make().decide())
in_a_child(make().decide)
print(arviz_bridge.load().rhat.__name__)
"""
    (tmp_path / "file").touch()  # nobody, root included, can make a folder inside a file
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "file" / "home"))
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | home, capture_output=True, text=True
    )
    before, after, arviz = done.stdout.splitlines()
    assert (before, arviz) == ("1", "rhat")
    assert "--preload" in after
    assert "forked" in after
    assert "spawn" in after


@pytest.mark.usefixtures("x64")
def test_priors_in_two_threads_keep_apart():
    def prior(name, arms, steps):
        first = numpyro.sample(f"{name}_1", dist.Normal(0, 1))
        time.sleep(0.02)  # the other thread runs meanwhile
        return first + numpyro.sample(f"{name}_2", dist.Normal(jnp.zeros((arms, steps)), 1))

    def sites(name):
        check_prior(functools.partial(prior, name), 2, 3, 1.0)
        density = Density(lambda data: prior(name, 2, 3), ())
        assert np.isfinite(density.potential(jnp.zeros(density.size)))
        return sorted(density.sites(jnp.zeros(density.size)))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(sites, "abab")) == [[f"{name}_1", f"{name}_2"] for name in "abab"]


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        jnp.array,
        list,
        pd.Series,
        lambda values: {"weights": np.repeat(values, 2000)},
        lambda values: favouring(values),
        lambda values: functools.partial(np.add, np.array(values)),
        lambda values: lambda held=values: held,
    ],
)
def test_a_hash_covers_what_a_function_closes_over(wrap):
    one, same, other = (fingerprint(favouring(wrap([0, x, 0]))) for x in (1, 1, 2))
    assert one == same != other


def test_a_changed_global_is_another_study_but_only_a_warning_for_a_file(monkeypatch, caplog):
    def prior():
        return PATIENCE

    before = fingerprint(prior)
    monkeypatch.setitem(globals(), "PATIENCE", 4)
    assert fingerprint(prior) != before
    assert recognised(prior, before)
    assert "global variable" in caplog.text


def test_a_study_never_resumes_anothers_chunks(tmp_path):
    study = {"problem": {"arms": 2}, "rounds": 5, "replicates": 2, "out": tmp_path}
    evaluate("recharging", [favouring(np.array([1, 0]))], **study)
    with pytest.raises(InputError, match="study"):
        evaluate("recharging", [favouring(np.array([0, 1]))], **study)


def test_a_newcomer_with_an_unseen_level_gets_the_average(caplog):
    sites = {arm: {"site": site} for arm, site in zip("abcd", "nnns", strict=True)}
    agent = fresh("restless", "random", covariates=sites)
    agent.add_arm("e", covariates={"site": "west"})
    assert "new level 'west'" in caplog.text
    assert agent._memory.known.covariates[4].tolist() == [0]
    for wrong in ({"site": None}, {"sight": "n"}):
        with pytest.raises(InputError, match="needs a value"):
            agent.add_arm("f", covariates=wrong)
