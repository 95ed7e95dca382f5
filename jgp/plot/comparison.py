"""Figures that compare the methods of a study."""

from typing import TYPE_CHECKING

import numpy as np

from jgp.plot.canvas import GUIDE, axes_or_new
from jgp.study.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def box_plots(
    results: Results,
    metric: str = "normalised_rmse",
    *,
    reference: float | None = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A box of a metric's repeats for each method, as in Chen et al. It returns the axes.

    Several sources lie along the axis, with a colour for each method. A note above a box counts
    the replicates that it lacks, since they failed or their value is not finite.

    Args:
        reference: the height of a dashed line, such as the nominal coverage.
        log: use a logarithmic scale.
    """
    values, methods = results.by_repeat(metric), list(results.groups("method"))
    ax = axes_or_new(ax)
    several, handles = len(values) > 1, {}
    for group, (source, cells) in enumerate(values.items()):
        for method, by_repeat in cells.items():
            index, known = methods.index(method), np.array(list(by_repeat.values()))
            position, finite = group * (len(methods) + 1) + index, known[np.isfinite(known)]
            drawn = ax.boxplot(
                finite,
                positions=[position],
                widths=0.7,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": f"C{index}" if several else "0.85"},
                medianprops={"color": "black"},
            )
            handles[method] = drawn["boxes"][0]
            if lacking := len(results.where(source=source, method=method)) - len(finite):
                top = ax.get_xaxis_transform()
                ax.text(position, 0.99, f"{lacking} missing", transform=top, ha="center", va="top")
    if several:
        middles = np.arange(len(values)) * (len(methods) + 1) + (len(methods) - 1) / 2
        ax.set_xticks(middles, list(values), rotation=30, ha="right")
        ax.legend(handles.values(), handles.keys())
    else:
        ax.set_xticks(range(len(methods)), methods, rotation=30, ha="right")
        ax.set_title(next(iter(values), ""))
    if reference is not None:
        ax.axhline(reference, **GUIDE)
    ax.set_xlim(-0.7, len(values) * (len(methods) + 1) - 1.3)
    ax.set(ylabel=metric.replace("_", " "), yscale="log" if log else "linear")
    return ax
