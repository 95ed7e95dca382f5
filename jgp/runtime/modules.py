"""Equinox's module, without its cost at each call of a method."""

import types
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef

_STRUCTURES: dict[Callable[..., object], PyTreeDef] = {}


class Module(eqx.Module):
    """Equinox makes a bound method a pytree, and checks every leaf of its object to do so.

    That takes longer than a prediction at one point, so here it happens once for each function.
    """

    if not TYPE_CHECKING:  # A checker would take any name for an attribute.

        def __getattribute__(self, name: str) -> object:
            found = object.__getattribute__(self, name)
            if type(found) is not types.MethodType or found.__self__ is not self or "__" in name:
                return found
            if (structure := _STRUCTURES.get(found.__func__)) is None:
                method = super().__getattribute__(name)
                structure = jax.tree.structure(method, lambda node: node is self)
                _STRUCTURES[found.__func__] = structure
            return structure.unflatten([self])
