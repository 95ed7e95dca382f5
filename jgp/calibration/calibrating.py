"""`jgp.calibrate`: check what was given, sample, and say what the draws show."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import chdtrc, ndtr

from jgp.calibration import modes
from jgp.calibration.measurements import as_measurements
from jgp.calibration.problem import Problem, prepare
from jgp.calibration.result import Calibration, Peak
from jgp.calibration.target import SCORES, Target
from jgp.emulator.emulator import Emulator
from jgp.emulator.joint import JointEmulator
from jgp.emulator.several import Emulators
from jgp.inference import MCMC, Status
from jgp.inputs.conditions import Term
from jgp.inputs.description import at_probabilities
from jgp.inputs.region import Ranges, Region, without_conditions
from jgp.model.basis import masked_outputs
from jgp.runtime.batching import batch_map, batch_memory, map_rows, memory_budget
from jgp.runtime.checks import KeyLike, as_key
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError, warn
from jgp.runtime.loops import showing
from jgp.runtime.names import OutputNames
from jgp.runtime.precision import in_float64, is_traced

UNDETERMINED = 0.8  # of the prior's spread
UNLIKELY = 0.001
NOISIER = 3.0  # times the stated noise
EDGE = 0.01  # of the prior's probability
BATCH_BYTES = 2**28


@in_float64
def calibrate(
    emulator: Emulator | Emulators | JointEmulator,
    observed: object,
    std: object = None,
    *,
    covariance: ArrayLike | None = None,
    settings: object = None,
    bounds: Ranges | Region | None = None,
    unknown_noise: bool = False,
    discrepancy: bool = False,
    include_nugget: bool = True,
    inference: MCMC | None = None,
    key: KeyLike = 0,
    progress: bool | None = None,
) -> Calibration:
    """The posterior of the inputs at which the simulator would give these measurements.

    Args:
        emulator: from `jgp.fit`. Its own uncertainty joins that of the measurements.
        observed: a value for each output, in order or by name, or a row of them for each
            experiment. NaN is a value that is missing.
        std: the standard deviation of their noise: one number, or laid out like them. Without it,
            the noise is learned, as one share of each output's spread.
        covariance: in the place of `std`, where errors are related. It has a row and a column for
            each value of `observed`, row by row. Or it has one for each column, and the rows are
            then independent.
        settings: by name, the inputs that are known, with one value or one for each row.
        bounds: priors in the place of the inputs' own description. By name it may give only some.
            The draws keep to any `Region`, and to where runs should succeed.
        unknown_noise: learn a factor on the stated noise.
        discrepancy: allow for a smooth gap between the simulator and reality, over the settings
            and along a joint emulator's outputs (Kennedy and O'Hagan, 2001).
        include_nugget: let reality scatter about the emulator as the simulator's own runs do.
        inference: replaces the sampler.
        key: a JAX key or an integer.
        progress: show a bar. By default, only on a terminal or in a notebook.
    """
    if not isinstance(emulator, Emulator | Emulators | JointEmulator):
        raise InputError(f"emulator must come from jgp.fit, but is a {type(emulator).__name__}.")
    if not isinstance(inference, MCMC | None):
        raise InputError(f"inference must be a jgp.inference.MCMC, not {inference!r}.")
    first = emulator if isinstance(emulator, Emulator) else emulator.members[0]
    first.require_concrete("calibrate")
    if is_traced(observed, std, covariance, key):
        raise InputError("Call calibrate outside jax.jit, jax.vmap and jax.grad.")
    measured = as_measurements(first, _output_names(emulator), observed, std, covariance, settings)
    if isinstance(emulator, JointEmulator):
        for output in measured.output[masked_outputs(emulator.y)[measured.output]][:1]:
            raise InputError(
                f"observed has a value for {emulator._names[output]!r}, which no run has. Give NaN."
            )
    region, unknown = _priors(first, bounds), np.flatnonzero(np.isnan(measured.settings[0]))
    if len(unknown) == 0:
        raise InputError("settings gives every input, so there is nothing to calibrate.")
    priors = tuple(region._kinds[index] for index in unknown)
    quantiles = at_probabilities(priors, np.tile(ndtr(SCORES)[:, None], len(priors))).T
    problem = Problem(measured, quantiles, *map(bool, (unknown_noise, discrepancy, include_nugget)))
    with showing(progress), batch_memory(memory_budget() or BATCH_BYTES):
        conditions = Term("and", region._terms) if region.conditions else None
        prepared = prepare(emulator, problem, conditions)
        target, key = prepared.target, as_key(key)
        tops = modes.find_peaks(target, key, progress)
        misfit, count = _describe(target, tops[np.zeros(256, int)])[2][0], len(measured.value)
        if (ratio := np.sqrt(misfit / count)) > NOISIER and chdtrc(count, misfit) < UNLIKELY:
            # The posterior would be a sliver against the ends of the ranges, and slow to sample.
            target = dataclasses.replace(target, birge_ratio=jax.device_put(ratio))
            tops = modes.find_peaks(target, key, progress)
        sampled = modes.sample(target, tops, inference, key, progress)
        positions = np.concatenate(sampled.draws.positions)
        values, sizes, misfits = _describe(target, positions)
        misfit = float(min(misfit, misfits.min()))

    names, labels = tuple(first.input_names[index] for index in unknown), sampled.labels.ravel()
    found = {name: kind.shown(own) for name, kind, own in zip(names, priors, values.T, strict=True)}
    learned = {"noise": target.noise is not None, "discrepancy": discrepancy}
    for (name, is_learned), own in zip(learned.items(), sizes.T, strict=False):
        found |= {name + "_size" * (name in names): own} if is_learned else {}
    shares, peaks, spreads = ndtr(positions[:, : len(names)]), [], np.zeros(len(names))
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        middle = rows[np.argmin(np.linalg.norm(shares[rows] - shares[rows].mean(axis=0), axis=1))]
        peaks.append(Peak(len(rows) / len(labels), {name: found[name][middle] for name in names}))
        spreads += 12 * shares[rows].var(axis=0) * peaks[-1].share
    diagnostics = sampled.draws.diagnostics
    if target.has_walls:  # A trajectory that meets one is rejected, as a divergent one is.
        diagnostics = dataclasses.replace(
            diagnostics, code=np.array(diagnostics.status & ~Status.DIVERGENT)
        )
    p_value = float(chdtrc(count, misfit))
    concerns = (
        *_about_the_fit(
            p_value, misfit, count, np.median(sizes, 0), measured.std, float(target.birge_ratio)
        ),
        *_about_the_inputs(first, names, values, shares, unknown),
        *_about_the_chains(
            sampled, peaks, not (np.any(np.asarray(target.steps)) or target.has_walls)
        ),
    )
    for concern in concerns:
        warn(concern)
    return Calibration(
        {name: own.reshape(sampled.labels.shape) for name, own in found.items()},
        names,
        diagnostics,
        tuple(peaks),
        tuple(name for name, own in zip(names, spreads**0.5, strict=True) if own > UNDETERMINED),
        misfit,
        p_value,
        concerns,
        emulator,
        problem,
        jax.device_get(prepared),
        positions,
    )


def _output_names(emulator: Emulator | Emulators | JointEmulator) -> OutputNames:
    if isinstance(emulator, JointEmulator):
        return emulator._names
    names = (emulator.output_name,) if isinstance(emulator, Emulator) else emulator.output_names
    return OutputNames(names, len(names))


def _priors(first: Emulator, bounds: Ranges | Region | None) -> Region:
    bounds, conditions = without_conditions(bounds)
    if isinstance(bounds, Mapping):
        if strangers := [name for name in bounds if name not in first.input_names]:
            raise InputError(
                f"bounds names {strangers}, but the inputs are {list(first.input_names)}."
            )
        own = zip(first.input_names, first._kinds(), strict=True)
        bounds = [bounds.get(name, kind) for name, kind in own]
    return first._region(bounds, added=conditions)


def _describe(target: Target, positions: Float[np.ndarray, "n p"]) -> tuple[np.ndarray, ...]:
    """The inputs, the sizes of the errors, and χ²."""
    return map_rows(lambda part: _described(target, part), positions, 256)


@hot_jit
def _described(target: Target, positions: Float[Array, "n p"]) -> tuple[Array, Array, Array]:
    def describe(position: Array) -> tuple[Array, Array, Array]:
        return target.inputs(position), target.sizes(position), target.misfit(position)[0]

    return batch_map(describe, positions, target.bytes_each)


def _about_the_fit(
    p_value: float,
    misfit: float,
    count: int,
    sizes: np.ndarray,
    std: np.ndarray | None,
    birge_ratio: float,
) -> Iterator[str]:
    remedy = "Check their units and the ranges of the inputs, or allow for a discrepancy."
    if p_value < UNLIKELY:
        intervals = "and their intervals are too narrow"
        if birge_ratio > 1:
            intervals = f"with every error taken to be {birge_ratio:.2g} times as large"
        yield (
            f"No input fits the measurements: at best χ² is {misfit:.4g} for {count:,} of them. "
            f"The draws are only the least bad inputs, {intervals}. {remedy}"
        )
    elif sizes[0] > (1.0 if std is None else NOISIER):
        against = "the spread of the outputs" if std is None else "what was stated"
        yield (
            f"No input fits the measurements unless their noise is {sizes[0]:.2g} times {against}. "
            f"{remedy}"
        )
    elif sizes[1] > 1:
        yield (
            f"No input fits the measurements without a discrepancy of {sizes[1]:.2g} times the "
            "spread of the outputs. Check their units and the ranges of the inputs."
        )


def _about_the_inputs(
    first: Emulator,
    names: Sequence[str],
    values: np.ndarray | Array,
    shares: np.ndarray,
    unknown: np.ndarray,
) -> Iterator[str]:
    middle, (low, high) = np.median(values, axis=0), np.asarray(first.bounds)[unknown].T
    pressed = np.abs(np.median(shares, axis=0) - 0.5) > 0.5 - EDGE
    beyond = np.abs(middle - (low + high) / 2) > 0.6 * (high - low)
    if listed := ", ".join(np.array(names)[pressed | beyond]):
        yield f"The draws of {listed} lie at or past the end of the range. It may be too narrow."


def _about_the_chains(
    sampled: modes.Sampled, peaks: list[Peak], is_continuous: bool
) -> Iterator[str]:
    def shown(peak: Peak) -> str:
        values = (
            f"{name} {own:.3g}" if isinstance(own, float) else f"{name} {own}"
            for name, own in peak.at.items()
        )
        return f"{peak.share:.0%} near {', '.join(values)}"

    if len(peaks) > 1:
        yield (
            f"The posterior has {len(peaks)} separate modes: {'; '.join(map(shown, peaks[:4]))}. "
            "The draws hold each in its share, so a mean or an interval may lie between them."
        )
    if not sampled.is_complete:
        yield "There are more modes than could be sampled. Narrow the ranges, or measure more."
    own = sampled.draws.diagnostics
    if own.status & Status.POOR_MIXING:
        yield (
            f"The chains have not mixed (R-hat {own.rhat:.3f}, ESS {own.ess:.0f}), so results may "
            "change with the key. Narrow the ranges, or run longer with "
            "inference=jgp.inference.MCMC(chains=8, max_doublings=6)."
        )
    elif own.status & Status.DIVERGENT and is_continuous:  # A step always counts as a divergence.
        yield from own.advice()
