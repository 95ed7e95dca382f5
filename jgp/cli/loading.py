"""From a command's options to its tables and emulators."""

import os
import re
from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

import jgp
from jgp.cli.tables import Table, read_table
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from jgp.emulator.emulator import Emulator
    from jgp.emulator.fit import Several
    from jgp.inputs.kinds import Kind


def open_table(
    path: str,
    options: Namespace,
    notes: list[str],
    wanted: Collection[str],
    is_main: bool = True,
    any_comments: bool = False,
) -> Table:
    """A table, read as the options say. --sheet and --names are for a command's main table."""
    settings = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal")}
    if is_main:
        names = options.names and [name.strip() for name in options.names.split(",")]
        settings |= {"sheet": options.sheet, "names": names}
    table = read_table(path, wanted=wanted, any_comments=any_comments, **settings)
    notes += table.notes
    return table


def filtered(table: Table, options: Namespace) -> Table:
    for condition in options.where or ():
        table = table.where(condition)
    return table


def column_list(table: Table, lists: Sequence[str] | None) -> list[str]:
    """The columns that a repeated option names. Commas separate them, unless a name holds one.

    A star in a name that the table lacks stands for any text.
    """
    names = (
        name for text in lists or () for name in ([text] if text in table else text.split(","))
    )
    return list(dict.fromkeys(table.find(own) for name in names for own in _starred(table, name)))


def _starred(table: Table, name: str) -> list[str]:
    if "*" not in name or name in table:
        return [name]
    pattern = ".*".join(map(re.escape, name.strip().split("*")))
    return [own for own in table.names if re.fullmatch(pattern, own, re.IGNORECASE)] or [name]


def named_columns(table: Table, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Columns under the names asked for, however the table spells them."""
    own = [table.find(name) for name in names]
    for name in own:
        if own.count(name) > 1:
            rivals = [asked for asked, found in zip(names, own, strict=True) if found == name]
            raise InputError(f"{table.source}: the column {name!r} cannot be each of {rivals}.")
    return dict(zip(names, table.numbers(own).T, strict=True))


def as_pairs(
    texts: Sequence[str] | None, flag: str, table: Table, outputs: Iterable[str]
) -> dict[str, tuple[float | None, float | None]]:
    """By output, from LOW,HIGH for all or NAME=LOW,HIGH for one. A blank side is open."""
    pairs: dict[str, tuple[float | None, float | None]] = {}
    for text in texts or ():
        name, _, pair = text.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in pair.split(","))
        except ValueError:
            raise InputError(
                f"{flag} must be LOW,HIGH or NAME=LOW,HIGH, as in 0,1 or 0, but is {text!r}."
            ) from None
        pairs |= dict.fromkeys([table.find(name)] if name else outputs, (low, high))
    return pairs


def is_saved_emulator(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def together(fitted: "Emulator | Several") -> "Several":
    """One output as several, so that the commands know one form."""
    return jgp.Emulators((fitted,)) if isinstance(fitted, jgp.Emulator) else fitted


def load_emulator(path: str) -> "Emulator | Several":
    """That of a saved calibration serves too."""
    from jgp.emulator.fit import load_with  # It loads JAX.

    return load_with(path, None, lambda emulator, _: emulator)


def open_emulators(path: str, outputs: Sequence[str] | None) -> "Several":
    """The saved `Emulators` or `JointEmulator`, of the outputs that are asked for or else all."""
    saved = together(load_emulator(path))
    if not (names := column_list(Table(path, saved.output_names, (), ()), outputs)):
        return saved
    if isinstance(saved, jgp.JointEmulator):
        return saved._only(names)
    return jgp.Emulators(tuple(saved[name] for name in names))


def kinds_of(saved: "Several") -> dict[str, "Kind"]:
    """By input, where the emulators know more than ranges."""
    return dict(zip(saved.input_names, saved.members[0].options.kinds or (), strict=False))


def as_written(
    columns: Mapping[str, np.ndarray], kinds: Mapping[str, "Kind"]
) -> dict[str, np.ndarray]:
    """Columns with their levels as text again, and their counts as whole numbers."""
    return {
        name: kinds[name].shown(values) if hasattr(kinds.get(name), "shown") else values
        for name, values in columns.items()
    }
