"""Seeing and setting the restless priors, an earlier fit as a prior, and a user's own prior."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import run

from bayesbandit import InputError, next_round, restless
from studies import programmes

thorough = pytest.mark.thorough


def habits(seed, weeks=20):
    """A call adds 0.08 for everyone."""
    return programmes.habits(np.random.default_rng(seed), 300).log.query("time < @weeks")


def width(interval):
    return interval["upper"] - interval["lower"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"prior": {"efect": (0, 0.2)}}, "'effect'"),
        ({"prior": {"effect": (0.2, 0)}}, "effect"),
        ({"prior": {"effect": (5, 20)}}, "more than 1"),
        ({"prior": {"level_spread": (-1, 1)}}, "level_spread"),
        ({"prior": {"effect": (0, 0.2)}, "acting_helps": True}, "only one of"),
        ({"prior": ["independent", {"effect": (0, 0.2)}]}, "nothing to set"),
        ({"prior": "independant"}, "independent"),
    ],
)
def test_a_prior_that_cannot_be_meant_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        restless.fit(habits(0, 4), **keywords)


@thorough
def test_the_prior_of_the_effect_is_in_the_units_of_the_fits_effect(tmp_path):
    habits(0).to_csv(tmp_path / "log.csv", index=False)
    flags = ["--prior", "effect=0..0.2", "--prior-only", "--json"]
    fit = json.loads(run("fit", "restless", tmp_path / "log.csv", *flags).stdout)
    assert [fit["effect"]["lower"], fit["effect"]["upper"]] == pytest.approx([0, 0.2], abs=0.025)
    assert fit["verdict"] == "unclear"
    priors = pd.DataFrame(fit["priors"]).set_index("name")
    assert priors.loc["effect", ["lower", "upper"]].tolist() == pytest.approx([0, 0.2], abs=1e-6)
    assert priors["source"].to_dict().items() >= {"effect": "given", "slope": "default"}.items()


@thorough
def test_a_prior_moves_the_effect_as_bayes_rule_says_and_a_conflict_is_pointed_out():
    log = habits(0)
    alone, near = restless.fit(log).effect, restless.fit(log, prior={"effect": (0.04, 0.07)})
    precisions = np.array([width(alone), 0.03]) ** -2
    expected = precisions @ [alone["mean"], 0.055] / precisions.sum()
    assert near.effect["mean"] == pytest.approx(expected, abs=0.005)
    assert "conflict" not in " ".join(near.warnings)
    logged = near.to_arviz()["log_prior"]["level_spread"]
    own = stats.lognorm(0.8, scale=0.6).logpdf(near.posterior["level_spread"])
    np.testing.assert_allclose(logged, own, atol=1e-4)

    far = restless.fit(log, prior={"effect": (0.25, 0.3)})
    assert "The prior and the log conflict" in " ".join(far.warnings)
    assert far.verdict == "unclear"
    quoted = re.search(r"puts effect at (\S+) to (\S+),", " ".join(far.warnings)).groups()
    assert list(map(float, quoted)) == pytest.approx([alone["lower"], alone["upper"]], abs=0.005)


@thorough
def test_an_earlier_fit_knows_the_population_and_its_people(tmp_path):
    log, truth, _ = programmes.responders(np.random.default_rng(0))
    before, after = log.query("time <= 16 and arm < 550"), log.query("time >= 16")
    restless.fit(before).save(earlier := tmp_path / "earlier.nc")
    alone, informed = restless.fit(after), restless.fit(after, prior=earlier)
    assert "50 arms" in " ".join(informed.warnings)
    assert "earlier fit" in set(informed.priors["source"])

    index = restless.whittle_index(truth, [0, 1]).indices.ravel()
    errors = [np.mean((each.summary["index"] - index) ** 2) for each in (alone, informed)]
    assert errors[1] < 0.9 * errors[0]
    assert (informed.summary.eval("index_lower <= @index <= index_upper")).mean() > 0.8
    assert "little like" not in " ".join(informed.warnings)
    strangers = restless.fit(after.assign(arm=599 - after["arm"]), prior=earlier)
    assert (strangers.verdict, "little like" in " ".join(strangers.warnings)) == ("unclear", True)
    for again in (before, log):
        with pytest.raises(InputError, match="count twice"):
            restless.fit(again, prior=earlier)


def by_age(covariates):
    """Calls help the old, and do nothing for the young."""
    baseline, weight = (
        numpyro.sample(name, dist.Normal(0, 1.5)) for name in ("baseline", "weight")
    )
    lift = jax.nn.softplus(3 * weight * covariates[:, 0]) / 2
    good = jax.nn.sigmoid(baseline + lift[:, None, None] * jnp.array([[0, 1], [0, 1]]))
    return jnp.stack([1 - good, good], -1)


@thorough
def test_under_a_users_prior_a_newcomers_index_follows_their_covariates():
    rng = np.random.default_rng(0)
    age = np.linspace(20, 80, 40)
    chances = np.full((40, 2, 2), 0.3) + [0, 0.5] * (age > 50)[:, None, None]
    log = programmes.run(lambda week: chances, np.full(20, 0.5), rng).log
    fit = restless.fit(log.assign(age=age[log["arm"]]), covariate="age", model=by_age)
    today = pd.DataFrame({"arm": ["young", "old"], "state": 0, "age": [25, 75]})
    index = next_round(fit, today, budget=1, policy="mean").candidates.set_index("arm")["index"]
    fitted = fit.summary.query("state == '0'")["index"].to_numpy()
    assert index["young"] == pytest.approx(fitted[:8].mean(), abs=0.1)
    assert index["old"] == pytest.approx(fitted[-8:].mean(), abs=0.1)
    assert index["old"] > index["young"] + 0.25
