"""What the runs themselves say of their inputs: text is a category, and some numbers get a hint."""

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.inputs.description import (
    Kinds,
    Points,
    as_kind,
    as_kinds,
    box_of,
    column_name,
    columns_of,
    is_described,
    read_points,
)
from jgp.inputs.kinds import Category, Distribution, Fidelity, Kind, Range, as_number
from jgp.inputs.levels import near_twins
from jgp.runtime.checks import as_bounds, as_points
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import Names, by_input, has_columns, values_of
from jgp.runtime.precision import is_traced
from jgp.runtime.spelling import tidied

Box = Float[Array, "d 2"]

LEAST_HINTED, LEAST_OF_LEVEL = 8, 3  # runs


def read_inputs(x: object, bounds: object, names: Names) -> tuple[Points, Box | None, Kinds | None]:
    """The sites as numbers, their box if it is stated, and their kinds if they have any."""
    found = _categories(x, names)
    if names and isinstance(bounds, Mapping) and set(bounds) & set(names):
        bounds = {
            names[index]: _category(found[index], index, names)
            for index in found
            if names[index] not in bounds
        } | dict(bounds)
    entries = by_input(bounds, "bounds", names)
    if not found and not is_described(entries):
        points = as_points(values_of(x, "x"), "x", columns=names)
        box = None if entries is None else as_bounds(entries, points.shape[1])
        return cast(Points, points), box, None
    shape = np.shape(cast(Array, x)) if is_traced(x) and not names else ()
    inputs = len(names) if names else shape[1] if len(shape) == 2 else None
    inputs = inputs or (1 if is_traced(x) else len(columns_of(x, "x", names)))
    if entries is None:
        kinds: list[Kind] = [
            _category(found[j], j, names) if j in found else Range(0, 1) for j in range(inputs)
        ]
    else:
        kinds = list(as_kinds(entries, names, inputs))
    for index in (index for index in found if not isinstance(kinds[index], Category)):
        raise InputError(f"In x, {column_name(index, names)} holds text, so it must be a Category.")
    sites = read_points(x, "x", tuple(kinds), names, inputs)
    if entries is None:
        for index in (index for index in range(inputs) if index not in found):
            kinds[index] = _span(sites[:, index], column_name(index, names))
    described = tuple(kinds)
    return sites, widened(cast(Box, box_of(described)), described, sites), described


def widened(box: Box | None, kinds: Kinds | None, points: Points | Array) -> Box | None:
    """The box, with room for any runs that lie in the tails of a distribution."""
    if kinds is None or box is None or is_traced(box, points):
        return box
    ends = np.array(box)
    for index, kind in enumerate(kinds):
        if isinstance(kind, Distribution):
            reached = np.append(points[:, index].clip(*kind.quantile(np.arange(2.0))), ends[index])
            ends[index] = reached.min(), reached.max()
    return cast(Box, ends)


def hints(x: object, points: Points, kinds: Kinds | None, names: Names) -> Iterator[str]:
    """About rare levels, and plain ranges whose runs look like something else."""
    if is_traced(points) or len(points) < LEAST_HINTED:
        return
    if rare := rare_levels(points, kinds, names):
        yield rare
    columns = np.sort(points[:: -(-len(points) // 4096)], axis=0).T
    counts = 1 + np.count_nonzero(np.diff(columns), axis=1)
    for index, values in enumerate(columns):
        if kinds and type(kinds[index]) is not Range:
            continue
        subject, low, high = f"Input {column_name(index, names)}", values[0], values[-1]
        own = x[names[index]] if names and has_columns(x) else None
        if str(getattr(own, "dtype", "")) == "category":
            yield (
                f"{subject} is categorical, but its levels are numbers, so they are taken as a "
                "quantity. If they have no order, describe it as a Category in the bounds."
            )
        elif counts[index] == 2 and counts.max() > 4:  # A factorial design has few of each.
            yield (
                f"{subject} takes only the values {low:g} and {high:g}. If it is a switch, "
                "describe it as an Integer or a Category in the bounds, so that sensitivity, "
                "integrals and new runs keep to those."
            )
        elif (
            low > 0
            and high > 50 * low
            and _unevenness(values) > 0.2 + 1.5 * _unevenness(np.log(values))
        ):
            yield (
                f"{subject} looks logarithmic: its runs are spread over the decades from {low:.2g} "
                f"to {high:.2g}. If so, describe it as Log in the bounds, which is often far "
                "more accurate."
            )


def rare_levels(points: Float[np.ndarray, "n d"], kinds: Kinds | None, names: Names) -> str:
    """A doubt about levels whose runs are too few to show how the other inputs act there."""
    found = [
        f"{level!r} of {names[index] if names else column_name(index, names)} has {count}"
        for index, kind in enumerate(kinds or ())
        if isinstance(kind, Category) and not isinstance(kind, Fidelity) and points.shape[1] > 1
        for level, number in zip(kind.levels, kind.numbers, strict=True)
        if (count := np.sum(points[:, index] == number)) < LEAST_OF_LEVEL
    ]
    listed = ", ".join(found[:3]) + f", and {len(found) - 3} more have as few" * (len(found) > 3)
    return bool(found) * (
        f"A level needs {LEAST_OF_LEVEL} runs or more, but {listed}. Predictions there lean on the "
        "other levels, and their intervals may be too narrow."
    )


def _unevenness(ordered: Float[np.ndarray, " n"]) -> float:
    """Kolmogorov's distance from the uniform distribution over their span."""
    shares = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(np.max(np.abs(shares - np.linspace(0, 1, len(ordered)))))


def _span(values: np.ndarray, place: str) -> Kind:
    if is_traced(values):
        raise InputError(f"Under a JAX transformation, {place} needs bounds beside a category.")
    low, high = values.min(), values.max()
    return as_kind((low, high) if low < high else (low - 1 - abs(low), low + 1 + abs(low)), place)


def _categories(x: object, names: Names) -> dict[int, ArrayLike]:
    """The columns that hold text. One that is mostly numbers is left to fail on its bad cell."""
    if getattr(getattr(x, "dtype", None), "kind", "O") in "fiubc":
        return {}
    if is_traced(x) and not isinstance(x, Mapping):
        return {}
    found = {}
    for index, column in enumerate(columns_of(x, "x", names)):
        if is_traced(column) or getattr(getattr(column, "dtype", None), "kind", "O") in "fiubc":
            continue
        cells = np.asarray(column, object).ravel()
        if 2 * sum(isinstance(cell, str) and not _is_number(cell) for cell in cells) > len(cells):
            found[index] = column
    return found


def _category(column: object, index: int, names: Names) -> Category:
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    cells = [cell for cell in np.asarray(column, object).ravel() if isinstance(cell, str)]
    levels = sorted(set(map(tidied, cells))) if declared is None else list(declared)
    if declared is None:  # A number among the texts is a level too.
        others = (cell for cell in np.asarray(column, object).ravel() if not isinstance(cell, str))
        numbers = {cell for cell in others if not np.isnan(as_number(cell))}
        levels += sorted(numbers - set(map(as_number, levels)))
    if not 2 <= len(levels) <= max(3, 0.75 * len(cells)) and declared is None:
        raise InputError(
            f"In x, {column_name(index, names)} must hold real numbers or a few levels, but has "
            f"{len(levels)} different texts in {len(cells)} rows. Leave it out, or describe it in "
            "the bounds."
        )
    for twins in near_twins(cells):
        warn(
            f"Input {column_name(index, names)} has {twins}, which are taken as different levels. "
            "If they are one, spell them alike. If not, describe it as a Category in the bounds."
        )
    return Category(levels)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
