"""Where tasks run: on this machine's threads, or on a Dask cluster. Both are an `Executor`."""

import asyncio
import contextlib
import functools
import pickle
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax

from jgp.runtime.batching import batch_memory, memory_budget
from jgp.runtime.checks import as_count
from jgp.runtime.cores import cores, one_blas_thread
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

CLUSTER_QUEUE = 256  # tasks to keep on a cluster at the least, so that an adaptive one grows
MOST_IN_BATCH = 1024  # on each device. Rows are written as batches end, so a kill loses no more.


class Hardware(NamedTuple):
    """The devices of one worker, the bytes that a batch may fill on each, and the workers."""

    devices: int
    memory: int
    workers: int

    @classmethod
    def here(cls, memory: int | None) -> "Hardware":
        """That of this process, under the driver's `batch_memory`."""
        with batch_memory(memory):
            return cls(jax.local_device_count(), memory_budget(), workers=1)

    def batch_size(self, count: int, bytes_each: int, least: int = 1) -> int:
        """The size of equal batches that share `count` replicates and fit a worker's memory."""
        most = self.devices * min(max(least, self.memory // bytes_each), MOST_IN_BATCH)
        return -(-count // max(self.workers, -(-count // most)))


class Workers(NamedTuple):
    """An executor, how many tasks keep it busy, and how to wrap what many tasks take."""

    executor: Executor
    hardware: Hardware
    queue: Callable[[], int]
    send: Callable[[object], object]


class _Cluster(Executor):
    """Dask's own executor never answers if a result dies with its worker and the rerun fails."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.pending: weakref.WeakSet = weakref.WeakSet()

    def submit(
        self, function: Callable[..., T], /, *arguments: object, **keywords: object
    ) -> Future[T]:
        task = self.client.submit(function, *arguments, pure=False, **keywords)
        self.pending.add(task)

        async def fetch() -> T:
            try:
                return await task
            finally:
                task.release()  # or Dask would compute it again if its worker died

        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        return asyncio.run_coroutine_threadsafe(fetch(), loop)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self.client.cancel(list(self.pending))


@contextlib.contextmanager
def open_workers(client: "Client | None", threads: int | None) -> Iterator[Workers]:
    """On leaving, tasks that have not begun are cancelled."""
    with contextlib.ExitStack() as stack:
        if client is None:
            # Compiled calls release the GIL, so threads that share one executable fill the cores.
            count = cores() if threads is None else as_count(threads, "threads")
            stack.enter_context(one_blas_thread)
            keep_device = functools.partial(_use_device, jax.default_device.value)
            executor: Executor = ThreadPoolExecutor(count, "jgp-study", keep_device)
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
            hardware = Hardware.here(batch_memory.value)
            yield Workers(executor, hardware, lambda: 2 * count, lambda value: value)
        else:
            executor = _Cluster(client)
            stack.callback(executor.shutdown, wait=False)
            first = executor.submit(
                Hardware.here, batch_memory.value
            ).result()  # waits for a worker
            each = client.run(Hardware.here, batch_memory.value, on_error="ignore")
            # Tasks suit the largest. A smaller worker divides them by its own hardware.
            largest = max([first, *each.values()], key=lambda one: one.devices * max(one.memory, 1))
            hardware = largest._replace(workers=max(1, len(each)))

            def queue() -> int:
                return max(CLUSTER_QUEUE, 4 * sum(client.nthreads().values()))

            yield Workers(executor, hardware, queue, _pack)


def _use_device(device: jax.Device | None) -> None:
    """For the rest of this thread's life."""
    jax.default_device(device).__enter__()


def check_client(client: "Client | None", threads: int | None) -> None:
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    if client is not None and threads is not None:
        raise InputError("threads is for this machine. With a client, the cluster sets them.")
    if threads is not None:
        as_count(threads, "threads")


def received(sent: T | bytes) -> T:
    """Undo `send`. A worker keeps one copy, since each copy of a function would compile again."""
    return _unpack(sent) if isinstance(sent, bytes) else sent


def killed_its_workers(error: BaseException) -> bool:
    """Whether Dask gave a task up, since each worker that took it died."""
    return type(error).__name__ == "KilledWorker"


def once(cache: MutableMapping[int | None, Future], key: int | None, make: Callable[[], T]) -> T:
    """Make a value in the first thread that asks, while the others wait. Errors are not kept."""
    mine: Future = Future()
    held = cache.setdefault(key, mine)
    if held is mine:
        try:
            mine.set_result(make())
        except BaseException as error:
            cache.pop(key, None)
            mine.set_exception(error)
    return held.result()


def _pack(value: object) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"A source or method cannot go to the cluster: {error}.") from None


_unpack = functools.lru_cache(64)(pickle.loads)
