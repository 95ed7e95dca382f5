"""The runs that lie near a point, and what they alone predict there."""

import dataclasses
import weakref
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jgp.kernels import Factor
from jgp.kernels.pairs import Within
from jgp.model.conditioning import Conditioned, condition
from jgp.model.domain import Domain
from jgp.model.model import Model
from jgp.model.neighbours import embed, nearest
from jgp.model.runs import Runs
from jgp.runtime.batching import batch_map
from jgp.runtime.compiling import hot_jit
from jgp.runtime.loops import rehearsing
from jgp.runtime.precision import is_transformed

if TYPE_CHECKING:
    from scipy.spatial import KDTree

NEIGHBOURS = 128
FADING = 16  # The farthest neighbours count less and less, so that none joins with a jump.
ROUNDING = 1e-20  # the least latent variance, as among runs that all agree

_TREES: dict[int, tuple["KDTree", Int[np.ndarray, " n"]]] = {}  # by the identity of the places


class Nearby(eqx.Module):
    """All the runs, and their `places`, between which distance is measured."""

    runs: Runs
    kernel: Factor
    places: Float[Array, "N d"]

    def rows(self, x: Float[Array, "m d"]) -> Int[Array, "m k"]:
        """The measured runs that are nearest to each point, in order, with two to spare."""
        places = _places(self.kernel, self.runs.domain, x)
        if is_transformed(self, x) or rehearsing.get():
            return _search(self, places)
        tree, measured = self._tree()
        found = tree.query(np.nan_to_num(places), NEIGHBOURS + 2)[1]
        return np.append(measured, -1)[found]

    def around(
        self, point: Float[Array, " d"], rows: Int[Array, " k"], without: Int[Array, ""]
    ) -> Runs:
        """The runs that predict at a scaled point, given its `rows`."""
        skipped = jnp.cumsum(rows == without)[:-1] * (without >= 0)
        rows = jnp.where(skipped > 0, rows[1:], rows[:-1])
        squares = jnp.sum((self.places[rows] - embed(self.kernel, point[None])) ** 2, axis=1)
        inner, outer = squares[-1 - FADING], squares[-1]
        faded = jnp.clip((squares[:-1] - inner) / jnp.maximum(outer - inner, 1e-30), 0.0, 1.0)
        block = self.runs.take(rows[:-1], rows[:-1] >= 0)
        jitter = 1e-12 * jnp.expm1(40 * faded * (rows[-1] >= 0))
        return dataclasses.replace(block.regularised(), jitter=jitter)

    def _tree(self) -> tuple["KDTree", Int[np.ndarray, " n"]]:
        from scipy.spatial import KDTree  # Slow to import.

        if (key := id(self.places)) not in _TREES:
            measured = np.flatnonzero(jax.device_get(self.runs).measured)
            _TREES[key] = KDTree(np.nan_to_num(self.places)[measured], 32), measured
            weakref.finalize(self.places, _TREES.pop, key, None)
        return _TREES[key]


def conditioned_on(model: Model, runs: Runs) -> Conditioned:
    return condition(model, runs, model.kernel.product(model.kernel.prepare(Within(runs.x.T))))


def predict_from(model: Model, block: Runs, point: Float[Array, " d"]) -> Float[Array, " 3"]:
    """The latent mean, its variance and the noise's, with the block's own trend and σ²."""
    process = conditioned_on(model, block)
    mean, variance, noise = process.moments(process.at(block, point[None]), point[None])
    return jnp.concatenate([mean, variance + model.jitter * process.variance + ROUNDING, noise])


@hot_jit
def _places(kernel: Factor, domain: Domain, x: Float[Array, "m d"]) -> Float[Array, "m d"]:
    return jax.lax.stop_gradient(embed(kernel, domain.to_unit(x)))


@hot_jit
def _search(nearby: Nearby, places: Float[Array, "m d"]) -> Int[Array, "m k"]:
    """By comparing every run, which needs no tree and suits an accelerator."""
    own, measured = jax.lax.stop_gradient(nearby.places), nearby.runs.measured

    def search(place: Float[Array, " d"]) -> Int[Array, " k"]:
        rows, found = nearest(own, place, measured, NEIGHBOURS + 2)
        return jnp.where(found, rows, -1)

    return batch_map(search, places, 8 * own.size)
