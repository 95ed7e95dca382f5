"""Data go to standard output, and messages, a line each, to standard error."""

import contextlib
import io
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

T = TypeVar("T")


def prepare_streams() -> None:
    """Write files and pipes in UTF-8, and never fail on a name that a terminal cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")


def tell(message: str) -> None:
    print("jgp:", " ".join(message.splitlines()), file=sys.stderr)


@contextlib.contextmanager
def gathered_notes() -> Iterator[list[str]]:
    """Notes wait until what was read has been stated, or until an error that they may explain."""
    notes: list[str] = []
    try:
        yield notes
    finally:
        for note in notes:
            tell(f"note: {note}")


def warning_printer() -> Callable[..., None]:
    """A `warnings.showwarning` that gives each message once."""
    seen = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell(f"warning: {message}")

    return show


def print_json(data: Mapping[str, object]) -> None:
    """Standard JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(data), indent=2, ensure_ascii=False, allow_nan=False))


def print_results(
    results: Mapping[str, T],
    record: Callable[[T], object],
    text: Callable[[T], str],
    as_json: bool,
) -> None:
    """A result for each output."""
    if as_json:
        print_json({name: record(result) for name, result in results.items()})
    else:
        print("\n\n".join(f"{name}, {text(result)}" for name, result in results.items()))


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
