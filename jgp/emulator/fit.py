"""The ways to get an emulator: fitting it, and loading it."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.emulator.box import as_groups
from jgp.emulator.decomposing import Outputs
from jgp.emulator.defaults import StatedLimits, adapted, as_limits, with_noise
from jgp.emulator.emulator import Emulator
from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.fitting import as_noise, infer, infer_several, reported, split_outputs
from jgp.emulator.joint import JointEmulator, fit_jointly
from jgp.emulator.joint_outputs import as_joint_noise
from jgp.emulator.presets import choose_components, choose_method, for_components
from jgp.emulator.saving import restore, restore_joint
from jgp.emulator.several import Emulators
from jgp.inference import Inference, Vecchia
from jgp.inputs import Category
from jgp.inputs.description import as_kinds
from jgp.inputs.gradients import Gradients, read_gradients
from jgp.inputs.guessing import hints, read_inputs
from jgp.inputs.region import Ranges, Region, numbered, without_conditions
from jgp.inputs.times import counted_bounds, counted_points, units_of
from jgp.model.model import Model
from jgp.model.posterior import MOST_ROWS
from jgp.model.preparation import as_runs, require_few_inputs
from jgp.runtime.checks import KeyLike, as_count, as_floats, as_key
from jgp.runtime.errors import InputError, labelled, warn
from jgp.runtime.names import Names, OutputNames, Tabular, names_of, parameters_by_input, values_of
from jgp.runtime.precision import in_float64, is_traced, noting_derivatives
from jgp.storage.emulators import Record, read

MANY_OUTPUTS = 20

Several = Emulators | JointEmulator
T = TypeVar("T")


@noting_derivatives
@in_float64
def fit(
    x: Tabular,
    y: Tabular,
    preset: str | None = None,
    bounds: Ranges | Region | None = None,
    key: KeyLike = 0,
    *,
    model: Model | None = None,
    inference: Inference | None = None,
    noise_variance: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    components: int | None = None,
    capacity: int | None = None,
    progress: bool | None = None,
    limits: StatedLimits = None,
    allow_failed: bool = False,
    joint: bool = False,
    groups: ArrayLike | None = None,
    noise: bool | None = None,
    gradients: Gradients | None = None,
) -> Emulator | Any:  # noqa: ANN401 (the class follows the shape of y)
    """Fit an emulator to the runs of a simulator, or `Emulators` if y has several columns.

    On concrete runs a failure raises or warns. Under `jit` or `vmap` it is the fit's
    `diagnostics.status`.

    Args:
        x: one row for each run. A DataFrame or a mapping lends its column names.
        y: one output for each run, or a column for each of several. These are fitted
            independently, each with the same key.
        preset: a name in `jgp.PRESETS`. The default is `"auto"`.
        bounds: for each input, in order or by name, a (low, high), a `Log`, an `Integer`, a
            `Category` or a SciPy distribution. The default is the range of x, and a category
            for a column of text. A `Region` adds conditions between the inputs.
        key: a JAX key or an integer.
        model: replaces the preset's model. With no preset, its inference is `MCMC()`, or
            maximum likelihood if its likelihood is the profile or the restricted one.
        inference: replaces the preset's inference.
        noise_variance: the known variance of the noise in y: one number, or one for each
            run, or an array shaped like y.
        starts: rows of unconstrained coordinates that replace the first random starts.
        components: how many of the draws predict: by default 16 of `ShortChains`, and else 64.
        capacity: pad the runs to this many rows, so that fits of up to that size share one
            compilation. Padding stops at any size from which the method would change.
        progress: show a bar. By default, only on a terminal or in a notebook.
        limits: the (floor, ceiling) that the output keeps to, with None for an open side. Several
            outputs may have a pair each, in order or by name.
        allow_failed: take NaN in y for a failed run, and learn where runs fail.
        joint: give one `JointEmulator` of all the columns of y, such as a curve or a field. The
            arguments that choose a method then apply to each of its components.
        groups: a label for each run. Runs that share one, such as the time steps of one
            simulation, are left out together when the fit is judged.
        noise: whether two runs at one point may differ. By default the fit decides, and its summary
            says what it assumed. With False, whatever the nugget holds is error of the surface.
        gradients: the derivative of y in each input, in their own units, with NaN where it is
            unknown. It has shape (runs, inputs), or (runs, outputs, inputs), or goes by name.
    """
    method = _Method(preset, model, inference, components, capacity, noise, allow_failed)
    origin, options, outputs = _checked(
        x, y, bounds, noise_variance, groups, gradients, method, joint
    )
    if joint:
        if starts is not None:
            raise InputError("starts belong to one output's parameters, and cannot go with joint.")
        origin = dataclasses.replace(origin, model=adapted(origin.model, options.kinds))
        return fit_jointly(
            origin, options, _together(outputs, len(origin.x), limits), as_key(key), progress
        )
    origins, each = _apart(origin, options, outputs, limits)
    if len(origins) == 1:
        return _front(reported([infer(origins[0], each[0], as_key(key), starts, progress)]))
    if len(origins) >= MANY_OUTPUTS:
        warn(
            _cost_of_separate_fits(
                len(origin.x), origin.x.shape[1], len(origins), options.preset == "auto"
            )
        )
    return _front(infer_several(origins, each, as_key(key), [starts] * len(origins), progress))


@in_float64
def fit_many(
    xs: Iterable[Tabular],
    ys: Iterable[Tabular],
    preset: str | None = None,
    bounds: Ranges | Region | None = None,
    key: KeyLike = 0,
    *,
    model: Model | None = None,
    inference: Inference | None = None,
    components: int | None = None,
    capacity: int | None = None,
    progress: bool | None = None,
    limits: StatedLimits = None,
    allow_failed: bool = False,
    noise: bool | None = None,
) -> list[Emulator | Emulators]:
    """Fit each of many data sets as `jgp.fit` would, with the same further arguments and key.

    They share the cores of a CPU, or fill an accelerator a batch at a time.

    Args:
        xs, ys: arrays with a leading axis of data sets, or lists of tables of any lengths.
        capacity: by default the most runs of any data set, so that they share one compilation.
    """
    if isinstance(xs, Mapping) or isinstance(ys, Mapping):
        raise InputError("xs and ys must hold one table for each data set, as a list does.")
    xs, ys = list(xs), list(ys)
    if len(xs) != len(ys) or not xs:
        raise InputError(f"There are {len(xs)} data sets in xs and {len(ys)} in ys.")
    method, sets = _Method(preset, model, inference, components, capacity, noise, allow_failed), []
    for index, (x, y) in enumerate(zip(xs, ys, strict=True)):
        with labelled(f"Data set {index}: "):
            sets.append(_apart(*_checked(x, y, bounds, None, None, None, method, False), limits))
    origins, options = ([one for own in part for one in own] for part in zip(*sets, strict=True))
    capacity = capacity or max(len(one.x) for one in origins)
    options = [dataclasses.replace(one, capacity=capacity) for one in options]
    labels = [
        f"Data set {index}{f', output {one.output_name}' * (len(own) > 1)}: "
        for index, (_, own) in enumerate(sets)
        for one in own
    ]
    fits = iter(
        infer_several(origins, options, as_key(key), [None] * len(origins), progress, labels)
    )
    return [_front([next(fits) for _ in own]) for own, _ in sets]


class _Method(NamedTuple):
    """The arguments of `fit` that go by these names."""

    preset: str | None
    model: Model | None
    inference: Inference | None
    components: int | None
    capacity: int | None
    noise: bool | None
    allow_failed: bool


class _Outputs(NamedTuple):
    y: Float[Array, "n *k"]
    names: Names
    noise_variance: Float[Array, "..."] | None
    gradients: Float[Array, "n k d"] | None


def _checked(
    x: Tabular,
    y: Tabular,
    bounds: Ranges | Region | None,
    noise_variance: ArrayLike | None,
    groups: ArrayLike | None,
    gradients: Gradients | None,
    method: _Method,
    joint: bool,
) -> tuple[Origin, Options, _Outputs]:
    """What all the outputs share, with a y of zeros; and the outputs."""
    preset, model, inference = choose_method(*method[:3])
    ranges, conditions = without_conditions(bounds)
    names, output_names = names_of(x) or _names_in(ranges, x), names_of(y)
    units = units_of(x, names)
    x, ranges = counted_points(x, "x", names, units), counted_bounds(ranges, names, units)
    points, box, kinds = read_inputs(x, ranges, names)
    values, known = as_floats(values_of(y, "y"), "y"), as_noise(noise_variance, output_names)
    runs, inputs = points.shape
    if preset == "auto":
        require_few_inputs(inputs)
    elif method.preset is None and method.inference is None and runs > MOST_ROWS:
        inference = Vecchia()
    for hint in hints(x, points, kinds, names) if model.self_check else ():
        warn(hint)
    if conditions and not is_traced(points, box):
        _check_region(Region._of(kinds or as_kinds(box), names, conditions), points)

    components = choose_components(method.components, inference)
    if joint and method.preset in (None, "auto") and method.model is None:
        model, usual = for_components(runs, inputs)
        inference, components = method.inference or usual, min(components, 8 if runs <= 1024 else 1)
    model = with_noise(parameters_by_input(model, names), method.noise, known is not None)
    has_text = any(isinstance(kind, Category) for kind in kinds or ()) and ranges is None
    options = Options(
        preset,
        inference,
        components,
        None if method.capacity is None else as_count(method.capacity, "capacity"),
        names,
        None,
        kinds,
        allow_failed=bool(method.allow_failed),
        by_name=bool(names) and (isinstance(ranges, Mapping) or has_text),
        time_units=units,
        conditions=conditions,
        noise=None if method.noise is None else bool(method.noise),
    )
    slopes, count = None, values.shape[1] if values.ndim > 1 else 1
    if gradients is not None:
        each = OutputNames(output_names or (("y",) if count == 1 else None), count)
        slopes = read_gradients(gradients, runs, names or numbered(inputs), each)
    origin = Origin(
        model, *as_runs(points, np.zeros(runs), names), box, None, groups=as_groups(groups, runs)
    )
    return origin, options, _Outputs(values, output_names, known, slopes)


def _apart(
    shared: Origin, options: Options, outputs: _Outputs, limits: StatedLimits
) -> tuple[list[Origin], list[Options]]:
    """For each output."""
    y, known, gradients = outputs.y, outputs.noise_variance, outputs.gradients
    names: Sequence[str | None] = outputs.names[:1] if outputs.names else [None]
    columns = [(y, known)]
    if y.ndim == 2 and y.shape[1] > 1 and len(y) == len(shared.x):
        names = several = list(OutputNames(outputs.names, y.shape[1]))
        columns = split_outputs(y, known, several, options.allow_failed)
    origins, each = [], []
    for index, own in enumerate(as_limits(limits, names)):
        values = as_runs(shared.x, columns[index][0], options.input_names, options.allow_failed)[1]
        origin = dataclasses.replace(
            shared,
            model=adapted(shared.model, options.kinds, own),
            y=values,
            noise_variance=columns[index][1],
            gradients=None if gradients is None else gradients[:, index],
        )
        origins.append(origin)
        each.append(dataclasses.replace(options, output_name=names[index], stated_limits=own))
    return origins, each


@in_float64
def load_with(
    path: str | os.PathLike,
    parts: Mapping[str, object] | None,
    calibrated: Callable[[Emulator | Several, Record], T],
) -> Emulator | Several | T:
    """The saved emulator, or what `calibrated` makes of it and of a calibration's record."""

    def restored(records: list[Record], has_parts: bool) -> Emulator | Several | T:
        members, joint = [restore(one, has_parts) for one in records], restore_joint(records[0])
        emulator = _front(members) if joint is None else JointEmulator._of(members, joint)
        record = records[0].get("calibration")
        return calibrated(emulator, dict(record)) if record else emulator

    return read(path, parts or {}, restored)


def _check_region(region: Region, points: Float[np.ndarray, "n d"]) -> None:
    if len(rows := np.flatnonzero(~region._holds(points))):
        warn(
            f"{len(rows)} of the runs break{'s' * (len(rows) == 1)} a condition of the region, "
            f"first at row {rows[0]}, counting from 0. The fit uses every run, but check the "
            "conditions."
        )


def _together(outputs: _Outputs, runs: int, limits: StatedLimits) -> Outputs:
    y, names, noise_variance, gradients = outputs
    y = y[:, None] if y.ndim == 1 else y
    if y.ndim != 2 or len(y) != runs or y.shape[1] == 0:
        remedy = " Flatten each field with y.reshape(len(y), -1)." * (y.ndim > 2)
        raise InputError(f"y has shape {y.shape}, but must be ({runs}, outputs).{remedy}")
    own = {None} if limits is None else set(as_limits(limits, OutputNames(names, y.shape[1])))
    if len(own) > 1:
        raise InputError("A joint fit takes one pair of limits for all its outputs.")
    noise = as_joint_noise(noise_variance, y, names)
    return Outputs(y, noise, np.zeros((0, y.shape[1])), names, own.pop(), gradients)


def _cost_of_separate_fits(runs: int, inputs: int, outputs: int, is_default: bool) -> str:
    """The times are rough ones, of two cores."""
    is_searched = is_default and runs > 320
    each = 10 + 3 * inputs if is_searched else min(0.03 + 4e-6 * runs**2 * inputs, 1 + inputs / 3)
    minutes = max(1, round((30 + outputs * each) / 60))
    time = f"{minutes} minute{'s' * (minutes > 1)}" if minutes < 120 else f"{minutes // 60:,} hours"
    return (
        f"The {outputs:,} outputs are fitted one by one, which may take about {time}. If they are "
        "a curve or a field, joint=True is far quicker, and keeps their correlation."
    )


def _names_in(bounds: Ranges | None, x: Tabular) -> Names:
    """Named ranges lend their names to the columns of a plain array."""
    return names_of(bounds) if isinstance(bounds, Mapping) and not hasattr(x, "columns") else None


def _front(outputs: Sequence[Fitted]) -> Emulator | Emulators:
    members = tuple(map(Emulator._of, outputs))
    return members[0] if len(members) == 1 else Emulators(members)
