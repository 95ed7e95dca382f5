"""From a file's bytes to text, or to the rows of a workbook."""

import io
import sys
import zipfile
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import chardet

from jgp.runtime.cells import is_number
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

MOST_BYTES = 256 * 2**20
MOST_CELLS = 16_000_000
MOST_LINES = 2**21
TOO_MUCH = "Reading it would need over 4 GB of memory. Split the table, or use jgp from Python."

# The usual code pages agree on digits and delimiters, so a guess among them would gain little.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


class Row(NamedTuple):
    """The cells of a line, and the text that they were cut from, less any comment mark."""

    line: int
    cells: list[str]
    is_comment: bool = False
    text: str = ""
    delimiter: str | None = None

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1]), 0)

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def read_bytes(path: str, source: str) -> bytes:
    """At most MOST_BYTES are read, so an endless pipe is refused too."""
    try:
        if path == "-":
            content = sys.stdin.buffer.read(MOST_BYTES + 1)
        else:
            with open(path, "rb") as file:
                content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}.") from None
    _require_small(len(content), f"{source} is")
    return content


def _require_small(size: int, subject: str) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{subject} over {MOST_BYTES // 2**20} MB. {TOO_MUCH}")


def require_few(lines: int, cells: int, source: str) -> None:
    for count, most, things in (lines, MOST_LINES, "lines"), (cells, MOST_CELLS, "cells"):
        if count > most:
            raise InputError(f"{source} has over {most:,} {things}. {TOO_MUCH}")


def filled_rows(rows: Iterable[Row], source: str) -> list[Row]:
    """The rows that are not blank. Blank ones count towards the limit, since they take time."""
    kept, count = [], 0
    for row in rows:
        count += len(row.cells)
        require_few(row.line, count, source)
        if any(row.cells):
            kept.append(row)
    return kept


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding was a guess."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an .xls or locked workbook. Save it as .xlsx or CSV.")
    notes = []
    if not encoding:
        found = chardet.detect(content, max_bytes=MOST_BYTES, include_encodings=_ENCODINGS)
        encoding = found["encoding"] or "cp1252"
        if encoding.endswith("1252") and not content.isascii():
            notes = [f"{source} was read as Windows-1252. If names look wrong, give --encoding."]
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{source} is not a text table in {encoding}, at line {line}. Save it as CSV or .xlsx, "
            "or give --encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{source} is not a text table. Save it as CSV or .xlsx.")
    # Joined files have byte-order marks inside, and DOS programs end theirs with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a"), notes


def workbook_rows(content: bytes, source: str, sheet: str | None, mark: str) -> list[Row]:
    """The rows of the named sheet, or of the only visible one that holds numbers."""
    import openpyxl  # Slow to import.

    try:
        # zipfile never unpacks more than the sizes that the archive declares.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _require_small(sum(i.file_size for i in archive.infolist()), f"{source} unpacks to")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        found = {}
        for page in _wanted_sheets(book.worksheets, source, sheet):
            rows = _sheet_rows(page, source, mark)
            if any(row.has_number for row in rows):
                found[page.title] = rows
            if len(found) > 1:
                titles = " and ".join(map(repr, found))
                raise InputError(f"{source} has numbers on sheets {titles}. Give --sheet.")
    except InputError:
        raise
    except Exception:  # A damaged workbook can raise almost anything.
        raise InputError(f"{source} is damaged or is not .xlsx. Save it as .xlsx or CSV.") from None
    return next(iter(found.values()), [])


def _wanted_sheets(pages: list["Worksheet"], source: str, sheet: str | None) -> list["Worksheet"]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    named = [page for page in pages if page.title.strip().casefold() == sheet.strip().casefold()]
    if not named:
        titles = ", ".join(repr(page.title) for page in pages)
        raise InputError(f"{source} has no sheet {sheet!r}. It has {titles}.")
    return named


def _sheet_rows(page: "Worksheet", source: str, mark: str) -> list[Row]:
    def spell(value: object) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", mark)
        return "" if value is None else str(value).strip()

    page.reset_dimensions()  # Some programs declare a wrong size.
    rows = filled_rows(
        (Row(line, list(map(spell, values))) for line, values in enumerate(page.values, 1)), source
    )
    width = max((len(row.cells) for row in rows), default=0)
    padded = (Row(line, cells + [""] * (width - len(cells))) for line, cells, *_ in rows)
    return filled_rows(padded, source)
