"""Checks of a joint fit's outputs, of which some may be masked and some may have failed."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jgp.emulator.decomposing import Outputs
from jgp.emulator.defaults import require_within
from jgp.emulator.fitted import Options
from jgp.emulator.fitting import as_noise
from jgp.model.basis import masked_outputs
from jgp.runtime.checks import require_finite
from jgp.runtime.errors import InputError
from jgp.runtime.names import Names, OutputNames
from jgp.runtime.precision import is_traced, library_for


def require_usable(outputs: Outputs, options: Options) -> None:
    if (masked := masked_outputs(outputs.y)).all():
        raise InputError("y is NaN or masked everywhere, so there is nothing to fit.")
    if not options.allow_failed:
        require_finite(
            unmasked(outputs.y, masked),
            "y",
            outputs.names,
            "For failed runs, give allow_failed=True.",
        )
    if outputs.limits and not is_traced(y := outputs.y):
        outside = np.isfinite(y) & ((y < outputs.limits[0]) | (y > outputs.limits[1]))
        index = int(outside.any(axis=0).argmax())
        name = OutputNames(outputs.names, y.shape[1])[index]
        own = dataclasses.replace(options, stated_limits=outputs.limits, output_name=name)
        require_within(y[:, index], own)


def unmasked(y: Float[Array, "m k"], masked: Bool[np.ndarray, " k"]) -> Float[Array, "m k"]:
    return library_for(y).where(masked, 0.0, y) if masked.any() else y


def partly_failed(y: Float[Array, "n k"], names: OutputNames) -> Iterator[str]:
    masked = masked_outputs(y)
    counts = np.sum(failed := ~np.isfinite(unmasked(y, masked)), axis=1)
    if len(rows := np.flatnonzero((counts > 0) & (2 * counts < np.sum(~masked)))):
        yield (
            f"{len(rows)} of the runs lack{'s' * (len(rows) == 1)} only some outputs, first at row "
            f"{rows[0]}, output {names[int(failed[rows[0]].argmax())]!r}. A joint fit leaves out "
            "the whole of such a run, so every output is less sure there."
        )


def as_joint_noise(
    noise_variance: ArrayLike | None, y: Float[Array, "n k"], names: Names
) -> Float[Array, "#n #k"] | None:
    """As a table. A vector has an entry for each run, or else for each output."""
    if (noise := as_noise(noise_variance, names)) is None:
        return None
    shape, masked = y.shape, masked_outputs(y)
    table = noise[:, None] if noise.shape == shape[:1] else library_for(noise).atleast_2d(noise)
    if table.ndim != 2 or any(
        own not in (1, size) for own, size in zip(table.shape, shape, strict=True)
    ):
        raise InputError(f"noise_variance has shape {noise.shape}, but y has shape {shape}.")
    table = unmasked(table, masked) if table.shape[1] == len(masked) else table
    require_finite(table, "noise_variance")
    if not is_traced(table) and table.min() < 0:
        raise InputError(f"noise_variance is negative at row {table.min(axis=1).argmin()}.")
    return table
