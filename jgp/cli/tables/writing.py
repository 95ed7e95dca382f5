"""Writing CSV that a spreadsheet opens safely and `read_table` reads back."""

import csv
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import TextIO

from jgp.cli.tables.table import Table
from jgp.runtime.cells import as_cell, guard, is_missing, parse
from jgp.runtime.errors import InputError


def write_table(columns: Mapping[str, Iterable[object]], stream: TextIO) -> None:
    """Write columns of numbers or text, with the fewest digits that give each float back."""
    cells = [list(map(_spell, column)) for column in columns.values()]
    lengths = dict(zip(columns, map(len, cells), strict=True))
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must have one length, not {lengths}.")
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(guard, columns))
    writer.writerows(zip(*cells, strict=True))


def carried(table: Table, name: str, as_numbers: bool) -> list[object]:
    """A column to write again: as it was spelled, but for decimal commas, or as JSON's numbers."""
    cells, values = table.cells(name), table.values(name).tolist()
    # A code such as 007, or a long one, would not survive as a number.
    is_code = any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells)
    pairs = list(zip(cells, values, strict=True))
    if is_code or any(math.isnan(value) and not is_missing(cell) for cell, value in pairs):
        return list(cells)
    if as_numbers and not all(map(math.isnan, values)):
        return [int(cell) if re.fullmatch(r"-?\d+", cell) else value for cell, value in pairs]
    return [value if "," in cell and parse(cell, ".") != value else cell for cell, value in pairs]


def _spell(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value))
    return as_cell(value)
