"""What each draw predicts at a few points, and what that says of the draws as a whole. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jgp.model.posterior import Position, Posterior, Scalar

PROBES = 32


class Probed(NamedTuple):
    """The median of a new run at each probe, and its variance, for standardised y."""

    centre: Float[Array, "*draws probes"]
    variance: Float[Array, "*draws probes"]

    def mixed(self, axis: int | tuple[int, ...]) -> "Probed":
        """Of the mixture along some axes, by the law of total variance."""
        variance = jnp.mean(self.variance, axis) + jnp.var(self.centre, axis)
        return Probed(jnp.mean(self.centre, axis), variance)


def probe(posterior: Posterior, position: Position) -> Probed:
    """The probes are a fixed Latin hypercube over the span of the runs."""
    runs, process = posterior.runs, posterior.condition(position)
    levels = np.tile((np.arange(PROBES) + 0.5) / PROBES, (runs.x.shape[1], 1))
    cube = np.random.default_rng(0).permuted(levels, axis=1).T
    unit = runs.hull[0] + cube * (runs.hull[1] - runs.hull[0])
    location, variance, noise = process.moments(process.at(runs, unit), unit)
    centre = process.link.inverse(location)
    variance += noise + process.model.jitter * process.variance
    stretch = jnp.exp(-process.link.log_slope(centre)) / runs.scale
    return Probed((centre - runs.centre) / runs.scale, variance * stretch**2 + 1e-30)


def monte_carlo_error(probed: Probed) -> Scalar:
    """The standard error of the predictions over their standard deviation, from how chains differ.

    Errors in the mean and in the variance count as they do in the Kullback-Leibler divergence
    between two normal distributions, which is half of its square.
    """
    chains, whole = probed.mixed(1), probed.mixed((0, 1))
    squares = jnp.var(chains.centre, 0, ddof=1) / whole.variance
    squares += jnp.var(jnp.log(chains.variance), 0, ddof=1) / 2
    return jnp.sqrt(jnp.mean(squares) / len(chains.centre))


def ranking(probed: Probed, count: int) -> Int[Array, " count"]:
    """Draws in the order that keeps their mixture's moments nearest to those of all the draws.

    This is herding (Chen, Welling and Smola, 2010), without replacement: each draw is the one that
    best offsets those before it. Taking the one that leaves the least gap would favour middling
    draws, and make intervals too narrow.
    """
    whole = probed.mixed((0, 1))
    shifts = (probed.centre - whole.centre) / jnp.sqrt(whole.variance)
    squares = (shifts**2 + probed.variance / whole.variance - 1) / 2**0.5
    features = jnp.concatenate([shifts, squares], axis=-1).reshape(-1, 2 * PROBES)
    gram = features @ features.T

    def take(costs: Float[Array, " draws"], _: None) -> tuple[Array, Array]:
        best = jnp.argmin(costs)
        return (costs + gram[best]).at[best].set(jnp.inf), best

    return jax.lax.scan(take, jnp.zeros(len(gram)), length=count)[1]
