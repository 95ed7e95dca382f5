"""Sources that choose their sites: runs of a function, and paths of a Gaussian process."""

import copy
import numbers
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import cast

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree
from numpy.random import Generator

import jgp.design
from jgp.design.batched import unit_hypercubes
from jgp.design.box import from_unit
from jgp.inputs.description import (
    Columns,
    as_kinds,
    at_probabilities,
    box_of,
    is_described,
    probabilities_of,
    read_points,
    write_points,
)
from jgp.inputs.gradients import Gradients, read_gradients
from jgp.inputs.kinds import fidelity_in
from jgp.inputs.region import numbered
from jgp.kernels import Factor
from jgp.runtime.batching import map_rows
from jgp.runtime.checks import as_bounds, as_count
from jgp.runtime.errors import FitError, InputError
from jgp.runtime.names import Names, by_input, labels_of
from jgp.study.sources import (
    Box,
    Points,
    Replicate,
    Source,
    Values,
    as_outputs,
    bounds_of,
    inside,
    name_of,
    seed_from,
)

Plan = int | Points | Mapping[str | float, int] | Callable[[int], ArrayLike]


class _Designed(Source):
    """A source that chooses sites in a box. `Simulations` describes the settings."""

    design: Plan
    test: int | Points
    permute: bool
    names: Names = None
    _annealing: int  # in a ledger, the version of the search that makes hypercubes

    def __post_init__(self) -> None:
        self._ready: dict[int, Points] = {}
        if self._is_by_level:
            if self.permute:
                raise InputError("permute cannot go with a Fidelity.")
        elif not callable(self.design):
            self.design = self._count_or_points(self.design, "design", least=2)
        self.test = self._count_or_points(self.test, "test", least=1)

    def share(self, random: Generator) -> PyTree:
        for_test, for_design = random.spawn(2)
        test = self.test
        if isinstance(test, int):
            low, high = self._cube.T
            test = self._carried(for_test.uniform(low, high, (test, len(low))))
        return self._make_design(for_design) if self.permute else None, test

    def _prepare(self, randoms: list[Generator]) -> None:
        if self._is_batched:
            seeds, runs = list(map(seed_from, randoms)), cast(int, self.design)
            self._ready |= zip(seeds, unit_hypercubes(seeds, runs, len(self.bounds)), strict=True)

    def _formerly(self) -> Source:
        former = copy.copy(self)
        former._annealing = 1
        return former

    @property
    def _is_batched(self) -> bool:
        return isinstance(self.design, int) and not self.permute and self._annealing > 1

    def _sites(self, base: Points | None, random: Generator) -> Points:
        if base is None:
            return self._make_design(random)
        if self.kinds is not None:
            base = probabilities_of(self.kinds, base, "the design", self.names)
        return self._carried(jgp.design.permute_columns(base, self._cube, key=seed_from(random)))

    @property
    def _is_by_level(self) -> bool:
        found = fidelity_in(self.kinds)
        return bool(
            found and isinstance(self.design, Mapping) and set(self.design) <= set(found[1].levels)
        )

    @property
    def _cube(self) -> Float[np.ndarray, "d 2"]:
        """The box in which designs are made: for described inputs, that of their probabilities."""
        return self.bounds if self.kinds is None else np.tile([0.0, 1.0], (len(self.kinds), 1))

    def _carried(self, x: Points) -> Points:
        return x if self.kinds is None else at_probabilities(self.kinds, x)

    def _read(self, value: object, name: str) -> Points:
        if self.kinds is None:
            return inside(value, name, self.bounds)
        return read_points(value, name, self.kinds, self.names, len(self.kinds))

    def _make_design(self, random: Generator) -> Points:
        if isinstance(self.design, int):
            key = seed_from(random)
            if self._is_batched:
                ready = self._ready.pop(key, None)
                unit = (
                    unit_hypercubes([key], self.design, len(self.bounds))[0]
                    if ready is None
                    else ready
                )
                return self._carried(from_unit(unit, self._cube))
            return self._carried(
                jgp.design.latin_hypercube(self.design, self._cube, key, progress=False)
            )
        if self._is_by_level:
            design = jgp.design.latin_hypercube(
                self.design, self.kinds, seed_from(random), progress=False
            )
            return self._read(design, "the design")
        if callable(self.design):
            return self._read(self.design(seed_from(random)), "the design")
        return cast(Points, self.design)

    def _count_or_points(self, value: object, name: str, least: int) -> int | Points:
        if isinstance(value, numbers.Number):
            return as_count(value, name, least)
        points = self._read(value, name)
        as_count(len(points), f"The number of rows of {name}", least)
        return points

    def _sized(self, name: str) -> str:
        if isinstance(self.design, Mapping):
            return f"{name}-{'+'.join(map(str, self.design.values()))}"
        size = len(self.design) if isinstance(self.design, np.ndarray) else self.design
        return name if callable(size) else f"{name}-{size}"


@dataclass(eq=False)
class Simulations(_Designed):
    """Runs of a function on a design, with one test set for all replicates.

    Attributes:
        function: maps (m, d) points to (m,) outputs.
        design: a number of runs, for a fresh maximin Latin hypercube in each replicate; a function
            from an integer key to a design; or one fixed design. With a `Fidelity`, a dict gives
            each level its number of runs.
        test: a number of uniformly random points, or the points.
        bounds: as `jgp.fit` takes them. The default is `function.bounds`. If they have names, the
            function gets a dict of columns.
        permute: make the design once, and permute its columns in each replicate.
        allow_failed: take NaN for a failed run. Fits learn from those, and scores leave them out.
        gradients: maps the same points to the (m, d) derivatives, which every `Fit` then gets.
    """

    function: Callable[..., ArrayLike]
    design: Plan
    test: int | Points = 1000
    _: KW_ONLY
    bounds: Box = None  # type: ignore[assignment]
    permute: bool = False
    allow_failed: bool = False
    gradients: Callable[..., Gradients] | None = None
    _annealing: int = field(default=2, init=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.bounds, Mapping) or is_described(self.bounds):
            self.names = labels_of(self.bounds)
            self.kinds = as_kinds(by_input(self.bounds, "bounds", self.names), self.names)
            self.bounds = box_of(self.kinds)
        self.bounds = bounds_of(self.function, self.bounds)
        super().__post_init__()

    @property
    def name(self) -> str:
        return self._sized(name_of(self.function))

    def share(self, random: Generator) -> PyTree:
        base, test = super().share(random)
        return base, test, self._evaluate(test, "the test points")

    def draw(self, shared: PyTree, random: Generator, repeat: int) -> Replicate:
        base, x_test, y_test = shared
        x = self._sites(base, random)
        return Replicate(x, self._evaluate(x, "the design"), x_test, y_test, self.bounds)

    def _gradients_at(self, drawn: Replicate) -> Points | None:
        if self.gradients is None:
            return None
        x, names = drawn.x, self.names or numbered(len(self.bounds))
        return np.asarray(read_gradients(self.gradients(self._written(x)), len(x), names, ["y"]))[
            :, 0
        ]

    def _written(self, x: Points) -> Points | Columns:
        return x.copy() if self.kinds is None else write_points(x, self.kinds, self.names)

    def _evaluate(self, x: Points, place: str) -> Values:
        y = self.function(self._written(x))
        return as_outputs(y, len(x), f"The function's output on {place}", self.allow_failed)


@dataclass(eq=False)
class SamplePaths(_Designed):
    """A new path of a Gaussian process in each replicate, at its design and the test points.

    The process has mean 0 and variance 1, and its kernel applies to inputs scaled to [0, 1]. The
    other settings are those of `Simulations`.
    """

    kernel: Factor
    design: Plan
    test: int | Points = 1000
    _: KW_ONLY
    bounds: Box
    permute: bool = False
    _annealing: int = field(default=2, init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Factor):
            raise InputError(f"kernel must be a factor from jgp.kernels, not {self.kernel!r}.")
        self.bounds = np.asarray(as_bounds(self.bounds))
        self.kernel.expand(len(self.bounds))
        super().__post_init__()

    @property
    def name(self) -> str:
        return self._sized(type(self.kernel).__name__)

    def draw(self, shared: PyTree, random: Generator, repeat: int) -> Replicate:
        base, x_test = shared
        x, (low, high) = self._sites(base, random), self.bounds.T
        unit = (np.concatenate([x, x_test]) - low) / (high - low)
        correlation = map_rows(lambda rows: self.kernel(rows, unit), unit, 256)
        y = _factorise(correlation) @ random.standard_normal(len(unit))
        return Replicate(x, y[: len(x)], x_test, y[len(x) :], self.bounds)


def _factorise(correlation: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """The Cholesky factor with the least jitter that serves, since jitter is noise on the path."""
    for jitter in (1e-12, 1e-10, 1e-8):
        try:
            return np.linalg.cholesky(correlation + jitter * np.eye(len(correlation)))
        except np.linalg.LinAlgError:
            continue
    raise FitError("The kernel's correlation matrix is not positive definite.")
