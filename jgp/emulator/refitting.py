"""Fitting an emulator's method again, to more runs or to fewer."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jgp.analysis import validation
from jgp.analysis.validation import Validation
from jgp.emulator import box
from jgp.emulator.defaults import require_within
from jgp.emulator.fitted import Fitted, Origin
from jgp.emulator.fitting import (
    assemble,
    infer,
    infer_several,
    judged,
    posterior_of,
    reported,
    with_failures,
)
from jgp.inference.diagnostics import WARNINGS
from jgp.inputs.gradients import Gradients, read_gradients
from jgp.inputs.guessing import widened
from jgp.model.preparation import as_runs
from jgp.model.runs import OPEN
from jgp.prediction.checking import with_findings
from jgp.runtime.batching import member
from jgp.runtime.checks import as_floats, as_probability
from jgp.runtime.errors import InputError, warn
from jgp.runtime.loops import progress_bar
from jgp.runtime.names import Tabular
from jgp.runtime.precision import detach, is_traced, on_host


def update(
    emulator: Fitted,
    x: Tabular,
    y: Tabular,
    key: PRNGKeyArray,
    noise_variance: ArrayLike | None,
    gradients: Gradients | None,
    refit: bool,
    progress: bool | None,
) -> Fitted:
    """See `Emulator.update`."""
    origin, options = _extended(emulator, x, y, noise_variance, gradients), emulator.options
    if refit:
        _note_new_selection([emulator])
        return reported([infer(origin, options, key, _warm_start(emulator, origin), progress)])[0]
    if origin.gradients is not None and emulator.origin.gradients is None:
        raise InputError("The first gradients change the model, so they need refit=True.")
    origin = dataclasses.replace(
        emulator.origin,
        **{
            name: getattr(origin, name)
            for name in ("x", "y", "noise_variance", "groups", "padding", "gradients")
        },
        bounds=settled_bounds(emulator),
        limits=_kept_limits(emulator, origin.y),
        discrepancy=None,
    )
    updated = assemble(origin, options, posterior_of(origin, options), emulator.sampled)
    if origin.model.self_check:
        sampled = with_findings(updated.sampled, detach(updated._predictor).check(0.95).findings)
        updated = dataclasses.replace(updated, sampled=on_host(sampled))
    # The draws' own warnings came when they were made.
    return reported([with_failures(box.widened([updated])[0], key)], ignored=~WARNINGS)[0]


def allowing_failed(emulator: Fitted, allow_failed: bool) -> Fitted:
    """One that takes NaN among new runs for a failure, if asked to or if it did before."""
    allowed = emulator.options.allow_failed or bool(allow_failed)
    options = dataclasses.replace(emulator.options, allow_failed=allowed)
    return dataclasses.replace(emulator, options=options)


def update_several(
    emulators: Sequence[Fitted],
    x: Tabular,
    columns: Sequence[tuple[Float[Array, " m"], Array | None]],
    gradients: Gradients | None,
    key: PRNGKeyArray,
    refit: bool,
    progress: bool | None,
) -> list[Fitted]:
    """See `Emulators.update`. A column is one output's new values and their noise variance."""
    slopes: list[Array | None] = [None] * len(emulators)
    if gradients is not None:
        names = emulators[0].input_names, [one.output_name for one in emulators]
        slopes = list(read_gradients(gradients, len(columns[0][0]), *names).swapaxes(0, 1))
    each = list(zip(emulators, columns, slopes, strict=True))
    if not refit:
        return [update(one, x, y, key, noise, own, False, False) for one, (y, noise), own in each]
    _note_new_selection(emulators)
    origins = [_extended(one, x, *column, own) for one, column, own in each]
    options, starts = [one.options for one in emulators], list(map(_warm_start, emulators, origins))
    return infer_several(origins, options, key, starts, progress)


def cross_validate(
    emulator: Fitted,
    folds: int,
    groups: Int[np.ndarray, " n"] | None,
    level: float,
    key: PRNGKeyArray,
    progress: bool | None,
) -> Validation:
    """See `Emulator.cross_validate`."""
    as_probability(level, "level")
    origin, runs = emulator.origin, emulator._predictor.runs
    rows = np.flatnonzero(np.isfinite(origin.y) & emulator._is_emulated)
    x, y, noise = np.asarray(origin.x), np.asarray(origin.y), origin.noise_variance
    each_run = x, y, None if noise is None else _each_run(noise, len(y)), origin.gradients
    fold, bounds, predicted = (
        folds_of(emulator, rows, folds, groups, key),
        settled_bounds(emulator),
        [],
    )
    for index in progress_bar("Cross-validating", progress, iterable=range(folds), unit=" folds"):
        out = rows[fold == index]
        own_x, own_y, noise, slopes = member(
            each_run, np.setdiff1d(np.flatnonzero(np.isfinite(y)), out)
        )
        rest = Origin(origin.model, own_x, own_y, bounds, noise, rows=len(runs.y), gradients=slopes)
        fitted = judged(infer(rest, emulator.options, key, None, False), ignored=WARNINGS)
        predicted.append((np.flatnonzero(fold == index), fitted._predictor.predict(x[out], True)))
    found = validation.compare(f"{folds}-fold", y[rows], y[rows], predicted, level, rows)
    return box.with_box(emulator, found)


def folds_of(
    emulator: Fitted,
    rows: Int[np.ndarray, " m"],
    folds: int,
    groups: Int[np.ndarray, " n"] | None,
    key: PRNGKeyArray,
) -> Int[np.ndarray, " m"]:
    """A random fold for each of these runs. A group shares one, or else a run and its repeats."""
    originals = np.asarray(emulator._predictor.runs.original)[emulator._rows]
    distinct, run = np.unique((originals if groups is None else groups)[rows], return_inverse=True)
    if folds > len(distinct):
        what = "distinct runs" if groups is None else "groups"
        raise InputError(f"There are {folds} folds, but only {len(distinct)} {what}.")
    return np.asarray(jax.random.permutation(key, len(distinct)))[run] % folds


def _note_new_selection(emulators: Sequence[Fitted]) -> None:
    if any(one.origin.extension is not None for one in emulators):
        warn(
            "An earlier jgp gave this emulator a polynomial trend, a ridge or an output spline. A "
            "new fit chooses among today's models, which have none. To keep it, give refit=False."
        )


def _extended(
    emulator: Fitted,
    x: Tabular,
    y: Tabular,
    noise: ArrayLike | None,
    gradients: Gradients | None,
) -> Origin:
    origin, (points, outputs) = emulator.origin, emulator.as_runs(x, y)
    if origin.noise_variance is None and noise is not None:
        raise InputError("The first runs had no noise_variance. Fit all the runs with jgp.fit.")
    if noise is None and origin.noise_variance is not None and origin.noise_variance.ndim:
        raise InputError("The first runs had a noise_variance each, so the new runs need theirs.")
    if noise is None:
        noise = origin.noise_variance
    else:
        before = _each_run(origin.noise_variance, len(origin.y))
        noise = _join(before, _each_run(noise, len(outputs)))
    require_within(outputs, emulator.options)
    x, y = as_runs(_join(origin.x, points), _join(origin.y, outputs), None, True)
    bounds = widened(origin.bounds, emulator.options.kinds, x)
    old = None if origin.gradients is None else origin.gradients[:, None]
    slopes = with_new_gradients(
        old, gradients, len(origin.y), len(outputs), emulator.input_names, [emulator.output_name]
    )
    groups = with_new_group(origin.groups, len(y))
    return Origin(
        origin.model,
        x,
        y,
        bounds,
        noise,
        groups=groups,
        gradients=None if slopes is None else slopes[:, 0],
    )


def with_new_gradients(
    old: Float[Array, "n k d"] | None,
    new: Gradients | None,
    before: int,
    added: int,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Float[Array, "m k d"] | None:
    """Of all the runs, if any has them."""
    if old is None and new is None:
        return None
    first, second = (np.full((runs, len(outputs), len(inputs)), np.nan) for runs in (before, added))
    return _join(
        first if old is None else old,
        second if new is None else read_gradients(new, added, inputs, outputs),
    )


def with_new_group(
    groups: Int[np.ndarray, " n"] | None, count: int
) -> Int[np.ndarray, " m"] | None:
    """Labels for so many runs in all, with the new ones as one more group."""
    if groups is None:
        return None
    return np.pad(groups, (0, count - len(groups)), constant_values=np.max(groups) + 1)


def _kept_limits(emulator: Fitted, y: Float[Array, " n"]) -> Float[Array, " 2"] | None:
    """The limits that the fit found, less any that a new run has passed."""
    if (limits := emulator.origin.limits) is None:
        return None
    library: ModuleType = jnp if is_traced(limits, y) else np
    passed = library.stack([(y < limits[0]).any(), (y > limits[1]).any()])
    if not is_traced(passed) and passed.any():
        warn(
            f"The fit took {limits[passed][0]:g} for a limit of the output, and a new run lies "
            "beyond it. The old draws no longer suit the runs, so update with refit=True."
        )
    return library.where(passed, np.array(emulator.options.stated_limits or OPEN), limits)


def _each_run(noise_variance: ArrayLike | None, count: int) -> Float[Array, " n"]:
    noise = as_floats(noise_variance, "noise_variance")
    if noise.shape not in ((), (count,), (count, 1)):
        raise InputError(f"noise_variance has shape {noise.shape}, but there are {count} runs.")
    return noise.reshape(-1) + np.zeros(count)


def _join(*parts: ArrayLike) -> Array:
    return (jnp if is_traced(parts) else np).concatenate(parts)


def _warm_start(emulator: Fitted, origin: Origin) -> Float[Array, "1 p"] | None:
    """One old draw. The other starts stay random, since new runs may favour another mode."""
    if origin.gradients is not None:  # With or without them, the model has other unknowns.
        return None
    draws = emulator.sampled
    return draws.positions[0, draws.log_weights[0].argmax()][None]


def settled_bounds(emulator: Fitted) -> Float[Array, "d 2"]:
    """The box in which the parameters have their meaning, widened where it has no width."""
    bounds = emulator.bounds
    empty = bounds[:, :1] == bounds[:, 1:]
    return bounds + empty * (1 + abs(bounds)) * np.array([-0.5, 0.5])
