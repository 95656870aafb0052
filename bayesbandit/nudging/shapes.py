"""The shapes that a decay curve may have. The first four are weighed by default."""

from bayesbandit.curves.learning.unit_prior import UnitPrior
from bayesbandit.curves.shapes import FLAT, SMOOTH, Axis, CandidateShape
from bayesbandit.models import kernels

SHAPES = {
    "flat": FLAT,
    "exponential": CandidateShape(kernels.exponential),
    "logistic": CandidateShape(kernels.logistic),
    "power-law": CandidateShape(kernels.power_law),
    "linear": CandidateShape(kernels.linear),
    "weibull": CandidateShape(kernels.weibull),
    "step": CandidateShape(kernels.step),
    "monotone": CandidateShape(kernels.monotone),
    "smooth": SMOOTH,
}
AXIS = Axis("nudging", "age", first=0, rising=False, shapes=SHAPES, defaults=tuple(SHAPES)[:4])
PRIOR = UnitPrior.of(AXIS)  # the default shapes' prior, for learners and the `prior` generator
