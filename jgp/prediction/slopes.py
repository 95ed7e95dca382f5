"""The posterior of the output's gradient.

A slope is taken over a short step, since a process with a rough part has no derivative.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.model.conditioning import Conditioned
from jgp.model.links import Link
from jgp.prediction import pointwise
from jgp.prediction.marginals import safe_root
from jgp.prediction.mixture import Mixture
from jgp.prediction.pointwise import Prediction
from jgp.runtime.compiling import hot_jit
from jgp.runtime.precision import on_host
from jgp.runtime.spreading import spread_rows

STEP = 1e-3  # of an input's range
ROUNDING = 4e-16  # in the variance of a difference

Tables = tuple[Float[Array, "m d K"], Float[Array, "m d K"]]


def predict_slopes(mixture: Mixture, x: Float[Array, "m d"]) -> tuple[Prediction, ...]:
    """One for each input, in the user's units."""
    location, scale = spread_rows(functools.partial(_slopes, mixture), x, 64, "Predicting")
    link = Link(np.zeros(()), on_host(mixture.runs.scale))  # type: ignore[arg-type]
    each = zip(location.swapaxes(0, 1), scale.swapaxes(0, 1), strict=True)
    return tuple(pointwise.of_tables(mixture, *tables, link) for tables in each)


@hot_jit
def _slopes(mixture: Mixture, x: Float[Array, "m d"]) -> Tables:
    """Each component's location and scale, over the spread of y, by the delta method."""
    runs, inputs = mixture.runs, x.shape[1]
    unit, rates = jax.jvp(runs.domain.to_unit, (x,), (jnp.ones_like(x),))
    ends = [
        (unit[:, None] + side * STEP * np.eye(inputs)).reshape(-1, inputs) for side in (0.5, -0.5)
    ]

    def of(process: Conditioned) -> tuple[Float[Array, "m d"], ...]:
        kernel, link = process.model.kernel, process.link
        terms = functools.partial(runs.cross, kernel), runs.basis, runs.bends
        rise = process.project(*(term(ends[0]) - term(ends[1]) for term in terms))
        near = jax.vmap(lambda factor, at: factor.value(at + STEP / 2, at - STEP / 2), (0, 1), 1)
        variance = rise.variance(2 - 2 * near(kernel, unit).ravel()) + ROUNDING
        slope, variance = rise.mean.reshape(x.shape) / STEP, variance.reshape(x.shape) / STEP**2

        level, square, _ = process.moments(process.at(runs, unit), unit)
        link = link.around(level, spread := safe_root(square))
        low, middle, high = (
            jnp.exp(-link.log_slope(link.inverse(level + side * spread)))[:, None] / runs.scale
            for side in (-1, 0, 1)
        )
        variance = middle**2 * process.variance * variance + (slope * (high - low) / 2) ** 2
        inside = (link.chance_inside(level, spread) + 0 * level)[:, None]  # It is level on a limit.
        return inside * middle * slope, inside * (variance + (1 - inside) * (middle * slope) ** 2)

    location, variance = (jnp.moveaxis(own, 0, 2) for own in mixture.map(of, 2 * x.size))
    if mixture.local_variance is not None:
        plain = dataclasses.replace(mixture, local_variance=None)
        variance *= (mixture.moments(x)[1] / jnp.maximum(plain.moments(x)[1], 1e-100))[:, None]
    return location * rates[..., None], safe_root(variance) * rates[..., None]
