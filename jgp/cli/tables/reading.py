"""From a file to a Table."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import chain

from jgp.cli.tables.files import decode, read_bytes, workbook_rows
from jgp.cli.tables.layout import arrange
from jgp.cli.tables.splitting import split
from jgp.cli.tables.table import Table
from jgp.runtime.cells import shown_mark, unguard
from jgp.runtime.errors import InputError

_MARK_NAMES = {None: None, ".": ".", ",": ",", "point": ".", "comma": ","}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    wanted: Collection[str] = (),
    any_comments: bool = False,
) -> Table:
    """Read a text table or an .xlsx workbook. The path "-" is standard input.

    The options are needed only where the file leaves a doubt, and an error then asks for them.
    One that does not apply to the kind of file is ignored, so the same can serve several files.

    Args:
        names: replace the header. With neither, the columns are x1, x2 and so on, and the last y.
        wanted: names that the header is likely to hold.
        any_comments: a comment is no header unless it holds a wanted name.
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
        rows, delimiter = split(text, source, delimiter, wanted)
    header, runs, skipped = arrange(rows, source, names, wanted, any_comments)

    given = header or [""] * len(runs[0].cells)
    kept = [j for j, name in enumerate(given) if name or any(run.cells[j] for run in runs)]
    own = [unicodedata.normalize("NFC", unguard(given[j])) or f"unnamed {j + 1}" for j in kept]
    if header is None:
        own = [*(f"x{j}" for j in range(1, len(kept))), "y"]
    name, count = Counter(own).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{source}: {count} columns are named {name!r}. Rename one, or give --names."
        )
    cells = tuple(tuple(unguard(run.cells[j]) for j in kept) for run in runs)
    # Semicolons suggest a country where 1.234 may be a thousand and more.
    mark = decimal or shown_mark(chain.from_iterable(cells)) or (None if delimiter == ";" else ".")
    lines, notes = tuple(run.line for run in runs), notes + skipped
    return Table(source, tuple(own), cells, lines, mark, bool(decimal), tuple(notes), bool(header))
