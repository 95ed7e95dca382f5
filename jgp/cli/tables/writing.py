"""Writing CSV that a spreadsheet opens safely and `read_table` reads back."""

import csv
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

from jgp.cli.tables.cells import guard, is_number
from jgp.runtime.errors import InputError


def write_table(columns: Mapping[str, Iterable[Any]], stream: TextIO) -> None:
    """Write columns of numbers or text, with the fewest digits that give each float back."""
    cells = [list(map(_spell, column)) for column in columns.values()]
    lengths = dict(zip(columns, map(len, cells), strict=True))
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must have one length, not {lengths}.")
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(guard(_plain_newlines(name)) for name in columns)
    writer.writerows(zip(*cells, strict=True))


def _spell(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value))
    text = "" if value is None else _plain_newlines(str(value))
    return text if is_number(text) else guard(text)


def _plain_newlines(text: str) -> str:
    # Some versions of csv leave a carriage return unquoted, where it would start a new row.
    return text.replace("\r\n", "\n").replace("\r", "\n")
