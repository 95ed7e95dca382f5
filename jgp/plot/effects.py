"""Figures of a `Sensitivity`."""

from typing import TYPE_CHECKING

import numpy as np

from jgp.analysis.sensitivity import Sensitivity
from jgp.plot.canvas import BAND, axes_or_new, literal, mark_axes, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def sobol_indices(sensitivity: Sensitivity, *, most: int = 20, ax: "Axes | None" = None) -> "Axes":
    """The first-order and total indices of the `most` important inputs, with their intervals."""
    ax, order = axes_or_new(ax), np.argsort(-sensitivity.total.mean, kind="stable")[:most]
    kinds = (("first order", sensitivity.first_order, -0.2), ("total", sensitivity.total, 0.2))
    for label, (mean, low, high), offset in kinds:
        places = np.arange(len(order)) + offset
        ax.bar(places, mean[order], 0.4, label=label)
        ax.vlines(places, low[order], high[order], color="black", linewidth=1)
    names = [literal(sensitivity.input_names[index]) for index in order]
    ax.set_xticks(range(len(order)), names)
    if len("".join(names)) > 40:
        ax.set_xticklabels(names, rotation=30, ha="right")
    ax.set(ylabel="share of the variance", title="Sobol' indices", ylim=(0, None))
    ax.legend()
    return ax


def main_effects(
    sensitivity: Sensitivity, *, most: int = 16, figure: "Figure | None" = None
) -> "Figure":
    """The mean output against each of the `most` important inputs, on one scale, with its band."""
    shown = np.sort(np.argsort(-sensitivity.first_order.mean, kind="stable")[:most])
    figure, axes = panels(figure, len(shown), sharey=True)
    for index, ax in zip(shown, axes, strict=True):
        name, grid = sensitivity.input_names[index], sensitivity.grid[index]
        mean, low, high = (part[index] for part in sensitivity.main_effects)
        ax.fill_between(grid, low, high, **BAND)
        ax.plot(grid, mean)
        ax.set_xlabel(literal(name) + " (inert)" * (name in sensitivity.inert))
        ax.locator_params(axis="x", nbins=3)
        mark_axes(ax, sensitivity._kinds[index] if sensitivity._kinds else None)
    figure.supylabel("mean output", fontsize="medium")
    return figure
