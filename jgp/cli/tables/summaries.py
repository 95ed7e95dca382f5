"""Recognising rows that sum up the runs, such as their means, with or without a label."""

import re
from itertools import takewhile

import numpy as np
from jaxtyping import Bool, Float, Int

from jgp.cli.tables.roles import reason_to_leave_out
from jgp.cli.tables.table import Table
from jgp.runtime.cells import is_missing, is_number, rounding

MOST_ROWS = 16  # in a block of summaries
MOST_COLUMNS = 30  # that are compared

_LABEL = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|m(in|ax)(imum)?|range|count|var(iance)?"
    r"|s\.?d|(std?|standard)[ ._]?(dev(iation)?|err(or)?)?)( value)?[.:]?",
    re.IGNORECASE,
)
# How a row agrees with a statistic: not, to its few digits, closely, or as no run would.
_NOT, _ROUGHLY, _CLOSELY, _SURELY = range(4)


def find_summaries(table: Table) -> tuple[list[int], list[int]]:
    """The rows that are summaries, and those that look like one but may well be runs."""
    labelled, named = _labels(table)
    columns = {name: table.cells(name) for name in table.names[:MOST_COLUMNS]}
    measured = [table.values(name) for name in columns if not reason_to_leave_out(name, columns)]
    values = np.reshape(measured, (len(measured), len(table))).T
    sure, doubted = labelled.copy(), named.copy()
    for step in (1, -1):  # at the foot of the table, and at its head
        order = np.flatnonzero(~sure)[::step]
        for size in range(min(MOST_ROWS, len(order) - 2), 0, -1):
            block, runs = order[-size:], values[order[:-size]]
            grades = list(takewhile(bool, (_grade(values[i], runs, named[i]) for i in block)))
            if len(grades) == size:
                # A row that agrees only roughly, next to the runs, may be the last of them.
                sure[block] = (np.maximum.accumulate(grades) >= _CLOSELY) & (_SURELY in grades)
                doubted[block] |= max(grades) >= _CLOSELY
                break
    return np.flatnonzero(sure).tolist(), np.flatnonzero(doubted & ~sure).tolist()


def _labels(table: Table) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The rows with a label such as Mean: where the runs have no text, and anywhere."""
    alone, anywhere = np.zeros((2, len(table)), bool)
    for cells in zip(*table.rows, strict=True):
        found = np.array([bool(_LABEL.fullmatch(cell)) for cell in cells])
        # If many rows have such labels, they are the levels of a factor.
        if 0 < found.sum() <= max(MOST_ROWS, len(cells) / 4) and not found.all():
            others = [cell for cell, is_label in zip(cells, found, strict=True) if not is_label]
            plain = np.mean([is_number(cell) or is_missing(cell) for cell in others]) > 0.5
            once = len({*cells} - {*others}) == found.sum()
            alone |= found & plain & (once or any(map(is_number, others)))
            anywhere |= found & once
    return alone, anywhere


def _grade(row: Float[np.ndarray, " k"], runs: Float[np.ndarray, "n k"], named: bool) -> int:
    """How well a row holds one statistic of the runs in every column that it fills."""
    grades = []
    for value, column in zip(row, runs.T, strict=True):
        column = column[np.isfinite(column)]
        if np.isfinite(value) and len(column) >= (2 if named else 5) and np.ptp(column) > 0:
            grades.append(_compare(value, column, len(row)))
            if not np.min(grades, axis=0).any():
                return _NOT
    # One number can agree by chance, unless it stands alone in its row.
    if len(grades) < (1 if named or np.isnan(row).any() else 2):
        return _NOT
    if not named and (runs == row).all(axis=1).any():  # A replicate does no harm, whatever it is.
        return _ROUGHLY
    worst, best = np.min(grades, axis=0), np.max(grades, axis=0)
    return _SURELY if named or (best[worst > _NOT] == _SURELY).any() else int(worst.max())


def _compare(
    value: float, column: Float[np.ndarray, " n"], columns: int
) -> Int[np.ndarray, " statistics"]:
    low, first, median, third, high = np.quantile(column, np.linspace(0, 1, 5))
    count, total, spread = len(column), column.sum(), column.std(ddof=1)
    # Each statistic, and whether it can convict a row. The rarer ones would do so by chance.
    statistics, decisive = zip(
        (total, True),
        *((usual, True) for usual in (total / count, spread, column.std())),
        *((extreme, value == extreme) for extreme in (low, high)),  # A run may lie just beyond.
        (median, columns > 2),
        *((rare, False) for rare in (first, third, high - low, count, spread / count**0.5)),
        *((variance, columns > 2) for variance in (spread**2, column.var())),
        strict=True,
    )
    gaps, slack = np.abs(np.array(statistics) - value), rounding(value) + 1e-3 * spread
    # A sum gathers the rounding of every run, and whole numbers have none.
    gaps[0] = gaps[0] / count**0.5 if (column % 1).any() else np.inf if gaps[0] else 0.0
    equal = gaps <= slack
    close = equal & (gaps <= 0.02 * spread)
    # Designs have runs at their centre, and several at each of a few levels.
    is_lone = slack < 0.02 * spread and np.sum(np.abs(column - value) <= slack) <= 1
    is_odd = is_lone and abs(value - (low + high) / 2) > slack
    is_far = not low - spread < value < high + spread
    return np.sum([equal, close, close & decisive & (is_odd or is_far)], axis=0)
