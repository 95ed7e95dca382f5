"""How the loops that take most of the time are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jgp.runtime.precision import is_transformed

P = ParamSpec("P")
T = TypeVar("T")

# XLA uses half of an AVX-512 register unless asked. Other processors ignore this.
COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def hot_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` with jgp's compiler options, which JAX allows on an outermost call alone."""
    nested, outermost = jax.jit(function), jax.jit(function, compiler_options=COMPILER_OPTIONS)

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        return (nested if is_transformed(args, kwargs) else outermost)(*args, **kwargs)

    return wrapped
