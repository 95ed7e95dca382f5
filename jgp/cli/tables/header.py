"""Finding the row that names the columns, given rows that are clearly runs."""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise
from statistics import mode

from jgp.cli.tables.files import Row
from jgp.cli.tables.names import bare, is_unit
from jgp.runtime.cells import is_missing, is_number

SAMPLE = 500  # the rows from which the layout is judged

# A word of a header: quoted, or with its brackets kept whole. A unit stays with its name.
_WORD = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^\[\]]*\]|[^\s,;])+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?')
_LABEL = re.compile(r"\s*([\w ]+(:\s|=)|[*$;]+\s)")  # as in "VARIABLES = a, b"
_PROSE = {"is", "are", "of", "the", "and", "by", "with", "for"}


def typical_runs(rows: list[Row]) -> list[Row]:
    """The first rows whose numbers are in the commonest places."""
    placed = [(row, _places(row)) for row in rows[:SAMPLE] if not row.is_comment]
    found = [places for _, places in reversed(placed) if places]
    commonest = mode(found) if found else None
    return [row for row, places in placed if places == commonest]


def find_header(rows: list[Row], runs: list[Row], wanted: Collection[str]) -> Row | None:
    """The row of text above the runs that is most like their names. It may not line up.

    Titles and units can look like names, so the names that the user asked for count first.
    """
    asked, places = set(map(bare, wanted)), _places(runs[0])

    def likeness(row: Row) -> tuple[int, ...]:
        fits, near = lines_up(row, runs), len(row.cells) >= len(runs[0].cells) - 1
        held = len(asked & set(map(bare, row.cells))) * (fits or near)
        # What holds the names but does not line up must be refused, not passed over for a title.
        serious = fits or (held > 0 and not row.is_comment)
        filled = 0 if held else len(row.filled)
        looks = are_names(row), not row.has_number, not row.is_comment, filled
        return held, row.line < runs[0].line, serious, *looks, row.line

    def has_text(row: Row) -> bool:
        over = places if row.has_number and not row.is_comment else range(len(row.cells))
        cells = (row.cells[j] for j in over if j < len(row.cells))
        return any(not is_number(c) and (not is_missing(c) or bare(c) in asked) for c in cells)

    # Settings above the header can look like one run, so the search ends at the second.
    above = (row for row in rows[:SAMPLE] if row.line < runs[:2][-1].line and has_text(row))
    return max((as_header(row, runs) for row in above), key=likeness, default=None)


def as_header(row: Row, runs: list[Row]) -> Row:
    """The row cut into one name for each column, if its own punctuation allows that."""
    readings = [row._replace(cells=cells) for cells in _readings(row, runs)]
    return next((one for one in readings if lines_up(one, runs)), readings[0])


def lines_up(header: Row, runs: list[Row]) -> bool:
    """Whether some run has a cell for every name, and a name for every cell that is filled."""
    if header.is_comment and header.has_number:
        return False
    return any(run.width <= len(header.cells) and header.width <= len(run.cells) for run in runs)


def are_names(row: Row) -> bool:
    cells = row.filled
    odd = len(set(cells)) < len(cells) or _PROSE.intersection(cells) or any(map(is_missing, cells))
    return not odd and sum(map(is_unit, cells)) <= len(cells) / 2


def _readings(row: Row, runs: list[Row]) -> Iterator[list[str]]:
    """The ways to cut a header, which need not have the delimiter of its runs."""
    if row.delimiter != " ":
        yield row.cells
    if row.delimiter == " " or (row.is_comment and (len(row.cells) == 1 or not row.cells[0])):
        text = row.text[label.end() :] if (label := _LABEL.match(row.text)) else row.text
        text = re.sub(r'^\((".*")\)$', r"\1", text.strip())
        # A space separates names only where nothing stronger does.
        strongest = next((gap for gap in ("\t", "[,;]") if len(_cut(text, gap)) > 1), " ")
        words = _cut(text, strongest)
        # A stray sign, as in "@ s0 legend" or "Table - sag", shows that this is no list of names.
        yield [text] if strongest == " " and {*words} & {*"@=:-"} else words
        yield _cut(text, r"\s\s|\t|(?<=[)\]]) (?=\w)")
    if _have_row_names(row, runs):
        yield ["", *row.cells]


def _cut(text: str, gap: str) -> list[str]:
    """Cut between those words that have such a gap between them."""
    words, pattern = list(_WORD.finditer(text)), re.compile(gap)
    starts = [
        after.start()
        for before, after in pairwise(words)
        if (found := pattern.search(text, before.end(), after.start() + 1))
        and found.start() < after.start()
    ]
    pieces = (text[start:end] for start, end in zip([0, *starts], [*starts, None], strict=True))
    return [piece.strip(' \t,;"') for piece in pieces]


def _have_row_names(header: Row, runs: list[Row]) -> bool:
    """R quotes the names of rows, and pandas prints them with a blank above."""
    labels, margin = [run.cells[0] for run in runs], len(header.text) - len(header.text.lstrip())
    quoted = all(run.text[:1] == '"' and run.text.count('"') < 2 * len(run.cells) for run in runs)
    ends = {len(row.text.rstrip()) for row in (header, *runs)}
    apart = len(ends) == 1 and all(run.text[:margin].split()[:1] == run.cells[:1] for run in runs)
    return len(set(labels)) == len(labels) and (quoted or (apart and not header.is_comment))


def _places(row: Row) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row.cells) if is_number(cell))
