"""Drawing arms' transition matrices from what a fit stores, with a class for each kind of fit."""

import abc
import functools
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesbandit.models.panel import Parts
from bayesbandit.models.transitions import absorbed
from bayesbandit.transitions import responders, selection
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.log_odds import (
    LogOddsPrior,
    as_transitions,
    log_odds_prior,
    stored_splits,
    with_intercept,
)
from bayesbandit.transitions.moves import Moves

CHUNK_CELLS = 200_000  # drawn chances that are held at once, so that they stay in cache
_FLOOR = 1e-6  # a chance below this counts as this, in logs
_RIDGE = 1.0  # what one more arm would add to the sum of a standardised covariate's squares


class Datasets(NamedTuple):
    """These are the groups of a fit from which its arms are drawn."""

    posterior: xr.Dataset
    data: xr.Dataset  # its `constant_data`

    def first_chain(self) -> "Datasets":
        return self._replace(posterior=self.posterior.isel(chain=[0]))


def absorbing_of(data: xr.Dataset) -> np.ndarray:
    """Mark the states that nobody leaves. A fit of format 1 has none."""
    return data["absorbing"].values if "absorbing" in data else np.zeros(data.sizes["state"], bool)


def dirichlet(alpha: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    drawn = rng.standard_gamma(alpha, (draws, *alpha.shape)) + 1e-300
    return drawn / (drawn @ np.ones(alpha.shape[-1]))[..., None]


class TransitionPosterior(abc.ABC):
    """This is the posterior of every arm's transitions. `stored_posterior` makes one.

    Arms beyond the `fitted` ones are newcomers, who have covariates and no moves. In the methods,
    `draws` are positions among the `stored` draws of the fit, and `arms` are positions too.
    """

    def __init__(
        self, posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
    ) -> None:
        self.variables = {
            str(name): each.values.reshape(-1, *each.shape[2:]) for name, each in posterior.items()
        }
        self.stored = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.rewards, self.absorbing = data["reward"].values, absorbing_of(data)
        self.counts = data["count"].values  # [arm, state, action, next_state]
        self.covariates = data["covariates"].values
        self.fitted = len(self.counts)
        if newcomers is not None:
            self.counts = np.pad(self.counts, [(0, len(newcomers)), (0, 0), (0, 0), (0, 0)])
            self.covariates = np.vstack([self.covariates, newcomers])
        self.arms = len(self.counts)

    @abc.abstractmethod
    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator, coming: bool = True
    ) -> np.ndarray:
        """Draw [draw, arm, state, action, next_state], for the `coming` round or an average one."""

    @abc.abstractmethod
    def of_newcomers(
        self, covariates: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the same for people with these covariates and no moves, in an average round."""

    @abc.abstractmethod
    def of_moves(
        self, draws: np.ndarray, moves: Moves, period: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the chances [draw, move, next_state] of some moves, each in its own `period`."""

    @abc.abstractmethod
    def borrowed(self, draws: np.ndarray, arms: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        """Say how much of each estimate [arm, state] comes from other arms: 1 is all, and 0 none.

        That is the arm's posterior variance over a newcomer's. `transitions` are the arms' draws.
        """

    def _absorbed(self, transitions: np.ndarray) -> np.ndarray:
        return absorbed(transitions, self.absorbing if self.absorbing.any() else None)


def _variance_ratio(transitions: np.ndarray, newcomers: np.ndarray) -> np.ndarray:
    """Set the total variance of each drawn row against that of a newcomer's [state, action]."""
    return (transitions.var(0).sum(-1) / (newcomers + 1e-300)).mean(-1).clip(0, 1)


class HierarchicalPosterior(TransitionPosterior):
    """The built-in model stores the population's draws, and Gaussians for each arm's moves and
    calls. An arm is drawn given both."""

    def __init__(
        self, posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
    ) -> None:
        super().__init__(posterior, data, newcomers)

        def of_arms(name: str, newcomer: float = 0) -> np.ndarray:
            values = data[name].values
            padding = [(0, 0)] * (values.ndim - 1) + [(0, self.arms - self.fitted)]
            return np.pad(values, padding, constant_values=newcomer)

        self.splits = stored_splits(len(self.rewards), self.variables["weights"])
        self._sites = GaussianSites(of_arms("precision"), of_arms("pull"))
        self._tenure = of_arms("stage_now")
        self._choices = [of_arms(x) for x in ("choice_pull", "choice_precision") if x in data]
        self._earlier = Parts.unknown(self.arms)
        if "part_mean" in data:
            self._earlier = Parts(of_arms("part_mean"), of_arms("part_variance", 1))
        # Single precision is three times as fast, and loses digits only to very long records.
        self._dtype = np.float32 if self._sites.precision.max() < 2_000 else np.float64

    def _at(self, name: str, draws: np.ndarray, mean: bool = False) -> np.ndarray:
        """Give some draws of a parameter, or their `mean` as a single draw."""
        values = self.variables[name][draws]
        return (values.mean(0, keepdims=True) if mean else values).astype(self._dtype)

    def _shift(self, name: str, draws: np.ndarray) -> np.ndarray:
        """Give a shift as [draw, ..., state]. Only in fits of format 2 does it differ by state."""
        values = self.variables[name][draws]
        values = values if values.ndim == {"coming": 2, "shift": 3}[name] else values[..., None]
        return np.broadcast_to(values, (*values.shape[:-1], len(self.rewards)))

    def _prior(self, draws: np.ndarray, covariates: np.ndarray, mean: bool = False) -> LogOddsPrior:
        weights, traits = self._at("weights", draws, mean), self._at("traits", draws, mean)
        return log_odds_prior(
            weights, traits, with_intercept(covariates).astype(self._dtype), self.splits
        )

    def parts_before_moves(self, draws: np.ndarray, arms: np.ndarray, mean: bool = False) -> Parts:
        """Give what an earlier fit, the first row and the calls say of the arms' parts."""
        parts = Parts(*(each[:, arms].astype(self._dtype) for each in self._earlier))
        if not self._choices:
            return parts
        pull, precision = (each[:, arms].astype(self._dtype) for each in self._choices)
        on_level = self._at("choice_on_level", draws, mean)
        return selection.update_level(parts, on_level, pull, precision)[0]

    def log_odds(self, draws: np.ndarray, arms: np.ndarray, mean: bool = False) -> LogOddsPosterior:
        """Give the normal posterior of the arms' log-odds under each draw of the population, or
        under the draws' `mean`."""
        prior = self._prior(draws, self.covariates[arms], mean)
        sites = GaussianSites(
            *(np.ascontiguousarray(each[..., arms], self._dtype) for each in self._sites)
        )
        return LogOddsPosterior(prior.given(self.parts_before_moves(draws, arms, mean)), sites)

    def parts(self) -> Parts:
        """Give the posterior of every arm's parts, each as [part, arm]."""
        draws, arms = np.arange(self.stored), np.arange(self.arms)
        before = self.parts_before_moves(draws, arms, mean=True)
        return Parts(*map(np.vstack, self.log_odds(draws, arms, mean=True).parts(before)))

    def _without_moves(self, draws: np.ndarray, covariates: np.ndarray) -> LogOddsPosterior:
        return LogOddsPosterior(
            self._prior(draws, covariates), GaussianSites(*np.zeros((2, 2, 1, 1), self._dtype))
        )

    def _draw(
        self, posterior: LogOddsPosterior, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the log-odds [draw, action, split, arm] of an average round."""
        size = (len(draws), 1, 1, posterior.mean.shape[-1])
        uniform, normal = rng.random(size, self._dtype), rng.standard_normal(size, self._dtype)
        response = responders.response(posterior, self._at("responders", draws), uniform, normal)
        drawn = posterior.draw(lambda _, shape: rng.standard_normal(shape, self._dtype), response)
        return drawn.astype(float)

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator, coming: bool = True
    ) -> np.ndarray:
        log_odds = self._draw(self.log_odds(draws, arms), draws, rng)
        if coming:
            log_odds += self._shift("coming", draws)[:, None, self.splits.state, None]
            log_odds += self.variables["tenure"][draws][:, None, None, self._tenure[arms]]
        return self._absorbed(as_transitions(log_odds, self.splits))

    def of_newcomers(
        self, covariates: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        log_odds = self._draw(self._without_moves(draws, covariates), draws, rng)
        return self._absorbed(as_transitions(log_odds, self.splits))

    def of_moves(
        self, draws: np.ndarray, moves: Moves, period: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        arms, place = np.unique(moves.arm, return_inverse=True)
        log_odds = self._draw(self.log_odds(draws, arms), draws, rng)
        its_splits = self.splits.of_state[moves.state]
        its_log_odds = log_odds[:, moves.action[:, None], its_splits, place[:, None]]
        shift = self._shift("shift", draws)[:, period, moves.state]
        shift = shift + self.variables["tenure"][draws][:, moves.tenure]
        return self.splits.next_states(special.expit(its_log_odds + shift[..., None]), moves.state)

    def borrowed(self, draws: np.ndarray, arms: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        draws = draws[:: len(draws) // 10]
        own = self.log_odds(draws, arms).variance.mean(0)
        newcomers = self._without_moves(draws, self.covariates[arms]).variance.mean(0)
        by_split = (own / newcomers).mean(0)
        return by_split[self.splits.of_state].mean(1).T


class IndependentPosterior(TransitionPosterior):
    """Under the independent prior, each row of each matrix has a Dirichlet posterior."""

    def __init__(
        self, posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
    ) -> None:
        super().__init__(posterior, data, newcomers)
        self.alpha = data["alpha"].values  # [action, next_state]: the prior

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator, coming: bool = True
    ) -> np.ndarray:
        return self._absorbed(dirichlet(self.alpha + self.counts[arms], len(draws), rng))

    def of_newcomers(
        self, covariates: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        alpha = np.broadcast_to(self.alpha, (len(covariates), *self.counts.shape[1:]))
        return self._absorbed(dirichlet(alpha, len(draws), rng))

    def of_moves(
        self, draws: np.ndarray, moves: Moves, period: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        rows, place = np.unique([moves.arm, moves.state, moves.action], axis=1, return_inverse=True)
        arm, state, action = rows
        alpha = self.alpha[action] + self.counts[arm, state, action]
        return dirichlet(alpha, len(draws), rng)[:, place.ravel()]

    def borrowed(self, draws: np.ndarray, arms: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        total = self.alpha.sum(-1)
        return _variance_ratio(transitions, (1 - (self.alpha**2).sum(-1) / total**2) / (total + 1))


class StoredPosterior(TransitionPosterior):
    """A fit under a user's own prior, or of draws made elsewhere, stores every arm's matrices."""

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator, coming: bool = True
    ) -> np.ndarray:
        new = arms >= self.fitted
        drawn = self.variables["transitions"][draws[:, None], np.where(new, 0, arms)]
        if new.any():
            drawn[:, new] = self.of_newcomers(self.covariates[arms[new]], draws, rng)
        return self._absorbed(drawn)

    def of_newcomers(
        self, covariates: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """In each draw, regress the logs of the fitted arms' chances on their covariates. A
        newcomer is what their covariates predict, plus the residual of a random fitted arm."""
        fitted, own = self.variables["transitions"][draws], self.covariates[: self.fitted]
        picked = rng.integers(self.fitted, size=(len(draws), len(covariates)))
        drawn = fitted[np.arange(len(draws))[:, None], picked]
        if not own.shape[1]:
            return self._absorbed(drawn)
        centred = own - own.mean(0)
        solver = np.linalg.solve(centred.T @ centred + _RIDGE * np.eye(own.shape[1]), centred.T)
        slopes = solver @ np.log(fitted.clip(_FLOOR)).reshape(len(draws), self.fitted, -1)
        difference = ((covariates - own[picked]) @ slopes).reshape(drawn.shape)
        drawn = drawn * np.exp(difference.clip(-30, 30))
        return self._absorbed(drawn / drawn.sum(-1, keepdims=True))

    def of_moves(
        self, draws: np.ndarray, moves: Moves, period: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self.variables["transitions"][draws[:, None], moves.arm, moves.state, moves.action]

    def borrowed(self, draws: np.ndarray, arms: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        return _variance_ratio(transitions, self._variance_over_arms)

    @functools.cached_property
    def _variance_over_arms(self) -> np.ndarray:
        return self.variables["transitions"].var((0, 1)).sum(-1)


def stored_posterior(
    posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
) -> TransitionPosterior:
    """Open a fit's `posterior` and `constant_data`, with the covariates of any `newcomers`."""
    if "precision" in data:
        return HierarchicalPosterior(posterior, data, newcomers)
    if "transitions" in posterior:
        return StoredPosterior(posterior, data, newcomers)
    return IndependentPosterior(posterior, data, newcomers)
