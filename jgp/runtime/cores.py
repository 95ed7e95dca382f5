"""The processor's cores: how many jgp may use, and threads that keep to that number."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from jgp.runtime.batching import batch_memory

Item = TypeVar("Item")

T = TypeVar("T")


class _Share(NamedTuple):
    """The cores of a thread that works beside others, and what calls its work off."""

    cores: int | None
    stops: tuple[threading.Event, ...]


_share = contextvars.ContextVar("share", default=_Share(None, ()))  # noqa: B039


def cores() -> int:
    """Those that this thread may use, which under a batch system is fewer than there are."""
    affinity = getattr(os, "sched_getaffinity", None)
    present = len(affinity(0)) if affinity else os.cpu_count() or 1
    return _share.get().cores or min(present, _allotted())


@functools.cache
def _allotted() -> int:
    """By SLURM, or by the quota of a control group."""
    slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cpu_count(), int(slurm)) if slurm.isdigit() and int(slurm) else cpu_count()


@contextlib.contextmanager
def as_worker() -> Iterator[None]:
    """For work whose caller has filled the other cores already, and shows the progress."""
    token = _share.set(_share.get()._replace(cores=1))
    try:
        yield
    finally:
        _share.reset(token)


def on_cores(function: Callable[[Item], T], items: Sequence[Item], most: int) -> list[T]:
    """Apply a function to each item, on at most `most` threads, which divide the cores."""
    count = min(len(items), cores(), most)
    if count <= 1:
        return list(map(function, items))
    share = _Share(cores() // count, (*_share.get().stops, threading.Event()))
    x64, memory, device = jax.enable_x64.value, batch_memory.value, jax.default_device.value

    def work(item: Item) -> T:
        _share.set(share)
        # Each thread has its own settings.
        with jax.enable_x64(x64), batch_memory(memory), jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(count, "jgp") as pool:
        try:
            return list(pool.map(work, items))
        finally:
            share.stops[-1].set()


def is_worker() -> bool:
    return _share.get().cores is not None


def require_wanted() -> None:
    """End a thread's work once its caller has failed or been interrupted."""
    if any(stop.is_set() for stop in _share.get().stops):
        raise CancelledError


class _OneBlasThread:
    """BLAS has one setting for the process, so the first thread in sets it and the last resets it.

    On small matrices its threads gain nothing, wait for one another, and change the rounding.
    """

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if self.inside == 0:
                self.limit = _blas().limit(limits=1)
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if self.inside == 0:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


@functools.cache
def _blas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  It loads JAX's BLAS, which must be there to be limited.

    return ThreadpoolController().select(user_api="blas")
