"""Rewards of 0 or 1: the simulators, the posterior, KL-UCB and agents."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import Normal
from scipy import optimize, special, stats
from support import chain_of, within_error

import bayesbandit
from bayesbandit import Agent, InputError, evaluate
from bayesbandit.core import draws
from bayesbandit.curves.learning.click_rates import click_rates
from bayesbandit.curves.learning.from_the_prior import MISFITS, level_spreads
from bayesbandit.curves.learning.kl_bounds import highest_rate
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.posteriors import TallyModel
from bayesbandit.curves.learning.rewards import HEADROOM, Rewards, weigh_clicks
from bayesbandit.decisions.nuts_chain import nuts_chain
from bayesbandit.decisions.protocol import Observation
from bayesbandit.decisions.tally import Tally
from bayesbandit.families import FAMILIES
from bayesbandit.nudging.problem import Known
from bayesbandit.nudging.shapes import PRIOR

OPTIONS = {"nudging": {"cost": 0, "max_life": 2}, "recharging": {"budget": 1, "max_delay": 2}}
both_families = pytest.mark.parametrize("family", OPTIONS)


@both_families
def test_a_simulated_log_has_clicks_at_the_true_rates(family):
    simulate, step = getattr(bayesbandit, family).simulate, FAMILIES[family].deployment.states.name
    log, truth = simulate(rounds=20_000, outcome="bernoulli", scale=0.06)
    rows = log.merge(truth, left_on=["arm", step], right_on=["arm", "step"])
    assert set(log["reward"]) == {0, 1}
    assert within_error((rows["reward"] - rows["mean"]).to_numpy(float), 0, errors=5)
    scaled = [each for each in ("mean", "cost") if each in truth]
    np.testing.assert_allclose(truth[scaled], 0.06 * simulate().truth[scaled])
    with pytest.raises(InputError, match="means from 0 to 1"):
        simulate(outcome="bernoulli", scale=20.0)
    with pytest.raises(InputError, match="Leave `noise` out"):
        simulate(outcome="bernoulli", noise=0.1)


@both_families
@pytest.mark.usefixtures("x64")
def test_the_environment_clicks_at_the_mean(family):
    simulator = FAMILIES[family].simulator
    problem = simulator.problem(arms=2, outcome="bernoulli")
    environment = simulator.environment(simulator.instance(problem, 9, np.random.default_rng(0)))
    now = Observation(jnp.array(0), jnp.ones(2, bool), jnp.array([3, 3]))
    keys = draws.bits(draws.root(0), (20_000,))
    step = jax.vmap(lambda key: environment.step(now, jnp.array([1, 0]), key))(keys)
    rewards = np.asarray(step.feedback.reward)
    assert set(rewards[:, 0]) == {0, 1}
    assert not rewards[:, 1].any()
    assert within_error(rewards[:, 0], step.measures["reward"][0], errors=5)


@pytest.mark.usefixtures("x64")
def test_the_kl_bound_against_a_root_finder():
    def exact(p, divergence):
        def excess(q):
            return special.rel_entr(p, q) + special.rel_entr(1 - p, 1 - q) - divergence

        return 1 if p == 1 or excess(1 - 1e-14) < 0 else optimize.brentq(excess, p, 1 - 1e-14)

    rates, divergences = np.meshgrid(
        [0, 1e-5, 0.01, 0.06, 0.5, 0.9, 0.999, 1], [0, 1e-7, 1e-4, 0.01, 0.3, 2, 20]
    )
    expected = np.vectorize(exact, [float])(rates, divergences)
    bounds = highest_rate(jnp.asarray(rates), jnp.asarray(divergences))
    np.testing.assert_allclose(bounds, expected, rtol=1e-3, atol=1e-6)


def evidence_of(plays, clicks):
    clicks = jnp.asarray(clicks, float)
    return weigh_clicks(Rewards(Tally(jnp.asarray(plays) + 0 * clicks, clicks), None))


def weighted_by_the_likelihood(rates, tally, rng):
    """Resample draws of a prior by the exact binomial likelihood."""
    rates = rates.clip(0, 1)
    plays, clicks = map(np.asarray, tally)
    log_likelihood = special.xlogy(clicks, rates) + special.xlog1py(plays - clicks, -rates)
    weights = special.softmax(log_likelihood.sum((1, 2)))
    assert 1 / (weights @ weights) > 1000
    return rates[rng.choice(len(rates), 50_000, p=weights)]


def assert_same_quantiles(means, drawn, reference, within):
    """Each of our quantiles has about its own share of the reference below it."""
    for share in (0.05, 0.5, 0.95):
        ours = np.quantile(drawn, share, 0)
        assert ((reference < ours).mean(0) < share + within).all()
        assert ((reference <= ours).mean(0) > share - within).all()
    # The third arm is all but unseen, and our mean counts its prior's mass above 1 in full.
    assert (np.abs(means.mean(0) - reference.mean(0)) < 3 * within * reference.std(0))[:2].all()


def prior_rates(rng, kernels, features, count=1_000_000):
    def gamma(mean, relative_sd):
        return rng.gamma(relative_sd**-2, mean * relative_sd**2)

    log_odds = rng.logistic(size=(count, 1)) + np.zeros(3)
    if features is not None:
        log_odds += rng.normal(size=(count, 1)) * features[:, 0]
    spread = HEADROOM * rng.choice(np.asarray(level_spreads()), (count, 1))
    levels = gamma(special.expit(log_odds), spread)[..., None]
    if kernels is not None:
        return levels * kernels
    grid, mixing, odds = PRIOR.grid(4)
    grid = grid.clip(MISFITS[0])
    sizes = rng.multinomial(count, odds / odds.sum())
    which = [rng.choice(len(grid), (n, 3), p=p) for n, p in zip(sizes, mixing.T, strict=True)]
    return gamma(levels * grid[np.vstack(which)], HEADROOM * rng.choice(MISFITS, (count, 1, 1)))


RARE = [[60], [15], [0]], [[5, 3, 2, 1], [0, 0, 0, 0], [0, 0, 0, 0]]
COMMON = [[10], [4], [1]], [[7, 5, 5, 3], [1, 2, 0, 1], [1, 0, 0, 0]]


@pytest.mark.thorough
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("data", "kernels", "features", "within"),
    [
        (RARE, None, None, 0.04),
        (RARE, np.tile(0.7 ** np.arange(4), (3, 1)), np.array([[1.0], [-1.0], [0.5]]), 0.04),
        (COMMON, None, None, 0.2),  # where the matched likelihood is at its roughest
    ],
    ids=["rare", "kernels and features", "common"],
)
def test_the_posterior_against_weighted_draws_of_its_prior(data, kernels, features, within):
    rng, seen = np.random.default_rng(0), evidence_of(*data)
    reference = weighted_by_the_likelihood(prior_rates(rng, kernels, features), seen.tally, rng)
    known = Known(arms=3, rounds=100, noise=0.5, max_life=4, costs=None)
    posterior = click_rates(known, PRIOR, kernels, features)
    assert_same_quantiles(*chain_of(posterior, seen, 20_000), reference, within)


@pytest.mark.thorough
@pytest.mark.usefixtures("x64")
def test_a_users_prior_gets_the_bernoulli_likelihood_though_it_reaches_below_0():
    rng, seen = np.random.default_rng(0), evidence_of([[100], [30]], [[3], [0]])
    rates = stats.norm(0.03, 0.04).rvs((200_000, 2, 1), rng)
    model = TallyModel(
        lambda: numpyro.sample("rate", Normal(0.03, 0.04).expand((2, 1))),
        CurveKnown(arms=2, rounds=100, noise=0.5, outcome="bernoulli"),
    )
    chain = chain_of(nuts_chain(model, "_curve", 10), seen, 10_000)
    assert_same_quantiles(*chain, weighted_by_the_likelihood(rates, seen.tally, rng), 0.06)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "steps"), [("nudging", "max_life"), ("recharging", "max_delay")]
)
def test_thompson_beats_kl_ucb_on_rare_clicks(family, steps):
    problem = {"outcome": "bernoulli", "scale": 0.06, steps: 10}
    result = evaluate(family, ["thompson", "kl-ucb"], problem=problem, rounds=4000, replicates=24)
    ours, theirs = result.results["regret"]
    assert ours < theirs


@pytest.mark.thorough
@both_families
def test_an_agent_returns_to_an_arm_whose_clicks_came_late_and_is_saved(family, tmp_path):
    agent = Agent(family, arms=["a", "b"], outcome="bernoulli", **OPTIONS[family])
    plays = {"a": 0, "b": 0}
    for _ in range(800):
        decision = agent.decide()
        [arm] = decision.arms
        plays[arm] += 1
        clicked = plays[arm] % 25 == 0 if arm == "a" else plays[arm] > 20 and plays[arm] % 3 == 0
        agent.observe(decision.round, {arm: clicked})
    assert plays["b"] > 100
    agent.add_arm("c")
    agent.save(tmp_path / "agent.nc")
    loaded = Agent.load(tmp_path / "agent.nc")
    assert [loaded.decide().arms for _ in range(40)] == [agent.decide().arms for _ in range(40)]
    decision = loaded.decide()
    with pytest.raises(InputError, match="Give 0 or 1"):
        loaded.observe(decision.round, {decision.arms[0]: 0.5})


def test_an_agent_refuses_what_contradicts_clicks(fits):
    for given, words in [
        ({"outcome": "binary"}, "bernoulli"),
        ({"outcome": "bernoulli", "noise": 0.2}, "Leave `noise` out"),
        ({"outcome": "bernoulli", "baseline": 0.1}, "Leave `baseline` out"),
    ]:
        with pytest.raises(InputError, match=words):
            Agent("nudging", arms=["a"], cost=0, **given)
    with pytest.raises(InputError, match="Leave `outcome` out"):
        Agent(fits["nudging"], cost=0, outcome="bernoulli")
