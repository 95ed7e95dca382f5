"""Calling a simulator, one run at a time, here or in an executor's workers."""

import contextlib
import traceback
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, as_completed
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from jgp.inputs.gradients import read_gradients
from jgp.inputs.region import numbered
from jgp.runtime.checks import as_floats
from jgp.runtime.errors import InputError
from jgp.runtime.names import Names, OutputNames, names_of, values_of

Row: TypeAlias = np.ndarray | dict[str, np.ndarray]
"""A design of one run."""
Simulator: TypeAlias = Callable[..., object]

USUAL_WORKERS = 4  # of an executor that does not tell


class Client(Protocol):
    """Dask's."""

    def get_executor(self, *, pure: bool) -> Executor: ...

    def nthreads(self) -> Mapping[str, int]: ...


class Outcome(NamedTuple):
    """A run's outputs and their names, or else no outputs and why it failed."""

    y: Float[np.ndarray, " k"]
    names: Names
    failure: str = ""
    gradients: Float[np.ndarray, "k d"] | None = None

    @classmethod
    def failed(cls, cause: str) -> "Outcome":
        return cls(np.empty(0), None, cause)


def as_executor(executor: Executor | Client | None) -> tuple[Executor | None, int]:
    """With the number of runs that it makes at once."""
    if executor is None:
        return None, 1
    if isinstance(executor, Executor):
        return executor, getattr(executor, "_max_workers", USUAL_WORKERS)
    if not hasattr(executor, "get_executor"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    return executor.get_executor(pure=False), sum(executor.nthreads().values()) or USUAL_WORKERS


def outcomes(
    simulator: Simulator, rows: Mapping[int, Row], executor: Executor | None, gradients: bool
) -> Generator[tuple[int, Outcome], None, None]:
    """Each as soon as it is known. An error of the executor waits for the other runs."""
    if executor is None:
        yield from ((number, _run(simulator, row, gradients)) for number, row in rows.items())
        return
    with contextlib.ExitStack() as stack:
        numbers = {}
        for number, row in rows.items():
            numbers[future := executor.submit(_run, simulator, row, gradients)] = number
            stack.callback(future.cancel)
        for future in as_completed(numbers):
            if not future.cancelled() and future.exception() is None:
                yield numbers[future], future.result()
        for future in numbers:
            future.result()


def _run(simulator: Simulator, row: Row, gradients: bool) -> Outcome:
    try:
        result = simulator(row)
    except Exception as error:
        return Outcome.failed("".join(traceback.format_exception_only(error)).strip())
    if gradients and not (isinstance(result, tuple) and len(result) == 2):
        return Outcome.failed(f"It gave {result!r:.80}, and not a pair of outputs and gradients.")
    result, given = result if gradients and isinstance(result, tuple) else (result, None)
    slopes = None
    try:
        y = as_floats(values_of(result, "Its result"), "Its result").ravel()
        if gradients and np.isfinite(y).any():
            inputs = names_of(row) or numbered(np.shape(row)[1])  # type: ignore[arg-type]
            outputs = OutputNames(names_of(result), len(y))
            slopes = np.asarray(read_gradients(given, 1, inputs, outputs)[0])
    except InputError as error:
        return Outcome.failed(str(error))
    if not np.isfinite(y).any():
        return Outcome.failed(f"It gave {result!r:.80}.")
    return Outcome(np.asarray(y), names_of(result), "", slopes)
