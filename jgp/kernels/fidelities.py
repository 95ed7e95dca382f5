"""An input whose values are versions of one simulator, from the cheapest to the truest."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jgp.kernels.additions import _Wrapper
from jgp.kernels.factor import Distance, Factor
from jgp.kernels.pairs import Pairs, Table
from jgp.priors import LogitNormal, LogNormal, Normal, Parameter


class Autoregressive(_Wrapper):
    """A factor for the other inputs, and correlations between the levels of a `Fidelity`.

    Each level is ρ times the one before, plus a discrepancy (Kennedy and O'Hagan, 2000, section
    2.3). With one kernel for all of them, two levels correlate by the product of the ρ's between.

    Attributes:
        column: the input that holds the level.
        ranks: each level's place in the order of fidelity, listed along that input.
        fidelity_agreement: (1 + ρ)/2 for each step. Its prior allows for useless levels too.
        fidelity_scale, fidelity_bend, fidelity_nugget: for each level but the emulated one, a
            factor on its standardised output, an addition to the transform's exponent, and its
            nugget.
    """

    column: int = eqx.field(static=True)
    ranks: tuple[int, ...] = eqx.field(static=True)
    fidelity_agreement: Parameter
    fidelity_scale: Parameter
    fidelity_bend: Parameter
    fidelity_nugget: Parameter
    input: Float[np.ndarray, " d"]

    def __init__(
        self,
        factor: Factor,
        column: int,
        ranks: Sequence[int],
        input: Float[np.ndarray, " d"],
        fidelity_agreement: Parameter = LogitNormal(5.0, 4.0),
        fidelity_scale: Parameter = LogNormal(0.0, 0.7),
        fidelity_bend: Parameter = Normal(0.0, 0.3),
        fidelity_nugget: Parameter = LogNormal(-19.0, 8.0),
    ) -> None:
        self.factor, self.column, self.ranks, self.input = factor, column, tuple(ranks), input
        self.fidelity_agreement, self.fidelity_scale = fidelity_agreement, fidelity_scale
        self.fidelity_bend, self.fidelity_nugget = fidelity_bend, fidelity_nugget

    @property
    def lengths(self) -> dict[str, int]:
        names = "agreement", "scale", "bend", "nugget"
        return {f"fidelity_{name}": len(self.ranks) - 1 for name in names}

    def value(self, first: Float[Array, "..."], second: Float[Array, "..."]) -> Distance:
        levels = self._between()[self.rank(first), self.rank(second)]
        return jnp.where(self.input == self.column, levels, self.factor.value(first, second))

    def coordinate(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """All levels lie at one place, since this serves only to find neighbours."""
        return self.factor.coordinate(jnp.where(self.input == self.column, 0.5, x))

    def prepare(self, pairs: Pairs) -> PyTree:
        is_level = np.arange(len(jax.tree.leaves(pairs)[0]))[:, None] == self.column
        still = jax.tree.map(lambda sites: jnp.where(is_level, 0.5, sites), pairs)
        return self.factor.prepare(still), jax.tree.map(lambda sites: sites[self.column], pairs)

    def product(self, prepared: PyTree) -> Table:
        table = self.factor.product(prepared[0])
        for step, agreement in enumerate(self.fidelity_agreement[self.column]):
            above = jax.tree.map(lambda unit, at=step: 1.0 * (self.rank(unit) > at), prepared[1])
            table *= jnp.where(above.differences() == 0, 1.0, 2 * agreement - 1)
        return table

    def rank(self, unit: Float[Array, "..."]) -> Int[Array, "..."]:
        last = len(self.ranks) - 1
        return jnp.asarray(self.ranks)[jnp.clip(jnp.round(unit * last), 0, last).astype(int)]

    def _between(self) -> Float[Array, "levels levels"]:
        above = np.arange(len(self.ranks))[:, None] > np.arange(len(self.ranks) - 1)
        return jnp.where(above[:, None] == above, 1.0, 2 * self.fidelity_agreement - 1).prod(-1)
