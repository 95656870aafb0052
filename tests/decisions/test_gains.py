"""The backtest's one scorer, against `top_k` and against a sum by hand."""

import numpy as np
import pytest

from bayesbandit.core.draws import root
from bayesbandit.core.precision import float64
from bayesbandit.decisions.choice import Quotas, top_k
from bayesbandit.decisions.gains import Clusters, Logged, Offers, chance_of_top, gain_of


def offers_of(occasion, slots, expected=None, quotas=None):
    occasion = np.array(occasion)
    return Offers(occasion, expected, Clusters.of(occasion), np.array(slots), quotas)


def test_ties_share_the_slots():
    offers = offers_of([0] * 4 + [1] * 4, [[2, 1]])
    chances = chance_of_top(offers, np.array([3, 1, 1, 0, 2, 2, 2, 2.0]))
    np.testing.assert_allclose(chances, [[1, 0.5, 0.5, 0] + [0.25] * 4])


@pytest.mark.parametrize("budget", [5, 9, 40])
@float64
def test_the_chances_are_those_of_the_rule_that_is_deployed(budget):
    rng, least = np.random.default_rng(budget), np.array([3, 0, 2])
    scores, group = 1.0 * rng.integers(5, size=(4, 20)), rng.integers(-1, 3, (4, 20))
    offers = offers_of(np.arange(80) // 20, [[budget] * 4], quotas=Quotas(group.ravel(), least))
    deployed = [
        top_k(each, np.ones(20, bool), budget, root(0), Quotas(groups, least)).chances
        for each, groups in zip(scores, group, strict=True)
    ]
    chances = chance_of_top(offers, scores.ravel())
    np.testing.assert_allclose(chances, np.hstack(deployed), atol=1e-6)


def test_a_wrong_model_adds_no_bias():
    """The log chose its three offers in the shares 1:1:2, and they truly add 4, 1 and 1."""
    chosen, true, expected = np.array([0, 1, 2, 2]), np.array([4, 1, 1]), np.array([0, 7, -2])
    offers = offers_of(np.arange(12) // 3, [[1] * 4], np.tile(expected, 4))
    propensity = np.array([0.25, 0.25, 0.5])[chosen]
    logged = Logged(3 * np.arange(4) + chosen, propensity, (true - expected)[chosen], actions=1)
    gain = gain_of(offers, logged, np.tile([1.0, 0, 0], 4))
    assert gain.terms.sum() / 4 == pytest.approx(4 - true.mean())
    assert gain.claimed / 4 == pytest.approx(-expected.mean())
    assert gain.weights.sum() == pytest.approx(gain.expected_weight)
