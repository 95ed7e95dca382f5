"""From a file to a Table."""

import os
import re
import unicodedata
from collections import Counter
from itertools import chain

from jgp.cli.tables.cells import shown_mark, unguard
from jgp.cli.tables.files import decode, read_bytes, workbook_rows
from jgp.cli.tables.layout import arrange
from jgp.cli.tables.splitting import split
from jgp.cli.tables.table import Table
from jgp.runtime.errors import InputError

_MARK_NAMES = {None: None, ".": ".", ",": ",", "point": ".", "comma": ","}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a text table or an .xlsx workbook. The path "-" is standard input.

    The options are needed only where the file leaves a doubt, and an error then asks for them.
    One that does not apply to the kind of file is ignored, so the same can serve several files.
    """
    if decimal not in _MARK_NAMES:
        raise InputError(f"--decimal must be point or comma, not {decimal!r}.")
    decimal = _MARK_NAMES[decimal]
    path = os.fspath(path)
    source = "standard input" if path == "-" else re.sub(r"[\r\n]", " ", path)
    content = read_bytes(path, source)
    notes: list[str] = []
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter = workbook_rows(content, source, sheet, decimal or "."), None
    else:
        text, notes = decode(content, source, encoding)
        rows, delimiter = split(text, source, delimiter)
    header, runs, skipped = arrange(rows, source)

    kept = [j for j, name in enumerate(header.cells) if name or any(run.cells[j] for run in runs)]
    names = tuple(
        unicodedata.normalize("NFC", unguard(header.cells[j])) or f"unnamed {j + 1}" for j in kept
    )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{source}, line {header.line}: {count} columns are named {name!r}. Rename one."
        )
    cells = tuple(tuple(unguard(run.cells[j]) for j in kept) for run in runs)
    # Semicolons suggest a country where 1.234 may be a thousand and more.
    mark = decimal or shown_mark(chain.from_iterable(cells)) or (None if delimiter == ";" else ".")
    lines = tuple(run.line for run in runs)
    return Table(source, names, cells, lines, mark, decimal is not None, (*notes, *skipped))
