"""An emulator's draws, for ArviZ."""

from typing import TYPE_CHECKING

import numpy as np

from jgp.emulator.fitted import Fitted

if TYPE_CHECKING:
    from xarray import DataTree


def to_arviz(emulator: Fitted) -> "DataTree":
    """`InferenceData` before ArviZ 1.0, and a `DataTree` since.

    ArviZ weights draws equally, so `sample_stats` carries their `log_weight`.
    """
    draws = emulator.draws
    groups = {
        "posterior": {name: np.asarray(values) for name, values in draws.items()},
        "sample_stats": {"log_weight": np.asarray(emulator.sampled.log_weights)},
        "observed_data": {"y": np.asarray(emulator.y)},
        "constant_data": {"x": np.asarray(emulator.x)},
    }
    dims = {name: ["input"] for name, values in draws.items() if values.ndim == 3}
    labels = {
        "coords": {"input": list(emulator.input_names)},
        "dims": {**dims, "y": ["run"], "x": ["run", "input"]},
    }
    found = from_groups(groups, labels)
    if caution := emulator.diagnostics.caution():
        found.posterior.attrs["caution"] = caution
    return found


def from_groups(groups: dict, labels: dict) -> "DataTree":
    try:
        import arviz
    except ImportError:
        raise ImportError("This needs ArviZ: pip install 'jgp[arviz]'.") from None
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
