"""Gradients as users give them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.runtime.checks import as_floats
from jgp.runtime.errors import InputError
from jgp.runtime.names import names_of
from jgp.runtime.precision import is_traced, library_for

Gradients: TypeAlias = ArrayLike | Mapping[str, "Gradients"]


def read_gradients(
    given: Gradients, runs: int, inputs: Sequence[str], outputs: Sequence[str]
) -> Float[Array, "n k d"]:
    """From an array, or from tables by input, within a mapping by output if there are several.

    What a mapping leaves out is NaN.
    """
    keys, shape = names_of(given) or (), (runs, len(outputs), len(inputs))
    if isinstance(given, Mapping) and keys and set(keys) <= set(outputs) - set(inputs):
        blank = np.full((runs, 1, len(inputs)), np.nan)
        each = [
            read_gradients(given[one], runs, inputs, [one]) if one in keys else blank
            for one in outputs
        ]
        return library_for(each).concatenate(each, axis=1)
    if keys and len(outputs) == 1 and (isinstance(given, Mapping) or set(keys) & set(inputs)):
        if unknown := [key for key in keys if key not in inputs]:
            raise InputError(f"gradients names {unknown}, but the inputs are {list(inputs)}.")
        table = cast(Mapping[str, ArrayLike], given)
        each = [
            _shaped(table[one], (runs, 1, 1)) if one in keys else np.full((runs, 1, 1), np.nan)
            for one in inputs
        ]
        return library_for(each).concatenate(each, axis=2)
    if isinstance(given, Mapping):
        raise InputError(f"gradients names {list(keys)}, but the outputs are {list(outputs)}.")
    return _shaped(given, shape)


def _shaped(values: ArrayLike, shape: tuple[int, int, int]) -> Float[Array, "n k d"]:
    """An axis of length 1 may be left out."""
    table = as_floats(values, "gradients")
    if [size for size in table.shape if size != 1] != [size for size in shape if size != 1]:
        wanted = (shape[0], shape[2]) if shape[1] == 1 else shape
        axes = "runs, inputs" if shape[1] == 1 else "runs, outputs, inputs"
        raise InputError(f"gradients has shape {table.shape}, but must be {wanted}: {axes}.")
    table = table.reshape(shape)
    for row, *_ in () if is_traced(table) else np.argwhere(np.isinf(table))[:1]:
        raise InputError(f"gradients is infinite at row {row}. Give NaN where one is unknown.")
    return table
