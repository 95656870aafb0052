"""Transitions for newcomers, where a fit holds only the draws of its own arms."""

import numpy as np

_FLOOR = 1e-6  # a chance below this counts as this, in logs
_RIDGE = 1.0  # what one more arm would add to the sum of a standardised covariate's squares


def like_the_fitted(
    fitted: np.ndarray, covariates: np.ndarray, newcomers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """From the fitted arms' transitions [draw, arm, ...], draw those of some newcomers.

    In each draw the logs of the chances are regressed on the covariates. A newcomer is then what
    their covariates predict, plus the residual of a fitted arm picked at random.
    """
    draws, arms = fitted.shape[:2]
    picked = rng.integers(arms, size=(draws, len(newcomers)))
    drawn = fitted[np.arange(draws)[:, None], picked]
    if not covariates.shape[1]:
        return drawn
    centred = covariates - covariates.mean(0)
    solver = np.linalg.solve(centred.T @ centred + _RIDGE * np.eye(centred.shape[1]), centred.T)
    slopes = solver @ np.log(fitted.clip(_FLOOR)).reshape(draws, arms, -1)
    moved = drawn * np.exp(
        ((newcomers - covariates[picked]) @ slopes).reshape(drawn.shape).clip(-30, 30)
    )
    return moved / moved.sum(-1, keepdims=True)
