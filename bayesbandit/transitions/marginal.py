"""The log's likelihood of the population, with every arm integrated out.

It is a function of one vector of *terms*, in which it is close to quadratic. They are the fields of
a `Population`, in order, except that each spread enters as (its square + the noise that hides it)
to the power of −1/3, in which a normal sample's likelihood has no skew.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from bayesbandit.core.compiling import compile_loop
from bayesbandit.models.panel import CHOICES, RECORD, Layout, Panel, Parts
from bayesbandit.models.population import Population, Spreads
from bayesbandit.models.transitions import weight_rows
from bayesbandit.transitions import likelihood, selection
from bayesbandit.transitions.effects import Effects, Sites
from bayesbandit.transitions.likelihood import Trials
from bayesbandit.transitions.log_odds import (
    Law,
    law_of,
    told_of_level,
    weights_and_traits,
    with_intercept,
)
from bayesbandit.transitions.selection import Selection

SMALL = 1_024  # arms, up to which compiling takes longer than computing
SPREADS = slice(-len(Spreads._fields), None)  # their place among the terms
_FEW_SPLITS = 6  # up to which an arm costs so little
_SWEEPS = 6


def _shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    steps, weights = len(layout.splits.even), (weight_rows(layout), layout.covariates)
    return dict.fromkeys(Population._fields[:-1], ()) | {
        "effect_by_state": (steps - 1,),
        "effect_weights": weights,
        "baseline_weights": weights,
        "waves": layout.by_period.shape[1:],
        "baseline": (steps,),
        "trend": (steps * layout.splits.shared,),
        "choice_weights": (len(CHOICES), RECORD + layout.covariates),
        "choice_on_level": (len(CHOICES),),
    }


def places(layout: Layout) -> dict[str, slice]:
    """Say where among the terms each field lies, apart from the spreads."""
    sizes = {name: int(np.prod(shape)) for name, shape in _shapes(layout).items()}
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def term_count(layout: Layout) -> int:
    return places(layout)["persistence"].stop + len(Spreads._fields)


def as_terms(everyone: Population, noise: Array) -> Array:
    spreads = (jnp.stack(everyone.spreads) ** 2 + noise) ** (-1 / 3)
    return jnp.concatenate([*map(jnp.ravel, everyone[:-1]), spreads])


def from_terms(terms: Any, layout: Layout, noise: Any) -> Population:
    shapes, variances = _shapes(layout), (terms[SPREADS] ** -3 - noise).clip(1e-14)
    fields = {name: terms[at].reshape(shapes[name]) for name, at in places(layout).items()}
    return Population(**fields, spreads=Spreads(*variances**0.5))


class Data(NamedTuple):
    """The log as the arrays that the likelihood is compiled for. A row is the trials of one cell
    at one time. The arms and the rows are padded with some that weigh nothing."""

    layout: Layout
    noise: Any  # [spread]: the variance that hides it
    design: Any  # [arm, feature]
    earlier: Parts
    cell: Any  # [row]: its place in [action, split, arm]
    when: Any  # [row]: its place in [period, stage of tenure]
    reached: Any  # [row]
    passed_when: Any  # [period × stage of tenure]
    trials: Trials
    sites: Sites  # of the log-odds with their mean shift, so that they hold as the shifts move
    selection: Any = None


def _padded(rows: np.ndarray, least: int, cheap: bool = False) -> np.ndarray:
    """To one of a few lengths, so that next week's log rarely compiles anything."""
    growth = 4 if cheap and len(rows) <= SMALL else 2**0.25
    size = round(growth ** np.ceil(np.log(len(rows)) / np.log(growth) - 1e-9))
    return np.pad(rows, [(0, max(size, least, len(rows)) - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _gather(panel: Panel) -> Data:
    layout, people = panel.layout, len(panel.covariates)
    splits = layout.splits
    design = _padded(with_intercept(panel.covariates), 64, cheap=len(splits.step) <= _FEW_SPLITS)
    shape, stages = (2, len(splits.step), len(design)), len(layout.by_tenure)
    tables = [sparse.csr_array(each.reshape(layout.states**2, -1)) for each in splits.paths()]
    trials, passes = (table[panel.state * layout.states + panel.reached] for table in tables)
    when = panel.period * stages + panel.tenure

    def rows_of(table: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table.eliminate_zeros()
        at, split = table.tocoo().row, table.tocoo().col
        cell = np.ravel_multi_index((panel.action[at], split, panel.arm[at]), shape)
        return cell, when[at], table.data * panel.weight[at]

    rows, passed = rows_of(trials), rows_of(passes)
    totals = Trials(
        *(np.bincount(x[0], x[2], np.prod(shape)).reshape(shape) * 1.0 for x in (rows, passed))
    )
    sites = likelihood.first_sites(totals)
    both, acting = (x.sum() / people + 1e-9 for x in (sites.precision, sites.precision[1]))
    hidden = [1 / both, 1 / both, shape[1] / both, 1 / acting, shape[1] / acting, 1 / acting]
    extra = [(0, 0), (0, len(design) - people)]
    cell, when, reached = (_padded(each, 20 * len(design)) for each in rows)
    return Data(
        layout,
        0.1 + np.minimum(hidden, 4),
        design,
        Parts(np.pad(panel.earlier.mean, extra), np.pad(panel.earlier.variance, extra, "maximum")),
        cell,
        when,
        reached,
        np.bincount(passed[1], passed[2], len(layout.by_period) * stages) * 1.0,
        totals,
        sites,
    )


def _moved(sites: Sites, shift: Any) -> Sites:
    """For log-odds that are lower by the shift."""
    return sites._replace(pull=sites.pull - sites.precision * shift)


def _against(terms: Array, data: Data) -> tuple[Law, Trials, Parts, Array]:
    """Give the arms' law, their trials with the shifts, their parts before the moves count, and all
    of the log likelihood that their log-odds do not enter."""
    layout, choices, totals = data.layout, data.selection, data.trials.reached
    everyone = from_terms(terms, layout, data.noise)
    waves, on_level = everyone.waves, everyone.choice_on_level
    shifts = ((layout.by_period @ waves)[:, None] + layout.by_tenure @ waves).ravel()
    first, second = (
        jax.ops.segment_sum(data.reached * each, data.cell, totals.size).reshape(totals.shape)
        for each in (shifts[data.when], shifts[data.when] ** 2)
    )
    mean = first / totals.clip(1e-12)
    trials = data.trials._replace(shift=mean, scatter=(second - first * mean).clip(0))
    parts, evidence = told_of_level(
        data.earlier.carried(everyone.persistence),
        on_level @ choices.pull_given(everyone.choice_weights, data.design[:, 1:]),
        on_level**2 @ choices.precision,
    )
    law = law_of(*weights_and_traits(everyone, layout), data.design, layout.splits).given(parts)
    rest = data.passed_when @ shifts + evidence.sum() + choices.of_weights(everyone.choice_weights)
    return law, trials, parts, rest


def _log_likelihood(terms: Array, data: Data) -> Array:
    law, trials, _, rest = _against(terms, data)
    return likelihood.log_evidence(law, trials, _moved(data.sites, trials.shift)).sum() + rest


_with_slope = jax.jit(jax.value_and_grad(_log_likelihood))


@jax.jit
def _settled(terms: Array, data: Data) -> tuple[Sites, Sites, Array, Array]:
    """Give better sites, without their shifts and with them, and each arm's level: its posterior
    mean and standard deviation."""
    law, trials, parts, _ = _against(terms, data)
    sites = jax.lax.fori_loop(
        0,
        _SWEEPS,
        lambda _, sites: likelihood.sweep(law, trials, sites),
        _moved(data.sites, trials.shift),
    )
    level = Effects(law, sites).parts(parts)
    return sites, _moved(sites, -trials.shift), level.mean[0], jnp.sqrt(level.variance[0])


class Marginal:
    """The likelihood, compiled for one log. It is accurate near where it was last settled."""

    def __init__(self, panel: Panel, choice_weights: np.ndarray) -> None:
        self.panel, self.layout, data = panel, panel.layout, _gather(panel)
        self.noise, self.covariates = data.noise, data.design[:, 1:]
        self.size = term_count(self.layout)
        self.sites, self.data = data.sites, jax.device_put(data)
        self._reduce_choices([(weights,) for weights in choice_weights])
        self._with_slope, self._settled = (
            compile_loop(each.lower(np.zeros(self.size), self.data), hasty=True)
            for each in (_with_slope, _settled)
        )

    def _reduce_choices(self, about: list[tuple]) -> None:
        found = [
            selection.reduced(rows, self.covariates, *each)
            for rows, each in zip(self.panel.choices, about, strict=True)
        ]
        self.selection = Selection(*map(np.stack, zip(*found, strict=True)))
        self.data = self.data._replace(selection=jax.device_put(self.selection))

    def with_slope(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(self._with_slope(terms, self.data))

    def settle(self, terms: np.ndarray) -> None:
        """Fit the Gaussians that stand in for the moves and the choices to this population."""
        self.sites, shifted, *level = self._settled(terms, self.data)
        self.data, (mean, sd) = self.data._replace(sites=shifted), jax.device_get(level)
        everyone = from_terms(terms, self.layout, self.noise)
        pairs = zip(everyone.choice_weights, everyone.choice_on_level, strict=True)
        self._reduce_choices([(weights, by * mean, by * sd) for weights, by in pairs])

    def used(self) -> np.ndarray:
        """[term]: whether the likelihood depends on it."""
        layout, at, used = self.layout, places(self.layout), np.ones(self.size, bool)
        used[at["waves"]] = layout.by_period.any(0) | layout.by_tenure.any(0)
        used[at["choice_weights"]] = self.selection.information.any(1).ravel()
        used[at["choice_on_level"]] = self.selection.precision.any(1)
        used[at["persistence"]] = layout.has_earlier
        used[SPREADS] = [layout.states > 2 or "split" not in name for name in Spreads._fields]
        return used
