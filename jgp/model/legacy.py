"""What files of versions 3 to 5 need in order to predict. No new fit makes any of it. Pure.

Their model may have Legendre polynomials (Schöbi, Sudret and Wiart, 2015) or a ridge function
(Friedman and Stuetzle, 1981) in its trend, and a monotone spline after its output transform
(Snelson, Rasmussen and Ghahramani, 2004).
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jgp.kernels import Factor
from jgp.model.domain import Domain
from jgp.model.links import Link, Scalar, Values
from jgp.model.model import Model
from jgp.model.neighbours import embed
from jgp.model.output import BoxCox
from jgp.model.runs import Runs
from jgp.model.trend import Trend

MOST_DEGREE, COSINES = 12, 32
LEVEL_BEYOND = 0.1  # outside the bounds, from where the polynomials stay level
RIDGE_WEIGHT = 10.0  # the spread of the runs along a ridge, over their spread in the kernel's terms
UNRESOLVED = 0.03  # of the spread of y: a nugget that these files may count as detail

Table = tuple[tuple[float, ...], ...]
Extension = tuple[Table, Table, Table]
"""Each term's degree in each input; a ridge's weight for each scaled input, its offset and its
number of cosines; and a spline's knots in y, with the logarithm of its slope at each."""


def as_extension(*parts: Float[np.ndarray, "..."] | None) -> Extension | None:
    """From the arrays of a file, in which zeros stand for none."""
    degrees, ridge, spline = (
        tuple(map(tuple, np.atleast_2d(part).tolist())) if part is not None and part.any() else ()
        for part in parts
    )
    return (degrees, ridge, spline) if degrees or ridge or spline else None


def extended(model: Model, extension: Extension) -> Model:
    terms, along, knots = extension
    if terms or along:
        model = dataclasses.replace(
            model, trend=Extended(model.trend, terms, along[0] if along else ())
        )
    if knots and model.output is not None:
        model = dataclasses.replace(model, output=Splined(None, model.output, knots))
    return model


def ridge_metric(kernel: Factor, runs: Runs) -> Float[Array, " d"] | None:
    """One more coordinate for the local variance, since errors follow a ridge of the trend."""
    if not (isinstance(runs.trend, Extended) and runs.trend.ridge):
        return None
    weights = np.array(runs.trend.ridge[:-2])
    spread = jnp.linalg.norm(jnp.std(embed(kernel, runs.x), axis=0))
    return RIDGE_WEIGHT * spread * weights / jnp.maximum(jnp.std(runs.x @ weights), 1e-100)


def is_unresolved(model: Model, runs: Runs, nugget: float, floor: float) -> bool:
    """The further cases in which these files take a nugget of this variance for detail.

    `floor` is that of the local variance.
    """
    ridged = isinstance(model.trend, Extended) and bool(model.trend.ridge)
    shaped = ridged or (model._noise is not None and runs.replicates is None)
    patchy = floor < 0.01 and runs.replicates is None
    return patchy or isinstance(model.output, Splined) or (shaped and nugget < UNRESOLVED**2)


class Extended(Trend):
    """Another trend, and then polynomials and cosines along a ridge."""

    _is_selected = True

    trend: Trend
    degrees: Table
    ridge: tuple[float, ...]

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n k"]:
        columns = [self.trend.basis(unit, domain)]
        if self.degrees:
            columns.append(_products(_legendre(unit), np.array(self.degrees, int)).T)
        if self.ridge:
            *weights, offset, count = self.ridge
            along, orders = jnp.tanh(unit @ np.array(weights) + offset), np.arange(1, COSINES + 1)
            columns.append(jnp.cos(np.pi * (along[:, None] + 1) / 2 * orders) * (orders <= count))
        return jnp.hstack(columns)


class Splined(BoxCox):
    """Another transform, and then a spline."""

    inner: BoxCox = BoxCox()
    spline: Table = eqx.field(default=(), static=True)

    def link(self, runs: Runs) -> "SplineLink":  # type: ignore[override]
        return SplineLink.of(self.inner.link(runs), jnp.array(self.spline))

    def log_jacobian(self, link: Link, runs: Runs) -> Scalar:
        return self.inner.log_jacobian(link, runs)


class SplineLink(Link):
    """The `inner` link, and then a spline that keeps 0 in place and ends in straight lines."""

    inner: Link
    knots: Float[Array, "*K knots"]
    slopes: Float[Array, "*K knots"]

    @classmethod
    def of(cls, inner: Link, spline: Float[Array, "2 knots"]) -> "SplineLink":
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


def _legendre(unit: Float[Array, "m d"]) -> Float[Array, "degrees d m"]:
    """Each has a mean square of 1 over the box."""
    t = 2 * jnp.clip(unit.T, -LEVEL_BEYOND, 1 + LEVEL_BEYOND) - 1

    def recur(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        following = ((2 * k + 1) * t * current - k * previous) / (k + 1)
        return (current, following), current * jnp.sqrt(2 * k + 1)

    return jax.lax.scan(recur, (0 * t, 1 + 0 * t), jnp.arange(MOST_DEGREE + 1.0))[1]


def _products(
    table: Float[Array, "degrees d m"], degrees: Int[np.ndarray, "terms d"]
) -> Float[Array, "terms m"]:
    factors = table[degrees, jnp.arange(table.shape[1])]
    return jnp.prod(factors, axis=1) * jnp.any(degrees > 0, axis=1)[:, None]
