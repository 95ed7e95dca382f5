"""Links: increasing maps from the user's y to the scale on which it is Gaussian."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jgp.runtime.modules import Module

Values = Float[Array, "..."]
Scalar = Float[Array, ""]


class Link(Module):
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

    def around(self, location: Values, spread: Values) -> "Link":
        """The link for latent values of this location and spread. It agrees at every run."""
        return self

    def averaged(self, latent: Values, noise: Values) -> Values:
        """The latent value whose output is the mean of many runs with noise of this variance.

        Under a transform that is not their median. Three Gauss–Hermite nodes give it.
        """
        if type(self) in (Link, LimitedLink):
            return latent
        step = jnp.sqrt(3 * noise + 1e-300)
        below, middle, above = (self.inverse(latent + side * step) for side in (-1, 0, 1))
        mean = middle + ((below - middle) + (above - middle)) / 6
        return latent + (self.forward(mean) - self.forward(middle))

    def nugget_share(self, y: Values) -> Values | float:
        """How much of the nugget an output of this size carries."""
        return 1.0

    @property
    def limits(self) -> tuple[Scalar, Scalar] | None:
        """The floor and the ceiling, which `forward` and `inverse` ignore."""
        return None

    def clip(self, y: Values) -> Values:
        return y if self.limits is None else jnp.clip(y, *self.limits)

    def chance_inside(self, location: Values, spread: Values) -> Values | float:
        """The chance that a normal latent value gives an output that is not cut off."""
        if self.limits is None:
            return 1.0

        def below(limit: Scalar) -> Values:
            latent = self.forward(jnp.where(jnp.isinf(limit), self.centre, limit))
            chance = ndtr((latent - location) / jnp.maximum(spread, 1e-140))
            return jnp.where(jnp.isinf(limit), limit > 0, chance)

        return below(self.limits[1]) - below(self.limits[0])


class PowerLink(Link):
    """(t^λ − 1)/λ for t = (y − origin)/(centre − origin), rescaled to slope 1/scale at the centre.

    Below a quarter of the least t and above twice the greatest it continues as a line. So it maps
    the reals onto the reals, and predictions keep the Student t's finite moments.

    Attributes:
        least, most: the logarithms of those two t. Their powers then need no further logarithm,
            which is the slowest step of a prediction.
    """

    origin: Scalar
    exponent: Scalar
    least: Values
    most: Values

    def forward(self, y: Values) -> Values:
        t, inside = self._ratio(y), self._inside(y)
        beyond = (t - inside) * jnp.exp(jnp.where(t < inside, *self._log_end_slopes))
        return (self._power(jnp.log(inside)) + beyond) * (self.centre - self.origin) / self.scale

    def inverse(self, latent: Values) -> Values:
        power = self._unscaled(latent)
        inside = jnp.clip(power, *map(self._power, self._log_ends))
        beyond = (power - inside) / jnp.exp(jnp.where(power < inside, *self._log_end_slopes))
        t = jnp.exp(self._log_root(inside)) + beyond
        return self.origin + t * (self.centre - self.origin)

    def log_slope(self, y: Values) -> Values:
        t, inside = self._ratio(y), self._inside(y)
        within = (self.exponent - 1) * jnp.log(inside)
        beyond = jnp.where(t < inside, *self._log_end_slopes)
        return jnp.where(t == inside, within, beyond) - jnp.log(self.scale)

    @property
    def _log_ends(self) -> tuple[Values, Values]:
        return self.least - math.log(4), self.most + math.log(2)

    @property
    def _log_end_slopes(self) -> tuple[Values, Values]:
        """No flatter than at the nearest run, or a stray latent value would map far away."""
        low, high, most = ((self.exponent - 1) * end for end in (*self._log_ends, self.most))
        return jnp.maximum(low, 0.0), jnp.maximum(high, most)

    def _ratio(self, y: Values) -> Values:
        return (y - self.origin) / (self.centre - self.origin)

    def _inside(self, y: Values) -> Values:
        return jnp.clip(self._ratio(y), *map(jnp.exp, self._log_ends))

    def _unscaled(self, latent: Values) -> Values:
        return latent * self.scale / (self.centre - self.origin)

    def _power(self, log_t: Values) -> Values:
        return jnp.expm1(self.exponent * log_t) / self.exponent

    def _log_root(self, power: Values) -> Values:
        return jnp.log1p(jnp.maximum(self.exponent * power, -1 + 1e-16)) / self.exponent


class RobustLink(PowerLink):
    """The link of `RobustBoxCox`."""

    additive: Scalar
    floor: Scalar
    ceiling: Scalar

    @property
    def limits(self) -> tuple[Scalar, Scalar]:
        return self.floor, self.ceiling

    def around(self, location: Values, spread: Values) -> Link:
        """The power holds past the runs as far as the process is likely to get, and no further.

        Cut off at the runs, a sure peak would come out far too low. Never cut off, the tail of
        an unsure one would rule its mean. It goes at most as far again as the runs span, and at
        most a thousand times higher.
        """
        reach = jnp.clip(self.most - self.least, math.log(10), math.log(1e30))
        power, margin = self._unscaled(location), jnp.abs(self._unscaled(spread))
        least, most = (
            self._log_root(jnp.clip(likely, self._power(low), self._power(high)))
            for likely, low, high in [
                (power + margin, self.least - reach, self.least),
                (power - margin, self.most, self.most + jnp.minimum(reach, math.log(1e3))),
            ]
        )
        return dataclasses.replace(self, least=least, most=most)

    def nugget_share(self, y: Values) -> Values:
        """(g′/max g′)^(2·additive). At 1 this is the delta method for noise added to y."""
        log_t = jnp.clip(jnp.log(self._inside(y)), self.least, self.most)
        steepest = jnp.where(self.exponent < 1, self.least, self.most)
        return jnp.exp(2 * self.additive * (self.exponent - 1) * (log_t - steepest))


class LogitLink(Link):
    """The link of `Logit`, with slope 1/scale at the centre. Past a limit it goes on as a line."""

    floor: Scalar
    ceiling: Scalar
    below: Scalar
    above: Scalar
    least: Scalar
    most: Scalar
    additive: Scalar

    @property
    def limits(self) -> tuple[Scalar, Scalar]:
        return self.floor, self.ceiling

    def forward(self, y: Values) -> Values:
        inside = self.clip(y)
        beyond = (y - inside) * self._slope(inside)
        return (self._logit(inside) - self._logit(self.centre) + beyond) / self._unit

    def inverse(self, latent: Values) -> Values:
        logit = latent * self._unit + self._logit(self.centre)
        inside = jnp.clip(logit, self._logit(self.floor), self._logit(self.ceiling))
        width = self.ceiling - self.floor + self.below + self.above
        y = jnp.where(  # Each form keeps the digits near its own limit.
            inside < 0,
            self.floor + (width * jax.nn.sigmoid(inside) - self.below),
            self.ceiling - (width * jax.nn.sigmoid(-inside) - self.above),
        )
        y = jnp.where(logit == inside, self.clip(y), jnp.where(logit < inside, *self.limits))
        return y + (logit - inside) / self._slope(y)

    def log_slope(self, y: Values) -> Values:
        return jnp.log(self._slope(self.clip(y)) / self._unit)

    def nugget_share(self, y: Values) -> Values:
        """As `RobustLink` has it."""
        steepest = jnp.maximum(self._slope(self.least), self._slope(self.most))
        return (self._slope(jnp.clip(y, self.least, self.most)) / steepest) ** (2 * self.additive)

    @property
    def _unit(self) -> Scalar:
        return self._slope(self.centre) * self.scale

    def _logit(self, y: Values) -> Values:
        return jnp.log((y - self.floor + self.below) / (self.ceiling - y + self.above))

    def _slope(self, y: Values) -> Values:
        return 1 / (y - self.floor + self.below) + 1 / (self.ceiling - y + self.above)


class LimitedLink(Link):
    """Standardisation alone, of an output that is cut off."""

    floor: Scalar
    ceiling: Scalar

    @property
    def limits(self) -> tuple[Scalar, Scalar]:
        return self.floor, self.ceiling


class ShiftedLink(Link):
    """For drawn surfaces alone: another link, whose latent values are shifted by a table."""

    inner: Link
    table: Float[Array, "2 knots"]

    @property
    def limits(self) -> tuple[Scalar, Scalar] | None:
        return self.inner.limits

    def inverse(self, latent: Values) -> Values:
        return self.inner.inverse(latent + jnp.interp(latent, self.table[0], self.table[1]))

    def around(self, location: Values, spread: Values) -> Link:
        return dataclasses.replace(self, inner=self.inner.around(location, spread))
