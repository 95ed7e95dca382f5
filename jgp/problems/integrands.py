"""The integrands of Karuri (2005), each over a unit cube. Equation numbers are the thesis's."""

import math
from dataclasses import dataclass
from math import pi

import numpy as np
from scipy import special

from jgp.problems.problem import Points, Problem, Values, special_functions, unit_cube
from jgp.runtime.errors import InputError


def _half_sine(x: Points) -> Values:
    """Equation 3.9."""
    return x.__array_namespace__().sin(pi * x[:, 0])


def _chirp(x: Points) -> Values:
    """Equation 3.14."""
    return x.__array_namespace__().sin(1 / (0.1 + x[:, 0]))


def _chirp_antiderivative(x: float) -> float:
    _, cosine_integral = special.sici(1 / (0.1 + x))
    return (0.1 + x) * math.sin(1 / (0.1 + x)) - cosine_integral


def _sines(x: Points) -> Values:
    """f₁, equation 4.9."""
    sin = x.__array_namespace__().sin
    x1, x2 = x.T
    return sin(2 * pi * x1) + sin(2 * pi * x1 + pi * x2)


def _gaussian(x: Points) -> Values:
    """f₂, equation 4.10."""
    x1, x2 = x.T
    return x.__array_namespace__().exp(-(x1**2 + x2**2))


def _pole(x: Points) -> Values:
    """f₃, equation 4.11. It is infinite at (1, 1), and its square has no integral."""
    x1, x2 = x.T
    return 1 / (1 - x1 * x2)


def _cusp(x: Points) -> Values:
    """f₄, equation 4.12."""
    x1, x2 = x.T
    return x.__array_namespace__().sqrt(abs(x1 - x2))


half_sine = Problem("half_sine", _half_sine, unit_cube(1), 2 / pi)
chirp = Problem("chirp", _chirp, unit_cube(1), _chirp_antiderivative(1) - _chirp_antiderivative(0))
sines = Problem("sines", _sines, unit_cube(2), 0)
gaussian = Problem("gaussian", _gaussian, unit_cube(2), pi / 4 * math.erf(1) ** 2)
pole = Problem("pole", _pole, unit_cube(2), pi**2 / 6)
cusp = Problem("cusp", _cusp, unit_cube(2), 8 / 15)


def _sine_product(x: Points) -> Values:
    xp = x.__array_namespace__()
    return xp.prod(pi / 2 * xp.sin(pi * x), axis=1)


def sine_product(d: int) -> Problem:
    """Equation 3.15: a smooth bump in d dimensions."""
    return Problem(f"sine_product-{d}", _sine_product, unit_cube(d), 1)


def _orthant(w: Points) -> Values:
    """Equation 5.3: P(X ≥ 0) for a six-variate normal X, after Genz's transformation.

    The thesis has the wrong sign in bᵢ. This works with 1 − bᵢ, which is too small to subtract.
    """
    xp, normal = w.__array_namespace__(), special_functions(w)
    root = np.diag(np.arange(6.0)) + 1
    C = np.linalg.cholesky(np.linalg.inv(root @ root)).tolist()
    tails, u = [0.5], []
    for i in range(1, 6):
        # The floor keeps u finite on the faces w = 1.
        u.append(-normal.ndtri(xp.maximum(tails[-1] * (1 - w[:, i - 1]), xp.finfo(w.dtype).tiny)))
        tails.append(normal.ndtr(sum(C[i][j] * u[j] for j in range(i)) / C[i][i]))
    return math.prod(tails)


# Evans and Swartz's value, as the thesis quotes it. It has six figures only.
orthant = Problem("orthant", _orthant, unit_cube(5), 1.66625e-5)


@dataclass(frozen=True)
class _StudentProduct:
    degrees: tuple[float, ...]

    def __call__(self, p: Points) -> Values:
        xp = p.__array_namespace__()
        nu = np.array(self.degrees)
        constant = 1 / (np.sqrt(nu) * special.beta(nu / 2, 0.5))
        at_end = (p == 0) | (p == 1)
        p = xp.where(at_end, 0.5, p)
        t = xp.log(p / (1 - p))
        density = constant * (1 + t**2 / nu) ** (-(nu + 1) / 2) / (p * (1 - p))
        return xp.prod(xp.where(at_end, xp.inf, density), axis=1)


def student_product(d: int, degrees: float | None = None) -> Problem:
    """Independent Student t densities, mapped to the cube by the logistic function.

    By default input i has i degrees of freedom: d = 10 is equation 5.4 and d = 3 is 5.6.
    `degrees=6` gives equation 3.16. The logit is squared and p(1 − p) divides, unlike in print.
    The integrand is infinite on the boundary, and has infinite variance.
    """
    ranges = unit_cube(d)
    if degrees is None:
        return Problem(f"student_product-{d}", _StudentProduct(tuple(range(1, d + 1))), ranges, 1)
    if not 0 < degrees < math.inf:
        raise InputError(f"degrees must be positive and finite, not {degrees!r}.")
    return Problem(f"student_product-{d}-t{degrees:g}", _StudentProduct((degrees,) * d), ranges, 1)
