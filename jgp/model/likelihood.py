"""The likelihood of a filled model, with the trend and the variance taken out."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jgp.kernels.additions import inner
from jgp.kernels.derivatives import WithGradients, covariances
from jgp.kernels.pairs import Table, Within, pack
from jgp.model.factorisation import Regression, statistics
from jgp.model.fidelities import on_latent_scale
from jgp.model.links import Link
from jgp.model.model import InverseGamma, Model
from jgp.model.runs import Runs
from jgp.runtime.batching import select

Scalar = Float[Array, ""]
Each = Float[Array, "*N"] | float


def link_of(model: Model, runs: Runs) -> Link:
    return Link(runs.centre, runs.scale) if model.output is None else model.output.link(runs)


def rows_of(model: Model, runs: Runs) -> tuple[Float[Array, " N"], Each, Each, Each]:
    """Each row's mean of z, its nugget, its number of runs, and their scatter over the nugget."""
    link, nugget = link_of(model, runs), 0.0 if model.nugget is None else model.nugget
    nugget *= 1.0 if runs.shares is None else runs.shares
    if runs.replicates is None or runs.repeats is None:
        own = link.forward(runs.y), nugget * link.nugget_share(runs.y)
        if runs.other_levels is not None:
            own = select(runs.judged, own, on_latent_scale(model, link, runs)[::2])
        return *own, 1.0, 0.0
    each, sizes = link.forward(runs.replicates), jnp.sum(runs.repeats, axis=1)
    mean = jnp.sum(runs.repeats * each, axis=1) / sizes
    nugget = model.jitter + nugget * link.nugget_share(link.inverse(mean)) + jnp.zeros_like(mean)
    return mean, nugget, sizes, jnp.sum(runs.repeats * (each - mean[:, None]) ** 2, 1) / nugget


def log_slopes(model: Model, runs: Runs) -> Float[Array, " N"]:
    """The logarithm of dz/dy at each run."""
    own = (link := link_of(model, runs)).log_slope(runs.y)
    if runs.other_levels is None:
        return own
    return jnp.where(runs.judged, own, on_latent_scale(model, link, runs)[1])


def within_sites(model: Model, runs: Runs) -> tuple[Scalar | float, Scalar | float]:
    """What replicates add to log|R| and to S (Binois, Gramacy and Ludkovski, 2018, lemma 3.2)."""
    if runs.replicates is None:
        return 0.0, 0.0
    _, nugget, sizes, scatter = rows_of(model, runs)
    terms = (sizes - 1) * jnp.log(nugget) + jnp.log(sizes), scatter
    return jnp.sum(terms[0], where=runs.measured), jnp.sum(terms[1], where=runs.measured)


def regression_of(
    model: Model, runs: Runs, correlations: Table, used: Bool[Array, " N"] | None = None
) -> Regression:
    """R, F and z = g(y) for the `used` runs, by default the measured ones.

    Any other run gets a row of the identity, and zeros.
    """
    used = runs.measured if used is None else used
    latent, nugget, sizes, _ = rows_of(model, runs)
    diagonal = 1 + model.jitter + nugget / sizes + (0.0 if runs.jitter is None else runs.jitter)
    if runs.noise is not None:  # The delta method carries the noise to the latent scale.
        diagonal += runs.noise * jnp.exp(2 * log_slopes(model, runs)) / model.variance
    if runs.slopes is not None:
        return _with_slopes(model, runs, latent, diagonal + 0 * latent, runs.observed(used))
    # A difference is finite exactly when both of its runs are in use.
    both_used = jnp.isfinite(Within(jnp.where(used, 0.0, jnp.nan)).differences())
    return Regression(
        jnp.where(both_used, correlations, 0.0),
        jnp.where(used, diagonal, 1.0),
        jnp.where(used[:, None], runs.basis(runs.x), 0.0),
        jnp.where(used, latent, 0.0),
        runs.terms,
    )


def _with_slopes(
    model: Model,
    runs: Runs,
    latent: Float[Array, " N"],
    diagonal: Float[Array, " N"],
    used: Bool[Array, " M"],
) -> Regression:
    """The chain rule carries the slopes of y through the link."""
    matrix = jnp.where(used[:, None] & used, covariances(model.kernel, runs.x), 0.0)
    errors = inner(model.kernel, WithGradients).gradient_nugget + model.jitter
    own = jnp.diag(matrix)[len(latent) :] * (1 + model.jitter) + jnp.repeat(errors, len(latent))
    slopes = jnp.nan_to_num(jnp.asarray(runs.slopes).T) * jnp.exp(log_slopes(model, runs))
    half = len(matrix) // 2
    return Regression(
        pack(matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]),
        jnp.where(used, jnp.append(diagonal, own), 1.0),
        jnp.where(used[:, None], runs.observe(runs.basis), 0.0),
        jnp.where(used, jnp.append(latent, slopes), 0.0),
        runs.terms,
    )


def effective_count(model: Model, runs: Runs) -> Scalar:
    """n for the profile likelihood, and n − k for the others."""
    return runs.observations - (0 if model.likelihood == "profile" else runs.rank)


def log_likelihood(model: Model, runs: Runs, correlations: Table) -> Scalar:
    """The log likelihood of y, in its own units."""
    return from_statistics(model, runs, statistics(regression_of(model, runs, correlations)))


def from_statistics(model: Model, runs: Runs, summary: Float[Array, " 3"]) -> Scalar:
    """The log likelihood, given log|R|, log|FᵀR⁻¹F| and S.

    Profile: Chen et al., after 2.9. Restricted: the same for the n − k contrasts. Integrated:
    their 4.3, up to a constant. The Jacobian has the power that Box and Cox give it.
    """
    log_determinant, log_gram, squares = summary
    within = within_sites(model, runs)
    log_determinant, squares = (
        log_determinant + within[0],
        jnp.where(runs.exact, 1.0, squares + within[1]),
    )
    count, variance = effective_count(model, runs), model.variance
    if not isinstance(variance, InverseGamma):
        misfit = count * jnp.log(2 * math.pi * variance) + squares / variance
    elif model.likelihood == "integrated":
        misfit = (count + 2 * variance.shape) * jnp.log(squares + 2 * variance.scale)
    else:
        misfit = count * (jnp.log(2 * math.pi * squares / count) + 1)
    if model.likelihood != "profile":
        misfit += log_gram
    link, output = link_of(model, runs), model.output
    mean = -jnp.log(link.scale) if output is None else output.log_jacobian(link, runs)
    if runs.other_levels is not None or runs.slopes is not None:
        further = runs.observed(runs.measured).reshape(-1, len(runs.y)).sum(0) - (
            runs.measured & runs.judged
        )
        mean = (runs.count * mean + further @ log_slopes(model, runs)) / runs.observations
    jacobian = count * mean
    # When the trend fits exactly, the data say nothing about the correlation.
    return jnp.where(runs.exact, 0.0, jacobian - (log_determinant + misfit) / 2)
