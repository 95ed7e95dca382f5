"""Designs that optimise a criterion by its gradient, anywhere in the box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jgp.design.box import Design, from_unit
from jgp.design.criteria import IMSPE, Criterion, Scalar, Sites
from jgp.design.described import described
from jgp.design.latin import unit_hypercube
from jgp.inference.descent import Descent, begin, descend
from jgp.kernels import Factor
from jgp.model.trend import KnownMean, Trend
from jgp.runtime.batching import batch_map
from jgp.runtime.checks import KeyLike, as_count, generator
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.errors import InputError, warn
from jgp.runtime.loops import iterate
from jgp.runtime.precision import in_float64

MOST_EVALUATIONS = 600
ROUND = 25  # evaluations between looks at the progress bar
STRETCH = 8.0  # The longest step of a search then crosses a fifth of the box.


@in_float64
def optimise(
    criterion: Criterion,
    n: int,
    key: KeyLike = 0,
    *,
    existing: ArrayLike | None = None,
    starts: int | None = None,
    progress: bool | None = None,
) -> Design:
    """The best n runs that L-BFGS finds, from a batch of Latin hypercubes.

    Args:
        criterion: an `IMSPE`, `AOptimality`, `DOptimality` or `Entropy`.
        n: how many runs to return.
        key: a JAX key or an integer.
        existing: runs that count in the criterion, and stay where they are.
        starts: how many. The default falls from 32 to 2 as the design grows.
        progress: show a bar. By default, only on a terminal.
    """
    if not isinstance(criterion, Criterion):
        raise InputError(f"criterion must be one such as jgp.design.IMSPE, not {criterion!r}.")
    count, old, random = as_count(n, "n"), criterion.as_sites(existing, "existing"), generator(key)
    criterion.require_runs(count + len(old))
    usual = int(np.clip(2000 // ((count + len(old)) * old.shape[1]), 2, 32))
    starts = usual if starts is None else as_count(starts, "starts")
    designs = np.stack([unit_hypercube(count, old, random, "maximin", 2) for _ in range(starts)])
    searches = iterate(
        lambda searches: _advance(criterion, old, searches),
        _begin(designs),
        lambda searches: np.any(_running(jax.device_get(searches), MOST_EVALUATIONS)),
        "Optimising",
        progress,
    )
    unit, value, rounding = _best(criterion, old, searches)
    if not np.isfinite(value):
        raise InputError(
            "The criterion is not finite at any start. Check that the trend's columns are "
            "finite and independent."
        )
    if rounding > 0.01 * abs(value):
        warn(
            "So many runs leave R nearly singular, and rounding limited this search. The "
            "spectral form goes further: pass terms=, several times the runs."
        )
    return from_unit(unit, np.asarray(criterion.bounds))


@described
def imspe(
    n: int,
    bounds: ArrayLike,
    kernel: Factor,
    key: KeyLike = 0,
    *,
    trend: Trend = KnownMean(),
    nugget: float | None = None,
    terms: int | None = None,
    energy: float | None = None,
    existing: ArrayLike | None = None,
    starts: int | None = None,
    progress: bool | None = None,
) -> Design:
    """The n runs of least integrated mean squared prediction error: `optimise` on an `IMSPE`."""
    criterion = IMSPE(kernel, bounds, trend=trend, nugget=nugget, terms=terms, energy=energy)
    return optimise(criterion, n, key, existing=existing, starts=starts, progress=progress)


def begin_at(unit: Sites) -> Descent:
    """A search in angles, which reach the boundary at a finite distance and never pass it."""
    inside = jnp.clip(unit, 1e-4, 1 - 1e-4)  # on the boundary every slope is 0
    return begin(STRETCH * jnp.arcsin(2 * inside - 1).ravel())


def sites_of(position: Float[Array, " p"], inputs: int) -> Sites:
    """The scaled sites at a search's position."""
    return (1 + jnp.sin(position.reshape(-1, inputs) / STRETCH)) / 2


def move(
    loss: Callable[[Sites], Scalar],
    search: Descent,
    inputs: int,
    limit: ArrayLike,
    tolerance: float,
) -> Descent:
    """Go on with a search until it stops, or has made `limit` evaluations in all."""
    return jax.lax.while_loop(
        lambda search: _running(search, limit),
        lambda search: descend(lambda at: loss(sites_of(at, inputs)), search, tolerance),
        search,
    )


def _running(search: Descent, limit: ArrayLike) -> Bool[Array, "*starts"]:
    return ~search.stopped & (search.evaluations < limit)


_begin = cold_jit(jax.vmap(begin_at))


@hot_jit
def _advance(criterion: Criterion, existing: Sites, searches: Descent) -> Descent:
    def loss(unit: Sites) -> Scalar:
        return criterion.loss(jnp.vstack([existing, unit]))

    def advance(search: Descent) -> Descent:
        return move(loss, search, inputs, search.evaluations + ROUND, 1e-7)

    inputs = existing.shape[1]
    count = len(existing) + searches.position.shape[1] // inputs
    return batch_map(advance, searches, 1024 * inputs * count * (count + 32))


@hot_jit
def _best(criterion: Criterion, existing: Sites, searches: Descent) -> tuple[Sites, Scalar, Scalar]:
    unit = sites_of(searches.position[jnp.argmin(searches.value)], existing.shape[1])
    return unit, *criterion.evaluate(jnp.vstack([existing, unit]))
