"""The standard Student t distribution, fast enough to mix over many draws and points.

In w = ±√(ν·log(1 + t²/ν)) its density is the normal's times a smooth factor, so its tail is
exp(−w²/2) times a smooth Mills ratio. A Chebyshev series for that ratio, built once for ν, is
many times faster than the incomplete beta function, and is differentiable.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtr

from jgp.model.conditioning import NORMAL
from jgp.runtime.modules import Module

Values = Float[Array, "..."]

TERMS = 50
_LAST = 39.0  # beyond it exp(−w²/2) underflows
_PIVOT = 5.0  # the series is in w/(w + pivot), rescaled to [−1, 1]
_STRETCH = 2 * (_LAST + _PIVOT) / _LAST
_CHEBYSHEV = np.polynomial.chebyshev.chebpts1(TERMS)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, TERMS - 1))
_STARTS = np.append(0.0, _PIVOT * (1 + _CHEBYSHEV) / (_STRETCH - 1 - _CHEBYSHEV))[:, None]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LENGTHS = np.sqrt(_STARTS**2 + 80) - _STARTS  # the integrand has fallen by e⁻⁴⁰ there
_SCORES, _MASSES = np.polynomial.hermite_e.hermegauss(16)


class Student(Module):
    """Build it with `Student.of(degrees)`.

    Attributes:
        nodes: those of a Gauss–Hermite rule, moved to the same probabilities of the t.
    """

    degrees: Float[Array, ""]
    peak: Float[Array, ""]
    series: Float[Array, " terms"]
    nodes: Float[Array, " nodes"]
    masses: ClassVar = _MASSES / _MASSES.sum()

    @classmethod
    def of(cls, degrees: Float[Array, ""]) -> "Student":
        offsets = _LENGTHS * (_NODES + 1) / 2
        density = np.exp(-_STARTS * offsets - offsets**2 / 2) * _factor(_STARTS + offsets, degrees)
        mills = density @ _WEIGHTS * _LENGTHS[:, 0] / 2
        peak = 0.5 / mills[0]
        self = cls(degrees, peak, _TO_SERIES @ (peak * mills[1:]), jnp.asarray(_SCORES))
        nodes = self.quantile(ndtr(-np.abs(_SCORES))) * np.sign(-_SCORES)
        return dataclasses.replace(self, nodes=nodes)

    @property
    def variance(self) -> Float[Array, ""]:
        return jnp.where(self.degrees > 2, self.degrees / (self.degrees - 2), jnp.inf)

    def log_density(self, t: Values) -> Values:
        return jnp.log(self.peak) - (self.degrees + 1) / 2 * self._log_ratio(t)

    def cdf(self, t: Values) -> Values:
        w = jnp.sqrt(self.degrees * self._log_ratio(t))
        tail = jnp.exp(-(w**2) / 2) * self._mills(w)
        return jnp.where(t < 0, tail, 1 - tail)

    def quantile(self, probability: Values) -> Values:
        """By Newton's method on the logarithm of the tail, which is concave in w."""
        log_tail = jnp.log(jnp.minimum(probability, 1 - probability))

        def improve(_: int, w: Values) -> Values:
            mills = self._mills(w)
            excess = jnp.log(mills) - w**2 / 2 - log_tail
            return w + excess * mills / (self.peak * _factor(w, self.degrees))

        chernoff = jnp.sqrt(jnp.abs(2 * (log_tail + np.log(2))))
        w = jax.lax.fori_loop(0, 7, improve, jax.lax.stop_gradient(chernoff))
        ratio = jnp.maximum(w**2 / self.degrees, 1e-100)
        return jnp.where(probability < 0.5, -w, w) * jnp.sqrt(jnp.expm1(ratio) / ratio)

    def stretch(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        """Random factors that turn standard normal variables into t's."""
        chi_square = jax.random.chisquare(key, jnp.minimum(self.degrees, 1e9), shape)
        return jnp.where(self.degrees < NORMAL, jnp.sqrt(self.degrees / chi_square), 1.0)

    def _log_ratio(self, t: Values) -> Values:
        """log(1 + t²/ν), kept off 0 so that its root has a slope."""
        size = jnp.minimum(jnp.where(t < 0, -t, t) + 1e-100, 1e150)
        return jnp.log1p(size**2 / self.degrees)

    def _mills(self, w: Values) -> Values:
        z = jnp.minimum(_STRETCH * w / (w + _PIVOT) - 1, 1.0)

        def clenshaw(last: tuple[Values, Values], term: Values) -> tuple[tuple, None]:
            return ((term - last[1]) + 2 * z * last[0], last[0]), None

        first = jnp.zeros_like(z), jnp.zeros_like(z)
        last = jax.lax.scan(clenshaw, first, self.series[1:], reverse=True, unroll=True)[0]
        return self.series[0] + z * last[0] - last[1]


def _factor(w: Values | np.ndarray, degrees: Float[Array, ""]) -> Values:
    """The density of w over the normal's, up to a constant."""
    ratio = jnp.maximum(w**2 / degrees, 1e-100)
    return jnp.sqrt(ratio / -jnp.expm1(-ratio))
