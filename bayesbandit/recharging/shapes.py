"""The shapes that a recovery curve may have. The first three are weighed by default."""

from bayesbandit.curves.learning.unit_prior import UnitPrior
from bayesbandit.curves.shapes import FLAT, SMOOTH, Axis, CandidateShape
from bayesbandit.models import kernels

SHAPES = {
    "flat": FLAT,
    "saturating": CandidateShape(kernels.exponential),
    "s-shaped": CandidateShape(kernels.logistic),
    "step": CandidateShape(kernels.step),
    "monotone": CandidateShape(kernels.monotone),
    "smooth": SMOOTH,
}
AXIS = Axis("recharging", "delay", first=1, rising=True, shapes=SHAPES, defaults=tuple(SHAPES)[:3])
PRIOR = UnitPrior.of(AXIS)  # the default shapes' prior, for learners and the `prior` generator
