"""All the inputs together: what `bounds` says of them, and their values read and written."""

from collections.abc import Iterable, Mapping, Sequence
from typing import cast, overload

import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtr

from jgp.inputs.kinds import Category, Distribution, Kind, PlacedCategory, Range
from jgp.inputs.laws import is_distribution
from jgp.inputs.levels import read_levels
from jgp.runtime.checks import as_floats, as_points
from jgp.runtime.errors import InputError
from jgp.runtime.names import Names, has_columns, names_of, values_of
from jgp.runtime.precision import is_traced, library_for

Kinds = tuple[Kind, ...]
Points = Float[np.ndarray, "m d"]
Columns = dict[str, np.ndarray]


def is_described(bounds: object) -> bool:
    """Whether it says more of some input than its low and its high."""
    entries = list(bounds.values()) if isinstance(bounds, Mapping) else bounds
    return any(map(_is_kind, entries if isinstance(entries, list | tuple) else [entries]))


def as_kinds(given: object, names: Names = None, inputs: int | None = None) -> Kinds:
    """A kind for each entry of `bounds`, which are in the order of the inputs."""
    entries: list = [given] if _is_kind(given) else list(cast(Iterable, given))
    if inputs == 1 and len(entries) == 2 and np.ndim(entries[0]) == 0 and not is_described(entries):
        entries = [entries]  # A lone input's (low, high) needs no list around it.
    if not entries or inputs not in (None, len(entries)):
        raise InputError(
            f"bounds has {len(entries)} entries, but there are {inputs or 'no'} inputs."
        )
    return tuple(as_kind(entry, column_name(index, names)) for index, entry in enumerate(entries))


def as_kind(entry: object, place: str) -> Kind:
    try:
        if isinstance(entry, Kind):
            return entry
        if is_distribution(entry):
            return Distribution.of(entry)
        if np.shape(cast(ArrayLike, entry)) != (2,):
            raise InputError(
                f"{entry!r} is not a (low, high), a Log, an Integer, a Category or a distribution."
            )
        return Range(*as_floats(entry, "A range").tolist())
    except InputError as error:
        raise InputError(f"In the bounds of {place}: {error}") from None


def box_of(kinds: Kinds) -> Float[np.ndarray, "d 2"]:
    return np.array([kind.ends for kind in kinds], float)


def column_name(index: int, names: Sequence[str] | None) -> str:
    return f"column {index}" + (f" ({names[index]})" if names else "")


def columns_of(
    table: object, name: str, names: Names, inputs: int | None = None
) -> list[ArrayLike]:
    """A table's columns as they are, which may be text. Named ones come in the given order."""
    available = names_of(table)
    if available and has_columns(table):
        if missing := [column for column in names or () if column not in available]:
            raise InputError(f"{name} lacks the columns {missing}. It has {list(available)}.")
        return [cast(ArrayLike, table[column]) for column in names or available]
    if hasattr(table, "iloc") and len(shape := list(getattr(table, "shape", ()))) == 2:
        return [table.iloc[:, index] for index in range(shape[1])]
    cells = np.asarray(values_of(table, name, names), object)
    if cells.ndim < 2:
        cells = cells.reshape((-1, 1) if inputs in (None, 1) else (1, -1))
    return list(cells.T)


def read_points(table: object, name: str, kinds: Kinds | None, names: Names, inputs: int) -> Points:
    """Checked points as numbers, with named columns put in the order of the inputs."""
    categories = [kind for kind in kinds or () if isinstance(kind, Category)]
    if getattr(getattr(table, "dtype", None), "kind", "O") in "fiub":
        # An older file's own `x` holds places, so a plain array means those to it, as it did.
        categories = [
            kind
            for kind in categories
            if np.any(abs(kind.labels - kind.numbers) > 0) and type(kind) is not PlacedCategory
        ]
    if kinds and categories and (isinstance(table, Mapping) or not is_traced(table)):
        columns = columns_of(table, name, names, inputs)
        if len(columns) != inputs:
            raise InputError(f"{name} has {len(columns)} columns, but there are {inputs} inputs.")
        read = [
            _read(kind if kind in categories else None, column, name, column_name(index, names))
            for index, (kind, column) in enumerate(zip(kinds, columns, strict=True))
        ]
        if len(shapes := {column.shape for column in read}) > 1 or read[0].ndim > 1:
            raise InputError(f"The columns of {name} must be vectors of one length, not {shapes}.")
        table = library_for(read).column_stack(read)
    points = as_points(values_of(table, name, names), name, inputs, names)
    for index, kind in enumerate(() if is_traced(points) else kinds or ()):
        faulty, reason = kind.faults(np.asarray(points)[:, index])
        for row in np.flatnonzero(faulty)[:1]:
            raise InputError(
                f"{name} is {points[row, index]:g} at row {row}, {column_name(index, names)}, "
                f"counting from 0, but {reason}."
            )
    return cast(Points, points)


def _read(
    kind: Kind | None, column: ArrayLike, name: str, place: str
) -> Float[np.ndarray | Array, "*m"]:
    if isinstance(kind, Category) and not is_traced(column):
        return read_levels(kind, column, name, place)
    return as_floats(column, f"In {name}, {place}")


@overload
def write_points(points: Points | Array, kinds: Kinds, names: tuple[str, ...]) -> Columns: ...
@overload
def write_points(points: Points | Array, kinds: Kinds, names: Names) -> np.ndarray | Columns: ...
def write_points(points: Points | Array, kinds: Kinds, names: Names) -> np.ndarray | Columns:
    """A dict of columns if there are names. Else an array, of objects if a level is text."""
    columns = [
        kind.shown(column) for kind, column in zip(kinds, cast(Points, points).T, strict=True)
    ]
    if names:
        return dict(zip(names, columns, strict=True))
    if all(column.dtype.kind in "fiub" for column in columns):
        return np.column_stack(columns).astype(float)
    return np.column_stack([column.astype(object) for column in columns])


def at_probabilities(kinds: Kinds, probabilities: Points | Array) -> Points:
    """Legal points, which follow the inputs' measure if the probabilities are uniform."""
    inside = np.asarray(probabilities).clip(1e-16, 1 - 1e-16)
    columns = [kind.quantile(own) for kind, own in zip(kinds, inside.T, strict=True)]
    return library_for(columns).column_stack(columns)


def within_ends(kinds: Kinds, probabilities: Points) -> Points:
    """As `at_probabilities`, with 0 and 1 at the box's ends. A distribution's may be infinite."""
    at_ends = [probabilities == 0, probabilities == 1]
    return np.select(at_ends, list(box_of(kinds).T), at_probabilities(kinds, probabilities))


def probabilities_of(kinds: Kinds, points: Points, name: str, names: Names) -> Points:
    """The inverse of `at_probabilities`. Points that share a level are spread over its share."""
    grid, columns = np.union1d(np.linspace(0, 1, 2**14 + 1), ndtr(np.linspace(-8, 8, 1025))), []
    for index, (kind, column) in enumerate(zip(kinds, points.T, strict=True)):
        values = at_probabilities((kind,), grid[:, None])[:, 0]
        slack, place = 1e-6 * np.ptp(kind.ends), column_name(index, names)
        for row in np.flatnonzero((column < values[0] - slack) | (column > values[-1] + slack))[:1]:
            raise InputError(f"{name} is outside the bounds at row {row}, {place}.")
        found = np.asarray(np.interp(kind.coordinate(column), kind.coordinate(values), grid))
        levels, counts = np.unique(values, return_counts=True)
        for level in np.intersect1d(levels[counts > 64], column):
            low, high = grid[values == level][[0, -1]]
            rows = np.flatnonzero(column == level)
            found[rows] = low + (high - low) * (np.arange(len(rows)) + 0.5) / len(rows)
        columns.append(found)
    return np.column_stack(columns)


def rule_of(
    kinds: Kinds, nodes: np.ndarray | Array, weights: np.ndarray | Array
) -> tuple[Points, Points]:
    """Each input's nodes and weights, a row for each, given a rule for its probability.

    Spare nodes repeat the last, with no weight.
    """
    rules = [kind.rule(np.asarray(nodes), np.asarray(weights)) for kind in kinds]
    size, library = max(len(nodes), *(len(own) for own, _ in rules)), library_for(rules)
    return (
        library.stack([library.pad(own, (0, size - len(own)), "edge") for own, _ in rules]),
        np.stack([np.pad(own, (0, size - len(own))) for _, own in rules]),
    )


def _is_kind(entry: object) -> bool:
    return isinstance(entry, Kind) or is_distribution(entry)
