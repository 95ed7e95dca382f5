"""Latin hypercubes, and the equivalent designs that permuting columns gives."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike
from scipy.special import betainc, betaincinv

from jgp.design.annealing import ENERGIES, anneal
from jgp.design.box import Design, as_unit, from_unit
from jgp.design.described import described
from jgp.runtime.checks import KeyLike, as_bounds, as_count, as_floats, generator
from jgp.runtime.errors import InputError
from jgp.runtime.names import labels_of


@described
def latin_hypercube(
    n: int | Sequence[int] | Mapping[str | float, int],
    bounds: ArrayLike,
    key: KeyLike = 0,
    *,
    criterion: str = "maximin",
    existing: ArrayLike | None = None,
    sweeps: int | None = None,
    progress: bool | None = None,
) -> Design:
    """n runs, one in each of n equal strata of every input.

    Args:
        n: how many runs to return. With a `Fidelity`, one number for each level.
        bounds: one (low, high) row for each input. Distances are those of the unit cube.
        key: a JAX key or an integer.
        criterion: `"maximin"` spreads the runs in the whole box, `"projections"` in every plane
            of two inputs (Chen et al., 5.3), and `"maxpro"` in every subspace. These put runs in
            the middle of their strata. `"random"` puts them anywhere in them, in any order.
        existing: m runs already chosen. The new ones keep away from them, and take strata that
            they leave empty among m + n.
        sweeps: the length of the search. The default is at most 200. With many thousands of runs
            there is by default no search, and the strata follow the order of Sobol' points.
        progress: show a bar. By default, only on a terminal.
    """
    box = as_bounds(bounds)
    old = as_unit(existing, "existing", box, labels_of(bounds))
    unit = unit_hypercube(as_count(n, "n"), old, generator(key), criterion, sweeps, progress)
    return from_unit(unit, box)


@described
def generalised_latin_hypercube(
    n: int,
    bounds: ArrayLike,
    key: KeyLike = 0,
    *,
    shape: float = 0.5,
    criterion: str = "maximin",
    existing: ArrayLike | None = None,
    sweeps: int | None = None,
    progress: bool | None = None,
) -> Design:
    """The `latin_hypercube` of the same arguments, moved to have beta(shape, shape) margins.

    This is Dette and Pepelyshev's design. The default is the arcsine law, which crowds the runs
    towards the boundary; a shape of 1 moves nothing.
    """
    box, power = as_bounds(bounds), as_floats(shape, "shape")
    if power.ndim or not 0 < power < np.inf:
        raise InputError(f"shape must be one positive number, not {shape!r}.")
    old = betainc(
        power, power, np.clip(as_unit(existing, "existing", box, labels_of(bounds)), 0, 1)
    )
    unit = unit_hypercube(as_count(n, "n"), old, generator(key), criterion, sweeps, progress)
    return from_unit(betaincinv(power, power, unit), box)


@described
def permute_columns(x: ArrayLike, bounds: ArrayLike, key: KeyLike = 0) -> Design:
    """An equivalent design: the columns in a random order, each rescaled to its new input."""
    box = as_bounds(bounds)
    unit = as_unit(x, "x", box, labels_of(bounds), strict=True)
    return from_unit(unit[:, generator(key).permutation(len(box))], box)


def unit_hypercube(
    count: int,
    existing: Design,
    random: np.random.Generator,
    criterion: str,
    sweeps: int | None = None,
    progress: bool | None = False,
) -> Design:
    """`latin_hypercube` on the unit cube."""
    if criterion not in (*ENERGIES, "random"):
        raise InputError(f"criterion must be {', '.join(ENERGIES)} or random, not {criterion!r}.")
    sweeps = None if sweeps is None else as_count(sweeps, "sweeps")
    total = count + len(existing)
    strata = np.column_stack([_empty_strata(column, count, random) for column in existing.T])
    if criterion == "random":
        return (strata + random.random(strata.shape)) / total
    middles = anneal(strata + 0.5, existing * total, ENERGIES[criterion], sweeps, random, progress)
    return middles / total


def _empty_strata(column: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """`count` strata that hold none of the column, evenly spread among such, in random order."""
    total = count + len(column)
    taken = np.clip(np.floor(column * total), 0, total - 1)
    empty = np.setdiff1d(np.arange(total), taken)
    chosen = (np.arange(count) * len(empty) + random.integers(len(empty))) // count
    return random.permutation(empty[chosen])
