"""All that an agent is, as one record, and that record's file."""

import dataclasses
import functools
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesbandit import families
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike
from bayesbandit.core.fingerprint import recognised
from bayesbandit.core.usercode import load_function
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.protocol import NEVER
from bayesbandit.decisions.registry import Contender
from bayesbandit.live import engine
from bayesbandit.live.audience import Audience
from bayesbandit.live.ledger import Ledger
from bayesbandit.results import storage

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
    audience: Audience

    @functools.cached_property
    def engine(self) -> engine.Engine:
        return engine.Engine(self.contender, self.known, self.seed)

    @functools.cached_property
    def last(self) -> np.ndarray:
        """[slot]: the round in which it was last chosen."""
        last = np.full(len(self.state), -NEVER)
        for rows in self.ledger.blocks:
            chosen = rows["action"] > 0
            np.maximum.at(last, rows["arm"][chosen], rows["round"][chosen])
        return last


def _dataset(arrays: Arrays) -> xr.Dataset:
    return xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()}
    )


def encoded(memory: Memory) -> bytes:
    recipe, _, shown = memory.contender
    known, known_arrays = engine.split_fields(vars(memory.known))
    spare, spare_arrays = engine.split_fields(memory.spare)
    audience, people = memory.audience.split()
    header = {name: getattr(memory, name) for name in _PLAIN} | {
        "family": memory.family.name,
        "learner": recipe.name,
        "settings": {
            key: value for key, value in shown.items() if not callable(dict(recipe.fixed).get(key))
        },
        "code": dict(recipe.hashes),
        "known": known,
        "spare": spare,
        "audience": audience,
    }
    groups = {
        "known": known_arrays,
        "spare": spare_arrays,
        "learner": engine.state_arrays(memory.learner),
        "arms": {name: getattr(memory, name) for name in ("state", "heard", "active")},
    }
    groups |= {"audience": people} if people else {}
    history = xr.Dataset({name: ("row", each) for name, each in memory.ledger.read().items()})
    return storage.encode(
        "agent", header, {k: _dataset(v) for k, v in groups.items()} | {"history": history}
    )


def own_code(memory: Memory) -> dict[str, Any]:
    recipe = memory.contender.recipe
    return {
        "learner": recipe.entry.build if recipe.own else None,
        "model": dict(recipe.fixed).get("model"),
    }


def _check_code(header: dict[str, Any], path: PathLike, given: Mapping[str, Any]) -> None:
    for name, code in given.items():
        if (name in header["code"]) != (code is not None):
            fix = f"Pass it to Agent.load as {name}=." if code is None else f"Leave out {name}=."
            used = "your own" if code is None else "no custom"
            raise InputError(f"The agent in {path} used {used} {name}. {fix}")
        if code is None:
            continue
        function = load_function(code, "prior" if name == "model" else name)
        if not recognised(function, header["code"][name]):
            raise InputError(
                f"That is not the code that the agent in {path} used. Pass the same code, with "
                "the same values in the variables that it closes over."
            )


def _contender(header: dict[str, Any], learner: Any, model: Any) -> Contender:
    given = {k: tuple(v) if isinstance(v, list) else v for k, v in header["settings"].items()}
    settings = given | {"model": model}
    family = families.FAMILIES[header["family"]]
    rule = header["learner"] if learner is None else load_function(learner, "learner")
    contender = families.contender(family, rule, settings, header["learner"])
    return contender._replace(
        recipe=contender.recipe._replace(hashes=tuple(header["code"].items()))
    )


def _state(contender: Contender, known: Any, seed: int, arrays: Arrays, version: int) -> Any:
    recipe, _, settings = contender
    if version == 1 and recipe.entry.revised:
        logging.getLogger("bayesbandit").warning(
            "This agent is in format 1. It keeps its history and all that it has seen, and now "
            "decides by today's model, so its decisions may differ. Save it to stop "
            "this notice."
        )
    if version == 1 and recipe.entry.upgrade and "model" not in settings:
        return recipe.entry.upgrade(
            known,
            engine.in_order(arrays),
            lambda told: engine.Engine(contender, told, seed).start(),
        )
    fresh = engine.Engine(contender, known, seed)
    current = version == storage.FORMAT_VERSION
    return engine.state_from(arrays, fresh.template() if current else fresh.start(), version)


def decoded(raw: bytes, path: PathLike, code: Mapping[str, Any], trusted: bool = False) -> Memory:
    """`code` is as `own_code` gives it. If it came with the content, it is `trusted`."""
    _, header, groups, version = storage.decode(raw, path, "agent")
    with storage.intact(path):
        if not trusted:
            _check_code(header, path, code)
        arrays = {
            name: {str(k): v.values for k, v in group.items()} for name, group in groups.items()
        }
        family = families.FAMILIES[header["family"]]
        contender = _contender(header, **code)
        fields, spare = (
            engine.join_fields(header[name], arrays[name], family.deployment.groups)
            for name in ("known", "spare")
        )
        known = family.deployment.known(**fields)
        ledger = Ledger()
        ledger.append(**{"available": 1, "propensity": np.nan} | arrays["history"])  # format 1
        return Memory(
            family=family,
            contender=contender,
            **{name: header[name] for name in _PLAIN},
            known=known,
            spare=spare,
            learner=_state(contender, known, header["seed"], arrays["learner"], version),
            state=np.array(arrays["arms"]["state"]),
            heard=np.array(arrays["arms"]["heard"]),
            active=np.array(arrays["arms"]["active"]),
            ledger=ledger,
            audience=Audience.joined(header["audience"], arrays.get("audience", {}))
            if "audience" in header
            else Audience.of(None, known.arms),
        )
