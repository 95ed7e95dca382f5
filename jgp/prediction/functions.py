"""Functions drawn from the posterior, which can be evaluated anywhere.

Each is a path of the prior, from tables, and its kriged residuals, from the kernel itself (Wilson
et al., 2021). So it passes through the runs exactly, however coarse the tables are.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.kernels import Factor
from jgp.model.conditioning import Conditioned
from jgp.model.factorisation import cholesky, solve_lower
from jgp.model.runs import Runs
from jgp.prediction.grid import Grid
from jgp.prediction.marginals import safe_root
from jgp.prediction.mixture import Mixture, Table
from jgp.prediction.paths import FEATURES, LEAST_ROUNDS, Noise, path_weights
from jgp.prediction.predictor import Predictor
from jgp.runtime.batching import batch_map, chunk_size, member
from jgp.runtime.compiling import hot_jit, wide_jit
from jgp.runtime.modules import Module
from jgp.runtime.spreading import spread_rows

MOST_JOINT = 2048  # points, up to which `sample` factorises their covariance
QUICK_GROUPS = 4
ROUNDING = 1e-12  # of σ²: the least variance by which a deviation is divided

Values = Float[Array, "count m"]
Rescaled = tuple[Table, Table, Table] | None
"""Of a recalibrated mixture: each component's location, and its scale without and with noise."""


class _Group(Module):
    """The functions of one component. `path_weights` describes the weights and the trend."""

    component: Conditioned
    index: Int[Array, ""]
    tables: Float[Array, "d q F"]
    weights: Float[Array, "each R"]
    trend: Float[Array, "each k"]
    stretch: Float[Array, " each"]
    drift: Float[Array, " each"]


class Functions(Module):
    """Build it with `Functions.draw`. Function i belongs to group i modulo their number."""

    predictor: Predictor
    grid: Grid
    groups: _Group
    count: int = eqx.field(static=True)

    @classmethod
    def draw(
        cls,
        predictor: Predictor,
        key: PRNGKeyArray,
        count: int,
        quick: bool = False,
    ) -> "Functions":
        """`quick` ones serve a search. They come from fewer components, on half as many nodes."""
        runs = predictor.mixture.runs
        rows, inputs = runs.x.shape
        # Between two nodes a rough path lacks some variance, so nodes are far closer than runs.
        wanted = 8 * rows if inputs == 1 else 24 * rows**0.5
        steps = 2 ** round(np.log2(np.clip(min(wanted, 8192 / inputs), 64, 1024)))
        grid = Grid.over(runs.domain, max(64, steps // 2) if quick else steps)
        groups = _draw(predictor.mixture, grid, key, count, QUICK_GROUPS if quick else count)
        return cls(predictor, grid, groups, count)

    def outputs(
        self,
        x: Float[Array | np.ndarray, "m d"],
        key: PRNGKeyArray | None = None,
        scores: Float[np.ndarray, " m"] | None = None,
    ) -> Values:
        """In the units of y. A key adds the noise of new runs, and so do its normal `scores`."""
        return self._by_chunks(x, key, False, scores)

    def scores(self, x: Float[Array, "m d"], key: PRNGKeyArray | None = None) -> Values:
        """Their deviations from the mean, as standard normal variables."""
        return self._by_chunks(x, key, True)

    def _by_chunks(
        self,
        x: Float[Array | np.ndarray, "m d"],
        key: PRNGKeyArray | None,
        standard: bool,
        scores: Float[np.ndarray, " m"] | None = None,
    ) -> Values:
        predictor, runs = self.predictor, self.predictor.mixture.runs

        def chunk(part: tuple[Array, Array, Array | None]) -> Float[Array, "m count"]:
            points, numbers, given = part
            noise = given if key is None else (key, numbers[0])
            local: Rescaled = None
            if predictor.mixture.is_recalibrated and not standard:
                smooth = predictor.tables(points, False)
                location, noisy = smooth if noise is None else predictor.tables(points, True)
                local = location, smooth[1], noisy
            return _values(runs, self.grid, self.groups, points, local, noise, standard)

        width = sum(self.groups.weights.shape[1:])
        size = chunk_size(2 ** max(4, (2**17 // width).bit_length()), 64 * width * predictor.draws)
        return spread_rows(chunk, (x, np.arange(len(x)), scores), size, "Drawing").T[: self.count]


@functools.partial(hot_jit, static=("count", "most"))
def _draw(mixture: Mixture, grid: Grid, key: PRNGKeyArray, count: int, most: int) -> _Group:
    runs, used = mixture.runs, min(count, most, len(mixture.weights))
    each, features = -(-count // used), FEATURES * -(-min(count, most, LEAST_ROUNDS) // used)
    rows, inputs, nodes = runs.size, runs.x.shape[1], grid.nodes
    if mixture.components.model.kernel.reach() < np.inf:
        nodes = nodes.clip(0, 1)

    def group(own: tuple[Array, PRNGKeyArray]) -> _Group:
        component, keys = member(mixture.components, own[0]), jax.random.split(own[1], 3)
        signs = jax.random.rademacher(keys[0], (*nodes.shape, features), jnp.int8)
        normals = jax.random.normal(keys[1], (features + rows + runs.bend_count, each))
        weights, errors, drifts = jnp.split(normals, [features, features + rows])
        stretch = mixture.student.stretch(keys[2], (each,))
        noise = Noise(signs, weights / features**0.5, errors, stretch**2, drifts)
        drift = jax.random.normal(jax.random.fold_in(keys[2], 1), (each,))
        each_input = component.model.kernel, nodes, signs
        tables = batch_map(_prior_paths, each_input, 32 * nodes.shape[1] ** 2)
        found = path_weights(
            component, runs, runs.observe(functools.partial(grid.product, tables)), noise
        )
        return _Group(component, own[0], tables, *found, stretch, stretch * drift)

    order_key, key = jax.random.split(key)
    chosen = jax.random.permutation(order_key, len(mixture.weights))[:used]
    return batch_map(
        group, (chosen, jax.random.split(key, used)), 32 * inputs * nodes.shape[1] ** 2
    )


def _prior_paths(one_input: tuple[Factor, Array, Array]) -> Float[Array, "q F"]:
    """KL⁻ᵀ times signs, for LLᵀ = K + jitter. Unlike L times them, that holds none of the jitter.

    With the middle node first, a long-ranged path stays near ±1, so products stay tame.
    """
    factor, nodes, signs = one_input
    order = jnp.argsort(jnp.abs(nodes - 0.5))
    cross = factor.value(nodes[:, None], nodes[order])
    root = cholesky(cross[order] + 4e-15 * len(nodes) * jnp.eye(len(nodes)))
    return cross @ solve_lower(root, 1.0 * signs, transpose=True)


@functools.partial(wide_jit, static=("standard",))
def _values(
    runs: Runs,
    grid: Grid,
    groups: _Group,
    x: Float[Array, "m d"],
    local: Rescaled,
    noise: tuple[PRNGKeyArray, Array] | Float[Array, " m"] | None,
    standard: bool,
) -> Float[Array, "m count"]:
    unit = runs.domain.to_unit(x)
    basis, bends = runs.basis(unit), runs.bends(unit)

    def values(group: _Group) -> Float[Array, "each m"]:
        component = group.component
        cross = runs.cross(component.model.kernel, unit)
        terms = [cross, grid.product(group.tables, unit), *[bends] * bool(component.model.drift)]
        projection = component.project(cross, basis, bends)
        location, variance, scatter = component.moments(projection, unit)
        deviation = group.weights @ jnp.hstack(terms).T + group.trend @ basis.T - location
        deviation += group.drift[:, None] * component.output_drift(projection)
        variance += ROUNDING * component.variance
        if local is not None:  # The process then lends only its correlations.
            location, smooth, noisy = (table[:, group.index] for table in local)
            deviation *= smooth / jnp.maximum(safe_root(variance), 1e-140)
            variance, scatter = smooth**2, noisy**2 - smooth**2
        elif noise is None:
            location = component.link.averaged(location, scatter)
        if noise is not None:
            if isinstance(noise, tuple):
                key = jax.random.fold_in(jax.random.fold_in(*noise), group.index)
                normal = jax.random.normal(key, deviation.shape)
            else:
                normal = noise
            deviation += group.stretch[:, None] * safe_root(scatter) * normal
            variance += scatter
        if standard:
            return deviation / group.stretch[:, None] / jnp.maximum(safe_root(variance), 1e-140)
        link = component.link.around(location, safe_root(variance))
        return link.clip(link.inverse(location + deviation))

    each = 8 * len(x) * groups.weights.shape[-1] * (4 + x.shape[1])
    return batch_map(values, groups, each).T.reshape(len(x), -1)
