"""What every inference takes and returns."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jgp.inference.diagnostics import Diagnostics
from jgp.model.posterior import Posterior
from jgp.runtime.batching import batch_map
from jgp.runtime.precision import detach, is_traced
from jgp.runtime.settings import Settings

Starts = Float[Array, "starts p"] | None


class Draws(eqx.Module):
    """Weighted positions. A mode is one chain of one draw.

    Attributes:
        ranking: the places of draws, counted chain by chain, in such an order that the first few
            predict as they all do.
    """

    positions: Float[Array, "chains draws p"]
    log_weights: Float[Array, "chains draws"]
    diagnostics: Diagnostics
    ranking: Int[Array, " ranked"] | None = None

    def report(self, **changes: PyTree) -> "Draws":
        """The same draws with some diagnostics replaced."""
        diagnostics = dataclasses.replace(self.diagnostics, **changes)
        return dataclasses.replace(self, diagnostics=diagnostics)


class Inference(Settings):
    """A method of inference. It needs float64 on, and is safe under `jit`, `vmap` and `grad`."""

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        """Draw from the posterior. The rows of `starts` replace the first random starts."""
        raise NotImplementedError

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        """Give draws that were made from a detached posterior their derivative in this one.

        The draws stay, and their weights follow the density. So the derivative of any mean gains
        its covariance with the derivative of the log density.
        """
        return following(_reweighted, posterior, draws)


def _reweighted(posterior: Posterior, positions: Array, log_weights: Array) -> tuple[Array, Array]:
    flat, logs = jnp.concatenate(positions), log_weights.ravel()
    flat = jnp.where(jnp.isfinite(logs)[:, None], flat, flat[jnp.argmax(logs)])
    # Reverse mode would otherwise keep a matrix for every draw.
    density = jax.checkpoint(lambda position: posterior.log_density(position))
    heights = batch_map(density, flat, 2 * posterior.bytes_each)
    shares = jnp.exp(logs) * jnp.exp(heights - jax.lax.stop_gradient(heights))
    moved = heights - jnp.log(jnp.sum(shares))
    return posterior.effective(positions), moved.reshape(log_weights.shape)


def following(
    moved: Callable[[Posterior, Array, Array], tuple[Array, Array]],
    posterior: Posterior,
    draws: Draws,
) -> Draws:
    """The same draws, with the derivative of `moved(posterior, positions, log_weights)`."""
    if not is_traced(posterior) or posterior.size == 0:
        return draws
    changes = _change(moved, posterior, *detach((draws.positions, draws.log_weights)))
    positions, log_weights = draws.positions + changes[0], draws.log_weights + changes[1]
    return dataclasses.replace(draws, positions=positions, log_weights=log_weights)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _change(moved: Callable, posterior: Posterior, *draws: Array) -> tuple[Array, ...]:
    """Zeros, which cost nothing unless they are differentiated."""
    return tuple(map(jnp.zeros_like, draws))


@_change.defjvp
def _change_tangent(moved: Callable, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    posterior, *draws = primals
    _, changes = jax.jvp(lambda data: moved(data, *draws), (posterior,), (tangents[0],))
    return _change(moved, *primals), changes
