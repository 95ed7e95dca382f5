"""The errors and the warning that jgp raises."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class InputError(ValueError):
    """An argument cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """The input was valid, but the computation failed."""


class JgpWarning(UserWarning):
    """A result was returned, but it needs care."""


_OWN = "jgp", "equinox"
_muted = ContextVar("muted", default=False)


def warn(message: str) -> None:
    """Warn at the line of the first caller outside jgp."""
    if _muted.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OWN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JgpWarning, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop this thread's warnings, for work whose result the user will never see."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def ran_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)  # as XLA puts it


@contextlib.contextmanager
def labelled(label: str) -> Iterator[None]:
    """Say which of several things an `InputError` is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}{error}") from None
