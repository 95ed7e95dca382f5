"""From tables to the runs that a command uses, with a statement of what was read."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

import jgp
from jgp.cli.cautions import about_inputs, about_runs
from jgp.cli.gradients import derivative_columns
from jgp.cli.loading import column_list, filtered, kinds_of, named_columns, open_table
from jgp.cli.ranges import open_ranges
from jgp.cli.streams import gathered_notes, tell
from jgp.cli.tables import Table
from jgp.cli.tables.failures import failed_outputs
from jgp.cli.tables.names import listed
from jgp.cli.tables.roles import reason_to_leave_out
from jgp.cli.tables.summaries import find_summaries
from jgp.runtime.cells import is_number
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from jgp.emulator.fit import Several

Columns = dict[str, Float[np.ndarray, " n"]]


class Runs(NamedTuple):
    table: Table
    x: Columns
    y: Columns


def runs_to_fit(options: Namespace) -> tuple[Runs, list[object] | None, list[str]]:
    """The runs, and the bounds of each input and any conditions if --ranges gives them."""
    with gathered_notes() as notes:
        given, conditions = (
            open_ranges(options.ranges, options, notes, False) if options.ranges else ({}, [])
        )
        lists = options.output, options.inputs, options.ignore
        asked = [[part.strip() for text in own or () for part in text.split(",")] for own in lists]
        wanted = [*chain(*asked, *filter(None, lists))]  # A name may hold a comma.
        table = _open(options, notes, list(given), asked[0], wanted, False)
        outputs, named, ignored = (column_list(table, names) for names in lists)
        ignored += [
            one
            for one in column_list(table, options.groups and [options.groups])
            if one not in named
        ]
        ignored += derivative_columns(table, options.gradients)
        outputs = outputs or _joined_outputs(table, ignored, options)
        ranges = {table.find(name): given[name] for name in given if name in table or not named}
        table = _screened(table, outputs, options, notes, options.allow_failed)
        table = table.with_levels(ranges or _text_columns(table, named))
        inputs, reasons = table.choose_inputs(outputs, named or list(ranges) or None, ignored)
        notes += reasons
        for name in inputs if given else ():
            if name not in ranges:
                raise InputError(f"{options.ranges} has no range for the input {name!r}.")
        runs = _stated(table, inputs, outputs, notes)
        if not (named or given):
            notes += about_inputs(table, runs.x, outputs)
    return runs, [ranges[name] for name in inputs] if given else None, conditions


def _text_columns(table: Table, names: Sequence[str]) -> dict[str, object]:
    """A category for each of these columns that holds no number."""
    found: dict[str, object] = {}
    for name in names:
        cells = table.cells(name)
        if len(levels := sorted(set(cells) - {""})) > 1 and not any(map(is_number, levels)):
            found[name] = jgp.inputs.Category(levels)
    return found


def runs_for(options: Namespace, saved: "Several") -> Runs:
    """Runs of the simulator that these saved emulators are of."""
    inputs, outputs = saved.input_names, saved.output_names
    allowed = saved.members[0].options.allow_failed and not options.skip_failed
    allowed |= getattr(options, "allow_failed", False)
    with gathered_notes() as notes:
        table = _open(options, notes, inputs, outputs, [], True)
        table = _screened(table, [table.find(name) for name in outputs], options, notes, allowed)
        return _stated(table.with_levels(kinds_of(saved)), inputs, outputs, notes)


def points_for(options: Namespace, saved: "Several") -> Runs:
    """Every row, as a point at which to predict."""
    inputs, outputs = saved.input_names, saved.output_names
    with gathered_notes() as notes:
        table = open_table(options.table, options, notes, inputs)
        table = filtered(_named(table, [inputs, [*inputs, *outputs]], notes, True), options)
        x = named_columns(table.with_levels(kinds_of(saved)), inputs)
        tell(f"read {_count(len(table), 'row')} from {table.source}. {_role(table, x, 'Input')}")
    return Runs(table, x, {})


def _open(
    options: Namespace,
    notes: list[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    others: Sequence[str],
    is_strict: bool,
) -> Table:
    """The table, with the table of outputs beside it if there is one."""
    table = open_table(options.table, options, notes, [*inputs, *outputs, *others])
    if options.results is None:
        return _named(table, [[*inputs, *outputs]] if inputs else [], notes, is_strict)
    results = open_table(options.results, options, notes, outputs, False)
    table = _named(table, [inputs, _numbered("x", table)], notes, is_strict)
    made_up: Sequence[str] = ["y"] if len(results.names) == 1 else _numbered("y", results)
    choices = [made_up] if {*outputs} <= {*made_up} else [outputs, made_up]
    return table.beside(_named(results, choices, notes, is_strict))


def _numbered(letter: str, table: Table) -> list[str]:
    return [f"{letter}{index + 1}" for index in range(len(table.names))]


def _named(table: Table, choices: list[Sequence[str]], notes: list[str], is_strict: bool) -> Table:
    """If there is no header, take the first choice of names that has one for each column."""
    if table.has_header:
        return table
    count = len(table.names)
    names = next((own for own in choices if len(own) == len(set(own)) == count), None)
    if is_strict and (names is None or not {*choices[0]} <= {*names}):
        raise InputError(
            f"{table.source} has no header and {_count(count, 'column')}, which cannot be matched "
            f"to {listed(choices[0])}. Add a header, or give --names."
        )
    table = replace(table, names=tuple(names or table.names))
    notes.append(
        f"{table.source} has no header, so its columns are taken as {listed(table.names)}."
    )
    return table


def _joined_outputs(table: Table, ignored: list[str], options: Namespace) -> list[str]:
    columns = {name: table.cells(name) for name in table.joined if name not in ignored}
    outputs = [name for name in columns if not reason_to_leave_out(name, columns)]
    if not outputs:
        raise InputError(
            f"{options.results} has no column that is clearly an output. Give --output."
        )
    return outputs


def _screened(
    table: Table, outputs: list[str], options: Namespace, notes: list[str], allowed: bool
) -> Table:
    """The table without summaries, filtered rows and, unless `allowed`, failed runs."""
    sure, doubted = ([], []) if options.all_rows else find_summaries(table)
    if sure:
        notes.append(
            f"{table.place(sure)}: left out as a summary of the runs. If not, give --all-rows."
        )
    if doubted:
        notes.append(
            f"{table.place(doubted)}: kept as a run, though it could be a summary of the others. "
            "If so, remove it."
        )
    table = filtered(table.keeping(~np.isin(np.arange(len(table)), sure)), options)
    failed = np.array([failed_outputs(table, name, options.all_rows) for name in outputs])
    if not failed.any():
        return table
    has_others = options.command == "update"  # So every new run may have failed.
    for name, own in zip(outputs, failed, strict=True):
        if own.all() and not has_others:
            table.numbers(name)  # raises, with the first cell's fault
    rows, faulty = np.flatnonzero(failed.any(axis=0)), np.flatnonzero(failed.any(axis=1))
    cells = [cell for j in faulty for cell in np.array(table.cells(outputs[j]))[failed[j]].tolist()]
    finding = (
        f"{table.place(rows, outputs[faulty[0]])}: {len(rows)} of the {len(table)} runs seem"
        f"{'s' * (len(rows) == 1)} to have failed, with {listed([*dict.fromkeys(cells)], 4)} for "
        f"{listed([outputs[j] for j in faulty], 4)}."
    )
    if allowed and (has_others or len(rows) < len(table)):
        notes.append(f"{finding} The emulator learns from them where runs fail.")
        lines = (set(np.array(table.lines)[own].tolist()) for own in failed)
        return replace(table, failed=dict(zip(outputs, lines, strict=True)))
    if not options.skip_failed or len(rows) == len(table):
        are_numbers = any(np.isfinite(table.values(outputs[j])[failed[j]]).any() for j in faulty)
        overrule = " If those numbers are true results, give --all-rows." * are_numbers
        remedies = ["--skip-failed to go on without such runs"]
        if "allow_failed" in options:
            remedies.append("--allow-failed to learn where runs fail")
        if has_others and len(rows) == len(table):
            del remedies[0]
        raise InputError(f"{finding} Give {', or '.join(remedies)}.{overrule}")
    notes.append(f"{finding} They are left out, so the emulator is a guess near them.")
    return table.keeping(~np.isin(np.arange(len(table)), rows))


def _stated(table: Table, inputs: Sequence[str], outputs: Sequence[str], notes: list[str]) -> Runs:
    columns = named_columns(table, [*inputs, *outputs])
    x, y = ({name: columns[name] for name in names} for names in (inputs, outputs))
    sources = dict.fromkeys([table.source, *(source for source, _ in table.joined.values())])
    used = set(map(table.find, columns))
    unused = [name for name in table.names if name not in used]
    tell(
        f"read {_count(len(table), 'run')} from {' and '.join(sources)}. "
        f"{_role(table, x, 'Input')} {_role(table, y, 'Output')}"
        + f" Left out: {listed(unused)}."
        * bool(unused)
    )
    notes += about_runs(table, x, y, unused)
    return Runs(table, x, y)


def _role(table: Table, columns: Columns, role: str) -> str:
    return f"{role}{'s' * (len(columns) > 1)}: {listed([table.find(name) for name in columns])}."


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"
