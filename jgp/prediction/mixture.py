"""A fit in the form that predicts: a weighted mixture of conditioned processes. Pure."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jgp.kernels import Factor
from jgp.kernels.pairs import Between
from jgp.model.conditioning import Conditioned, variance_and_degrees
from jgp.model.factorisation import cholesky
from jgp.model.likelihood import rows_of
from jgp.model.links import Link
from jgp.model.runs import Runs
from jgp.prediction.local_variance import LocalVariance
from jgp.prediction.marginals import Marginals, safe_root
from jgp.prediction.student import Student
from jgp.runtime.batching import batch_map, member, select
from jgp.runtime.modules import Module
from jgp.runtime.precision import on_host

Table = Float[Array, "m K"]
Flag: TypeAlias = Bool[Array, ""] | bool
Tables = tuple[Table, Table] | None


def located(link: Link, location: Array, noise: Array, include_nugget: Flag) -> Array:
    """The latent location of one run, or else of the mean of many."""
    return jax.lax.cond(include_nugget, lambda: location, lambda: link.averaged(location, noise))


class Mixture(Module):
    """K conditioned processes, stacked along a leading axis, with their weights.

    Attributes:
        unresolved: whether the nugget holds detail of the surface. None means that it is noise.
    """

    runs: Runs
    components: Conditioned
    weights: Float[Array, " K"]
    student: Student
    local_variance: LocalVariance | None = None
    unresolved: Flag | None = None

    def map(self, function: Callable[[Conditioned], PyTree], columns: int) -> PyTree:
        """Apply a function that makes `columns` correlation vectors to every component."""
        rows, inputs = self.runs.size, self.runs.x.shape[1]
        return batch_map(function, self.components, 8 * rows * columns * (4 + inputs))

    def marginals(self, location: Float[Array, "m K"], scale: Float[Array, "m K"]) -> Marginals:
        """The distribution on the user's scale of quantities with these latent t parameters."""
        return Marginals(location, scale, self.weights[None], self.components.link, self.student)

    def typical_kernel(self) -> Factor:
        """The one with each parameter's median."""
        return jax.tree.map(lambda leaf: jnp.median(leaf, axis=0), self.components.model.kernel)

    @property
    def is_recalibrated(self) -> bool:
        """Whether `predict` may differ from what the components alone would give."""
        return self.local_variance is not None or self.unresolved is not None

    def counts_nugget(self, include_nugget: Flag) -> Flag:
        """Noise may be left out of a prediction, and unresolved detail never is."""
        if self.unresolved is None:
            return include_nugget
        return on_host(self.unresolved) | include_nugget

    def moments(self, x: Float[Array, "m d"]) -> tuple[Table, ...]:
        """`Conditioned.moments` of each component, at points in the user's units."""
        runs = self.runs
        unit = runs.domain.to_unit(x)
        prepared = self.components.model.kernel.prepare(Between(runs.x.T, unit.T))
        basis, bends = runs.basis(unit), runs.bends(unit)

        def moments(component: Conditioned) -> tuple[Array, ...]:
            kernel = component.model.kernel
            cross = kernel.product(prepared).T if runs.slopes is None else runs.cross(kernel, unit)
            return component.moments(component.project(cross, basis, bends), unit)

        location, variance, noise = (table.T for table in self.map(moments, len(x)))
        if runs.jitter is not None:  # Where the runs are this exact, the jitter sets the error.
            variance += runs.jitter * self.components.variance
        return self._localised(unit, location, variance, noise)

    def _localised(
        self, unit: Array, *moments: Table, without: Array | None = None
    ) -> tuple[Table, ...]:
        if self.local_variance is None:
            return moments
        location, variance, noise = moments
        variance *= 1 + self.runs.trend._is_selected  # For each term, one may have been missed.
        shift, stretch = (
            own[:, None] for own in self.local_variance(unit, location.mean(1), without)
        )
        if self.runs.replicates is not None:  # They measure the noise, and the scores are of means.
            return location, stretch**2 * variance, noise
        shift *= safe_root(variance + noise)  # It is known to about a third of itself.
        # On the steps between plateaus, what is worse than typical is the surface's error.
        scatter = jnp.fmin(stretch, self.local_variance.typical) ** 2 * noise
        variance = stretch**2 * variance + (stretch**2 * noise - scatter) + (shift / 3) ** 2
        return location + shift, variance, scatter

    def predict(self, x: Float[Array, "m d"], include_nugget: Flag) -> tuple[Table, Table]:
        """The latent location and scale of each component."""
        location, variance, noise = self.moments(x)
        include_nugget = self.counts_nugget(include_nugget)
        location = located(self.components.link, location, noise, include_nugget)
        return location, safe_root(variance + include_nugget * noise)

    def moments_left_out(self, censoring: bool = True) -> tuple[Table, ...]:
        """As `moments`, at each of the N rows given the others; and its −log density.

        The noise is that of one run, with any that is known.
        """
        runs, student = self.runs, Student.of(self.student.degrees - 1)

        def leave_out(component: Conditioned) -> tuple[Array, ...]:
            fitted, link = component.factorisation, component.link
            latent, nugget, sizes, _ = rows_of(component.model, runs)
            error, precision, lost = fitted.left_out(len(runs.y))
            squares = jnp.maximum(fitted.residual @ fitted.residual - lost, 0.0)
            seen = component.used.reshape(-1, len(runs.y))
            left_out = 1 + seen[1:].sum(axis=0) - jnp.sum(seen[0] & runs.censored)
            variance, _ = variance_and_degrees(component.model, runs, squares, left_out)
            scale, noise = safe_root(variance / precision), variance * nugget
            if runs.noise is not None:
                noise += runs.noise * jnp.exp(2 * link.log_slope(runs.y))
            log_density = student.log_density(error / scale) - jnp.log(scale)
            log_loss = jnp.where(scale > 0, -log_density - link.log_slope(runs.y), 0.0)
            found = latent - error, jnp.maximum(scale**2 - noise / sizes, 0.0), noise, log_loss
            if not (censoring and runs.may_be_censored):
                return found
            return jax.lax.cond(
                jnp.any(runs.censored),
                lambda: select(runs.censored, on_limits(component, error, precision), found),
                lambda: found,
            )

        def on_limits(component: Conditioned, error: Array, precision: Array) -> tuple[Array, ...]:
            """The prediction at a censored run, less the observation that stood in for it."""
            projection, lower = component.at(runs, runs.x), component.factorisation.lower
            noise = jnp.where(component.used, jnp.sum(lower**2, axis=1) - 1, 0.0)
            kept = jnp.where(component.used, noise * precision, 1.0)
            location = projection.mean - jnp.where(component.used, error * (1 - kept), 0.0)
            own = (
                projection.variance(1.0) / kept,
                component.nugget_at(location, runs.x),
            )
            return location, *(component.variance * part for part in own), jnp.zeros_like(error)

        return tuple(table.T for table in self.map(leave_out, len(runs.y)))

    def localised(self, *left_out: Table) -> tuple[Table, ...]:
        """The first three of `moments_left_out`, under the local variance if there is one."""
        return self._localised(self.runs.x, *left_out, without=jnp.arange(len(self.runs.y)))

    def left_out(self, moments: tuple[Table, ...]) -> Marginals:
        """The distribution of each of the N runs given the others, from `moments_left_out`.

        A component is reweighted by 1/p(yᵢ | the rest), truncated at √K times the mean weight.
        """
        location, variance, noise = self.localised(*moments[:3])
        if self.runs.noise is None and self.runs.replicates is None:
            # Noise of the size for the run's own output would give that output away.
            def share(link: Link, latent: Float[Array, " N"]) -> Float[Array, " N"]:
                ratio = link.nugget_share(link.inverse(latent)) / link.nugget_share(self.runs.y)
                return jnp.where(self.runs.censored, 1.0, ratio)

            noise *= jax.vmap(share, (0, 1), 1)(self.components.link, location)
        weights = jax.nn.softmax(jnp.log(self.weights) + moments[3], axis=1)
        weights = jnp.minimum(weights, len(self.weights) ** -0.5)
        weights /= jnp.sum(weights, axis=1, keepdims=True)
        location, scale, weights = member(
            (location, safe_root(variance + noise), weights), self.runs.original
        )
        return Marginals(
            location, scale, weights, self.components.link, Student.of(self.student.degrees - 1)
        )

    def joint(
        self, index: Array, x: Float[Array, "m d"], include_nugget: Flag, own: Tables
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"], Float[Array, " m"]]:
        """One component's latent location, and a matrix M and scales s for its spread sMs.

        Given its `own` locations and scales, the process lends only the correlations.
        """
        component, unit = member(self.components, index), self.runs.domain.to_unit(x)
        projection, include_nugget = (
            component.at(self.runs, unit),
            self.counts_nugget(include_nugget),
        )
        covariance = projection.covariance(component.model.kernel.cross(unit, unit))
        rounding = 1e-12 * (1 + jnp.max(jnp.diag(covariance)))
        rounding += 0.0 if self.runs.jitter is None else self.runs.jitter
        noise = component.nugget_at(projection.mean, unit)
        covariance += jnp.diag(rounding + include_nugget * noise)
        drift = component.output_drift(projection) / jnp.maximum(
            safe_root(component.variance), 1e-100
        )
        covariance += jnp.outer(drift, drift)
        if own is None:
            mean = located(
                component.link, projection.mean, component.variance * noise, include_nugget
            )
            return mean, covariance, jnp.full(len(x), safe_root(component.variance))
        return own[0][:, index], covariance, own[1][:, index] / jnp.sqrt(jnp.diag(covariance))

    def sample(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "m d"],
        count: int,
        include_nugget: Flag,
        own: Tables = None,
    ) -> Float[Array, "count m"]:
        """Joint draws at points in the user's units."""
        choice_key, normal_key, scale_key = jax.random.split(key, 3)
        chosen = jax.random.categorical(choice_key, jnp.log(self.weights), shape=(count,))
        stretch = self.student.stretch(scale_key, (count, 1))
        noise = stretch * jax.random.normal(normal_key, (count, len(x)))

        def factorise(index: Array) -> tuple[Array, Array]:
            mean, covariance, scales = self.joint(index, x, include_nugget, own)
            return mean, scales[:, None] * cholesky(covariance)

        def draw(carry: tuple, turn: tuple[Array, Array]) -> tuple[tuple, Array]:
            mean, root = jax.lax.cond(
                turn[0] == carry[0], lambda: carry[1:], lambda: factorise(turn[0])
            )
            link = member(self.components.link, turn[0])
            link = link.around(mean, safe_root(jnp.sum(root**2, axis=1)))
            return (turn[0], mean, root), link.clip(link.inverse(mean + root @ turn[1]))

        order = jnp.argsort(chosen)  # so that each component is factorised once
        nothing = jnp.array(-1, chosen.dtype), jnp.zeros(len(x)), jnp.zeros((len(x), len(x)))
        draws = jax.lax.scan(draw, nothing, (chosen[order], noise[order]))[1]
        return draws[jnp.argsort(order)]
