"""Threads for the compiler, which nothing can stop, and how Ctrl-C gets past them."""

import atexit
import collections
import contextlib
import gc
import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from types import FrameType

import jax

from jgp.runtime.cores import cores

_waiting: collections.deque[tuple[Future, Callable, bool]] = collections.deque()
_threads: set[threading.Thread] = set()
_lock, _most = threading.Lock(), cores()
_interrupted = threading.Event()


def in_background(work: Callable[[], object]) -> Future:
    """Do the work on one of as many threads as there are cores."""
    with _lock:
        _waiting.append((future := Future[object](), work, jax.enable_x64.value))
        if len(_threads) < _most:
            _threads.add(thread := threading.Thread(target=_serve, name="jgp", daemon=True))
            thread.start()
    return future


def _serve() -> None:
    while True:
        with _lock:
            if not _waiting:
                return _threads.remove(threading.current_thread())
            future, work, x64 = _waiting.popleft()
        try:
            with jax.enable_x64(x64):
                future.set_result(work())
        except Exception as error:
            future.set_exception(error)


@contextlib.contextmanager
def noting_interrupts() -> Iterator[None]:
    """Tracing runs callbacks in which Python drops a `KeyboardInterrupt`. This remembers it."""

    def note(number: int, frame: FrameType | None) -> None:
        _interrupted.set()
        signal.default_int_handler(number, frame)

    if not _is_main() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
        raise_if_interrupted()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _interrupted.clear()


def raise_if_interrupted() -> None:
    if _interrupted.is_set() and _is_main():
        raise KeyboardInterrupt


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _ends_by_interrupt() -> bool:
    return isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)


class _Exit:
    """Python aborts if it shuts down under a thread that is compiling.

    So an ordinary exit waits for the thread. After Ctrl-C, the process ends by that signal, as it
    would anyway, once every exit handler has run. `atexit` then drops this object.
    """

    def __call__(self) -> None:
        with _lock:
            _waiting.clear()
            threads = list(_threads)
        if not _ends_by_interrupt():
            for thread in threads:
                thread.join()

    def __del__(self) -> None:
        if _ends_by_interrupt() and any(thread.is_alive() for thread in list(_threads)):
            for file in (one for one in gc.get_objects() if issubclass(type(one), io.IOBase)):
                with contextlib.suppress(Exception):
                    file.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)


atexit.register(_Exit())
