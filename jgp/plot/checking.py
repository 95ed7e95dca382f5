"""Figures of a `Validation`."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import betaincinv, ndtri

from jgp.analysis.validation import Validation
from jgp.plot.canvas import BAND, GUIDE, axes_or_new
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def predicted_against_observed(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Each run's prediction and interval. Those that miss the diagonal have another colour."""
    ax, observed = axes_or_new(ax), validation.observed
    for chosen, colour in ((validation.covered, "C0"), (~validation.covered, "C1")):
        ends = validation.low[chosen], validation.high[chosen]
        ax.vlines(observed[chosen], *ends, color=colour, linewidth=1, alpha=0.5)
        ax.plot(observed[chosen], validation.mean[chosen], ".", color=colour)
    ax.axline((observed[0], observed[0]), slope=1, **GUIDE)
    ax.set(xlabel="observed", ylabel=f"predicted, with {100 * validation.level:g}% interval")
    ax.set_title(validation.method.capitalize())
    return ax


def quantile_quantile(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """The errors' normal scores in order, with a pointwise band for independent errors."""
    ax, scores = axes_or_new(ax), np.sort(validation.normal_scores)
    rank, tail = np.arange(1, len(scores) + 1), (1 - validation.level) / 2
    low, middle, high = ndtri(betaincinv(rank, rank[::-1], [[tail], [0.5], [1 - tail]]))
    ax.fill_between(middle, low, high, **BAND)
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.plot(middle, scores, ".")
    ax.set(xlabel="normal quantile", ylabel="normal score of the error", title="Q–Q")
    return ax


def pivoted_errors(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Bastos and O'Hagan's uncorrelated errors of held-out runs, in the order of the pivots."""
    if validation.joint is None:
        raise InputError("Pivoted errors need held-out runs: emulator.validate(x, y).")
    ax, errors = axes_or_new(ax), validation.joint.pivoted_errors
    limit = ndtri((1 + validation.level) / 2)
    ax.axhspan(-limit, limit, **BAND)
    ax.axhline(0, **GUIDE)
    ax.plot(np.arange(1, len(errors) + 1), errors, ".")
    ax.set(xlabel="pivot", ylabel="uncorrelated error", title="Pivoted errors")
    return ax
