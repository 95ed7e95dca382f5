"""The likelihood of many runs, as a product over blocks that each see only their neighbours. Pure.

This is Vecchia's (1988) approximation in the block form of Stein, Chi and Welty (2004). Each of the
likelihood's three statistics is a sum over blocks of its value for the block with its neighbours,
less its value for the neighbours alone. If every earlier run is a neighbour, the sum telescopes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jgp.kernels.pairs import Within
from jgp.model.factorisation import statistics
from jgp.model.likelihood import regression_of
from jgp.model.model import Model
from jgp.model.neighbours import embed, nearest
from jgp.model.runs import Runs


def make_blocks(
    model: Model, runs: Runs, order: Int[Array, " N"], count: int, size: int, neighbours: int
) -> tuple[Runs, Runs]:
    """`count` blocks, stacked, each with its neighbours last; and the runs that they count.

    Blocks are peeled off the end of an ordering, so each is conditioned on runs that remain. With
    more runs than they hold, those between two blocks are passed over, at a rate that thins the
    design evenly. The blocks then show the kernel at every scale.
    """
    places, measured = embed(model.kernel, runs.x)[order], runs.measured[order]
    ranks, held = jnp.cumsum(measured), count * size
    reaches = held * jnp.maximum(ranks[-1] / held, 1.0) ** np.linspace(1, 0, count) + 0.5

    def peel(left: Array, reach: Array) -> tuple[Array, tuple[Array, Array]]:
        left &= ranks <= reach
        rows, found = nearest(places, places[jnp.argmax(left)], left, size + neighbours)
        return left.at[rows[:size]].min(~found[:size]), (order[rows], found)

    rows, found = jax.lax.scan(peel, measured, reaches)[1]
    return jax.vmap(runs.take)(rows, found), runs.take(
        rows[:, :size].ravel(), found[:, :size].ravel()
    )


def block_statistics(model: Model, block: Runs, size: int) -> Float[Array, " 3"]:
    """One block's share of log|R|, log|FᵀR⁻¹F| and S, for a filled model."""

    def of(runs: Runs) -> Float[Array, " 3"]:
        correlations = model.kernel.product(model.kernel.prepare(Within(runs.x.T)))
        regression = regression_of(model, runs.regularised(), correlations)
        return jnp.where(jnp.any(runs.measured), statistics(regression), 0.0)

    if size == len(block.y):
        return of(block)
    return of(block) - of(block.take(np.arange(size, len(block.y))))
