"""The process given the runs, for one value of the parameters."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jgp.kernels.pairs import Table
from jgp.model.factorisation import Factorisation, solve_lower, solve_rows
from jgp.model.likelihood import effective_count, link_of, regression_of, within_sites
from jgp.model.links import Link
from jgp.model.model import InverseGamma, Model
from jgp.model.runs import Runs
from jgp.runtime.modules import Module

Scalar = Float[Array, ""]

MOST_WIDENED = 4.0  # times its own spread, so a power law that is fitted exactly stays sure
NORMAL = 1e30
"""Degrees of freedom that make a Student t normal, with none of the trouble of infinity."""


class Projection(Module):
    """What the runs say about m linear functionals of the latent process.

    Their posterior has location `mean` and squared scale σ²(prior − explainedᵀexplained +
    trendᵀtrend), where `prior` is their prior correlation (Chen et al., 2.10 and 4.4). The
    last rows of `trend` hold the model's drift: more terms, of which the runs say nothing.
    """

    mean: Float[Array, " m"]
    explained: Float[Array, "N m"]
    trend: Float[Array, "k m"]

    def variance(self, prior: Float[Array, "*m"] | float) -> Float[Array, " m"]:
        """Posterior variances over σ²."""
        # A CPU sums faster by a product with ones.
        explained, trend = (jnp.ones(len(own)) @ own**2 for own in (self.explained, self.trend))
        return jnp.maximum(prior - explained, 0.0) + trend

    def covariance(self, prior: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The posterior covariance matrix over σ²."""
        return prior - self.explained.T @ self.explained + self.trend.T @ self.trend


class Conditioned(Module):
    """A Student t process on the latent scale. Build it with `condition`.

    Attributes:
        model: the model, with a value for every parameter.
        used: the observations that it has seen.
        variance: the estimate of σ²; the squared scale of the t, not its variance.
        degrees: the degrees of freedom of the t.
        drift: the standard deviation of each drift coefficient, over σ.
        extremes: the least and the greatest run, beyond which the output drifts.
    """

    model: Model
    link: Link
    used: Bool[Array, " N"]
    factorisation: Factorisation
    variance: Scalar
    degrees: Scalar
    drift: Scalar
    extremes: Float[Array, " 2"]

    @property
    def nugget(self) -> Scalar | float:
        return 0.0 if self.model.nugget is None else self.model.nugget

    def nugget_at(
        self, latent: Float[Array, " m"], unit: Float[Array, "m d"]
    ) -> Float[Array, " m"]:
        """The noise variance over σ² of new runs at scaled points, with about these values."""
        share = self.model._noise_at(unit) * self.link.nugget_share(self.link.inverse(latent))
        return jnp.broadcast_to(self.nugget * share, latent.shape)

    def moments(
        self, projection: Projection, unit: Float[Array, "m d"]
    ) -> tuple[Float[Array, " m"], ...]:
        """Of values of the process: the location, the squared scale, and that of a run's noise."""
        noise = self.nugget_at(projection.mean, unit)
        variance = self.variance * projection.variance(1.0) + self.output_drift(projection) ** 2
        return projection.mean, variance, self.variance * noise

    def output_drift(self, projection: Projection) -> Float[Array, " m"]:
        """The spread that the output's drift adds to values of the process. They move as one."""
        if not self.model.output_drift:
            return jnp.zeros_like(projection.mean)
        output, (low, high) = self.link.clip(self.link.inverse(projection.mean)), self.extremes
        excess = (output - output.clip(low, high)) / jnp.where(high > low, high - low, jnp.inf)
        spread = jnp.sqrt(self.variance * projection.variance(1.0) + 1e-300)
        return spread * (self.model.output_drift * excess).clip(-MOST_WIDENED, MOST_WIDENED)

    def project(
        self,
        cross: Float[Array, "m N"],
        basis: Float[Array, "m k"],
        bends: Float[Array, "m b"] | None = None,
    ) -> Projection:
        """Condition m functionals, given their values on the correlations, trend and `bends`."""
        fitted = self.factorisation
        explained = solve_rows(fitted.lower, jnp.where(self.used, cross, 0.0)).T
        mean = basis @ fitted.coefficients + fitted.residual @ explained
        trend = solve_lower(fitted.gram_lower, basis.T - fitted.basis.T @ explained)
        trend *= self.model.predictor != "plug-in"
        if self.model.drift and bends is not None:
            trend = jnp.vstack([trend, self.drift * bends.T])
        return Projection(mean, explained, trend)

    @property
    def kriging_weights(self) -> Float[Array, " N"]:
        """R⁻¹(z − Fβ), the weights of the runs' correlations in the mean (Chen et al., 2.10)."""
        return jnp.where(self.used, self.factorisation.precision_parts()[1], 0.0)

    def median(self, runs: Runs, unit: Float[Array, "m d"]) -> Float[Array, " m"]:
        """Of the output at scaled points."""
        latent = runs.cross(self.model.kernel, unit) @ self.kriging_weights
        latent += runs.basis(unit) @ self.factorisation.coefficients
        return self.link.clip(self.link.inverse(latent))

    def at(self, runs: Runs, unit: Float[Array, "m d"]) -> Projection:
        """Condition the values of the process at scaled points."""
        cross = runs.cross(self.model.kernel, unit)
        return self.project(cross, runs.basis(unit), runs.bends(unit))


def variance_and_degrees(
    model: Model, runs: Runs, squares: Float[Array, "*m"], left_out: Array | int = 0
) -> tuple[Float[Array, "*m"], Scalar]:
    """The estimate of σ² from the sum of squares S, and the predictor's degrees of freedom."""
    prior, degrees = model.variance, jnp.asarray(NORMAL)
    squares += within_sites(model, runs)[1]
    if not isinstance(prior, InverseGamma):
        variance = prior + 0 * squares  # a failed factorisation must stay NaN
    elif model.predictor == "student":
        degrees = runs.observations - left_out - runs.rank + 2 * prior.shape
        variance = (squares + 2 * prior.scale) / degrees
    else:
        variance = squares / (effective_count(model, runs) - left_out)
    return jnp.where(runs.exact, 0.0, variance), degrees


def condition(model: Model, runs: Runs, correlations: Table) -> Conditioned:
    """Condition a filled model on the runs, given its correlations between them."""
    regression = regression_of(model, runs, correlations)
    fitted = regression.factorise()
    variance, degrees = variance_and_degrees(model, runs, fitted.residual @ fitted.residual)
    drift = jnp.zeros(())
    if model.drift:
        ratio = jnp.var(regression.response[: len(runs.y)], where=runs.measured) / jnp.where(
            runs.exact, 1.0, variance
        )
        drift = model.drift * jnp.sqrt(jnp.where(runs.exact, 1.0, ratio))
    link = link_of(model, runs)
    return Conditioned(
        model, link, runs.observed(runs.measured), fitted, variance, degrees, drift, runs.extremes
    )
