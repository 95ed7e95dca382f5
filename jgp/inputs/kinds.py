"""What one input is: its legal values, the coordinate in which it is modelled, and its measure.

Inside jgp every value is a number, even a level that is text: see `Category.numbers`.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.inputs import laws
from jgp.inputs.laws import MOST_SUMMED, Rule
from jgp.runtime.errors import InputError
from jgp.runtime.precision import library_for
from jgp.runtime.settings import Settings

Values = Float[np.ndarray, "..."]
Either = TypeVar("Either", np.ndarray, Array)

TAIL = 1e-3  # of a distribution that has no end: the probability beyond each bound


class Kind(Settings):
    """An input that is uniform in its `coordinate` between its `ends`, unless it says otherwise."""

    @property
    def ends(self) -> tuple[float, float]:
        raise NotImplementedError

    @property
    def choices(self) -> Float[np.ndarray, " levels"] | None:
        """Its values, in order, if they are few and equally likely."""
        return None

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def evened(self) -> "Kind":
        """Its values between its `ends`, with a measure that is even in its coordinate."""
        return self

    def coordinate(self, x: Either) -> Either:
        """An increasing map to the scale on which the kernel works."""
        return x

    def at(self, coordinate: Either) -> Either:
        """The inverse of `coordinate`."""
        return coordinate

    def quantile(self, probability: Values) -> Values:
        low, high = self.coordinate(np.array(self.ends, float))
        return self.at(low + (high - low) * probability).clip(*self.ends)

    def rule(self, nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> Rule:
        """A rule for its values, given one for its probability. A few are summed exactly."""
        if (own := self.choices) is None or len(own) > len(nodes):
            return self.quantile(nodes), weights
        return own, np.full(len(own), 1 / len(own))

    def faults(self, x: Float[np.ndarray, " n"]) -> tuple[Bool[np.ndarray, " n"], str]:
        """Which values it cannot take, and why."""
        return np.zeros(len(x), bool), ""

    def shown(self, x: Float[np.ndarray, " n"]) -> np.ndarray:
        """Values as the user writes them."""
        return x


class Range(Kind):
    """A plain (low, high)."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            if not isinstance(end := getattr(self, name), numbers.Real) or not math.isfinite(end):
                raise InputError(f"{self} needs a finite number for {name}.")
            object.__setattr__(self, name, end.item() if isinstance(end, np.generic) else end)
        if not self.low < self.high:
            raise InputError(f"{self} needs low below high.")

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high


class Log(Range):
    """A positive input that spans decades. It is modelled, and is uniform, in its logarithm."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise InputError(f"{self} needs positive ends.")

    def coordinate(self, x: Either) -> Either:
        return library_for(x).log(x)

    def at(self, coordinate: Either) -> Either:
        return library_for(coordinate).exp(coordinate)

    def faults(self, x: Float[np.ndarray, " n"]) -> tuple[Bool[np.ndarray, " n"], str]:
        return x <= 0, "an input on a log scale must be positive"


class Integer(Range):
    """A count from low to high, both included, with every value equally likely.

    With `log`, it is a `Log` that is rounded: every decade is equally likely, and it is modelled
    in its logarithm.
    """

    log: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "log", bool(self.log))
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise InputError(f"{self} needs whole numbers.")
        if self.log and self.low <= 0:
            raise InputError(f"{self} needs positive ends.")

    def __repr__(self) -> str:
        return f"Integer(low={self.low!r}, high={self.high!r}{', log=True' * self.log})"

    @property
    def choices(self) -> Float[np.ndarray, " levels"] | None:
        is_listed = self.high - self.low < MOST_SUMMED and not self.log
        return np.arange(self.low, self.high + 1.0) if is_listed else None

    @property
    def is_discrete(self) -> bool:
        return True

    def coordinate(self, x: Either) -> Either:
        return library_for(x).log(x) if self.log else x

    def at(self, coordinate: Either) -> Either:
        return library_for(coordinate).exp(coordinate) if self.log else coordinate

    def quantile(self, probability: Values) -> Values:
        floor, low, high = library_for(probability).floor, self.low - 0.5, self.high + 0.5
        if self.log:
            return floor(low * (high / low) ** probability + 0.5).clip(*self.ends)
        return (self.low + floor((high - low) * probability)).clip(*self.ends)

    def rule(self, nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> Rule:
        """On a log scale the least values have the widest steps, so they are summed exactly."""
        if not self.log:
            return super().rule(nodes, weights)
        least = self.low + np.arange(min(self.high - self.low + 1.0, len(nodes)))
        below = np.log((least + 0.5) / (self.low - 0.5))
        below /= math.log((self.high + 0.5) / (self.low - 0.5))
        masses, rest = np.diff(below, prepend=0), 1 - below[-1]
        if least[-1] == self.high:
            return least, masses
        return np.r_[least, self.quantile(below[-1] + rest * nodes)], np.r_[masses, rest * weights]

    def faults(self, x: Float[np.ndarray, " n"]) -> tuple[Bool[np.ndarray, " n"], str]:
        faulty = (np.abs(x - np.round(x)) > 1e-9) | (self.log & (x <= 0))
        return faulty, f"this input takes {'positive ' * self.log}whole numbers"

    def shown(self, x: Float[np.ndarray, " n"]) -> np.ndarray:
        return np.round(x).astype(int)


class Category(Kind):
    """One of some levels that have no order, such as materials. Each is equally likely."""

    levels: Sequence[str | float]

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or not hasattr(self.levels, "__iter__"):
            raise InputError(f"{type(self).__name__} needs a list of levels, not {self.levels!r}.")
        levels = [one.item() if isinstance(one, np.generic) else one for one in self.levels]
        plain = all(isinstance(one, str | int | float) and one == one for one in levels)
        if not plain or not 2 <= len(set(levels)) == len(levels):
            raise InputError(
                f"{type(self).__name__} needs two or more different names or numbers: {levels}."
            )
        object.__setattr__(self, "levels", tuple(levels))

    @property
    def numbers(self) -> Float[np.ndarray, " levels"]:
        """What stands for each level: itself if all are numbers, and else its place.

        But a level that is a number never stands for another. Then all such stand for themselves,
        and the rest take the places that are free.
        """
        labels, places = self.labels, np.arange(float(len(self.levels)))
        is_text = np.isnan(labels)
        if len(set(labels[~is_text])) < np.sum(~is_text):  # as with 1 and "1"
            return places
        if is_text.any() and not np.any(np.isin(labels, places) & (labels != places)):
            return places
        labels[is_text] = np.setdiff1d(places, labels)[: is_text.sum()]
        return labels

    @property
    def labels(self) -> Float[np.ndarray, " levels"]:
        """Each level as a number, or NaN if it is none."""
        return np.array(list(map(as_number, self.levels)))

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def choices(self) -> Float[np.ndarray, " levels"]:
        return np.sort(self.numbers)

    @property
    def ends(self) -> tuple[float, float]:
        return self.choices[0], self.choices[-1]

    def coordinate(self, x: Either) -> Either:
        return library_for(x).interp(x, self.choices, np.arange(float(len(self.levels))))

    def at(self, coordinate: Either) -> Either:
        places = np.arange(float(len(self.levels)))
        return library_for(coordinate).interp(coordinate.round(), places, self.choices)

    def quantile(self, probability: Values) -> Values:
        return self.at(library_for(probability).floor(len(self.levels) * probability))

    def rule(self, nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> Rule:
        return self.choices, np.full(len(self.levels), 1 / len(self.levels))

    def faults(self, x: Float[np.ndarray, " n"]) -> tuple[Bool[np.ndarray, " n"], str]:
        return ~np.isin(x, self.numbers), f"its levels are {list(self.levels)}"

    def shown(self, x: Float[np.ndarray, " n"]) -> np.ndarray:
        mixed = len({isinstance(level, str) for level in self.levels}) > 1
        levels = np.array(self.levels, object if mixed else None)
        return levels[np.argmin(np.abs(x[:, None] - self.numbers), axis=1)]


class PlacedCategory(Category):
    """A category of a file up to format 4, where any text made each level stand as its place."""

    @classmethod
    def where_needed(cls, levels: Sequence[str | float]) -> Category:
        placed, plain = cls(levels), Category(levels)
        return plain if np.array_equal(placed.numbers, plain.numbers) else placed

    @property
    def numbers(self) -> Float[np.ndarray, " levels"]:
        has_text = np.isnan(self.labels).any()
        return np.arange(float(len(self.levels))) if has_text else super().numbers


class Fidelity(Category):
    """Versions of one simulator, such as meshes, in order. The last is the truth.

    Runs of every level inform the emulator, and its answers are of the last.

    Attributes:
        costs: of one run at each level, in any unit. `augment` and `explore` need them.
        level: the one to emulate, if it is not the last.
    """

    costs: Sequence[float] | None = None
    level: str | float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level is not None and self.level not in self.levels:
            raise InputError(f"There is no level {self.level!r}, only {list(self.levels)}.")
        if self.costs is not None:
            costs = tuple(map(as_number, np.ravel(np.asarray(self.costs, object))))
            if len(costs) != len(self.levels) or not all(cost > 0 for cost in costs):
                raise InputError(
                    f"Fidelity needs a positive cost for each of its {len(self.levels)} levels, "
                    f"not {self.costs!r}."
                )
            object.__setattr__(self, "costs", costs)

    def quantile(self, probability: Values) -> Values:
        return self._number + 0 * probability

    def rule(self, nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> Rule:
        return np.full(1, self._number), np.ones(1)

    @property
    def _emulated(self) -> int:
        return len(self.levels) - 1 if self.level is None else self.levels.index(self.level)

    @property
    def _number(self) -> float:
        return float(self.numbers[self._emulated])

    @property
    def _ranks(self) -> tuple[int, ...]:
        """The place of each level in their list, in the order of the coordinate."""
        return tuple(np.argsort(self.numbers).tolist())

    def _costs_at(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """In runs of the emulated level."""
        if self.costs is None:
            raise InputError(
                "To choose a level, jgp needs what each costs, as in "
                f"Fidelity({list(self.levels)}, costs=...)."
            )
        return (x[:, None] == self.numbers) @ np.array(self.costs) / self.costs[self._emulated]


def fidelity_in(kinds: Sequence[Kind] | None) -> tuple[int, Fidelity] | None:
    """The column of the `Fidelity`, and that input, if there is one."""
    found = [(index, kind) for index, kind in enumerate(kinds or ()) if isinstance(kind, Fidelity)]
    if len(found) > 1:
        raise InputError("Only one input can be a Fidelity. Make each combination a level of it.")
    return found[0] if found else None


class Distribution(Kind):
    """An input with a SciPy distribution. One that is nearly symmetric in its logarithm, and far
    from it as it is, is modelled on a log scale.

    Attributes:
        law, arguments, keywords: the `laws.Recipe` by which it can be saved. If it has none, `law`
            is the object itself.
    """

    law: object
    arguments: tuple[float, ...] = ()
    keywords: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, law: object) -> "Distribution":
        return cls(*(laws.recipe_of(law) or [law]))

    def __post_init__(self) -> None:
        low, high = self.ends
        if not -math.inf < low < high < math.inf:
            raise InputError(f"{self} is no distribution with a spread. Check its parameters.")

    @functools.cached_property
    def _frozen(self) -> laws.Law:
        if not isinstance(self.law, str):
            return self.law
        try:
            return laws.made((self.law, self.arguments, self.keywords))
        except TypeError:
            raise InputError(f"These are not the parameters of {self.law}: {self}.") from None

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("law", "arguments", "keywords")}

    @property
    def is_discrete(self) -> bool:
        return laws.is_discrete(self._frozen)

    @functools.cached_property
    def ends(self) -> tuple[float, float]:  # type: ignore[override]
        low, near, far, high = self.quantile(np.array([0, TAIL, 1 - TAIL, 1]))
        low = near if np.isinf(low) or self.is_discrete or self._is_logarithmic else low
        return float(low), float(far if np.isinf(high) else high)

    @property
    def evened(self) -> Kind:
        if (values := laws.listed_values(self._frozen)) is not None:
            return Category(values.tolist())
        if self.is_discrete:
            return self if self.ends[0] % 1 else Integer(*self.ends)
        return (Log if self._is_logarithmic else Range)(*self.ends)

    @functools.cached_property
    def _is_logarithmic(self) -> bool:
        least, *marks = self.quantile(np.array([0, TAIL, 0.5, 1 - TAIL]))
        if self.is_discrete or not (least >= 0 and 0 < marks[0] < marks[1]):
            return False
        plain, logged = (np.divide(*np.diff(own)[::-1]) for own in (marks, np.log(marks)))
        return bool(plain > 3 and logged > 2 / 3)

    def coordinate(self, x: Either) -> Either:
        return library_for(x).log(x) if self._is_logarithmic else x

    def at(self, coordinate: Either) -> Either:
        return library_for(coordinate).exp(coordinate) if self._is_logarithmic else coordinate

    def quantile(self, probability: Values) -> Values:
        return np.asarray(laws.quantile(self._frozen, probability), float)

    def rule(self, nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> Rule:
        return laws.rule(self._frozen, nodes, weights)

    def faults(self, x: Float[np.ndarray, " n"]) -> tuple[Bool[np.ndarray, " n"], str]:
        if (values := laws.listed_values(self._frozen)) is not None:
            gaps = np.abs(x[:, None] - values).min(axis=1)
            return gaps > 1e-9 * np.ptp(values), f"its values are {values.tolist()}"
        if self.is_discrete:
            return np.abs((x - self.ends[0] + 0.5) % 1 - 0.5) > 1e-9, "this input is a count"
        return (x <= 0) & self._is_logarithmic, "its distribution is of positive values"

    def shown(self, x: Float[np.ndarray, " n"]) -> np.ndarray:
        values = laws.listed_values(self._frozen)
        is_whole = not np.any(np.mod(self.ends[0] if values is None else values, 1))
        return np.round(x).astype(int) if self.is_discrete and is_whole else x


def as_number(level: object) -> float:
    """NaN unless it is a finite number, or the text of one."""
    try:
        number = float(level)  # type: ignore[arg-type]
    except (OverflowError, TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan
