"""Telling the runs from the titles, units, comments and footers around them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import takewhile

from jgp.cli.tables.files import Row
from jgp.cli.tables.header import SAMPLE, are_names, as_header, find_header, lines_up, typical_runs
from jgp.cli.tables.names import bare, is_unit, lines_named
from jgp.runtime.cells import is_missing, is_number
from jgp.runtime.errors import InputError

_RULE = re.compile(r"[-=_+:|~─═]{3,}")


def arrange(
    rows: list[Row],
    source: str,
    names: Sequence[str] | None,
    wanted: Collection[str],
    any_comments: bool,
) -> tuple[list[str] | None, list[Row], list[str]]:
    """The names if there are any, the runs cut to their width, and a note on what was skipped."""
    content = [row for row in rows if not _RULE.fullmatch("".join(row.cells))]
    if not (typical := typical_runs(content)):
        where = f" among its first {SAMPLE}" * (len(content) > SAMPLE)
        raise InputError(f"{source} has no rows of numbers{where}.")
    found = find_header(content, typical, wanted) or _numbered_header(content[0], typical)
    if any_comments and found and found.is_comment and not {*map(bare, found.cells)} & {*wanted}:
        found = None
    asked, notes = {*map(bare, wanted)}, []
    if not (names or any_comments):
        _refuse_runs_across(found, content, typical, asked, source)
    if found and not names and len(found.filled) == 1 and not lines_up(found, typical):
        # Names may be separated unlike the runs. With no comment mark, so may a title's words.
        cut = as_header(found._replace(is_comment=True), typical)
        if lines_up(cut, typical) and are_names(cut) and asked & {*map(bare, cut.cells)}:
            found = cut
            notes.append(
                f"{source}: line {cut.line} is taken as the header, though it is not separated as "
                "the runs are. If it is a title, give --names."
            )
    header = found if found and lines_up(found, typical) else None
    width = len(header.cells) if header else max(run.width for run in typical)
    if names:
        if not lines_up(Row(0, list(names)), typical):
            raise _misaligned(source, typical[0], f"--names has {len(names)}", "Give one for each")
        width, origin = len(names), "--names"
    elif found and not header:
        fault = f"the header on line {found.line} has {found.width}"
        if found.is_comment or found.width < width - 1:
            fault = f"no line above it has a name for each (line {found.line} comes closest)"
        remedy = "Mend the header, or give --names with a name for each cell, or --delimiter"
        raise _misaligned(source, typical[0], fault, remedy)
    else:
        origin = f"the header on line {header.line}" if header else f"line {typical[0].line}"

    runs = _runs_below(found.line if found else 0, content, typical[0], any_comments)
    if header:
        _refuse_other_headers(header, content, typical, source)
    used = {row.line for row in runs} | ({header.line} if header and not names else set())
    passed = [
        row.line
        for row in rows
        if row.line not in used
        and (not row.is_comment or (row.has_number and row.line > (found.line if found else 0)))
    ]
    notes += [f"{source}: skipped {lines_named(passed)} (neither names nor a run)."] * bool(passed)
    own = list(names) if names else header.cells if header else None
    return own, _to_width(runs, width, origin, source), notes


def _refuse_runs_across(
    header: Row | None, rows: list[Row], typical: list[Row], asked: set[str], source: str
) -> None:
    """The names that were asked for may label rows, under a header of the runs' labels or none."""
    # Its corner can be a name too. But a list of measurements has such a corner, and few numbers.
    corner = sum(map(is_number, typical[0].cells)) > 2
    if header and asked & {*map(bare, header.cells[corner:])}:
        return
    labels: Counter[str] = Counter()
    for row in rows[:SAMPLE]:
        if row.has_number and not row.is_comment:
            words = " ".join(takewhile(lambda cell: not is_number(cell), row.filled))
            labels.update({bare(label.rstrip(":= ")) for label in (*row.filled[:2], words)})
    if corner and any(labels[name] == 1 for name in asked if name and not is_number(name)):
        raise InputError(
            f"{source} has its names down the side, and its runs lie across. "
            "Transpose it, so that each row is a run."
        )


def _numbered_header(row: Row, runs: list[Row]) -> Row | None:
    """pandas names the columns of an array 0, 1, 2 and so on. Among whole numbers that is a run."""
    counts = row.filled == [str(index) for index in range(len(row.filled))]
    fractions = sum(not cell.lstrip("-").isdigit() for cell in runs[-1].filled)
    is_odd = not row.cells[0] or (len(row.cells) > 2 and 2 * fractions > len(row.cells))
    return row if counts and is_odd and runs[-1] is not row else None


def _runs_below(line: int, rows: list[Row], typical: Row, are_ranges: bool) -> list[Row]:
    below = [row for row in rows if row.line > line and not row.is_comment]

    def is_entry(row: Row) -> bool:
        """Among ranges, a category or a condition leaves the numbers blank."""
        numbers = (
            cell for cell, own in zip(row.cells, typical.cells, strict=False) if is_number(own)
        )
        return are_ranges and len(row.cells) == len(typical.cells) and not any(numbers)

    first = next(
        row.line for row in below if _is_like(row, typical) or is_entry(row) or not _describes(row)
    )
    # Joined files repeat what stands above their runs.
    heading = {tuple(row.cells) for row in rows if row.line < first and not _is_like(row, typical)}
    runs = [row for row in below if row.line >= first and tuple(row.cells) not in heading]
    while len(runs) > 1 and _is_footer(runs[-1], typical):
        del runs[-1]
    return runs


def _is_like(row: Row, run: Row) -> bool:
    return list(map(is_number, row.cells)) == list(map(is_number, run.cells))


def _describes(row: Row) -> bool:
    """Whether a row under the header holds units or words, and is not a run, even a failed one."""
    words = [cell for cell in row.cells if not (is_number(cell) or is_missing(cell))]
    if words and words[0][0].isdigit() and not is_unit(words[0]):  # a run with another delimiter
        return False
    are_units = all(map(is_unit, row.cells))  # A pure number's unit is 1 or a dash.
    return (are_units or not row.has_number) if words else (are_units and not row.has_number)


def _is_footer(row: Row, run: Row) -> bool:
    """Whether a last row is a remark, and not what is left of a failed run."""
    if len(run.cells) == 1 or is_number(row.filled[0]) or is_missing(row.filled[0]):
        return False
    signs = len(row.cells) != len(run.cells), not row.has_number
    return any(signs) if is_number(run.filled[0]) else all(signs)


def _refuse_other_headers(header: Row, rows: list[Row], typical: list[Row], source: str) -> None:
    """A second table may have the same columns in another order."""
    start = next(run.line for run in typical if run.line > header.line)
    for row in rows:
        if row.line > start and not row.has_number:
            other = as_header(row, typical)
            shared = len(set(other.filled) & set(header.filled)) > len(other.filled) / 2
            if (
                shared
                and other.cells != header.cells
                and len(other.filled) > 1
                and are_names(other)
            ):
                raise InputError(
                    f"{source}, line {row.line}: a second header differs from that on line "
                    f"{header.line}. Give each table a file of its own, or the same columns."
                )


def _to_width(runs: list[Row], width: int, origin: str, source: str) -> list[Row]:
    # A row may stop before the remarks. If it stops sooner, its numbers may have slipped left.
    least = width
    while least > 1 and not any(is_number(c) for run in runs for c in run.cells[least - 1 : least]):
        least -= 1
    for run in runs:
        if len(run.cells) < least or any(run.cells[width:]):
            remedy = "Mend the row, put # before it if it is no run, or give --delimiter"
            raise _misaligned(source, run, f"{origin} has {width}", remedy)
    return [Row(run.line, (run.cells + [""] * width)[:width]) for run in runs]


def _misaligned(source: str, run: Row, fault: str, remedy: str) -> InputError:
    cells = f"{run.width} cell{'s' * (run.width > 1)}"
    return InputError(f"{source}, line {run.line}: this row has {cells}, but {fault}. {remedy}.")
