"""Doubly robust estimates of what a top-K policy gains over choosing at random.

On each *occasion* a policy chooses K of several *offers*: nudges for a person, or people for a
round's calls. An offer's value is estimated as the fit's prediction plus, if the log shows it, the
surprise over its propensity (Dudík, Langford and Li 2011).
"""

from typing import NamedTuple

import numpy as np

from bayesbandit.decisions.choice import Quotas


class Clusters(NamedTuple):
    """Ways to group rows that may depend on each other. They are numbered alike in every fold."""

    labels: np.ndarray  # [clustering, row]
    most: int  # clusters in a clustering

    @classmethod
    def of(cls, *clusterings: np.ndarray) -> "Clusters":
        return cls(np.array(clusterings), np.max(clusterings) + 1)

    def at(self, rows: np.ndarray) -> "Clusters":
        return Clusters(self.labels[:, rows], self.most)

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Add up the rows' terms, to [clustering, cluster]."""
        return np.array([np.bincount(each, terms, self.most) for each in self.labels])


class Offers(NamedTuple):
    occasion: np.ndarray  # [offer], from 0
    expected: np.ndarray  # [offer]: what the fit predicts that choosing it adds
    clusters: Clusters
    slots: np.ndarray  # [budget, occasion]: how many are chosen
    quotas: Quotas | None = None  # which gives each offer's group


class Logged(NamedTuple):
    """What the log did. Each array is [choice]."""

    offer: np.ndarray
    propensity: np.ndarray
    surprise: np.ndarray  # how much more the outcome says that the offer adds than was expected
    actions: int  # by which an offer can be seen: 2 if passing it over has an outcome too


class Gain(NamedTuple):
    """What a policy gains over choosing at random, summed over the occasions."""

    terms: np.ndarray  # [clustering, cluster, budget]
    claimed: np.ndarray  # [budget]: what the fit expects
    weights: np.ndarray  # [logged choice]: how much the estimate leans on each
    expected_weight: float  # their total on average, if the log could make every choice


def share_of_slots(
    scores: np.ndarray, pool: np.ndarray, slots: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """Give each offer's chance [..., offer] of one of its pool's `slots` [..., pool].

    They go to the highest scores, and ties share them. An offer competes with chance `mass`.
    """
    order = np.lexsort([-scores, pool])
    scores, ranked_pool = scores[order], pool[order]
    new_tie = np.append(True, (scores[1:] != scores[:-1]) | (np.diff(ranked_pool) != 0))
    tie = np.empty(len(order), int)
    tie[order] = new_tie.cumsum() - 1
    in_tie, in_pool = np.bincount(tie, mass), np.bincount(pool, mass)
    ahead = (in_tie.cumsum() - in_tie)[tie] - (in_pool.cumsum() - in_pool)[pool]
    return ((slots[..., pool] - ahead) / in_tie[tie].clip(1e-9)).clip(0, 1)


def chance_of_top(offers: Offers, scores: np.ndarray) -> np.ndarray:
    """Give each offer's chance [budget, offer] of being chosen, as by `top_k` on its occasion."""
    occasion, reserved = offers.occasion, np.zeros(len(scores))
    if offers.quotas is not None:
        group, least = offers.quotas.group + 1, np.append(0, offers.quotas.least)
        quotas = np.tile(least, offers.slots.shape[1])
        reserved = share_of_slots(scores, occasion * len(least) + group, quotas, 1 - reserved)
    spare = offers.slots - np.bincount(occasion, reserved)
    return reserved + (1 - reserved) * share_of_slots(scores, occasion, spare, 1 - reserved)


def _centred(offers: Offers, values: np.ndarray) -> np.ndarray:
    occasion = offers.occasion
    return values - (np.bincount(occasion, values) / np.bincount(occasion))[occasion]


def _values(offers: Offers, logged: Logged) -> np.ndarray:
    """Give the doubly robust estimate of what choosing each offer adds."""
    weighted = logged.surprise / logged.propensity
    return offers.expected + np.bincount(logged.offer, weighted, len(offers.occasion))


def _gain(offers: Offers, logged: Logged, lead: np.ndarray, value: np.ndarray) -> Gain:
    """`lead` [budget, offer] is how much likelier the policy is to choose it than a random one."""
    lead[np.abs(lead) < 1e-12] = 0  # a policy that ties everyone is the random one
    return Gain(
        terms=np.stack([offers.clusters.sums(each * value) for each in lead], -1),
        claimed=lead @ offers.expected,
        weights=np.abs(lead[0, logged.offer]) / logged.propensity,
        expected_weight=logged.actions * np.abs(lead[0]).sum(),
    )


def gain_of(offers: Offers, logged: Logged, scores: np.ndarray) -> Gain:
    """Estimate the gain of the policy that chooses the highest `scores` [offer]."""
    lead = np.array([_centred(offers, each) for each in chance_of_top(offers, scores)])
    return _gain(offers, logged, lead, _centred(offers, _values(offers, logged)))


def gain_of_none(offers: Offers, logged: Logged) -> Gain:
    """Estimate the gain of leaving every slot empty, which forgoes what random choices add."""
    at_random = (offers.slots / np.bincount(offers.occasion)).clip(max=1)[:, offers.occasion]
    return _gain(offers, logged, -at_random, _values(offers, logged))
