"""Simulated annealing on a Latin hypercube, many swaps at a time.

It is written in NumPy: a usual design is finished before XLA would have compiled the loop.
Coordinates are in strata, where sums of squares are exact, so no BLAS changes the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jgp.design.box import Design
from jgp.design.regular import unit_sobol
from jgp.runtime.loops import progress_bar

Moving = Float[np.ndarray, "m others"]
Others = Float[np.ndarray, "n others"]
Gaps = Float[np.ndarray, "2 m n"]

PAIRS_AT_ONCE = 2**14  # so that a step stays in the cache
SWEEPS = 200
MOST_WORK = 2e9  # pairs visited, which caps the default sweeps of a large design


def _maximin(moving: Moving, others: Others, gaps: Gaps) -> Gaps:
    """distance⁻³², the terms of Morris and Mitchell's φ_p."""
    gaps += np.sum(moving**2, axis=1)[:, None] + np.sum(others**2, axis=1) - 2 * moving @ others.T
    for _ in range(4):
        gaps *= gaps
    return np.reciprocal(gaps, out=gaps)


def _projections(moving: Moving, others: Others, gaps: Gaps) -> Gaps:
    """distance⁻⁴, summed over the planes that hold the column."""
    total = np.zeros_like(gaps)
    for first, second in zip(moving.T, others.T, strict=True):
        total += 1 / (gaps + (first[:, None] - second) ** 2) ** 2
    return total


def _maxpro(moving: Moving, others: Others, gaps: Gaps) -> Gaps:
    """1/∏ gap², the terms of Joseph, Gul and Ba's criterion."""
    typical = len(others) * np.exp(-1.5)  # the gaps' geometric mean, which keeps products in range
    product = np.ones(gaps.shape[1:])
    for first, second in zip(moving.T / typical, others.T / typical, strict=True):
        product *= first[:, None] - second
    return 1 / (gaps * product**2)


class Energy(NamedTuple):
    """A criterion that is a sum over pairs of runs.

    Attributes:
        terms: of the moving rows with every row, given their other columns, and their squared
            gaps in the changing column before and after the swap.
        hot, cold: the first and last temperatures, for the logarithm of the moving rows' energy.
        cost: of each further input, relative to the rest of a term.
    """

    terms: Callable[[Moving, Others, Gaps], Gaps]
    hot: float
    cold: float
    cost: float


ENERGIES = {
    "maximin": Energy(_maximin, 10.0, 0.7, 0.02),
    "projections": Energy(_projections, 2.0, 0.1, 1.0),
    "maxpro": Energy(_maxpro, 8.0, 0.4, 0.3),
}


def anneal(
    design: Design,
    existing: Design,
    energy: Energy,
    sweeps: int | None,
    random: np.random.Generator,
    progress: bool | None,
) -> Design:
    """Reorder the columns of `design`. A sweep proposes as many swaps as it has entries."""
    count, inputs = design.shape
    if count == 1 or inputs == 1:
        return design
    x = np.vstack([design, existing])
    if sweeps is None and _work(count, len(x), inputs, energy) > MOST_WORK:
        return _ordered_by_sobol(design, random)
    swaps, temperatures = schedule(count, len(x), inputs, energy, sweeps)
    steps = len(temperatures)
    # Near levels are swapped most often, since a good design survives few other swaps.
    strides = ((count / 2 + 1) ** random.random(steps)).astype(int)
    others = [np.delete(np.arange(inputs), column) for column in range(inputs)]
    with np.errstate(divide="ignore", over="ignore"):
        for step in progress_bar("Annealing", progress, iterable=range(steps), unit=" steps"):
            column, rest = x[:, step % inputs], x[:, others[step % inputs]]
            pairs = np.argsort(column[:count])[_disjoint(count, strides[step], swaps, random)]
            before, after = _energies(energy, column, rest, pairs)
            slack = temperatures[step] * random.standard_exponential(len(before))
            accepted = pairs[:, after < before * np.exp(slack)]
            column[accepted] = column[accepted[::-1]]
    return x[:count]


def schedule(
    count: int, rows: int, inputs: int, energy: Energy, sweeps: int | None
) -> tuple[int, Float[np.ndarray, " steps"]]:
    """The swaps of one step, and each step's temperature, for `count` new runs among the `rows`."""
    if sweeps is None:
        affordable = MOST_WORK / _work(count, rows, inputs, energy)
        sweeps = int(np.clip(affordable, 1, min(SWEEPS, 40 + 2 * count)))
    # Swaps of one step do not see one another, which matters more when there are few inputs.
    swaps = max(1, min(count * min(inputs, 8) // 32, PAIRS_AT_ONCE // rows))
    steps = sweeps * count * inputs // swaps
    spacing = rows ** (1 - 1 / inputs)  # between neighbours, in strata, up to a constant
    temperatures = np.geomspace(energy.hot, energy.cold, steps) / spacing
    temperatures[-steps // 20 :] = 0.0
    return swaps, temperatures


def _work(count: int, rows: int, inputs: int, energy: Energy) -> float:
    return 4 * count * inputs * rows * (1 + energy.cost * inputs)


def _ordered_by_sobol(design: Design, random: np.random.Generator) -> Design:
    """For a design too large for even one sweep: its strata, ranked as Sobol' points are."""
    points = unit_sobol(len(design), design.shape[1], random)
    return np.take_along_axis(np.sort(design, axis=0), points.argsort(axis=0).argsort(axis=0), 0)


def _disjoint(count: int, stride: int, most: int, random: np.random.Generator) -> np.ndarray:
    """Up to `most` pairs of levels, `stride` apart, of which no two share a level."""
    levels = random.permutation(count - stride)
    blocks = (levels - levels[0]) // stride
    lower = levels[blocks % 2 == 0][:most]
    return np.array([lower, lower + stride])


def _energies(energy: Energy, column: np.ndarray, rest: Others, pairs: np.ndarray) -> np.ndarray:
    """The energy of each pair of rows with all the others, before its swap and after it."""
    rows, partners = pairs.ravel(), pairs[::-1].ravel()
    gaps = column[np.array([rows, partners])][..., None] - column
    terms = energy.terms(rest[rows], rest, np.square(gaps, out=gaps))
    each = np.arange(len(rows))
    terms[:, each, rows] = terms[:, each, partners] = 0.0
    return terms.sum(axis=2).reshape(2, 2, -1).sum(axis=1)
