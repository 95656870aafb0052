"""The log's likelihood of the population, with every arm integrated out.

It is a function of one vector, `theta`, in which it is close to quadratic. That holds the fields of
a `Population`, in order, except that each spread enters as (its square + the sampling noise that
hides it) to the power of −1/3, in which a normal sample's likelihood has no skew.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from bayesbandit.core.compiling import compile_loop
from bayesbandit.models.panel import CHOICES, RECORD, Layout, Panel, Parts
from bayesbandit.models.population import Population, Spreads
from bayesbandit.transitions import likelihood, selection
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.likelihood import Trials
from bayesbandit.transitions.log_odds import (
    LogOddsPrior,
    log_odds_prior,
    weights_and_traits,
    with_intercept,
)
from bayesbandit.transitions.selection import Selection

FEW_ARMS = 1_024  # up to which compiling takes longer than computing
SPREADS = slice(-len(Spreads._fields), None)  # their place in theta
_FEW_SPLITS = 6  # up to which an arm costs so little
_SWEEPS = 6


def _shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    splits = layout.splits
    return dict.fromkeys(Population._fields[:-1], ()) | {
        "effect_by_state": (splits.steps - 1,),
        "effect_weights": (layout.weighed_splits, layout.covariates),
        "baseline_weights": (layout.weighed_splits, layout.covariates),
        "waves": layout.by_period.shape[1:],
        "baseline": (splits.steps,),
        "trend": (splits.steps if splits.shared else 0,),
        "choice_weights": (len(CHOICES), RECORD + layout.covariates),
        "choice_on_level": (len(CHOICES),),
    }


def places(layout: Layout) -> dict[str, slice]:
    """Say where in theta each field lies, apart from the spreads."""
    sizes = {name: math.prod(shape) for name, shape in _shapes(layout).items()}
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def theta_size(layout: Layout) -> int:
    return places(layout)["persistence"].stop + len(Spreads._fields)


def to_theta(shared: Population, noise: Array) -> Array:
    spreads = (jnp.stack(shared.spreads) ** 2 + noise) ** (-1 / 3)
    return jnp.concatenate([*map(jnp.ravel, shared[:-1]), spreads])


def from_theta(theta: Any, layout: Layout, noise: Any) -> Population:
    shapes = _shapes(layout)
    variances = (theta[SPREADS] ** -3 - noise).clip(1e-14)
    fields = {name: theta[at].reshape(shapes[name]) for name, at in places(layout).items()}
    return Population(**fields, spreads=Spreads(*variances**0.5))


class _Rows(NamedTuple):
    """A row is some trials of one arm's split under one action, at one time."""

    cell: Any  # its place in [action, split, arm]
    when: Any  # its place in [period, stage of tenure]
    trials: Any


class _Data(NamedTuple):
    """The likelihood is compiled for these arrays. Arms and rows that weigh nothing pad them."""

    layout: Layout
    noise: Any  # [spread]: the sampling variance that hides it
    design: Any  # [arm, feature]
    earlier: Parts
    rows: _Rows
    passed_when: Any  # [period × stage of tenure]
    trials: Trials
    sites: (
        GaussianSites  # of the log-odds plus their mean shift, so that they hold as the shifts move
    )
    selection: Any = None


def _padded(rows: np.ndarray, least: int, cheap: bool = False) -> np.ndarray:
    """Pad to one of a few lengths, so that next week's log rarely compiles anything."""
    growth = 4 if cheap and len(rows) <= FEW_ARMS else 2**0.25
    size = round(growth ** np.ceil(np.log(len(rows)) / np.log(growth) - 1e-9))
    return np.pad(rows, [(0, max(size, least, len(rows)) - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _rows(panel: Panel, paths: np.ndarray, shape: tuple[int, ...]) -> _Rows:
    """List the splits on each move's path, given the `paths` [state, next_state, split]."""
    states, stages = panel.layout.states, len(panel.layout.by_tenure)
    by_kind = sparse.csr_array(paths.reshape(states**2, -1))
    on_path = by_kind[panel.state * states + panel.next_state].tocoo()
    move, split = on_path.row, on_path.col
    return _Rows(
        np.ravel_multi_index((panel.action[move], split, panel.arm[move]), shape),
        (panel.period * stages + panel.tenure)[move],
        on_path.data * panel.weight[move],
    )


def _noise(sites: GaussianSites, arms: int) -> np.ndarray:
    """Guess the variance with which a typical arm's moves measure each of its random effects."""
    splits = sites.precision.shape[1]
    both = sites.precision.sum() / arms + 1e-9
    acting = sites.precision[1].sum() / arms + 1e-9
    variances = Spreads(
        level=1 / both,
        stickiness=1 / both,
        split=splits / both,
        response=1 / acting,
        split_response=splits / acting,
        sticky_response=1 / acting,
    )
    return 0.1 + np.minimum(variances, 4)


def _data(panel: Panel) -> _Data:
    layout, splits = panel.layout, panel.layout.splits
    design = _padded(with_intercept(panel.covariates), 64, cheap=splits.size <= _FEW_SPLITS)
    shape = 2, splits.size, len(design)
    reached, passed = (_rows(panel, paths, shape) for paths in splits.paths())

    def totals(rows: _Rows) -> np.ndarray:
        return np.bincount(rows.cell, rows.trials, math.prod(shape)).reshape(shape).astype(float)

    trials = Trials(totals(reached), totals(passed))
    sites = likelihood.first_sites(trials)
    padding = [(0, 0), (0, len(design) - panel.arms)]
    mean, variance = panel.earlier
    times = len(layout.by_period) * len(layout.by_tenure)
    return _Data(
        layout,
        noise=_noise(sites, panel.arms),
        design=design,
        earlier=Parts(np.pad(mean, padding), np.pad(variance, padding, "maximum")),
        rows=_Rows(*(_padded(column, 20 * len(design)) for column in reached)),
        passed_when=np.bincount(passed.when, passed.trials, times).astype(float),
        trials=trials,
        sites=sites,
    )


def _lowered(sites: GaussianSites, shift: Any) -> GaussianSites:
    """Give the sites of log-odds that are lower by the shift."""
    return sites._replace(pull=sites.pull - sites.precision * shift)


class _Conditional(NamedTuple):
    """This is what one value of theta implies for the arms, before their moves count."""

    prior: LogOddsPrior
    trials: Trials  # with their rounds' shifts
    parts: Parts
    rest: Array  # all of the log likelihood that the arms' log-odds do not enter


def _conditional(theta: Array, data: _Data) -> _Conditional:
    layout, choices, totals = data.layout, data.selection, data.trials.reached
    shared = from_theta(theta, layout, data.noise)
    shifts = ((layout.by_period @ shared.waves)[:, None] + layout.by_tenure @ shared.waves).ravel()

    def by_cell(values: Array) -> Array:
        sums = jax.ops.segment_sum(data.rows.trials * values, data.rows.cell, totals.size)
        return sums.reshape(totals.shape)

    sums, squares = by_cell(shifts[data.rows.when]), by_cell(shifts[data.rows.when] ** 2)
    mean = sums / totals.clip(1e-12)
    trials = data.trials._replace(shift=mean, scatter=(squares - sums * mean).clip(0))
    parts, evidence = selection.update_level(
        data.earlier.carried(shared.persistence),
        shared.choice_on_level,
        choices.pull_given(shared.choice_weights, data.design[:, 1:]),
        choices.precision,
    )
    prior = log_odds_prior(*weights_and_traits(shared, layout), data.design, layout.splits).given(
        parts
    )
    rest = data.passed_when @ shifts + evidence.sum() + choices.of_weights(shared.choice_weights)
    return _Conditional(prior, trials, parts, rest)


@jax.jit
@jax.value_and_grad
def _log_likelihood(theta: Array, data: _Data) -> Array:
    prior, trials, _, rest = _conditional(theta, data)
    return likelihood.log_evidence(prior, trials, _lowered(data.sites, trials.shift)).sum() + rest


@jax.jit
def _refitted(theta: Array, data: _Data) -> tuple[GaussianSites, GaussianSites, Array, Array]:
    """Give better sites, without their shifts and with them, and each arm's level: its posterior
    mean and standard deviation."""
    prior, trials, parts, _ = _conditional(theta, data)
    sites = jax.lax.fori_loop(
        0,
        _SWEEPS,
        lambda _, sites: likelihood.improve_sites(prior, trials, sites),
        _lowered(data.sites, trials.shift),
    )
    parts = LogOddsPosterior(prior, sites).parts(parts)
    return sites, _lowered(sites, -trials.shift), parts.mean[0], jnp.sqrt(parts.variance[0])


class MarginalLikelihood:
    """This is the likelihood, compiled for one log. It is accurate near the last `refit`."""

    def __init__(self, panel: Panel, choice_weights: np.ndarray) -> None:
        data = _data(panel)
        self.panel, self.layout = panel, panel.layout
        self.noise, self.sites = data.noise, data.sites
        self.covariates = data.design[:, 1:]  # padded
        self._data = jax.device_put(data)
        self._reduce_choices(choice_weights)
        theta = np.zeros(theta_size(self.layout))
        self._log_likelihood = compile_loop(_log_likelihood.lower(theta, self._data), light=True)
        self._refitted = compile_loop(_refitted.lower(theta, self._data), light=True)

    def _reduce_choices(self, weights: np.ndarray, *shifts_and_sds: np.ndarray) -> None:
        reduced = [
            selection.reduced(rows, self.covariates, *about)
            for rows, *about in zip(self.panel.choices, weights, *shifts_and_sds, strict=True)
        ]
        self.selection = Selection(*map(np.stack, zip(*reduced, strict=True)))
        self._data = self._data._replace(selection=jax.device_put(self.selection))

    def value_and_slope(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the log likelihood and its gradient."""
        return jax.device_get(self._log_likelihood(theta, self._data))

    def refit(self, theta: np.ndarray) -> None:
        """Fit the Gaussians that stand in for the moves and the choices to this population."""
        self.sites, shifted, *level = self._refitted(theta, self._data)
        self._data = self._data._replace(sites=shifted)
        mean, sd = jax.device_get(level)
        shared = from_theta(theta, self.layout, self.noise)
        on_level = shared.choice_on_level[:, None]
        self._reduce_choices(shared.choice_weights, on_level * mean, on_level * sd)

    def used(self) -> np.ndarray:
        """Mark the entries of theta that the likelihood depends on."""
        layout, at = self.layout, places(self.layout)
        used = np.ones(theta_size(layout), bool)
        used[at["waves"]] = layout.by_period.any(0) | layout.by_tenure.any(0)
        used[at["choice_weights"]] = self.selection.information.any(1).ravel()
        used[at["choice_on_level"]] = self.selection.precision.any(1)
        used[at["persistence"]] = layout.has_earlier
        used[SPREADS] = [layout.states > 2 or "split" not in name for name in Spreads._fields]
        return used
