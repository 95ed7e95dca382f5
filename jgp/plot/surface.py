"""An emulator's predictions along one input or two, with the others held fixed."""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from jgp.analysis.subject import Subject
from jgp.emulator.emulator import Emulator
from jgp.emulator.outputs import SeveralOutputs
from jgp.inputs.description import at_probabilities, read_points
from jgp.inputs.kinds import Range
from jgp.plot.canvas import BAND, axes_or_new, literal, mark_axes
from jgp.runtime.errors import InputError
from jgp.runtime.precision import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyEmulator = Emulator | SeveralOutputs


@in_float64
def slice_along(
    emulator: AnyEmulator,
    along: str | int = 0,
    at: Mapping[str, object] | ArrayLike | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
    output: str | int | None = None,
) -> "Axes":
    """The prediction and its band along one input, with any runs that lie on that line.

    Args:
        along: an input's name or index.
        at: a point on the line, or a mapping of some inputs' values. The default is the middle.
        output: which of several.
    """
    emulator, shown = _one_output(emulator, output)
    index, point = _index(emulator, along), _point(emulator, at)
    on_line = np.all(np.delete(emulator.x == point, index, axis=1), axis=1)
    values = np.union1d(_steps(emulator, index, 200), emulator.x[on_line, index])
    points = np.tile(point, (len(values), 1))
    points[:, index] = values
    prediction, ax = shown.predict(np.asarray(emulator.as_points(points)), True), axes_or_new(ax)
    ax.fill_between(
        values, *_in_region(emulator, points, np.array(prediction.interval(level))), **BAND
    )
    ax.plot(values, _in_region(emulator, points, prediction.mean))
    ax.plot(emulator.x[on_line, index], shown.y[on_line], "k.")
    ax.set(xlabel=literal(emulator.input_names[index]), ylabel=literal(shown.name))
    mark_axes(ax, emulator._kinds()[index])
    return ax


@in_float64
def contour(
    emulator: AnyEmulator,
    first: str | int = 0,
    second: str | int = 1,
    at: Mapping[str, object] | ArrayLike | None = None,
    *,
    quantity: Literal["mean", "std"] = "mean",
    ax: "Axes | None" = None,
    output: str | int | None = None,
) -> "Axes":
    """The predictive mean or standard deviation over two inputs, and the runs projected on them.

    `at` fixes the other inputs, and `output` is one of several, as for `slice_along`.
    """
    emulator, shown = _one_output(emulator, output)
    pair = [_index(emulator, first), _index(emulator, second)]
    if pair[0] == pair[1] or quantity not in ("mean", "std"):
        raise InputError("A contour needs two different inputs, and quantity 'mean' or 'std'.")
    grid = np.meshgrid(*(_steps(emulator, index, 64) for index in pair))
    points = np.tile(_point(emulator, at), (grid[0].size, 1))
    points[:, pair] = np.reshape(grid, (2, -1)).T
    heights, ax = (
        getattr(shown.predict(np.asarray(emulator.as_points(points)), True), quantity),
        axes_or_new(ax),
    )
    filled = ax.contourf(*grid, _in_region(emulator, points, heights).reshape(grid[0].shape), 14)
    ax.figure.colorbar(filled, ax=ax, label=f"{quantity} of {literal(shown.name)}")
    ax.scatter(
        emulator.x[:, pair[0]],
        emulator.x[:, pair[1]],
        s=14,
        color="white",
        edgecolor="black",
        linewidth=0.5,
    )
    xlabel, ylabel = (literal(emulator.input_names[index]) for index in pair)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    mark_axes(ax, *(emulator._kinds()[index] for index in pair))
    return ax


def _one_output(emulator: AnyEmulator, output: str | int | None) -> tuple[Emulator, Subject]:
    """An emulator that describes the inputs, and the output to draw."""
    first = emulator if isinstance(emulator, Emulator) else emulator._first
    first.require_concrete("a plot")
    if output is None and isinstance(emulator, SeveralOutputs) and len(emulator.output_names) > 1:
        raise InputError(f"Plot one output, as in output={emulator.output_names[0]!r}.")
    return first, emulator._subject(output)


def _in_region(
    emulator: Emulator, points: Float[np.ndarray, "m d"], values: ArrayLike
) -> Float[np.ndarray, "*k m"]:
    """NaN, which is left blank, where a condition fails."""
    if not (is_legal := emulator._region()._holds(points)).any():
        raise InputError("No point of this plot lies in the region. Move it there with at=.")
    return np.where(is_legal, values, np.nan)


def _steps(emulator: Emulator, index: int, count: int) -> np.ndarray:
    """Legal values from one end of an input to the other."""
    kind = emulator._kinds()[index]
    if type(kind) is Range:
        low, high = np.asarray(emulator.bounds)[index]
        return np.linspace(low, high, count)
    return np.unique(kind.quantile(np.linspace(0, 1, count)).clip(*kind.ends))


def _index(emulator: Emulator, chosen: str | int) -> int:
    names = emulator.input_names
    if chosen in names:
        return names.index(chosen)
    if isinstance(chosen, numbers.Integral) and -len(names) <= int(chosen) < len(names):
        return int(chosen) % len(names)
    raise InputError(f"There is no input {chosen!r}. The inputs are {list(names)}.")


def _point(emulator: Emulator, at: Mapping[str, object] | ArrayLike | None) -> np.ndarray:
    kinds, point = emulator.options.kinds, np.mean(emulator.bounds, axis=1)
    point = point if kinds is None else at_probabilities(kinds, np.full((1, len(kinds)), 0.5))[0]
    if emulator.options.conditions:  # The middle of the box may be illegal.
        legal = (region := emulator._region())._probabilities(256, 0)
        middle = np.linalg.norm(legal - legal.mean(axis=0), axis=1).argmin()
        point = at_probabilities(region._kinds, legal[[middle]])[0]
    if isinstance(at, Mapping):
        for name, value in at.items():
            index = _index(emulator, name)
            own = kinds and kinds[index : index + 1]
            point[index] = read_points([value], "at", own, None, 1)[0, 0]
    elif at is not None:
        point, *others = np.asarray(emulator.as_points(at, "at"))
        if others:
            raise InputError(f"at must be one point, not {1 + len(others)}.")
    return point
