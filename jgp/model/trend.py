"""The regression functions f(x) in y(x) = f(x)ᵀβ + Z(x)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.model.domain import Domain
from jgp.runtime.errors import InputError
from jgp.runtime.settings import Settings


class Trend(Settings):
    """Regression functions, whose coefficients have a flat prior and are integrated out."""

    _is_selected = False  # whether the runs chose the functions, which makes the fit too sure

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n k"]:
        """The functions at scaled points. A column of zeros counts for nothing."""
        raise NotImplementedError


class KnownMean(Trend):
    """A constant mean that is known, in the units of y: simple kriging."""

    mean: float = 0.0

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n 1"]:
        return jnp.zeros((len(unit), 1))


class ConstantTrend(Trend):
    """An unknown constant mean: ordinary kriging."""

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n 1"]:
        return jnp.ones((len(unit), 1))


class LinearTrend(Trend):
    """A constant, and a slope for each input."""

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n k"]:
        return jnp.column_stack([jnp.ones(len(unit)), unit - 0.5])


class CustomTrend(Trend):
    """The columns of a JAX function from (n, d) points, in the user's units, to (n, k)."""

    function: Callable[[Float[Array, "n d"]], Float[Array, "n k"]]

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n k"]:
        columns = jnp.asarray(self.function(domain.from_unit(unit)), float)
        if columns.ndim not in (1, 2) or len(columns) != len(unit):
            raise InputError(
                f"The trend gave shape {columns.shape} for points of shape {unit.shape}. "
                "It must give one row for each point."
            )
        return columns.reshape(len(unit), -1)
