"""Float64 inside jgp, whatever the calling program has set."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jgp.runtime.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with 64-bit types on, and leave the caller's setting as it was."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def public_arrays(function: Callable[P, T]) -> Callable[P, T]:
    """As `in_float64`, for a function whose arrays go to the user.

    Concrete results become NumPy arrays, since JAX with x64 off would round them at their next
    use. Traced results take the caller's own float type.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        caller_float = jax.dtypes.canonicalize_dtype(np.float64)

        def hand_over(leaf: Any) -> Any:
            if not is_traced(leaf):
                return np.array(leaf)[()] if isinstance(leaf, jax.Array) else leaf
            return leaf.astype(caller_float) if leaf.dtype == jnp.float64 else leaf

        with jax.enable_x64(True):
            return jax.tree.map(hand_over, function(*args, **kwargs))

    return wrapped


def require_float64(tree: Any, name: str) -> None:
    """Refuse a fitted object that JAX rounded as it entered a transformation with x64 off."""
    if any(getattr(leaf, "dtype", None) == jnp.float32 for leaf in jax.tree.leaves(tree)):
        raise InputError(
            f"The {name} was rounded to float32 when it was passed to a JAX transformation. "
            "Close over it instead, or set jax.config.update('jax_enable_x64', True)."
        )
