"""Figures of an adaptive integration: strategic sampling (Karuri, section 5.4)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import gaussian_kde

from jgp.plot.canvas import axes_or_new, is_logarithmic, mark_axes
from jgp.quadrature import Result
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regions(
    result: Result, inputs: Sequence[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The regions and the points, projected on two inputs, or with y against one.

    `inputs` are column numbers, counted from 0. The default is the first two.
    """
    columns, x, bounds = _projected(result, inputs)
    ax = axes_or_new(ax)
    if len(columns) == 1:
        for cut in np.unique(bounds):
            ax.axvline(cut, color="0.4", linewidth=0.6)
        ax.plot(x[:, 0], result.y[: len(x)], ".", markersize=4)
    else:
        for across, up in np.unique(bounds, axis=0):
            ax.plot(across[[0, 1, 1, 0, 0]], up[[0, 0, 1, 1, 0]], color="0.4", linewidth=0.6)
        ax.plot(*x.T, ".", markersize=3)
    return _labelled(ax, result, columns, "y")


def point_density(
    result: Result, inputs: Sequence[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A kernel estimate of the density of the points, which is high where f is hard.

    For an input on a log scale, it is that of the logarithm.
    """
    columns, x, bounds = _projected(result, inputs)
    logged = np.array([is_logarithmic(result._kinds[column]) for column in columns])
    x[:, logged], bounds[:, logged] = np.log(x[:, logged]), np.log(bounds[:, logged])
    low, high = bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 60).T), axis=-1)
    estimate = gaussian_kde(x.T)
    # Mirror images in the faces keep the estimate from sagging at the boundary.
    images = [grid]
    for column in range(len(columns)):
        along = np.arange(len(columns)) == column
        images += [np.where(along, 2 * end - one, one) for end in (low, high) for one in images]
    density = sum(estimate(image.reshape(-1, len(columns)).T) for image in images)
    grid[..., logged] = np.exp(grid[..., logged])
    ax = axes_or_new(ax)
    if len(columns) == 1:
        ax.plot(grid[:, 0], density)
    else:
        filled = ax.contourf(grid[..., 0], grid[..., 1], np.reshape(density, grid.shape[:2]))
        ax.figure.colorbar(filled, ax=ax, label="density")
    return _labelled(ax, result, columns, "density")


def _projected(
    result: Result, inputs: Sequence[int] | None
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The chosen columns of the points and of the regions, which end where the points do."""
    if not isinstance(result, Result) or result.x.ndim != 2:
        raise InputError(f"result must be that of one call of jgp.integrate, not {result!r}.")
    count = result.x.shape[1]
    columns = list(range(min(count, 2))) if inputs is None else np.ravel(inputs).tolist()
    if not (0 < len(columns) == len(set(columns) & set(range(count))) <= 2):
        raise InputError(f"inputs must be one or two of the columns 0 to {count - 1}: {inputs!r}.")
    x = np.asarray(result.x)[: int(result.evaluations), columns]
    bounds = np.asarray(result.regions.bounds)[: int(result.region.max()) + 1, columns]
    extremes = np.column_stack([x.min(axis=0), x.max(axis=0)])
    logged = np.array([[is_logarithmic(result._kinds[column])] for column in columns])
    return columns, x, np.where(np.isinf(bounds) | (logged & (bounds <= 0)), extremes, bounds)


def _labelled(ax: "Axes", result: Result, columns: list[int], otherwise: str) -> "Axes":
    labels = [*(f"x{column + 1}" for column in columns), otherwise]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    mark_axes(ax, *(result._kinds[column] for column in columns))
    return ax
