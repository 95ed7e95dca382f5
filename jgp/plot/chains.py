"""Figures of an emulator's draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jgp.emulator.emulator import Emulator
from jgp.plot.canvas import literal, panels, require_one_output
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def traces(
    emulator: Emulator,
    parameters: str | Sequence[str] | None = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """Every chain of the named parameters, or of all that vary. Mixed chains overlap like noise."""
    draws = require_one_output(emulator).draws
    names = [parameters] if isinstance(parameters, str) else parameters or list(draws)
    series = {}
    for name in names:
        if name not in draws:
            raise InputError(f"There is no parameter {name!r}, only {list(draws)}.")
        values = np.asarray(draws[name])
        if values.ndim == 2 or np.all(values == values[..., :1]):  # one value for all inputs
            series[name] = values.reshape(*values.shape[:2], -1)[..., 0]
        else:
            for index, own in enumerate(emulator.input_names):
                series[f"{name}, {own}"] = values[..., index]
    series = {label: chains for label, chains in series.items() if np.ptp(chains) > 0}
    if not series:
        raise InputError("These parameters have one value each. Traces need a fit that samples.")
    figure, axes = panels(figure, len(series))
    for (label, chains), ax in zip(series.items(), axes, strict=True):
        ax.plot(chains.T, linewidth=0.5)
        ax.set_title(literal(label), fontsize="medium")
        ax.set_yscale("log" if 0 < 30 * chains.min() < chains.max() else "linear")
    figure.supxlabel("draw", fontsize="medium")
    return figure
