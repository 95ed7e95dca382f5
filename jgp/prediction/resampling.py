"""A few equally weighted draws that stand for many, in their derivative too. Pure."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

RIDGE = 1e-3


def resample(log_weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The draws at equal steps of the total weight."""
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights))
    return jnp.sum(cumulative < (jnp.arange(count)[:, None] + 0.5) / count, axis=1)


@jax.custom_jvp
def equal_weights(
    weights: Float[Array, " n"], positions: Float[Array, "n p"], chosen: Int[Array, " K"]
) -> Float[Array, " K"]:
    """1/K for each chosen draw, with a derivative that does the work of all n weights'."""
    return jnp.full(len(chosen), 1 / len(chosen), float)


@equal_weights.defjvp
def _equal_weights_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """A covariance over K draws alone is noisy. So every draw hands its change to the chosen ones.

    Their shares are kriging weights over the parameters, in which a prediction is smooth.
    """
    (weights, positions, chosen), change = jax.lax.stop_gradient(primals), tangents[0]
    centred = positions - weights @ positions
    scores = centred / jnp.sqrt((weights @ centred**2 + 1e-20) * max(positions.shape[1], 1))
    own, squares = scores[chosen], jnp.sum(scores**2, axis=1)
    products = own @ scores.T
    kernel = products + jnp.exp(products - (squares[chosen, None] + squares) / 2)
    gram = kernel[:, chosen] + RIDGE * jnp.eye(len(chosen))
    # Ordinary kriging: each draw's shares sum to 1, so the weights still do.
    solved = jnp.linalg.solve(gram, jnp.column_stack([kernel, jnp.ones(len(chosen))]))
    shares, level = solved[:, :-1], solved[:, -1:]
    shares += level * (1 - jnp.sum(shares, axis=0)) / jnp.sum(level)
    return equal_weights(*primals), shares @ change
