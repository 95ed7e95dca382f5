"""From text to rows of cells."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from jgp.cli.tables.files import Row, filled_rows, require_few
from jgp.cli.tables.header import SAMPLE, find_header, lines_up, typical_runs
from jgp.runtime.cells import is_number
from jgp.runtime.errors import InputError

# Rarer ones first, since commas and spaces also occur inside cells. No text holds NUL, so
# that one reads a single column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "\0")
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)
# A row may well begin with a spreadsheet's error, such as #N/A or #DIV/0!.
_COMMENT = re.compile(r"\s*(#(?!N/A\b|[A-Z/0]+[!?]|#{2,}[,;\t|])#*|[%!]+(?![,;|])|//+(?=\s))")
_PERCENTAGE = re.compile(r"\s*[%!]( ?)[^\W\d]")
# These also stand for missing values and for money, so they mark only lines of words.
_RARE_COMMENT = re.compile(r"\s*(\*+|\$+|;+|--+|//+)(?=(\s*)[^\W\d])")


def split(
    text: str, source: str, delimiter: str | None, wanted: Collection[str]
) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter: given, declared by `sep=`, or found."""
    # Counting characters refuses an oversized table long before splitting it would.
    require_few(max(map(text.count, "\r\n")), max(map(text.count, ",;\t|")), source)
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _NAMES.get(delimiter, delimiter) if delimiter else _likeliest(text, source, wanted)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}.")
    return filled_rows(_rows(text, source, delimiter), source), delimiter


def _likeliest(text: str, source: str, wanted: Collection[str]) -> str:
    """The first delimiter that suits both the runs and a header, or else that suits the runs."""
    samples = {}
    for delimiter in _DELIMITERS:
        rows: list[Row] = []
        with suppress(InputError):  # The fault is reported when the whole text is split.
            found = _rows(text[: 2**20], source, delimiter)
            rows.extend(islice((row for row in found if any(row.cells)), SAMPLE))
        runs = typical_runs(rows)
        if runs and (len(runs[0].cells) > 1 or delimiter == "\0"):
            samples[delimiter] = rows, runs, sum(r.has_number and not r.is_comment for r in rows)
    most = max((count for _, _, count in samples.values()), default=0)
    shares = {}
    for delimiter, (rows, runs, count) in samples.items():
        if count < most / 2:
            continue
        header = find_header(rows, runs, wanted)
        if header and lines_up(header, runs) and (header in rows or delimiter == " "):
            return delimiter
        cells = runs[0].filled
        shares[delimiter] = delimiter != "\0", sum(map(is_number, cells)) / len(cells)
    chosen = max(shares, key=shares.__getitem__, default=",")
    if chosen == "," and "\0" in shares and samples["\0"][2] == most and "." not in text:
        raise InputError(
            f"{source} could be two columns, or one with decimal commas. "
            "Give --delimiter comma for two, or --delimiter tab for one."
        )
    return chosen


def _rows(text: str, source: str, delimiter: str) -> Iterator[Row]:
    lines = enumerate(io.StringIO(text, newline=None), 1)

    def record(number: int, first: str) -> Iterator[str]:
        # csv asks for another line only while a quotation is open.
        yield first
        yield from (line for _, line in lines)
        raise InputError(f"{source}, line {number}: a quotation mark is never closed.")

    has_begun = False
    for number, line in lines:
        comment = _comment_mark(line, delimiter, has_begun)
        has_begun |= bool(line.strip()) and not comment
        written = line = line[comment.end() :] if comment else line
        if delimiter == " ":
            line = line.replace("\t", " ").strip()
        pieces = [line] if comment else record(number, line)  # A comment may leave a quote open.
        reader = csv.reader(pieces, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            raise InputError(f"{source}, line {number}: {error}.") from None
        yield Row(number, cells, bool(comment), written, delimiter)


def _comment_mark(line: str, delimiter: str, has_begun: bool) -> re.Match[str] | None:
    """A name such as "%Cr", "% solids" or "$cost" is no comment, though Dakota's "%eval_id" is."""
    percentage, rare = _PERCENTAGE.match(line), _RARE_COMMENT.match(line)
    if not (percentage or rare):
        return _COMMENT.match(line)
    has_number = any(map(is_number, re.split(r"[\s,;|]", line)))
    is_cut_like_runs = delimiter in f"{line}\0"
    if rare:
        is_name = is_cut_like_runs and not rare[2] and rare[1][0] in "*$"
        return None if is_name or has_number or delimiter in rare[1] else rare
    is_joined = bool(percentage and not percentage[1])
    is_name = is_joined and is_cut_like_runs and delimiter not in " \t"
    return None if is_name or (has_number and (is_joined or has_begun)) else _COMMENT.match(line)
