"""One compiled program, and the bound on how many are kept."""

import collections
import contextlib
import gc
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jaxtyping import PyTree

from jgp.runtime import cache
from jgp.runtime.background import in_background, raise_if_interrupted
from jgp.runtime.cores import one_blas_thread, require_wanted

MOST_KEPT, LEAST_KEPT = 128, 8
MOST_MAPPINGS = 40_000  # A program takes up to 4,000, and Linux aborts a process at 65,530.
BLAS_BYTES = 2**25  # A program that works on less gains nothing from BLAS's threads.


class Program:
    """A function of arrays that have fixed shapes. `key` tells it from every other."""

    def __init__(
        self, function: Callable, key: Hashable, shapes: PyTree, options: dict[str, object]
    ) -> None:
        # JAX ties what it keeps to this new function, so all of it goes when the program does.
        self.jitted = jax.jit(function)
        self.key, self.shapes, self.options = key, shapes, options
        self.lock = threading.Lock()
        self.compiled: Future | None = None
        self.is_small: bool | None = None

    @property
    def is_ready(self) -> bool:
        compiled = self.compiled
        return compiled is not None and compiled.done() and not compiled.exception()

    def begin(self, announce: Callable[[], object]) -> None:
        """Read the program from disk, or else trace it and leave it to be compiled."""
        with self.lock:
            if self.is_ready:
                return
            if self.compiled is not None and not self.compiled.done():
                announce()
                return
            kept.make_room()
            path = cache.entry(description := cache.describe(self.key))
            found = cache.read(path)
            if found is None:
                announce()
                lowered = self.jitted.lower(*(_abstract(*one) for one in self.shapes))
                raise_if_interrupted()
                self.results = lowered.out_info
                if description is None and "callback" not in (text := lowered.as_text()):
                    # A fresh lambda is a new key, but seldom new code.
                    path = cache.entry(repr((self.options, self.shapes, text)).encode())
                    found = cache.read(path, lowered.out_tree)
            if found is None:
                options = self.options if jax.default_backend() == "cpu" else None
                self.compiled = in_background(
                    lambda: cache.compile_and_keep(lowered, options, path)
                )
            else:
                self.results, done = found.out_info, Future[jax.stages.Compiled]()
                done.set_result(found)
                self.compiled = done

    def wait(self) -> None:
        """Until it is compiled, or the work is called off."""
        compiled = cast(Future, self.compiled)
        while not wait([compiled], timeout=0.1).done:
            require_wanted()
            raise_if_interrupted()
        compiled.result()

    def run(self, *leaves: PyTree) -> PyTree:
        require_wanted()
        compiled = cast(Future, self.compiled).result()
        if self.is_small is None:
            memory = compiled.memory_analysis() if jax.default_backend() == "cpu" else None
            size = memory.argument_size_in_bytes + memory.temp_size_in_bytes if memory else np.inf
            self.is_small = size <= BLAS_BYTES
        if not self.is_small:
            return compiled(*leaves)
        with one_blas_thread:
            result = compiled(*leaves)
            for leaf in jax.tree.leaves(result)[:1]:  # They are all ready together.
                leaf.block_until_ready()
        return result

    def zeros(self, *_: PyTree) -> PyTree:
        """A stand-in for the result, which takes no memory."""

        def blank(result: jax.ShapeDtypeStruct) -> PyTree:
            if jax.dtypes.issubdtype(result.dtype, jax.dtypes.prng_key):
                return jax.random.wrap_key_data(jnp.zeros((*result.shape, 2), np.uint32))
            return np.broadcast_to(np.zeros((), result.dtype), result.shape)

        return jax.tree.map(blank, self.results)


class _Kept:
    """The programs that were used last. `jax.clear_caches()` drops them all."""

    def __init__(self) -> None:
        self.programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
        self.lock = threading.RLock()
        register_backend_cache(self, "jgp's programs")

    def get(self, key: Hashable, make: Callable[[], Program]) -> Program:
        with self.lock:
            if (program := self.programs.get(key)) is None:
                program = self.programs[key] = make()
                self._drop(len(self.programs) - MOST_KEPT)
            self.programs.move_to_end(program.key)
            return program

    def make_room(self) -> None:
        """Drop programs while the process is short of memory mappings."""
        with self.lock:
            while len(self.programs) > LEAST_KEPT and _mappings() > MOST_MAPPINGS:
                self._drop(len(self.programs) // 4)
                gc.collect()

    def cache_clear(self) -> None:
        with self.lock:
            self.programs.clear()

    def _drop(self, count: int) -> None:
        for _ in range(count):
            self.programs.popitem(last=False)


def _abstract(shape: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct:
    own = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(shape, own)


def _mappings() -> int:
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0


kept = _Kept()
