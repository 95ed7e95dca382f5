"""Maximin Latin hypercubes for many keys at once: the search of `annealing`, compiled."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jgp.design.annealing import ENERGIES, schedule
from jgp.design.box import from_unit
from jgp.design.latin import unit_hypercube
from jgp.inputs.description import is_described
from jgp.inputs.region import Region
from jgp.runtime.checks import KeyLike, as_bounds, as_count, generator
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.precision import in_float64
from jgp.runtime.spreading import spread

MOST_RUNS = 512  # With more, the search is arithmetic, which NumPy does as fast.
BLOCK = 64  # steps, whose random numbers are drawn together

_State = tuple[Float[Array, "d n"], Int[Array, "d n"]]  # each run's strata, and each stratum's run


@in_float64
def latin_hypercubes(
    count: int, n: int, bounds: ArrayLike, key: KeyLike = 0
) -> Float[np.ndarray, "count n d"]:
    """`count` independent maximin hypercubes of n runs, for `jgp.fit_many` or a repeat experiment.

    They are as good as those of `latin_hypercube`, and after one compilation much quicker.
    """
    if isinstance(bounds, Region) or is_described(bounds):
        raise InputError("latin_hypercubes takes plain ranges. For others, use latin_hypercube.")
    box, seeds = as_bounds(bounds), generator(key).integers(2**31, size=as_count(count, "count"))
    return from_unit(unit_hypercubes(seeds.tolist(), as_count(n, "n"), len(box)), box)


def unit_hypercubes(seeds: Sequence[int], runs: int, inputs: int) -> Float[np.ndarray, "count n d"]:
    """Each depends on its own seed alone."""
    if not (3 < runs <= MOST_RUNS and inputs > 1):
        each = map(np.random.default_rng, seeds)
        return np.stack(
            [unit_hypercube(runs, np.empty((0, inputs)), one, "maximin") for one in each]
        )
    shape = np.zeros((runs, inputs, 0))
    return (np.asarray(spread(_anneal, (shape,), np.array(seeds), 64 * runs**2)) + 0.5) / runs


@hot_jit
def _anneal(shape: Float[Array, "n d 0"], seed: Int[Array, ""]) -> Int[Array, "n d"]:
    """The strata. Squared distances between them are whole numbers, which float32 holds."""
    (runs, inputs), (key, start_key) = shape.shape[:2], jax.random.split(jax.random.key(seed))
    swaps, temperatures = schedule(runs, runs, inputs, ENERGIES["maximin"], None)
    temperatures = np.pad(temperatures, (0, -len(temperatures) % BLOCK)).reshape(-1, BLOCK)
    each, unit = np.arange(swaps), np.float32(runs ** (2 / inputs - 2))

    def step(state: _State, drawn: tuple[Array, ...]) -> tuple[_State, None]:
        (x, rows_of), (column, levels, slack) = state, drawn
        own, rows = x[column], rows_of[column][levels]
        is_other = (rows[0, :, None] != np.arange(runs)) & (rows[1, :, None] != np.arange(runs))
        before = sum((x[j][rows][..., None] - x[j]) ** 2 for j in range(inputs))
        values = levels.astype(x.dtype)[..., None]
        after = before + (values[::-1] - own) ** 2 - (values - own) ** 2
        terms = (unit * after) ** -16 - slack[:, None] * (unit * before) ** -16
        change = jnp.where(is_other, terms[0] + terms[1], 0) @ jnp.ones(runs, x.dtype)
        moved = jnp.where((change < 0) & (levels[0] != levels[1]), rows, runs)  # or else nowhere
        x = x.at[column, moved].set(values[::-1, :, 0], mode="drop")
        places = jnp.where(moved < runs, levels[::-1], runs)
        return (x, rows_of.at[column, places].set(rows, mode="drop")), None

    def block(state: _State, turn: tuple[Array, Array]) -> tuple[_State, None]:
        random = jax.random.uniform(jax.random.fold_in(key, turn[0]), (BLOCK, 2 + swaps), "f4")
        stride = ((runs / 2 + 1) ** random[:, :1]).astype(int).clip(1, runs // 2)
        # Alternate blocks of `stride` levels, from a random one on, share no level.
        first = (random[:, 1:2] * (runs - stride)).astype(int)
        lower = (first + each // stride * 2 * stride + each % stride) % runs
        pairs = jnp.stack([lower, lower + stride], axis=1)
        is_free = (pairs[:, 1] < runs) & ((each // stride * 2 + 1) * stride + each % stride < runs)
        pairs = jnp.where(is_free[:, None], pairs, 0)
        slack = (1 - random[:, 2:]) ** -turn[1][:, None].astype("f4")
        return jax.lax.scan(
            step, state, ((turn[0] * BLOCK + jnp.arange(BLOCK)) % inputs, pairs, slack)
        )

    start = jax.vmap(functools.partial(jax.random.permutation, x=runs))(
        jax.random.split(start_key, inputs)
    )
    turns = jnp.arange(len(temperatures)), jnp.asarray(temperatures)
    return jax.lax.scan(block, (start.astype("f4"), jnp.argsort(start)), turns)[0][0].T.astype(int)
