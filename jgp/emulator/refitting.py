"""Fitting an emulator's method again, to more runs or to fewer."""

import dataclasses
from collections.abc import Sequence
from typing import Any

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
from jgp.inputs.guessing import widened
from jgp.model.preparation import as_runs
from jgp.model.runs import OPEN
from jgp.prediction.checking import with_findings
from jgp.runtime.checks import as_floats, as_probability
from jgp.runtime.errors import InputError, warn
from jgp.runtime.loops import progress_bar
from jgp.runtime.precision import detach, is_traced, on_host


def update(
    emulator: Fitted,
    x: ArrayLike,
    y: ArrayLike,
    key: PRNGKeyArray,
    noise_variance: ArrayLike | None,
    refit: bool,
    progress: bool | None,
) -> Fitted:
    """See `Emulator.update`."""
    origin, options = _extended(emulator, x, y, noise_variance), emulator.options
    if refit:
        return reported([infer(origin, options, key, _warm_start(emulator), progress)])[0]
    origin = dataclasses.replace(
        emulator.origin,
        **{
            name: getattr(origin, name)
            for name in ("x", "y", "noise_variance", "groups", "padding")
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
    x: ArrayLike,
    columns: Sequence[tuple[Float[Array, " m"], Any]],
    key: PRNGKeyArray,
    refit: bool,
    progress: bool | None,
) -> list[Fitted]:
    """See `Emulators.update`. A column is one output's new values and their noise variance."""
    each = list(zip(emulators, columns, strict=True))
    if not refit:
        return [update(one, x, y, key, noise, False, False) for one, (y, noise) in each]
    origins = [_extended(one, x, *column) for one, column in each]
    options, starts = [one.options for one in emulators], list(map(_warm_start, emulators))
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
    rows, noise = np.flatnonzero(np.isfinite(origin.y)), origin.noise_variance
    x, y = np.asarray(origin.x)[rows], np.asarray(origin.y)[rows]
    noise = None if noise is None else _each_run(noise, len(origin.y))[rows]
    fold = folds_of(emulator, rows, folds, groups, key)
    bounds, predicted = settled_bounds(emulator), []
    for index in progress_bar("Cross-validating", progress, iterable=range(folds), unit=" folds"):
        kept = fold != index
        kept_noise = None if noise is None else noise[kept]
        rest = Origin(
            origin.model, x[kept], y[kept], bounds, kept_noise, rows=len(runs.y)
        )  # as the whole
        fitted = judged(infer(rest, emulator.options, key, None, False), ignored=WARNINGS)
        predicted.append((np.flatnonzero(~kept), fitted._predictor.predict(x[~kept], True)))
    return box.with_box(emulator, validation.compare(f"{folds}-fold", y, y, predicted, level, rows))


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


def _extended(emulator: Fitted, x: ArrayLike, y: ArrayLike, noise: Any) -> Origin:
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
    return Origin(origin.model, x, y, bounds, noise, groups=with_new_group(origin.groups, len(y)))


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
    library: Any = jnp if is_traced(limits, y) else np
    passed = library.stack([(y < limits[0]).any(), (y > limits[1]).any()])
    if not is_traced(passed) and passed.any():
        warn(
            f"The fit took {limits[passed][0]:g} for a limit of the output, and a new run lies "
            "beyond it. The old draws no longer suit the runs, so update with refit=True."
        )
    return library.where(passed, np.array(emulator.options.stated_limits or OPEN), limits)


def _each_run(noise_variance: Any, count: int) -> Float[Array, " n"]:
    noise = as_floats(noise_variance, "noise_variance")
    if noise.shape not in ((), (count,), (count, 1)):
        raise InputError(f"noise_variance has shape {noise.shape}, but there are {count} runs.")
    return noise.reshape(-1) + np.zeros(count)


def _join(*parts: Any) -> Any:
    return (jnp if is_traced(parts) else np).concatenate(parts)


def _warm_start(emulator: Fitted) -> Float[Array, "1 p"]:
    """One old draw. The other starts stay random, since new runs may favour another mode."""
    draws = emulator.sampled
    return draws.positions[0, draws.log_weights[0].argmax()][None]


def settled_bounds(emulator: Fitted) -> Float[Array, "d 2"]:
    """The box in which the parameters have their meaning, widened where it has no width."""
    bounds = emulator.bounds
    empty = bounds[:, :1] == bounds[:, 1:]
    return bounds + empty * (1 + abs(bounds)) * np.array([-0.5, 0.5])
