"""Notes on rows and columns that are used, but may not be what they seem."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import dropwhile

import numpy as np
from jaxtyping import Float

from jgp.cli.tables import Table
from jgp.cli.tables.failures import doubtful_value, failure_words, stand_ins
from jgp.cli.tables.names import listed

MOST_COMPARED = 200  # columns, since the time grows as the fourth power
LEAST_STRATA = 10  # Fewer values may be evenly spread by chance.

Columns = Mapping[str, Float[np.ndarray, " n"]]


def about_runs(table: Table, x: Columns, y: Columns, unused: Sequence[str]) -> Iterator[str]:
    """Signs of failed runs that are too weak to act on."""
    results = {name: values[np.isfinite(values)] for name, values in y.items()}
    suspects = [(name, doubtful_value(values)) for name, values in results.items() if len(values)]
    suspects += [(name, value) for name, own in x.items() for value in {*own[stand_ins(own)]}]
    for name, value in suspects:
        if value is not None:
            own, rows = table.find(name), np.flatnonzero({**x, **y}[name] == value)
            yield (
                f"{table.place(rows, own)}: {own!r} is {value:g}, far from its other values. "
                f"If that marks a failed run, give --where '{own}!={value:.17g}'."
            )
    for name in unused:
        for word in failure_words(table, name)[:1]:
            rows = np.flatnonzero(np.array(table.cells(name)) == word)
            yield (
                f"{table.place(rows, name)}: {name!r} is {word!r}. "
                f"To leave out such runs, give --where '{name}!={word}'."
            )


def about_inputs(table: Table, x: Columns, outputs: Sequence[str]) -> Iterator[str]:
    """Inputs that may be other outputs. The inputs of a design are chosen independently."""
    last = max(table.names.index(name) for name in outputs)
    # Outputs tend to stand together, so the columns nearest to this one come last.
    found = _predicted(
        {n: x[n] for n in sorted(x, key=lambda n: -abs(table.names.index(n) - last))}
    )
    predicted = [name for name in x if name in found]
    free = [name for name in x if name not in predicted and np.ptp(x[name]) > 0]
    # The outputs may come first, so only one that follows an input ends the inputs.
    order = [name for name in table.names if name in free or name in outputs]
    beyond = dropwhile(free.__contains__, dropwhile(outputs.__contains__, order))
    late = [] if all(_is_designed(x[name]) for name in free) else [n for n in beyond if n in free]
    reasons = "the other inputs predict {}", "the table has {} after the output"
    for names, reason in zip((predicted, late), reasons, strict=True):
        if names:
            yield (
                f"Check the inputs: {reason.format(listed(names))}. "
                "Another output is no input, and belongs in --ignore or --output. "
                "If the inputs are right, name them in --inputs."
            )


def _is_designed(values: Float[np.ndarray, " n"]) -> bool:
    """Whether a column repeats each level equally, or has a value in each of n equal strata."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < len(values):
        return bool(np.ptp(counts) == 0)
    return len(levels) >= LEAST_STRATA and any(
        np.abs((own - own[0]) / np.ptp(own) * (len(own) - 1) - np.arange(len(own))).max() < 1
        for own in (levels, np.log(levels) if levels[0] > 0 else levels)
    )


def _predicted(x: Columns) -> list[str]:
    """The columns that a regression on the others explains, by their values or their ranks."""
    from scipy.special import betainc  # Slow to import.

    names, found = [name for name, values in x.items() if np.ptp(values) > 0], []
    if not 1 < len(names) <= MOST_COMPARED:
        return []
    values = np.column_stack([x[name] / np.max(np.abs(x[name])) for name in names])
    ranks = np.column_stack([np.searchsorted(np.sort(own), own) for own in values.T])
    correlations = np.array([np.corrcoef(form, rowvar=False) for form in (values, ranks)])
    kept = list(range(len(names)))
    while len(kept) > 1 and (degrees := len(values) - len(kept)) > 2:
        among = correlations[:, kept][:, :, kept] + 1e-9 * np.eye(len(kept))
        unexplained = np.min(1 / np.diagonal(np.linalg.inv(among), axis1=1, axis2=2), axis=0)
        # Of columns that explain each other about equally, the later is the likelier output.
        best = int(np.flatnonzero(unexplained <= max(1.5 * unexplained.min(), 1e-7))[-1])
        by_chance = len(kept) * betainc(degrees / 2, (len(kept) - 1) / 2, unexplained[best])
        if not (unexplained[best] < 0.25 and by_chance < 1e-3):
            break
        found.append(kept.pop(best))
    return [names[index] for index in found]
