"""Designs for inputs that are more than ranges: made on the unit cube, and carried from there."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import jax
import numpy as np

from jgp.design.box import Design
from jgp.design.filling import MOST_CLUSTERED, POOL, filling
from jgp.design.repeats import unused, unused_rows, without_repeats
from jgp.inputs.description import (
    is_described,
    probabilities_of,
    read_points,
    within_ends,
    write_points,
)
from jgp.inputs.kinds import Fidelity, fidelity_in
from jgp.inputs.region import Region, numbered
from jgp.runtime.checks import KeyLike, as_count, as_key, generator
from jgp.runtime.errors import InputError
from jgp.runtime.names import by_input, parameters_by_input

T = TypeVar("T")

_POINTS = ("x", "existing", "candidates", "start")  # the arguments that hold runs
MOST_RUNS = 2**30  # where Sobol's sequence ends, at 8 GB for each input


def described(function: Callable[..., T]) -> Callable[..., T]:
    """Let a function's `bounds` be a description. With names, a design is a dict of columns.

    The unit cube is that of the inputs' probabilities, so a design that is even on it follows
    their measure, and a Latin hypercube balances their levels.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        call = signature.bind(*args, **kwargs)
        bounds, count = call.arguments.get("bounds"), call.arguments.get("n")
        if isinstance(count, numbers.Integral) and int(count) > MOST_RUNS:
            raise InputError(
                f"n is {count:,}, and a design of over {MOST_RUNS:,} runs would not fit in memory."
            )
        if not (isinstance(bounds, Mapping | Region) or is_described(bounds)):
            return function(*args, **kwargs)
        region = Region(call.arguments["bounds"])
        names, kinds = region._names, region._kinds
        if fidelity_in(kinds):
            return _by_level(wrapped, call.arguments, region)
        given = {"existing": np.empty((0, len(kinds)))}
        for name, value in call.arguments.items():
            if name in _POINTS and value is not None and len(value):
                given[name] = read_points(value, name, kinds, names, len(kinds))
                if name == "candidates":
                    given[name] = unused(
                        region._legal(given[name], name), np.empty((0, len(kinds)))
                    )
                call.arguments[name] = probabilities_of(kinds, given[name], name, names)
            elif name == "levels":
                call.arguments[name] = by_input(value, name, names)
            elif name == "kernel":
                call.arguments[name] = parameters_by_input(value, names)
        call.arguments["bounds"] = np.tile([0.0, 1.0], (len(kinds), 1))
        if region.conditions and "candidates" not in given:
            return write_points(_in_region(function, call, region, given["existing"]), kinds, names)
        result = function(*call.args, **call.kwargs)
        if not isinstance(result, np.ndarray):
            return result
        points = within_ends(kinds, result)
        if "candidates" in given:  # Their probabilities would not give them back exactly.
            gaps = (np.abs(call.arguments["candidates"] - row).sum(axis=1) for row in result)
            points = given["candidates"][list(map(np.argmin, gaps))]
        elif "levels" in call.arguments and count is None:
            points = unused(points, given["existing"])
        else:
            points = without_repeats(kinds, points, given["existing"])
        return write_points(points, kinds, names)

    return cast("Callable[..., T]", wrapped)


def _by_level(
    function: Callable[..., object], arguments: Mapping[str, object], region: Region
) -> np.ndarray | dict[str, np.ndarray]:
    """A design of the other inputs for each level. One number of runs is for the emulated level."""
    kinds, names = region._kinds, region._names or numbered(len(region._kinds))
    column, fidelity = cast(tuple[int, Fidelity], fidelity_in(kinds))
    counts, levels = arguments.get("n"), fidelity.levels
    if counts is None or any(arguments.get(name) is not None for name in ("candidates", "start")):
        raise InputError(
            f"This use of {function.__name__} cannot go with a Fidelity. Make a design of the "
            "other inputs for each level, or use latin_hypercube."
        )
    if isinstance(counts, numbers.Integral):
        counts = {levels[fidelity._emulated]: counts}
    elif not isinstance(counts, Mapping) and np.shape(cast(list, counts)) == (len(levels),):
        counts = dict(zip(levels, counts, strict=True))  # type: ignore[call-overload]
    if not (isinstance(counts, Mapping) and set(counts) <= set(levels) and any(counts.values())):
        raise InputError(f"n needs a number of runs for each of {list(levels)}, not {counts!r}.")
    old = np.empty((0, len(kinds)))
    if (existing := arguments.get("existing")) is not None and len(existing):  # type: ignore[arg-type]
        old = read_points(existing, "existing", kinds, region._names, len(kinds))
    others, rest = kinds[:column] + kinds[column + 1 :], names[:column] + names[column + 1 :]
    bounds, parts = Region._of(others, rest, region.conditions), []
    for index, (level, number) in enumerate(zip(levels, fidelity.numbers, strict=True)):
        if count := as_count(counts.get(level, 0), "n", 0):
            own = np.delete(old[old[:, column] == number], column, axis=1)
            key = jax.random.fold_in(as_key(cast(KeyLike, arguments.get("key", 0))), index)
            changed = {"n": count, "bounds": bounds, "key": key}
            changed |= (
                {"existing": write_points(own, others, rest)} if len(old) and len(own) else {}
            )
            design = function(
                **{**arguments, **({"existing": None} if len(old) else {}), **changed}
            )
            parts.append(
                np.insert(read_points(design, "x", others, rest, len(rest)), column, number, 1)
            )
    return write_points(np.vstack(parts), kinds, region._names)


def _in_region(
    function: Callable, call: inspect.BoundArguments, region: Region, old: Design
) -> Design:
    """Grids and sequences lose their illegal points. Other designs choose among legal ones."""
    kinds, name, given = region._kinds, function.__name__, call.arguments
    if name == "factorial":
        points = within_ends(kinds, function(**given))
        if len(points := unused(points[region._holds(points)], old)) == 0:
            raise InputError("No new point of the grid lies in the region. Give more levels.")
        return points
    if name not in ("sobol", "halton", "latin_hypercube", "entropy"):
        raise InputError(
            f"{name} works on a whole box, and cannot honour the conditions of a Region. For one, "
            "use latin_hypercube, sobol, halton, factorial, entropy or augment."
        )
    count, random = as_count(given["n"], "n"), generator(given.get("key", 0))
    if name in ("sobol", "halton"):
        length = int(2 * (count + len(old) + 32) / region.share)
        unit = function(**given | {"n": length, "existing": None})
    else:
        unit = region._probabilities(
            max(POOL * min(count, MOST_CLUSTERED), 4 * count, 1024), random
        )
    points = within_ends(kinds, unit)
    is_legal = region._holds(points)
    unit = unit[is_legal][unused_rows(points[is_legal], old)]
    if len(unit) < count:
        raise InputError(f"n is {count}, but only {len(unit)} new points lie in the region.")
    if name == "entropy":
        unit = function(**given | {"candidates": unit[: max(1024, 4 * count)], "levels": None})
    elif name == "latin_hypercube" and given.get("criterion") != "random":
        unit = filling(count, unit, given["existing"] if len(old) else old)
    return within_ends(kinds, unit[:count])
