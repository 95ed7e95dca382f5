"""The model that `Auto` tries for an integrand which does not follow the axes. Pure.

It is a process for a power or the logarithm of f, with a quadratic trend and a learned metric. So
a density of any covariance, or a ridge in any direction, is simple to it. Its integral has no
product form, and is summed over nodes that follow the fitted surface.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jgp.kernels.pairs import pack
from jgp.model.factorisation import Factorisation, Regression, solve_lower, statistics
from jgp.model.posterior import Position, Scalar, possible
from jgp.quadrature.local import climb, fit_bytes
from jgp.quadrature.nodes import Focus, find_focus, integrate
from jgp.quadrature.sobol import sobol
from jgp.quadrature.surrogate import Sample

Points = Float[Array, "m d"]

MOST_INPUTS = 12  # Beyond them a region's points cannot tell a whole metric.
EVALUATIONS = 60
# Prior log shares: the trend, three radial kernels, the nugget, the tails' noise and two ridges.
SHARES = np.array([0.0, 0.0, -4.0, -8.0, -10.0, -6.0, 0.0, -5.0])
JITTER = 1e-12
UNDERFLOW = 1e-100  # Beside values this far below the greatest, a 0 is only a smaller one.
PAIRED = 512  # the nodes over whose pairs a covariance is summed


class Data(NamedTuple):
    """A cell's `own` points, and its neighbours' in the spare rows, with y over its extreme.

    A cut along an axis means nothing to this model, so the points beyond it still teach it.
    """

    x: Float[Array, "N d"]
    y: Float[Array, " N"]
    used: Bool[Array, " N"]
    own: Bool[Array, " N"]
    one_sign: Bool[Array, ""]
    extreme: Scalar
    logs: Float[Array, " N"]

    @classmethod
    def of(cls, sample: Sample) -> "Data":
        own, (near_x, near_y) = sample.used, sample.around
        beyond = jnp.sum((near_x - jnp.clip(near_x, 0, 1)) ** 2, axis=1)
        beyond = jnp.where(beyond > 0, beyond, jnp.inf)
        spare = jnp.argsort(beyond)[jnp.cumsum(~own) - 1]
        used = own | (beyond[spare] < 1)
        x = jnp.where((used & ~own)[:, None], near_x[spare], sample.x)
        y = jnp.where(own, sample.y, near_y[spare])
        extreme = y[jnp.argmax(used * jnp.abs(y))]
        y = y / extreme
        used &= (y != 0) | ~jnp.any(used & (y > 0) & (y < UNDERFLOW))
        one_sign = jnp.all(y > 0, where=used)
        logs = jnp.log(jnp.where(used & one_sign, y, 1.0))
        return cls(x, y, used, own & used, one_sign, extreme, logs)


class Fit(NamedTuple):
    """The mean over the cell, with the mean squared leave-one-out error of its own points."""

    mean: Scalar
    variance: Scalar
    missed: Scalar
    position: Position
    focus: Focus


def size(inputs: int) -> int:
    """A position holds the power, two scales, the shares and the metric's shape."""
    return 3 + len(SHARES) + inputs**2


def freedom(inputs: int) -> int:
    """How many of them the points must settle."""
    return 4 + inputs * (inputs + 1) // 2


class _Process(NamedTuple):
    """The process at one position. Its response is (u^λ − 1)/λ or else u, for u = y/extreme."""

    data: Data
    power: Scalar
    metric: Float[Array, "d d"]
    ridge_scale: Scalar
    shares: Float[Array, " 8"]

    @classmethod
    def at(cls, data: Data, position: Position) -> "_Process":
        inputs = data.x.shape[1]
        shares, shape = jnp.split(position[3:], [len(SHARES)])
        power = jnp.where(data.one_sign, position[0] / _depth(data), 1.0)
        scale = 3 * jnp.exp(position[1]) / math.sqrt(inputs)
        metric = scale * shape.reshape(inputs, inputs)
        # Exactly 0 would need a branch of its own in the transform and its derivative.
        power = jnp.where(jnp.abs(power) < 1e-9, power + 2e-9, power)
        ridge_scale = 2 * jnp.exp(position[2]) / scale
        return cls(data, power, metric, ridge_scale, jax.nn.softmax(SHARES + 3 * shares))

    def kernel(self, first: Points, second: Float[Array, "n d"]) -> Float[Array, "m n"]:
        first, second = first - 0.5, second - 0.5
        trend = (1 + 12 / first.shape[1] * first @ second.T) ** 2 / 4
        first, second = first @ self.metric, second @ self.metric
        squares = jnp.sum(first**2, 1)[:, None] + jnp.sum(second**2, 1) - 2 * first @ second.T
        distance = jnp.sqrt(jnp.maximum(squares, 1e-12))
        shares, smooth = self.shares, (1 + squares / 8) ** -4
        rough = jnp.exp(-distance) * (shares[2] * (1 + distance) + shares[3])
        along = zip(self.ridge_scale * first.T, self.ridge_scale * second.T, strict=True)
        gaps = [jnp.abs(one[:, None] - other) for one, other in along]
        ridges = sum(shares[6] / (1 + gap**2) + shares[7] / (1 + gap) for gap in gaps) / len(gaps)
        return shares[0] * trend + shares[1] * smooth + rough + ridges

    def regression(self) -> Regression:
        """Far down the tails, which add nothing to the integral, the fit may be loose."""
        x, y, used, _, one_sign, _, logs = self.data
        response = jnp.where(one_sign, jnp.expm1(self.power * logs) / self.power, y - 1)
        matrix, half = self.kernel(x, x) * (used[:, None] & used), len(x) // 2
        noise = JITTER + self.shares[4] + self.shares[5] * (logs / (2 * _depth(self.data))) ** 4
        return Regression(
            pack(matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]),
            jnp.where(used, jnp.diag(matrix) + noise, 1.0),
            1.0 * used[:, None],
            jnp.where(used, response, 0.0),
            jnp.ones(1, bool),
        )

    def log_likelihood(self) -> Scalar:
        """The restricted likelihood of u, up to a constant."""
        log_determinant, log_gram, squares = statistics(self.regression())
        count = jnp.sum(self.data.used)
        slope = (self.power - 1) * jnp.sum(self.data.logs) / count
        return (count - 1) * (slope - jnp.log(squares) / 2) - (log_determinant + log_gram) / 2

    def inverse(self, response: Array) -> Array:
        """u. A negative power has a pole, which is cut off far above the greatest value."""
        logs = jnp.log1p(jnp.maximum(self.power * response, -1.0)) / self.power
        return jnp.where(self.data.one_sign, jnp.exp(jnp.minimum(logs, 300.0)), response + 1)


class _Surface(NamedTuple):
    """A process given the points."""

    process: _Process
    fitted: Factorisation
    weights: Float[Array, " N"]
    variance: Scalar

    @classmethod
    def at(cls, data: Data, position: Position) -> "_Surface":
        process = _Process.at(data, position)
        fitted = process.regression().factorise()
        variance = fitted.statistics[2] / (jnp.sum(data.used) - 1)
        return cls(process, fitted, fitted.precision_parts()[1], variance)

    def response(self, x: Points) -> Float[Array, " m"]:
        return self.fitted.coefficients + self.process.kernel(x, self.process.data.x) @ self.weights

    def height(self, x: Points) -> Float[Array, " m"]:
        return self.process.inverse(self.response(x))

    def covariance(self, x: Points) -> Float[Array, "m m"]:
        """Of the response, with the nugget."""
        process, fitted = self.process, self.fitted
        cross = process.kernel(process.data.x, x) * process.data.used[:, None]
        explained = solve_lower(fitted.lower, cross)
        trend = (1 - fitted.basis.T @ explained) / fitted.gram_lower
        left = process.kernel(x, x) - explained.T @ explained + trend.T @ trend
        return self.variance * (left + (JITTER + process.shares[4]) * jnp.eye(len(x)))

    def linearised(self, response: Array, variance: Array) -> tuple[Array, Array]:
        """The slope of u over a standard deviation each way, and what its bend adds to the mean."""
        std = jnp.sqrt(jnp.maximum(variance, JITTER * self.variance))
        low, middle, high = self.process.inverse(response + np.array([[-1], [0], [1]]) * std)
        return (high - low) / (2 * std), (high + low) / 2 - middle

    def spread(self, x: Points, volumes: Float[Array, " m"]) -> tuple[Array, Array, Array]:
        """The response's covariance at nodes, its weights in the integral, and the bend's part."""
        covariance = self.covariance(x)
        slopes, bends = self.linearised(self.response(x), jnp.diag(covariance))
        return covariance, slopes * volumes, bends @ volumes


def fit(data: Data, start: Position) -> Fit:
    """The integral at the mode, with the errors of the process and of the nodes."""
    inputs, count = data.x.shape[1], jnp.sum(data.used)

    def log_density(position: Position) -> Scalar:
        spreads = jnp.append(_depth(data), np.r_[1.5, 1.5, np.full(len(SHARES), 2.0)])
        shape = position[len(spreads) :].reshape(inputs, inputs)
        wishart = jnp.linalg.slogdet(shape)[1] - (jnp.sum(shape**2) - inputs) / 2
        log_prior = wishart - jnp.sum((position[: len(spreads)] / spreads) ** 2) / 2
        return possible(_Process.at(data, position).log_likelihood() + log_prior)

    plain = jnp.zeros_like(start).at[-(inputs**2) :].set(_principal_axes(data).ravel())
    starts = jnp.stack([start, plain, plain.at[0].set(_depth(data))])
    mode = climb(log_density, starts, EVALUATIONS, 0.05, fit_bytes(data.x))
    surface = _Surface.at(data, mode)
    focus = find_focus(surface.height, inputs)
    mean, node_variance = integrate(surface.height, focus, 32 * len(data.x))
    nodes = focus.place(sobol(jax.random.key(0), jnp.arange(PAIRED), inputs, PAIRED))
    covariance, weights, bend = surface.spread(*nodes)

    errors, precision, _ = surface.fitted.left_out(len(data.y))
    others = surface.process.regression().response - errors
    missed = jnp.mean((surface.process.inverse(others) - data.y) ** 2, where=data.own)
    slopes, _ = surface.linearised(others, surface.variance / precision)
    expected = jnp.mean(slopes**2 * surface.variance / precision, where=data.own)
    # The fit must hold where the integrand is large, and the metric was fitted to the same points.
    optimism = (count / (count - freedom(inputs))) ** 2
    variance = jnp.abs(weights @ covariance @ weights) * jnp.fmax(1.0, missed / expected)
    return Fit(
        data.extreme * mean,
        data.extreme**2 * (optimism * variance + bend**2 + node_variance),
        data.extreme**2 * optimism * missed,
        mode,
        focus,
    )


def narrowed(position: Position, shares: Float[Array, " d"]) -> Position:
    """The same metric, for a part that has these shares of the cell's sides."""
    return position.at[-(len(shares) ** 2) :].multiply(jnp.repeat(shares, len(shares)))


def predict(data: Data, position: Position, x: Points) -> tuple[Array, Array]:
    """The mean and standard deviation of f, inside the cell or beyond it."""
    surface = _Surface.at(data, position)
    variance = jax.vmap(lambda point: surface.covariance(point[None])[0, 0])(x)
    slopes, _ = surface.linearised(surface.response(x), variance)
    return data.extreme * surface.height(x), jnp.abs(
        data.extreme * slopes * jnp.abs(variance) ** 0.5
    )


def best_points(
    data: Data, position: Position, focus: Focus, key: PRNGKeyArray, count: int
) -> Float[Array, "count d"]:
    """Greedily, the nodes that most reduce the variance of the integral, or of f at every other."""
    total = max(PAIRED, 8 * count)
    x, volumes = focus.place(sobol(key, jnp.arange(total), data.x.shape[1], total))
    covariance, weights, _ = _Surface.at(data, position).spread(x, volumes)
    weights = weights / jnp.max(weights)

    def take(state: tuple, turn: Array) -> tuple[tuple, Array]:
        shared, variance, columns, free = state
        gain = jnp.where(turn % 2 == 1, weights**2 * variance, shared**2 / variance)
        best = jnp.argmax(jnp.where(free, jnp.nan_to_num(gain, posinf=0.0), -1.0))
        root = jnp.sqrt(jnp.abs(variance[best]))
        column = (covariance[best] - columns[:, best] @ columns) / root
        state = shared - column * shared[best] / root, variance - column**2
        return (*state, columns.at[turn].set(column), free.at[best].set(False)), best

    blank = jnp.zeros((count, total))
    state = covariance @ weights, jnp.diag(covariance), blank, jnp.ones(total, bool)
    return x[jax.lax.scan(take, state, jnp.arange(count))[1]]


def _principal_axes(data: Data) -> Float[Array, "d d"]:
    """Those of a quadratic that is fitted to the logarithms, or else to y."""
    x = jnp.column_stack([jnp.ones(len(data.x)), data.x - 0.5]) * data.used[:, None]
    gram = (x @ x.T) ** 2 + 1e-6 * jnp.eye(len(x))
    weights = jnp.linalg.solve(gram, data.used * jnp.where(data.one_sign, data.logs, data.y))
    return jnp.linalg.eigh((weights * x[:, 1:].T) @ x[:, 1:])[1]


def _depth(data: Data) -> Scalar:
    """How far the logarithms typically lie below 0. It sets the scale on which the power moves."""
    return jnp.maximum(-jnp.mean(data.logs, where=data.used), 1.0)
