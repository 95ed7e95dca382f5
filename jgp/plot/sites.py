"""Figures of a design."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from jgp.inputs.description import read_points
from jgp.inputs.guessing import read_inputs
from jgp.inputs.kinds import Kind
from jgp.inputs.region import Ranges, Region, without_conditions
from jgp.plot.canvas import figure_or_new, literal, mark_axes
from jgp.runtime.errors import InputError
from jgp.runtime.names import names_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_INPUTS = 15


def projections(
    x: ArrayLike,
    added: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    bounds: Ranges | Region | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """The runs on every pair of inputs, with `added` runs in another colour.

    Args:
        bounds: as `jgp.fit` takes them. An input on a log scale then has a logarithmic axis.
    """
    columns = names_of(x)
    sites, _, described = read_inputs(x, without_conditions(bounds)[0], columns)
    groups, inputs = [sites], sites.shape[1]
    kinds: list[Kind | None] = [*(described or [None] * inputs), None]
    if added is not None:
        groups.append(read_points(added, "added", described, columns, inputs))
    labels = list(names or columns or (f"x{index + 1}" for index in range(inputs)))
    if len(labels) != inputs:
        raise InputError(f"There are {len(labels)} names, but {inputs} inputs.")
    if inputs > MOST_INPUTS:
        raise InputError(f"There are {inputs} inputs. Choose at most {MOST_INPUTS} columns of x.")
    if inputs == 1:  # against the order of the runs
        runs = np.split(np.arange(sum(map(len, groups))) + 1, [len(groups[0])])
        groups = [np.column_stack(pair) for pair in zip(groups, runs, strict=False)]
        labels.append("run")
    side = len(labels) - 1
    figure = figure_or_new(figure, (3 + 1.2 * side,) * 2)
    axes = figure.subplots(side, side, sharex="col", sharey="row", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        for points in groups:
            ax.plot(points[:, column], points[:, row + 1], ".", markersize=3 + 5 / side)
        ax.set(xlabel=literal(labels[column]), ylabel=literal(labels[row + 1]))
        mark_axes(ax, kinds[column], kinds[row + 1])
        ax.label_outer()
    return figure
