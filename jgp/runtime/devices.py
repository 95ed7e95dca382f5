"""A batch of independent members, shared among all the local devices."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jgp.runtime.batching import batch_memory, member


def across_devices(function: Callable[[PyTree], PyTree], members: PyTree, memory: int) -> PyTree:
    """Apply a function along a leading axis, whose length the number of devices must divide.

    A device's members share its `memory`, in bytes. With none, they run in turn.
    """
    each = len(jax.tree.leaves(members)[0]) // jax.local_device_count()

    def on_device(members: PyTree) -> PyTree:
        with batch_memory(memory // each):  # what is left for a member's own chains or regions
            if each == 1:
                return jax.tree.map(lambda leaf: leaf[None], function(member(members, 0)))
            return jax.vmap(function)(members) if memory else jax.lax.map(function, members)

    if jax.local_device_count() == 1:
        return on_device(members)
    mesh, split = Mesh(np.array(jax.local_devices()), ("device",)), PartitionSpec("device")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return sharded(members)


def fill_devices(count: int) -> int:
    """The least batch of at least `count` that the devices share evenly."""
    return count + -count % jax.local_device_count()
