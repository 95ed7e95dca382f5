"""A small tidy table, so that a study needs no pandas."""

import csv
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jgp.runtime.cells import as_cell
from jgp.runtime.errors import InputError
from jgp.runtime.files import naming_errors

if TYPE_CHECKING:
    from pandas import DataFrame

Row = dict[str, Any]

SHOWN = 40  # the most rows that a table prints


class Table:
    """Rows with named columns. `table[name]` is a column, and iterating gives rows as dicts.

    A value that a row lacks is NaN.
    """

    def __init__(self, rows: Iterable[Mapping[str, object]]) -> None:
        self._rows = list(rows)
        self.columns = tuple({name: None for row in self._rows for name in row})

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Row]:
        return ({name: row.get(name, math.nan) for name in self.columns} for row in self._rows)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise InputError(f"There is no column {name!r}. There are {', '.join(self.columns)}.")
        return np.array([row.get(name, math.nan) for row in self._rows])

    def where(self, **wanted: str | float | Sequence[str | float]) -> Self:
        """The rows in which each named column has the given value, or one of a list of values."""
        kept = np.ones(len(self), bool)
        for name, values in wanted.items():
            kept &= np.isin(self[name], values)
        return self._subset(np.flatnonzero(kept))

    def groups(self, name: str) -> dict[str, Self]:
        """The rows for each value of a column, in order of first appearance."""
        members: dict[str, list[int]] = {}
        for index, value in enumerate(self[name].tolist()):
            members.setdefault(value, []).append(index)
        return {value: self._subset(indices) for value, indices in members.items()}

    def to_pandas(self) -> "DataFrame":
        import pandas

        return pandas.DataFrame(list(self), columns=self.columns)

    def to_csv(self, path: str | os.PathLike) -> None:
        """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
        with naming_errors(path), open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(as_cell, self.columns))
            writer.writerows(
                [as_cell(row.get(name)) for name in self.columns] for row in self._rows
            )

    def to_markdown(self, digits: int = 4) -> str:
        """The whole table, with numbers to `digits` significant figures."""
        lines = [self.columns, *([_text(value, digits) for value in row.values()] for row in self)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)

    def __repr__(self) -> str:
        text = self._subset(range(min(len(self), SHOWN))).to_markdown()
        return text if len(self) <= SHOWN else f"{text}\n... and {len(self) - SHOWN} more rows"

    def _subset(self, indices: Iterable[int]) -> Self:
        subset = type(self)(self._rows[index] for index in indices)
        subset.columns = self.columns
        return subset


def _text(value: object, digits: int) -> str:
    text = f"{value:.{digits}g}" if isinstance(value, float) else str(value)
    return " ".join(text.replace("|", r"\|").split())
