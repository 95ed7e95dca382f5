"""The legal points: each input's own values, less those that break a condition between inputs."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jgp.inputs import conditions
from jgp.inputs.conditions import Term
from jgp.inputs.description import Kinds, as_kinds, at_probabilities, is_described, read_points
from jgp.inputs.kinds import Distribution, Kind, Range, Values
from jgp.runtime.checks import as_bounds
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import Names, by_input, labels_of

T = TypeVar("T", bound="Ranges | None")
Points: TypeAlias = Float[np.ndarray, "m d"]
Ranges: TypeAlias = Mapping[str, object] | Sequence[object] | ArrayLike
"""What `bounds` takes: for each input a (low, high), a kind of input or a distribution."""

LEAST_SHARE = 5e-4  # of the box. Points are found by rejection, which is too slow below this.
SCRAMBLES = 8  # of Sobol's sequence, whose scatter gives a sampling error
MOST_AT_ONCE = 2**22  # numbers


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Region:
    """Ranges, and conditions between the inputs. Give it as `bounds`.

    The inputs keep their measure, cut off where a condition fails.

    Args:
        ranges: as `jgp.fit` takes `bounds`. Inputs without names are x1, x2 and so on.
        conditions: text such as `"a + b <= 1"` or `"metal == 'steel' or depth > 2"`. It may hold
            numbers, `pi`, `+ - * / ** %`, comparisons, `and`, `or`, `not`, and the functions abs,
            sqrt, exp, log, log10, sin, cos, tan, min and max. A name that is not a plain word goes
            between backticks. The text is parsed, and never run.
    """

    conditions: tuple[str, ...]
    _kinds: Kinds
    _names: Names
    _terms: tuple[Term, ...]

    def __init__(self, ranges: "Ranges | Region", *conditions: str) -> None:
        ranges, earlier = without_conditions(ranges)
        names = labels_of(ranges)
        entries = by_input(ranges, "bounds", names)
        kinds = as_kinds(entries if names or is_described(entries) else as_bounds(entries), names)
        vars(self).update(vars(Region._of(kinds, names, (*earlier, *conditions))))

    @classmethod
    def _of(
        cls, kinds: Kinds, names: Names, texts: tuple[str, ...] = (), checked: bool = True
    ) -> "Region":
        region, known = object.__new__(cls), names or numbered(len(kinds))
        terms = tuple(conditions.parse(text, known, kinds) for text in texts)
        vars(region).update(conditions=texts, _kinds=kinds, _names=names, _terms=terms)
        return region._under(kinds) if checked else region

    def _under(self, kinds: Kinds) -> "Region":
        """The same conditions, with another measure for the inputs."""
        region = object.__new__(Region)
        vars(region).update(vars(self), _kinds=kinds)
        if region.share < LEAST_SHARE:
            raise InputError(region._why_too_small())
        return region

    def _evened(self) -> "Region":
        """With each distribution replaced by an even measure between its ends."""
        return self._under(tuple(kind.evened for kind in self._kinds))

    @property
    def ranges(self) -> Ranges:
        """The box around it, without the conditions."""
        entries = [kind.ends if type(kind) is Range else kind for kind in self._kinds]
        return dict(zip(self._names, entries, strict=True)) if self._names else entries

    @property
    def share(self) -> float:
        """The probability that a random point of the box is in the region."""
        return _shares(self).mean().item() if self.conditions else 1.0

    def contains(self, x: ArrayLike) -> Bool[np.ndarray, " m"]:
        """Whether each row of x is within the ranges and meets every condition."""
        points = read_points(x, "x", self._kinds, self._names, len(self._kinds))
        return self._contains(np.asarray(points))

    def __repr__(self) -> str:
        return f"Region({', '.join(map(repr, (self.ranges, *self.conditions)))})"

    def _contains(self, x: Points) -> Bool[np.ndarray, " m"]:
        inside = np.array(self._holds(x))
        for kind, column in zip(self._kinds, x.T, strict=True):
            low, high = kind.quantile(np.arange(2.0)) if type(kind) is Distribution else kind.ends
            inside &= (low <= column) & (column <= high) & ~kind.faults(column)[0]
        return inside

    def _holds(self, x: Float[np.ndarray | Array, "*m d"]) -> Bool[np.ndarray | Array, "*m"]:
        """Whether the conditions do, whatever the ranges."""
        everywhere = np.ones(x.shape[:-1], bool)
        return conditions.holds(Term("and", self._terms), x) if self._terms else everywhere

    def _probabilities(self, count: int, random: np.random.Generator | int) -> Points:
        """The first points of a scrambled Sobol' sequence that `at_probabilities` puts inside."""
        found = np.empty((0, len(self._kinds)))
        for unit in _sequence(len(self._kinds), int(count / self.share), random):
            found = np.vstack([found, unit[self._holds_at(unit)]])
            if len(found) >= count:
                break
        return found[:count]

    def _sample(self, count: int, random: np.random.Generator | int) -> Points:
        return at_probabilities(self._kinds, self._probabilities(count, random))

    def _legal(self, x: Points, name: str) -> Points:
        """The rows that meet the conditions, after a warning of any others."""
        if not (is_legal := np.asarray(self._holds(x))).any():
            raise InputError(f"Every row of {name} breaks a condition of the region.")
        if not is_legal.all():
            warn(
                f"{np.sum(~is_legal):,} of the {len(x):,} rows of {name} break a condition of the "
                "region, and are left out."
            )
        return x[is_legal]

    def _holds_at(self, probabilities: Points) -> Bool[np.ndarray, " m"]:
        points = np.zeros(probabilities.shape)
        for index in set(conditions.inputs_of(Term("and", self._terms))):
            points[:, [index]] = at_probabilities((self._kinds[index],), probabilities[:, [index]])
        return np.asarray(self._holds(points))

    def _why_too_small(self) -> str:
        points = at_probabilities(self._kinds, next(_sequence(len(self._kinds), 2**14, 0)))
        each = zip(self.conditions, self._terms, strict=True)
        shares = (f"{text!r} in {conditions.holds(term, points).mean():.2%}" for text, term in each)
        size = f"only {self.share:.1g} of its box" if self.share else "empty, or nearly so"
        return (
            f"The region is {size}, and jgp needs {LEAST_SHARE:g} of the box. Alone, the "
            f"conditions hold thus: {', '.join(shares)}. Check them, or narrow the ranges. If one "
            "input follows from the others, leave it out, and work it out in the simulator."
        )


class Constant(Kind):
    """An input that is held at one value."""

    value: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.value, self.value

    def quantile(self, probability: Values) -> Values:
        return self.value + 0 * probability


def without_conditions(bounds: "T | Region") -> tuple[T | Ranges, tuple[str, ...]]:
    """The ranges, and then any conditions."""
    return (bounds.ranges, bounds.conditions) if isinstance(bounds, Region) else (bounds, ())


def numbered(inputs: int) -> tuple[str, ...]:
    return tuple(f"x{index + 1}" for index in range(inputs))


def share_error(region: Region) -> float:
    """The standard error of its `share`."""
    return float(np.std(_shares(region), ddof=1)) / SCRAMBLES**0.5 if region.conditions else 0.0


@functools.lru_cache(64)
def _shares(region: Region) -> Float[np.ndarray, " scrambles"]:
    each = (next(_sequence(len(region._kinds), 2**16, seed)) for seed in range(SCRAMBLES))
    return np.array([region._holds_at(unit).mean() for unit in each])


def _sequence(inputs: int, wanted: int, random: np.random.Generator | int) -> Iterator[Points]:
    """Sobol's sequence in equal parts, of about the `wanted` size if that fits in memory."""
    from scipy.stats import qmc  # Slow to import.

    engine = qmc.Sobol(inputs, bits=52, rng=random)
    size = 2 ** (min(wanted, MOST_AT_ONCE // inputs) - 1).bit_length()
    while True:
        yield engine.random(size)
