"""Inputs that are dates or durations, which a fit counts in the unit that its runs had."""

from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import numpy as np

from jgp.inputs.description import column_name, columns_of
from jgp.runtime.names import Names, by_input, labels_of
from jgp.runtime.precision import is_traced
from jgp.runtime.times import as_times

T = TypeVar("T")
Units = tuple[str | None, ...] | None
"""For each input that holds times, their `Times.unit`."""


def units_of(x: object, names: Names) -> Units:
    each = [as_times(column) for column in _columns(x, "x", names, None)]
    return tuple(one and one.unit for one in each) if any(each) else None


def counted_points(x: T, name: str, names: Names, units: Units) -> T:
    """The same table, with numbers in the place of its times."""
    if not units or len(columns := _columns(x, name, names, len(units))) != len(units):
        return x
    columns = [
        _counted(column, f"In {name}, {column_name(index, names)}", unit)
        for index, (column, unit) in enumerate(zip(columns, units, strict=True))
    ]
    if names:
        return cast(T, dict(zip(names, columns, strict=True)))
    return cast(T, np.column_stack([np.asarray(column, object) for column in columns]))


def counted_bounds(bounds: T, names: Names, units: Units) -> T:
    """The same bounds, with numbers in the place of their times."""
    if not units or bounds is None or is_traced(bounds):
        return bounds
    if names and isinstance(bounds, Mapping) and set(bounds) & set(names):
        unit = dict(zip(names, units, strict=True))
        return cast(T, {n: _counted(own, "bounds", unit.get(n)) for n, own in bounds.items()})
    entries = cast(Sequence, by_input(bounds, "bounds", names) if labels_of(bounds) else bounds)
    if len(units) == 1:
        return cast(T, _counted(entries, "bounds", units[0]))
    if not hasattr(entries, "__len__") or len(entries) != len(units) or hasattr(entries, "columns"):
        return bounds
    return cast(
        T, [_counted(own, "bounds", unit) for own, unit in zip(entries, units, strict=True)]
    )


def _columns(x: object, name: str, names: Names, inputs: int | None) -> list:
    dtype = getattr(x, "dtype", None)
    if getattr(dtype, "kind", "O") not in "mMO" or (is_traced(x) and not isinstance(x, Mapping)):
        return []
    if isinstance(dtype, np.dtype) and dtype.kind != "O":  # As objects, some would be integers.
        table = np.asarray(x)
        shape = (-1, 1) if inputs in (None, 1) else (1, -1)
        return list((table if table.ndim == 2 else table.reshape(shape)).T)
    return columns_of(x, name, names, inputs)


def _counted(values: object, name: str, unit: str | None) -> object:
    times = as_times(values) if unit else None
    return times.counted(name, unit) if times else values
