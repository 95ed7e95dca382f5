"""An emulator's mean alone, as a quick function that can also leave Python."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jgp.emulator.fitted import Fitted
from jgp.emulator.points import Inputs
from jgp.inputs.description import at_probabilities
from jgp.inputs.kinds import Category
from jgp.prediction.averages import sobol_probabilities
from jgp.prediction.surface import POINTS, Surface, evaluate, fit_surface
from jgp.runtime.errors import InputError, warn
from jgp.runtime.files import write_whole
from jgp.runtime.modules import Module
from jgp.runtime.names import Names, OutputNames, Tabular
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import in_float64, is_traced, library_for, public_arrays, require_float64
from jgp.storage.exports import Description, as_onnx, as_python
from jgp.storage.graph import graph_of

FORMATS = {".onnx": as_onnx, ".py": as_python}
CHECKED, MOST_COMPARED = 2048, 2**22  # points, and points × outputs, behind the stated errors
FAR = 0.5  # of the emulator's standard deviation: a gap that adds an eighth to its error


class Distribution(Protocol):
    """What the prediction of any kind of emulator has."""

    @property
    def mean(self) -> Float[np.ndarray | Array, "m *k"]: ...

    def interval(self, level: float) -> Sequence[Float[np.ndarray | Array, "m *k"]]: ...


class Loadings(Module):
    """What takes the scores of a joint fit to its outputs."""

    centre: Float[np.ndarray | Array, " k"]
    patterns: Float[np.ndarray | Array, "q k"]
    limits: Float[Array, " 2"] | None

    def outputs(self, scores: Float[Array, "m q"]) -> Float[Array, "m k"]:
        y = self.centre + scores @ self.patterns
        return y if self.limits is None else y.clip(*self.limits)


class Surrogate(Portable):
    """An emulator's mean as one compact function, made by `emulator.surrogate()`.

    Call it with what `predict` takes. It gives a value for each row, or a column for each of
    several outputs, and works under `jit`, `vmap` and `grad`.

    Attributes:
        error: the root mean square of its distance from the emulator's mean, in the units of the
            output, at random points that follow the inputs' measure.
        largest_error: the greatest of those distances.
        relative_error: `error` over the emulator's own standard deviation, without noise. The two
            add in quadrature, so 0.2 makes predictions 2% worse.
    """

    error: Float[np.ndarray, "*k"]
    largest_error: Float[np.ndarray, "*k"]
    relative_error: Float[np.ndarray, "*k"]
    _inputs: Inputs
    _surfaces: tuple[Surface, ...]
    _loadings: Loadings | None
    _names: Names = eqx.field(static=True)

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(OutputNames(self._names, np.size(self.error)))

    @public_arrays
    def __call__(self, x: Tabular) -> Float[Array, "m *k"]:
        require_float64(self.error, "surrogate")
        points = self._inputs.read(x)
        return self._combined([evaluate(surface, points) for surface in self._surfaces])

    @in_float64
    def export(self, path: str | os.PathLike) -> None:
        """Write it as an ONNX model (`.onnx`), or as Python that needs only NumPy (`.py`)."""
        writer = writer_for(path)
        if is_traced(self):
            raise InputError("Call export outside jax.jit, jax.vmap and jax.grad.")

        def at_point(point: Float[Array, " d"]) -> Float[Array, "*k"]:
            return self._combined([surface.at(point[None]) for surface in self._surfaces])[0]

        kinds = zip(self.input_names, self._inputs.domain.kinds or (), strict=False)
        levels = {
            name: list(zip(kind.levels, kind.numbers.tolist(), strict=True))
            for name, kind in kinds
            if isinstance(kind, Category)
        }
        description = Description(
            self.input_names,
            self.output_names,
            levels,
            np.asarray(self._inputs.domain.bounds).tolist(),
            np.ravel(self.error).tolist(),
            np.ndim(self.error) == 0,
        )
        write_whole(path, writer(graph_of(at_point, len(self.input_names)), description))

    def __repr__(self) -> str:
        if is_traced(self):
            return "Surrogate()"
        count, inputs = np.size(self.error), len(self.input_names)
        worst = int(np.argmax(self.relative_error))
        name = OutputNames(self._names, count)[worst]
        figures = self.error, self.largest_error, self.relative_error
        error, largest, relative = (np.ravel(own)[worst] for own in figures)
        subject, which = (name, "It") if count == 1 else (f"{count:,} outputs", f"At worst, {name}")
        return (
            f"Surrogate of {subject}: {inputs} input{'s' * (inputs != 1)}\n"
            f"  {which} is about {error:.2g} from the emulator's mean, and at most {largest:.2g} "
            f"where it was checked.\n"
            f"  That is {relative:.0%} of the emulator's own standard deviation, and adds about "
            f"{np.hypot(1, relative) - 1:.1%} to its error."
        )

    def _combined(self, values: Sequence[Float[Array, " m"]]) -> Float[Array, "m *k"]:
        if self._loadings is None and np.ndim(self.error) == 0:
            return values[0]
        columns = library_for(values).stack(values, axis=1)
        return columns if self._loadings is None else self._loadings.outputs(columns)


def writer_for(path: str | os.PathLike) -> Callable[..., bytes]:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise InputError(f"{os.fspath(path)!r} must end in {' or '.join(FORMATS)}.")
    return FORMATS[suffix]


def surrogate_of(
    members: Sequence[Fitted],
    predict: Callable[..., Distribution],
    names: Names,
    shape: tuple[int, ...],
    loadings: Loadings | None = None,
) -> Surrogate:
    """Of an emulator with these members and this `predict`, whose outputs have this shape."""
    for member in members:
        member.require_concrete("surrogate")
    first, zeros = members[0], np.zeros(shape)
    kinds, (low, high) = first._kinds(), np.asarray(first.bounds).T
    count = int(np.clip(MOST_COMPARED // zeros.size, 32, CHECKED))
    random = np.random.default_rng(0).random((count, len(kinds)))
    fitted, checked = (
        at_probabilities(kinds, own) for own in (sobol_probabilities(len(kinds))[:POINTS], random)
    )
    if first.options.conditions:
        fitted, checked = first._region()._sample(POINTS, 0), first._region()._sample(count, 1)
    if first.model.kernel.reach() < np.inf:
        fitted, checked = fitted.clip(low, high), checked.clip(low, high)
    surfaces = tuple(fit_surface(member._predictor, cast(Array, fitted)) for member in members)
    surrogate = Surrogate(zeros, zeros, zeros, first._inputs, surfaces, loadings, names)

    prediction = predict(checked, include_nugget=False)
    mean, (below, above) = prediction.mean, prediction.interval(0.68)
    masked = loadings is not None and np.isnan(loadings.centre)
    tables = np.abs(mean), np.abs(surrogate(checked) - mean), (above - below) / 2
    sizes, gaps, spreads = (np.where(masked, 0.0, table) for table in tables)
    size = np.max(sizes, axis=0) + 1e-300  # so that no square overflows
    gaps, spreads = gaps / size, spreads / size
    error, spread = (np.sqrt(np.mean(own**2, axis=0)) for own in (gaps, spreads))
    figures = size * error, size * gaps.max(axis=0), error / (spread + 1e-12)
    surrogate = Surrogate(*figures, first._inputs, surfaces, loadings, names)
    if not np.max(surrogate.relative_error) <= FAR:
        warn(
            f"The surrogate is {np.max(surrogate.relative_error):.2g} of the emulator's standard "
            "deviation from its mean, so it is clearly less accurate. Print it to see by how much, "
            "and use predict where that matters."
        )
    return surrogate
