"""Factors made from others. Each keeps the product form, so it works wherever a factor does."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jgp.kernels.factor import Distance, Factor
from jgp.priors import LogitNormal, LogNormal, Normal, Parameter
from jgp.runtime.errors import InputError

Wrapper = TypeVar("Wrapper", bound="_Wrapper")


class Blend(Factor):
    """A mixture of squared-exponential, Matérn 5/2 and exponential factors of one range.

    With t = θ|h| it is r·exp(−t) + (1 − r)·[s·exp(−t²/6) + (1 − s)·(1 + t + t²/3)·exp(−t)],
    for roughness r and smoothness s. Even a tiny share of a rougher part rules the spectrum's
    tail, and so the error between runs. That is why both priors are on the logit scale.
    """

    theta: Parameter = LogNormal(0.0, 1.2, pooling=0.4)
    smoothness: Parameter = LogitNormal(1.0, 4.0, shared=True)
    roughness: Parameter = LogitNormal(-11.0, 5.0, pooling=0.5)
    ranges: ClassVar = {"theta": (0, math.inf), "smoothness": (0, 1), "roughness": (0, 1)}

    def correlation(self, distance: Distance) -> Distance:
        t = self.theta * distance
        exponential = jnp.exp(-t)
        matern = (1 + t + t**2 / 3) * exponential
        smooth = matern + self.smoothness * (jnp.exp(-(t**2) / 6) - matern)
        return smooth + self.roughness * (jnp.where(distance > 0, exponential, 1.0) - smooth)

    def inverse_range(self) -> Float[Array, ""]:
        return self.theta / math.sqrt(5)


class _Wrapper(Factor):
    """A factor that passes on to another whatever it does not change."""

    factor: Factor

    def correlation(self, distance: Distance) -> Distance:
        return self.factor.correlation(distance)

    def coordinate(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.factor.coordinate(x)

    def knots(self) -> tuple[Float[Array, ""], ...]:
        return self.factor.knots()

    def reach(self) -> float:
        return self.factor.reach()

    def inverse_range(self) -> Float[Array, ""]:
        return self.factor.inverse_range()

    @property
    def lengths(self) -> dict[str, int]:
        """Of the parameters that are whole vectors. Every input holds a copy of each."""
        return getattr(self.factor, "lengths", {})


def inner(kernel: Factor, kind: type[Wrapper]) -> Wrapper:
    """The wrapper of this kind, which the kernel is or holds."""
    return kernel if isinstance(kernel, kind) else inner(cast(_Wrapper, kernel).factor, kind)


class Weighted(_Wrapper):
    """1 − w + w·R(h). Small weights damp an input and its interactions, whatever its range."""

    weight: Parameter = LogitNormal(0.0, 3.0, pooling=0.4)
    ranges: ClassVar = {"weight": (0, 1)}

    def correlation(self, distance: Distance) -> Distance:
        return 1 - self.weight * (1 - self.factor.correlation(distance))


class Warped(_Wrapper):
    """A factor in the coordinate expm1(c·x)/expm1(c), continued as a line far enough outside.

    The function may then change faster at one end of the input: the low end for negative c.

    Attributes:
        margin: how far outside [0, 1] the formula still holds. The line bends the process where
            it starts, which a smooth kernel does not allow for, so keep it clear of predictions.
    """

    warp: Parameter = Normal(0.0, 1.0)
    margin: float = eqx.field(default=0.0, static=True)

    def coordinate(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        low, high = -self.margin, 1.0 + self.margin
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        exponent = self.warp * inside
        stretched = inside * _relative_expm1(exponent) + (x - inside) * jnp.exp(exponent)
        return self.factor.coordinate(stretched / _relative_expm1(self.warp))


class PerInput(Factor):
    """A factor of its own for each input, in the order of the columns."""

    factors: tuple[Factor, ...]
    input: Int[np.ndarray | Array, " d"]

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(factors)
        self.input = np.arange(float(len(self.factors)))

    def correlation(self, distance: Distance) -> Distance:
        return self._own([factor.correlation for factor in self.factors], distance)

    def coordinate(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._own([factor.coordinate for factor in self.factors], x)

    def inverse_range(self) -> Float[Array, ""]:
        return self._own([factor.inverse_range for factor in self.factors])

    def knots(self) -> tuple[Float[Array, ""], ...]:
        return tuple(knot for factor in self.factors for knot in factor.knots())

    def reach(self) -> float:
        return min(factor.reach() for factor in self.factors)

    def check(self, inputs: int) -> None:
        if len(self.factors) != inputs:
            raise InputError(
                f"The kernel has {len(self.factors)} factors, but there are {inputs} inputs."
            )
        super().check(inputs)

    def _own(self, methods: Sequence[Callable[..., Array]], *arguments: Array) -> Array:
        branches = [functools.partial(method) for method in methods]  # `switch` hashes them
        return jax.lax.switch(jnp.asarray(self.input, int), branches, *arguments)


def _relative_expm1(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """expm1(z)/z, by its series near 0."""
    small = jnp.abs(z) < 1e-3
    safe = jnp.where(small, 1.0, z)
    return jnp.where(
        small, 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120))), jnp.expm1(safe) / safe
    )
