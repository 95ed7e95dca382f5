"""One loop for concrete and traced work, with a progress bar when it can have one."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
from jaxtyping import ArrayLike, PyTree
from tqdm import tqdm

from jgp.runtime.cores import is_worker
from jgp.runtime.pool import while_loop
from jgp.runtime.precision import is_traced

State = TypeVar("State")

rehearsing = ContextVar("rehearsing", default=False)
"""Whether the work is only a dry run, to learn what it will need compiled."""

_silent, _notice = ContextVar("silent", default=False), threading.Lock()


def progress_bar(label: str, progress: bool | None, **options: object) -> tqdm:
    """A bar on stderr. With `progress=None` it shows after a second, if someone is watching."""
    shown = _is_watched() and not is_worker() if progress is None else progress
    options = {"delay": 0 if progress else 1} | options
    return tqdm(desc=label, disable=not shown or rehearsing.get(), leave=False, **options)


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """With `progress=False`, the block's compilation is silent too."""
    token = _silent.set(progress is False)
    try:
        yield
    finally:
        _silent.reset(token)


@contextlib.contextmanager
def compiling_notice() -> Iterator[None]:
    """A line that stands while the compiler is waited for. One serves all threads."""
    with contextlib.ExitStack() as stack:
        if _is_watched() and not _silent.get() and _notice.acquire(blocking=False):
            stack.callback(_notice.release)
            label = "jgp is compiling, once for each model and size"
            size = {"ncols": 60, "nrows": 20}  # A terminal that tells no size would show nothing.
            stack.enter_context(progress_bar(label, True, bar_format="{desc}...", **size))
        yield


def _is_watched() -> bool:
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], PyTree],
    label: str,
    progress: bool | None,
) -> State:
    """Apply `step` while `unfinished(state)` holds.

    On concrete values this is a Python loop, which can be watched and interrupted. Under a
    transformation it is a compiled loop, with no callback to the host.
    """
    if rehearsing.get() and not is_traced(unfinished(state)):
        return step(state)
    with progress_bar(label, progress, unit=" rounds") as bar:
        while not is_traced(more := unfinished(state)):
            if not more:
                return state
            state = step(state)
            bar.update()
    return while_loop(unfinished, step, state)


def when(condition: ArrayLike, work: Callable[[], State], otherwise: State) -> State:
    """`jax.lax.cond`, except that work which is known not to be wanted is never compiled."""
    if is_traced(condition):
        return jax.lax.cond(condition, work, lambda: jax.tree.map(jax.numpy.asarray, otherwise))
    return work() if condition else otherwise
