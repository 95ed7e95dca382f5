"""Inputs whose values are unordered levels."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jgp.kernels.additions import _Wrapper
from jgp.kernels.factor import Distance, Factor
from jgp.kernels.pairs import Pairs, Table
from jgp.priors import LogitNormal, LogNormal, Normal, Prior
from jgp.priors.base import Parameter
from jgp.runtime.errors import InputError

SIDES = 2  # of the space in which levels have their places


class Categorical(_Wrapper):
    """A factor for the quantities, and learned correlations between the levels of each category.

    Level a has a place zₐ in a plane (Zhang, Tao, Chen and Apley, 2020), and its correlation with
    another is (1 − own)·exp(−reach·|zₐ − z_b|²). The prior draws the places together, so levels
    share their runs until these tell them apart. `jgp.fit` adds this wherever there is a category.

    Attributes:
        counts: the number of levels of each input, and 0 for a quantity.
        level_own: the share of a level's variance that it has in common with no other.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    level_place: Parameter
    level_reach: Parameter
    level_own: Parameter
    input: Int[np.ndarray | Array, " d"]

    def __init__(
        self,
        factor: Factor,
        counts: Sequence[int],
        level_place: Prior = Normal(0.0, 1.0),
        level_reach: Prior = LogNormal(-2.0, 2.0),
        level_own: Prior = LogitNormal(-4.0, 3.0),
    ) -> None:
        if not all(isinstance(one, Prior) for one in (level_place, level_reach, level_own)):
            raise InputError("Categorical needs a prior for each of its own parameters.")
        self.factor, self.counts, self.input = factor, tuple(counts), np.arange(float(len(counts)))
        self.level_place, self.level_reach, self.level_own = level_place, level_reach, level_own

    @property
    def lengths(self) -> dict[str, int]:
        count = int(np.count_nonzero(self.counts))
        own = {"level_place": SIDES * sum(self.counts), "level_reach": count, "level_own": count}
        return own | getattr(self.factor, "lengths", {})

    def value(self, first: Float[Array, "..."], second: Float[Array, "..."]) -> Distance:
        (left, here), (right, there) = self._locate(first), self._locate(second)
        levels = self._between(jnp.sum((here - there) ** 2, axis=-1), left != right)
        return jnp.where(self._own(self.counts) > 0, levels, self.factor.value(first, second))

    def correlation(self, distance: Distance) -> Distance:
        own = self.factor.correlation(distance)
        return jnp.where(self._own(self.counts) > 0, jnp.exp(-(distance**2)), own)

    def coordinate(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """For a category, a line through the plane, which serves only to find neighbours."""
        level, place = self._locate(x)
        along = jnp.sum(place, axis=-1) + level * jnp.sqrt(self._of_category(self.level_own))
        return jnp.where(self._own(self.counts) > 0, along, self.factor.coordinate(x))

    def prepare(self, pairs: Pairs) -> PyTree:
        quantities = np.array(self.counts)[:, None] == 0
        still = jax.tree.map(lambda sites: jnp.where(quantities, sites, 0.5), pairs)
        return self.factor.prepare(still), pairs

    def product(self, prepared: PyTree) -> Table:
        table, pairs = self.factor.product(prepared[0]), prepared[1]
        for index in np.flatnonzero(self.counts):
            own = jax.tree.map(lambda leaf, index=index: leaf[index], self)

            def rows(
                sites: Array, own: "Categorical" = own, index: int | np.integer = index
            ) -> Array:
                level, place = own._locate(sites[index])
                return jnp.vstack([level, place.T])

            level, *place = jax.tree.map(rows, pairs).differences()
            table *= own._between(sum(side**2 for side in place), level != 0)
        return table

    def _locate(self, unit: Float[Array, "..."]) -> tuple[Array, Float[Array, "... sides"]]:
        """The number of the level, and its place times the root of the reach."""
        last = jnp.maximum(self._own(self.counts) - 1, 0)
        level = jnp.clip(jnp.round(unit * last), 0, last)
        row = self._own(np.cumsum(self.counts) - self.counts) + level.astype(int)
        places = jnp.take(self.level_place.reshape(-1, SIDES), row, axis=0, mode="clip")
        return level, places * jnp.sqrt(self._of_category(self.level_reach))

    def _between(self, squares: Array, differ: Array) -> Array:
        return (1 - differ * self._of_category(self.level_own)) * jnp.exp(-squares)

    def _of_category(self, values: Float[Array, " categories"]) -> Float[Array, ""]:
        return values[self._own(np.maximum(np.cumsum(np.sign(self.counts)) - 1, 0))]

    def _own(self, each_input: tuple[int, ...] | ArrayLike) -> Array:
        return jnp.asarray(each_input)[jnp.asarray(self.input, int)]
