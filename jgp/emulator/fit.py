"""The two ways to get an emulator: fitting it, and loading it."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jgp.emulator.box import as_groups
from jgp.emulator.decomposing import Outputs
from jgp.emulator.defaults import as_limits, tailored, with_noise
from jgp.emulator.emulator import Emulator
from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.fitting import as_noise, infer, infer_several, reported, split_outputs
from jgp.emulator.joint import JointEmulator, as_joint_noise, fit_jointly
from jgp.emulator.presets import choose_components, choose_method, for_components
from jgp.emulator.saving import restore, restore_joint
from jgp.emulator.several import Emulators
from jgp.inference import Inference, Vecchia
from jgp.inputs import Category
from jgp.inputs.description import as_kinds
from jgp.inputs.gradients import Gradients, read_gradients
from jgp.inputs.guessing import hints, read_inputs
from jgp.inputs.region import Region, numbered, without_conditions
from jgp.inputs.times import counted_bounds, counted_points, units_of
from jgp.model.model import Model
from jgp.model.posterior import MOST_ROWS
from jgp.model.preparation import as_runs, require_few_inputs
from jgp.runtime.checks import KeyLike, as_count, as_floats, as_key
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import Names, OutputNames, names_of, parameters_by_input, values_of
from jgp.runtime.precision import in_float64, is_traced, noting_derivatives
from jgp.storage.emulators import Record, read

MANY_OUTPUTS = 20


@noting_derivatives
@in_float64
def fit(
    x: ArrayLike,
    y: ArrayLike,
    preset: str | None = None,
    bounds: Any = None,
    key: KeyLike = 0,
    *,
    model: Model | None = None,
    inference: Inference | None = None,
    noise_variance: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    components: int | None = None,
    capacity: int | None = None,
    progress: bool | None = None,
    limits: Any = None,
    allow_failed: bool = False,
    joint: bool = False,
    groups: ArrayLike | None = None,
    noise: bool | None = None,
    gradients: Gradients | None = None,
) -> Emulator | Any:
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
    is_free = preset is None and inference is None
    is_usual = preset in (None, "auto") and model is None
    given, (preset, model, inference) = inference, choose_method(preset, model, inference)
    bounds, conditions = without_conditions(bounds)
    input_names, output_names = names_of(x) or _names_in(bounds, x), names_of(y)
    units = units_of(x, input_names)
    x, bounds = (
        counted_points(x, "x", input_names, units),
        counted_bounds(bounds, input_names, units),
    )
    points, box, kinds = read_inputs(x, bounds, input_names)
    outputs, known = as_floats(values_of(y, "y"), "y"), as_noise(noise_variance, output_names)
    model = with_noise(parameters_by_input(model, input_names), noise, known is not None)
    if preset == "auto":
        require_few_inputs(points.shape[1])
    elif is_free and len(points) > MOST_ROWS:
        inference = Vecchia()
    for hint in hints(x, points, kinds, input_names) if model.self_check else ():
        warn(hint)

    if conditions and not is_traced(points, box):
        _check_region(Region._of(kinds or as_kinds(box), input_names, conditions), points)

    components = choose_components(components, inference)
    capacity = None if capacity is None else as_count(capacity, "capacity")
    labels = as_groups(groups, len(points))
    has_text = any(isinstance(kind, Category) for kind in kinds or ()) and bounds is None
    by_name = bool(input_names) and (isinstance(bounds, Mapping) or has_text)
    stated: Any = (
        bool(allow_failed),
        by_name,
        units,
        conditions,
        None if noise is None else bool(noise),
    )
    slopes = None
    if gradients is not None:
        count = outputs.shape[1] if outputs.ndim > 1 else 1
        each = OutputNames(output_names or (("y",) if count == 1 else None), count)
        slopes = read_gradients(
            gradients, len(points), input_names or numbered(points.shape[1]), each
        )
    if joint:
        if starts is not None:
            raise InputError("starts belong to one output's parameters, and cannot go with joint.")
        if is_usual:
            model, usual = for_components(len(points), points.shape[1])
            inference, components = given or usual, min(components, 8 if len(points) <= 1024 else 1)
        whole = _as_outputs(outputs, len(points), noise_variance, output_names, limits)
        whole = dataclasses.replace(whole, gradients=slopes)
        runs = as_runs(points, np.zeros(len(points)), None, True)
        origin = Origin(tailored(model, kinds), *runs, box, None, groups=labels)
        method: Any = preset, inference, components, capacity, input_names, None, kinds, None
        return fit_jointly(origin, Options(*method, *stated), whole, as_key(key), progress)

    several = outputs.ndim == 2 and outputs.shape[1] > 1
    if several and len(outputs) == len(points) and outputs.shape[1] >= MANY_OUTPUTS:
        warn(
            _cost_of_separate_fits(len(points), points.shape[1], outputs.shape[1], preset == "auto")
        )
    if several and len(outputs) == len(points):
        names: Any = output_names or tuple(f"y{index + 1}" for index in range(outputs.shape[1]))
        columns = split_outputs(outputs, known, names, allow_failed)
    else:
        names, columns = [output_names[0] if output_names else None], [(outputs, known)]
    origins: list[Origin] = []
    options = []
    for name, own, (column, variance) in zip(names, as_limits(limits, names), columns, strict=True):
        runs = as_runs(points, column, input_names, allow_failed)
        origin = Origin(tailored(model, kinds, own), *runs, box, variance, groups=labels)
        origins.append(
            origin
            if slopes is None
            else dataclasses.replace(origin, gradients=slopes[:, len(origins)])
        )
        method = preset, inference, components, capacity, input_names, name, kinds, own
        options.append(Options(*method, *stated))
    if not several:
        return _front(reported([infer(origins[0], options[0], as_key(key), starts, progress)]))
    return _front(infer_several(origins, options, as_key(key), [starts] * len(names), progress))


@in_float64
def load_with(
    path: str | os.PathLike,
    parts: Mapping[str, object] | None,
    calibrated: Callable[[Any, Record], object],
) -> Any:
    """The saved emulator, or what `calibrated` makes of it and of a calibration's record."""

    def restored(records: list[Record], has_parts: bool) -> object:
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


def _as_outputs(y: Any, runs: int, noise_variance: Any, names: Names, limits: Any) -> Outputs:
    y = y[:, None] if y.ndim == 1 else y
    if y.ndim != 2 or len(y) != runs or y.shape[1] == 0:
        remedy = " Flatten each field with y.reshape(len(y), -1)." * (y.ndim > 2)
        raise InputError(f"y has shape {y.shape}, but must be ({runs}, outputs).{remedy}")
    own = {None} if limits is None else set(as_limits(limits, OutputNames(names, y.shape[1])))
    if len(own) > 1:
        raise InputError("A joint fit takes one pair of limits for all its outputs.")
    return Outputs(y, as_joint_noise(noise_variance, y, names), None, names, own.pop())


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


def _names_in(bounds: Any, x: Any) -> Names:
    """Named ranges lend their names to the columns of a plain array."""
    return names_of(bounds) if isinstance(bounds, Mapping) and not hasattr(x, "columns") else None


def _front(outputs: Sequence[Fitted]) -> Emulator | Emulators:
    members = tuple(map(Emulator._of, outputs))
    return members[0] if len(members) == 1 else Emulators(members)
