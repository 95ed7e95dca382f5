"""Validation and sensitivity of a joint emulator: of the whole, and of any output on demand."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from scipy.special import stdtrit

from jgp.analysis import sensitivity
from jgp.analysis.anova import Anova, covariances, lines_of
from jgp.analysis.sensitivity import Estimate, Sensitivity, estimate
from jgp.analysis.validation import LEAST_JUDGED, Validation, compare
from jgp.inference.diagnostics import MOST_SUSPECTS, Findings
from jgp.inputs.description import Kinds
from jgp.model.basis import Scales
from jgp.prediction.joint import DEGREES, Joint, JointPrediction
from jgp.prediction.paths import GridPaths
from jgp.prediction.predictor import Surfaces
from jgp.prediction.suspects import OUTLYING_TOGETHER, suspects_among
from jgp.runtime.batching import stacked
from jgp.runtime.checks import as_probability, generator
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.names import OutputNames
from jgp.runtime.precision import in_float64
from jgp.runtime.spreading import each_on_cores

Result = TypeVar("Result")

MOST_POOLED = 1024  # outputs, at even steps, that stand for the whole in a validation
MOST_PATTERNS = 32
# A wild value lies this many times as far from its output's median as the other runs, and its
# error passes this share of the spread.
WILD, WILD_ERROR = 20.0, 0.5
APART = 3.0  # or else its error is this many times those around it


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _ByOutput(Mapping[str, Result], Generic[Result]):
    _names: OutputNames
    _scales: Scales

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JointValidation(_ByOutput[Validation]):
    """A mapping from each output's name, or its index, to its `Validation`.

    Attributes:
        observed, prediction: a row for each of the runs in `rows`, and a column for each output.
    """

    method: str
    level: float
    rows: Int[np.ndarray, " m"]
    observed: Float[np.ndarray | Array, "m k"]
    prediction: JointPrediction
    _limitation: str = ""

    @in_float64
    def __getitem__(self, output: str | int) -> Validation:
        index = self._names.place(output)
        if np.isnan(self._scales.centre[index]):
            raise InputError(f"No run has the output {self._names[index]!r}, so it has no check.")
        own = self._scales.centre[index], self.observed[:, index]
        predicted = [(np.arange(len(self.rows)), self.prediction[index])]
        return compare(self.method, *own, predicted, self.level, self.rows)

    @functools.cached_property
    @in_float64
    def whole(self) -> Validation:
        """All the outputs that vary as one, each measured from its mean in its own spread."""
        observed, location, scale = (table.reshape(-1, 1) for table in self._pooled)
        predicted = [(np.arange(len(observed)), JointPrediction(location, scale, None, None)[0])]
        runs = np.repeat(self.rows, len(observed) // len(self.rows))
        pooled = compare(self.method, 0.0, observed[:, 0], predicted, self.level, runs)
        return dataclasses.replace(pooled, findings=self.findings)

    @property
    def normalised_rmse(self) -> float:
        """That of the whole: 0 is perfect, and 1 no better than the mean of the runs."""
        observed, location, _ = self._pooled
        return float(np.linalg.norm(observed - location) / (np.linalg.norm(observed) + 1e-300))

    @property
    def coverage(self) -> float:
        observed, location, scale = self._pooled
        reach = stdtrit(DEGREES, (1 + self.level) / 2) * scale + 1e-12
        return float(np.mean(np.abs(observed - location) <= reach))

    @functools.cached_property
    def findings(self) -> Findings:
        """The outputs of one run err together, so coverage is counted in runs."""
        observed, location, scale = self._pooled
        errors = np.linalg.norm(observed - location, axis=1)
        scores = errors / np.maximum(np.linalg.norm(scale, axis=1), 1e-100)
        far = suspects_among(errors, scores, np.linalg.norm(observed, axis=1).mean())
        suspects = self.rows[far | self._wild.any(axis=1)][:MOST_SUSPECTS]
        counts = round(self.coverage * len(errors)), len(errors)
        return Findings(self.normalised_rmse * (len(errors) >= 5), self.level, *counts, suspects)

    @property
    def suspect_runs(self) -> Int[np.ndarray, " s"]:
        """The rows, counting from 0, that disagree with the rest."""
        return np.asarray(self.findings.suspects)

    @property
    def concerns(self) -> tuple[str, ...]:
        """Each reason to doubt the emulator, in words, with its remedy."""
        return (*self.findings.advice(), *self._wild_concern, *filter(None, [self._limitation]))

    @property
    def _wild_concern(self) -> tuple[str, ...]:
        cells = [
            f"{self._names[output]!r} is {self.observed[row, output]:g} at row {self.rows[row]}"
            for row, output in np.argwhere(self._wild)[:3]
        ]
        more = f", and {rest:,} more" if (rest := self._wild.sum() - len(cells)) else ""
        wild = (
            f"Single values disagree with the rest, and can ruin their output: {', '.join(cells)}"
        )
        return (f"{wild}{more}.",) * bool(cells)

    @functools.cached_property
    def _wild(self) -> Bool[np.ndarray, "m k"]:
        """Values that are wrong in a few outputs, and so are lost in the error of a whole run.

        A gross one spoils the predictions of the other runs too, so it is told without them.
        """
        if len(self.rows) < LEAST_JUDGED:
            return np.zeros(self.observed.shape, bool)
        observed = np.where(np.isnan(self._scales.centre), 0.0, self.observed)
        gaps = np.abs(observed - np.median(observed, axis=0))
        rest, beside = _surroundings(gaps, WILD)
        gross = gaps > WILD * np.maximum(rest, np.minimum(beside, rest.max()))
        over_spread = self._scales._replace(centre=0 * self._scales.centre).standardise
        errors = np.abs(over_spread(observed - self.prediction.location))
        least = np.maximum(WILD_ERROR, OUTLYING_TOGETHER * over_spread(self.prediction.scale))
        unlike = errors > APART * np.maximum(*_surroundings(errors, APART))
        return (gross & (rest > 0)) | (unlike & (errors > least))

    @functools.cached_property
    def _pooled(self) -> tuple[Float[np.ndarray, "m pooled"], ...]:
        varying = np.flatnonzero(self._scales.spread > 0)
        kept = varying[:: -(-len(varying) // MOST_POOLED)] if len(varying) else [0]
        scales = Scales(*(own[kept] for own in self._scales))
        own = self.prediction.location[:, kept]
        limits = self.prediction.limits
        tables = self.observed[:, kept], own if limits is None else own.clip(*limits)
        scale = scales._replace(centre=np.zeros(())).standardise(self.prediction.scale[:, kept])
        standard = *map(scales.standardise, tables), scale
        return tuple(np.asarray(scales.emphasis * table) for table in standard)

    def __repr__(self) -> str:
        line = (
            f"{self.method}: normalised RMSE {self.normalised_rmse:.3g} over {len(self):,} outputs "
            f"of {len(self.rows)} runs; {100 * self.level:g}% intervals cover {self.coverage:.0%}"
        )
        return "\n".join([line, *self.concerns])


def _surroundings(
    sizes: Float[np.ndarray, "m k"], gap: float
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "m k"]]:
    """Each column's greatest, below any few that are `gap` times more; and the greatest of those
    and of the same row in the next columns."""
    few = max(1, len(sizes) // 8)
    top = np.sort(-np.partition(-sizes, few, axis=0)[: few + 1], axis=0)
    rest = np.where(top[1:] > gap * top[:-1], top[:-1], np.inf).min(axis=0).clip(max=top[-1])
    padded = np.pad(np.maximum(sizes, rest), ((0, 0), (1, 1)))
    return rest, np.maximum(padded[:, :-2], padded[:, 2:])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JointSensitivity(_ByOutput[Sensitivity]):
    """A mapping from each output's name, or its index, to its `Sensitivity`.

    What the components leave out is in none of the indices.
    """

    input_names: tuple[str, ...]
    level: float
    grid: Float[np.ndarray, "d q"]
    _patterns: Float[np.ndarray, "r k"]
    _paths: Anova
    _variances: Float[np.ndarray, "count r r"]
    failed_share: float = 0.0

    def __getitem__(self, output: str | int) -> Sensitivity:
        return self._of(np.arange(len(self)) == self._names.place(output))

    @functools.cached_property
    def whole(self) -> Sensitivity:
        """Shares of the variance of all the outputs, each in its own spread (Gamboa, Janon, Klein
        and Lagnoux, 2014). Its main effects are those of the outputs' mean."""
        return self._of(self._scales.emphasis)

    @functools.cached_property
    def first_order(self) -> Estimate:
        """That of each input, in the rows, for each output."""
        return self._each_output(self._paths.first_order)

    @functools.cached_property
    def total(self) -> Estimate:
        """That of each input, in the rows, for each output."""
        return self._each_output(self._paths.total)

    def _each_output(self, parts: Float[Array, "count d r r"]) -> Estimate:
        def forms(matrices: np.ndarray | Array) -> np.ndarray:
            return np.stack([np.sum(one @ self._patterns * self._patterns, -2) for one in matrices])

        return self._shares(forms(parts), forms(self._variances)[:, None])

    def _of(self, weights: Float[np.ndarray | Array, " q"]) -> Sensitivity:
        kept = np.flatnonzero(weights) if np.any(weights) else np.arange(len(weights))
        patterns, (centre, spread, _) = self._patterns[:, kept], self._scales
        metric = patterns * weights[kept] ** 2 @ patterns.T
        *parts, variance = (
            np.tensordot(own, metric) for own in (*self._paths[:3], self._variances)
        )
        first, total, pairwise = (
            self._shares(own, variance.reshape(-1, *[1] * (own.ndim - 1))) for own in parts
        )
        main = (
            self._paths.main_effects @ (patterns @ spread[kept]) / len(kept) + centre[kept].mean()
        )
        found = first, total, pairwise, estimate(main, self.level), self.grid, self.failed_share
        return Sensitivity(self.input_names, self.level, *found)

    def _shares(self, parts: np.ndarray, variance: np.ndarray) -> Estimate:
        return estimate(
            (parts / np.where(variance > 1e-24, variance, np.inf)).clip(0, 1), self.level
        )

    def __repr__(self) -> str:
        return f"Of {len(self):,} outputs together, {self.whole}"


def analyse(
    joint: Joint,
    outputs: OutputNames,
    kinds: Kinds,
    names: tuple[str, ...],
    level: float,
    key: PRNGKeyArray,
    count: int,
    points: int,
) -> JointSensitivity:
    """See `JointEmulator.sensitivity`. A path of the outputs is one path of each component."""
    level, random = float(as_probability(level, "level")), generator(key)
    domain, loadings = joint.members[0].runs.domain, joint.loadings
    grid, masses, shown, sample = sensitivity.nodes_of(domain, kinds, random, points)
    weighted = joint.means.std(axis=0)[:, None] * loadings * joint.scales.emphasis
    directions = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1][:, :MOST_PATTERNS]
    sizes = joint.means.std(axis=0) + 1e-100
    mixing, patterns = directions.T / sizes, directions.T * sizes @ loadings
    each = [member.surfaces(random, grid.shape[1], count) for member in joint.members]
    groups = [([one for _, one in own], sample(own[0][0])) for own in zip(*each, strict=True)]

    def analyse_group(group: tuple[list[Surfaces], PyTree]) -> list[PyTree]:
        paths, found = jax.device_get([_paths(one, grid) for one in group[0]]), []
        for index, at in enumerate(group[1]):
            own = zip(group[0], paths, strict=True)
            lines = np.stack([_lines(one, path, index, grid, at) for one, path in own])
            found.append(_covariances(np.tensordot(mixing, lines, 1), masses, at))
        return found

    found = each_on_cores(analyse_group, groups, "Analysing", " groups")
    paths = stacked([one for group in found for one in group])
    return JointSensitivity(outputs, joint.scales, names, level, shown, patterns, *paths)


_covariances = hot_jit(covariances)
_paths = hot_jit(lambda surfaces, grid: surfaces.on(grid))


@hot_jit
def _lines(surfaces: Surfaces, paths: GridPaths, index: Array, grid: Array, points: Array) -> Array:
    path = GridPaths(paths.tables, paths.weights[index], paths.trend[index])
    return surfaces.link.inverse(lines_of(path, surfaces.runs, grid, points))
