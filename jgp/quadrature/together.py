"""Runs that differ only in their keys, advanced in step: one call serves a round of them all."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jgp.quadrature import rounds
from jgp.quadrature.integrator import Integrand, Integrator
from jgp.quadrature.rounds import Limits, Method, Progress, Request
from jgp.runtime.batching import member, pad_rows, stacked
from jgp.runtime.compiling import hot_jit
from jgp.runtime.devices import across_devices, fill_devices
from jgp.runtime.loops import when
from jgp.runtime.precision import on_host

_Run = tuple[PRNGKeyArray, Progress, Request, Float[Array, "P k"]]


def run_together(runs: Sequence[Integrator], f: Integrand, size: int, memory: int) -> None:
    """Take new runs to their ends, in a batch that is padded to `size`.

    A run on which f is not finite is left as it was, and so are all if f raises. Its own `run`
    then finds the point and the cause.
    """
    first, size = runs[0], fill_devices(size)
    rows = pad_rows(np.arange(len(runs)), size)
    keys = np.stack([jax.random.key_data(run._key) for run in runs])[rows]
    requests = member(stacked(on_host([run._request for run in runs])), rows)
    requests.regions[len(runs) :], requests.owner[len(runs) :] = -1, -1
    requests, progress = _widened(first, requests), None
    while (requests.regions >= 0).any():
        owned = requests.owner >= 0
        try:
            y = _evaluated(first, f, requests.x[owned])
        except Exception:
            return
        values = np.zeros((*owned.shape, y.shape[1]))
        values[owned] = y
        if progress is None:
            progress = stacked([on_host(first._begin())] * size)
        members = keys, progress, requests, values
        progress, requests = _round(first._method, first._limits, members, memory)
        requests = on_host(requests)
    ended = on_host((progress, requests))
    for index, run in enumerate(runs):
        own, request = member(ended, index)
        if np.isfinite(own.partition.y).all():
            run._progress, run._request, run._shape = own, request, first._shape


def _evaluated(run: Integrator, f: Integrand, unit: Float[Array, "m d"]) -> Float[Array, "m k"]:
    if not len(unit):  # Regions may be split with no new points.
        return np.zeros((0, *(run._shape or (1,))))  # type: ignore[return-value]
    return run._as_values(f(run._written(np.asarray(run._space.points(unit)))), len(unit))


def _widened(run: Integrator, requests: Request) -> Request:
    """With as many rows as any request has, so that all the rounds share one program."""
    step = run._method.sizes(run._space.inputs, run._budget).step
    added = (0, 0), (0, max(run._method.batch * step - requests.x.shape[1], 0))
    x = np.pad(requests.x, (*added, (0, 0)))
    return requests._replace(x=x, owner=np.pad(requests.owner, added, constant_values=-1))  # type: ignore[arg-type]


@functools.partial(hot_jit, static=("memory",))
def _round(method: Method, limits: Limits, members: _Run, memory: int) -> tuple[Progress, Request]:
    def one(run: _Run) -> tuple[Progress, Request]:
        key, progress, request, y = run

        def advanced() -> tuple[Progress, Request]:
            visited = rounds.record(progress, request, y)
            after, asked = rounds.advance(method, limits, jax.random.wrap_key_data(key), *visited)
            x = request.x.at[: len(asked.x)].set(asked.x)
            owner = jnp.full_like(request.owner, -1).at[: len(asked.x)].set(asked.owner)
            return after, Request(asked.regions, x, owner)

        return when(jnp.any(request.regions >= 0), advanced, (progress, request))

    return across_devices(one, members, memory)
