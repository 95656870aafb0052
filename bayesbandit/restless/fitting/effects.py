"""Each arm's log-odds, given the population and a Gaussian summary of its moves.

Given an arm's four shared parts, its splits are independent pairs: one log-odds for each action.
So the work grows only in step with the splits, and needs no matrix routines. A symmetric 2 × 2
matrix is held as its diagonal, along the axis of actions, and its other entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from bayesbandit.restless.fitting.model import ACTING, SLOPE, Law


class Sites(NamedTuple):
    """The likelihood of each log-odds y [action, split, arm], as exp(pull·y − precision·y²/2)."""

    precision: Any
    pull: Any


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
            self._factors.append(left / pivot**0.5)
            self._scores.append(score / pivot**0.5)
            self._pivots.append(pivot)
        shared = sum(each * by for each, by in zip(self._factors, self._scores, strict=True))
        self.mean = law.mean + self._moved + shared

    @property
    def variance(self) -> Any:
        return self._own.diagonal + sum(each**2 for each in self._factors)

    @property
    def response(self) -> tuple[Any, Any]:
        """The mean and the precision of the last shared part, whose prior is standard normal."""
        return self._scores[-1] / self._pivots[-1] ** 0.5, self._pivots[-1]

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
        """Log-odds, bent. `normal(stream, shape)` gives standard normals, and `response` replaces
        those of the last shared part."""
        *batch, _, _, arms = self.mean.shape
        shared, own = (
            normal(0, (len(self._factors), *batch, 1, 1, arms)),
            normal(1, self.mean.shape),
        )
        shared = [*shared[:-1], shared[-1] if response is None else response]
        diagonal, cross = self._own
        # The symmetric square root of a 2 × 2 matrix.
        root = (diagonal * _other(diagonal) - cross**2).clip(0) ** 0.5
        own = (
            Pair(diagonal + root, cross).times(own)
            / (diagonal + _other(diagonal) + 2 * root) ** 0.5
        )
        return self.law.bent(
            self.mean + own + sum(f * shared[k] for k, f in enumerate(self._factors))
        )
