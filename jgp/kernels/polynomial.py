"""The piecewise polynomial correlations of Currin et al. and of Wang and Wu."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jgp.kernels.factor import Distance, Factor, kinked
from jgp.priors import LogitUniform, LogUniform, Parameter
from jgp.runtime.checks import as_floats


class Linear(Factor):
    """1 − |h|/θ with θ > 1/2, for distances up to 1 (Currin et al., 2.8)."""

    theta: Parameter = LogUniform(0.5, 1e5)
    ranges: ClassVar = {"theta": (0.5, math.inf)}

    def correlation(self, distance: Distance) -> Distance:
        return 1 - kinked(distance) / self.theta

    def reach(self) -> float:
        return 1.0


class Cubic(Factor):
    """1 − θ₁h²/2 + θ₂|h|³/6, for distances up to 1 (Currin et al., 2.10).

    The admissible region is 0 < θ₂ ≤ 24 with θ₁ between θ₂/2 and θ₂/4 + √(2θ₂ − θ₂²/48).
    `share` says where θ₁ lies in that interval, so a mode can reach every edge of the region.
    """

    theta_2: Parameter = LogitUniform(0.0, 24.0)
    share: Parameter = LogitUniform(0.0, 1.0)
    ranges: ClassVar = {"theta_2": (0, 24), "share": (0, 1)}

    @classmethod
    def from_theta(cls, theta_1: ArrayLike, theta_2: ArrayLike) -> "Cubic":
        """The factor with the paper's two parameters."""
        first, second = as_floats(theta_1, "theta_1"), as_floats(theta_2, "theta_2")
        return cls(second, (first - second / 2) / _admissible_width(second))

    @property
    def theta_1(self) -> Float[Array, "..."]:
        return self.theta_2 / 2 + self.share * _admissible_width(self.theta_2)

    def correlation(self, distance: Distance) -> Distance:
        return 1 - self.theta_1 / 2 * distance**2 + self.theta_2 / 6 * distance**3

    def reach(self) -> float:
        return 1.0


class _Compact(Factor):
    """A factor that vanishes beyond the range θ."""

    theta: Parameter = LogUniform(1e-2, 1e2)
    ranges: ClassVar = {"theta": (0, math.inf)}

    def knots(self) -> tuple[Float[Array, ""], ...]:
        return (self.theta,)

    def inverse_range(self) -> Float[Array, ""]:
        return 1 / self.theta

    def fraction(self, distance: Distance) -> Distance:
        """|h|/θ, up to 1."""
        return jnp.where(distance < self.theta, distance / self.theta, 1.0)


class NonnegativeLinear(_Compact):
    """max(0, 1 − |h|/θ) (Currin et al., 2.9)."""

    def correlation(self, distance: Distance) -> Distance:
        return 1 - self.fraction(kinked(distance))


class CubicSpline(_Compact):
    """The nonnegative cubic of Currin et al. (2.11), which is Wang and Wu's cubic spline (1.3)."""

    def correlation(self, distance: Distance) -> Distance:
        t = self.fraction(distance)
        return jnp.where(t < 0.5, 1 - 6 * t**2 + 6 * t**3, 2 * (1 - t) ** 3)

    def knots(self) -> tuple[Float[Array, ""], ...]:
        return self.theta / 2, self.theta


class Spherical(_Compact):
    """1 − 3t/2 + t³/2 for t = |h|/θ below 1, and 0 beyond."""

    def correlation(self, distance: Distance) -> Distance:
        t = self.fraction(kinked(distance))
        return 1 - 1.5 * t + 0.5 * t**3


def _admissible_width(theta_2: Parameter) -> Parameter:
    return (2 * theta_2 - theta_2**2 / 48) ** 0.5 - theta_2 / 4
