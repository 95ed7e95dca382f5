"""The table of ranges: a row for each input, with its ends and perhaps its kind."""

import math
import re
from argparse import Namespace
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import jgp
from jgp.cli.loading import filtered, open_table
from jgp.cli.streams import gathered_notes, tell
from jgp.cli.tables import Table
from jgp.cli.tables.names import listed
from jgp.runtime.cells import is_number, parse
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from jgp.inputs.kinds import Kind
    from jgp.inputs.region import Region

_LABELS = ("name", "input", "parameter", "variable")
_ENDS = (
    ("low", "high"),
    ("min", "max"),
    ("lower", "upper"),
    ("minimum", "maximum"),
    ("lower_bound", "upper_bound"),
)
_KINDS = ("kind", "distribution")
_CONDITIONS = ("condition", "conditions")
_PLAIN = ("", "range", "uniform", "unif", "linear", "continuous")
_CALL = re.compile(r"(\w+)\s*\((.*)\)")
_CHOICES = "range, log, integer, log integer, category, fidelity, or a law such as normal(0, 1)"


def given_ranges(
    path: str | None, options: Namespace, is_main: bool = False
) -> "dict[str, object] | Region | None":
    """What `bounds` takes, or None if there is no table."""
    if path is None:
        return None
    with gathered_notes() as notes:
        ranges, conditions = open_ranges(path, options, notes, is_main)
        if is_main:
            within = f", where {' and '.join(conditions)}" * bool(conditions)
            tell(f"read the ranges of {listed(list(ranges))}{within}.")
    return jgp.inputs.Region(ranges, *conditions) if conditions else ranges


def open_ranges(
    path: str, options: Namespace, notes: list[str], is_main: bool
) -> tuple[dict[str, object], list[str]]:
    """What `bounds` takes for each input, and any conditions between them."""
    wanted = [*_LABELS, *chain(*_ENDS), *_KINDS, "levels", "costs", *_CONDITIONS]
    table = open_table(path, options, notes, wanted, is_main, any_comments=True)
    if not table.has_header and len(table.names) > 2 and not is_number(table.rows[0][0]):
        table = _as_parameter_file(table)
    table = filtered(table, options) if is_main else table
    ends = next((pair for pair in _ENDS if all(end in table for end in pair)), None)
    labels, kinds = ([name for name in names if name in table] for names in (_LABELS, _KINDS))
    if not labels or not (ends or kinds):
        raise InputError(
            f"{table.source} must have the columns name, low and high, with a row for each "
            f"input. It has {', '.join(table.names)}."
        )
    ranges: dict[str, object] = {}
    conditions: list[str] = []
    for column in (name for name in _CONDITIONS if name in table):
        conditions += filter(None, texts := table.cells(column))
        rows = zip(table.rows, texts, strict=True)
        table = table.keeping(not text or sum(map(bool, row)) > 1 for row, text in rows)
    for index, name in enumerate(table.cells(labels[0])):
        if not name or name in ranges:
            raise InputError(f"{table.place([index])}: each input needs a name of its own.")
        row = table.keeping(other == index for other in range(len(table)))
        ranges[name] = _entry(row, name, row.cells(kinds[0])[0] if kinds else "", ends)
    return ranges, conditions


def _entry(row: Table, name: str, kind: str, ends: tuple[str, str] | None) -> object:
    place, word = row.place([0]), kind.strip().lower()
    levels = row.cells("levels")[0] if "levels" in row else ""
    if word in ("category", "categorical", "fidelity") or (levels and not word):
        if word != "fidelity":
            return _made(place, "Category", _listed(levels))
        costs = _listed(row.cells("costs")[0]) if "costs" in row else []
        return _made(place, "Fidelity", _listed(levels), costs or None)
    if call := _CALL.fullmatch(word):
        return _made(place, "Distribution", *_law(place, *call.groups()))
    is_count = bool(re.fullmatch(r"(log[ _-]?)?int(eger)?|int(eger)?[ _-]?log", word))
    if word not in (*_PLAIN, "log", "logunif", "loguniform") and not is_count:
        raise InputError(f"{place}: {name!r} has the kind {kind!r}. Give {_CHOICES}.")
    if ends is None:
        raise InputError(f"{place}: {name!r} needs the columns low and high.")
    low, high = row.numbers(ends)[0].tolist()
    if not low < high:
        raise InputError(
            f"{place}: {name!r} has low {low:g} and high {high:g}, but low must be below high."
        )
    if is_count:
        return _made(place, "Integer", low, high, log="log" in word)
    return (low, high) if word in _PLAIN else _made(place, "Log", low, high)


def _listed(text: str) -> list[str]:
    cells = re.split(r"[;|]" if re.search(r"[;|]", text) else r"[,\s]", text)
    return [cell.strip() for cell in cells if cell.strip()]


def _law(place: str, name: str, text: str) -> tuple[str, tuple[float, ...]]:
    """SciPy's name and arguments. Three common laws take the parameters that people quote."""
    parsed = [parse(part, ".") for part in re.split(r"[,;\s]+", text.strip()) if part]
    numbers = [number for number in parsed if number is not None]
    if None in parsed or (name in ("normal", "lognormal", "uniform") and len(numbers) != 2):
        raise InputError(
            f"{place}: {name}({text}) needs its parameters as plain numbers, in order."
        )
    if name == "lognormal":
        return "lognorm", (numbers[1], 0.0, math.exp(numbers[0]))
    if name == "uniform":
        return name, (numbers[0], numbers[1] - numbers[0])
    return "norm" if name == "normal" else name, tuple(numbers)


def _made(place: str, kind: str, *arguments: object, **keywords: bool) -> "Kind":
    from jgp.inputs import kinds  # It loads JAX.

    try:
        return getattr(kinds, kind)(*arguments, **keywords)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _as_parameter_file(table: Table) -> Table:
    """SALib's layout: name, low, high, and perhaps a group and a distribution.

    For a normal or a lognormal, its low and high are a mean and a standard deviation.
    """

    def with_kind(row: tuple[str, ...]) -> tuple[str, ...]:
        word = "".join(row[4:5])
        return *row[:3], f"{word}al({row[1]} {row[2]})" if word in ("norm", "lognorm") else word

    rows = tuple(map(with_kind, table.rows))
    return replace(table, names=("name", "low", "high", "kind"), rows=rows)
