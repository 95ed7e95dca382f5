"""Figures of curves, and of the inputs that were calibrated to them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from jgp.calibration.result import Calibration
from jgp.plot.canvas import BAND, axes_or_new, figure_or_new, is_logarithmic, literal
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jgp.emulator.predictions import Predictions
    from jgp.prediction.joint import JointPrediction

MOST_CURVES = 10  # Matplotlib has as many colours.


def curves(
    prediction: "Predictions | JointPrediction",
    observed: ArrayLike | None = None,
    *,
    along: ArrayLike | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The predicted curve at each of up to ten points, with its band.

    Args:
        prediction: from an emulator of several outputs, or from a calibration.
        observed: a row for each of the points, drawn as dots.
        along: the time or the place of each output. The default is their order.
    """
    if np.ndim(means := getattr(prediction, "mean", 0.0)) != 2:
        raise InputError("curves needs a prediction of several outputs: emulator.predict(x).")
    means, ax = np.asarray(means), axes_or_new(ax)
    places, (low, high) = (
        np.arange(means.shape[1]) if along is None else along,
        prediction.interval(level),
    )
    if np.shape(places) != means.shape[1:]:
        raise InputError(
            f"along has shape {np.shape(places)}, but there are {means.shape[1]} outputs."
        )
    for index, mean in enumerate(means[:MOST_CURVES]):
        ax.fill_between(places, low[index], high[index], **BAND).set_color(f"C{index}")
        ax.plot(places, mean, color=f"C{index}")
        if observed is not None:
            ax.plot(places, np.atleast_2d(observed)[index], ".", color=f"C{index}", markersize=3)
    ax.set(xlabel="output" if along is None else "", ylabel=f"mean and {100 * level:g}% band")
    return ax


def pairs(
    calibration: Calibration, names: Sequence[str] | None = None, *, figure: "Figure | None" = None
) -> "Figure":
    """A histogram of each of the named draws, or of all, and below it a scatter of each pair."""
    names = list(names or calibration.draws)
    for name in (name for name in names if name not in calibration.draws):
        raise InputError(f"There are no draws of {name!r}, only of {list(calibration.draws)}.")
    figure = figure_or_new(figure, (min(1 + 1.7 * len(names), 16),) * 2)
    grid, values = (
        figure.add_gridspec(len(names), len(names)),
        [calibration.draws[name].ravel() for name in names],
    )
    emulator = getattr(calibration._emulator, "members", [calibration._emulator])[0]
    kinds = dict(zip(emulator.input_names, emulator._kinds(), strict=True))
    logged = [name in calibration.input_names and is_logarithmic(kinds[name]) for name in names]
    for row, column in np.transpose(np.tril_indices(len(names))).tolist():
        ax = figure.add_subplot(grid[row, column])
        ax.set_xscale("log" if logged[column] else "linear")
        if row == column:
            own = values[row]
            bins = (
                [*np.geomspace(own.min() * 0.9999, own.max() * 1.0001, 31)] if logged[row] else 30
            )
            ax.hist(own, bins, color="C0")
            ax.set_yticks([])
        else:
            ax.set_yscale("log" if logged[row] else "linear")
            ax.plot(values[column], values[row], ".", markersize=2, alpha=0.2, rasterized=True)
        labelled = {"labelbottom": row == len(names) - 1, "labelleft": column == 0}
        ax.tick_params(which="both", labelsize="small", **labelled)
        ax.set_xlabel(literal(names[column]) * int(row == len(names) - 1))
        ax.set_ylabel(literal(names[row]) * int(column == 0 < row))
    return figure
