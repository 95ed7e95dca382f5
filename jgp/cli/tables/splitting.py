"""From text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from jgp.cli.tables.cells import is_number
from jgp.cli.tables.files import Row, filled_rows, require_few
from jgp.cli.tables.layout import find_header
from jgp.runtime.errors import InputError

# Rarer ones first, since commas and spaces also occur inside cells. No text holds NUL, so
# that one reads a single column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "\0")
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)
# A row may well begin with a spreadsheet's error, such as #N/A or #DIV/0!.
_COMMENT = re.compile(r"\s*#(?!N/A\b|[A-Z/0]+[!?]|#{2,}[,;\t|])")


def split(text: str, source: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter: given, declared by `sep=`, or found."""
    # Counting characters refuses an oversized table long before splitting it would.
    require_few(max(map(text.count, "\r\n")), max(map(text.count, ",;\t|")), source)
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _NAMES.get(delimiter, delimiter) if delimiter else _likeliest(text, source)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}.")
    return filled_rows(_rows(text, source, delimiter), source), delimiter


def _likeliest(text: str, source: str) -> str:
    """The first delimiter that cuts most rows of numbers to the width of a header."""
    start, fallback = text[: 2**20], None
    for delimiter in _DELIMITERS:
        rows: list[Row] = []
        with suppress(InputError):  # The fault is reported when the whole text is split.
            rows.extend(islice((r for r in _rows(start, source, delimiter) if any(r.cells)), 300))
        numeric = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
        if fallback is None and sum(len(row.cells) > 1 for row in numeric) > len(numeric) / 2:
            fallback = delimiter
        header = find_header(rows)
        if header is None or (len(header.cells) == 1 and delimiter != "\0"):
            continue
        below = [row for row in rows if row.line > header.line and not row.is_comment]
        matching = sum(len(row.cells) == len(header.cells) for row in numeric if row in below)
        if matching >= len(below) / 2 or (delimiter == fallback and matching):
            return delimiter
    return fallback or ","


def _rows(text: str, source: str, delimiter: str) -> Iterator[Row]:
    lines = enumerate(io.StringIO(text, newline=None), 1)

    def record(number: int, first: str) -> Iterator[str]:
        # csv asks for another line only while a quotation is open.
        yield first
        yield from (line for _, line in lines)
        raise InputError(f"{source}, line {number}: a quotation mark is never closed.")

    for number, line in lines:
        comment = _COMMENT.match(line)
        if comment:
            line = line[comment.end() :].replace('"', "")
        if delimiter == " ":
            line = line.replace("\t", " ").strip()
        reader = csv.reader(record(number, line), delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InputError(f"{source}, line {number}: {error}.") from None
        yield Row(number, [cell.strip() for cell in cells], bool(comment))
