"""A curve along one oblique direction, as further terms of the trend. Pure.

A product kernel follows the axes, so a bend along a sum of inputs costs it dear. This is one term
of projection pursuit (Friedman and Stuetzle, 1981), found by generalised least squares.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.model.factorisation import Factorisation, solve_lower

Ridge = Float[Array, " d+2"]
"""A weight for each scaled input, an offset and the number of terms. Zeros are no ridge."""

TERMS, FIRST_TERMS = 32, 10
# Of the runs along the ridge, before tanh takes that line to (-1, 1). The search uses the first.
SPREADS = np.array([0.35, 0.15, 0.6])
ROUNDS = 6
NEGLIGIBLE = 1e-10  # of the greatest singular value


def curves(ridge: Ridge, unit: Float[Array, "m d"]) -> Float[Array, "m terms"]:
    """Cosines. Like the runs, they thin out towards the corners of the box."""
    along, orders = jnp.tanh(unit @ ridge[:-2] + ridge[-2]), np.arange(1, TERMS + 1)
    return jnp.where(orders <= ridge[-1], jnp.cos(np.pi * (along[:, None] + 1) / 2 * orders), 0.0)


def learn(
    fitted: Factorisation,
    unit: Float[Array, "N d"],
    known: Float[Array, "N k"],
    latent: Float[Array, " N"],
    used: Bool[Array, " N"],
    starts: Float[Array, "starts d"],
) -> tuple[Ridge, Float[Array, ""]]:
    """The ridge that best adds to the `known` terms under the fitted correlations, and its S."""

    def whiten(columns: Float[Array, "N c"]) -> Float[Array, "N c"]:
        return solve_lower(fitted.lower, jnp.where(used[:, None], columns, 0.0))

    def beyond(columns: Float[Array, "N c"]) -> Float[Array, "N c"]:
        whitened = whiten(columns)
        return whitened - trend @ (trend.T @ whitened)

    def along(direction: Float[Array, " d"], spread: Any, terms: Any) -> Ridge:
        weights = spread * direction / jnp.std(unit @ direction, where=used)
        return jnp.hstack([weights, -jnp.mean(unit @ weights, where=used), terms])

    def improve(ridge: Ridge, _: None) -> tuple[Ridge, tuple[Ridge, Array]]:
        """A Gauss-Newton step, at right angles to the ridge."""
        weights = ridge[:-2]
        values, slopes = jax.jvp(
            lambda at: curves(ridge.at[-2].set(at), unit), (ridge[-2],), (1.0,)
        )
        values = beyond(values)
        heights = jnp.linalg.lstsq(values, response, NEGLIGIBLE)[0]
        across = jnp.eye(len(weights)) - jnp.outer(weights, weights) / (weights @ weights)
        turns = beyond(slopes @ heights * (unit - 0.5) @ across)
        step = jnp.linalg.lstsq(jnp.hstack([turns, values]), response, NEGLIGIBLE)[0]
        moved = weights + across @ step[: len(weights), 0]
        squares = jnp.sum((response - values @ heights) ** 2)
        return along(moved, jnp.std(unit @ weights, where=used), ridge[-1]), (ridge, squares)

    def polish(first: Float[Array, "starts d+2"]) -> tuple[Ridge, Array]:
        ridges, squares = jax.lax.map(
            lambda one: jax.lax.scan(improve, one, length=ROUNDS)[1], first
        )
        best = jnp.unravel_index(jnp.nanargmin(squares), squares.shape)
        return ridges[best], squares[best]

    def errors(spread: Array) -> Float[Array, " terms"]:
        """The mean squared leave-one-out error with each number of terms."""
        axes = jnp.linalg.qr(beyond(curves(along(direction, spread, TERMS), unit)))[0]
        parts = jnp.hstack([response - jnp.cumsum(axes * (response.T @ axes), 1), axes, trend])
        gaps, own, rest = jnp.split(solve_lower(fitted.lower, parts, True), [TERMS, 2 * TERMS], 1)
        precision = (fitted.inverse_diagonal() - jnp.sum(rest**2, 1))[:, None]
        return jnp.mean((gaps / (precision - jnp.cumsum(own**2, 1))) ** 2, 0, where=used[:, None])

    trend, sizes, _ = jnp.linalg.svd(whiten(known), full_matrices=False)
    trend *= sizes > NEGLIGIBLE * sizes[0]
    response = beyond(latent[:, None])
    direction = polish(jax.vmap(along, (0, None, None))(starts, SPREADS[0], FIRST_TERMS))[0][:-2]
    spread, terms = divmod(jnp.nanargmin(jax.lax.map(errors, jnp.asarray(SPREADS))), TERMS)
    return polish(along(direction, jnp.asarray(SPREADS)[spread], terms + 1)[None])
