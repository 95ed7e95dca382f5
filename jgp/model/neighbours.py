"""Nearness between runs, in inputs that are scaled by their relevance. Pure."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.kernels import Factor

GAP = 0.1  # of an input's range: the step over which its relevance is measured


def embed(kernel: Factor, unit: Float[Array, "m d"]) -> Float[Array, "m d"]:
    """Coordinates whose squared distance is about 1 − R (Katzfuss, Guinness and Lawrence, 2022)."""

    def along(factor: Factor, values: Float[Array, " m"]) -> Float[Array, " m"]:
        relevance = jnp.sqrt(jnp.maximum(1 - factor.correlation(jnp.asarray(GAP)), 1e-14)) / GAP
        return relevance * factor.coordinate(values)

    return jax.vmap(along, (0, 1), 1)(kernel, unit)


def squared_distances(
    places: Float[Array, "m d"], others: Float[Array, "n d"]
) -> Float[Array, "m n"]:
    squares = jnp.sum(places**2, axis=1)[:, None] + jnp.sum(others**2, axis=1)
    return jnp.maximum(squares - 2 * places @ others.T, 0.0)


def nearest(
    places: Float[Array, "N d"], place: Float[Array, " d"], among: Bool[Array, " N"], count: int
) -> tuple[Int[Array, " count"], Bool[Array, " count"]]:
    """The nearest rows, in order, and which of them are `among` those allowed."""
    squares = jnp.where(among, jnp.sum((places - place) ** 2, axis=1), jnp.inf)
    # XLA selects in float32, but would sort all the rows in float64.
    least, rows = jax.lax.top_k(-squares.astype(jnp.float32), min(count, len(places)))
    absent = 0, count - len(rows)
    return jnp.pad(rows, absent).astype(int), jnp.pad(least > -jnp.inf, absent)


@functools.lru_cache(maxsize=4)
def shuffled(rows: int) -> Int[np.ndarray, " rows"]:
    """One fixed random order, in which any first few rows are spread like all of them."""
    return np.random.default_rng(0).permutation(rows)


def in_random_order(rows: int) -> Int[np.ndarray, " rows"]:
    """As `shuffled`, which saved fits rely on, but more rows leave the order of these as it is."""
    return np.argsort(np.random.default_rng(0).random(rows))


def first_of(
    order: Int[Array, " N"], among: Bool[Array, " N"], count: int
) -> tuple[Int[Array, " count"], Bool[Array, " count"]]:
    """The first rows in an order that are `among` those allowed, and which of them exist."""
    found = jnp.flatnonzero(among[order], size=count, fill_value=-1)
    return order[found], found >= 0
