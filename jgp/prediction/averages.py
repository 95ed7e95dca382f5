"""The posterior of the output's mean under a measure (Karuri, chapter 3). Pure."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.kernels.integrals import Box, Measure, double, single
from jgp.model.conditioning import Conditioned, Projection
from jgp.model.domain import Domain
from jgp.model.links import Link
from jgp.model.runs import Runs
from jgp.model.trend import ConstantTrend, KnownMean, LinearTrend
from jgp.prediction.marginals import Marginals, safe_root
from jgp.prediction.mixture import Mixture, Table
from jgp.runtime.batching import batch_map
from jgp.runtime.compiling import cold_jit, hot_jit

Scalar = Float[Array, ""]

# Sobol' points for the part of an integral that has no product form.
SCRAMBLES, POINTS = 4, 2048
SLOPE_POINTS = 256


def project_mean(
    component: Conditioned,
    runs: Runs,
    over: Measure,
    basis: Float[Array, " k"],
    bends: Float[Array, "1 b"] | None = None,
) -> tuple[Projection, Scalar]:
    """The latent process's mean (3.6), and its posterior variance over σ² (3.7).

    `over` is in scaled inputs, and `basis` and `bends` are those functions' means under it.
    """
    cross = runs.observe(functools.partial(_mean_correlation, component, runs, over))
    projection = component.project(cross[None], basis[None], bends)
    return projection, projection.variance(_prior_variance(component, runs, over))[0]


def mean_posterior(mixture: Mixture, over: Measure, points: Float[Array, "M d"]) -> Marginals:
    """The posterior of the output's mean under a measure, of which `points` are a Sobol' sample."""
    runs = mixture.runs
    affine_trend = type(runs.trend) in (ConstantTrend, KnownMean, LinearTrend)

    def exactly(component: Conditioned) -> tuple[Scalar, Scalar]:
        if isinstance(over, Box):
            centre = (over.low + over.high) / 2
        else:
            centre = jnp.sum(over.weights * over.nodes, axis=1)
        basis, bends = runs.basis(centre[None])[0], jnp.mean(runs.bends(points), 0, keepdims=True)
        projection, variance = project_mean(component, runs, over, basis, bends)
        scale = component.link.scale * safe_root(component.variance * variance)
        return component.link.inverse(projection.mean[0]), scale

    if affine_trend and type(mixture.components.link) is Link:
        location, scale = mixture.map(exactly, 512)
    else:
        location, scale = mixture.map(functools.partial(_linearised, mixture, over, points), POINTS)
    plain = Link(jnp.zeros(()), jnp.max(jnp.abs(mixture.components.link.scale)))
    location, scale = location[None] / plain.scale, scale[None] / plain.scale
    return Marginals(location, scale, mixture.weights[None], plain, mixture.student)


@hot_jit
def corrected(
    mixture: Mixture,
    integral: Marginals,
    own: tuple[Table, Table],
    plain: tuple[Table, Table],
    most: float = np.inf,
) -> Marginals:
    """The integral of a predictor, given that of a plain process, and both of them at some points.

    Its variance changes as the pointwise ones do, up to a factor of `most`. The points add theirs.
    """
    (mean, std), (plain_mean, plain_std) = (
        jnp.stack(mixture.marginals(*tables).moments()) / integral.link.scale
        for tables in (own, plain)
    )
    gaps, ratio = mean - plain_mean, jnp.mean(std**2) / (jnp.mean(plain_std**2) + 1e-300)
    variance = jnp.minimum(ratio, most) * integral.scale**2 + jnp.var(gaps) / len(gaps)
    return dataclasses.replace(
        integral, location=integral.location + jnp.mean(gaps), scale=safe_root(variance)
    )


from_unit = cold_jit(Domain.from_unit)


def _linearised(
    mixture: Mixture, over: Measure, points: Float[Array, "M d"], component: Conditioned
) -> tuple[Scalar, Scalar]:
    """One draw's location and scale, where the output is not linear in the latent process.

    The process times the link's mean slope integrates exactly. Only the remainder is left to the
    Sobol' points, and its error joins the scale.
    """
    runs, link, kernel = mixture.runs, component.link, component.model.kernel
    coefficients = component.factorisation.coefficients

    def at_points(unit: Float[Array, "m d"]) -> tuple[Array, ...]:
        projection = component.at(runs, unit)
        variance = projection.variance(1.0) + component.nugget_at(projection.mean, unit)
        scale = safe_root(component.variance * variance)
        output = Marginals(
            projection.mean[:, None], scale[:, None], jnp.ones((1, 1)), link, mixture.student
        ).moments()[0]
        process = projection.mean - runs.basis(unit) @ coefficients
        slope = jnp.exp(-link.around(projection.mean, scale).log_slope(output)) / link.scale
        slope *= link.chance_inside(projection.mean, scale)
        return output / link.scale, process, slope, component.output_drift(projection)

    scrambles = points.reshape(SCRAMBLES, POINTS, -1)
    outputs, process, slopes, steep = batch_map(
        at_points, scrambles, 8 * POINTS * 12 * runs.size * runs.x.shape[1]
    )
    slope = jnp.mean(slopes)
    remainders = jnp.mean(outputs - slope * process, axis=1)

    # To first order the error is that of ∫ slope(x)·Z(x), with the slope's variation on few points.
    few, weights = points[:SLOPE_POINTS], slopes[0, :SLOPE_POINTS]
    weights = (weights - jnp.mean(weights)) / SLOPE_POINTS
    with_sites = functools.partial(_mean_correlation, component, runs, over)
    at_runs, at_few = runs.observe(with_sites), with_sites(few)
    prior = _prior_variance(component, runs, over)
    basis = jnp.mean(runs.basis(points), axis=0)
    bends = slopes.ravel() @ runs.bends(points) / len(points)
    projection = component.project(
        jnp.stack([at_runs, slope * at_runs + weights @ runs.cross(kernel, few)]),
        jnp.stack([jnp.zeros_like(basis), slope * basis + weights @ runs.basis(few)]),
        jnp.stack([jnp.zeros_like(bends), bends]),
    )
    prior = slope**2 * prior + weights @ (2 * slope * at_few + kernel.cross(few, few) @ weights)
    variance = component.variance * projection.variance(prior)[1]
    variance += jnp.var(remainders, ddof=1) / SCRAMBLES + jnp.mean(slopes * steep) ** 2
    location = slope * projection.mean[0] + jnp.mean(remainders)
    return link.scale * location, link.scale * safe_root(variance)


def _mean_correlation(
    component: Conditioned, runs: Runs, over: Measure, sites: Float[Array, "m d"]
) -> Float[Array, " m"]:
    """With each site (3.5)."""
    each = single(component.model.kernel, sites, over)
    return jnp.prod(jnp.where(runs.domain.active[:, None], each, 1.0), axis=0)


def _prior_variance(component: Conditioned, runs: Runs, over: Measure) -> Scalar:
    """The mean correlation between two random points (3.5)."""
    return jnp.prod(jnp.where(runs.domain.active, double(component.model.kernel, over), 1.0))


@functools.cache
def sobol_probabilities(inputs: int) -> Float[np.ndarray, "M d"]:
    """Fixed scramblings, so that an emulator has one integral."""
    from scipy.stats import qmc  # Slow to import.

    engines = (qmc.Sobol(inputs, bits=52, rng=seed) for seed in range(SCRAMBLES))
    return np.concatenate([engine.random(POINTS) for engine in engines])
