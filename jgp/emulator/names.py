"""Column names, taken from a DataFrame or a mapping and matched again at prediction."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jgp.runtime.checks import as_floats
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced

Names = tuple[str, ...] | None


def names_of(table: Any) -> Names:
    """The names of a table's columns, or of a named series. Positions do not count as names."""
    if isinstance(table, Mapping):
        labels = list(table)
    else:
        labels = list(getattr(table, "columns", [getattr(table, "name", None)]))
    if not labels or not all(isinstance(label, str) for label in labels):
        return None
    if len(set(labels)) < len(labels):
        raise InputError(f"The column names must differ, but they are {labels}.")
    return tuple(labels)


def values_of(table: Any, name: str, wanted: Sequence[str] | None = None) -> Any:
    """A table's numbers. If it has named columns, those `wanted`, in that order."""
    available = names_of(table)
    if available is None or not (isinstance(table, Mapping) or hasattr(table, "columns")):
        if wanted and hasattr(table, "index") and hasattr(table, "loc") and table.ndim == 1:
            labelled = set(wanted) <= set(table.index)  # one row of a DataFrame
            return table.loc[list(wanted)] if labelled else table
        return table
    missing = [column for column in wanted or () if column not in available]
    if missing:
        raise InputError(f"{name} lacks the columns {missing}. It has {list(available)}.")
    columns = [as_floats(table[column], f"{name}[{column!r}]") for column in wanted or available]
    shapes = {column.shape for column in columns}
    if len(shapes) > 1 or columns[0].ndim > 1:
        raise InputError(f"The columns of {name} must be vectors of one length, not {shapes}.")
    return (jnp if is_traced(columns) else np).column_stack(columns)
