"""The three families of Chen, Loeppky and Welch, in their parametrisation."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.kernels.factor import Distance, Factor, kinked
from jgp.kernels.pairs import Pairs
from jgp.priors import Levels, LogitUniform, LogUniform, Parameter, Prior
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced

WIDE = LogUniform(1e-8, 1e8)


class SquaredExponential(Factor):
    """exp(−θh²) (Chen et al., 2.2)."""

    theta: Parameter = WIDE
    ranges: ClassVar = {"theta": (0, math.inf)}

    def correlation(self, distance: Distance) -> Distance:
        return jnp.exp(-self.theta * distance**2)

    def inverse_range(self) -> Float[Array, ""]:
        return jnp.sqrt(self.theta)

    def prepare(self, pairs: Pairs) -> Float[Array, "d pairs"]:
        return pairs.differences() ** 2

    def product(self, prepared: Float[Array, "d pairs"]) -> Float[Array, " pairs"]:
        return jnp.exp(-self.theta @ prepared)


class PowerExponential(Factor):
    """exp(−θ|h|^power) (Chen et al., 2.3)."""

    theta: Parameter = WIDE
    power: Parameter = LogitUniform(1.0, 2.0)
    ranges: ClassVar = {"theta": (0, math.inf), "power": (0, 2)}

    def correlation(self, distance: Distance) -> Distance:
        return jnp.exp(-self.theta * jnp.exp(self.power * _log_magnitude(distance)))

    def inverse_range(self) -> Float[Array, ""]:
        return self.theta ** (1 / self.power)

    def prepare(self, pairs: Pairs) -> Float[Array, "d pairs"]:
        return _log_magnitude(pairs.differences())

    def product(self, prepared: Float[Array, "d pairs"]) -> Float[Array, " pairs"]:
        return jnp.exp(-self.theta @ jnp.exp(self.power[:, None] * prepared))


class Matern(Factor):
    """Matérn with 0, 1, 2 or infinitely many derivatives (Chen et al., 2.4).

    With t = θ|h| these are exp(−t) times 1, 1 + t and 1 + t + t²/3, and lastly exp(−θh²).
    """

    theta: Parameter = WIDE
    derivatives: Parameter = 2
    ranges: ClassVar = {"theta": (0, math.inf)}
    LEVELS: ClassVar = Levels((0, 1, 2, math.inf))

    def correlation(self, distance: Distance) -> Distance:
        order = self.derivatives
        t = self.theta * jnp.where(order == 0, kinked(distance), distance)
        linear, quadratic = 1.0 * ((order == 1) | (order == 2)), (order == 2) / 3.0
        exponent = jnp.where(order > 2, t * distance, t)
        return jnp.exp(-exponent) * (1 + t * (linear + quadratic * t))

    def inverse_range(self) -> Float[Array, ""]:
        finite = self.theta / jnp.sqrt(2 * jnp.minimum(self.derivatives, 2) + 1)
        return jnp.where(self.derivatives > 2, jnp.sqrt(self.theta), finite)

    def check(self, inputs: int) -> None:
        super().check(inputs)
        orders = self.derivatives
        if isinstance(orders, Prior):
            orders = getattr(orders, "levels", math.nan)
        if not is_traced(orders) and not np.isin(orders, self.LEVELS.levels).all():
            raise InputError(f"Matern has 0, 1, 2 or inf derivatives, not {self.derivatives}.")


def _log_magnitude(difference: Distance) -> Distance:
    """log|h|, floored so far down that |h|^power and two derivatives have their limits at 0."""
    return 0.5 * jnp.log(difference**2 + 1e-140)
