"""A table that has been read, and the numbers in it."""

import difflib
import math
import re
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from jaxtyping import Float

from jgp.cli.tables.names import lines_named, listed, matching
from jgp.cli.tables.roles import reason_to_doubt, reason_to_leave_out
from jgp.runtime.cells import has_two_readings, is_missing, is_number, parse, shown_mark
from jgp.runtime.errors import InputError
from jgp.runtime.spelling import folded, tidied


@dataclass(frozen=True)
class Table:
    """Named columns of cells, as text, with the line of the file that each row came from.

    `decimal` is None if the file does not settle it. `notes` tell the user what was guessed or
    skipped. Wherever a method takes names, letter case and surrounding space do not matter.
    A column that was joined from a second file has, in `joined`, that file's source and its line
    for each of `lines`. A category has its `levels`, each with the number that stands for it. An
    output reads as NaN in the lines that are `failed` for it.
    """

    source: str
    names: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...] = field(repr=False)
    lines: tuple[int, ...] = field(repr=False)
    decimal: str | None = "."
    decimal_was_given: bool = False
    notes: tuple[str, ...] = ()
    has_header: bool = True
    joined: Mapping[str, tuple[str, Mapping[int, int]]] = field(default_factory=dict, repr=False)
    levels: Mapping[str, Mapping[str, float]] = field(default_factory=dict, repr=False)
    failed: Mapping[str, Collection[int]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return bool(matching(name, self.names))

    def find(self, name: str) -> str:
        """The table's own spelling of a name."""
        matches = matching(name, self.names)
        if len(matches) > 1:
            raise InputError(f"{self.source}: {name!r} could be any of {listed(matches)}.")
        if not matches:
            close = difflib.get_close_matches(name, self.names, 1) if self.has_header else []
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listed(self.names)}."
            raise InputError(f"{self.source} has no column {name!r}. {hint}")
        return matches[0]

    def cells(self, name: str) -> list[str]:
        index = self.names.index(self.find(name))
        return [row[index] for row in self.rows]

    def numbers(self, columns: str | Sequence[str]) -> Float[np.ndarray, "rows columns"]:
        """One finite column for each name, or an error that names the first bad cell."""
        names = self._find_all(columns)
        values = np.array([self._column(name) for name in names]).reshape(len(names), len(self)).T
        return np.ascontiguousarray(values)

    def values(self, name: str) -> Float[np.ndarray, " rows"]:
        """A column with NaN for each cell that is no number."""
        cells = self.cells(name)
        mark = self._mark(cells) or "."
        return np.array([parse(cell, mark) for cell in cells], float)

    def place(self, rows: Iterable[int], name: str = "") -> str:
        """The file and the lines in which these rows have that column."""
        source, lines = self.joined.get(name, (self.source, {}))
        own = (self.lines[row] for row in rows)
        return f"{source}, {lines_named([lines.get(line, line) for line in own])}"

    def keeping(self, keep: Iterable[bool]) -> "Table":
        keep = list(keep)
        rows, lines = tuple(compress(self.rows, keep)), tuple(compress(self.lines, keep))
        return replace(self, rows=rows, lines=lines)

    def with_levels(self, kinds: Mapping[str, object]) -> "Table":
        """With the columns of any categories among these kinds read by their levels."""
        levels = {
            self.find(name): dict(zip(map(str, kind.levels), kind.numbers, strict=True))
            for name, kind in kinds.items()
            if hasattr(kind, "levels") and hasattr(kind, "numbers") and name in self
        }
        return replace(self, levels=levels)

    def beside(self, other: "Table") -> "Table":
        """This table with the other's columns, row for row. Columns in both must agree."""
        if len(other) != len(self):
            raise InputError(
                f"{self.source} has {len(self)} runs and {other.source} has {len(other)}. "
                "The inputs and the outputs need a row for each run, in one order."
            )
        for name in (name for name in other.names if name in self.names):
            differ = np.array(self.cells(name)) != np.array(other.cells(name))
            differ &= ~np.isclose(self.values(name), other.values(name), rtol=1e-5, atol=0)
            for row in np.flatnonzero(differ)[:1]:
                raise InputError(
                    f"{self.place([row])} and {other.place([row])} differ in {name!r}. The second "
                    "file must hold the outputs of the first file's runs, in their order."
                )
        added = [name not in self.names for name in other.names]
        names = tuple(compress(other.names, added))
        rows = tuple((*a, *compress(b, added)) for a, b in zip(self.rows, other.rows, strict=True))
        origin = other.source, dict(zip(self.lines, other.lines, strict=True))
        return replace(
            self, names=self.names + names, rows=rows, joined=dict.fromkeys(names, origin)
        )

    def where(self, condition: str) -> "Table":
        """The rows that meet a condition such as set=train or status!=failed."""
        match = re.fullmatch(r"(.+?)(!=|==?)(.*)", condition, re.DOTALL)
        if not match:
            raise InputError(f"A filter has the form NAME=VALUE or NAME!=VALUE, not {condition!r}.")
        name, operator, wanted = match.groups()
        cells, text, number = self.cells(name), folded(wanted), parse(wanted.strip(), ".")

        def is_equal(cell: str) -> bool:
            same_number = number is not None and parse(cell, self.decimal or ".") == number
            return same_number or folded(cell) == text

        keep = [is_equal(cell) != (operator == "!=") for cell in cells]
        if not any(keep):
            raise InputError(
                f"{self.source} has no row with {condition!r}. "
                f"That column holds {listed(list(dict.fromkeys(cells)))}."
            )
        return self.keeping(keep)

    def choose_inputs(
        self,
        outputs: str | Sequence[str],
        inputs: str | Sequence[str] | None = None,
        ignore: str | Sequence[str] = (),
    ) -> tuple[list[str], list[str]]:
        """The names of the input columns, and notes for the user on the choice.

        Without `inputs`, these are the columns of numbers that are not outputs, ignored or run
        numbers. A bad cell in one of them is an error.
        """
        outputs, ignore = self._find_all(outputs), self._find_all(ignore)
        if inputs is not None:
            chosen = [name for name in self._find_all(inputs) if name not in ignore]
            for name in chosen:
                if name in outputs or chosen.count(name) > 1:
                    raise InputError(f"{name!r} is named twice among the inputs and outputs.")
            notes: list[str] = []
            self.numbers(chosen)
        else:
            chosen, notes = self._likely_inputs(
                [n for n in self.names if n not in (*outputs, *ignore, *self.joined)]
            )
        if not chosen:
            raise InputError(" ".join([f"{self.source} has no input columns.", *notes]))
        return chosen, notes

    def _likely_inputs(self, names: list[str]) -> tuple[list[str], list[str]]:
        columns = {name: self.cells(name) for name in names}
        chosen, notes = [], []
        for name in names:
            if reason := reason_to_leave_out(name, columns):
                notes.append(f"Column {name!r} is not an input: {reason}.")
                continue
            try:
                values = np.array(self._column(name))
            except InputError as error:
                raise InputError(f"{error} If the column is no input, give --ignore.") from None
            chosen.append(name)
            if reason := reason_to_doubt(name, values, name == self.names[0]):
                notes.append(
                    f"Column {name!r} is an input, though {reason}. If not, give --ignore."
                )
        return chosen, notes

    def _find_all(self, names: str | Sequence[str]) -> list[str]:
        return [self.find(name) for name in ([names] if isinstance(names, str) else names)]

    def _mark(self, cells: list[str]) -> str | None:
        # Columns pasted from different programs may differ in their marks.
        return self.decimal if self.decimal_was_given else shown_mark(cells) or self.decimal

    def _level(self, name: str, row: int, cell: str) -> float:
        levels = self.levels[name]
        if cell in levels:
            return levels[cell]
        number = parse(cell, self.decimal or ".")
        same = [level for level in levels if tidied(level) == tidied(cell)]
        same += [level for level in levels if number is not None and parse(level, ".") == number]
        alike = [level for level in levels if folded(level) == folded(cell)]
        if same or len(alike) == 1:
            return levels[(same or alike)[0]]
        raise InputError(
            f"{self.place([row], name)}, column {name!r}: {cell!r} is not one of its levels, "
            f"{listed(list(levels))}."
        )

    def _column(self, name: str) -> list[float]:
        cells = self.cells(name)
        if name in self.levels:
            return [self._level(name, row, cell) for row, cell in enumerate(cells)]
        if failed := self.failed.get(name):
            sound = iter(
                replace(self.keeping(n not in failed for n in self.lines), failed={})._column(name)
            )
            return [math.nan if line in failed else next(sound) for line in self.lines]
        settled = self._mark(cells)
        mark = settled or "."
        separator = "," if mark == "." else "."
        # 1,234 is taken for thousands only beside a cell such as 1,234.5 or 1,234,567.
        has_thousands = self.decimal_was_given or any(
            separator in cell and not has_two_readings(cell) and parse(cell, mark) is not None
            for cell in cells
        )
        values = []
        for row, cell in enumerate(cells):
            value = parse(cell, mark)
            unsettled = settled is None or (separator in cell and not has_thousands)
            if unsettled and has_two_readings(cell):
                fault = f"{cell!r} could have decimals or thousands. Give --decimal point or comma"
            elif value is None or not math.isfinite(value):
                fault = _fault(cell, value, mark)
            else:
                values.append(value)
                continue
            bad = np.flatnonzero(np.isnan(self.values(name)))
            rest = f" It has {len(bad)} bad cells: {self.place(bad, name)}." * (len(bad) > 1)
            raise InputError(f"{self.place([row], name)}, column {name!r}: {fault}.{rest}")
        return values


def _fault(cell: str, value: float | None, mark: str) -> str:
    shown = reprlib.repr(cell)
    if not cell:
        return "the value is missing. Fill it in or remove the row"
    if is_missing(cell):
        return f"{shown} marks a missing value or a failed run. Fill it in or remove the row"
    if value is not None:
        return f"{shown} is too large"
    if is_number(cell):
        return f"{shown} does not have the decimal mark {mark!r}. Mend it or give --decimal"
    return f"{shown} is not a number"
