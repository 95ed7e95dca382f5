"""Recognising failed runs: outputs that are missing, and numbers that stand in for one."""

import re

import numpy as np
from jaxtyping import Bool, Float

from jgp.cli.tables.table import Table
from jgp.runtime.cells import is_missing

_NINES = re.compile(r"-?(9\.?9{2,}(\.9*)?(e.*)?|32767|32768|2147483647|2147483648)")
_FAILURE = re.compile(r"fail|error|crash|diverg|abort|time.?out|timed out|(not |un)converged", re.I)


def failed_outputs(table: Table, name: str, trust_numbers: bool) -> Bool[np.ndarray, " rows"]:
    """The rows with no value or only a word for this output, or with a number such as -9999."""
    cells, values = table.cells(name), table.values(name)
    failed = np.array([is_missing(cell) or not re.search(r"\d", cell) for cell in cells])
    return failed if trust_numbers else failed | stand_ins(values)


def stand_ins(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The values that are spelled as programs mark a failure, and lie apart from the rest."""
    nines = np.array([_is_nines(value) for value in values])
    powers = np.array([f"{abs(value):e}".startswith("1.000000e") for value in values])
    marked = nines | (powers & (np.abs(values) >= 1e6)) | (np.abs(values) >= 1e30)
    rest = values[~marked & np.isfinite(values)]
    if len(np.unique(rest)) < 3 or len(np.unique(values[marked])) > 3:  # nothing to compare with
        return nines & (values <= -999)
    # A round number, unlike a row of nines, may be the top of an output that spans decades.
    apart = _distance(values, rest) > np.where(nines, 3, 1000) * np.ptp(rest)
    return marked & (apart | (nines & (values < 0) & (rest.min() >= 0)))


def doubtful_value(values: Float[np.ndarray, " rows"]) -> float | None:
    """A least or greatest output, such as -1 or 0, that may mark a failure and may be a result."""
    for value in np.min(values), np.max(values):
        rest, count = values[values != value], np.sum(values == value)
        if len(np.unique(rest)) < max(5, len(rest) / 2):
            continue
        plain = value in (-1, 0) or (count > 1 and float(f"{value:.2g}") == value)
        wrong_sign = value < 0 < rest.min() and rest.min() - value > 4 * _step(rest)
        gap = _distance(value, rest) / np.ptp(rest)
        if (plain and (wrong_sign or gap > 1)) or (_is_nines(value) and gap > 0.25):
            return float(value)
    return None


def failure_words(table: Table, name: str) -> list[str]:
    """The words in a column of statuses that say that some runs failed, but not all."""
    words = dict.fromkeys(table.cells(name))
    found = [word for word in words if _FAILURE.search(word)]
    return found if len(found) < len(words) else []


def _is_nines(value: float) -> bool:
    """Whether a value is the most that a field or an integer can hold."""
    return abs(value) >= 99.9 and bool(_NINES.fullmatch(f"{value:.10g}"))


def _distance(values: np.ndarray | float, rest: Float[np.ndarray, " n"]) -> np.ndarray:
    return np.maximum(rest.min() - values, values - rest.max())


def _step(values: Float[np.ndarray, " n"]) -> float:
    """The usual gap between the smallest values."""
    return float(np.median(np.diff(np.sort(values)[:6])))
