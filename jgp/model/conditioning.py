"""The process given the runs, for one value of the parameters."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.kernels.pairs import Table
from jgp.model.factorisation import Factorisation, solve_lower
from jgp.model.likelihood import effective_count, link_of, regression_of
from jgp.model.model import InverseGamma, Model
from jgp.model.output import Link
from jgp.model.runs import Runs

Scalar = Float[Array, ""]

NORMAL = 1e30
"""Degrees of freedom that make a Student t normal, with none of the trouble of infinity."""


class Projection(eqx.Module):
    """What the runs say about m linear functionals of the latent process.

    Their posterior has location `mean` and squared scale σ²(prior − explainedᵀexplained +
    trendᵀtrend), where `prior` is their prior correlation (Chen et al., 2.10 and 4.4).
    """

    mean: Float[Array, " m"]
    explained: Float[Array, "N m"]
    trend: Float[Array, "k m"]

    def variance(self, prior: Float[Array, "*m"] | float) -> Float[Array, " m"]:
        """Posterior variances over σ²."""
        remaining = jnp.maximum(prior - jnp.sum(self.explained**2, axis=0), 0.0)
        return remaining + jnp.sum(self.trend**2, axis=0)

    def covariance(self, prior: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The posterior covariance matrix over σ²."""
        return prior - self.explained.T @ self.explained + self.trend.T @ self.trend


class Conditioned(eqx.Module):
    """A Student t process on the latent scale. Build it with `condition`.

    Attributes:
        model: the model, with a value for every parameter.
        variance: the estimate of σ²; the squared scale of the t, not its variance.
        degrees: the degrees of freedom of the t.
    """

    model: Model
    link: Link
    factorisation: Factorisation
    variance: Scalar
    degrees: Scalar

    @property
    def nugget(self) -> Scalar | float:
        return 0.0 if self.model.nugget is None else self.model.nugget

    def project(
        self, runs: Runs, cross: Float[Array, "m N"], basis: Float[Array, "m k"]
    ) -> Projection:
        """Condition m functionals, given their values r on the correlations and f on the trend."""
        fitted = self.factorisation
        explained = solve_lower(fitted.lower, jnp.where(runs.used, cross, 0.0).T)
        mean = basis @ fitted.coefficients + fitted.residual @ explained
        trend = solve_lower(fitted.gram_lower, basis.T - fitted.basis.T @ explained)
        return Projection(mean, explained, trend * (self.model.predictor != "plug-in"))

    def at(self, runs: Runs, unit: Float[Array, "m d"]) -> Projection:
        """Condition the values of the process at scaled points."""
        return self.project(runs, self.model.kernel.cross(unit, runs.x), runs.basis(unit))


def variance_and_degrees(
    model: Model, runs: Runs, squares: Float[Array, "*m"], left_out: int = 0
) -> tuple[Float[Array, "*m"], Scalar]:
    """The estimate of σ² from the sum of squares S, and the predictor's degrees of freedom."""
    prior, degrees = model.variance, jnp.asarray(NORMAL)
    if not isinstance(prior, InverseGamma):
        variance = prior + 0 * squares  # a failed factorisation must stay NaN
    elif model.predictor == "student":
        degrees = runs.count - left_out - runs.rank + 2 * prior.shape
        variance = (squares + 2 * prior.scale) / degrees
    else:
        variance = squares / (effective_count(model, runs) - left_out)
    return jnp.where(runs.exact, 0.0, variance), degrees


def condition(model: Model, runs: Runs, correlations: Table) -> Conditioned:
    """Condition a filled model on the runs, given its correlations between them."""
    fitted = regression_of(model, runs, correlations).factorise()
    variance, degrees = variance_and_degrees(model, runs, fitted.residual @ fitted.residual)
    return Conditioned(model, link_of(model, runs), fitted, variance, degrees)
