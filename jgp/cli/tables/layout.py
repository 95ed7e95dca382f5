"""Telling the header and the runs from the titles, comments and footers around them."""

import re
from statistics import mode

from jgp.cli.tables.cells import is_missing, is_number
from jgp.cli.tables.files import Row
from jgp.runtime.errors import InputError

_SYMBOL = (
    r"([nµμumckMG]?(m|g|s|N|Pa|J|W|V|A|K|Hz|L|l|mol|bar|eV|Ω|ohm)"
    r"|°[CF]?|deg[CF]?|C|rad|%|h|hr|min|sec|days?|yr|ft|in|lbf?|psi|rpm|ppm)(\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"|[-–—]|\[.*\]|\(.*\)|(1/)?{_SYMBOL}([/·*. ]{_SYMBOL})*")


def find_header(rows: list[Row]) -> Row | None:
    """The row of text, above the first run, that is most like a list of the columns' names."""
    numeric = [row for row in rows[:300] if not row.is_comment and _has_number(row)]
    if not numeric:
        return None
    width = mode(len(row.cells) for row in reversed(numeric))
    filled = mode(len(_filled(row)) for row in reversed(numeric))
    candidates: list[Row] = []
    for row, following in zip(rows[:300], [*rows[1:300], None], strict=False):
        if 2 * len(_filled(row)) < filled:
            continue
        if row.is_comment or not _has_number(row):
            candidates.append(row)
        elif is_number(_filled(row)[0]):
            break
        elif any(not other.is_comment and len(other.cells) == width for other in candidates):
            # Unless it is a line such as "Runs: 50" between a title and the header.
            if following is None or _has_number(following) or not _are_names(following):
                break
        elif following and _heads(row, following):
            candidates.append(row)

    def likeness(row: Row) -> tuple[int, ...]:
        fits = len(row.cells) == width
        return fits, not row.is_comment, _are_names(row), len(_filled(row)), row.line

    # A comment is a header only in the way of numpy.savetxt: one name above each column.
    usable = [r for r in candidates if not r.is_comment or _is_commented_header(r, width)]
    return max(usable, key=likeness, default=None)


def _is_commented_header(row: Row, width: int) -> bool:
    return len(row.cells) == width and not _has_number(row)


def _heads(row: Row, following: Row) -> bool:
    """Whether a row with some numbers for names, such as x,2020,2021, has text over a number."""
    pairs = zip(row.cells, following.cells, strict=False)
    return any(is_number(below) and not (is_number(c) or is_missing(c)) for c, below in pairs)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _are_units(row: Row) -> bool:
    return all(map(_UNIT.fullmatch, row.cells))


def _are_names(row: Row) -> bool:
    cells = _filled(row)
    return len(set(cells)) == len(cells) and not (_are_units(row) or any(map(is_missing, cells)))


def arrange(rows: list[Row], source: str) -> tuple[Row, list[Row], list[str]]:
    """The header, the runs cut to its width, and a note on any line that was passed over."""
    header = find_header(rows)
    if header is None:
        first = next((row for row in rows if not row.is_comment and _has_number(row)), None)
        if first is None:
            raise InputError(f"{source} has no rows of numbers.")
        raise InputError(f"{source}, line {first.line}: put a row of column names above this run.")
    runs = [
        row
        for row in rows
        if row.line > header.line and not row.is_comment and row.cells != header.cells
    ]
    if runs and _are_units(runs[0]):
        del runs[0]
    while runs and _is_footer(runs[-1], header, runs[0]):
        del runs[-1]
    if not runs:
        raise InputError(f"{source} has no rows of numbers below line {header.line}.")
    used = {header.line, *(row.line for row in runs)}
    passed = [
        str(row.line)
        for row in rows
        if row.line not in used
        and (not row.is_comment or (row.line > header.line and _has_number(row)))
    ]
    listed = ", ".join(passed[:8]) + ", ..." * (len(passed) > 8)
    note = f"{source}: skipped line{'s' * (len(passed) > 1)} {listed} (neither names nor a run)."
    return header, _to_width(runs, header, source), [note] if passed else []


def _is_footer(row: Row, header: Row, first: Row) -> bool:
    """Whether a last row is one remark, and not what is left of a failed run."""
    remark, *others = _filled(row)
    if others or len(header.cells) == 1 or is_number(remark) or is_missing(remark):
        return False
    return len(row.cells) == 1 or (row.cells[0] == remark and is_number(first.cells[0]))


def _to_width(runs: list[Row], header: Row, source: str) -> list[Row]:
    width = len(header.cells)
    # A row may stop before the remarks. If it stops sooner, its numbers may have slipped left.
    least = width
    while least > 1 and not any(is_number(c) for run in runs for c in run.cells[least - 1 : least]):
        least -= 1
    for line, cells, _ in runs:
        if len(cells) < least or any(cells[width:]):
            raise InputError(
                f"{source}, line {line}: this row has {len(cells)} cell{'s' * (len(cells) > 1)}, "
                f"but the header on line {header.line} has {width}. "
                "Mend the row, or give --delimiter."
            )
    return [Row(line, (cells + [""] * width)[:width]) for line, cells, _ in runs]
