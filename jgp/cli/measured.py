"""The table of measurements: a row for each value, or a column for each output."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jgp.cli.loading import filtered, kinds_of, named_columns, open_table
from jgp.cli.runs import Columns
from jgp.cli.streams import gathered_notes, tell
from jgp.cli.tables import Table
from jgp.cli.tables.names import listed
from jgp.runtime.cells import is_missing
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from jgp.emulator.fit import Several

_LABELS, _VALUES = ("output", "name"), ("value", "observed", "measured")
_STDS = ("std", "sd", "sigma", "error", "uncertainty")


def read_measurements(
    options: Namespace, saved: "Several"
) -> tuple[Columns, Columns | float | None, Columns | None]:
    """`observed`, `std` and `settings`. A column that has an input's name is a setting."""
    outputs, inputs = saved.output_names, saved.input_names
    with gathered_notes() as notes:
        table = open_table(options.table, options, notes, [*outputs, *inputs, *_LABELS, *_VALUES])
        table = filtered(table, options).with_levels(kinds_of(saved))
        label, value, std = (
            next((name for name in names if name in table and name not in inputs), None)
            for names in (_LABELS, _VALUES, _STDS)
        )
        if label and value and value not in outputs:
            table, observed = _by_row(table, label, value, outputs, bool(options.output))
            own, used = dict.fromkeys(observed, std), [label, value]
        else:
            observed = {name: _with_gaps(table, name) for name in outputs if name in table}
            own = {name: f"{name}_std" if f"{name}_std" in table else std for name in observed}
            used = list(observed)
        if not observed:
            raise InputError(
                f"{table.source} must have the columns output, value and std, or a column for any "
                f"of {listed(outputs)}. It has {listed(table.names)}."
            )
        settings = named_columns(table, [name for name in inputs if name in table])
        stds = _stds(table, observed, own, options.std)
        count = sum(int(np.isfinite(values).sum()) for values in observed.values())
        used = list(map(table.find, filter(None, [*used, *own.values(), *settings])))
        unused = [name for name in table.names if name not in used]
        tell(
            f"read {count:,} measurement{'s' * (count != 1)} of {listed(list(observed))} from "
            f"{table.source}."
            + f" Known settings: {listed(list(settings))}." * bool(settings)
            + f" Left out: {listed(unused)}." * bool(unused)
        )
        notes += ["There is no std, so the size of the noise is learned."] * (stds is None)
    return observed, stds, settings or None


def _by_row(
    table: Table, label: str, value: str, outputs: Sequence[str], are_chosen: bool
) -> tuple[Table, dict[str, np.ndarray]]:
    """Rows of other outputs are an error, unless --output chose among them."""
    header = Table("The emulator", tuple(outputs), (), ())
    known = [cell in header for cell in table.cells(label)]
    for row in () if are_chosen else np.flatnonzero(~np.array(known))[:1]:
        raise InputError(
            f"{table.place([row])}: the emulator has no output {table.cells(label)[row]!r}. "
            f"It has {listed(outputs)}."
        )
    table = table.keeping(known)
    names, values = np.array(list(map(header.find, table.cells(label)))), _with_gaps(table, value)
    return table, {
        name: np.where(names == name, values, np.nan) for name in dict.fromkeys(names.tolist())
    }


def _with_gaps(table: Table, name: str) -> np.ndarray:
    present = np.array([not is_missing(cell) for cell in table.cells(name)], bool)
    values = np.full(len(table), np.nan)
    values[present] = table.keeping(present).numbers(name)[:, 0]
    return values


def _stds(
    table: Table, observed: dict, columns: dict, given: float | None
) -> Columns | float | None:
    """--std serves wherever the table has none."""
    if not any(columns.values()):
        return given
    read = {column: _with_gaps(table, column) for column in {*columns.values()} - {None}}
    stds = {}
    for name, column in columns.items():
        own = read.get(column, np.full(len(table), np.nan))
        stds[name] = own = np.where(np.isnan(own), given or np.nan, own)
        for row in np.flatnonzero(np.isfinite(observed[name]) & ~(own > 0))[:1]:
            raise InputError(f"{table.place([row])}: {name!r} needs a positive std, or give --std.")
    return stds
