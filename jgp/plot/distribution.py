"""A figure of a `Propagation`."""

from typing import TYPE_CHECKING

import numpy as np

from jgp.analysis.propagation import Propagation
from jgp.plot.canvas import BAND, GUIDE, axes_or_new, literal
from jgp.runtime.checks import as_number, as_probability
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_POINTS = 8  # beyond the end of the curve


def exceedance(
    propagation: Propagation,
    *,
    above: float | None = None,
    below: float | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The probability that the output is above each value, with the emulator's doubt as a band.

    Given a limit `above`, the curve reaches that far, and the limit's probability is marked with
    its interval. Given one `below`, it is the probability of being below each value.
    """
    if not isinstance(propagation, Propagation):
        raise InputError("exceedance needs one output's result from emulator.propagate().")
    if above is not None and below is not None:
        raise InputError("Give above or below, not both.")
    side, limit, word = (1, above, "above") if below is None else (-1, below, "below")
    limit = None if limit is None else as_number(limit, word)
    values, chances = propagation._curves(side, limit, LEAST_POINTS)
    ends = 0.5 + np.array([-0.5, 0.5]) * as_probability(level, "level")
    ax, mean = axes_or_new(ax), chances.mean(axis=0)
    low, high = np.quantile(chances, ends, axis=0)
    ax.fill_between(values, low, high, **BAND)  # type: ignore[arg-type]
    ax.plot(values, mean)
    if limit is not None:
        found = propagation.probability(**{word: limit})
        ax.axvline(limit, **GUIDE)  # type: ignore[arg-type]
        ax.plot([limit] * 2, found.interval(level), "k_-", label=found._figures(level))
        ax.legend()
    ax.set(xlabel=literal(propagation.output_name), ylabel=f"probability of being {word}")
    ax.set_ylim(np.min(mean, where=mean > 0, initial=0.1) / 10, 1.5)
    ax.set_yscale("log")
    return ax
