"""One loop for concrete and traced work, with a progress bar when it can have one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from tqdm import tqdm

from jgp.runtime.precision import is_traced

State = TypeVar("State")


def progress_bar(label: str, progress: bool | None, **options: Any) -> tqdm:
    """A bar on stderr. With `progress=None` it shows on a terminal only, after a second."""
    disable = None if progress is None else not progress
    return tqdm(desc=label, disable=disable, delay=0 if progress else 1, leave=False, **options)


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Any],
    label: str,
    progress: bool | None,
) -> State:
    """Apply `step` while `unfinished(state)` holds.

    On concrete values this is a Python loop, which can be watched and interrupted. Under a
    transformation it is `lax.while_loop`, with no callback to the host.
    """
    with progress_bar(label, progress, unit=" rounds") as bar:
        while not is_traced(more := unfinished(state)):
            if not more:
                return state
            state = step(state)
            bar.update()
    return jax.lax.while_loop(unfinished, step, state)
