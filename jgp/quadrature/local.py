"""What the fits inside a region share: a posterior on padded rows, a short search, and batching."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jgp.inference.descent import begin, descend
from jgp.model.model import Model
from jgp.model.posterior import Position, Posterior, Scalar, possible
from jgp.model.preparation import expand_model
from jgp.model.runs import scale_runs
from jgp.runtime.batching import batch_map, member


def posterior_in_cube(
    model: Model, x: Float[Array, "N d"], y: Float[Array, " N"], used: Bool[Array, " N"]
) -> Posterior:
    inputs = x.shape[1]
    runs = scale_runs(model.trend, x, y, used, jnp.tile(np.array([0.0, 1.0]), (inputs, 1)))
    return Posterior.of(expand_model(model, inputs), runs)


def fit_bytes(x: Float[np.ndarray | Array, "*cells N d"]) -> int:
    """Roughly what one fit to these rows holds in memory."""
    rows, inputs = x.shape[-2:]
    return 8 * rows**2 * (8 + 4 * inputs)


def climb(
    height: Callable[[Position], Scalar],
    starts: Float[Array, "starts p"],
    evaluations: int,
    tolerance: float,
    bytes_each: int,
) -> Position:
    """Maximise by L-BFGS from the best of the starts. A full `Mode` costs too much to repeat."""
    start = starts[jnp.argmax(possible(batch_map(height, starts, bytes_each)))]
    return jax.lax.while_loop(
        lambda search: ~search.stopped & (search.evaluations < evaluations),
        lambda search: descend(lambda position: -height(position), search, tolerance),
        begin(start),
    ).position


def map_wanted(
    function: Callable[[PyTree], PyTree],
    members: PyTree,
    wanted: Bool[Array, "*batch"],
    bytes_each: int,
) -> PyTree:
    """One batched call over all the leading axes of `wanted`, giving zeros where it is false."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(wanted.size, *leaf.shape[wanted.ndim :]), members)
    function = jax.jit(function)  # traced once, for its shapes and for the call
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, member(flat, 0)))

    def if_wanted(pair: tuple[PyTree, Array]) -> PyTree:
        return jax.lax.cond(pair[1], function, lambda _: zeros, pair[0])

    results = batch_map(if_wanted, (flat, wanted.ravel()), bytes_each)
    return jax.tree.map(lambda leaf: leaf.reshape(*wanted.shape, *leaf.shape[1:]), results)
