"""The user's inputs as the image of the unit cube: a box, or independent distributions."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.inputs.description import as_kinds, is_described
from jgp.inputs.distributions import Distributions, Laws, as_distributions, quantiles
from jgp.inputs.region import Ranges
from jgp.runtime.checks import as_bounds
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced

EPSILON = 2.0**-52


class Space(NamedTuple):
    """Under a distribution, the box is that of the probabilities."""

    bounds: Float[Array, "d 2"]
    distribution: Distributions | None

    @classmethod
    def of(cls, bounds: Ranges | None, distribution: Laws) -> "Space":
        if (bounds is None) == (distribution is None):
            raise InputError("Give either bounds or a distribution.")
        if distribution is None and not is_described(bounds):
            return cls(as_bounds(bounds), None)
        distribution = as_kinds(bounds) if distribution is None else distribution
        laws = as_distributions(distribution)
        return cls(as_bounds([[0, 1]] * len(laws)), laws)

    @property
    def inputs(self) -> int:
        return len(self.bounds)

    @property
    def width(self) -> Float[Array, " d"]:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def volume(self) -> Float[Array, ""]:
        return self.width.prod()

    @property
    def finest(self) -> Float[Array, " d"]:
        """The share of each side that still holds a few thousand floating-point numbers."""
        return (4096 * EPSILON * abs(self.bounds).max(axis=1) / self.width).clip(0, 0.5)

    def points(self, unit: Float[np.ndarray | Array, "m d"]) -> Float[Array, "m d"]:
        """Points in the user's units, which rounding never puts on the boundary."""
        low, high = self.bounds.T
        gap = EPSILON * abs(self.bounds).max(axis=1)
        return self._quantiles((low + self.width * unit).clip(low + gap, high - gap))

    def corners(self, unit: Float[Array, "m d"]) -> Float[Array, "m d"]:
        """Corners of regions in the user's units. Under a distribution they may be infinite."""
        library: ModuleType = jnp if is_traced(unit, self.bounds) else np
        low, high = self.bounds.T
        with np.errstate(all="ignore"):
            return self._quantiles(library.where(unit == 1, high, low + self.width * unit))

    def _quantiles(self, x: Float[Array, "m d"]) -> Float[Array, "m d"]:
        return x if self.distribution is None else quantiles(self.distribution, x)
