"""How the output may differ from the model where a design cannot show it. Pure.

It is a sum of functions that vanish at every run, so the runs say nothing of their coefficients.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jgp.runtime.precision import library_for

Values = np.ndarray | Array


class Reference(NamedTuple):
    """A process that is fixed before any output is seen: a weighted Matérn 5/2 in each input."""

    theta: float
    weight: float

    def factor(self, differences: Float[Values, "..."]) -> Float[Values, "..."]:
        library = library_for(differences, self.theta)
        t = self.theta * library.abs(differences)
        return 1 - self.weight * (1 - (1 + t + t * t / 3) * library.exp(-t))


class Discrepancy(NamedTuple):
    """Functions that are sums of a reference process's correlations with some scaled sites."""

    theta: Float[Values, ""]
    weight: Float[Values, ""]
    sites: Float[Values, "S d"]
    coefficients: Float[Values, "S r"]

    def factors(self, unit: Float[Values, "m d"]) -> Float[Values, "m S d"]:
        reference = Reference(self.theta, self.weight)  # type: ignore[arg-type]
        return reference.factor(unit[:, None] - self.sites)

    def __call__(self, unit: Float[Values, "m d"]) -> Float[Values, "m r"]:
        return self.factors(unit).prod(axis=2) @ self.coefficients
