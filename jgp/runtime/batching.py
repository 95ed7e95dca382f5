"""How work is laid out on the device: batches, chunks of rows and padded sizes."""

from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jgp.runtime.errors import ran_out_of_memory
from jgp.runtime.precision import is_traced, is_transformed, on_host

T = TypeVar("T")

ACCELERATOR_BYTES = 2**31  # for one that does not tell its memory

batch_memory = jax.make_user_context(None)
"""`with batch_memory(size):` lets a batch fill `size` bytes. 0 runs its members in turn."""


def memory_budget() -> int:
    """The bytes that a batch may fill.

    A CPU is fastest on one member at a time, which stays in its cache. An accelerator wants as
    many as it holds, and gets a quarter of what JAX may use there, since the sizes are estimates.
    """
    if batch_memory.value is not None:
        return batch_memory.value
    if jax.default_backend() == "cpu":
        return 0
    limits = [(one.memory_stats() or {}).get("bytes_limit", 0) for one in jax.local_devices()]
    return min(limits) // 4 or ACCELERATOR_BYTES


def batch_size(count: int, bytes_each: int) -> int:
    """How many members to vectorise at once: the size of the fewest even batches that fit."""
    most = max(1, memory_budget() // max(bytes_each, 1))
    return max(1, -(-count // max(1, -(-count // most))))


def holds_all(count: int, bytes_each: int, arguments: object) -> bool:
    """Whether one batch is known to. Under a user's `vmap`, only a stated budget tells the room."""
    known = batch_memory.value is not None or not is_transformed(arguments)
    return known and batch_size(count, bytes_each) == count


def within_memory(work: Callable[[], T]) -> T:
    """Do the work, and again with half the budget for as long as the device runs out of memory."""
    try:
        return work()
    except RuntimeError as error:
        if not ran_out_of_memory(error) or memory_budget() < 2**20:
            raise
    with batch_memory(memory_budget() // 2):
        return within_memory(work)


def chunk_size(in_cache: int, bytes_each: int) -> int:
    """The rows for `map_rows`: those that suit a CPU's cache, or the power of 4 that fits."""
    most = min(memory_budget() // bytes_each, 2**20)
    return max(in_cache, 4 ** ((most.bit_length() - 1) // 2) if most else 0)


def batch_map(function: Callable[[PyTree], PyTree], members: PyTree, bytes_each: int) -> PyTree:
    """Apply a function along the leading axis of a pytree, `batch_size` members at a time."""
    count = len(jax.tree.leaves(members)[0])
    size = batch_size(count, bytes_each)
    if size == 1:
        return jax.lax.map(function, members)
    # The last member fills up the last batch, which spares a second compilation for it.
    batch, place = np.divmod(np.arange(count), size)
    indices = np.minimum(np.arange((batch[-1] + 1) * size).reshape(-1, size), count - 1)
    return member(jax.lax.map(jax.vmap(function), member(members, indices)), (batch, place))


def member(members: PyTree, index: PyTree) -> PyTree:
    """One member, or a selection, of a pytree that is stacked along its leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], members)


def stacked(trees: Sequence[T]) -> T:
    """Pytrees of one structure as one, along a new leading axis."""
    library: ModuleType = jnp if is_traced(trees) else np
    return jax.tree.map(lambda *leaves: library.stack(leaves), *trees)


def layout(tree: object) -> Hashable:
    """Equal for pytrees that can be `stacked`."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def select(condition: ArrayLike, chosen: PyTree, other: PyTree) -> PyTree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def bucket(count: int) -> int:
    """The padded size of `count` runs. Nearby counts share it, and so share a compilation."""
    step = max(8, 2 ** count.bit_length() // 16)
    return max(step, -(-count // step) * step)


def pad_rows(rows: PyTree, size: int) -> PyTree:
    """Repeat the last row up to `size` rows, so that padding is always a valid input."""
    if len(rows) == size:
        return rows
    library: ModuleType = jnp if is_traced(rows) else np
    return library.pad(rows, [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1), mode="edge")


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, chunk: int, each: Callable = map
) -> PyTree:
    """Apply a row-wise function to a pytree of rows, at most `chunk` at a time.

    Chunks have few distinct sizes, so a jitted function seldom compiles again. Concrete results
    gather on the host, and `each` may take the place of `map` over their chunks.
    """
    count = len(jax.tree.leaves(rows)[0])
    least = 1 if count == 1 or is_transformed(rows) else 16
    size = min(chunk, max(least, 4 ** -(-(count - 1).bit_length() // 2)))
    if count == size:
        return on_host(function(rows))
    chunks = -(-count // size)
    chunked = jax.tree.map(
        lambda leaf: pad_rows(leaf, chunks * size).reshape(chunks, size, *leaf.shape[1:]), rows
    )
    first = function(member(chunked, 0))
    if not is_traced(first):
        parts = [first, *each(lambda index: function(member(chunked, index)), range(1, chunks))]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    if chunks == 1:
        return member(first, slice(count))
    results = jax.lax.map(jax.checkpoint(function), chunked)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
