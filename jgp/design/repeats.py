"""Counts and categories have few combinations, so distinct probabilities can give the same run."""

import math
from collections import Counter

import numpy as np
from jaxtyping import Float, Int

from jgp.design.box import Design
from jgp.inputs.description import Kinds, at_probabilities
from jgp.inputs.kinds import Distribution

Cells = Int[np.ndarray, "n d"]
"""Runs, with each value given as its place among those of its input."""

MOST_MOVED = 10_000  # More are a Monte Carlo sample, in which repeats belong.
MOST_LISTED = 2**16  # combinations. Of more, a random few are enough.


def without_repeats(kinds: Kinds, new: Design, old: Design) -> Design:
    """The new runs, with each repeat moved to the nearest unused combination while there is one.

    Under a distribution, a combination keeps as many runs as its probability asks for.
    """
    runs = np.vstack([old, new])
    if len(runs) > MOST_MOVED or not all(kind.is_discrete for kind in kinds):
        return new
    if len(np.unique(runs, axis=0)) == len(runs):
        return new
    size = 4096 + 32 * len(runs)
    sample = at_probabilities(kinds, np.tile((np.arange(size)[:, None] + 0.5) / size, len(kinds)))
    levels, shares = [], []
    for kind, own, drawn in zip(kinds, runs.T, sample.T, strict=True):
        values, counts = np.unique(np.append(own, drawn), return_counts=True)
        levels.append(values)
        if not isinstance(kind, Distribution):
            counts = np.ones_like(counts)
        shares.append(counts / counts.sum())
    cells = np.column_stack([np.searchsorted(*pair) for pair in zip(levels, runs.T, strict=True)])
    moved = _balanced(_moved(cells, len(old), shares), cells, len(old))
    return np.column_stack([own[at] for own, at in zip(levels, moved[len(old) :].T, strict=True)])


def _moved(cells: Cells, fixed: int, shares: list[np.ndarray]) -> Cells:
    sizes = [len(own) for own in shares]
    if math.prod(sizes) <= MOST_LISTED:
        others = np.indices(sizes).reshape(len(sizes), -1).T
    else:
        random, count = np.random.default_rng(0), 4096 + 4 * len(cells)
        others = np.column_stack([random.choice(len(own), count, p=own) for own in shares])
    pool, at = np.unique(np.vstack([cells, others]), axis=0, return_inverse=True)
    at, each = at.ravel()[: len(cells)], list(zip(shares, pool.T, strict=True))
    places = np.array([(np.cumsum(own) - own / 2)[column] for own, column in each])
    due, is_even = np.ones(len(pool)), not any(np.ptp(own) for own in shares)
    if not is_even:
        due = np.ceil(len(cells) * np.prod([own[column] for own, column in each], axis=0))
    counts = np.bincount(at, minlength=len(pool))
    for row in range(len(cells) - 1, fixed - 1, -1):
        if counts[here := at[row]] <= due[here]:
            continue
        least = counts.min()
        if least == 0 or (is_even and least < counts[here] - 1):
            free = np.flatnonzero(counts == least)
            at[row] = free[np.argmin(np.sum((places[:, free] - places[:, [here]]) ** 2, axis=0))]
            counts[[here, at[row]]] += [-1, 1]
    return pool[at]


def _balanced(cells: Cells, before: Cells, fixed: int) -> Cells:
    """With as many runs at each level as there were before, wherever that makes no repeat."""
    counts = Counter(map(tuple, cells.tolist()))
    for index, (column, wanted) in enumerate(zip(cells.T, before.T, strict=True)):
        size = 1 + max(column.max(), wanted.max())
        surplus = np.bincount(column, minlength=size) - np.bincount(wanted, minlength=size)
        for level in (
            np.repeat(np.arange(size), np.maximum(-surplus, 0)) if cells.shape[1] > 1 else ()
        ):
            rows = fixed + np.flatnonzero(surplus[column[fixed:]] > 0)
            for row in rows[np.argsort(np.abs(column[rows] - level), kind="stable")]:
                here = tuple(cells[row].tolist())
                there = (*here[:index], int(level), *here[index + 1 :])
                if counts[there] < counts[here]:
                    counts.update({here: -1, there: 1})
                    surplus[column[row]] -= 1
                    column[row] = level
                    break
    return cells


def unused(points: Design, old: Design) -> Float[np.ndarray, "m d"]:
    """The points, less those that repeat an old run or an earlier point."""
    return points[unused_rows(points, old)]


def unused_rows(points: Design, old: Design) -> Int[np.ndarray, " m"]:
    firsts = np.sort(np.unique(np.vstack([old, points]), axis=0, return_index=True)[1])
    return firsts[firsts >= len(old)] - len(old)
