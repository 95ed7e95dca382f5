"""The box of the inputs, and its map to the unit cube on which kernels are defined."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Domain(eqx.Module):
    """A box. An input that is not `active` was constant in the runs, and is ignored."""

    bounds: Float[Array, "d 2"]
    active: Bool[Array, " d"]

    @property
    def width(self) -> Float[Array, " d"]:
        return self.bounds[..., 1] - self.bounds[..., 0]

    def to_unit(self, x: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """Scaled points. Ignored inputs go to the middle, so that they never add distance."""
        width = jnp.where(self.active, self.width, 1.0)
        return jnp.where(self.active, (x - self.bounds[:, 0]) / width, 0.5)

    def from_unit(self, unit: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        return self.bounds[:, 0] + unit * self.width
