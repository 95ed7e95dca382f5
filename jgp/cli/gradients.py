"""The columns of derivatives that --gradients names."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jgp.cli.tables import Table
from jgp.runtime.errors import InputError

_UNKNOWN = ("", "nan", "na", "n/a")


def derivative_columns(table: Table, pattern: str | None) -> list[str]:
    """All that have the pattern's form, so that none is taken for an input."""
    if pattern is None:
        return []
    if "{input}" not in pattern:
        raise InputError(
            "--gradients needs {input} where an input's name stands, as in 'd{input}'."
        )
    names = f"(?:{'|'.join(map(re.escape, table.names))})"
    form = names.join(map(re.escape, re.split(r"{input}|{output}", pattern)))
    return [name for name in table.names if re.fullmatch(form, name, re.IGNORECASE)]


def read_derivatives(
    table: Table, pattern: str | None, inputs: Sequence[str], outputs: Sequence[str]
) -> Float[np.ndarray, "n k d"] | None:
    """NaN where a cell is blank, or the table has no such column."""
    if pattern is None:
        return None
    if len(outputs) > 1 and "{output}" not in pattern:
        raise InputError("With several outputs, --gradients needs {output} as well as {input}.")
    found = np.full((len(table), len(outputs), len(inputs)), np.nan)
    for output, column in np.ndindex(found.shape[1:]):
        name = pattern.replace("{output}", outputs[output]).replace("{input}", inputs[column])
        if name in table:
            given = [cell.lower() not in _UNKNOWN for cell in table.cells(name)]
            found[given, output, column] = table.keeping(given).numbers([name])[:, 0]
    if np.isnan(found).all():
        raise InputError(f"{table.source} has no derivatives under names such as {name!r}.")
    return found
