"""Whether what the nugget holds is noise, or detail that is finer than the runs. Pure.

Noise is as independent in two close runs as in any others, and the errors that detail leaves are
alike there. The test is on the leave-one-out scores, each given that of the nearest earlier run.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jgp.model.conditioning import Conditioned
from jgp.model.neighbours import first_of, shuffled, squared_distances
from jgp.model.runs import Runs

RANGES = 2.0 ** np.arange(-5, 2)  # of the detail: squared, and over the usual squared gap
ALIKE = 0.75  # the correlation of the errors of the very closest runs, if there is detail
EVIDENT = 3.0  # the logarithm of the Bayes factor that detail needs
PROBES = 32  # runs, at which the relevance of each input is measured


def is_unresolved(
    fitted: Conditioned, runs: Runs, scores: Float[Array, " N"], counted: Bool[Array, " N"]
) -> Bool[Array, ""]:
    """Whether it is detail. Only the scores' ranks are used, so their tails are no evidence."""
    places = runs.x * _relevance(fitted, runs)
    others = counted & counted[:, None] & (runs.site[:, None] != runs.site)
    apart = jnp.where(others, squared_distances(places, places), 1e30)
    usual = jnp.nanmedian(jnp.where(counted, jnp.min(apart, axis=1), jnp.nan))
    earlier = jnp.where(jnp.tri(len(scores), k=-1, dtype=bool), apart, 1e30)
    alike = ALIKE * jnp.exp(-jnp.min(earlier, axis=1) / (2 * RANGES[:, None] * usual))

    ranks = jnp.argsort(jnp.argsort(jnp.where(counted, scores, jnp.inf))) + 1
    normal = ndtri(jnp.where(counted, ranks / (jnp.sum(counted) + 1), 0.5))
    gaps = normal - alike * normal[jnp.argmin(earlier, axis=1)]
    logs = normal**2 - gaps**2 / (1 - alike**2) - jnp.log1p(-(alike**2))
    return jax.nn.logmeanexp(jnp.sum(logs, axis=1) / 2) > EVIDENT


def _relevance(fitted: Conditioned, runs: Runs) -> Float[Array, " d"]:
    """How far the surface moves when one input takes another run's value.

    The kernel would not do, since it forgets whatever the trend explains.
    """
    unit = runs.x[first_of(jnp.asarray(shuffled(len(runs.y))), runs.used, PROBES)[0]]
    inputs = unit.shape[1]
    means = jax.lax.map(
        lambda moved: fitted.at(runs, jnp.where(moved, unit[::-1], unit)).mean,
        jnp.eye(inputs + 1, inputs, dtype=bool),
    )
    return jnp.linalg.norm(means[:-1] - means[-1], axis=1)
