"""DETMAX as Currin et al. adapt it (3.2): excursions, hikers and rank-one updates. Pure."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.design.box import JITTER
from jgp.kernels import Factor
from jgp.runtime.batching import select

Scalar = Float[Array, ""]
Site = Float[Array, " d"]

LONGEST = 4  # the most sites by which an excursion strays, and so the number of spare slots


class Slots(NamedTuple):
    """A design in N slots, of which some are in use.

    Attributes:
        root: M, with MᵀM = R⁻¹, and zeros for the slots not in use. Updates of R⁻¹ itself would
            lose twice as many digits.
        value: log|R|.
    """

    sites: Float[Array, "N d"]
    used: Bool[Array, " N"]
    root: Float[Array, "N N"]
    value: Scalar


def explained(slots: Slots, correlations: Float[Array, "m N"]) -> Float[Array, " m"]:
    """rᵀR⁻¹r, which is 1 less the variance (2.7). It is infinite at a site of the design."""
    repeats = slots.used & (correlations > 1 - 1e-14)
    terms = jnp.where(repeats, jnp.inf, (correlations @ slots.root.T) ** 2)
    return terms @ jnp.ones(len(slots.used))  # XLA is slow to sum short rows


class Candidates(eqx.Module):
    """A list of sites, searched in full."""

    points: Float[Array, "C d"]

    def best_site(self, kernel: Factor, slots: Slots) -> tuple[Site, Bool[Array, ""]]:
        """The site of greatest variance, and whether any was free."""
        known = explained(slots, kernel.cross(self.points, slots.sites))
        return self.points[jnp.argmin(known)], jnp.isfinite(jnp.min(known))


class Grid(eqx.Module):
    """Equally spaced levels of each input, never listed: a hiker climbs from every slot.

    As in the paper, a step changes one input. Here it may also stride past the next level, since
    a rough kernel digs a ditch along every coordinate of every site.
    """

    levels: tuple[int, ...] = eqx.field(static=True)

    @property
    def strides(self) -> Int[np.ndarray, " S"]:
        """Steps along an input, which wrap round its ends. On a coarse grid, to any level."""
        most = max(self.levels)
        if most <= 24:
            return np.arange(1, most)
        lengths = np.unique(np.geomspace(1, most // 2, 12).round().astype(int))
        return np.concatenate([lengths, -lengths])

    def best_site(self, kernel: Factor, slots: Slots) -> tuple[Site, Bool[Array, ""]]:
        count, inputs = slots.sites.shape
        levels, columns = np.array(self.levels), np.arange(inputs)
        axes = np.minimum(np.arange(levels.max()) / (levels[:, None] - 1), 1.0)
        tables = jax.vmap(lambda factor, axis, sites: factor.value(axis[:, None], sites))(
            kernel, axes, slots.sites.T
        )

        def stage(hikers: tuple) -> tuple:
            places, depths, _ = hikers
            here = tables[columns, places]
            others = functools.reduce(
                operator.mul,
                [jnp.where(columns[:, None] == one, 1.0, here[:, one, None]) for one in columns],
            )
            reached = (places[..., None] + self.strides) % levels[:, None]
            correlations = others[:, :, None] * tables[columns[:, None], reached]
            around = explained(slots, correlations.reshape(-1, count)).reshape(count, -1)
            best, least = jnp.argmin(around, axis=1), jnp.min(around, axis=1)
            level = reached.reshape(count, -1)[jnp.arange(count), best]
            climbs = least < depths
            moved = climbs[:, None] & (columns == best[:, None] // len(self.strides))
            return jnp.where(moved, level[:, None], places), jnp.minimum(least, depths), climbs

        places = jnp.clip(jnp.round(slots.sites * (levels - 1)).astype(int), 0, levels - 1)
        first = places, jnp.full(count, jnp.inf), jnp.ones(count, bool)
        places, depths, _ = jax.lax.while_loop(lambda hikers: jnp.any(hikers[2]), stage, first)
        return places[jnp.argmin(depths)] / (levels - 1), jnp.isfinite(jnp.min(depths))


class Problem(eqx.Module):
    """What a search maximises and where. The `fixed` first slots are never emptied."""

    kernel: Factor
    nugget: Scalar
    region: Grid | Candidates
    fixed: Int[Array, ""]

    def add(self, slots: Slots, site: Site) -> Slots:
        """Put a site in the first free slot. |R| is multiplied by its variance."""
        slot = jnp.argmin(slots.used)
        whitened = slots.root @ self.kernel.cross(site[None], slots.sites)[0]
        variance = jnp.maximum(1 - whitened @ whitened, 0.0) + self.nugget + JITTER
        row = (-whitened @ slots.root).at[slot].set(1.0) / jnp.sqrt(variance)
        return Slots(
            slots.sites.at[slot].set(site),
            slots.used.at[slot].set(True),
            slots.root.at[slot].set(row),
            slots.value + jnp.log(variance),
        )

    def delete(self, slots: Slots, rank: int | Array = 0) -> Slots:
        """Drop the site with the greatest diagonal element of R⁻¹, or the one `rank` below it.

        That element multiplies |R|. A reflection gathers the site's column of M into one row,
        which can then be cleared.
        """
        index, diagonal = jnp.arange(len(slots.used)), jnp.sum(slots.root**2, axis=0)
        slot = jnp.argsort(jnp.where(slots.used & (index >= self.fixed), -diagonal, 1.0))[rank]
        column = slots.root[:, slot]
        normal = column.at[slot].add(jnp.copysign(jnp.sqrt(diagonal[slot]), column[slot]))
        root = slots.root - jnp.outer(normal, 2 * normal @ slots.root / (normal @ normal))
        used = slots.used & (index != slot)
        root = jnp.where(used[:, None] & used, root, 0.0)
        return Slots(slots.sites, used, root, slots.value + jnp.log(diagonal[slot]))

    def fill(self, sites: Float[Array, "N d"], count: int | Array) -> Slots:
        """The design of the first `count` sites. The others are where spare hikers start."""
        size = len(sites)
        empty = Slots(sites, jnp.zeros(size, bool), jnp.zeros((size, size)), jnp.zeros(()))
        return jax.lax.fori_loop(0, count, lambda row, slots: self.add(slots, sites[row]), empty)

    def excursion(self, slots: Slots, length: Array, upward: Array, rank: Array) -> Slots:
        """Add `length` sites and then delete as many, or the reverse. See `delete` for `rank`."""

        def grow(slots: Slots) -> Slots:
            site, free = self.region.best_site(self.kernel, slots)
            grown = self.add(slots, site)
            return grown._replace(value=jnp.where(free, grown.value, jnp.nan))

        def step(turn: Array, slots: Slots) -> Slots:
            adding = (turn < length) == upward
            return jax.lax.cond(adding, grow, lambda slots: self.delete(slots, rank), slots)

        return jax.lax.fori_loop(0, 2 * length, step, slots)


class Search(NamedTuple):
    """The best design of one try, the next turn, and how many more may fail before it ends."""

    best: Slots
    turn: Int[Array, ""]
    patience: Int[Array, ""]


def begin(problem: Problem, sites: Float[Array, "N d"]) -> Search:
    """A try from all but the last `LONGEST` sites."""
    best = problem.fill(sites, len(sites) - LONGEST)
    return Search(best, jnp.zeros((), int), len(sites) + LONGEST - problem.fixed)


def explore(problem: Problem, search: Search) -> Search:
    """One turn of a cycle: exchange each site, and then make excursions of every length.

    DETMAX deletes only the worst site. The exchanges see to it that no other is worth moving.
    """
    best, turn, patience = search
    runs = len(best.used) - LONGEST
    movable = runs - problem.fixed
    cycle, beyond = movable + 2 * LONGEST, turn - movable
    upward = (beyond >= 0) & (beyond % 2 == 0)
    length = jnp.clip(beyond // 2 + 1, 1, jnp.where(upward, LONGEST, movable))
    tried = problem.excursion(best, length, upward, jnp.where(beyond < 0, turn, 0))
    # Weak correlations put log|R| very near its greatest value, so gains are judged against that.
    shortfall = runs * jnp.log1p(problem.nugget + JITTER) - best.value
    needed = best.value + 1e-9 * shortfall + 1e-15 * jnp.sum(best.root**2)  # the last is rounding
    # A gain is confirmed afresh, or the search would collect the updates' rounding errors.
    in_order = tried.sites[jnp.argsort(~tried.used, stable=True)]
    tried = jax.lax.cond(tried.value > needed, lambda: problem.fill(in_order, runs), lambda: best)
    gained = tried.value > needed
    patience = jnp.where(gained, cycle, patience - 1)
    return Search(select(gained, tried, best), (turn + 1) % cycle, patience)
