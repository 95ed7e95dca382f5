"""Runs of the other levels of a `Fidelity`, which have their own mean, scale, bend and noise. Pure.

The model's link is that of the emulated level. Each other level reaches the latent scale by its own
Box–Cox transform, so the relation between two levels may be any such increasing curve.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.inputs.kinds import Fidelity, fidelity_in
from jgp.kernels.additions import inner
from jgp.kernels.fidelities import Autoregressive
from jgp.model.domain import Domain
from jgp.model.links import Link
from jgp.model.model import Model
from jgp.model.runs import Runs
from jgp.model.trend import Trend

Each = Float[Array, " N"]


class LevelMeans(Trend):
    """Another trend, and a constant for each level but the emulated one."""

    trend: Trend

    def basis(self, unit: Float[Array, "n d"], domain: Domain) -> Float[Array, "n k"]:
        places, count = _places(unit, domain)
        return jnp.hstack([self.trend.basis(unit, domain), places[:, None] == np.arange(count)])


def on_latent_scale(model: Model, link: Link, runs: Runs) -> tuple[Each, Each, Each]:
    """At the runs of other levels: z, the logarithm of its slope in y, and the nugget."""
    kernel, places = inner(model.kernel, Autoregressive), _places(runs.x, runs.domain)[0]
    scale, bend, nugget = (
        each[0, places]
        for each in (kernel.fidelity_scale, kernel.fidelity_bend, kernel.fidelity_nugget)
    )
    log_ratio, stretch, log_scale = jnp.asarray(runs.other_levels).T
    exponent = getattr(link, "exponent", 1.0) + bend
    exponent += jnp.where(jnp.abs(exponent) < 1e-8, 2e-8, 0.0)  # the limit at 0 is 0/0
    latent = scale * stretch * jnp.expm1(exponent * log_ratio) / exponent
    return latent, jnp.log(scale) + (exponent - 1) * log_ratio - log_scale, nugget


def standardised(
    unit: Float[Array, "N d"], y: Each, used: Bool[Array, " N"], domain: Domain
) -> Float[Array, "N 3"]:
    """`Runs.other_levels`, by the rule for an origin that `BoxCox` has."""
    places, count = _places(unit, domain)

    def of_level(own: Bool[Array, " N"]) -> Float[Array, "N 3"]:
        values = jnp.where(own, y, y[jnp.argmax(own)])
        least, most = jnp.min(values), jnp.max(values)
        span = jnp.where(most > least, most - least, 1 + jnp.abs(most))
        centre = jnp.sum(values, where=own) / jnp.maximum(jnp.sum(own), 1) + ~jnp.any(own) * most
        squares = jnp.sum(((values - centre) / span) ** 2, where=own) / jnp.maximum(jnp.sum(own), 1)
        scale = span * jnp.sqrt(jnp.where(most > least, squares, 1.0))
        near = [jnp.maximum(0.0, least - 4 * span), jnp.minimum(0.0, most + 4 * span)]
        origin = jnp.select([least > 0, most < 0], near, least - span / 4)
        columns = jnp.log((values - origin) / (centre - origin)), (centre - origin) / scale
        return own[:, None] * jnp.stack(jnp.broadcast_arrays(*columns, jnp.log(scale)), axis=1)

    return sum((of_level(used & (places == place)) for place in range(count)), jnp.zeros((1, 3)))


def _places(unit: Float[Array, "n d"], domain: Domain) -> tuple[Int[Array, " n"], int]:
    """Each point's place among the other levels, or −1 for the emulated one; and their number."""
    column, kind = fidelity_in(domain.kinds) or (0, Fidelity([0, 1]))
    ranks, last = np.array(kind._ranks), len(kind.levels) - 1
    places = np.where(ranks == kind._emulated, -1, ranks - (ranks > kind._emulated))
    steps = jnp.clip(jnp.round(unit[:, column] * last), 0, last).astype(int)
    return jnp.asarray(places)[steps], last
