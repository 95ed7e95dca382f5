"""The six families of test integrands of Genz (1984), with their exact integrals."""

from dataclasses import dataclass
from math import pi
from types import ModuleType
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy import integrate, special

from jgp.problems.problem import Points, Problem, Values, unit_cube
from jgp.runtime.errors import InputError

Vector = Float[np.ndarray, "d"]


@dataclass(frozen=True)
class _Member:
    """One integrand: `steepness` is Genz's a, which sums to `difficulty`, and `shift` is his u."""

    steepness: tuple[float, ...]
    shift: tuple[float, ...]
    difficulty: ClassVar[float]

    def __call__(self, x: Points) -> Values:
        a, u = np.array(self.steepness), np.array(self.shift)
        return self.formula(x.__array_namespace__(), x, a, u)

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        raise NotImplementedError

    def integral(self, a: Vector, u: Vector) -> float:
        raise NotImplementedError


class _Oscillatory(_Member):
    difficulty = 9.0

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        return xp.cos(2 * pi * u[0] + x @ a)

    def integral(self, a: Vector, u: Vector) -> float:
        return np.cos(2 * pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a)


class _ProductPeak(_Member):
    difficulty = 7.25

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        return xp.prod(1 / (a**-2 + (x - u) ** 2), axis=1)

    def integral(self, a: Vector, u: Vector) -> float:
        return np.prod(a * (np.arctan(a * u) + np.arctan(a * (1 - u))))


class _CornerPeak(_Member):
    difficulty = 1.85

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        return (1 + x @ a) ** -(len(a) + 1)

    def integral(self, a: Vector, u: Vector) -> float:
        # The usual sum over 2ᵈ corners cancels badly. Since s^−(d+1) = ∫ tᵈ exp(−st) dt / d!,
        # the integral is also that of a positive, smooth function of one variable.
        def mixture(t: float) -> float:
            return np.exp(np.log(-np.expm1(-a * t) / a).sum() - t - special.gammaln(len(a) + 1))

        return integrate.quad(mixture, 0, 2 * len(a) + 60, epsabs=0, epsrel=1e-12)[0]


class _Gaussian(_Member):
    difficulty = 7.03

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        return xp.exp(-((x - u) ** 2) @ a**2)

    def integral(self, a: Vector, u: Vector) -> float:
        return np.prod(np.sqrt(pi) / (2 * a) * (special.erf(a * u) + special.erf(a * (1 - u))))


class _Continuous(_Member):
    difficulty = 20.4

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        return xp.exp(-abs(x - u) @ a)

    def integral(self, a: Vector, u: Vector) -> float:
        return np.prod(-(np.expm1(-a * u) + np.expm1(-a * (1 - u))) / a)


class _Discontinuous(_Member):
    difficulty = 4.3

    def formula(self, xp: ModuleType, x: Points, a: Vector, u: Vector) -> Values:
        return xp.where(xp.any(x[:, :2] > u[:2], axis=1), 0, xp.exp(x @ a))

    def integral(self, a: Vector, u: Vector) -> float:
        return np.prod(np.expm1(a * np.where(np.arange(len(a)) < 2, u, 1)) / a)


_FAMILIES: dict[str, type[_Member]] = {
    "oscillatory": _Oscillatory,
    "product_peak": _ProductPeak,
    "corner_peak": _CornerPeak,
    "gaussian": _Gaussian,
    "continuous": _Continuous,
    "discontinuous": _Discontinuous,
}
GENZ_FAMILIES = tuple(_FAMILIES)


def genz(family: str, d: int, key: int = 0) -> Problem:
    """A random member of one of `GENZ_FAMILIES`, on the unit cube of d dimensions.

    Both parameter vectors are drawn uniformly. The steepnesses are then scaled to a sum that
    depends on the family alone, and is the customary one for ten dimensions.
    """
    if family not in _FAMILIES:
        raise InputError(f"family must be one of {', '.join(GENZ_FAMILIES)}, not {family!r}.")
    ranges = unit_cube(d)
    a, u = np.random.default_rng(key).random((2, d))
    a *= _FAMILIES[family].difficulty / a.sum()
    member = _FAMILIES[family](tuple(a.tolist()), tuple(u.tolist()))
    return Problem(f"genz-{family}-{d}-{key}", member, ranges, member.integral(a, u))
