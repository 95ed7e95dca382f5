"""One output of any kind of emulator, as propagation, optima and runs with an aim see it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from jgp.inputs.region import Points
from jgp.prediction.pointwise import Prediction
from jgp.runtime.checks import as_number
from jgp.runtime.errors import InputError

Values: TypeAlias = Float[np.ndarray, "count m"]
Vector: TypeAlias = Float[np.ndarray, " m"]
Constraints: TypeAlias = Mapping[str, Sequence[float | None]]
"""By output, the (low, high) that it must keep within, with None for an open side."""


class Drawn(Protocol):
    """Functions drawn from the posterior."""

    def __call__(self, x: Points, noise: Vector | None = None, /) -> Values:
        """Their values, or those of new runs whose noise has these standard normal scores."""


class Subject(NamedTuple):
    """An output's runs, in which a failure is NaN, and its posterior.

    Attributes:
        draw: gives so many functions, for a seed, and quick ones if they only serve a search.
        predict: takes checked points, and whether to include the nugget.
        failures: if any run failed, an output that is positive where runs do.
    """

    name: str
    x: Points
    y: Float[np.ndarray, " n"]
    draw: Callable[[int, int, bool], Drawn]
    predict: Callable[[Points, bool], Prediction]
    failures: "Subject | None"

    def risk(self, x: Points) -> Vector:
        """The chance that a run fails."""
        if self.failures is None:
            return np.zeros(len(x))
        return 1 - np.asarray(self.failures.predict(x, True).cdf(0.0))


class Limit(NamedTuple):
    """The constraint that side × output is at most side × value."""

    subject: Subject
    side: int
    value: float


def as_limits(constraints: Constraints | None, subject_of: Callable[[str], Subject]) -> list[Limit]:
    if not isinstance(constraints, Mapping | None):
        raise InputError(f"constraints must be as in {{'stress': (None, 410)}}, not {constraints}.")
    limits = []
    for name, pair in (constraints or {}).items():
        if np.asarray(pair, object).shape != (2,):
            raise InputError(
                f"The constraint on {name!r} must be (low, high), with None for an open side, "
                f"not {pair!r}."
            )
        ends = {
            side: as_number(end, f"The constraint on {name!r}")
            for side, end in zip((-1, 1), pair, strict=True)
            if end is not None and end != side * np.inf
        }
        if ends.get(-1, -np.inf) >= ends.get(1, np.inf):
            raise InputError(f"The constraint on {name!r} needs low below high, not {pair!r}.")
        limits += [Limit(subject_of(name), side, end) for side, end in ends.items()]
    return limits
