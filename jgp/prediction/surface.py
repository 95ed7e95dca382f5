"""A predictor's mean as one sum of products: the draw that is most like it, and a correction.

The correction is a kriging of the difference, through the draw's own link, with its kernels centred
on the runs and on further sites. The kernels are then held as tables, so any kernel costs the same.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jgp.inputs.kinds import fidelity_in
from jgp.kernels import Factor
from jgp.model.conditioning import Conditioned
from jgp.model.links import Link
from jgp.model.runs import Runs
from jgp.prediction import pointwise
from jgp.prediction.grid import Grid
from jgp.prediction.paths import factor_tables
from jgp.prediction.predictor import Predictor
from jgp.runtime.batching import chunk_size, map_rows, member
from jgp.runtime.compiling import cold_jit, hot_jit, wide_jit
from jgp.runtime.modules import Module
from jgp.runtime.precision import on_host
from jgp.runtime.spreading import spread_rows

Points = Float[Array, "P d"]
Vector = Float[Array, " P"]

# Of the predictor's standard deviation. A gap of this size adds 2% to an error of that size.
TOLERANCE = 0.2
MOST_SITES = 2048  # of the correction, whose cost grows as their cube
MOST_VALUES = 2**23  # of the tables
POINTS = 4 * MOST_SITES


class Surface(Module):
    """link⁻¹(f(x)ᵀβ + Σᵣ weightsᵣ ∏ⱼ tablesⱼᵣ(xⱼ)). Build it with `fit_surface`."""

    runs: Runs
    link: Link
    coefficients: Float[Array, " k"]
    grid: Grid
    tables: Float[Array, "d q R"]
    weights: Float[Array, " R"]

    def at(self, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        """At a few points, in the user's units. Pure."""
        if found := fidelity_in(self.runs.domain.kinds):  # An exported function has no checks.
            x = jnp.where(np.arange(x.shape[1]) == found[0], found[1]._number, x)
        unit = self.runs.domain.to_unit(x)
        latent = self.grid.product(self.tables, unit) @ self.weights
        trend = self.runs.basis(unit) @ self.coefficients
        return self.link.clip(_output(self.link, latent + trend))


def _output(link: Link, latent: Vector) -> Vector:
    """As in a prediction, the link's power holds past the largest run."""
    return link.around(latent, jnp.zeros(())).inverse(latent)


def evaluate(surface: Surface, x: Float[Array, "m d"]) -> Float[Array, " m"]:
    """At any number of points."""
    columns = surface.tables.shape[-1]
    block = chunk_size(2 ** max(3, (2**13 // columns).bit_length()), 64 * columns)
    chunk = max(block, 8192)
    return spread_rows(lambda part: _in_blocks(surface, part, block), x, chunk, "Predicting")


def fit_surface(predictor: Predictor, x: Points) -> Surface:
    """The smallest that is within the tolerance, given `POINTS` that follow the inputs' measure."""
    mixture = on_host(predictor.mixture)
    runs, rows = mixture.runs, mixture.runs.size
    x = _among_runs(runs, x[: min(POINTS, max(2048, 24 * rows))])
    prediction = predictor.predict(x, False)
    target = _Target.of(runs, x, prediction.mean, _spread(prediction.interval(0.68)))
    few = member(target, slice(512))
    medians = pointwise.medians(mixture, few.x).T
    index = int(np.argmin(list(map(few.gap, medians))))
    component, own = member(mixture.components, index), medians[index]

    columns, steps = rows + min(7 * rows, MOST_SITES), 16
    while True:
        best = _surface_of(component, runs, Grid.over(runs.domain, steps))
        fine = few._replace(mean=own).gap(evaluate(best, few.x)) < TOLERANCE / 2
        if fine or 2 * columns * best.grid.nodes.size > MOST_VALUES:
            break
        steps *= 2

    checked, fitted = member(target, slice(0, None, 4)), member(target, np.arange(len(x)) % 4 > 0)
    plain, least = best, checked.gap(evaluate(best, checked.x))
    for sites in sorted({min(factor * rows, MOST_SITES) for factor in (2, 4, 8)}):
        if least < TOLERANCE:
            break
        tried = _corrected(plain, component, fitted, sites)
        if (gap := checked.gap(evaluate(tried, checked.x))) < least:
            best, least = tried, gap
    return jax.device_put(best)


class _Target(NamedTuple):
    """The mean at some points, and the standard deviation by which a gap there is judged."""

    x: Points
    mean: Vector
    spread: Vector

    @classmethod
    def of(cls, runs: Runs, x: Points, mean: Vector, spread: Vector) -> "_Target":
        """No point counts for far more than is usual among those of its sort."""
        relative, near = spread / runs.scale, _is_near(len(x))
        usual = np.where(near, *(np.median(relative[sort]) for sort in (near, ~near)))
        floor = 1e-12 * (1 + abs(runs.centre) / runs.scale)  # of rounding
        return cls(x, mean, runs.scale * np.sqrt((relative**2 + usual**2) / 2 + floor**2))

    def gap(self, values: Float[Array, " P"]) -> float:
        return float(np.sqrt(np.mean(((values - self.mean) / self.spread) ** 2)))


def _spread(interval: tuple[Array, Array]) -> Vector:
    """Unlike the standard deviation, it is finite with any degrees of freedom."""
    return np.asarray(interval[1] - interval[0]) / 2


def _is_near(count: int) -> np.ndarray:
    return np.arange(count) % 3 == 2


def _among_runs(runs: Runs, x: Points) -> Points:
    """With every third point on a line between two runs, which may fill but a part of the box."""
    random, sites = np.random.default_rng(0), np.asarray(runs.x)[runs.judged]
    first, second = (random.choice(sites, len(x)) for _ in range(2))
    between = first + random.random((len(x), 1)) ** 2 * (second - first)
    return np.where(_is_near(len(x))[:, None], runs.domain.from_unit(between), x)  # type: ignore[return-value]


def _corrected(plain: Surface, component: Conditioned, target: _Target, sites: int) -> Surface:
    """By Gauss–Newton steps, under the process's own prior on the correction."""
    runs, kernel, rows = plain.runs, component.model.kernel, len(plain.weights)
    unit = np.asarray(runs.domain.to_unit(target.x))
    shared = np.flatnonzero(component.used[: len(runs.y)])
    shared = shared[:: -(-2 * len(shared) // sites)]
    further = np.random.default_rng(0).permutation(unit)[: sites - min(rows, sites // 2)]
    tables = np.dstack([plain.tables, _tabulate(kernel, plain.grid.nodes, further)])
    free = np.append(shared, rows + np.arange(len(further)))
    centres = np.vstack([runs.x[shared], further])
    weights = np.append(plain.weights, np.zeros(len(further)))

    features = map_rows(lambda part: _product(plain.grid, tables, part), unit, 256)
    latent = features @ weights + np.asarray(_basis(runs, unit)) @ plain.coefficients
    features, link = features[:, free], plain.link
    prior = np.asarray(_cross(kernel, centres, centres))
    prior = np.linalg.cholesky(prior + 1e-14 * len(prior) * np.eye(len(prior))).T
    prior *= TOLERANCE / np.sqrt(component.variance + 1e-100)
    change = np.zeros(len(free))
    for _ in range(2):
        moved = features @ change
        values, slopes = map(np.asarray, _linearised(link, latent + moved, target.mean))
        response = (target.mean - values + slopes * moved) / target.spread
        design = np.vstack([features * (slopes / target.spread)[:, None], prior])
        projected, upper = scipy.linalg.qr_multiply(design, np.pad(response, (0, len(prior))))
        change = scipy.linalg.solve_triangular(upper, projected)
    weights[free] += change
    return dataclasses.replace(
        plain, tables=jax.device_put(tables), weights=jax.device_put(weights)
    )


@hot_jit
def _surface_of(component: Conditioned, runs: Runs, grid: Grid) -> Surface:
    tables = runs.observe_factors(
        functools.partial(factor_tables, component.model.kernel, grid.nodes)
    )
    trend = component.factorisation
    return Surface(
        runs, component.link, trend.coefficients, grid, tables, component.kriging_weights
    )


@cold_jit
def _linearised(link: Link, latent: Array, mean: Array) -> tuple[Array, Array]:
    """The output and its slope. Where both it and the mean are on a limit, nothing is amiss."""
    values, slopes = jax.jvp(functools.partial(_output, link), (latent,), (jnp.ones_like(latent),))
    clipped = link.clip(values)
    level = (clipped != values) & (jnp.abs(mean - clipped) < jnp.abs(values - clipped))
    return jnp.where(level, clipped, values), jnp.where(level, 0.0, slopes)


def _blocks(surface: Surface, x: Float[Array, "m d"], block: int) -> Float[Array, " m"]:
    """A block's table of products stays in the cache."""
    block = np.gcd(len(x), block)
    return jax.lax.map(surface.at, x.reshape(-1, block, x.shape[1])).ravel()


_in_blocks = wide_jit(_blocks, static=("block",))
_product, _cross = wide_jit(Grid.product), hot_jit(Factor.cross)
_basis, _tabulate = cold_jit(Runs.basis), hot_jit(factor_tables)
