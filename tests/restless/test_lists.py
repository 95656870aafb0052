"""The cutoffs from which `prob_top` comes, against the rule that makes the list."""

import numpy as np
import pytest

from bayesbandit.decisions.choice import Quotas
from bayesbandit.restless.planning.lists import call_list, cutoffs


@pytest.mark.parametrize("least", [None, [2, 0, 1], [0, 4, 0]])
@pytest.mark.parametrize("budget", [4, 6, 12])
def test_an_arm_is_listed_just_when_it_beats_its_cutoff(budget, least):
    rng = np.random.default_rng(0)
    quotas = None if least is None else Quotas(np.arange(10) % 4 - 1, np.array(least))
    eligible = np.arange(10) != 3
    indices = rng.normal(size=(5, 10))
    cutoff = cutoffs(np.where(eligible, indices, -np.inf), budget, quotas)
    for draw, arm in np.argwhere(np.broadcast_to(eligible, indices.shape)):
        for index in rng.normal(size=3):  # as if the arm were in another state
            changed = np.where(np.arange(10) == arm, index, indices[draw])
            listed = call_list(changed, eligible, budget, 0, quotas)[arm]
            assert listed == (index > cutoff[draw, arm])
