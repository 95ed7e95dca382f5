"""`jgp.load`."""

import os
from collections.abc import Mapping
from typing import Any

from jgp.calibration.result import Calibration
from jgp.emulator.emulator import Emulator
from jgp.emulator.fit import load_with
from jgp.runtime.precision import in_float64


@in_float64
def load(path: str | os.PathLike, parts: Mapping[str, object] | None = None) -> Emulator | Any:  # noqa: ANN401 (the file decides the class)
    """Open what the `save` of any emulator, or of a calibration, wrote. Nothing is fitted again.

    Args:
        path: the file.
        parts: by name, each function or object of your own that the model or inference held.
    """
    return load_with(path, parts, Calibration._restored)
