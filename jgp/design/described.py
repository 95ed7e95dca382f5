"""Designs for inputs that are more than ranges: made on the unit cube, and carried from there."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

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
from jgp.inputs.region import Region
from jgp.runtime.checks import as_count, generator
from jgp.runtime.errors import InputError
from jgp.runtime.names import by_input, parameters_by_input

_POINTS = ("x", "existing", "candidates", "start")  # the arguments that hold runs
MOST_RUNS = 2**30  # where Sobol's sequence ends, at 8 GB for each input


def described(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function's `bounds` be a description. With names, a design is a dict of columns.

    The unit cube is that of the inputs' probabilities, so a design that is even on it follows
    their measure, and a Latin hypercube balances their levels.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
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

    return wrapped


def _in_region(
    function: Callable[..., Design], call: inspect.BoundArguments, region: Region, old: Design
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
