"""From a command's options to its runs, ranges and emulators, and checks on where it writes."""

import contextlib
import os
import re
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import jgp
from jgp.cli.streams import tell
from jgp.cli.tables import Table, read_table
from jgp.runtime.errors import InputError

_ENDS = (("low", "high"), ("min", "max"), ("lower", "upper"), ("minimum", "maximum"))


def open_table(path: str, options: Namespace, filtered: bool = True) -> Table:
    """A table, read as the options say. Its notes go to standard error."""
    settings = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal")}
    table = read_table(path, sheet=options.sheet if filtered else None, **settings)
    tell_notes(table.notes)
    for condition in (options.where or ()) if filtered else ():
        table = table.where(condition)
    return table


def tell_notes(notes: Sequence[str]) -> None:
    for note in notes:
        tell(f"note: {note}")


def ranges_of(table: Table) -> dict[str, tuple[float, float]]:
    """Each input's low and high, from a row for each input."""
    ends = next((pair for pair in _ENDS if all(end in table for end in pair)), None)
    labels = [name for name in ("name", "input", "parameter", "variable") if name in table]
    if ends is None or not labels:
        raise InputError(
            f"{table.source} must have the columns name, low and high, with a row for each "
            f"input. It has {', '.join(table.names)}."
        )
    ranges: dict[str, tuple[float, float]] = {}
    rows = zip(table.lines, table.cells(labels[0]), table.numbers(ends), strict=True)
    for line, name, (low, high) in rows:
        if not name or name in ranges:
            raise InputError(f"{table.source}, line {line}: each input needs a name of its own.")
        if not low < high:
            raise InputError(
                f"{table.source}, line {line}: {name!r} has low {low:g} and high {high:g}, "
                "but low must be below high."
            )
        ranges[name] = low, high
    return ranges


def column_list(table: Table, lists: Sequence[str] | None) -> list[str]:
    """The columns that a repeated option names. Commas separate them, unless a name holds one."""
    names = (
        name for text in lists or () for name in ([text] if text in table else text.split(","))
    )
    return list(dict.fromkeys(map(table.find, names)))


def named_columns(table: Table, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Columns under the names asked for, however the table spells them."""
    own = [table.find(name) for name in names]
    for name in own:
        if own.count(name) > 1:
            rivals = [asked for asked, found in zip(names, own, strict=True) if found == name]
            raise InputError(f"{table.source}: the column {name!r} cannot be each of {rivals}.")
    return dict(zip(names, table.numbers(own).T, strict=True))


def is_saved_emulator(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def each_output(fitted: Any) -> list[Any]:
    return [fitted] if isinstance(fitted, jgp.Emulator) else list(fitted)


def open_emulators(path: str, outputs: Sequence[str] | None) -> list[Any]:
    """The saved emulator of each output that is asked for, or else of all."""
    saved = {one.output_name: one for one in each_output(jgp.load(path))}
    header = Table(path, tuple(saved), (), ())
    return [saved[name] for name in column_list(header, outputs) or saved]


def check_destinations(options: Namespace, *sources: str | None) -> None:
    """Fail before a long fit, not after it, and never write over what is being read."""
    taken = [os.path.realpath(source) for source in sources if source]
    for flag in ("save", "report"):
        if (path := getattr(options, flag, None)) is None:
            continue
        if (target := os.path.realpath(path)) in taken:
            raise InputError(f"--{flag} would overwrite {path}, which this command uses.")
        taken.append(target)
        if os.path.isdir(target):
            raise InputError(f"--{flag} needs the name of a file, but {path!r} is a folder.")
        try:
            if os.path.isfile(target) or not os.path.exists(target):
                tempfile.TemporaryFile(dir=os.path.dirname(target)).close()
        except OSError as error:
            raise InputError(f"--{flag} cannot write {path}: {error.strerror}.") from None


@contextlib.contextmanager
def rows_as_lines(table: Table, earlier: int = 0) -> Iterator[None]:
    """Reword the library's row numbers as the table's lines, which follow `earlier` runs."""

    def place(row: str) -> str:
        if int(row) < earlier:
            return f"saved run {int(row) + 1}"
        return f"line {table.lines[int(row) - earlier]} of {table.source}"

    def reworded(message: Any) -> str:
        pair = r"Rows (\d+) and (\d+), counting from 0,"
        text = re.sub(pair, lambda m: f"The runs at {place(m[1])} and {place(m[2])}", str(message))
        text = re.sub(r"\bat row (\d+)", lambda match: f"at {place(match[1])}", text)
        return re.sub(r"\bcolumn \d+ \((.*?)\)(?=[ .,])", r"column '\1'", text)

    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest: show(reworded(message), *rest)  # type: ignore
    try:
        yield
    except InputError as error:
        raise InputError(reworded(error)) from None
    finally:
        warnings.showwarning = show
