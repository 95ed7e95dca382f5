"""Where a plot is drawn, and what all plots share."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jgp.emulator.emulator import Emulator
from jgp.emulator.fit import Several
from jgp.emulator.joint import JointEmulator
from jgp.emulator.several import Emulators
from jgp.inputs.kinds import Category, Kind
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BAND: dict = {"color": "C0", "alpha": 0.25, "linewidth": 0}
GUIDE: dict = {"color": "0.4", "linestyle": "--", "linewidth": 1}


def figure_or_new(figure: "Figure | None", size: tuple[float, float] | None = None) -> "Figure":
    if figure is not None:
        return figure
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install 'jgp[plot]'.") from None
    return pyplot.figure(figsize=size, layout="constrained")


def axes_or_new(ax: "Axes | None") -> "Axes":
    return figure_or_new(None).subplots() if ax is None else ax


def panels(
    figure: "Figure | None", count: int, sharey: bool = False
) -> tuple["Figure", list["Axes"]]:
    """A figure with a grid of axes, a little wider than it is tall."""
    rows = math.ceil(count / max(4, math.ceil(count**0.5)))
    columns = math.ceil(count / rows)
    figure = figure_or_new(figure, (0.6 + 2.4 * columns, 0.4 + 2.0 * rows))
    axes = list(np.ravel(figure.subplots(rows, columns, sharey=sharey)))
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def literal(name: str) -> str:
    """A column's name as a label, which Matplotlib must not take for a formula."""
    return name.replace("$", r"\$")


def is_logarithmic(kind: Kind | None) -> bool:
    """Whether the middle of an input's coordinate is nearer its geometric mean than its mean."""
    if kind is None or isinstance(kind, Category) or kind.ends[0] <= 0:
        return False
    points = np.geomspace(*kind.ends, 3)
    low, geometric, high = coordinates = kind.coordinate(points)
    arithmetic, middle = kind.coordinate(points[::2].mean()), (low + high) / 2
    return bool(
        np.any(coordinates != points) and abs(geometric - middle) < abs(arithmetic - middle)
    )


def mark_axes(ax: "Axes", across: Kind | None, up: Kind | None = None) -> None:
    """Give each axis the scale on which its input is modelled, or the names of its levels."""
    for axis, set_scale, kind in (ax.xaxis, ax.set_xscale, across), (ax.yaxis, ax.set_yscale, up):
        if is_logarithmic(kind):
            set_scale("log")
        elif isinstance(kind, Category):
            axis.set_ticks(kind.numbers, [literal(str(level)) for level in kind.levels])


def require_one_output(emulator: Emulator | Several) -> Emulator:
    if isinstance(emulator, JointEmulator):
        raise InputError("Plot one component of a joint emulator, such as emulator.members[0].")
    if isinstance(emulator, Emulators):
        raise InputError(f"Plot one output, such as emulators[{emulator.output_names[0]!r}].")
    emulator.require_concrete("a plot")
    return emulator
