"""The simulated populations of arms that a `[problem]` can name, and a user's own."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.own_problem import Arrays, Layout, Size
from bayesbandit.models.earlier import Priors
from bayesbandit.transitions import responders
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.log_odds import as_transitions, log_odds_prior
from bayesbandit.transitions.matrices import check_transitions, refuse_improper
from bayesbandit.transitions.moves import from_counts
from bayesbandit.transitions.panel import build_panel
from bayesbandit.transitions.population import draw_prior


class Arms(NamedTuple):
    transitions: np.ndarray
    covariates: np.ndarray


def _binary(p: np.ndarray) -> Arms:
    """Make arms of two states, from their chances of reaching state 1 [arm, state, action]."""
    return Arms(np.stack([1 - p, p], -1), np.zeros((len(p), 0)))


def _ordered(arms: int, rng: np.random.Generator) -> np.ndarray:
    """Draw uniform chances, and lower each violator until acting and the good state both help."""
    p = rng.uniform(size=(arms, 2, 2))
    while (p[:, :, 0] > p[:, :, 1]).any() or (p[:, 0] > p[:, 1]).any():
        for low, high in ((p[:, :, 0], p[:, :, 1]), (p[:, 0], p[:, 1])):
            np.copyto(low, high * rng.uniform(size=high.shape), where=low > high)
    return p


def _random(arms: int, states: int, rng: np.random.Generator) -> Arms:
    if states == 2:
        return _binary(np.sort(rng.uniform(size=(arms, 2, 2))))
    return Arms(rng.dirichlet(np.ones(states), (arms, states, 2)), np.zeros((arms, 0)))


def _covariates(arms: int, states: int, rng: np.random.Generator) -> Arms:
    weights, covariates = rng.normal(0, 0.5, (3, 4)), rng.standard_normal((arms, 3))
    logit = np.array([-1.5, -0.5, 0.5, 1.5]) + covariates @ weights + rng.normal(0, 0.25, (arms, 4))
    return _binary(expit(logit).reshape(arms, 2, 2))._replace(covariates=covariates)


def _opposed(arms: int, states: int, rng: np.random.Generator) -> Arms:
    """Draw arms that acting helps: most a little in state 0, and one in five a lot in state 1."""
    active = np.where(rng.random((arms, 1)) < 0.8, [0.6, 0.4], [0.2, 0.9])
    return _binary(np.stack([np.full_like(active, 0.5), active], -1))


def _prior(arms: int, states: int, rng: np.random.Generator) -> Arms:
    """Draw from the fit's own default prior, with no drift."""
    one_move = from_counts(np.ones((1, 1, 1, 1), int))
    layout = build_panel(one_move, np.zeros((1, 0)), np.arange(float(states))).layout
    drawn = draw_prior(layout, Priors({}, {}), int(rng.integers(2**31)), 1)
    prior = log_odds_prior(drawn["_weights"], drawn["_traits"], np.ones((arms, 1)), layout.splits)
    unseen = LogOddsPosterior(prior, GaussianSites(0 * prior.mean, 0 * prior.mean))
    shape = np.column_stack([drawn["responder_share"], drawn["separation"]])
    response = responders.response(unseen, shape, rng.random(arms), rng.standard_normal(arms))
    log_odds = unseen.draw(lambda _, size: rng.standard_normal(size), response)
    return Arms(as_transitions(log_odds[0], layout.splits), np.zeros((arms, 0)))


GENERATORS: dict[str, Callable[[int, int, np.random.Generator], Arms]] = {
    "wide-margin": lambda arms, states, rng: _binary(_ordered(arms, rng)),
    "thin-margin": lambda arms, states, rng: _binary(0.2 + 0.2 * _ordered(arms, rng)),
    "random": _random,
    "covariates": _covariates,
    "opposed": _opposed,
    "prior": _prior,
}


def usual_arrays(arms: int, states: int) -> Arrays:
    """Give the rewards and covariates of a problem that states none."""
    return {"rewards": np.linspace(0, 1, states), "covariates": np.zeros((arms, 0))}


def _for_prior(sizes: Mapping[str, int], given: Arrays) -> dict[str, Any]:
    usual = usual_arrays(sizes["arms"], sizes["states"])
    return {name: jnp.asarray(given.get(name, array)) for name, array in usual.items()}


def _check_own(arrays: Arrays) -> None:
    if "rewards" in arrays:
        rises = np.diff(arrays["rewards"])
        if (rises < 0).any():
            raise InputError(
                f"States are numbered in order of reward, but state {rises.argmin() + 1} pays less "
                "than the one before it. Reorder the states, in rewards and in transitions."
            )
        if not rises.any():
            raise InputError("The rewards are all equal, so no action matters. Make them differ.")
    if "transitions" in arrays:
        refuse_improper(check_transitions(arrays["transitions"]), "Correct the transitions. ")
    if "transitions" in arrays and "start" in arrays:
        states = arrays["transitions"].shape[-1]
        if not np.isin(arrays["start"], np.arange(states)).all():
            raise InputError(f"start must hold states, which are numbered from 0 to {states - 1}.")


_STATES = Size("states", "states", 2)
OWN = Layout(
    axes={
        "transitions": ("arm", "state", "action", "next_state"),
        "rewards": ("state",),
        "covariates": ("arm", "covariate"),
        "start": ("arm",),
    },
    sizes={"arm": Size("arms", "arms", 8), "state": _STATES, "next_state": _STATES},
    for_prior=_for_prior,
    check=_check_own,
)
