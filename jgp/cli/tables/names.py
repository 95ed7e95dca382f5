"""Comparing the names of columns, with and without their units."""

import re
from collections.abc import Sequence

from jgp.runtime.spelling import folded

_SYMBOL = (
    r"([nµμumckMG]?(m|g|s|N|Pa|J|W|V|A|K|Hz|L|l|mol|bar|eV|Ω|ohm)|"
    r"(?i:(micro|milli|centi|kilo|mega)?(met(re|er)|gram|second"
    r"|newton|pascal|watt|volt|micron|degree)s?|kelvin|percent)"
    r"|°[CF]?|deg[CF]?|C|rad|%|h|hr|min|sec|days?|yr|ft|in|lbf?|psi|rpm|ppm)(\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"|1|[-–—]|\[.*\]|\(.*\)|(1/)?{_SYMBOL}([/·*. ]?{_SYMBOL}){{0,4}}")
_DECORATION = re.compile(r"^[%#!$]\s*(?=\w)|(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\])$")


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def bare(name: str) -> str:
    """A folded name without a comment mark before it or a unit in brackets after it."""
    return _DECORATION.sub("", folded(name))


def matching(name: str, names: Sequence[str]) -> list[str]:
    """The closest matches. An exact one comes first, so T and t can differ.

    Either side may leave its unit out, but "a (m)" is never "a (mm)".
    """
    if (name := name.strip()) in names:
        return [name]
    whole, short = folded(name), bare(name)
    same = [own for own in names if folded(own) == whole]
    return same or [own for own in names if bare(own) == whole or folded(own) == short]


def listed(names: Sequence[object], most: int = 20) -> str:
    shown = (f"{name!r:.80}" for name in names[:most])
    return ", ".join(shown) + f" and {len(names) - most:,} more" * (len(names) > most)


def lines_named(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed(lines, 12)}"
