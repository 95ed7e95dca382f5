"""Pickling that keeps float64."""

import copyreg
from types import MethodType
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jgp.runtime.modules import Module
from jgp.runtime.precision import is_traced


class KeepsFloat64:
    """An object that survives pickling. With x64 off, JAX would unpickle its arrays as float32."""

    def __getstate__(self) -> object:
        fields = dict(vars(self))
        on_device = jax.tree.map(_is_on_device, fields)
        host = jax.tree.map(lambda leaf, own: np.asarray(leaf) if own else leaf, fields, on_device)
        return host, on_device

    def __setstate__(self, state: tuple) -> None:
        with jax.enable_x64(True):
            fields = jax.tree.map(lambda leaf, own: jax.device_put(leaf) if own else leaf, *state)
        vars(self).update(fields)


class Portable(KeepsFloat64, Module):
    """A result that can go to another process, as can its methods."""

    def _method(self) -> None:
        """Shows the type that Equinox gives to a bound method."""


def _is_on_device(leaf: PyTree) -> bool:
    array = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return array and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _by_name(method: MethodType) -> str | tuple:
    """Equinox would pickle a method with its annotations, and `jax.Array` does not pickle."""
    if isinstance(method.__self__, Portable):
        return getattr, (method.__self__, method.__name__)
    return method.__reduce_ex__(2)


copyreg.pickle(cast(type, type(Portable()._method)), _by_name)
