"""Turning what users pass into float64 arrays and keys, with errors that name the cause."""

import numbers
from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced
from jgp.runtime.times import as_times

KeyLike = int | PRNGKeyArray


def as_key(key: KeyLike) -> PRNGKeyArray:
    """A typed JAX key, from an integer or from a key of either style."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return jax.random.key(key)
    raise InputError(f"key must be an integer or one JAX key, not {key!r}.")


def generator(key: KeyLike) -> np.random.Generator:
    """NumPy's random numbers, seeded by a key. Unlike JAX's, they need no compilation."""
    typed = as_key(key)
    if is_traced(typed):
        raise InputError("Make designs outside jax.jit and jax.vmap, and pass them in as arrays.")
    return np.random.default_rng(np.asarray(jax.random.key_data(typed)))


def as_count(value: object, name: str, least: int = 1) -> int:
    """A whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_number(value: object, name: str) -> float:
    """One finite number."""
    number = as_floats(value, name)
    if number.size != 1 or not np.isfinite(number).all():
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return number.item()


def as_floats(values: object, name: str) -> Float[Array, "..."]:
    """A float64 array: NumPy's when concrete, so that checking it compiles nothing."""
    if is_traced(values):
        return jnp.asarray(values).astype(jnp.float64)
    if times := as_times(values):
        return cast(Array, times.counted(name))
    try:
        if np.iscomplexobj(cast(ArrayLike, values)):
            raise TypeError("it is complex")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return cast(Array, np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None


def require_finite(
    values: np.ndarray | Array, name: str, columns: Sequence[str] | None = None, remedy: str = ""
) -> None:
    """Name the first NaN or infinity of a concrete vector or matrix."""
    if is_traced(values) or np.isfinite(values).all():
        return
    index = tuple(np.argwhere(~np.isfinite(values))[0])
    place = f"row {index[0]}"
    if len(index) > 1:
        place += f", column {index[1]}" + (f" ({columns[index[1]]})" if columns else "")
    advice = f"Mend that row or remove it. {remedy}".strip()
    raise InputError(f"{name} is {values[index]} at {place}, counting from 0. {advice}")


def as_points(
    values: object, name: str, inputs: int | None = None, columns: Sequence[str] | None = None
) -> Float[Array, "n d"]:
    """One row for each point. A vector is one column, or one point if it has `inputs` entries."""
    points = as_floats(values, name)
    given = points.shape
    if points.ndim < 2:
        points = points.reshape((-1, 1) if inputs in (None, 1) else (1, -1))
    if points.ndim != 2 or points.shape[1] == 0 or inputs not in (None, points.shape[1]):
        raise InputError(
            f"{name} has shape {given}, but must have shape (points, {inputs or 'inputs'})."
        )
    require_finite(points, name, columns)
    return points


def as_bounds(values: object, inputs: int | None = None) -> Float[Array, "d 2"]:
    """One finite (low, high) row for each input, with low below high."""
    if hasattr(values, "conditions"):
        raise InputError("This works on a whole box, and cannot honour the conditions of a Region.")
    entries = list(values.values()) if isinstance(values, Mapping) else values
    if isinstance(entries, list | tuple) and any(
        hasattr(one, "ends") or hasattr(one, "ppf") for one in entries
    ):
        raise InputError("Here bounds must be plain ranges: one (low, high) row for each input.")
    bounds = as_floats(values, "bounds")
    given = bounds.shape
    if given == (2,):
        bounds = bounds[None]
    if bounds.shape[1:] != (2,) or len(bounds) == 0 or inputs not in (None, len(bounds)):
        raise InputError(
            f"bounds has shape {given}, but must have one (low, high) row for each input: "
            f"shape ({inputs or 'inputs'}, 2)."
        )
    require_finite(bounds, "bounds")
    if not is_traced(bounds):
        for row, (low, high) in enumerate(bounds):
            if low >= high:
                raise InputError(
                    f"bounds row {row} is ({low:g}, {high:g}): low must be below high."
                )
    return bounds


def as_probability(value: object, name: str) -> Float[Array, "..."]:
    """A number, or an array of them, strictly between 0 and 1."""
    probability = as_floats(value, name)
    if not is_traced(probability) and not np.all((probability > 0) & (probability < 1)):
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return probability
