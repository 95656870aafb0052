"""A person's dose: the share of recent rounds in which they got a send.

It is 0 after a long rest, and tends to 1 under a send in every round. A curve in the dose is kept
at the `KNOTS`, and is straight in between.
"""

from typing import Any

import numpy as np


def dose_grid(points: int) -> np.ndarray:
    """Space doses evenly in their square root, since the first few sends may matter most."""
    return np.linspace(0, 1, points) ** 2


KNOTS = dose_grid(33)


def next_dose(dose: Any, sent: Any, half_life: Any) -> Any:
    """A send counts for half as much after every `half_life` rounds."""
    kept = 0.5 ** (1 / half_life)
    return kept * dose + (1 - kept) * sent


def between(dose: Any, points: int) -> tuple[Any, Any]:
    """Give the grid's point below each dose, and the way from there to the next, from 0 to 1.

    The dose may be a NumPy or a JAX array.
    """
    place = (points - 1) * dose**0.5
    below = place.astype(int).clip(0, points - 2)
    return below, (place**2 - below**2) / (2 * below + 1)


def at_dose(curves: Any, dose: Any) -> Any:
    """Look up curves [..., point] at any doses, which become the last axes."""
    below, way = between(dose, curves.shape[-1])
    return (1 - way) * curves[..., below] + way * curves[..., below + 1]
