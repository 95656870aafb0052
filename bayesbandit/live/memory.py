"""All that an agent is, as one record, and that record's file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesbandit.core.errors import InputError
from bayesbandit.core.family import Family
from bayesbandit.core.files import PathLike
from bayesbandit.core.usercode import load_function
from bayesbandit.evaluation import registry
from bayesbandit.evaluation.registry import Contender
from bayesbandit.inference import storage
from bayesbandit.live import engine
from bayesbandit.live.ledger import Ledger

_PLAIN = ("seed", "round", "names", "notes")
Arrays = Mapping[str, np.ndarray]


@dataclasses.dataclass(kw_only=True)
class Memory:
    """Arrays have a slot for each arm, and may have spare slots, so that most new arms compile
    nothing. Spare and retired slots are never available."""

    family: Family
    contender: Contender
    seed: int
    round: int
    names: list[str]
    notes: dict[str, Any]
    known: Any
    spare: dict[str, Any]
    learner: Any  # its state
    state: np.ndarray  # [slot]: the latest age, delay or state; -1 if there never was one
    heard: np.ndarray  # [slot]: the round that the state is of
    active: np.ndarray  # [slot]
    ledger: Ledger


def _dataset(arrays: Arrays) -> xr.Dataset:
    return xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()}
    )


def save_memory(memory: Memory, path: PathLike) -> None:
    recipe, _, shown = memory.contender
    known, known_arrays = engine.split_fields(vars(memory.known))
    spare, spare_arrays = engine.split_fields(memory.spare)
    header = {name: getattr(memory, name) for name in _PLAIN} | {
        "family": memory.family.name,
        "learner": recipe.name,
        "settings": {
            key: value for key, value in shown.items() if not callable(dict(recipe.fixed).get(key))
        },
        "code": memory.contender.hashes(),
        "known": known,
        "spare": spare,
    }
    groups = {
        "known": known_arrays,
        "spare": spare_arrays,
        "learner": engine.state_arrays(memory.learner),
        "arms": {name: getattr(memory, name) for name in ("state", "heard", "active")},
    }
    history = xr.Dataset({name: ("row", each) for name, each in memory.ledger.read().items()})
    storage.save(
        path, "agent", header, {k: _dataset(v) for k, v in groups.items()} | {"history": history}
    )


def _contender(header: dict[str, Any], path: PathLike, learner: Any, model: Any) -> Contender:
    for name, code in (("learner", learner), ("model", model)):
        if (name in header["code"]) != (code is not None):
            fix = f"Pass it to Agent.load as {name}=." if code is None else f"Leave out {name}=."
            used = "your own" if code is None else "no custom"
            raise InputError(f"The agent in {path} used {used} {name}. {fix}")
    given = {k: tuple(v) if isinstance(v, list) else v for k, v in header["settings"].items()}
    settings = given | {"model": model}
    family = registry.FAMILIES[header["family"]]
    rule = header["learner"] if learner is None else load_function(learner, "learner")
    contender = registry.contender(family, rule, settings, header["learner"])
    if contender.hashes() != header["code"]:
        raise InputError(f"That is not the code that the agent in {path} used. Pass the same code.")
    return contender


def _state(contender: Contender, known: Any, seed: int, arrays: Arrays, version: int) -> Any:
    recipe, numbers, settings = contender
    if version == 1 and recipe.row.upgrade and "model" not in settings:
        leaves = [arrays[f"leaf_{i}"] for i in range(len(arrays))]
        return recipe.row.upgrade(
            known, leaves, lambda told: engine.start(recipe, told, numbers, seed)
        )
    return engine.state_from(arrays, engine.start.eval_shape(recipe, known, numbers, 0))


def load_memory(path: PathLike, learner: Any, model: Any) -> Memory:
    _, header, groups, version = storage.read(path, "agent")
    with storage.intact(path):
        arrays = {
            name: {str(k): v.values for k, v in group.items()} for name, group in groups.items()
        }
        family = registry.FAMILIES[header["family"]]
        contender = _contender(header, path, learner, model)
        known = family.known(**engine.join_fields(header["known"], arrays["known"]))
        ledger = Ledger()
        ledger.append(**arrays["history"])
        return Memory(
            family=family,
            contender=contender,
            **{name: header[name] for name in _PLAIN},
            known=known,
            spare=engine.join_fields(header["spare"], arrays["spare"]),
            learner=_state(contender, known, header["seed"], arrays["learner"], version),
            state=np.array(arrays["arms"]["state"]),
            heard=np.array(arrays["arms"]["heard"]),
            active=np.array(arrays["arms"]["active"]),
            ledger=ledger,
        )
