"""What every family's simulated problem has: its settings, its instances, and a pilot's log."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pydantic

from bayesbandit.core.errors import InputError, check_choice, unknown_name
from bayesbandit.core.files import sha256
from bayesbandit.core.fingerprint import fingerprint
from bayesbandit.decisions import own_problem


class BaseProblem(pydantic.BaseModel):
    """The `[problem]` table of a study. Each family adds its own keys."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )

    layout: ClassVar[own_problem.Layout]  # the keys that hold a user's own arrays

    generator: Any  # a built-in one's name, or a user's function
    file: Any = None  # of arrays or of a generator, whose contents take its place
    availability: float = pydantic.Field(1.0, gt=0, le=1)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_own(cls, values: dict[str, Any]) -> dict[str, Any]:
        opened = own_problem.opened(values, cls.layout, cls.model_fields)
        return own_problem.settled(opened, cls.layout)

    @property
    def is_own(self) -> bool:
        return own_problem.is_own(vars(self), self.layout)

    def check_generator(self, built_in: Iterable[str]) -> None:
        if not self.is_own:
            check_choice("generator", self.generator, built_in)

    def own_arrays(self, rng: np.random.Generator) -> own_problem.Arrays:
        """Give the arrays of one instance of a user's own problem."""
        return own_problem.draw(vars(self), self.layout, rng)[0]

    def hashes(self) -> dict[str, str]:
        """Hash a user's code and arrays. One draw stands for any data that a generator reads."""
        if not self.is_own:
            return {}
        code = {"generator": fingerprint(self.generator)} if callable(self.generator) else {}
        return code | {
            name: sha256(repr(array.shape).encode() + array.tobytes())
            for name, array in self.own_arrays(np.random.default_rng(0)).items()
        }

    def caveats(self, instance: "Instance") -> list[str]:
        """Say what to keep in mind about results on an instance of this problem."""
        return []


Model = TypeVar("Model", bound=pydantic.BaseModel)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, np.generic | np.ndarray) and value.ndim == 0


def validated(model: type[Model], values: Mapping[str, Any], where: str) -> Model:
    """Fill in a pydantic model, and turn its complaints into one `InputError`."""
    for key in values:
        if key not in model.model_fields:
            raise unknown_name("key", key, model.model_fields, f" in {where}")
    try:
        return model(**{k: v.item() if _is_scalar(v) else v for k, v in values.items()})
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
