"""What one cell holds: a number in some spelling, a missing value, or text."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Number

_SPELLINGS = str.maketrans("−–dD'’", "--ee  ")
# Full-width forms, and the spaces that set off thousands.
_WIDE = {code + 0xFEE0: code for code in range(33, 127)} | dict.fromkeys((0xA0, 0x2009, 0x202F), 32)
_MISSING = re.compile(
    r"|[-–—?.]+|\*+|#+|#[a-z/0_]+[!?]|#?n/?a|<na>|[-+]?(nan(\(\w*\))?|inf|infinity|1\.#\w+)"
    r"|null|none|missing|fail|failed|error",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", re.ASCII)
_TWO_READINGS = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}( ?%)?")


def _numeral(mark: str, separator: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{separator} ]\d{{3}})+|\d+"
    return re.compile(
        rf"(?P<digits>[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+))"
        # Fortran drops the E from an exponent of three digits.
        rf"(?:[eE](?P<exponent>[-+]?\d+)|(?<=\d{{4}})(?P<bare>[-+][1-3]\d\d))?(?P<percent> ?%)?",
        re.ASCII,
    )


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}


def _narrowed(cell: str) -> str:
    # Not NFKC, which would turn 10² into 102.
    return cell if cell.isascii() else cell.translate(_WIDE)


def parse(cell: str, mark: str) -> float | None:
    """The number that a cell spells with this decimal mark, if any."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    match = _NUMERALS[mark].fullmatch(_narrowed(cell).translate(_SPELLINGS))
    if not match or (match["bare"] and mark not in cell):
        return None
    digits = re.sub(rf"[^-\d{mark}]", "", match["digits"]).replace(mark, ".")
    if match["percent"]:
        digits = f"{Decimal(digits).scaleb(-2):f}"
    return float(f"{digits}e{match['exponent'] or match['bare'] or 0}")


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def rounding(value: float) -> float:
    """How far a number may have moved, if it was rounded to the digits that it shows."""
    if not math.isfinite(value):
        return 0.0
    last = int(Decimal(repr(float(value))).normalize().as_tuple().exponent)
    # The zeros of 300 are taken as written, but those of 2.07e11 are not.
    return 0.501 * 10.0 ** (last if abs(value) >= 1e5 else min(last, 0))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is what programs and people put for a value they lack."""
    return bool(_MISSING.fullmatch(cell))


def has_two_readings(cell: str) -> bool:
    """Whether the cell's one mark could be decimal or could set off thousands, as in 1,234."""
    return bool(_TWO_READINGS.fullmatch(_narrowed(cell)))


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in one way only."""
    lead = 0
    for cell in cells:
        lead += (parse(cell, ".") is not None) - (parse(cell, ",") is not None)
        if abs(lead) > 100:
            break
    return None if lead == 0 else "." if lead > 0 else ","


def guard(text: str) -> str:
    """Put a spreadsheet's apostrophe before text that would pass for a formula or a number."""
    # Some versions of csv leave a carriage return unquoted, where it would start a new row.
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if _needs_guard(text) else text


def as_cell(value: object) -> str:
    """A value as CSV holds it: a number as it is, and any other text guarded."""
    text = "" if value is None else str(value)
    return text if isinstance(value, Number) or is_number(text) else guard(text)


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell


def _needs_guard(text: str) -> bool:
    bare = re.sub(r"^['\s]+", "", text)
    return bare.startswith(tuple("=+-@#＝＋－＠")) or is_number(bare)
