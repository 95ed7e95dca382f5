"""From an emulator of any kind and its measurements to the one `Target` that is sampled."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jgp.calibration.measurements import Measurements
from jgp.calibration.target import SCORES, STATED_NOISE, UNSTATED_NOISE, Means, Target
from jgp.emulator.emulator import Emulator
from jgp.emulator.fit import Several
from jgp.emulator.fitted import Fitted
from jgp.emulator.joint import JointEmulator
from jgp.inputs.conditions import Term
from jgp.model.domain import Domain
from jgp.model.factorisation import solve_lower
from jgp.prediction.joint import DEGREES
from jgp.prediction.mixture import Mixture
from jgp.runtime.batching import layout, stacked
from jgp.runtime.compiling import cold_jit
from jgp.runtime.errors import InputError

DRAWS = 8  # of each emulator's parameters
SHAPING = 2  # components of a joint emulator, whose variances say where its errors are large
MOST_VALUES, KEPT_VALUES = 1024, 64
WAVES = 48  # cosines along the outputs, in the discrepancy of a curve


class Prepared(NamedTuple):
    """With the discrepancy's features: for each output in its units, and for each value."""

    target: Target
    features: Float[np.ndarray, "F k"]
    measured_features: Float[np.ndarray, "F M"]


class _Linear(NamedTuple):
    """What is linear in the measurements, with a column for each. `factors`' Gram matrix is the
    shape of a joint emulator's error."""

    values: Float[np.ndarray, "1 M"]
    loadings: Float[np.ndarray, "q M"]
    factors: Float[np.ndarray, "r M"]
    features: Float[np.ndarray, "F M"]


class _Emulation(NamedTuple):
    """What an emulator says of the measurements, as `Target` has it.

    Attributes:
        multipliers: what makes each mixture's variance a factor on its shape.
        floor: the share of the shape that is there at every input, even at a run.
        left_out: a variance that each value has to itself.
    """

    mixtures: tuple[Mixture, ...]
    means: Means | None
    linear: _Linear
    multipliers: Float[np.ndarray, " G"]
    floor: float
    left_out: Float[np.ndarray, " M"]


class Problem(NamedTuple):
    """What a calibration is given besides its emulator, as numbers that a file can hold.

    Attributes:
        quantiles: each unknown input's prior, as `Target` has it.
    """

    measured: Measurements
    quantiles: Float[np.ndarray, "u scores"]
    unknown_noise: bool
    discrepancy: bool
    include_nugget: bool


def prepare(
    emulator: Emulator | Several, problem: Problem, conditions: Term | None = None
) -> Prepared:
    measured, quantiles, unknown_noise, discrepancy, include_nugget = problem
    members = (emulator,) if isinstance(emulator, Emulator) else emulator.members
    joint = emulator if isinstance(emulator, JointEmulator) else None
    spread = np.asarray(joint._predictor.scales.spread if joint else [*map(_spread, members)])
    features = np.zeros((0, len(spread)))
    if discrepancy:
        features = spread * (_waves(len(spread)) if joint else np.eye(len(spread)))
    units = measured.std
    if units is None:  # A constant output tells nothing of the noise.
        units = np.where(spread > 0, spread, np.inf)[measured.output]
    said = _of_joint(joint, measured, units) if joint else _of_separate(members, measured, units)
    linear = said.linear._replace(features=features[:, measured.output] / units)
    setting, left_out, leftover = measured.setting, said.left_out, np.zeros(2)
    if joint and len(setting) > KEPT_VALUES and measured.correlation is None:
        linear, setting, left_out, leftover = _reduced(linear, setting, left_out)
    if len(setting) > MOST_VALUES:
        raise InputError(
            f"There are {len(setting):,} measurements to weigh together, and calibrate takes "
            f"{MOST_VALUES:,}. Average those that were made at nearly the same setting."
        )

    shape = linear.factors.T @ linear.factors
    shapes = shape if joint else linear.loadings[:, :, None] * linear.loadings[:, None]
    unknown = np.flatnonzero(np.isnan(measured.settings[0]))
    failures = {id(one._failures): one._failures for one in members if one._failures is not None}
    places = unit_settings(members[0], measured.settings)[setting]
    noise = STATED_NOISE if measured.std is not None else UNSTATED_NOISE
    target = Target(
        quantiles=quantiles,
        steps=np.any(np.diff(quantiles[:, abs(SCORES) < 3]) == 0, axis=1),
        placing=np.eye(measured.settings.shape[1])[unknown],
        settings=np.nan_to_num(measured.settings),
        setting=setting,
        mixtures=said.mixtures,
        shapes=said.multipliers[:, None, None] * shapes,
        means=said.means,
        loadings=linear.loadings,
        values=linear.values[0],
        fixed=said.floor * shape * (setting[:, None] == setting) + np.diag(left_out),
        discrepancy=linear.features.T @ linear.features if discrepancy else None,
        gaps=np.sum((places[:, None] - places) ** 2, axis=2),
        noise=np.array(noise) if unknown_noise or measured.std is None else None,
        leftover=leftover,
        include_nugget=bool(include_nugget),
        birge_ratio=np.ones(()),
        correlation=measured.correlation,
        failures=tuple(map(_thinned, failures.values())),
        conditions=conditions,
    )
    return Prepared(jax.device_put(target), features, linear.features)


def unit_settings(first: Emulator, settings: Float[np.ndarray, "S d"]) -> Float[np.ndarray, "S d"]:
    return np.nan_to_num(_to_unit(first.mixture.runs.domain, settings))


_to_unit = cold_jit(Domain.to_unit)


def _of_separate(
    members: Sequence[Emulator], measured: Measurements, units: np.ndarray
) -> _Emulation:
    """Each measured output is its own score. Those of one structure are stacked."""
    groups: dict[Hashable, list[tuple]] = {}
    for output in np.unique(measured.output):
        mixture = _thinned(members[output])
        groups.setdefault(layout(mixture), []).append((output, mixture))
    order = np.array([output for group in groups.values() for output, _ in group])
    mixtures = tuple(stacked([mixture for _, mixture in group]) for group in groups.values())
    nothing = np.zeros((0, len(units)))
    loadings = (order[:, None] == measured.output) / units
    linear = _Linear(measured.value[None] / units, loadings, nothing, nothing)
    return _Emulation(mixtures, None, linear, np.ones(len(order)), 0.0, np.zeros(len(units)))


def _of_joint(emulator: JointEmulator, measured: Measurements, units: np.ndarray) -> _Emulation:
    """The errors are those of leave-one-out. So few of them would leave some directions with
    none, and the components' own variances and what the basis left out fill those."""
    joint, shaping = emulator._predictor.only(measured.output), emulator._least_sure(SHAPING)
    stretch, variances = np.asarray(joint.scales.spread) / units, np.mean(joint.stds**2, axis=0)
    errors, (runs, count) = joint.error_curves(), joint.stds.shape
    own = joint.gain * np.sqrt(count / runs * variances)[:, None] * joint.loadings
    factors = stretch * np.vstack([errors / runs**0.5, own]) * (DEGREES / (DEGREES - 2)) ** 0.5
    values = (measured.value - joint.scales.centre) / units
    linear = _Linear(values[None], stretch * np.asarray(joint.loadings), factors, factors[:0])

    floor = min(np.sum(joint.left_out[1]) / (np.sum(errors**2) / runs + 1e-100), 0.5)
    multipliers = (1 - floor) / len(shaping) / (variances[shaping] + 1e-100)
    means = stacked([_means(_thinned(one)) for one in emulator.members])
    left_out = stretch**2 * np.asarray(joint.left_out[1]) * min(1.0, count / runs + 0.1)
    mixtures = stacked([_thinned(emulator.members[index]) for index in shaping])
    return _Emulation((mixtures,), means, linear, multipliers, floor, left_out)


def _reduced(
    linear: _Linear, setting: Int[np.ndarray, " M"], left_out: Float[np.ndarray, " M"]
) -> tuple[_Linear, np.ndarray, np.ndarray, np.ndarray]:
    """Each setting's values, projected on the few directions in which anything can move them."""
    most = max(KEPT_VALUES // (setting.max() + 1), len(linear.loadings) + len(linear.features) // 2)
    parts, variances, labels, leftover = [], [], [], np.zeros(2)
    for label in np.unique(setting):
        columns = setting == label
        own, axes = _Linear(*(table[:, columns] for table in linear)), None
        if columns.sum() > most:
            sizes = np.linalg.norm(own.loadings, axis=1, keepdims=True) + 1e-100
            moving = np.vstack([own.loadings / sizes * np.linalg.norm(own.factors) * 10, *own[2:]])
            axes = np.linalg.qr(moving.T @ np.linalg.eigh(moving @ moving.T)[1][:, -most:])[0]
            rest = own.values[0] - axes @ (own.values[0] @ axes)
            count = len(axes) - axes.shape[1]
            leftover += count, np.sum(rest**2 / (1 + 10 * left_out[columns]))
            own = _Linear(*(table @ axes for table in own))
        parts.append(own)
        variances.append(left_out[columns] if axes is None else left_out[columns] @ axes**2)
        labels.append(np.full(own.values.shape[1], label))
    joined = _Linear(*map(np.hstack, zip(*parts, strict=True)))
    return joined, np.concatenate(labels), np.concatenate(variances), leftover


def _waves(outputs: int) -> Float[np.ndarray, "F k"]:
    """A Matérn process of unit variance along the outputs, with a range of a fifth of them."""
    orders = np.arange(min(WAVES, outputs))[:, None]
    waves = np.cos(np.pi * orders * (np.arange(outputs) + 0.5) / outputs) / (1 + (orders / 3) ** 2)
    return waves / np.linalg.norm(waves, axis=0)


def _spread(member: Emulator) -> float:
    return float(np.std(member.y, where=np.isfinite(member.y) & member._is_emulated))


def _thinned(member: Fitted) -> Mixture:
    return jax.device_get(member._predictor.thinned(DRAWS).mixture)


@cold_jit
def _means(mixture: Mixture) -> Means:
    own, fitted = mixture.components, mixture.components.factorisation
    kriging = jax.vmap(lambda one: solve_lower(one.lower, one.residual, transpose=True))(fitted)
    return Means(own.model.kernel, own.link, fitted.coefficients, kriging * own.used)
