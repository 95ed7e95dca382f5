"""Where replicates come from. A source holds checked settings, and draws on the host."""

import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from numpy.random import Generator

import jgp.design
from jgp.emulator.names import names_of, values_of
from jgp.kernels import Factor
from jgp.model.preparation import as_runs
from jgp.runtime.batching import map_rows
from jgp.runtime.checks import as_bounds, as_count, as_floats, as_points, require_finite
from jgp.runtime.errors import FitError, InputError

Points = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, " n"]


class Replicate(NamedTuple):
    """Runs to fit, and runs to predict."""

    x: Points
    y: Values
    x_test: Points
    y_test: Values
    bounds: Float[np.ndarray, "d 2"]


class Source:
    """A family of replicates. A new one is a dataclass with `name`, `bounds` and `draw`."""

    bounds: Any

    @property
    def name(self) -> str:
        """The name in the results, unless the study gives one."""
        return type(self).__name__

    def count(self, repeats: int) -> int:
        """How many replicates there are when the study asks for `repeats`."""
        return repeats

    def share(self, random: Generator) -> Any:
        """What all replicates have in common. It is made once in each process."""
        return None

    def draw(self, shared: Any, random: Generator, repeat: int) -> Any:
        """One `Replicate`, as a function of these arguments alone."""
        raise NotImplementedError


class _Designed(Source):
    """A source that chooses sites in a box. `Simulations` describes the settings."""

    design: Any
    test: Any
    permute: bool

    def __post_init__(self) -> None:
        if not callable(self.design):
            self.design = self._count_or_points(self.design, "design", least=2)
        self.test = self._count_or_points(self.test, "test", least=1)

    def share(self, random: Generator) -> Any:
        for_test, for_design = random.spawn(2)
        test = self.test
        if isinstance(test, int):
            test = for_test.uniform(*self.bounds.T, (test, len(self.bounds)))
        return self._make_design(for_design) if self.permute else None, test

    def _sites(self, base: Points | None, random: Generator) -> Points:
        if base is None:
            return self._make_design(random)
        return jgp.design.permute_columns(base, self.bounds, key=seed_from(random))

    def _make_design(self, random: Generator) -> Points:
        if isinstance(self.design, int):
            key = seed_from(random)
            return jgp.design.latin_hypercube(self.design, self.bounds, key, progress=False)
        if callable(self.design):
            return _inside(self.design(seed_from(random)), "the design", self.bounds)
        return self.design

    def _count_or_points(self, value: Any, name: str, least: int) -> int | Points:
        if isinstance(value, numbers.Number):
            return as_count(value, name, least)
        points = _inside(value, name, self.bounds)
        as_count(len(points), f"The number of rows of {name}", least)
        return points

    def _sized(self, name: str) -> str:
        size = len(self.design) if isinstance(self.design, np.ndarray) else self.design
        return name if callable(size) else f"{name}-{size}"


@dataclass(eq=False)
class Simulations(_Designed):
    """Runs of a function on a design, with one test set for all replicates.

    Attributes:
        function: maps (m, d) points to (m,) outputs.
        design: a number of runs, for a fresh maximin Latin hypercube in each replicate; a function
            from an integer key to a design; or one fixed design.
        test: a number of uniformly random points, or the points.
        bounds: the default is `function.bounds`.
        permute: make the design once, and permute its columns in each replicate.
    """

    function: Callable[[Points], ArrayLike]
    design: Any
    test: Any = 1000
    _: KW_ONLY
    bounds: Any = None
    permute: bool = False

    def __post_init__(self) -> None:
        self.bounds = _bounds_of(self.function, self.bounds)
        super().__post_init__()

    @property
    def name(self) -> str:
        return self._sized(name_of(self.function))

    def share(self, random: Generator) -> Any:
        base, test = super().share(random)
        return base, test, self._evaluate(test, "the test points")

    def draw(self, shared: Any, random: Generator, repeat: int) -> Replicate:
        base, x_test, y_test = shared
        x = self._sites(base, random)
        return Replicate(x, self._evaluate(x, "the design"), x_test, y_test, self.bounds)

    def _evaluate(self, x: Points, place: str) -> Values:
        return as_outputs(self.function(x.copy()), len(x), f"The function's output on {place}")


@dataclass(eq=False)
class SamplePaths(_Designed):
    """A new path of a Gaussian process in each replicate, at its design and the test points.

    The process has mean 0 and variance 1, and its kernel applies to inputs scaled to [0, 1]. The
    other settings are those of `Simulations`.
    """

    kernel: Factor
    design: Any
    test: Any = 1000
    _: KW_ONLY
    bounds: Any
    permute: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Factor):
            raise InputError(f"kernel must be a factor from jgp.kernels, not {self.kernel!r}.")
        self.bounds = as_bounds(self.bounds)
        self.kernel.expand(len(self.bounds))
        super().__post_init__()

    @property
    def name(self) -> str:
        return self._sized(type(self.kernel).__name__)

    def draw(self, shared: Any, random: Generator, repeat: int) -> Replicate:
        base, x_test = shared
        x, (low, high) = self._sites(base, random), self.bounds.T
        unit = (np.concatenate([x, x_test]) - low) / (high - low)
        correlation = map_rows(lambda rows: self.kernel(rows, unit), unit, 256)
        y = _factorise(correlation) @ random.standard_normal(len(unit))
        return Replicate(x, y[: len(x)], x_test, y[len(x) :], self.bounds)


class _Recorded(Source):
    """A source that divides given runs."""

    x: Any
    y: Any

    def _check_runs(self, others: Any = None) -> Any:
        """Check the runs and the bounds, whose default is the range of these runs and `others`."""
        names = names_of(self.x)
        self.x, self.y = as_runs(values_of(self.x, "x"), values_of(self.y, "y"), names)
        as_count(len(self.x), "The number of runs", 3)
        inputs = self.x.shape[1]
        x, y = (self.x[:0], self.y[:0]) if others is None else others
        x = as_points(values_of(x, "the test x", names), "the test x", inputs)
        every = np.concatenate([self.x, x])
        if self.bounds is None:
            low, high = every.min(axis=0), every.max(axis=0)
            self.bounds = np.column_stack([low, np.where(high > low, high, low + abs(low) + 1)])
        self.bounds = as_bounds(self.bounds, inputs)
        _inside(self.x, "x", self.bounds)
        y = as_outputs(values_of(y, "the test y"), len(x), "The test y")
        return _inside(x, "the test x", self.bounds), y


@dataclass(eq=False)
class Splits(_Recorded):
    """Random splits of a data set: `train` runs to fit, and the rest to predict.

    Attributes:
        test: a pair (x, y) of further runs, which join every test set.
        bounds: the default is the range of all the runs.
    """

    x: Any
    y: Any
    train: int
    _: KW_ONLY
    test: Any = None
    bounds: Any = None

    def __post_init__(self) -> None:
        if not (self.test is None or (isinstance(self.test, tuple | list) and len(self.test) == 2)):
            raise InputError("test must be a pair (x, y) of runs that are always held out.")
        self.test, self.train = self._check_runs(self.test), as_count(self.train, "train", 2)
        most = len(self.x) - (len(self.test[1]) == 0)
        if self.train > most:
            raise InputError(f"train is {self.train}, but {len(self.x)} runs allow at most {most}.")

    @property
    def name(self) -> str:
        return f"{self.train}-of-{len(self.x)}"

    def draw(self, shared: Any, random: Generator, repeat: int) -> Replicate:
        train, rest = np.split(random.permutation(len(self.x)), [self.train])
        x_test = np.concatenate([self.x[rest], self.test[0]])
        y_test = np.concatenate([self.y[rest], self.test[1]])
        return Replicate(self.x[train], self.y[train], x_test, y_test, self.bounds)


@dataclass(eq=False)
class LeaveOneOut(_Recorded):
    """Replicate i refits without run i, and predicts it. There are n, whatever `repeats` is."""

    x: Any
    y: Any
    _: KW_ONLY
    bounds: Any = None

    def __post_init__(self) -> None:
        self._check_runs()

    @property
    def name(self) -> str:
        return f"leave-one-out-{len(self.x)}"

    def count(self, repeats: int) -> int:
        return len(self.x)

    def draw(self, shared: Any, random: Generator, repeat: int) -> Replicate:
        out = np.arange(len(self.x)) == repeat
        return Replicate(self.x[~out], self.y[~out], self.x[out], self.y[out], self.bounds)


@dataclass(eq=False)
class Noisy(Source):
    """Another source, with independent noise U(0, `uniform`) + N(0, `normal`²) on its outputs.

    The test outputs stay clean unless `noisy_test`.
    """

    source: Source
    _: KW_ONLY
    uniform: float = 0.0
    normal: float = 0.0
    noisy_test: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.source, Source) or isinstance(self.source, Integrals):
            raise InputError(f"Noisy needs a source of runs, not {type(self.source).__name__}.")
        for name in ("uniform", "normal"):
            size = getattr(self, name)
            if not (isinstance(size, numbers.Real) and 0 <= float(size) < math.inf):
                raise InputError(f"{name} must be a number of at least 0, not {size!r}.")
        self.bounds = self.source.bounds

    @property
    def name(self) -> str:
        terms = [f"U(0,{self.uniform:g})"] * (self.uniform > 0)
        return "+".join([self.source.name, *terms, *[f"N({self.normal:g})"] * (self.normal > 0)])

    def count(self, repeats: int) -> int:
        return self.source.count(repeats)

    def share(self, random: Generator) -> Any:
        return self.source.share(random)

    def draw(self, shared: Any, random: Generator, repeat: int) -> Replicate:
        def add_noise(y: Values) -> Values:
            uniform = random.uniform(0, self.uniform, len(y))
            return y + uniform + random.normal(0, self.normal, len(y))

        clean = self.source.draw(shared, random, repeat)
        noisy = clean._replace(y=add_noise(clean.y))
        return noisy._replace(y_test=add_noise(clean.y_test)) if self.noisy_test else noisy


@dataclass(eq=False)
class Integrals(Source):
    """An integral to estimate from `budget` evaluations. Replicates differ in their keys alone.

    `bounds` and `exact` default to the function's `bounds` and `integral`. With no exact value
    there are estimates but no errors.
    """

    function: Callable[[Points], ArrayLike]
    budget: int
    _: KW_ONLY
    bounds: Any = None
    exact: float | None = None

    def __post_init__(self) -> None:
        self.bounds = _bounds_of(self.function, self.bounds)
        own_box = np.array_equal(getattr(self.function, "bounds", self.bounds), self.bounds)
        if self.exact is None and own_box:
            self.exact = getattr(self.function, "integral", None)
        self.budget = as_count(self.budget, "budget")
        if self.exact is not None:
            self.exact = float(as_outputs(self.exact, 1, "exact")[0])

    @property
    def name(self) -> str:
        return f"{name_of(self.function)}-{self.budget}"

    def draw(self, shared: Any, random: Generator, repeat: int) -> "Integrals":
        return self


def name_of(function: Any) -> str:
    name = getattr(function, "name", None) or getattr(function, "__name__", None)
    return str(name or type(function).__name__).strip("<>")


def seed_from(random: Generator) -> int:
    """An integer key that JAX takes whether or not x64 is on."""
    return int(random.integers(2**31))


def as_outputs(values: Any, count: int, name: str) -> Values:
    outputs = np.atleast_1d(as_floats(values, name))
    if outputs.shape not in ((count,), (count, 1)):
        raise InputError(f"{name} has shape {outputs.shape}, but must have shape ({count},).")
    require_finite(outputs, name)
    return outputs.reshape(count)


def _bounds_of(function: Any, bounds: Any) -> Any:
    if not callable(function):
        raise InputError(f"function must map (m, d) points to (m,) outputs, not {function!r}.")
    if bounds is None and not hasattr(function, "bounds"):
        raise InputError(f"Give bounds= for {name_of(function)}: a (low, high) row for each input.")
    return as_bounds(function.bounds if bounds is None else bounds)


def _inside(values: Any, name: str, bounds: Any) -> Points:
    points, (low, high) = as_points(values, name, len(bounds)), bounds.T
    beyond = np.abs(points - (low + high) / 2) > (high - low) * (0.5 + 1e-9)
    for row, column in np.argwhere(beyond)[:1]:
        raise InputError(f"Row {row}, column {column} of {name} is outside the bounds.")
    return points


def _factorise(correlation: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """The Cholesky factor with the least jitter that serves, since jitter is noise on the path."""
    for jitter in (1e-12, 1e-10, 1e-8):
        try:
            return np.linalg.cholesky(correlation + jitter * np.eye(len(correlation)))
        except np.linalg.LinAlgError:
            continue
    raise FitError("The kernel's correlation matrix is not positive definite.")
