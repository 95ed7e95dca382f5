"""The unit cube divided into regions, with the points and the estimate of each. Pure.

Every array has a fixed size, and is filled from the front. An index of −1 marks an empty place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jgp.runtime.batching import member, select

Scalar = Float[Array, ""]

FAR = 1e6  # where a point that is not there is put, in a region's widths


class Estimate(NamedTuple):
    """A region's mean of each of k outputs, its standard error, and what the method remembers."""

    mean: Float[Array, "*regions k"]
    error: Float[Array, "*regions k"]
    memory: dict[str, Array]


class Cell(NamedTuple):
    """One region with its points, scaled to its own unit cube and padded to N rows.

    Attributes:
        y: the outputs over their mean magnitude in the whole box. `estimate` is in the same units.
        outer: which of its low and high faces lie on the boundary of the box.
        around: the x and y of the points nearest to it, inside or out, in the same units.
    """

    x: Float[Array, "N d"]
    y: Float[Array, "N k"]
    used: Bool[Array, " N"]
    outer: Bool[Array, "d 2"]
    estimate: Estimate
    around: tuple[Float[Array, "W d"], Float[Array, "W k"]]

    def half(self, axis: Int[Array, ""], cut: Scalar, upper: Bool[ArrayLike, ""]) -> "Cell":
        """The part on one side of a cut, scaled in its turn."""
        along = jnp.arange(self.x.shape[1]) == axis
        used = self.used & ((self.x[:, axis] >= cut) == upper)

        def scaled(x: Float[Array, "m d"]) -> Float[Array, "m d"]:
            return jnp.where(along, jnp.where(upper, (x - cut) / (1 - cut), x / cut), x)

        x = jnp.where(used[:, None], scaled(self.x), 0.5)
        inner = along[:, None] & (jnp.arange(2) != upper)
        around = scaled(self.around[0]), self.around[1]
        return Cell(x, self.y, used, self.outer & ~inner, self.estimate, around)

    def cut_limits(self, least: int) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """On each axis, the outermost cuts that leave `least` points on either side."""
        ordered = jnp.sort(jnp.where(self.used[:, None], self.x, 1.0), axis=0)
        between = (ordered[1:] + ordered[:-1]) / 2
        return between[least - 1], between[jnp.sum(self.used) - least - 1]


class Revision(NamedTuple):
    """What becomes of a region. If it is not `split`, `lower` is the estimate of all of it."""

    split: Bool[Array, ""]
    axis: Int[Array, ""]
    cut: Scalar
    lower: Estimate
    upper: Estimate


class Partition(NamedTuple):
    """Up to B points in up to R regions. Regions not yet made have no volume."""

    x: Float[Array, "B d"]
    y: Float[Array, "B k"]
    owner: Int[Array, " B"]
    low: Float[Array, "R d"]
    high: Float[Array, "R d"]
    estimates: Estimate
    regions: Int[Array, ""]

    @classmethod
    def empty(cls, budget: int, inputs: int, outputs: int, memory: dict[str, Array]) -> "Partition":
        """The whole cube, with no points. `memory` is that of one output in one region."""
        most = budget // 2 + 1  # a region holds at least two points
        blank = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (most, outputs, *leaf.shape)),
            Estimate(jnp.zeros(()), jnp.zeros(()), memory),
        )
        corners = jnp.zeros((most, inputs))
        x, y = jnp.full((budget, inputs), 0.5, float), jnp.zeros((budget, outputs))
        owner = jnp.full(budget, -1, int)
        return cls(x, y, owner, corners, corners.at[0].set(1.0), blank, jnp.ones((), int))

    @property
    def evaluations(self) -> Int[Array, ""]:
        return jnp.sum(self.owner >= 0)

    @property
    def volumes(self) -> Float[Array, " R"]:
        return jnp.prod(self.high - self.low, axis=1)

    @property
    def counts(self) -> Int[Array, " R"]:
        return jax.ops.segment_sum(jnp.ones_like(self.owner), self.owner, len(self.low))

    @property
    def magnitude(self) -> Float[Array, " k"]:
        """The mean of |y| over the cube. In this unit outputs compare, and squares stay finite."""
        shares = (self.volumes / jnp.maximum(self.counts, 1))[self.owner]
        mean = jnp.where(self.owner >= 0, shares, 0.0) @ jnp.abs(self.y)
        return jnp.where(mean > 0, mean, 1.0)

    @property
    def errors(self) -> Float[Array, "R k"]:
        """The standard error of each region's integral, over `magnitude`."""
        return self.volumes[:, None] * self.estimates.error / self.magnitude

    def add(
        self, x: Float[Array, "P d"], y: Float[Array, "P k"], owner: Int[Array, " P"]
    ) -> "Partition":
        """With the points that have an owner."""
        rows = jnp.where(owner >= 0, self.evaluations + jnp.cumsum(owner >= 0) - 1, len(self.x))
        x, y, owner = _put((self.x, self.y, self.owner), rows, (x, y, owner))
        return self._replace(x=x, y=y, owner=owner)

    def cell(self, region: Int[Array, ""], rows: int, reach: int) -> Cell:
        """One region, with `reach` times its rows around it. That of index −1 has no points."""
        owned = (self.owner == region) & (region >= 0)
        places = jnp.where(owned, jnp.cumsum(owned) - 1, rows)
        indices = jnp.zeros(rows, int).at[places].set(jnp.arange(len(owned)), mode="drop")
        used = jnp.arange(rows) < jnp.sum(owned)
        low, high = self.low[region], self.high[region]
        every_x = jnp.where(self.owner[:, None] >= 0, (self.x - low) / (high - low), FAR)
        every_y = self.y / self.magnitude
        beyond = jnp.sum((every_x - jnp.clip(every_x, 0, 1)) ** 2, axis=1)
        # The same count for every budget, so that they share a compilation.
        nearest = jnp.resize(jnp.argsort(beyond), (reach * rows,))
        repeated = np.arange(reach * rows)[:, None] >= len(beyond)
        x = jnp.where(used[:, None], every_x[indices], 0.5)
        estimate = _times(member(self.estimates, region), 1 / self.magnitude)
        outer = jnp.stack([low == 0, high == 1], axis=1)
        around = jnp.where(repeated, FAR, every_x[nearest]), every_y[nearest]
        return Cell(x, every_y[indices], used, outer, estimate, around)

    def revise(self, regions: Int[Array, " b"], revisions: Revision) -> "Partition":
        """With each region's new estimate. The upper part of a split one becomes a new region."""
        nowhere, split = len(self.low), revisions.split & (regions >= 0)
        added = jnp.where(split, self.regions + jnp.cumsum(split) - 1, nowhere)
        low, high = self.low[regions], self.high[regions]
        along = split[:, None] & (jnp.arange(low.shape[1]) == revisions.axis[:, None])
        cuts = low + revisions.cut[:, None] * (high - low)
        lower = low, select(along, cuts, high), _times(revisions.lower, self.magnitude)
        upper = select(along, cuts, low), high, _times(revisions.upper, self.magnitude)
        table = self.low, self.high, self.estimates
        table = _put(_put(table, jnp.where(regions >= 0, regions, nowhere), lower), added, upper)
        moved = (self.owner[:, None] == regions) & jnp.any(along & (self.x[:, None] >= cuts), -1)
        owner = jnp.where(jnp.any(moved, axis=1), added[jnp.argmax(moved, axis=1)], self.owner)
        return Partition(self.x, self.y, owner, *table, self.regions + jnp.sum(split))


def _put(table: tuple, rows: Int[Array, " m"], values: tuple) -> tuple:
    return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), table, values)


def _times(estimate: Estimate, factor: Float[Array, " k"]) -> Estimate:
    return Estimate(estimate.mean * factor, estimate.error * factor, estimate.memory)
