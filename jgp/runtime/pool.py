"""A `while_loop` that, under `vmap`, stops working on the members that have finished.

JAX's own runs the whole batch until its slowest member ends. Most fits need one model and one
length of chain, and a few need several times that.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jgp.runtime.batching import member, select

State = TypeVar("State")

SMALLEST_POOL = 32  # Fewer members would leave an accelerator idle, and so save no time.


def while_loop(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """A quarter of the batch steps at a time: the unfinished ones with the fewest steps."""
    # A batching rule sees arguments alone, so what the functions close over is made one.
    programs = [jax.make_jaxpr(function)(state) for function in (unfinished, step)]
    leaves, structure = jax.tree.flatten(state)

    def test(constants: PyTree, leaves: PyTree) -> Array:
        return jax.core.eval_jaxpr(programs[0].jaxpr, constants[0], *leaves)[0]

    def advance(constants: PyTree, leaves: PyTree) -> PyTree:
        return jax.core.eval_jaxpr(programs[1].jaxpr, constants[1], *leaves)

    def plain(constants: PyTree, leaves: PyTree) -> PyTree:
        return jax.lax.while_loop(
            lambda one: test(constants, one), lambda one: advance(constants, one), leaves
        )

    def batched(size: int, mapped: PyTree, constants: PyTree, leaves: PyTree) -> PyTree:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        if size <= SMALLEST_POOL:
            return jax.vmap(plain, axes, axis_size=size)(constants, leaves), [True] * len(leaves)
        leaves = jax.vmap(lambda one: one, (axes[1],), axis_size=size)(leaves)
        places = max(SMALLEST_POOL, -(-size // 4))

        def running(leaves: PyTree) -> Array:
            return jax.vmap(test, (axes[0], 0))(constants, leaves)

        def if_running(constants: PyTree, leaves: PyTree) -> PyTree:
            return select(test(constants, leaves), advance(constants, leaves), leaves)

        def refilled(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            steps, leaves = state
            pool = jnp.lexsort((steps, ~running(leaves)))[:places]
            own = jax.tree.map(
                lambda one, is_mapped: jnp.asarray(one)[pool] if is_mapped else one,
                constants,
                mapped[0],
            )
            moved = jax.vmap(if_running, (axes[0], 0))(own, member(leaves, pool))
            leaves = [old.at[pool].set(new) for old, new in zip(leaves, moved, strict=True)]
            return steps.at[pool].add(1), leaves

        first = jnp.zeros(size, int), leaves
        leaves = jax.lax.while_loop(lambda state: running(state[1]).any(), refilled, first)[1]
        return leaves, [True] * len(leaves)

    loop = jax.custom_batching.custom_vmap(plain)
    loop.def_vmap(batched)
    return jax.tree.unflatten(structure, loop([one.consts for one in programs], leaves))
