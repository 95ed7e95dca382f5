"""A monotone spline after the output transform, learned from the runs. Pure.

An output that ignites or saturates is often a steep curve of something smooth, and no power undoes
that curve. This is the warped process of Snelson, Rasmussen and Ghahramani (2004), with a warp
whose slope is piecewise linear. Its inverse is then explicit, and its likelihood concave.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jgp.model.factorisation import Factorisation, cholesky, solve_lower
from jgp.model.links import Link, Scalar, Values

Spline = Float[Array, "2 knots"]
"""Knots in y, and the logarithm of the spline's slope at each. Zeros are no spline."""

KNOTS = 32
ROUNDS = 64


class SplineLink(Link):
    """The `inner` link, and then a spline that keeps 0 in place and ends in straight lines."""

    inner: Link
    knots: Float[Array, "*K knots"]
    slopes: Float[Array, "*K knots"]

    @classmethod
    def of(cls, inner: Link, spline: Spline) -> "SplineLink":
        return cls(inner.centre, inner.scale, inner, inner.forward(spline[0]), jnp.exp(spline[1]))

    @property
    def limits(self) -> tuple[Scalar, Scalar] | None:
        return self.inner.limits

    def forward(self, y: Values) -> Values:
        plain = self.inner.forward(y)
        return plain + self._gain(plain) - self._gain(0 * self.centre)

    def inverse(self, latent: Values) -> Values:
        return self.inner.inverse(self._undone(latent))

    def log_slope(self, y: Values) -> Values:
        slope = _interpolate(self.inner.forward(y), self.knots, self.slopes)
        return self.inner.log_slope(y) + jnp.log(slope)

    def around(self, location: Values, spread: Values) -> Link:
        low, high = self._undone(location - spread), self._undone(location + spread)
        inner = self.inner.around((low + high) / 2, (high - low) / 2)
        return dataclasses.replace(self, inner=inner)

    def nugget_share(self, y: Values) -> Values | float:
        return self.inner.nugget_share(y)

    def _gain(self, plain: Values) -> Values:
        """What the spline adds. Where there is none, that is exactly 0."""
        return _integrate(plain, self.knots, self.slopes - 1)

    def _undone(self, latent: Values) -> Values:
        """Each piece is a quadratic, solved in the form that has no cancellation."""
        left, right, widths = self.slopes[..., :-1], self.slopes[..., 1:], jnp.diff(self.knots)
        rises = widths * (left + right) / 2
        first = self.knots[..., 0] - self._gain(0 * self.centre)
        starts = first[..., None] + jnp.cumsum(rises, axis=-1) - rises
        risen = jnp.clip(latent[..., None] - starts, 0.0, rises)
        share = risen / jnp.where(rises > 0, rises, 1.0)
        reached = jnp.sqrt((1 - share) * left**2 + share * right**2)
        loss = jnp.sum(risen * (2 / (left + reached) - 1), axis=-1)
        below, above = latent - first, latent - first - jnp.sum(rises, axis=-1)
        loss += jnp.minimum(below, 0.0) * (1 / left[..., 0] - 1)
        loss += jnp.maximum(above, 0.0) * (1 / right[..., -1] - 1)
        return latent + loss + self._gain(0 * self.centre)


def learn(
    link: Link, fitted: Factorisation, y: Float[Array, " N"], used: Bool[Array, " N"]
) -> tuple[Spline, Scalar]:
    """The likeliest spline under the fitted correlations, in the place of any that the link has.

    It also gives its leave-one-out error over the scale of y, before any new fit.
    """
    inner = link.inner if isinstance(link, SplineLink) else link
    plain, each = inner.forward(y), jnp.eye(KNOTS)
    knots = _spread_knots(plain, used)
    values = _integrate(plain[:, None], knots, each) - _integrate(jnp.zeros(1), knots, each)
    values = jnp.where(used[:, None], values, 0.0)
    whitened, trend = solve_lower(fitted.lower, values), fitted.orthonormal_basis
    whitened -= trend @ (trend.T @ whitened)
    # An imagined run at each knot keeps every slope positive.
    hats = jnp.vstack([_interpolate(plain[:, None], knots, each), each])
    slopes = _likeliest(whitened.T @ whitened, hats, jnp.append(used, jnp.ones(KNOTS)))
    slopes *= jnp.std(plain, where=used) / jnp.std(values @ slopes, where=used)
    spline = jnp.stack([inner.inverse(knots), jnp.log(slopes)])

    curved = SplineLink.of(inner, spline)
    gaps = solve_lower(fitted.lower, whitened @ slopes, True) / fitted.precision_diagonal()
    errors = (curved.inverse(curved.forward(y) - gaps) - y) / link.scale
    return spline, jnp.sqrt(jnp.mean(errors**2, where=used))


def _likeliest(
    squares: Float[Array, "knots knots"], hats: Float[Array, "m knots"], counts: Float[Array, " m"]
) -> Float[Array, " knots"]:
    """The c that maximises Σ log(Hc) − cᵀMc/2, by Nesterov's damped Newton steps."""

    def improve(slopes: Float[Array, " knots"], _: None) -> tuple[Array, None]:
        relative = hats / (hats @ slopes)[:, None]
        root = cholesky(squares + relative.T * counts @ relative)
        half = solve_lower(root, counts @ relative - squares @ slopes)
        return slopes + solve_lower(root, half, transpose=True) / (1 + jnp.linalg.norm(half)), None

    even = jnp.full(KNOTS, jnp.sqrt(jnp.sum(counts) / jnp.sum(squares)))
    return jax.lax.scan(improve, even, length=ROUNDS)[0]


def _spread_knots(values: Float[Array, " N"], used: Bool[Array, " N"]) -> Float[Array, " knots"]:
    """Half by rank and half by size, so that both a plateau and a cliff get their share."""
    ordered = jnp.sort(jnp.where(used, values, values[jnp.argmax(used)]))
    ranks = jnp.cumsum(jnp.diff(ordered, prepend=ordered[0]) > 0)
    places = ranks / ranks[-1] + (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return jnp.interp(jnp.linspace(0, 2, KNOTS), places, ordered)


def _crossed(at: Values, knots: Values) -> Values:
    """The share of each interval between knots that lies below `at`, along a new last axis."""
    widths, past = jnp.diff(knots), at[..., None] - knots[..., :-1]
    return jnp.clip(jnp.where(widths > 0, past, past > 0) / jnp.where(widths > 0, widths, 1), 0, 1)


def _interpolate(at: Values, knots: Values, heights: Values) -> Values:
    return heights[..., 0] + jnp.sum(_crossed(at, knots) * jnp.diff(heights), axis=-1)


def _integrate(at: Values, knots: Values, heights: Values) -> Values:
    """The integral of `_interpolate`, from the first knot."""
    shares = _crossed(at, knots)
    within = jnp.diff(knots) * shares * (heights[..., :-1] + shares * jnp.diff(heights) / 2)
    below, above = jnp.minimum(at - knots[..., 0], 0.0), jnp.maximum(at - knots[..., -1], 0.0)
    return heights[..., 0] * below + jnp.sum(within, axis=-1) + heights[..., -1] * above
