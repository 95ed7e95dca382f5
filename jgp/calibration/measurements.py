"""What was measured, checked and put in one list."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jgp.emulator.emulator import Emulator
from jgp.inputs.description import read_points
from jgp.inputs.kinds import fidelity_in
from jgp.runtime.checks import as_floats, require_finite
from jgp.runtime.errors import InputError
from jgp.runtime.names import Frame, OutputNames, has_columns, labels_of, names_of


class Measurements(NamedTuple):
    """A row for each value.

    Attributes:
        settings: the distinct points at which they were made, with NaN for the unknown inputs.
        setting, output: for each value, its row of those, and its output.
    """

    settings: Float[np.ndarray, "S d"]
    setting: Int[np.ndarray, " M"]
    output: Int[np.ndarray, " M"]
    value: Float[np.ndarray, " M"]
    std: Float[np.ndarray, " M"] | None
    correlation: Float[np.ndarray, "M M"] | None


def as_measurements(
    first: Emulator,
    names: OutputNames,
    observed: object,
    std: object,
    covariance: ArrayLike | None,
    settings: object,
) -> Measurements:
    values, points = _as_table(observed, "observed", names), as_settings(first, settings)
    if len(points) not in (1, len(values)):
        raise InputError(f"settings has {len(points)} rows, but observed has {len(values)}.")
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"observed is infinite at row {row}, output {names[column]!r}.")
    rows, output = np.nonzero(~np.isnan(values))
    if len(rows) == 0:
        raise InputError("Every value of observed is missing.")
    if std is not None:
        table = _as_table(std, "std", names, len(values))
        if len(table) not in (1, len(values)):
            raise InputError(f"std has {len(table)} rows, but observed has {len(values)}.")
        std = np.broadcast_to(table, values.shape)[rows, output]
        for index in np.flatnonzero(~((std > 0) & (std < np.inf)))[:1]:
            raise InputError(
                f"std is {std[index]} at row {rows[index]}, output {names[output[index]]!r}, "
                "but must be positive. If the noise is not known, leave std out."
            )
    correlation = None
    if covariance is not None:
        if std is not None:
            raise InputError("Give std or covariance, not both.")
        std, correlation = _as_covariance(covariance, observed, names, ~np.isnan(values))
    points = np.broadcast_to(points, (len(values), points.shape[1]))[rows]
    _, firsts, setting = np.unique(np.nan_to_num(points), True, True, axis=0)
    order = np.argsort(firsts)
    return Measurements(
        points[firsts[order]],
        np.argsort(order)[setting],
        output,
        values[rows, output],
        std,
        correlation,
    )


def _as_covariance(
    given: ArrayLike, observed: object, names: OutputNames, present: Bool[np.ndarray, "rows k"]
) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, "M M"]]:
    """The standard deviations and the correlations of the values that are present.

    It is in the order of `observed`, row by row, whose columns may be named in any order.
    """
    matrix = np.atleast_2d(as_floats(given, "covariance"))
    labels = names_of(observed) if hasattr(observed, "columns") else labels_of(observed)
    columns = [*map(names.place, labels)] if labels else list(range(len(names)))
    own = present[:, columns]
    if matrix.shape == (len(columns),) * 2 and (len(own) == 1 or len(columns) != own.sum()):
        if set(named := names_of(given) or ()) == set(wanted := [names[at] for at in columns]):
            matrix = matrix[np.ix_(*[[*map(named.index, wanted)]] * 2)]
        matrix = np.kron(np.eye(len(own)), matrix)
    if matrix.shape == (own.size,) * 2:
        matrix = matrix[np.ix_(own.ravel(), own.ravel())]
    if matrix.shape != (own.sum(),) * 2:
        raise InputError(
            f"covariance has shape {np.shape(given)}, but must have a row and a column for each of "
            f"the {own.sum()} measurements, or for each column of observed."
        )
    require_finite(matrix, "covariance")
    rows, places = np.nonzero(own)
    order = np.lexsort((np.array(columns)[places], rows))
    std = np.sqrt(np.diag(matrix).clip(0))
    if not std.all():
        raise InputError(
            f"covariance must have a positive diagonal, but lacks it at row {std.argmin()}."
        )
    correlation = matrix / std / std[:, None]
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise InputError("covariance must be symmetric.")
    correlation = (correlation + correlation.T) / 2
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError(
            "covariance must be positive definite, but some combination of the measurements has "
            "no variance, or less than none. Add each measurement's own noise to its diagonal."
        )
    return std[order], correlation[np.ix_(order, order)]


def as_settings(first: Emulator, settings: object) -> Float[np.ndarray, "S d"]:
    """Points with the known inputs filled in, and NaN for the others."""
    names, kinds = first.input_names, first._kinds()
    found = fidelity_in(kinds)
    columns = {} if found is None else {found[0]: np.full(1, found[1]._number)}
    settings = {} if settings is None else settings
    if not has_columns(settings):
        raise InputError(f"settings must give values by name, such as {{{names[0]!r}: [1, 2]}}.")
    for name in cast(Iterable, settings):
        if name not in names and name not in range(len(names)):
            raise InputError(f"settings names {name!r}, but the inputs are {list(names)}.")
        index = names.index(name) if name in names else name
        own = {names[index]: np.atleast_1d(cast(ArrayLike, settings[name]))}
        columns[index] = read_points(own, "settings", kinds[index : index + 1], tuple(own), 1)[:, 0]
    if not columns:
        return np.full((1, len(names)), np.nan)
    points = cast(Array, _filled(columns, len(names), "The settings"))
    return np.asarray(first._inputs.of_own_level(points, "settings"))


def _filled(
    columns: Mapping[int, np.ndarray | Array], width: int, subject: str
) -> Float[np.ndarray, "rows width"]:
    """These columns in their places, and NaN elsewhere. One value serves every row."""
    if len(lengths := {len(column) for column in columns.values()} - {1}) > 1:
        raise InputError(f"{subject} must have one length, not {sorted(lengths)}.")
    table = np.full((max(lengths, default=1), width), np.nan)
    for index, column in columns.items():
        table[:, index] = column
    return table


def _as_table(
    given: object, name: str, names: OutputNames, rows: int | None = None
) -> Float[np.ndarray, "rows k"]:
    """A column for each output. Given the `rows`, one number or a column serves them all."""
    labels: Sequence[str] | None = (
        names_of(given) if hasattr(given, "columns") else labels_of(given)
    )
    if labels:
        columns = {
            names.place(label): as_floats(cast(Frame, given)[label], name).ravel()
            for label in labels
        }
        return _filled(columns, len(names), f"The columns of {name}")
    values = np.asarray(as_floats(given, name))
    is_column = len(names) == 1 or (values.shape == (rows,) and rows != len(names))
    table = values.reshape((-1, 1) if is_column else (1, -1)) if values.ndim < 2 else values
    if table.ndim != 2 or table.shape[1] not in (len(names), 1 if rows else len(names)):
        raise InputError(
            f"{name} has shape {values.shape}, but the emulator has {len(names):,} outputs. Give "
            "a column for each, with NaN where it was not measured, or give them by name."
        )
    return table
