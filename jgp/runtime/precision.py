"""Float64 inside jgp, whatever the calling program has set."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jgp.runtime.errors import InputError
from jgp.runtime.sealing import seal

P = ParamSpec("P")
T = TypeVar("T")

differentiated = ContextVar("differentiated", default=False)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: Any) -> Any:
    """NumPy for concrete arrays, on which it compiles nothing, and else JAX's."""
    return jnp if is_traced(trees) else np


def on_host(tree: T) -> T:
    """Concrete arrays as NumPy's, on which a small operation needs no compilation."""
    return tree if is_traced(tree) else jax.device_get(tree)


def detach(tree: Any) -> Any:
    """Hide a pytree from differentiation, as a search that loops until it is done requires."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def is_transformed(*arguments: Any) -> bool:
    """Whether a call on these arguments would be traced. Under `jit` even concrete ones are."""
    return is_traced(arguments) or is_traced(_traced_under_jit())


def noting_derivatives(function: Callable[P, T]) -> Callable[P, T]:
    """Set `differentiated` during a call whose arguments JAX is differentiating.

    An inner `jit` hides that, and so does `in_float64`, which must therefore come inside.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        @jax.custom_jvp
        def probe(leaves: list[jax.Array]) -> list[jax.Array]:
            return leaves

        @probe.defjvp
        def note(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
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

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        own = {np.dtype(wide): jax.dtypes.canonicalize_dtype(wide) for wide in (float, int)}

        def narrow(leaf: Any) -> Any:
            return leaf.astype(own[leaf.dtype]) if is_traced(leaf) and leaf.dtype in own else leaf

        def to_host(leaf: Any) -> Any:
            concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
            return np.array(leaf)[()] if concrete else leaf

        run = in_float64(lambda *args, **kwargs: jax.tree.map(narrow, function(*args, **kwargs)))
        return jax.tree.map(to_host, run(*args, **kwargs))

    return wrapped


@jax.jit
def _traced_under_jit() -> bool:
    return True


def require_float64(tree: Any, name: str) -> None:
    """Refuse a fitted object that JAX rounded as it entered a transformation with x64 off."""
    if any(getattr(leaf, "dtype", None) == jnp.float32 for leaf in jax.tree.leaves(tree)):
        raise InputError(
            f"The {name} was rounded to float32 when it was passed to a JAX transformation. "
            "Close over it instead, or set jax.config.update('jax_enable_x64', True)."
        )
