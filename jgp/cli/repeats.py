"""Recognising runs that an emulator has already, though a spreadsheet may have rounded them."""

import numpy as np
from jaxtyping import Bool, Float

from jgp.runtime.cells import rounding

Rows = Float[np.ndarray, "runs columns"]


def are_known(runs: Rows, known: Rows) -> Bool[np.ndarray, " runs"]:
    """Which runs equal a known one in every input and output, to the digits that both have.

    A short number such as 1.5 may be exact. So it stands for one that is over a hundredth of the
    range away only if most of the known runs are found in that way.
    """
    runs, known = np.nan_to_num(runs), np.nan_to_num(known)  # Failed runs match one another.
    span = np.ptp(np.vstack([runs, known]), axis=0)
    # Spreadsheets cut numbers to 15 digits, and some programs keep only single precision.
    slacks = [
        np.vectorize(rounding)(rows) + np.minimum(2e-7 * np.abs(rows), 1e-5 * span)
        for rows in (runs, known)
    ]
    loosely = _match(runs, known, *slacks)
    if loosely.sum() >= max(5, len(known) / 2):
        return loosely
    return _match(runs, known, *(np.minimum(slack, 0.01 * span) for slack in slacks))


def _match(runs: Rows, known: Rows, slack: Rows, known_slack: Rows) -> Bool[np.ndarray, " runs"]:
    """Each known run accounts for one row, the closest first, so further replicates are new."""
    found = np.zeros(len(runs), bool)
    column = np.argmax([len(np.unique(values)) for values in runs.T])  # It narrows the search most.
    order, reach = np.argsort(runs[:, column]), known_slack[:, column] + slack[:, column].max()
    starts = np.searchsorted(runs[order, column], known[:, column] - reach)
    stops = np.searchsorted(runs[order, column], known[:, column] + reach, "right")
    for run, own, start, stop in zip(known, known_slack, starts, stops, strict=True):
        rows = np.sort(order[start:stop][~found[order[start:stop]]])
        gaps = np.abs(runs[rows] - run) / np.maximum(np.maximum(slack[rows], own), 1e-300)
        if len(rows) and gaps.max(axis=1).min() <= 1:
            found[rows[gaps.max(axis=1).argmin()]] = True
    return found
