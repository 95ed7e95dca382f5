"""Where replicates come from. A source holds checked settings, and draws on the host."""

import copy
import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree
from numpy.random import Generator

from jgp.inputs.description import Kinds
from jgp.inputs.region import Ranges
from jgp.runtime.checks import as_bounds, as_count, as_floats, as_points, require_finite
from jgp.runtime.errors import InputError

Points = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, " n"]
Box = Float[np.ndarray, "d 2"]


class Replicate(NamedTuple):
    """Runs to fit, and runs to predict."""

    x: Points
    y: Values
    x_test: Points
    y_test: Values
    bounds: Box


class Source:
    """A family of replicates. A new one is a dataclass with `name`, `bounds` and `draw`.

    Replicates hold numbers alone. Where `kinds` has a category, they are those of `Emulator.x`.
    """

    bounds: Box
    kinds: Kinds | None = None
    allow_failed: bool = False

    @property
    def name(self) -> str:
        """The name in the results, unless the study gives one."""
        return type(self).__name__

    def count(self, repeats: int) -> int:
        """How many replicates there are when the study asks for `repeats`."""
        return repeats

    def share(self, random: Generator) -> object:
        """What all replicates have in common. It is made once in each process."""
        return None

    def draw(self, shared: PyTree, random: Generator, repeat: int) -> PyTree:
        """One `Replicate`, as a function of these arguments alone."""
        raise NotImplementedError

    def _gradients_at(self, drawn: Replicate) -> Points | None:
        return None

    def _prepare(self, randoms: list[Generator]) -> None:
        """Do together what `draw` would do for each of these generators."""

    def _formerly(self) -> "Source":
        """The source that the same arguments gave while hypercubes were annealed one by one."""
        return self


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
        self.bounds, self.kinds = self.source.bounds, self.source.kinds
        self.allow_failed = self.source.allow_failed

    @property
    def name(self) -> str:
        terms = [f"U(0,{self.uniform:g})"] * (self.uniform > 0)
        return "+".join([self.source.name, *terms, *[f"N({self.normal:g})"] * (self.normal > 0)])

    def count(self, repeats: int) -> int:
        return self.source.count(repeats)

    def share(self, random: Generator) -> object:
        return self.source.share(random)

    def _gradients_at(self, drawn: Replicate) -> Points | None:
        return self.source._gradients_at(drawn)

    def _prepare(self, randoms: list[Generator]) -> None:
        self.source._prepare(randoms)

    def _formerly(self) -> Source:
        former = copy.copy(self)
        former.source = self.source._formerly()
        return former

    def draw(self, shared: PyTree, random: Generator, repeat: int) -> Replicate:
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
    bounds: Ranges | None = None  # type: ignore[assignment]
    exact: float | None = None

    def __post_init__(self) -> None:
        self.bounds = bounds_of(self.function, self.bounds)
        own_box = np.array_equal(getattr(self.function, "bounds", self.bounds), self.bounds)
        if self.exact is None and own_box:
            self.exact = getattr(self.function, "integral", None)
        self.budget = as_count(self.budget, "budget")
        if self.exact is not None:
            self.exact = float(as_outputs(self.exact, 1, "exact")[0])

    @property
    def name(self) -> str:
        return f"{name_of(self.function)}-{self.budget}"

    def draw(self, shared: object, random: Generator, repeat: int) -> "Integrals":
        return self


def name_of(function: object) -> str:
    name = getattr(function, "name", None) or getattr(function, "__name__", None)
    return str(name or type(function).__name__).strip("<>")


def seed_from(random: Generator) -> int:
    """An integer key that JAX takes whether or not x64 is on."""
    return int(random.integers(2**31))


def as_outputs(values: object, count: int, name: str, allow_failed: bool = False) -> Values:
    outputs = np.atleast_1d(as_floats(values, name))
    if outputs.shape not in ((count,), (count, 1)):
        raise InputError(f"{name} has shape {outputs.shape}, but must have shape ({count},).")
    if not allow_failed:
        require_finite(outputs, name)
    return np.where(np.isfinite(outputs), outputs, np.nan).reshape(count)


def bounds_of(function: object, bounds: object) -> Box:
    if not callable(function):
        raise InputError(f"function must map (m, d) points to (m,) outputs, not {function!r}.")
    if bounds is None and not hasattr(function, "bounds"):
        raise InputError(f"Give bounds= for {name_of(function)}: a (low, high) row for each input.")
    return np.asarray(as_bounds(getattr(function, "bounds", None) if bounds is None else bounds))


def inside(values: object, name: str, bounds: Box) -> Points:
    points, (low, high) = as_points(values, name, len(bounds)), bounds.T
    beyond = np.abs(points - (low + high) / 2) > (high - low) * (0.5 + 1e-9)
    for row, column in np.argwhere(beyond)[:1]:
        raise InputError(f"Row {row}, column {column} of {name} is outside the bounds.")
    return np.asarray(points)
