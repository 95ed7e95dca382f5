"""The model that `Auto` fits to one output in one region. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.kernels import Blend, Warped, Weighted
from jgp.kernels.integrals import single
from jgp.model.conditioning import Conditioned
from jgp.model.likelihood import from_statistics, log_likelihood
from jgp.model.model import Model
from jgp.model.posterior import Position, Posterior, Scalar, possible
from jgp.model.runs import ROUNDING, Runs, scale_runs
from jgp.model.unknowns import find_unknowns
from jgp.prediction.averages import project_mean
from jgp.priors import LogitNormal, LogNormal, Normal
from jgp.quadrature import envelope
from jgp.quadrature.local import climb, fit_bytes, map_wanted, posterior_in_cube
from jgp.runtime.batching import batch_map, member

# Small regions of an analytic integrand are far smoother than simulators, so the priors reach
# further than those of the emulator's default.
_BLEND = Blend(
    LogNormal(0.7, 1.5, pooling=0.5),
    LogitNormal(5.0, 8.0, shared=True),
    LogitNormal(-14.0, 9.0, shared=True),
)
MODEL = Model(
    Warped(Weighted(_BLEND, LogitNormal(1.5, 3.0, pooling=0.5)), Normal(0.0, 1.2)),
    nugget=LogNormal(-20.0, 10.0),
    likelihood="restricted",
    jitter=3e-14,
)
EVALUATIONS = 20
OVERFIT = 4.0  # about what a search gains by chance, which the rough kernel has not had
RESOLVED = 0.01  # A model is trusted if leave-one-out misses no more of the variance of y.
EXACT = 25.0  # the log density given to each point of a constant region


class Sample(NamedTuple):
    """One output in a cell, and what is remembered of its last fit."""

    x: Float[Array, "N d"]
    y: Float[Array, " N"]
    used: Bool[Array, " N"]
    outer: Bool[Array, "d 2"]
    memory: dict[str, Array]
    around: tuple[Float[Array, "W d"], Float[Array, " W"]]


class Fit(NamedTuple):
    """The mean over the cell, and the model behind it.

    Attributes:
        unexplained: the share of the variance of y that leave-one-out prediction misses.
    """

    mean: Scalar
    variance: Scalar
    evidence: Scalar
    unexplained: Scalar
    position: Position
    coefficients: envelope.Coefficients


def direction(inputs: int, **steps: float) -> Float[np.ndarray, " p"]:
    """The vector that moves each named parameter by its step, on every input."""
    unknowns = find_unknowns(MODEL, inputs)
    return np.concatenate([np.full(len(one.inputs), steps.get(one.name, 0.0)) for one in unknowns])


def rough(inputs: int) -> Float[np.ndarray, " p"]:
    """A kernel that assumes little: mostly Matérn 5/2, partly exponential, on every axis."""
    return direction(inputs, theta=0.6, smoothness=-8.0, roughness=12.5, weight=1.0)


def fit(sample: Sample) -> tuple[Fit, Float[Array, "2 p"]]:
    """The better of a process for f and one for f over an envelope, and both their positions."""
    x, y, used = sample[:3]
    count = jnp.sum(used)
    shape = envelope.fit_envelope(x, y, used, sample.outer)
    one_sign = jnp.all(y > 0, where=used) | jnp.all(y < 0, where=used)
    suitable = one_sign & (shape.unexplained < 0.1) & (count > 1.5 * shape.freedom + 4)
    certain = suitable & (jnp.maximum(shape.noise, shape.unexplained) < 1e-5)
    wanted = jnp.stack([~certain, suitable])
    coefficients = jnp.stack([jnp.zeros_like(shape.coefficients), shape.coefficients])
    fits = map_wanted(
        lambda pair: _fit_ratio(sample, *pair),
        (coefficients, sample.memory["positions"]),
        wanted,
        6 * fit_bytes(x),
    )
    # The envelope was fitted to the same points, which flatters the ratio.
    fits = fits._replace(
        variance=fits.variance.at[1].multiply((count / (count - shape.freedom)) ** 2),
        evidence=fits.evidence.at[1].add(-shape.cost),
    )
    # Evidence alone would prefer a model that follows tails which add nothing to the integral.
    better = (fits.evidence[1] > fits.evidence[0]) & (fits.variance[1] < fits.variance[0])
    chosen = member(fits, (certain | (suitable & better)).astype(int))
    return chosen, jnp.where(wanted[:, None], fits.position, sample.memory["positions"])


def predict(
    sample: Sample, fit: Fit, x: Float[Array, "m d"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The mean and standard deviation of f at the mode, inside the cell or beyond it."""
    posterior = _ratio_posterior(sample, fit.coefficients)
    fitted, runs = posterior.condition(fit.position), posterior.runs
    points, size = fitted.at(runs, x), jnp.exp(envelope.log_envelope(fit.coefficients, x))
    variance = fitted.variance * (points.variance(1.0) + fitted.nugget + MODEL.jitter)
    std = runs.scale * jnp.sqrt(variance) + ROUNDING * jnp.abs(runs.centre)
    return size * fitted.link.inverse(points.mean), size * std


def evidence_of_parts(
    parts: Bool[Array, "parts N"],
    sample: Sample,
    position: Position,
    coefficients: envelope.Coefficients,
) -> Float[Array, " parts"]:
    """The evidence of subsets of the points, each with its own mean and variance, with no refit."""
    posterior = _ratio_posterior(sample, coefficients)
    model, whole = posterior.model_at(position), posterior.runs
    correlations = model.kernel.product(posterior.prepared)

    def evidence(used: Bool[Array, " N"]) -> Scalar:
        runs = scale_runs(model.trend, whole.x, whole.y, used, whole.domain.bounds)
        return _evidence(runs, log_likelihood(model, runs, correlations))

    return batch_map(evidence, parts, posterior.bytes_each)


def best_points(
    sample: Sample,
    position: Position,
    coefficients: envelope.Coefficients,
    candidates: Float[Array, "M d"],
    probes: Bool[Array, " count"],
) -> Float[Array, "count d"]:
    """Greedily, the candidates that most reduce the variance of the integral.

    A probe goes where the integrand itself is least certain. Its error there may cancel in the
    model's integral, but that is where a missed peak or edge is found.
    """
    posterior, over = _ratio_posterior(sample, coefficients), envelope.measure(coefficients)
    fitted, runs = posterior.condition(position), posterior.runs
    kernel, points = fitted.model.kernel, fitted.at(runs, candidates)
    total = project_mean(fitted, runs, over, runs.basis(runs.x)[0])[0]
    covariance = jnp.prod(single(kernel, candidates, over), axis=0)
    covariance += total.trend[:, 0] @ points.trend - total.explained[:, 0] @ points.explained
    noise, size = fitted.nugget + MODEL.jitter, envelope.log_envelope(coefficients, candidates)
    size = jnp.exp(2 * (size - jnp.max(size)))

    def take(state: tuple, turn: tuple[Array, Array]) -> tuple[tuple, Array]:
        covariance, variance, columns, free = state
        gain = jnp.where(turn[1], size * variance, covariance**2 / (variance + noise))
        best = jnp.argmax(jnp.where(free, jnp.nan_to_num(gain), -1.0))
        column = kernel.cross(candidates[best][None], candidates)[0] - columns[:, best] @ columns
        column += points.trend[:, best] @ points.trend
        column -= points.explained[:, best] @ points.explained
        root = jnp.sqrt(variance[best] + noise)
        column /= root
        covariance -= column * covariance[best] / root
        variance = jnp.maximum(variance - column**2, 0.0)
        return (
            covariance,
            variance,
            columns.at[turn[0]].set(column),
            free.at[best].set(False),
        ), best

    columns = jnp.zeros((len(probes), len(candidates)))
    state = covariance, points.variance(1.0), columns, jnp.ones(len(candidates), bool)
    return candidates[jax.lax.scan(take, state, (jnp.arange(len(probes)), probes))[1]]


def _fit_ratio(sample: Sample, coefficients: envelope.Coefficients, start: Position) -> Fit:
    """Find the mode, then average along the directions that matter to the error.

    Those are the common range, and roughness: the data bound it only from above, so the mode is
    smoother than most of the posterior.
    """
    inputs = sample.x.shape[1]
    posterior, over = _ratio_posterior(sample, coefficients), envelope.measure(coefficients)
    runs, log_size = posterior.runs, envelope.log_envelope(coefficients, sample.x)
    rougher = direction(inputs, smoothness=-3.0, roughness=4.0, nugget=5.0)
    shorter = direction(inputs, theta=0.25)
    starts = jnp.stack([start, -3 * rougher, rough(inputs)])
    mode = climb(posterior.log_density, starts, EVALUATIONS, 0.1, posterior.bytes_each)

    def integrate(position: Position) -> tuple[Array, ...]:
        fitted = posterior.condition(position)
        projection, variance = project_mean(fitted, runs, over, runs.basis(runs.x)[0])
        height = from_statistics(fitted.model, runs, fitted.factorisation.statistics)
        missed, expected = _leave_one_out(fitted, runs, log_size)
        # Under an envelope, the fit must hold where the integrand is large.
        variance = (variance + 2.0**-52) * fitted.variance * jnp.fmax(1.0, missed / expected)
        height += posterior.log_prior(position)
        return projection.mean[0], variance, possible(height + 0 * variance), missed

    offsets = np.stack([0 * shorter, shorter, -shorter, rougher, 2.2 * rougher])
    trials = jnp.concatenate([mode + offsets, rough(inputs)[None]])
    means, variances, heights, missed = batch_map(integrate, trials, posterior.bytes_each)
    weights = jax.nn.softmax(heights.at[-1].add(OVERFIT))
    mean = jnp.sum(weights * means, where=weights > 0)
    variance = jnp.sum(weights * (variances + (means - mean) ** 2), where=weights > 0)
    variance *= (runs.count - 1) / jnp.maximum(runs.count - 3, 0.5)  # that of a Student t
    unexplained = runs.scale**2 * missed[0] / jnp.var(sample.y, where=runs.used)
    # What the model cannot predict may be a jump J, anywhere in a gap of 1/n. That has the
    # variance J²/12n², and is missed by a mean square of about J²/2n.
    variance = jnp.maximum(variance, (unexplained > RESOLVED) * missed[0] / (6 * runs.count))
    return Fit(
        runs.centre + runs.scale * mean,
        jnp.where(runs.exact, 0.0, runs.scale**2 * variance) + (ROUNDING * runs.centre) ** 2,
        _evidence(runs, heights[0]) - jnp.sum(log_size, where=runs.used),
        unexplained,
        mode,
        coefficients,
    )


def _ratio_posterior(sample: Sample, coefficients: envelope.Coefficients) -> Posterior:
    ratio = sample.y * jnp.exp(-envelope.log_envelope(coefficients, sample.x))
    return posterior_in_cube(MODEL, sample.x, ratio, sample.used)


def _leave_one_out(fitted: Conditioned, runs: Runs, log_size: Array) -> tuple[Scalar, Scalar]:
    """The mean squared error of g times the latent process, and what the model expects of it."""
    errors, precision, _ = fitted.factorisation.left_out(len(runs.y))
    squares = jnp.stack([errors**2, fitted.variance / precision]) * jnp.exp(2 * log_size)
    missed, expected = jnp.mean(squares, axis=1, where=runs.used)
    return missed, expected


def _evidence(runs: Runs, height: Scalar) -> Scalar:
    """A restricted likelihood is of n − 1 contrasts, so a density for the mean completes it."""
    size = jnp.sqrt(jnp.mean(runs.y**2, where=runs.used))
    return jnp.where(runs.exact, EXACT * runs.count, height - jnp.log(size) - 1.5)
