"""The box of the inputs, and its map to the unit cube on which kernels are defined."""

from typing import cast

import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.inputs.description import Kinds
from jgp.runtime.modules import Module
from jgp.runtime.precision import library_for

Points = Float[Array, "*n d"]


class Domain(Module):
    """A box. An input that is not `active` was constant in the runs, and is ignored.

    With `kinds`, the map of each input is linear in its own coordinate, such as its logarithm.
    """

    bounds: Float[Array, "d 2"]
    active: Bool[Array, " d"]
    kinds: Kinds | None = None

    def to_unit(self, x: Points | np.ndarray) -> Points:
        """Scaled points. Ignored inputs go to the middle, so that they never add distance."""
        low, high = self._each("coordinate", self.bounds.T)
        where = library_for(self, x).where
        width = where(self.active, high - low, 1.0)
        return where(self.active, (self._each("coordinate", x) - low) / width, 0.5)

    def from_unit(self, unit: Points) -> Points:
        low, high = self._each("coordinate", self.bounds.T)
        return self._each("at", low + unit * (high - low))

    def _each(self, method: str, x: Points | np.ndarray) -> Points:
        if self.kinds is None:
            return cast(Points, x)
        columns = [getattr(kind, method)(x[..., index]) for index, kind in enumerate(self.kinds)]
        return library_for(columns).stack(columns, axis=-1)
