"""A test function together with its box."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from jgp.runtime.errors import InputError

# A formula takes the arrays of either library, and finds its functions by __array_namespace__.
Points = Float[Any, "m d"]
Values = Float[Any, "m"]
Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Problem:
    """A function of points in natural units, with one (low, high) range for each input.

    `integral` is taken over the ranges, not divided by their volume, and is None if unknown.
    JAX arrays and tracers give JAX results. Anything else gives NumPy float64.
    """

    name: str
    function: Callable[[Points], Values] = field(repr=False)
    ranges: Ranges
    integral: float | None = None

    def __post_init__(self) -> None:
        # Tuples keep the problem hashable when it is given lists or an array.
        ranges = tuple((float(low), float(high)) for low, high in self.ranges)
        if not ranges or not all(-np.inf < low < high < np.inf for low, high in ranges):
            raise InputError(f"ranges must be finite, each low below its high, not {ranges}.")
        object.__setattr__(self, "ranges", ranges)
        if self.integral is not None:
            object.__setattr__(self, "integral", float(self.integral))

    @property
    def bounds(self) -> Float[np.ndarray, "d 2"]:
        return np.array(self.ranges)

    @property
    def inputs(self) -> int:
        return len(self.ranges)

    def __call__(self, x: Points) -> Values:
        """One value for each row. As elsewhere, a vector is one column or one point."""
        if hasattr(x, "__array_namespace__") and x.__array_namespace__() is not np:
            points = 1.0 * x
        else:
            points = np.asarray(x, dtype=np.float64)
        if points.ndim < 2:
            points = points.reshape((-1, 1) if self.inputs == 1 else (1, -1))
        if points.shape[1:] != (self.inputs,):
            raise InputError(
                f"x has shape {np.shape(x)}, but {self.name} needs shape (points, {self.inputs})."
            )
        # Some integrands are rightly infinite on the boundary.
        with np.errstate(divide="ignore"):
            return self.function(points)


def special_functions(x: object) -> ModuleType:
    """SciPy's special functions or JAX's, whichever suit the array."""
    return import_module("scipy.special" if isinstance(x, np.ndarray) else "jax.scipy.special")


def unit_cube(d: int) -> Ranges:
    if isinstance(d, bool) or not isinstance(d, numbers.Integral) or d < 1:
        raise InputError(f"d must be a whole number of at least 1, not {d!r}.")
    return ((0, 1),) * d
