"""What a calibration found, in numbers and in words."""

import dataclasses
import os
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.linalg import solve_triangular

from jgp.calibration.measurements import Measurements, as_settings
from jgp.calibration.problem import Prepared, Problem, prepare, unit_settings
from jgp.calibration.target import Target
from jgp.emulator import saving
from jgp.emulator.export import from_groups
from jgp.emulator.summary import health
from jgp.inference import Diagnostics
from jgp.runtime.checks import KeyLike, as_count, as_probability, generator
from jgp.runtime.compiling import cold_jit
from jgp.runtime.errors import InputError
from jgp.runtime.precision import in_float64
from jgp.storage.emulators import Record

if TYPE_CHECKING:
    from xarray import DataTree

    from jgp.emulator.emulator import Emulator
    from jgp.emulator.fit import Several

TOGETHER = 16  # draws of the inputs, in one call of the emulator


class Peak(NamedTuple):
    """One of the separate regions that fit: its share of the posterior, and a typical draw."""

    share: float
    at: dict[str, object]


@dataclasses.dataclass(frozen=True, eq=False)
class CalibratedPrediction:
    """Outputs under the posterior of the inputs, with a row for each setting.

    Attributes:
        samples: shaped (count, settings), with a last axis for the outputs if there are several.
    """

    samples: Float[np.ndarray, "count m *k"]

    @property
    def mean(self) -> Float[np.ndarray, "m *k"]:
        return self.samples.mean(axis=0)

    @property
    def std(self) -> Float[np.ndarray, "m *k"]:
        return self.samples.std(axis=0, ddof=1)

    def quantile(self, probability: ArrayLike) -> Float[np.ndarray, "*q m k"]:
        return np.quantile(self.samples, as_probability(probability, "probability"), axis=0)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.quantile(0.5 + np.array([-0.5, 0.5]) * as_probability(level, "level"))
        return low, high


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The posterior of a simulator's unknown inputs, made by `jgp.calibrate`.

    Attributes:
        draws: each unknown input by name, shaped (chains, draws). If they were learned, there are
            also `"noise"`, the factor on `std`, or without that the noise over each output's
            standard deviation in the runs, and `"discrepancy"`, its size over the same.
        input_names: those of the unknown inputs.
        diagnostics: of the chains; with several modes, of the worst mode's.
        modes: the separate regions that fit, the likeliest first. Most often there is one.
        undetermined: the inputs whose spread the measurements narrow by less than a fifth.
        misfit: χ² at the draw that fits best, which should be about the number of measurements.
        p_value: the chance of so large a misfit, if some input is right.
        concerns: each reason for care, in words.
    """

    draws: dict[str, np.ndarray]
    input_names: tuple[str, ...]
    diagnostics: Diagnostics
    modes: tuple[Peak, ...]
    undetermined: tuple[str, ...]
    misfit: float
    p_value: float
    concerns: tuple[str, ...]
    _emulator: "Emulator | Several"
    _problem: Problem
    _prepared: Prepared
    _positions: Float[np.ndarray, "n p"]

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The central interval of each of the `draws` that are numbers."""
        ends = 0.5 + np.array([-0.5, 0.5]) * as_probability(level, "level")
        numeric = {name: own for name, own in self.draws.items() if own.dtype.kind in "fi"}
        return {name: tuple(np.quantile(own, ends).tolist()) for name, own in numeric.items()}

    @in_float64
    def predict(
        self,
        settings: object = None,
        *,
        count: int = 256,
        key: KeyLike = 0,
        discrepancy: bool = True,
    ) -> CalibratedPrediction:
        """The outputs at these settings, or else at each distinct one that was measured.

        They include the emulator's error and any learned discrepancy, but no measurement noise.
        With `discrepancy=False` they are the simulator's own.
        """
        target = self._prepared.target
        first = getattr(self._emulator, "members", [self._emulator])[0]
        unknown, count = np.asarray(target.placing).any(axis=0), as_count(count, "count", 2)
        own = np.where(unknown, np.nan, np.asarray(target.settings))
        points = own if settings is None else as_settings(first, settings)
        if (np.isnan(points[0]) != unknown).any():
            known = [name for name in first.input_names if name not in self.input_names]
            raise InputError(f"settings must give the inputs that were known: {known}.")
        random = generator(key)
        chosen = np.resize(
            random.permutation(len(self._positions)), -(-count // TOGETHER) * TOGETHER
        )
        each, samples = TOGETHER if len(points) <= 16 else 1, []
        for positions in self._positions[chosen].reshape(-1, each, target.size):
            x = np.nan_to_num(points) + np.asarray(_inputs(target, positions))[:, None]
            drawn = self._emulator.sample(int(random.integers(2**31)), np.concatenate(x), each)
            samples += [
                own.reshape(each, len(points), -1)[index] for index, own in enumerate(drawn)
            ]
        if discrepancy and target.discrepancy is not None:
            places = (
                unit_settings(first, points),
                unit_settings(first, own)[np.asarray(target.setting)],
            )
            for sample, position in zip(samples, self._positions[chosen], strict=True):
                sample += self._discrepancy(position, *places, random)
        return CalibratedPrediction(
            np.reshape(samples[:count], (count, len(points), *drawn.shape[2:]))
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, whole or not at all, for `jgp.load`. It holds the emulator too."""
        record = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del record["_emulator"], record["_prepared"]
        record["draws"] = [(name, own.tolist()) for name, own in self.draws.items()]
        record["modes"] = [(share, list(at.items())) for share, at in self.modes]
        members = getattr(self._emulator, "members", [self._emulator])
        saving.save(members, path, getattr(self._emulator, "_outputs", None), record)

    @classmethod
    def _restored(cls, emulator: "Emulator | Several", record: Record) -> "Calibration":
        measured, *rest = record["_problem"]
        problem = Problem(Measurements(*measured), *rest)
        parts: Record = {
            "draws": {name: np.array(own) for name, own in record["draws"]},
            "modes": tuple(Peak(share, dict(at)) for share, at in record["modes"]),
            "_emulator": emulator,
            "_problem": problem,
            "_prepared": jax.device_get(prepare(emulator, problem)),
        }
        return cls(**record | parts)

    def to_arviz(self) -> "DataTree":
        """The draws as ArviZ holds them."""
        return from_groups({"posterior": self.draws}, {})

    def _discrepancy(
        self, position: np.ndarray, new: np.ndarray, old: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """A draw at each new setting, given the measurements."""
        residuals, lower, (_, size, reach) = jax.device_get(_parts(self._prepared.target, position))
        whitened, drawn = solve_triangular(lower, residuals, lower=True), []
        # One draw of noise for all the settings, so that curves are smooth.
        noise = random.normal(size=len(self._prepared.features))
        for place in new:
            near = size * np.exp(-np.sum((old - place) ** 2, axis=1) / (2 * reach**2))
            explained = solve_triangular(
                lower, (near * self._prepared.measured_features).T, lower=True
            )
            variances, axes = np.linalg.eigh(np.eye(len(noise)) - explained.T @ explained)
            drawn.append(whitened @ explained + axes * variances.clip(0) ** 0.5 @ axes.T @ noise)
        return size * np.array(drawn) @ self._prepared.features

    def __repr__(self) -> str:
        return self.summary()

    def summary(self, level: float = 0.95) -> str:
        """Each median and interval, the misfit, the health of the chains and any concerns."""
        width, intervals = max(map(len, (*self.draws, "input"))), self.interval(level)
        count = len(self.input_names)
        lines = [
            f"Calibration of {count} input{'s' * (count != 1)}",
            f"{'input':<{width}} {'median':>11}   {100 * level:g}% interval",
        ]
        for name, values in self.draws.items():
            if name in intervals:
                text = "{:>11.4g}   {:.4g} to {:.4g}".format(np.median(values), *intervals[name])
            else:
                levels, counts = np.unique(values, return_counts=True)
                shares = sorted(zip(-counts / values.size, levels, strict=True))[:5]
                text = ", ".join(f"{one} {-share:.0%}" for share, one in shares)
            lines.append(
                f"{name:<{width}} {text}" + "   (undetermined)" * (name in self.undetermined)
            )
        if self.undetermined:
            lines.append(f"The measurements leave {', '.join(self.undetermined)} undetermined.")
        lines.append(f"misfit: χ² {self.misfit:.4g} at best (p = {self.p_value:.2g})")
        lines.append(health(self.diagnostics).rpartition(", jitter")[0])
        return "\n  ".join(
            [*lines, *(row for one in self.concerns for row in textwrap.wrap(one, 94))]
        )


@cold_jit
def _inputs(target: Target, positions: Float[Array, "n p"]) -> Float[Array, "n d"]:
    return jax.vmap(target.inputs)(positions) @ target.placing


@cold_jit
def _parts(target: Target, position: Float[Array, " p"]) -> tuple:
    return *target.residuals(position), target.sizes(position)
