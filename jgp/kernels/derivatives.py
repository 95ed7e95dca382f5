"""Covariances of a process and its gradient (Morris, Mitchell and Ylvisaker, 1993, section 2).

The derivative of a product over the inputs changes one factor, so each factor is differentiated
once for every pair of sites, and not for every pair of observations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.kernels.additions import _Wrapper
from jgp.kernels.factor import Factor
from jgp.priors import LogNormal, Parameter


class WithGradients(_Wrapper):
    """Another factor, for runs that have gradients.

    Attributes:
        gradient_nugget: for each input, the variance of the error in its derivative, over σ².
    """

    gradient_nugget: Parameter = LogNormal(-14.0, 7.0, pooling=0.8)


def covariances(kernel: Factor, x: Float[Array, "n d"]) -> Float[Array, "(1+d)*n (1+d)*n"]:
    """Of the values at the sites, then of their derivatives in the first input, and so on."""
    value, left, right, both = jax.vmap(_derivatives)(kernel, x.T)
    vanishes = jnp.abs(value) < 1e-100
    left, right, both = (own / jnp.where(vanishes, jnp.inf, value) for own in (left, right, both))
    ones, inputs = jnp.ones_like(value[:1]), len(value)
    rows, columns = jnp.concatenate([ones, left]), jnp.concatenate([ones, right])
    own = jnp.concatenate([0 * ones, both - left * right])
    blocks = rows[:, :, None] * columns.swapaxes(0, 1)
    blocks += jnp.eye(1 + inputs)[:, None, :, None] * own[:, :, None]
    return (jnp.prod(value, axis=0)[:, None] * blocks).reshape(-1, (1 + inputs) * len(x))


def variances(kernel: Factor, x: Float[Array, "n d"]) -> Float[Array, " (1+d)*n"]:
    """The diagonal of `covariances`."""
    return jax.vmap(lambda site: jnp.diag(covariances(kernel, site[None])), out_axes=1)(x).ravel()


def _derivatives(factor: Factor, sites: Float[Array, " n"]) -> tuple[Float[Array, "n n"], ...]:
    """k, and its derivatives in its first argument, in its second, and in both."""

    def in_first(second: Float[Array, " n"]) -> tuple[Array, Array]:
        return jax.jvp(lambda first: factor.value(first[:, None], second), (sites,), (ones,))

    ones = jnp.ones_like(sites)
    (value, left), (right, both) = jax.jvp(in_first, (sites,), (ones,))
    return value, left, right, both
