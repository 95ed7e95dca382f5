"""One number that is known only by draws from its posterior."""

import dataclasses
import math
import textwrap

import numpy as np
from jaxtyping import Float

from jgp.runtime.checks import as_probability


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A number, with an interval that counts the emulator's doubt and the sampling error.

    Attributes:
        mean: its expected value.
        concerns: each reason for care, in words, with its remedy.
    """

    mean: float
    _draws: Float[np.ndarray, " draws"]
    concerns: tuple[str, ...] = ()

    @property
    def std_error(self) -> float:
        """The posterior standard deviation."""
        if not np.isfinite(self._draws).all():
            return math.inf
        size = np.abs(self._draws).max() or 1.0  # keeps the squares in range
        return float(size * np.std(self._draws / size))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The central interval that holds it with the given probability."""
        tail = (1 - as_probability(level, "level")) / 2
        low = np.quantile(self._draws, tail, method="lower")
        return float(low), float(np.quantile(self._draws, 1 - tail, method="higher"))

    def __float__(self) -> float:
        return self.mean

    def __repr__(self) -> str:
        rows = (row for concern in self.concerns for row in textwrap.wrap(concern, 94))
        return "\n  ".join([self._figures(0.95), *rows])

    def _figures(self, level: float) -> str:
        low, high = self.interval(level)
        digits = 3 + sum(abs(self.mean) > (high - low) * 10**power for power in range(1, 10))
        mean, *ends = (f"{one:.{digits}g}" for one in (self.mean, low, high))
        return f"{mean} ({100 * level:g}% interval {' to '.join(ends)})"
