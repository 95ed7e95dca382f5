"""Designs for inputs that are more than ranges: made on the unit cube, and carried from there."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jgp.design.repeats import unused, without_repeats
from jgp.inputs.description import (
    as_kinds,
    at_probabilities,
    box_of,
    is_described,
    probabilities_of,
    read_points,
    write_points,
)
from jgp.runtime.errors import InputError
from jgp.runtime.names import by_input, labels_of, parameters_by_input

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
        if not (isinstance(bounds, Mapping) or is_described(bounds)):
            return function(*args, **kwargs)
        names = labels_of(bounds)
        kinds = as_kinds(by_input(bounds, "bounds", names), names)
        given = {"existing": np.empty((0, len(kinds)))}
        for name, value in call.arguments.items():
            if name in _POINTS and value is not None and len(value):
                given[name] = read_points(value, name, kinds, names, len(kinds))
                if name == "candidates":
                    given[name] = unused(given[name], np.empty((0, len(kinds))))
                call.arguments[name] = probabilities_of(kinds, given[name], name, names)
            elif name == "levels":
                call.arguments[name] = by_input(value, name, names)
            elif name == "kernel":
                call.arguments[name] = parameters_by_input(value, names)
        call.arguments["bounds"] = np.tile([0.0, 1.0], (len(kinds), 1))
        result = function(*call.args, **call.kwargs)
        if not isinstance(result, np.ndarray):
            return result
        ends = box_of(kinds).T  # A distribution's own may be infinite.
        points = np.select([result == 0, result == 1], list(ends), at_probabilities(kinds, result))
        if "candidates" in given:  # Their probabilities would not give them back exactly.
            gaps = (np.abs(call.arguments["candidates"] - row).sum(axis=1) for row in result)
            points = given["candidates"][list(map(np.argmin, gaps))]
        elif "levels" in call.arguments and count is None:
            points = unused(points, given["existing"])
        else:
            points = without_repeats(kinds, points, given["existing"])
        return write_points(points, kinds, names)

    return wrapped
