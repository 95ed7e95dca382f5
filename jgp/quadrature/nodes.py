"""The integral of a cheap surface over the unit cube, on Sobol' nodes drawn to its mass. Pure."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.model.posterior import Scalar
from jgp.quadrature.sobol import sobol
from jgp.runtime.batching import batch_map

Height = Callable[[Float[Array, "m d"]], Float[Array, " m"]]

BLOCK, BLOCKS = 2048, 8
PASSES = 8
HEAVIEST = 64  # No node counts for more than this one does, so that a pass cannot collapse.


class Focus(NamedTuple):
    """A mean, and the Cholesky factor of a covariance."""

    mean: Float[Array, " d"]
    lower: Float[Array, "d d"]

    @classmethod
    def even(cls, inputs: int) -> "Focus":
        return cls(jnp.full(inputs, 0.5, float), jnp.eye(inputs) / 12**0.5)

    def place(self, unit: Float[Array, "m d"]) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
        """Points for these uniform ones, and the volume that each stands for.

        Each input in turn is a Student t with 2 degrees of freedom, given those before it and cut
        off at the faces (as in Genz 1992). Its scale grows without limit as the mass evens out.
        """

        def draw(scores: Array, axis: Array) -> tuple[Array, tuple]:
            row = self.lower[axis]
            middle = jnp.clip(self.mean[axis] + scores @ row, 0.0, 1.0)
            scale = row[axis] / jnp.sqrt(jnp.maximum(1 - 12 * row[axis] ** 2, 0.01))
            ends = jnp.stack([-middle, 1 - middle]) / scale
            low, high = ends / jnp.sqrt(2 + ends**2)
            level = low + (high - low) * unit[:, axis]
            t = level * jnp.sqrt(2 / (1 - level**2))
            x = jnp.clip(middle + scale * t, 2.0**-40, 1 - 2.0**-40)
            scores = scores.at[:, axis].set((x - self.mean[axis] - scores @ row) / row[axis])
            return scores, (x, scale * (high - low) * (2 + t**2) ** 1.5 / 2)

        _, (x, slopes) = jax.lax.scan(draw, jnp.zeros_like(unit), jnp.arange(len(self.mean)))
        return x.T, jnp.prod(slopes, axis=0) / len(unit)


def find_focus(height: Height, inputs: int) -> Focus:
    """The moments of |height|, by adaptive importance sampling (Koblents and Míguez 2015)."""
    unit = sobol(jax.random.key(1), jnp.arange(BLOCK), inputs, BLOCK)

    def narrow(_: int, focus: Focus) -> Focus:
        x, volumes = focus.place(unit)
        masses = jnp.abs(height(x)) * volumes
        masses = jnp.minimum(masses, jax.lax.top_k(masses, HEAVIEST)[0][-1])
        masses /= jnp.sum(masses)
        centred = x - masses @ x
        lower = jnp.linalg.cholesky((masses * centred.T) @ centred)
        found = jnp.all(jnp.isfinite(lower))
        return Focus(jnp.where(found, masses @ x, focus.mean), jnp.where(found, lower, focus.lower))

    return jax.lax.fori_loop(0, PASSES, narrow, Focus.even(inputs))


def integrate(height: Height, focus: Focus, node_bytes: int) -> tuple[Scalar, Scalar]:
    """The integral, and a bound on its variance: that which independent blocks would leave."""
    total = BLOCK * BLOCKS
    unit = sobol(jax.random.key(2), jnp.arange(total), len(focus.mean), total)

    def block(unit: Float[Array, "m d"]) -> Scalar:
        x, volumes = focus.place(unit)
        return height(x) @ volumes

    means = batch_map(block, unit.reshape(BLOCKS, BLOCK, -1), BLOCK * node_bytes)
    return jnp.mean(means), jnp.var(means, ddof=1) / BLOCKS
