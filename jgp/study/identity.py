"""What makes two sources, or two methods, the same: a description that outlives the process."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import jax
import numpy as np

from jgp.study.bytecode import instructions

Description = dict[str, str]

# Bytecode changes with Python, so each version keeps its digest under a name of its own.
CODE = f"code (Python {sys.version_info.major}.{sys.version_info.minor})"


def describe(thing: object) -> Description:
    """Each part of an object by its path. Arrays and code appear as digests."""
    return {path.lstrip(".") or "kind": text for path, text, _ in walk(thing)}


def differences(stored: Description, given: Description) -> list[str]:
    """The parts that both have and that differ. So a setting added by a later jgp is no change."""
    return [
        f"{path} is {given[path]}, but was {text}"
        for path, text in stored.items()
        if given.get(path, text) != text
    ]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def walk(
    thing: object, path: str = "", parents: tuple[int, ...] = ()
) -> Iterator[tuple[str, str, object]]:
    """The path, the text and the value of a thing and of each of its parts."""
    if id(thing) not in parents:
        text, children = _open(thing)
        yield path, text, thing
        for name, child in children.items():
            yield from walk(child, f"{path}.{name}", (*parents, id(thing)))


def _open(thing: object) -> tuple[str, Mapping]:
    """What a thing is, and its parts."""
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, float) and thing.is_integer() and abs(thing) < 2**53:
        thing = int(thing)
    if isinstance(thing, str | bytes | int | float | range | None):
        return repr(thing), {}
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        thing = jax.random.key_data(thing)
    if isinstance(thing, np.ndarray | jax.Array) and thing.dtype.kind in "fiub":
        content = np.asarray(thing, "<f8").tobytes()
        return f"an array of shape {thing.shape} and digest {digest(content)}", {}
    if isinstance(thing, list | tuple):
        return f"a sequence of {len(thing)}", dict(enumerate(thing))
    if isinstance(thing, Mapping):
        return f"a mapping of {sorted(map(str, thing))}", thing
    if isinstance(thing, functools.partial):
        return "partial", {"function": thing.func, "args": thing.args, "keywords": thing.keywords}
    if isinstance(thing, types.MethodType):
        return thing.__name__, {"function": thing.__func__, "self": thing.__self__}
    if isinstance(thing, type | types.ModuleType):
        return thing.__name__, {}
    if isinstance(thing := inspect.unwrap(cast(Callable, thing)), types.FunctionType):
        return f"function {thing.__name__}", {} if in_library(thing) else _function_parts(thing)
    return getattr(thing, "__name__", type(thing).__name__), _instance_parts(thing)


def in_library(thing: object) -> bool:
    """Installed code is known by its name alone, so that an upgrade does not end a study."""
    owner = thing if isinstance(thing, type | types.FunctionType) else type(thing)
    module = thing.__name__ if isinstance(thing, types.ModuleType) else owner.__module__
    module = module or "builtins"
    installed = "-packages" in (getattr(sys.modules.get(module), "__file__", None) or "")
    return installed or module.split(".")[0] in {"jgp", *sys.stdlib_module_names}


def _instance_parts(thing: object) -> dict[str, object]:
    kind, call = type(thing), inspect.getattr_static(type(thing), "__call__", None)
    if dataclasses.is_dataclass(kind):
        fields = (field.name for field in dataclasses.fields(kind) if field.compare)
        parts = {name: getattr(thing, name) for name in fields}
    else:
        parts = {} if in_library(kind) else _steady(getattr(thing, "__dict__", {}))
    if in_library(kind) or not isinstance(call, types.FunctionType):
        return parts
    changed = _names(call.__code__, "STORE_ATTR")
    return {name: part for name, part in parts.items() if name not in changed} | {"call": call}


def _function_parts(function: types.FunctionType) -> dict[str, object]:
    """A user's function is its code, its defaults, and the outer values that it only reads."""
    code, outer = function.__code__, function.__globals__
    read = {name: outer[name] for name in sorted(_names(code, "LOAD_GLOBAL")) if name in outer}
    read |= outer_values(function)
    changed = _names(code, "STORE_GLOBAL") | _names(code, "STORE_DEREF")
    steps = [(step.opname, _operand(step.argval)) for step in instructions(code)]
    kept = _steady({name: value for name, value in read.items() if name not in changed})
    return kept | {CODE: digest(repr(steps).encode())}


def outer_values(function: types.FunctionType) -> dict[str, object]:
    """The variables of a function's closure, and its defaults."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # its variable may not be assigned yet
            values[name] = cell.cell_contents
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.default is not parameter.empty:
            values[name] = parameter.default
    return values


def _steady(values: Mapping[str, object]) -> dict[str, object]:
    """Without lists, dicts and sets, which may be logs or caches. `Contents` tells them apart."""
    return {name: one for name, one in values.items() if not isinstance(one, list | dict | set)}


def _names(code: types.CodeType, operation: str) -> set[str]:
    return {step.argval for step in instructions(code) if step.opname == operation}


def _operand(value: object) -> object:
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value
