"""The power of simulated pilots, and the search for the fewest people who give enough of it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import optimize, special

from bayesbandit.core import draws
from bayesbandit.core.compiling import jit_step
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.pilots import Conclusions, Outcome, Simulate
from bayesbandit.decisions.posterior import Posterior, State

FEWEST = 10  # people
COLUMNS = ["people", "rounds", "power", "loss"]
_DRAWS = 32  # in each sweep
_AT_ONCE = 10  # pilots
_RUNGS = 7  # of the first search, from the fewest people to the most
# Each later search has its sizes, as multiples of the answer so far, and the batches of each.
_SEARCHES = (((0.5, 1, 2), 4), ((0.8, 1.25), 12)) * 2
_LONGER = 10  # batches of the design with twice the rounds


class Task(NamedTuple):
    people: int
    rounds: int
    seed: tuple[int, ...]


Run = Callable[[Sequence[Task]], list[Outcome]]


def _conclude(
    posterior_of: Callable[..., Posterior],
    sweeps: int,
    known: Any,
    statistics: Any,
    contrasts: Array | None,
    seeds: Array,
) -> tuple[Array, Array]:
    """Update the posterior with each pilot's statistics, and sample it."""

    def of_pilot(pilot: tuple[Any, Array | None, Array]) -> tuple[Array, Array]:
        own_statistics, weights, seed = pilot

        def sweep(state: State, key: Array) -> tuple[State, Any]:
            state, mean, drawn = posterior.sample(state, jnp.zeros((), int), key, _DRAWS)
            if weights is None:
                return state, (mean, jnp.zeros(1))
            return state, (mean, jnp.tensordot(drawn, weights, weights.ndim))

        keys = draws.bits(draws.root(seed), (sweeps,))
        _, (means, contrast) = jax.lax.scan(sweep, posterior.update(before, own_statistics), keys)
        return means[sweeps // 2 :].mean(0), contrast[sweeps // 2 :].ravel()

    with MODELS:
        posterior = posterior_of(known)
        before = posterior.init(draws.root(0))
        return jax.lax.map(of_pilot, (statistics, contrasts, seeds), batch_size=_AT_ONCE)


@float64
def run_batch(posterior_of: Callable[..., Posterior], simulate: Simulate, task: Task) -> Outcome:
    """Simulate a batch of pilots, analyse each with the family's posterior, and judge them."""
    rng = np.random.default_rng(task.seed)
    batch = simulate(task.people, task.rounds, rng)
    seeds = rng.integers(2**62, size=len(jax.tree.leaves(batch.statistics)[0]))
    conclusions = jit_step(_conclude, 2)(
        posterior_of, batch.sweeps, batch.known, batch.statistics, batch.contrast, seeds
    )
    return batch.judge(Conclusions(*map(np.asarray, conclusions)))


def _smoothed_power(batches: pd.DataFrame, people: np.ndarray) -> np.ndarray:
    """Fit a probit in the root of the people, which is exact for a test of a mean."""
    sizes, share = batches["people"].to_numpy(), batches["power"].to_numpy()
    centre = np.exp(np.average(np.log(sizes), weights=share * (1 - share) + 1e-3))

    def probit(terms: np.ndarray, people: np.ndarray) -> np.ndarray:
        return terms[0] + np.exp(terms[1]) * (np.sqrt(people / centre) - 1)

    def penalised_deviance(terms: np.ndarray) -> float:
        z = probit(terms, sizes)
        log_likelihood = share @ special.log_ndtr(z) + (1 - share) @ special.log_ndtr(-z)
        return float(terms @ terms / 200 - log_likelihood)  # finite even if every pilot succeeds

    terms = optimize.minimize(penalised_deviance, np.zeros(2), method="Nelder-Mead").x
    return special.ndtr(probit(terms, people))


class Search(NamedTuple):
    designs: pd.DataFrame  # of the rounds that were asked for
    people: int | None  # the fewest who will do, if any
    longer: pd.DataFrame  # one design, of half the people for twice the rounds


def search(run: Run, rounds: int, most_people: int, power: float, seed: int) -> Search:
    """Climb a ladder of sizes, and then close in on the one that has this power."""
    candidates = np.unique(np.geomspace(FEWEST, most_people, 2_000).round().astype(int))
    tasks_so_far = itertools.count()

    def simulated(sizes: Iterable[float], rounds: int, batches: int) -> pd.DataFrame:
        people = np.unique(np.clip(np.round(list(sizes)), FEWEST, most_people).astype(int))
        tasks = [Task(n, rounds, (seed, next(tasks_so_far))) for n in people.tolist() * batches]
        pairs = zip(tasks, run(tasks), strict=True)
        return pd.DataFrame([(task.people, rounds, *each) for task, each in pairs], columns=COLUMNS)

    def fewest(batches: pd.DataFrame) -> int:
        too_few = np.searchsorted(_smoothed_power(batches, candidates), power)
        return int(candidates[min(int(too_few), len(candidates) - 1)])

    ladder = []
    for rung in np.geomspace(FEWEST, most_people, _RUNGS):
        ladder.append(simulated([rung], rounds, 1))
        if ladder[-1]["power"].item() > power:  # larger pilots are slower, and may not be needed
            break
    answer = fewest(pd.concat(ladder))

    tried = ladder[0][:0]
    for step, (multiples, batches) in enumerate(_SEARCHES):
        tried = pd.concat([tried, simulated(answer * np.array(multiples), rounds, batches)])
        near = tried[tried["people"].between(answer / 4, answer * 4)]
        previous, answer = answer, fewest(near)
        if step and 0.6 <= answer / previous <= 1.6:
            break

    losses = near.groupby("people")["loss"].mean()
    people = np.unique([*losses.index, answer])
    designs = pd.DataFrame({"people": people, "rounds": rounds})
    designs["power"] = _smoothed_power(near, people)
    designs["loss"] = np.interp(np.log(people), np.log(losses.index), losses)
    enough = designs["power"][people == answer].item() >= power
    longer = simulated([answer / 2], 2 * rounds, _LONGER)
    longer = longer.groupby(["people", "rounds"], as_index=False).mean()
    return Search(designs, answer if enough else None, longer)
