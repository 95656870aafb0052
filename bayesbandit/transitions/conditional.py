"""The normal posterior of each arm's log-odds, given the population and Gaussians for its moves.

Given an arm's four parts, its splits are independent pairs: one log-odds for each action. So the
work grows only in step with the splits, and needs no matrix routines.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from bayesbandit.decisions.forgetting import scaled
from bayesbandit.models.panel import Parts
from bayesbandit.transitions.log_odds import (
    ACTING,
    SLOPE,
    SPLIT,
    SPLIT_RESPONSE,
    LogOddsPrior,
    sqrt,
)


class GaussianSites(NamedTuple):
    """A Gaussian stands in for the likelihood of each log-odds y [action, split, arm], as a *site*
    does in expectation propagation. It is exp(pull·y − precision·y²/2), so the *pull* is the
    precision times the mean."""

    precision: Any
    pull: Any

    def times(self, other: "GaussianSites") -> "GaussianSites":
        return GaussianSites(self.precision + other.precision, self.pull + other.pull)

    def faded(self, share: Any) -> "GaussianSites":
        return scaled(self, share)


class PairMatrix(NamedTuple):
    """This is a symmetric 2 × 2 matrix over the actions, for each split and arm."""

    diagonal: Any  # along the axis of actions
    cross: Any

    def times(self, pair: Any) -> Any:
        return self.diagonal * pair + self.cross * _other_action(pair)


def _other_action(pair: Any) -> Any:
    return pair[..., ::-1, :, :]


def _total(values: Any) -> Any:
    """Sum over an arm's actions and splits, and keep both axes."""
    return (values[..., :1, :, :] + values[..., 1:, :, :]).sum(-2, keepdims=True)


class LogOddsPosterior:
    """This is the normal posterior of the arms' log-odds, before the bend.

    A draw is `mean` + Σ factor × a standard normal for each part, plus a pair in each split.
    """

    def __init__(self, prior: LogOddsPrior, sites: GaussianSites) -> None:
        self.prior, self.sites = prior, sites
        precision = sites.precision

        # Were the parts known, a split's pair would have the prior covariance S, and with the
        # sites' precisions P the posterior covariance (S⁻¹ + P)⁻¹, here written out.
        habit, response = prior.traits[SPLIT], prior.traits[SPLIT_RESPONSE]
        variance = habit * prior.baseline**2 + response * ACTING  # the diagonal of S
        diagonal = variance + habit * response * _other_action(precision)
        other = _other_action(variance) * _other_action(precision)
        self._determinant = 1 + diagonal * precision + other  # of 1 + SP
        cross = prior.traits[SLOPE] * habit
        self._pairs = PairMatrix(diagonal / self._determinant, cross / self._determinant)
        self._pull = sites.pull - precision * prior.mean  # about the prior's mean
        self._pair_mean = self._pairs.times(self._pull)

        # The parts' posterior precision is factorised by Cholesky's method, one part at a time.
        self._factors: list[Any] = []
        self._scores: list[Any] = []
        self._pivots: list[Any] = []
        for loading in prior.loadings:
            factor = loading - self._pairs.times(precision * loading)
            pivot = 1 + _total(precision * loading * factor)
            score = _total(self._pull * factor)
            for earlier_factor, earlier_score in zip(self._factors, self._scores, strict=True):
                overlap = _total(precision * loading * earlier_factor)
                factor = factor - overlap * earlier_factor
                pivot = pivot - overlap**2
                score = score - overlap * earlier_score
            self._factors.append(factor / sqrt(pivot))
            self._scores.append(score / sqrt(pivot))
            self._pivots.append(pivot)
        self.mean = prior.mean + self._pair_mean + self._along_factors(self._scores)

    def _along_factors(self, amounts: list[Any]) -> Any:
        return sum(factor * amount for factor, amount in zip(self._factors, amounts, strict=True))

    @property
    def variance(self) -> Any:
        return self._pairs.diagonal + sum(factor**2 for factor in self._factors)

    @property
    def response(self) -> tuple[Any, Any]:
        """Give the posterior mean and precision of the response, which is the last part."""
        return self._scores[-1] / sqrt(self._pivots[-1]), self._pivots[-1]

    def parts(self, before: Parts) -> Parts:
        """Give the posterior of each part, from the distributions that the prior was given."""
        precision = self.sites.precision
        means, variances = [], []
        for loading, mean, variance in zip(self.prior.loadings, *before, strict=True):
            weighted = precision * loading
            explained = _total(weighted * (loading - self._pairs.times(weighted)))
            explained -= sum(_total(weighted * factor) ** 2 for factor in self._factors)
            shift = _total(loading * (self.sites.pull - precision * self.mean))
            means.append(mean + sqrt(variance) * shift[..., 0, 0, :])
            variances.append(variance * (1 - explained[..., 0, 0, :]).clip(0))
        return Parts(means, variances)

    def responding(self, by: Any) -> "LogOddsPosterior":
        """Raise the response's mean by so many posterior standard deviations."""
        raised = copy.copy(self)
        raised.mean = self.mean + self._factors[-1] * by
        return raised

    @property
    def information(self) -> PairMatrix:
        """Give each split's information about its prior means, were the parts known."""
        precision = self.sites.precision
        return PairMatrix(
            precision * (1 - self._pairs.diagonal * precision),
            -precision * _other_action(precision) * self._pairs.cross,
        )

    @property
    def log_evidence(self) -> Any:
        """Give the log of the sites' expectation under the prior, as [..., arm]."""
        log = self.mean.__array_namespace__().log
        of_pairs = (self.sites.pull + self._pull) * self.prior.mean + self._pull * self._pair_mean
        of_parts = sum(
            score**2 - log(pivot) for score, pivot in zip(self._scores, self._pivots, strict=True)
        )
        return (_total(of_pairs - log(self._determinant) / 2) + of_parts)[..., 0, 0, :] / 2

    def draw(self, normal: Callable[[int, tuple[int, ...]], Any], response: Any = None) -> Any:
        """Draw the log-odds, and bend them.

        `normal(stream, shape)` gives standard normals, from streams 0 to 5. A `response` from
        `responders.response` replaces those of the last part.
        """
        *batch, _, splits, arms = self.mean.shape
        parts = [normal(stream, (*batch, 1, 1, arms)) for stream in (0, 1, 2)]
        parts.append(normal(3, (*batch, 1, 1, arms)) if response is None else response)
        first, second = (normal(stream, (*batch, 1, splits, arms)) for stream in (4, 5))

        # The Cholesky factor of each pair's covariance is [[resting_sd, 0], [follows, acting_sd]].
        resting_sd = sqrt(self._pairs.diagonal[..., :1, :, :])
        follows = self._pairs.cross[..., :1, :, :] / resting_sd
        acting_sd = sqrt((self._pairs.diagonal[..., 1:, :, :] - follows**2).clip(0))
        pair = (1 - ACTING) * (resting_sd * first) + ACTING * (follows * first + acting_sd * second)
        return self.prior.bent(self.mean + pair + self._along_factors(parts))
