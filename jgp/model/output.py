"""Output transforms: increasing maps from the user's y to the scale on which it is Gaussian."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.model.runs import Runs
from jgp.priors import Normal, Parameter

Values = Float[Array, "..."]
Scalar = Float[Array, ""]


class Link(eqx.Module):
    """Standardisation alone, and the base of every other map between y and the latent scale."""

    centre: Scalar
    scale: Scalar

    def forward(self, y: Values) -> Values:
        return (y - self.centre) / self.scale

    def inverse(self, latent: Values) -> Values:
        return self.centre + self.scale * latent

    def log_slope(self, y: Values) -> Values:
        """The logarithm of the derivative of `forward`."""
        return jnp.zeros_like(y) - jnp.log(self.scale)


class PowerLink(Link):
    """(t^λ − 1)/λ for t = (y − origin)/(centre − origin), rescaled to slope 1/scale at the centre.

    Outside [low, high] in t it continues as a line. So it maps the reals onto the reals, and
    predictions keep the Student t's finite moments.
    """

    origin: Scalar
    exponent: Scalar
    low: Scalar
    high: Scalar
    low_slope: Scalar
    high_slope: Scalar

    def forward(self, y: Values) -> Values:
        t = self._ratio(y)
        inside = jnp.clip(t, self.low, self.high)
        beyond = (t - inside) * jnp.where(t < self.low, self.low_slope, self.high_slope)
        return (self._power(inside) + beyond) * (self.centre - self.origin) / self.scale

    def inverse(self, latent: Values) -> Values:
        power = latent * self.scale / (self.centre - self.origin)
        inside = jnp.clip(power, self._power(self.low), self._power(self.high))
        beyond = (power - inside) / jnp.where(power < inside, self.low_slope, self.high_slope)
        t = jnp.exp(jnp.log1p(jnp.maximum(self.exponent * inside, -1 + 1e-16)) / self.exponent)
        return self.origin + (t + beyond) * (self.centre - self.origin)

    def log_slope(self, y: Values) -> Values:
        t = self._ratio(y)
        inside = (self.exponent - 1) * jnp.log(jnp.clip(t, self.low, self.high))
        beyond = jnp.log(jnp.where(t < self.low, self.low_slope, self.high_slope))
        return jnp.where((t < self.low) | (t > self.high), beyond, inside) - jnp.log(self.scale)

    def _ratio(self, y: Values) -> Values:
        return (y - self.origin) / (self.centre - self.origin)

    def _power(self, t: Values) -> Values:
        return jnp.expm1(self.exponent * jnp.log(t)) / self.exponent


class BoxCox(eqx.Module):
    """The Box–Cox transform, with exponent 1 for none and 0 for the logarithm.

    Its origin is zero when y keeps one sign, since physical laws are powers about zero. When y
    touches or crosses zero, or lies far from it, the origin is put near the data instead.
    """

    exponent: Parameter = Normal(0.8, 0.5)

    def link(self, runs: Runs) -> PowerLink:
        least = jnp.minimum(jnp.min(runs.y), runs.centre)
        most = jnp.maximum(jnp.max(runs.y), runs.centre)
        span = jnp.where(most > least, most - least, runs.scale + jnp.abs(most))
        origin = jnp.select(
            [least > 0, most < 0],
            [jnp.maximum(0.0, least - 4 * span), jnp.minimum(0.0, most + 4 * span)],
            least - span / 4,
        )
        ends = (jnp.stack([least, most]) - origin) / (runs.centre - origin)
        low, high = jnp.min(ends) / 4, jnp.max(ends) * 2
        exponent = jnp.where(runs.exact, 1.0, self.exponent)
        exponent += jnp.where(jnp.abs(exponent) < 1e-8, 2e-8, 0.0)  # the limit at 0 is 0/0
        # No flatter than at the nearest run, or a stray latent value would map far away.
        low_slope = jnp.maximum(low ** (exponent - 1), 1.0)
        high_slope = jnp.maximum(high ** (exponent - 1), jnp.max(ends) ** (exponent - 1))
        return PowerLink(
            runs.centre, runs.scale, origin, exponent, low, high, low_slope, high_slope
        )
