"""A learned change of variables that makes a posterior nearly standard normal.

Each coordinate is an increasing spline of a normal score, fitted to the quantiles of warm-up
draws. It stretches shelves and softens walls. A dense metric then removes the correlations.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from jgp.model.factorisation import cholesky, solve_lower

Points = Float[Array, "*batch p"]

KNOTS = np.linspace(-1.6, 1.6, 5)
GAP = KNOTS[1] - KNOTS[0]
WINDOW = 0.5  # half the range of normal scores from which a knot's slope is read


class Marginals(eqx.Module):
    """position = m(score), where m′ is piecewise linear between the knots and constant outside."""

    first: Float[Array, " p"]
    slopes: Float[Array, "knots p"]

    def forward(self, score: Points) -> tuple[Points, Points]:
        """m(score) and m′(score)."""
        beyond = jnp.minimum(score - KNOTS[0], 0.0), jnp.maximum(score - KNOTS[-1], 0.0)
        position = self.first + beyond[0] * self.slopes[0] + beyond[1] * self.slopes[-1]
        slope = self.slopes[0]
        for knot, left, right in zip(KNOTS, self.slopes, self.slopes[1:], strict=False):
            inside = jnp.clip(score - knot, 0.0, GAP)
            rise = (right - left) * inside / GAP
            position, slope = position + inside * (left + rise / 2), slope + rise
        return position, slope

    def inverse(self, position: Points) -> Points:
        remaining = position - self.first
        score = KNOTS[0] + jnp.minimum(remaining, 0.0) / self.slopes[0]
        for left, right in zip(self.slopes, self.slopes[1:], strict=False):
            length = GAP * (left + right) / 2
            inside = jnp.clip(remaining, 0.0, length)
            score += 2 * inside / (left + jnp.sqrt(left**2 + 2 * inside * (right - left) / GAP))
            remaining -= length
        return score + jnp.maximum(remaining, 0.0) / self.slopes[-1]

    def bend(self, score: Points) -> Points:
        """m″/m′, the gradient of the log Jacobian."""
        offset = score[..., None, :] - KNOTS[:-1, None]
        rates = jnp.where((offset >= 0) & (offset < GAP), jnp.diff(self.slopes, axis=0) / GAP, 0.0)
        return jnp.sum(rates, axis=-2) / self.forward(score)[1]

    def pull_gradient(self, score: Points, gradient: Points) -> Points:
        """The gradient of the scores' log density, from that of the positions'."""
        return gradient * self.forward(score)[1] + self.bend(score)


def fit_marginals(positions: Float[Array, "draws p"], trust: Float[Array, ""]) -> Marginals:
    """Slopes from the draws' quantiles, shrunk towards a line while `trust` is low."""
    scores = np.concatenate([KNOTS - WINDOW, KNOTS + WINDOW, [0.0]])
    quantiles = jnp.sort(positions, axis=0)[(ndtr(scores) * len(positions)).astype(int)]
    spread = jnp.std(positions, axis=0) + 1e-6
    lower, upper = jnp.split(quantiles[:-1], 2)
    relative = jnp.clip((upper - lower) / (2 * WINDOW * spread), 0.2, 3.0)
    marginals = Marginals(jnp.zeros_like(spread), spread * relative**trust)
    return Marginals(quantiles[-1] - marginals.forward(jnp.zeros_like(spread))[0], marginals.slopes)


def fit_metric(
    scores: Float[Array, "draws p"], gradients: Float[Array, "draws p"], ridge: Float[Array, ""]
) -> tuple[Float[Array, "p p"], Float[Array, "p p"], Float[Array, ""]]:
    """A square root of the inverse mass matrix, its inverse, and the draws' widest spread under it.

    It is the geometric mean of the draws' covariance and the inverse covariance of their
    gradients, which minimises the Fisher divergence. For a normal posterior that is exact from
    p + 1 draws, however badly they have mixed.
    """
    spreads = jnp.std(scores, axis=0) + 1e-6, jnp.std(gradients, axis=0) + 1e-6
    scale = jnp.sqrt(spreads[0] / spreads[1])

    def covariance(values: Float[Array, "draws p"]) -> Float[Array, "p p"]:
        centred = values - jnp.mean(values, axis=0)
        return centred.T @ centred / len(values) + ridge * jnp.eye(len(scale))

    lower = cholesky(covariance(gradients * scale))
    products, axes = jnp.linalg.eigh(lower.T @ covariance(scores / scale) @ lower)
    widths = products**0.25
    root = scale[:, None] * solve_lower(lower, axes * widths, transpose=True)
    return root, (lower @ axes / widths).T / scale, widths[-1]
