"""An agent's file, in each format version. docs/format.md specifies it."""

import io
import logging
import pickle
import urllib.parse
from collections.abc import Mapping
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from bayesbandit import families
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike
from bayesbandit.core.fingerprint import recognised
from bayesbandit.core.usercode import load_function
from bayesbandit.decisions.registry import Contender
from bayesbandit.live.engine import Engine, is_key
from bayesbandit.live.holdout import Holdout
from bayesbandit.live.journal import Journal, PlainEngine
from bayesbandit.live.ledger import Ledger
from bayesbandit.live.memory import Memory
from bayesbandit.live.register import Register
from bayesbandit.results import storage

_PLAIN = "seed", "round", "names", "notes"  # the fields of `Memory` that are JSON as they stand
_BY_SLOT = "state", "heard", "active"

Arrays = Mapping[str, np.ndarray]


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Find `Learner` and `Choice`, which the release of format 2 kept in another module."""
        moved = {"bayesbandit.core.protocol": "bayesbandit.decisions.protocol"}
        return super().find_class(moved.get(module, module), name)


class UsersCode(NamedTuple):
    """What a file records only by its hash. Each is a function, its file, or None."""

    learner: Any
    model: Any

    @classmethod
    def of(cls, memory: Memory) -> "UsersCode":
        recipe = memory.contender.recipe
        return cls(recipe.entry.build if recipe.own else None, dict(recipe.fixed).get("model"))

    def pickled(self) -> bytes:
        """Give the code itself, which only a pickle of an agent holds."""
        return bytes(cloudpickle.dumps(self._asdict()))

    @classmethod
    def unpickled(cls, raw: bytes) -> "UsersCode":
        return cls(**_Unpickler(io.BytesIO(raw)).load())


def named_leaves(state: Any) -> dict[str, Any]:
    """Name each array by its path, as in state.estimate.statistics.tally.count."""

    def part(key: Any) -> str:
        name = jax.tree_util.keystr((key,), simple=True)
        return urllib.parse.quote(name, safe="").replace(".", "%2E")  # a user's keys may be any

    leaves = jax.tree.leaves_with_path(state)
    return {".".join(["state", *map(part, path)]): leaf for path, leaf in leaves}


def _restored(value: np.ndarray, like: Any) -> Array:
    array = jnp.asarray(value)
    return jax.random.wrap_key_data(array) if is_key(like) else array.reshape(like.shape)


def _by_name(arrays: Arrays, template: Any) -> Any:
    leaves = [_restored(arrays[name], like) for name, like in named_leaves(template).items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _by_position(saved: list[np.ndarray], fresh: Any, version: int) -> Any:
    """Read formats 1 and 2. A record that was `added_in` a later one stays as `fresh` has it."""

    def is_later(part: Any) -> bool:
        return getattr(part, "added_in", 1) > version

    parts, structure = jax.tree.flatten(fresh, is_later)
    places = [at for at, part in enumerate(parts) if not is_later(part)]
    for at, value in zip(places, saved, strict=True):
        parts[at] = _restored(value, parts[at])
    return jax.tree.unflatten(structure, parts)


def _learners_state(
    contender: Contender, known: Any, seed: int, arrays: Arrays, version: int
) -> Any:
    if contender.recipe.plain:
        return Journal.from_saved(arrays)
    engine, entry = Engine(contender, known, seed), contender.recipe.entry
    if version >= 3:
        return _by_name(arrays, engine.template())
    saved = [arrays[f"leaf_{position}"] for position in range(len(arrays))]
    if version == 2:
        return _by_position(saved, engine.template(), version)
    if entry.revised:
        logging.getLogger("bayesbandit").warning(
            "This agent is in format 1. It keeps its history and all that it has seen, and now "
            "decides by today's model, so its decisions may differ. Save it to stop "
            "this notice."
        )
    if entry.upgrade and "model" not in contender.settings:
        return entry.upgrade(known, saved, lambda told: Engine(contender, told, seed).start())
    return _by_position(saved, engine.start(), version)


def _learners_arrays(state: Any) -> Arrays:
    if isinstance(state, Journal):
        return state.to_saved()
    return {
        name: np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        for name, leaf in named_leaves(state).items()
    }


def _split(fields: Mapping[str, Any], groups: Mapping[str, Any]) -> tuple[dict[str, Any], Arrays]:
    """Give the fields of `known` as JSON, and the arrays that the JSON refers to."""
    saved_name = {kind: name for name, kind in groups.items()}
    header, arrays = dict(fields), dict[str, np.ndarray]()
    for name, value in fields.items():
        if type(value) in saved_name:
            header[name] = {"group": saved_name[type(value)]}
            arrays |= {f"{name}_{part}": np.asarray(each) for part, each in value._asdict().items()}
        elif isinstance(value, np.ndarray | Array):
            header[name], arrays[name] = {"group": None}, np.asarray(value)
    return header, arrays


def _joined(header: Mapping[str, Any], arrays: Arrays, groups: Mapping[str, Any]) -> dict[str, Any]:
    def field(name: str, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if entry["group"] is None:
            return arrays[name]
        kind = groups[entry["group"]]
        return kind(*(arrays[f"{name}_{part}"] for part in kind._fields))

    return {name: field(name, entry) for name, entry in header.items()}


def _dataset(arrays: Arrays) -> xr.Dataset:
    """Give each array dimensions of its own."""
    return xr.Dataset(
        {name: ([f"{name} axis {i}" for i in range(a.ndim)], a) for name, a in arrays.items()}
    )


def encoded(memory: Memory) -> bytes:
    recipe, _, settings = memory.contender
    functions = {name for name, value in recipe.fixed if callable(value)}
    header = {name: getattr(memory, name) for name in _PLAIN} | {
        "family": memory.family.name,
        "learner": recipe.name,
        "settings": {name: value for name, value in settings.items() if name not in functions},
        "code": dict(recipe.hashes),
    }
    if memory.holdout.share is not None:
        header["holdout"] = memory.holdout.share
    groups: dict[str, Arrays] = {}
    for name, fields in (("known", vars(memory.known)), ("spare", memory.spare)):
        header[name], groups[name] = _split(fields, memory.family.deployment.groups)
    groups["learner"] = _learners_arrays(memory.learner)
    groups["arms"] = {name: getattr(memory, name) for name in _BY_SLOT}
    header["audience"], people = memory.register.to_saved()
    if people:
        groups["audience"] = people
    datasets = {name: _dataset(arrays) for name, arrays in groups.items()}
    history = xr.Dataset({name: ("row", each) for name, each in memory.ledger.read().items()})
    return storage.encode("agent", header, datasets | {"history": history})


def _check_code(hashes: Mapping[str, str], path: PathLike, given: UsersCode) -> None:
    for name, code in given._asdict().items():
        if code is None and name in hashes:
            raise InputError(
                f"The agent in {path} used your own {name}. Pass it to Agent.load as {name}=."
            )
        if code is None:
            continue
        if name not in hashes:
            raise InputError(f"The agent in {path} used no custom {name}. Leave out {name}=.")
        if not recognised(load_function(code, "prior" if name == "model" else name), hashes[name]):
            raise InputError(
                f"That is not the code that the agent in {path} used. Pass the same code, with "
                "the same values in the variables that it closes over."
            )


def _contender(header: dict[str, Any], code: UsersCode) -> Contender:
    settings = {k: tuple(v) if isinstance(v, list) else v for k, v in header["settings"].items()}
    learner = header["learner"] if code.learner is None else load_function(code.learner, "learner")
    family = families.FAMILIES[header["family"]]
    made = families.contender(family, learner, settings | {"model": code.model}, header["learner"])
    return made._replace(recipe=made.recipe._replace(hashes=tuple(header["code"].items())))


def decoded(raw: bytes, path: PathLike, code: UsersCode, trusted: bool = False) -> Memory:
    """Read an agent's file. Code that came with the content is `trusted`, and is not checked."""
    _, header, datasets, version = storage.decode(raw, path, "agent")
    with storage.intact(path):
        if not trusted:
            _check_code(header["code"], path, code)
        arrays = {
            name: {str(k): v.values for k, v in group.items()} for name, group in datasets.items()
        }
        family, contender = families.FAMILIES[header["family"]], _contender(header, code)
        groups = family.deployment.groups
        known = family.deployment.known(**_joined(header["known"], arrays["known"], groups))
        ledger = Ledger()
        lacking_in_format_1 = {"available": 1, "propensity": np.nan}
        ledger.append(**lacking_in_format_1 | arrays["history"])
        states = family.deployment.states
        register = Register.of(None, states, known.arms)
        if "audience" in header:
            register = Register.from_saved(header["audience"], arrays.get("audience", {}), states)
        if version == 2 and register.rounds:
            logging.getLogger("bayesbandit").warning(
                "This agent is in format 2. It keeps its people and all that it has seen, and its "
                "batches now follow the rule for one stream, so its decisions may differ. Save it "
                "to stop this notice."
            )
        memory = Memory(
            family=family,
            contender=contender,
            **{name: header[name] for name in _PLAIN},
            known=known,
            spare=_joined(header["spare"], arrays["spare"], groups),
            learner=_learners_state(contender, known, header["seed"], arrays["learner"], version),
            state=np.array(arrays["arms"]["state"]),
            heard=np.array(arrays["arms"]["heard"]),
            active=np.array(arrays["arms"]["active"]),
            ledger=ledger,
            register=register,
            holdout=Holdout(header.get("holdout"), header["seed"]),
        )
    if isinstance(memory.engine, PlainEngine):
        memory.engine.restore(memory.learner)
    return memory
