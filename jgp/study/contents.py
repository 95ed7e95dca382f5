"""The lists, dicts and sets that a user's code reads as settings, apart from its logs and caches.

A log or a cache is written to. The code shows most writes, and `Contents.changed` sees the rest.
"""

import contextlib
import inspect
import re
import types
from collections import defaultdict
from collections.abc import Callable
from typing import cast

from jgp.study.bytecode import Key, Use, uses
from jgp.study.identity import Description, digest, in_library, outer_values, walk

MOST_PARTS = 200  # of one container. A larger one is stored as a digest.

_Container = list | dict | set
_Place = tuple[int, str | Key | None]
"""An object's id, and one of its attributes or keys, or None for all of it."""
_Arguments = set[bool]
"""Those that code writes to: True for its first, which is often x, and False for any other."""


class Contents:
    """What the containers that a source or a method reads hold now."""

    def __init__(self, thing: object) -> None:
        self._thing, self._settings = thing, _Search(thing).settings()
        self.description: Description = {
            path: text for parts in self._settings.values() for path, text in parts.items()
        }

    def changed(self) -> set[str]:
        """The paths of the containers that have since changed, and so are no settings."""
        now = _Search(self._thing).settings() if self._settings else {}
        return {
            path for name, was in self._settings.items() if now.get(name) != was for path in was
        }


class _Search:
    """Follows the user's code from a thing, and notes what it reads and what it writes to."""

    def __init__(self, thing: object) -> None:
        self.read: dict[str, tuple[object, set[_Place]]] = {}
        self.written: set[_Place] = set()
        self.followed: dict[tuple[int, int], _Arguments] = {}
        self.searched: dict[int, _Arguments] = {}
        self._search(thing, "")

    def settings(self) -> dict[str, Description]:
        found, owners = {}, {owner for owner, _ in self.written}
        for name, (value, places) in self.read.items():
            # A container may hold anything, and what cannot be described must not stop a study.
            with contextlib.suppress(Exception):
                if not places & self.written:
                    parts = list(walk(sorted(map(repr, value)) if type(value) is set else value))
                    if not any(id(part) in owners for _, _, part in parts):
                        found[name] = _described(name, parts)
        return found

    def _search(self, thing: object, path: str) -> _Arguments:
        if id(thing) in self.searched:
            return self.searched[id(thing)]
        writes = self.searched[id(thing)] = set()
        with contextlib.suppress(Exception):
            for place, _, part in walk(thing, path):
                if isinstance(part, types.MethodType):
                    writes |= self._follow(part.__func__, part.__self__, place)
                elif callable(part) and inspect.isfunction(function := inspect.unwrap(part)):
                    writes |= self._follow(function, None, place)
                elif not in_library(type(part)):
                    for name in ("__call__", "share", "draw"):
                        method = inspect.getattr_static(part, name, None)
                        writes |= self._follow(method, part, f"{place}.{name}")
        return writes

    def _follow(self, function: object, instance: object, path: str) -> _Arguments:
        function = inspect.unwrap(cast(Callable, function))
        if not inspect.isfunction(function) or in_library(function):
            return set()
        code, visit = function.__code__, (id(function), id(instance))
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        if visit in self.followed or (instance is None and arguments[:1] == ("self",)):
            return self.followed.get(visit, set())
        writes = self.followed[visit] = set()
        local = outer_values(function)
        if instance is not None and arguments:
            local[arguments[0]], arguments = instance, arguments[1:]
        passed, callees_write = [], set()
        for use in (found := list(uses(code))):
            scope = function.__globals__ if use.is_global else local
            if use.name not in scope:
                continue
            name, owner, value, places = _resolve(use, scope[use.name])
            name, contained = f"{path}.{name}".lstrip("."), any(key is None for _, key in places)
            if use.action == "write":
                self.written.update(places[-2:] if isinstance(value, _Container) else places[-1:])
            elif contained:
                self.read[name] = value, set(places)
                if use.action == "pass" and isinstance(value, _Container):
                    passed.append((value, use.first))
            if owner is not None:
                callees_write |= self._follow(value, owner, name)
            elif contained or callable(value):
                callees_write |= self._search(value, name)
        self.written.update((id(value), None) for value, first in passed if first in callees_write)
        for use in found:
            changes = use.action == "write" or (use.action == "pass" and use.first in callees_write)
            if changes and not use.is_global and use.name in arguments:
                writes.add(use.name == arguments[0])
        return writes


def _resolve(use: Use, value: object) -> tuple[str, object, object, list[_Place]]:
    """Go along a use's path, with no call to the user's code, as far as containers may lie.

    Gives the name of the value there, its instance if it is a method, the value, and the places on
    the way.
    """
    name, owner = use.name, None
    places: list[_Place] = []
    for step in (*use.path, None):
        if isinstance(value, _Container):
            places.append((id(value), None))
        if isinstance(step, str) and not (isinstance(value, _Container) or in_library(value)):
            inner, label = inspect.getattr_static(value, step, None), f".{step}"
            inner = inner.fget if isinstance(inner, property) else inner
        elif isinstance(step, Key) and type(value) is dict:
            inner, label = value.get(step.value), f"[{step.value!r}]"
        else:
            break
        places.append((id(value), step))
        method = inspect.isfunction(inner) and isinstance(step, str) and hasattr(type(value), step)
        name, owner, value = name + label, value if method else None, inner
    return name, owner, value, places


def _described(name: str, parts: list[tuple[str, str, object]]) -> Description:
    if any(isinstance(part, defaultdict) for _, _, part in parts):
        return {}  # Reading one writes to it.
    address = re.compile(r" at 0x[0-9a-fA-F]+")
    if len(parts) > MOST_PARTS:
        lines = sorted(f"{path} {text}" for path, text, _ in parts if "code (Python" not in path)
        return {name: f"contents of digest {digest(address.sub('', repr(lines)).encode())}"}
    return {address.sub("", name + path): address.sub("", text) for path, text, _ in parts}
