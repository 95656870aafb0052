"""The parameters of `models/curves.py` and `models/earlier.py` whose priors a user can set.

A test holds these names and supports to those of the models' own sites.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro.distributions.constraints import positive, real

from bayesbandit.curves.shapes import Axis, CandidateShape, default_priors
from bayesbandit.models import curves, earlier
from bayesbandit.models.priors import Multiple


class Parameter(NamedTuple):
    support: Any  # a NumPyro constraint
    prior: str = ""  # the default in words, with gaps for what depends on the log
    part_of: str = ""  # the arms' parameter whose default prior alone uses it


def _scale(prior: Multiple, of: str, part_of: str = "", more: str = "") -> Parameter:
    words = f"LogNormal(log {prior.median:g}, {prior.log_sd:g}){more}"
    return Parameter(positive, f"{of} × {words}" if of else words, part_of)


_ENDS = {
    "start": Parameter(real, "Normal(typical_start, start_spread)"),
    "lasting": Parameter(real, "Normal({kept_start} {plus} typical_change, change_spread)"),
}
_DECAY = {
    "misfit": _scale(curves.MISFIT, "size", more="{if_smooth}"),
    "size": _scale(curves.SIZE, "{sd}"),
    "start_spread": _scale(curves.START_SPREAD, "size", "start"),
    "change_spread": _scale(curves.CHANGE_SPREAD, "{surprise}", "lasting"),
    "change_size": _scale(curves.CHANGE_SIZE, "{surprise}", "lasting"),
    "typical_start": Parameter(real, "Normal({level})", "start"),
    "typical_change": Parameter(real, "Normal(0, change_size)", "lasting"),
    "kept": Parameter(real, f"Normal({{kept:g}}, {curves.KEPT_SD:g})", "lasting"),
}
_RECOVERY = {name: each for name, each in _DECAY.items() if name != "change_size"} | {
    "change_spread": _scale(curves.RISE_SPREAD, "typical_change", "lasting"),
    "typical_change": _scale(curves.RISE, "size", "lasting"),
}
OF_AN_EARLIER_FIT = {
    "moved": _scale(earlier.MOVED, "the earlier size"),
    "half_life_moved": _scale(earlier.HALF_LIFE_MOVED, ""),
}


def settable(axis: Axis, candidates: Mapping[str, CandidateShape]) -> dict[str, Parameter]:
    """List the parameters of a family's model with these shapes, the most telling first."""
    of_kernels = {
        name: Parameter(prior.support)
        for candidate in candidates.values()
        for name, prior in default_priors(candidate.kernel, 1).items()
    }
    return _ENDS | of_kernels | (_RECOVERY if axis.rising else _DECAY)
