"""Sample paths of the posterior on a product grid, without ever listing the grid. Pure.

A path of the prior is a sum of products of independent one-dimensional paths, which has the
kernel's covariance exactly. Kriging its residuals makes it a path of the posterior (Matheron's
rule). The result is again a sum of products, so each input needs only one small table.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jgp.kernels import Factor
from jgp.kernels.derivatives import variances
from jgp.model.conditioning import Conditioned
from jgp.model.factorisation import cholesky, solve_lower
from jgp.model.runs import Runs
from jgp.prediction.marginals import safe_root
from jgp.runtime.batching import batch_map

FEATURES = 128  # products in a path of the prior
LEAST_ROUNDS = 8  # so that even one draw of the parameters has many features of the prior
MOST_ANCHORS = (
    512  # With more runs, or slopes, a path is drawn at this many even steps, and interpolated.
)

Random = np.ndarray | Array


class GridPaths(NamedTuple):
    """A path's latent value at nodes (a₁, …) is f(x)ᵀ·trend + Σᵣ weightsᵣ ∏ⱼ tables[j, aⱼ, r]."""

    tables: Float[Array, "d q R"]
    weights: Float[Array, "count R"]
    trend: Float[Array, "count k"]


class Noise(NamedTuple):
    """The random numbers behind some paths. `draw` uses NumPy's, which need no compilation."""

    signs: Int[Random, "d points features"]
    weights: Float[Random, "features count"]
    errors: Float[Random, "N count"]
    stretch: Float[Random, " count"]
    drifts: Float[Random, "b count"]

    @classmethod
    def draw(
        cls, random: np.random.Generator, runs: Runs, nodes: int, degrees: float, count: int
    ) -> "Noise":
        rows, inputs = runs.size, runs.x.shape[1]
        points = 1 + nodes + (rows if _is_drawn_at_runs(runs) else MOST_ANCHORS)
        return cls(
            2 * random.integers(2, size=(inputs, points, FEATURES), dtype=np.int8) - 1,
            random.normal(size=(FEATURES, count)) / FEATURES**0.5,
            random.normal(size=(rows, count)),
            degrees / random.chisquare(degrees, count),
            random.spawn(1)[0].normal(size=(runs.bend_count, count)),
        )


def _is_drawn_at_runs(runs: Runs) -> bool:
    return runs.slopes is None and len(runs.y) <= MOST_ANCHORS


def make_paths(
    component: Conditioned, runs: Runs, grid: Float[Array, "d q"], noise: Noise
) -> GridPaths:
    """Paths of the smooth surface, on the product of the rows of a grid in the unit cube."""
    nodes, rows = grid.shape[1], len(runs.y)

    def tabulate(one_input: tuple) -> tuple[Float[Array, "q R"], Float[Array, "features N"]]:
        factor, own_nodes, sites, ends, signs = one_input
        # Signs, with the middle first, keep a long-ranged path near ±1, so products stay tame.
        anchors = sites if _is_drawn_at_runs(runs) else jnp.linspace(ends[0], ends[1], MOST_ANCHORS)
        points = jnp.concatenate([jnp.full(1, 0.5), own_nodes, anchors])
        root = cholesky(factor.value(points[:, None], points) + 1e-12 * jnp.eye(len(points)))
        paths = root @ signs
        if _is_drawn_at_runs(runs):
            at_sites = paths[-rows:]
        else:
            at_sites = factor.value(sites[:, None], points) @ solve_lower(root, 1.0 * signs, True)
        return paths[1 : 1 + nodes], at_sites.T

    def tabulated(sites: Float[Array, "N d"]) -> tuple[Array, Array]:
        each_input = kernel, grid, sites.T, runs.hull.T, noise.signs
        return batch_map(tabulate, each_input, 32 * (nodes + rows) ** 2)

    kernel = component.model.kernel
    prior, at_sites = tabulated(runs.x)
    if runs.slopes is not None:
        at_sites = runs.observe_factors(lambda sites: tabulated(sites)[1])
    tables = jnp.dstack(
        [runs.observe_factors(functools.partial(factor_tables, kernel, grid)), prior]
    )
    if component.model.drift:  # Each bend is a product too, with ones for the other inputs.
        own = np.tile(np.eye(len(grid), dtype=bool), 2)[:, None]
        tables = jnp.concatenate([tables, jnp.where(own, runs.beyond(grid.T), 1.0)], axis=2)
    weights, trend = path_weights(component, runs, jnp.prod(at_sites, axis=0).T, noise)
    if (found := runs.discrepancy) is not None:  # Its terms are sums of products.
        weights, last = jnp.split(weights, [tables.shape[2]], axis=1)
        weights = jnp.hstack([weights, last @ found.coefficients.T])
        tables = jnp.concatenate([tables, jnp.moveaxis(found.factors(grid.T), 2, 0)], axis=2)
    return GridPaths(tables, weights, trend)


def factor_tables(
    kernel: Factor, nodes: Float[Array | np.ndarray, "d q"], sites: Float[Array, "R d"]
) -> Float[Array, "d q R"]:
    """Each input's correlations between its nodes and the sites."""
    return jax.vmap(lambda factor, own, at: factor.value(own[:, None], at))(kernel, nodes, sites.T)


def path_weights(
    component: Conditioned, runs: Runs, features: Float[Array, "N features"], noise: Noise
) -> tuple[Float[Array, "count R"], Float[Array, "count k"]]:
    """Matheron's rule, given the prior's features at the runs.

    A path's weights are on its correlations with the runs, on those features, and on the bends if
    the model drifts. Its trend's coefficients come second.
    """
    fitted, scale = component.factorisation, safe_root(component.variance * noise.stretch)
    own = 1.0 if runs.slopes is None else variances(component.model.kernel, runs.x)
    excess = (jnp.sum(fitted.lower**2, axis=1) - own)[:, None]  # the nugget and known noise
    prior, errors = scale * noise.weights, scale * safe_root(excess) * noise.errors
    simulated = jnp.where(component.used[:, None], features @ prior + errors, 0.0)

    residual = fitted.residual[:, None] - solve_lower(fitted.lower, simulated)
    shift = solve_lower(fitted.gram_lower, fitted.orthonormal_basis.T @ residual, transpose=True)
    shift *= component.model.predictor != "plug-in"
    kriging = solve_lower(fitted.lower, residual - fitted.basis @ shift, transpose=True)
    weights = jnp.vstack([kriging, prior])
    if component.model.drift:
        weights = jnp.vstack([weights, scale * component.drift * noise.drifts])
    return weights.T, fitted.coefficients + shift.T
