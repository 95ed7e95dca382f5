"""Float64 inside jgp, whatever the calling program has set."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jgp.runtime.errors import InputError
from jgp.runtime.sealing import seal

P = ParamSpec("P")
T = TypeVar("T")
Leaves = list[jax.Array]

differentiated = ContextVar("differentiated", default=False)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    kinds = set(map(type, jax.tree.leaves(trees)))  # It is asked often, of many leaves.
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def library_for(*trees: PyTree) -> ModuleType:
    """NumPy for concrete arrays, on which it compiles nothing, and else JAX's."""
    return jnp if is_traced(trees) else np


def on_host(tree: T) -> T:
    """Concrete arrays as NumPy's, on which a small operation needs no compilation."""
    leaves, structure = jax.tree.flatten(tree)
    if is_traced(leaves):
        return tree
    # On a CPU, `jax.device_get` takes several times as long.
    return jax.tree.unflatten(
        structure, [np.asarray(one) if _is_plain(one) else one for one in leaves]
    )


def _is_plain(leaf: object) -> bool:
    """Whether it is a JAX array of numbers, and not of keys."""
    return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)


def detach(tree: T) -> T:
    """Hide a pytree from differentiation, as a search that loops until it is done requires."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def is_transformed(*arguments: PyTree) -> bool:
    """Whether a call on these arguments would be traced. Under `jit` even concrete ones are."""
    return is_traced(arguments) or is_traced(_traced_under_jit())


def noting_derivatives(function: Callable[P, T]) -> Callable[P, T]:
    """Set `differentiated` during a call whose arguments JAX is differentiating.

    An inner `jit` hides that, and so does `in_float64`, which must therefore come inside.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        @jax.custom_jvp
        def probe(leaves: Leaves) -> Leaves:
            return leaves

        @probe.defjvp
        def note(primals: tuple[Leaves], tangents: tuple[Leaves]) -> tuple[Leaves, Leaves]:
            noted.append(True)
            return primals[0], tangents[0]

        noted: list[bool] = []
        if traced := list(filter(is_traced, jax.tree.leaves((args, kwargs)))):
            probe(traced)
        token = differentiated.set(bool(noted))
        try:
            return function(*args, **kwargs)
        finally:
            differentiated.reset(token)

    return wrapped


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with 64-bit types on, and leave the caller's setting as it was."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if not jax.enable_x64.value and is_transformed(args, kwargs):
            return seal(lambda: function(*args, **kwargs))
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def public_arrays(function: Callable[P, T]) -> Callable[P, T]:
    """As `in_float64`, for a function whose arrays go to the user.

    Concrete results become NumPy arrays, since JAX with x64 off would round them at their next
    use. Traced results take the caller's own types.
    """

    @in_float64
    def narrowed(is_wide: bool, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result = function(*args, **kwargs)
        return result if is_wide else jax.tree.map(_narrow, result)

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        return jax.tree.map(_to_user, narrowed(jax.enable_x64.value, *args, **kwargs))

    return wrapped


_NARROW = {np.dtype("float64"): np.float32, np.dtype("int64"): np.int32}


def _narrow(leaf: jax.Array) -> jax.Array:
    narrows = isinstance(leaf, jax.core.Tracer) and leaf.dtype in _NARROW
    return leaf.astype(_NARROW[leaf.dtype]) if narrows else leaf


def _to_user(leaf: object) -> object:
    """A copy that may be written to, unlike a view of JAX's own memory."""
    if isinstance(leaf, np.ndarray):
        return leaf if leaf.flags.writeable else leaf.copy()
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return np.array(leaf)[()] if concrete else leaf


@jax.jit
def _traced_under_jit() -> bool:
    return True


def require_float64(tree: PyTree, name: str) -> None:
    """Refuse a fitted object that JAX rounded as it entered a transformation with x64 off."""
    if any(getattr(leaf, "dtype", None) == jnp.float32 for leaf in jax.tree.leaves(tree)):
        raise InputError(
            f"The {name} was rounded to float32 when it was passed to a JAX transformation. "
            "Close over it instead, or set jax.config.update('jax_enable_x64', True)."
        )
