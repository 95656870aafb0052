"""What every family's simulated problem has: its settings, its instances, and a pilot's log."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pydantic

from bayesbandit.core.errors import InputError, unknown_name


class BaseProblem(pydantic.BaseModel):
    """The `[problem]` table of a study. Each family adds its own keys."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )

    generator: str
    availability: float = pydantic.Field(1.0, gt=0, le=1)


Model = TypeVar("Model", bound=pydantic.BaseModel)


def validated(model: type[Model], values: Mapping[str, Any], where: str) -> Model:
    """Fill in a pydantic model, and turn its complaints into one `InputError`."""
    for key in values:
        if key not in model.model_fields:
            raise unknown_name("key", key, model.model_fields, f" in {where}")
    try:
        return model(**{k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()})
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
            raise cause from None
        key = str(first["loc"][0])
        if first["type"] == "missing":
            raise InputError(f"{where} needs the key {key!r}. Add it.") from None
        problem = first["msg"].replace("Input should", "it should")
        raise InputError(f"In {where}, {key} is {first['input']!r}, but {problem}.") from None


def pilot_problem(
    model: type[Model], values: Mapping[str, Any], family: str, unused: tuple[str, ...] = ()
) -> Model:
    """Check the problem of a simulated log, which lacks the keys that matter only in a study."""
    for key in ("availability", *unused):
        if key in values:
            raise InputError(f"A simulated {family} log has no {key}. Leave it out.")
    return validated(model, values, f"the {family} problem")


class Instance(NamedTuple):
    known: Any  # the family's record of what any learner may know
    truth: dict[str, Any]  # for the environment, and by name for the learners entitled to it


class Simulation(NamedTuple):
    """A simulated pilot, and the truth behind it."""

    log: pd.DataFrame
    truth: pd.DataFrame
