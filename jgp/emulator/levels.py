"""The places of a category's levels, where the runs fix them well enough not to sample them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jgp.inference import Mode
from jgp.inference.base import Starts
from jgp.kernels.categories import SIDES, Categorical
from jgp.model.neighbours import first_of, in_random_order
from jgp.model.posterior import Position, Posterior
from jgp.runtime.compiling import cold_jit
from jgp.runtime.precision import detach

PLACING = 512  # runs, on which the places of levels are estimated
LEAST_PLACED = 30  # runs of a level. With fewer, an estimate of its place would be far too sure.


def with_places(
    posterior: Posterior, key: PRNGKeyArray, starts: Starts, progress: bool | None
) -> tuple[Posterior, Starts]:
    """With the places of well-known levels held at their mode, and that mode as a start.

    Turned or mirrored, the places fit as well, which makes them slow to sample.
    """
    if not isinstance(posterior.model.kernel, Categorical):
        return posterior, starts
    part = fixed = detach(posterior)
    if (rows := len(fixed.runs.y)) > PLACING:
        part = _part(fixed, in_random_order(rows))
    search = Mode(4, max_evaluations=400, tolerance=0.01)
    mode = search.run(part, key, detach(starts), progress).positions[0, 0]
    pinned, start = _held(part, mode)
    return posterior.pin(pinned), start


@cold_jit
def _part(posterior: Posterior, order: Array) -> Posterior:
    return posterior.take(*first_of(order, posterior.runs.used, PLACING))


@cold_jit
def _held(posterior: Posterior, mode: Position) -> tuple[Position, Float[Array, "1 p"]]:
    runs, counts = posterior.runs, posterior.model.kernel.counts  # type: ignore[attr-defined]
    sizes = [
        runs.measured * 1.0 @ (jnp.round(runs.x[:, [index]] * (count - 1)) == np.arange(count))
        for index, count in enumerate(counts)
        if count
    ]
    span = next(one.span for one in posterior.unknowns if one.name == "level_place")
    placed = jnp.repeat(jnp.concatenate(sizes) >= LEAST_PLACED, SIDES)
    pinned = posterior.pinned.at[span].set(jnp.where(placed, mode[span], jnp.nan))
    return pinned, jnp.where(jnp.isnan(pinned), mode, 0.0)[None]
