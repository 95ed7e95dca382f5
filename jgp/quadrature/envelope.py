"""A separable envelope g(x) = ∏ g_j(x_j) for an integrand of one sign. Pure.

A process for f/g makes the variance of f follow its size, and ∫ g·Z is still a product of
one-dimensional integrals. This suits densities, peaks and powers of the distance to a face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jgp.kernels.integrals import Rule, open_rule
from jgp.runtime.batching import member

DEGREE = 4
TERMS = DEGREE + 2
# The squared t statistic that keeps a term. A needless logarithm would spoil a smooth ratio.
THRESHOLDS = np.array([3.0] * DEGREE + [12.0] * 2)
STEEPEST_POLE = -0.8  # t to a lower power has no integral, or none that the rule can find
RULE = open_rule(12)

Coefficients = Float[Array, "d terms"]


class Envelope(NamedTuple):
    """A fitted envelope.

    Attributes:
        freedom: how many coefficients are free, in effect.
        cost: of that freedom, in log evidence.
        noise: the variance of log|y| that is left.
        unexplained: that, as a share of the whole.
    """

    coefficients: Coefficients
    freedom: Float[Array, ""]
    cost: Float[Array, ""]
    noise: Float[Array, ""]
    unexplained: Float[Array, ""]


def log_envelope(coefficients: Coefficients, x: Float[Array, "m d"]) -> Float[Array, " m"]:
    """log g, for g with mean 1 over the unit cube."""
    log_means = jax.nn.logsumexp(coefficients @ _basis(RULE.nodes).T, axis=1, b=RULE.weights)
    return jnp.sum(_basis(x) * coefficients, axis=(1, 2)) - jnp.sum(log_means)


def measure(coefficients: Coefficients) -> Rule:
    """The probability measure whose density is g."""
    weights = jax.nn.softmax(coefficients @ _basis(RULE.nodes).T + np.log(RULE.weights), axis=1)
    return Rule(jnp.broadcast_to(RULE.nodes, weights.shape), weights)


def fit_envelope(
    x: Float[Array, "N d"],
    y: Float[Array, " N"],
    used: Bool[Array, " N"],
    outer: Bool[Array, "d 2"],
) -> Envelope:
    """Regress log|y| on the basis, with a prior precision for each term set by the evidence."""
    count, inputs = jnp.sum(used), x.shape[1]
    allowed = jnp.concatenate([jnp.ones((inputs, DEGREE), bool), outer], axis=1)
    table = jnp.column_stack([(_basis(x) * allowed).reshape(len(x), -1), jnp.log(jnp.abs(y))])
    table = jnp.where(used[:, None], table - jnp.mean(table, axis=0, where=used[:, None]), 0.0)
    columns, response = table[:, :-1], table[:, -1]
    gram, moments = columns.T @ columns, columns.T @ response
    spread = response @ response / count

    def improve(ridge: Array, strictness: Float[np.ndarray, ""]) -> tuple[Array, Envelope]:
        lower = jnp.linalg.cholesky(gram + jnp.diag(ridge))
        solved = cho_solve((lower, True), jnp.column_stack([moments, jnp.eye(len(ridge))]))
        coefficients = solved[:, 0]
        shares = jnp.clip(1 - ridge * jnp.diag(solved[:, 1:]), 1e-12, 1.0)
        freedom = jnp.sum(shares)
        noise = jnp.sum((response - columns @ coefficients) ** 2) / jnp.maximum(count - freedom, 1)
        cost = freedom + jnp.sum(jnp.log(jnp.diag(lower) / jnp.sqrt(ridge)))
        ridge = (
            np.tile(THRESHOLDS, inputs) ** strictness * noise * shares / (coefficients**2 + 1e-60)
        )
        fitted = Envelope(coefficients.reshape(inputs, TERMS), freedom, cost, noise, noise / spread)
        return jnp.clip(ridge, 1e-12, 1e20), fitted

    # Terms that stand in for one another are weak at first, so the thresholds come in slowly.
    strictness = np.minimum(np.arange(16) / 6, 1)
    history = jax.lax.scan(improve, jnp.full(inputs * TERMS, 1e-2, float), strictness)[1]
    last = member(history, -1)
    return last._replace(coefficients=last.coefficients.at[:, DEGREE:].max(STEEPEST_POLE))


def _basis(t: Float[Array, "..."]) -> Float[Array, "... terms"]:
    """Legendre polynomials of degree 1 and up, log t and log(1 − t)."""
    terms = [jnp.ones_like(t), 2 * t - 1]
    for k in range(1, DEGREE):
        terms.append(((2 * k + 1) * terms[1] * terms[k] - k * terms[k - 1]) / (k + 1))
    logarithms = jnp.log(jnp.maximum(t, 2.0**-53)), jnp.log1p(-jnp.minimum(t, 1 - 2.0**-53))
    return jnp.stack([*terms[1:], *logarithms], axis=-1)
