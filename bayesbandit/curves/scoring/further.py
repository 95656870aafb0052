"""What more rounds of a fitted pilot would tell, by linear Bayes over its posterior draws."""

import functools
from collections.abc import Callable

import numpy as np

from bayesbandit.decisions.pilots import Further
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import CLAIM

_TRUTHS, _JOINT = 1_000, 300  # draws; summaries that are taken jointly

# the truths and the means by then, each [draw, arm, step] -> whether the best is found; the loss
Judge = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _whitened(fit: Fit) -> np.ndarray:
    """[draw, summary]: what each draw expects of summaries with independent errors of 1."""
    curves = draws_of(fit, "curve")
    if "posterior_predictive" not in fit._more_groups:  # format 1
        data = fit.constant_data
        return (curves * np.sqrt(data["count"].values) / float(data["noise"])).reshape(
            len(curves), -1
        )
    summaries = fit._more_groups["posterior_predictive"]["summary"]
    replicated, expected = summaries.values.reshape(len(curves), -1), []
    owner = np.array([point.rpartition(" at ")[0] for point in summaries["point"].values])
    for arm, name in enumerate(fit.arms):
        centred = curves[:, arm] - curves[:, arm].mean(0)
        axes = np.linalg.svd(centred, full_matrices=False)[0][:, :4]
        own = replicated[:, owner == name]
        expected.append(own.mean(0) + axes @ (axes.T @ (own - own.mean(0))))
    errors = replicated - (joined := np.hstack(expected))
    if joined.shape[1] > _JOINT:
        return joined / errors.std(0)
    return np.linalg.solve(np.linalg.cholesky(np.atleast_2d(np.cov(errors.T))), joined.T).T


def _run(
    goal: str,
    judge: Judge,
    both: np.ndarray,
    axes: np.ndarray,
    sizes: np.ndarray,
    count: np.ndarray,
    rising: bool,
    so_far: int,
    more: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """`both` [draw, 2, arm, step] are the curves, and those to plan on. Along the posterior's
    `axes` [draw, axis], the pilot's own data had the information `sizes`."""
    information, at = sizes * more / so_far, rng.permutation(len(both))[:_TRUTHS]
    seen = information * axes[at] + np.sqrt(information) * rng.standard_normal(axes[at].shape)
    centred = (both - both.mean(0)).reshape(len(both), -1)
    moved = (seen / (1 + information)) @ (axes.T @ centred / len(both))
    means = both.mean(0) + moved.reshape(len(at), *both.shape[1:])
    best, loss = judge(both[at, 1], means[:, 1])
    if goal == "best":
        return float(best.mean()), float(loss.mean())
    weights = count / count.sum(1, keepdims=True).clip(1e-100)
    if goal == "decay":
        step = np.sqrt(np.arange(count.shape[1]))
        weights = weights * (step - (weights @ step)[:, None]) * (1 if rising else -1)
    true, expected = ((each[:, 0] * weights).sum(-1) for each in (both[at], means))
    if goal == "decay":
        true, expected = true.mean(1, keepdims=True), expected.mean(1, keepdims=True)
    shown = expected / (true - expected).std(0).clip(1e-100)
    right = np.sign(true) if goal == "effect" else 1.0 * (true > 1e-12 * np.abs(true).max())
    return float((shown * right > CLAIM).any(1).mean()), float(loss.mean())


def further(fit: Fit, planned: np.ndarray, goal: str, judge: Judge, rising: bool) -> Further:
    """`planned` are the draws of the curves to plan on."""
    expected, curves = _whitened(fit), draws_of(fit, "curve")
    axes, sizes, _ = np.linalg.svd(
        (expected - expected.mean(0)) / np.sqrt(len(expected)), full_matrices=False
    )
    kept = np.flatnonzero(sizes > 1e-6 * sizes.max())[:200]
    both = np.stack(
        [
            curves,
            np.pad(planned, ((0, 0), (0, 0), (0, curves.shape[2] - planned.shape[2])), "edge"),
        ],
        1,
    )
    so_far, count = fit.settings.get("rounds") or fit.rows, fit.constant_data["count"].values
    given = both, axes[:, kept] * np.sqrt(len(axes)), sizes[kept] ** 2, count, rising, so_far
    assumptions = [
        "The truth is a draw from the fit's posterior, so this rests on the fit's model.",
        "Each further round is taken to tell as much as an average one so far, at the same ages or "
        "delays. That holds with new people. More rounds of the same people tell less if they "
        "differ.",
    ]
    if not fit.settings.get("rounds"):
        assumptions.append("The fit does not know its log's rounds, so each row counts as one.")
    return Further(
        functools.partial(_run, goal, judge, *given),
        fit.settings.get("people", 1),
        so_far,
        assumptions,
    )
