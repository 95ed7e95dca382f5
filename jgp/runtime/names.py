"""Column names, taken from a DataFrame or a mapping, and matched wherever they come again."""

import re
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Protocol, SupportsIndex, TypeAlias, TypeGuard, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jgp.runtime.checks import as_floats
from jgp.runtime.errors import InputError, warn
from jgp.runtime.precision import is_traced

T = TypeVar("T")

Names = tuple[str, ...] | None


class Frame(Protocol):
    """As much of a DataFrame as marks one."""

    @property
    def columns(self) -> object: ...

    def __getitem__(self, name: str, /) -> object: ...


Tabular: TypeAlias = ArrayLike | Sequence[object] | Mapping[str, object] | Frame
"""Rows of values, or columns by name."""


class OutputNames(Sequence[str]):
    """The names that were given, or else y1, y2 and so on, which a field has too many to list."""

    def __init__(self, given: Names, count: int) -> None:
        self._given, self._count = given, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: SupportsIndex) -> str:  # type: ignore[override]
        return self._given[index] if self._given else f"y{range(self._count)[index] + 1}"

    def place(self, output: str | int) -> int:
        """That of a name or of an index."""
        if not isinstance(output, str):
            return range(self._count)[output]
        if self._given and output in self._given:
            return self._given.index(output)
        number = int(output[1:]) if re.fullmatch(r"y[1-9]\d*", output) else 0
        if self._given or not 0 < number <= self._count:
            raise InputError(f"There is no output {output!r}. They are {self[0]} to {self[-1]}.")
        return number - 1


def has_columns(table: object) -> TypeGuard[Frame]:
    return isinstance(table, Mapping) or hasattr(table, "columns")


def names_of(table: object) -> Names:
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


def values_of(table: object, name: str, wanted: Sequence[str] | None = None) -> object:
    """A table's numbers. If it has named columns, those `wanted`, in that order."""
    if (available := names_of(table)) is None or not has_columns(table):
        if (
            wanted
            and hasattr(table, "index")
            and hasattr(table, "loc")
            and getattr(table, "ndim", 0) == 1
        ):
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


def labels_of(argument: object) -> Names:
    """The names on an argument that has an entry for each input: its keys, or its rows' labels."""
    if isinstance(argument, Mapping):
        return names_of(argument)
    labels = list(getattr(argument, "index", [])) if hasattr(argument, "loc") else []
    return names_of(SimpleNamespace(columns=labels))


def by_input(argument: T, name: str, inputs: Names) -> T:
    """An argument's entry for each of the inputs in turn, if both have names.

    A table may have a row for each input or a column for each. Without names, order counts.
    """
    labels = labels_of(argument)
    if inputs and hasattr(argument, "columns") and not set(inputs) & set(labels or ()):
        columns = names_of(argument)
        if set(inputs) & set(columns or ()):
            argument, labels = getattr(argument, "T", argument), columns
    if labels is None:
        return argument
    if inputs and set(inputs) & set(labels):
        if missing := [one for one in inputs if one not in labels]:
            raise InputError(f"{name} lacks the inputs {missing}. It has {list(labels)}.")
        labels = inputs
    elif inputs:
        warn(f"{name} names {list(labels)}, not the inputs {list(inputs)}, so its order is used.")
    entries = cast(Frame, getattr(argument, "loc", argument))
    return cast(T, [entries[label] for label in labels])


def parameters_by_input(tree: PyTree, inputs: Names) -> PyTree:
    """A model or a kernel, with each parameter that has names put in the order of the inputs."""

    def arrange(path: PyTree, leaf: PyTree) -> PyTree:
        name = getattr(path[-1], "name", "kernel") if path else "kernel"
        return as_floats(by_input(leaf, name, inputs), name) if is_named(leaf) else leaf

    def is_named(node: object) -> bool:
        return labels_of(node) is not None

    if not any(map(is_named, jax.tree.leaves(tree, is_named))):
        return tree
    return jax.tree.map_with_path(arrange, tree, is_leaf=is_named)
