"""What every design shares: its box, its kernel, the runs it extends and its random numbers."""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jgp.kernels import Factor, PerInput
from jgp.runtime.checks import as_floats, as_points
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import Names, names_of, parameters_by_input, values_of
from jgp.runtime.precision import in_float64, is_traced

Design = Float[np.ndarray, "n d"]
Bounds = Float[np.ndarray | jax.Array, "d 2"]

JITTER = 1e-12  # as in a model: enough to factorise R, and no nugget


def to_unit(
    x: Float[np.ndarray | Array, "n d"], bounds: Bounds
) -> Float[np.ndarray | Array, "n d"]:
    return (x - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])


def from_unit(unit: ArrayLike, bounds: Bounds) -> Design:
    """Concrete points in the user's units. Rounding never takes one out of the box."""
    (low, high), unit = np.asarray(bounds).T, np.asarray(unit)
    return np.clip(low * (1 - unit) + high * unit, low, high)


def in_order(x: PyTree, name: str, inputs: Names) -> PyTree:
    """The columns of x in the order of the named inputs, if they have those names too."""
    return values_of(x, name, inputs) if set(inputs or ()) & set(names_of(x) or ()) else x


def as_unit(
    x: ArrayLike | None, name: str, bounds: Bounds, inputs: Names, strict: bool = False
) -> Design:
    """Checked points, scaled to the unit cube. One outside warns, or raises if `strict`."""
    x = in_order(x, name, inputs)
    if x is None or (not is_traced(x) and np.shape(np.asarray(x, object))[:1] == (0,)):
        return np.empty((0, len(bounds)))
    unit = to_unit(as_points(x, name, len(bounds)), bounds)
    if not is_traced(unit):
        for row, column in np.argwhere(np.abs(unit - 0.5) > 0.5 + 1e-6)[:1]:
            message = f"{name} is outside the bounds at row {row}, column {column}."
            if strict:
                raise InputError(f"{message} Widen the bounds, or remove that row.")
            warn(f"{message} Every row is used, but check the bounds.")
    return cast(Design, unit)


@in_float64
def as_kernel(kernel: Factor | Sequence[Factor], inputs: int, names: Names) -> Factor:
    """A factor, or a list of one for each input, with values for all its parameters."""
    if isinstance(kernel, list | tuple) and all(isinstance(one, Factor) for one in kernel):
        kernel = PerInput(kernel)
    if not isinstance(kernel, Factor):
        raise InputError(
            f"kernel must be a factor such as jgp.kernels.Matern(5.0), not {kernel!r}."
        )
    return parameters_by_input(kernel, names).expand(inputs)


def as_nugget(nugget: ArrayLike | None) -> Float[Array, ""]:
    """The ratio τ²/σ² of the noise's variance to the process's."""
    ratio = as_floats(0.0 if nugget is None else nugget, "nugget")
    if ratio.ndim or not (is_traced(ratio) or 0 <= ratio < np.inf):
        raise InputError(f"nugget must be one number of at least 0, not {nugget!r}.")
    return ratio
