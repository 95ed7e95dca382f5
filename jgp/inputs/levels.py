"""Which level of a category a cell means, however it is spelled."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import ArrayLike, Float

from jgp.inputs.kinds import Category, as_number
from jgp.runtime.errors import InputError, warn
from jgp.runtime.spelling import folded, tidied


def read_levels(
    kind: Category, column: ArrayLike, name: str, place: str
) -> Float[np.ndarray, "*m"]:
    """The number that stands for each cell. One that is no level's label stands for itself."""
    if (numbers := np.asarray(column)).dtype.kind in "fiub":
        found = numbers.astype(float)
        if len(set(kind.labels)) == len(kind.levels):
            for label, number in zip(kind.labels, kind.numbers, strict=True):
                found[numbers == label] = number
        return found
    cells = np.asarray(column, object)
    flat, own, lookup = cells.ravel().tolist(), kind.numbers, {}
    for cell in dict.fromkeys(flat):
        meant = _meant(kind, cell)
        alike = [] if meant else _alike(kind, cell)
        if len(meant or alike) != 1:
            spelled = difflib.get_close_matches(str(cell), list(map(str, kind.levels)), 1)
            close = [kind.levels[index] for index in alike] or spelled
            raise InputError(
                f"{name} has the unknown level {cell!r} at row {flat.index(cell)}, {place}, "
                f"counting from 0. The levels are {list(kind.levels)}."
                + f" Is it {' or '.join(map(repr, close))}?"
                * bool(close)
            )
        if not meant:
            warn(
                f"{name} has {cell!r} at row {flat.index(cell)}, {place}, counting from 0, which "
                f"is taken as the level {kind.levels[alike[0]]!r}."
            )
        lookup[cell] = own[(meant or alike)[0]]
    return np.reshape([lookup[cell] for cell in flat], cells.shape)


def near_twins(cells: Iterable[object]) -> Iterator[str]:
    """Each set of levels that differ only in letter case or the like, with their counts."""
    counts = Counter(tidied(cell) for cell in cells if isinstance(cell, str))
    twins: dict[str, list[str]] = {}
    for level, count in sorted(counts.items()):
        twins.setdefault(folded(level), []).append(f"{level!r} in {count} run{'s' * (count > 1)}")
    return (" and ".join(own) for own in twins.values() if len(own) > 1)


def _meant(kind: Category, cell: object) -> list[int]:
    """The places of the levels that it matches, by the strictest test that any passes."""
    if exact := [j for j, level in enumerate(kind.levels) if {level} == {cell}]:
        return exact
    tests = (
        [tidied(str(level)) == tidied(str(cell)) for level in kind.levels],
        kind.labels == as_number(cell),
        kind.numbers == (np.nan if isinstance(cell, str) else as_number(cell)),
    )
    return next((np.flatnonzero(test).tolist() for test in tests if any(test)), [])


def _alike(kind: Category, cell: object) -> list[int]:
    return [j for j, level in enumerate(kind.levels) if folded(str(level)) == folded(str(cell))]
