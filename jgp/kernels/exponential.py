"""The three families of Chen, Loeppky and Welch, in their parametrisation."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jgp.kernels.factor import Distance, Factor, kinked
from jgp.kernels.pairs import Pairs, Table, combine
from jgp.priors import Levels, LogitUniform, LogUniform, Parameter, Prior
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced

WIDE = LogUniform(1e-12, 1e12)


class SquaredExponential(Factor):
    """exp(−θh²) (Chen et al., 2.2)."""

    theta: Parameter = WIDE
    ranges: ClassVar = {"theta": (0, math.inf)}

    def correlation(self, distance: Distance) -> Distance:
        return jnp.exp(-self.theta * distance**2)

    def inverse_range(self) -> Float[Array, ""]:
        return jnp.sqrt(self.theta)

    def prepare(self, pairs: Pairs) -> Float[Array, "d rows columns"]:
        return pairs.differences() ** 2

    def product(self, prepared: Float[Array, "d rows columns"]) -> Table:
        return jnp.exp(combine(-self.theta, prepared))


class PowerExponential(Factor):
    """exp(−θ|h|^power) (Chen et al., 2.3)."""

    theta: Parameter = WIDE
    power: Parameter = LogitUniform(1.0, 2.0)
    ranges: ClassVar = {"theta": (0, math.inf), "power": (0.25, 2)}

    def correlation(self, distance: Distance) -> Distance:
        return jnp.exp(-self.theta * jnp.exp(self.power * _log_magnitude(distance)))

    def inverse_range(self) -> Float[Array, ""]:
        return self.theta ** (1 / self.power)

    def prepare(self, pairs: Pairs) -> Float[Array, "d rows columns"]:
        return _log_magnitude(pairs.differences())

    def product(self, prepared: Float[Array, "d rows columns"]) -> Table:
        return jnp.exp(_sum_of_powers(-self.theta, self.power, prepared))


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


@jax.custom_jvp
def _sum_of_powers(
    weights: Float[Array, " d"], powers: Float[Array, " d"], logs: Float[Array, "d rows columns"]
) -> Table:
    return combine(weights, jnp.exp(powers[:, None, None] * logs))


@functools.partial(_sum_of_powers.defjvp, symbolic_zeros=True)
def _sum_of_powers_tangent(primals: PyTree, tangents: PyTree) -> tuple[Table, Table]:
    """Written so that its transpose is matrix-vector products, where autodiff gives slow sums."""
    (weights, powers, logs), (new_weights, new_powers, new_logs) = primals, tangents
    terms = jnp.exp(powers[:, None, None] * logs)
    change = jnp.zeros(logs.shape[1:])
    if not isinstance(new_weights, SymbolicZero):
        change += combine(new_weights, terms)
    if not isinstance(new_powers, SymbolicZero):
        change += combine(weights * new_powers, terms * logs)
    if not isinstance(new_logs, SymbolicZero):
        change += combine(weights * powers, terms * new_logs)
    return combine(weights, terms), change


def _log_magnitude(difference: Distance) -> Distance:
    """log|h|, floored so far down that |h|^power and two derivatives have their limits at 0.

    A power below 0.25 would lift the floor above rounding.
    """
    return 0.5 * jnp.log(difference**2 + 1e-140)
