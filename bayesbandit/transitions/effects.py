"""Each arm's log-odds, given the population and a Gaussian summary of its moves.

Given an arm's four shared parts, its splits are independent pairs: one log-odds for each action.
So the work grows only in step with the splits, and needs no matrix routines. A symmetric 2 × 2
matrix is held as its diagonal, along the axis of actions, and its other entry.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from bayesbandit.decisions.forgetting import scaled
from bayesbandit.models.panel import Parts
from bayesbandit.transitions.log_odds import ACTING, SLOPE, Law


class Sites(NamedTuple):
    """The likelihood of each log-odds y [action, split, arm], as exp(pull·y − precision·y²/2)."""

    precision: Any
    pull: Any

    def times(self, other: "Sites") -> "Sites":
        return Sites(self.precision + other.precision, self.pull + other.pull)

    def faded(self, share: Any) -> "Sites":
        return scaled(self, share)


def sqrt(values: Any) -> Any:
    """XLA would compute a power of 0.5 as any other, many times more slowly."""
    return values.__array_namespace__().sqrt(values)


def _other(pair: Any) -> Any:
    return pair[..., ::-1, :, :]


def _total(values: Any) -> Any:
    """Over an arm's actions and splits."""
    return (values[..., :1, :, :] + values[..., 1:, :, :]).sum(-2, keepdims=True)


class Pair(NamedTuple):
    diagonal: Any
    cross: Any

    def times(self, pair: Any) -> Any:
        return self.diagonal * pair + self.cross * _other(pair)


class Effects:
    """The Gaussian posterior: mean + Σ factor × a normal for each arm, + a pair for each split."""

    def __init__(self, law: Law, sites: Sites) -> None:
        self.law, self.sites, precision = law, sites, sites.precision
        own, own_response, slope = law.traits[2], law.traits[4], law.traits[SLOPE]
        prior = own * law.baseline**2 + own_response * ACTING
        product = own * own_response * _other(precision)
        self._volume = 1 + (prior + product) * precision + _other(prior) * _other(precision)
        self._own = Pair((prior + product) / self._volume, slope * own / self._volume)
        self._pull = sites.pull - precision * law.mean
        self._moved = self._own.times(self._pull)

        # A Cholesky factorisation for the shared parts, by Gram and Schmidt's method.
        self._factors: list[Any] = []
        self._scores, self._pivots = list[Any](), list[Any]()
        for loading in law.loadings:
            left = loading - self._own.times(precision * loading)
            pivot, score = 1 + _total(precision * loading * left), _total(self._pull * left)
            for factor, known in zip(self._factors, self._scores, strict=True):
                along = _total(precision * loading * factor)
                left, pivot, score = left - along * factor, pivot - along**2, score - along * known
            self._factors.append(left / sqrt(pivot))
            self._scores.append(score / sqrt(pivot))
            self._pivots.append(pivot)
        shared = sum(each * by for each, by in zip(self._factors, self._scores, strict=True))
        self.mean = law.mean + self._moved + shared

    @property
    def variance(self) -> Any:
        return self._own.diagonal + sum(each**2 for each in self._factors)

    @property
    def response(self) -> tuple[Any, Any]:
        """The mean and the precision of the last shared part, whose prior is standard normal."""
        return self._scores[-1] / sqrt(self._pivots[-1]), self._pivots[-1]

    def parts(self, before: Parts) -> Parts:
        """Give the posterior of each shared part, from the distributions that the law was given."""
        precision, means, variances = self.sites.precision, [], []
        for loading, mean, variance in zip(self.law.loadings, *before, strict=True):
            seen = precision * loading
            known = _total(seen * (loading - self._own.times(seen)))
            known -= sum(_total(seen * factor) ** 2 for factor in self._factors)
            moved = _total(loading * (self.sites.pull - precision * self.mean))
            means.append(mean + sqrt(variance) * moved[..., 0, 0, :])
            variances.append(variance * (1 - known[..., 0, 0, :]).clip(0))
        return Parts(means, variances)

    def responding(self, by: Any) -> "Effects":
        """With that part's mean higher by so many standard deviations."""
        moved = copy.copy(self)
        moved.mean = self.mean + self._factors[-1] * by
        return moved

    @property
    def information(self) -> Pair:
        """What each split says of its prior means, were the shared parts known."""
        precision = self.sites.precision
        return Pair(
            precision * (1 - self._own.diagonal * precision),
            -precision * _other(precision) * self._own.cross,
        )

    @property
    def log_evidence(self) -> Any:
        """[..., arm]: the log of the sites' expectation under the law."""
        log = self.mean.__array_namespace__().log
        own = (self.sites.pull + self._pull) * self.law.mean + self._pull * self._moved
        shared = sum(b**2 - log(p) for b, p in zip(self._scores, self._pivots, strict=True))
        return (_total(own - log(self._volume) / 2) + shared)[..., 0, 0, :] / 2

    def draw(self, normal: Callable[[int, tuple[int, ...]], Any], response: Any = None) -> Any:
        """Log-odds, bent. `normal(stream, shape)` gives standard normals, from streams 0 to 5, and
        `response` replaces those of the last shared part."""
        *batch, _, splits, arms = self.mean.shape
        shared = [normal(part, (*batch, 1, 1, arms)) for part in range(len(self._factors) - 1)]
        shared.append(normal(3, (*batch, 1, 1, arms)) if response is None else response)
        first, second = (normal(part, (*batch, 1, splits, arms)) for part in (4, 5))
        # Cholesky's factor of each 2 × 2 matrix.
        diagonal, cross = (each[..., :1, :, :] for each in self._own)
        follows = cross / sqrt(diagonal)
        rest = sqrt((self._own.diagonal[..., 1:, :, :] - follows**2).clip(0))
        own = (1 - ACTING) * (sqrt(diagonal) * first) + ACTING * (follows * first + rest * second)
        parts = (factor * by for factor, by in zip(self._factors, shared, strict=True))
        return self.law.bent(self.mean + own + sum(parts))
