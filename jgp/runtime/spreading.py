"""Chains and starts side by side: on a CPU's cores, or in an accelerator's batches."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jgp.runtime.batching import batch_map, batch_size, map_rows, member, stacked
from jgp.runtime.compiling import Jitted, hot_jit
from jgp.runtime.cores import on_cores, one_blas_thread, require_wanted
from jgp.runtime.loops import progress_bar, rehearsing
from jgp.runtime.precision import is_traced, is_transformed, on_host

Item = TypeVar("Item")
T = TypeVar("T")

THREAD_BYTES = 2**28  # A larger member is better served by BLAS's threads, and by all the memory.


def spread(function: Jitted, shared: tuple, members: PyTree, bytes_each: int) -> PyTree:
    """`function(*shared, member)` along the leading axis of a pytree.

    On a CPU each member is one call of one program, so the number of cores changes no result.
    """
    count = len(jax.tree.leaves(members)[0])
    if is_transformed(shared, members) or batch_size(count, bytes_each) > 1:
        return in_one_call(function, shared, members, bytes_each)
    members = jax.device_get(members)
    each = [function.bound(*shared, member(members, index)) for index in range(count)]
    if rehearsing.get() or bytes_each > THREAD_BYTES:
        results = [call() for call in each]
    else:
        with one_blas_thread:
            results = on_cores(lambda call: jax.device_get(call()), each, count)
    return stacked(results)


@functools.partial(hot_jit, static=("function", "bytes_each"))
def in_one_call(function: Jitted, shared: tuple, members: PyTree, bytes_each: int) -> PyTree:
    """As `spread`, on one core or in batches."""
    return batch_map(functools.partial(function.function, *shared), members, bytes_each)


def each_on_cores(
    function: Callable[[Item], T],
    items: Sequence[Item],
    label: str,
    unit: str = " chunks",
    progress: bool | None = None,
) -> list[T]:
    """Apply a function to each concrete item, over the cores and with a bar."""

    def work(item: Item) -> T:
        require_wanted()
        result = jax.device_get(function(item))
        bar.update()
        return result

    if rehearsing.get() or not items:
        return [function(item) for item in items[:1]] * len(items)
    with progress_bar(label, progress, total=len(items), unit=unit) as bar, one_blas_thread:
        return on_cores(work, items, len(items) if jax.default_backend() == "cpu" else 1)


def tabulate(
    function: Callable[[PyTree], PyTree], rows: PyTree, label: str, progress: bool | None
) -> PyTree:
    """Apply a function along the leading axis of a pytree: over the cores, or in a traced loop."""
    rows = on_host(rows)
    first = function(member(rows, 0))
    if is_traced(first):
        return jax.lax.map(function, rows)
    rest = [member(rows, index) for index in range(1, len(jax.tree.leaves(rows)[0]))]
    return stacked([first, *each_on_cores(function, rest, label, " steps", progress)])


def spread_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, chunk: int, label: str
) -> PyTree:
    """`map_rows` for work that is long."""
    return map_rows(function, rows, chunk, functools.partial(each_on_cores, label=label))
