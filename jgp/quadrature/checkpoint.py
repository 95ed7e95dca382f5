"""An integrator's state as one versioned NumPy archive, which holds no code."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jgp.inputs.description import Kinds
from jgp.quadrature.assia import Assia
from jgp.quadrature.auto import Auto
from jgp.quadrature.rounds import Method
from jgp.runtime.errors import InputError
from jgp.runtime.files import write_whole
from jgp.runtime.names import Names
from jgp.storage.encoding import decode, encode

FORMAT = "jgp-integrator"
VERSION = 2

_METHODS = {"Auto": Auto, "Assia": Assia}


class Checkpoint(NamedTuple):
    """What a file holds.

    Attributes:
        quantiles: enough of the distribution, if there is one, to notice that another is given.
        shape: of the integrand's value at one point, once that is known.
        state: a pytree when written. When read it is arrays by name, for `refill`.
        names, kinds: of the inputs, if the bounds had them. Version 1 has neither.
        is_described: whether there were kinds. They are not kept if one is the user's code.
    """

    method: Method
    budget: int
    key: PRNGKeyArray
    bounds: Float[Array, "d 2"]
    quantiles: Float[np.ndarray | Array, "3 d"] | None
    shape: tuple[int, ...] | None
    started: bool
    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n *k"]
    state: dict[str, PyTree]
    names: Names
    kinds: Kinds | None
    is_described: bool

    def refill(self, blank: dict[str, PyTree]) -> dict[str, PyTree]:
        """The state that was read, in the structure of a fresh one."""

        def stored(place: tuple[object, ...], initial: PyTree) -> PyTree:
            # A method's memory only guides it, so an entry that the file predates starts afresh.
            name = _name(place)
            return self.state.get(name, initial) if ".memory." in name else self.state[name]

        return jax.tree.map_with_path(stored, blank)


def write(saved: Checkpoint, path: str | os.PathLike) -> None:
    if type(saved.method) not in _METHODS.values():
        raise InputError(f"Only a run of Auto or Assia can be saved, not of {saved.method!r}.")
    parts: dict[str, object] = {}
    kinds = encode(saved.kinds, parts)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "method": type(saved.method).__name__,
        "settings": dataclasses.asdict(saved.method),
        "budget": saved.budget,
        "generator": str(jax.random.key_impl(saved.key)),
        "shape": saved.shape,
        "started": saved.started,
        "names": saved.names,
        "kinds": None if parts else kinds,
        "described": saved.is_described,
    }
    arrays = {
        "header": json.dumps(header, default=int),
        "key": jax.random.key_data(saved.key),
        "bounds": saved.bounds,
        "x": saved.x,
        "y": saved.y,
        **{_name(place): leaf for place, leaf in jax.tree.leaves_with_path(saved.state)},
    }
    if saved.quantiles is not None:
        arrays["quantiles"] = saved.quantiles
    np.savez_compressed(content := io.BytesIO(), **arrays)
    write_whole(path, content.getvalue())


@contextlib.contextmanager
def reading(path: str | os.PathLike) -> Iterator[Checkpoint]:
    """The file's contents. If the block finds that they do not fit together, it is damaged."""
    try:
        with open(path, "rb") as file:
            arrays: dict = dict(np.lib.npyio.NpzFile(file))
        header = json.loads(str(arrays["header"]))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] > VERSION:
            raise InputError(f"{path} has format version {header['version']}. Upgrade jgp.")
        yield Checkpoint(
            _METHODS[header["method"]](**header["settings"]),
            header["budget"],
            jax.random.wrap_key_data(arrays["key"], impl=header["generator"]),
            arrays["bounds"],
            arrays.get("quantiles"),
            None if header["shape"] is None else tuple(header["shape"]),
            header["started"],
            arrays["x"],
            arrays["y"],
            arrays,
            cast(Names, decode(header.get("names"), {})),
            cast("Kinds | None", decode(header.get("kinds"), {})),
            header.get("described", False),
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a saved jgp integrator, or is damaged: {error}.") from None


def _name(place: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(place, simple=True, separator=".")
