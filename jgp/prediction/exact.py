"""The `Predictor` whose every draw is conditioned on all the runs."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.kernels.integrals import Measure
from jgp.model.conditioning import Conditioned
from jgp.model.links import Link, ShiftedLink
from jgp.model.runs import Runs
from jgp.prediction import pointwise
from jgp.prediction.averages import (
    POINTS,
    corrected,
    from_unit,
    mean_posterior,
    sobol_probabilities,
)
from jgp.prediction.checking import Check, check
from jgp.prediction.marginals import Marginals
from jgp.prediction.mixture import Mixture, Table, Tables
from jgp.prediction.paths import LEAST_ROUNDS, GridPaths, Noise, make_paths
from jgp.prediction.pointwise import Prediction, left_out
from jgp.runtime.batching import batch_map, member
from jgp.runtime.compiling import hot_jit
from jgp.runtime.modules import Module
from jgp.runtime.precision import on_host

REPLICATES = 2000  # draws behind the reference distribution of the Mahalanobis distance


class _Surfaces(Module):
    runs: Runs
    component: Conditioned
    noise: Noise
    shift: Float[Array, "2 knots"] | None

    @property
    def link(self) -> Link:
        own = self.component.link
        return own if self.shift is None else ShiftedLink(own.centre, own.scale, own, self.shift)

    def on(self, grid: Float[Array, "d q"]) -> GridPaths:
        return make_paths(self.component, self.runs, grid, self.noise)

    def spread(self, unit: Float[Array, "m d"]) -> Float[Array, ""]:
        variances = self.component.at(self.runs, unit).variance(1.0)
        return 2 * jnp.sqrt(self.component.variance * jnp.mean(variances))


class Exact(Module):
    """`Predictor` describes the methods."""

    mixture: Mixture

    @property
    def runs(self) -> Runs:
        return self.mixture.runs

    @property
    def draws(self) -> int:
        return len(self.mixture.weights)

    def predict(self, x: Float[Array, "m d"], include_nugget: bool) -> Prediction:
        return pointwise.predict(self.mixture, x, include_nugget)

    def sample(
        self, key: PRNGKeyArray, x: Float[Array, "m d"], count: int, include_nugget: bool
    ) -> Float[Array, "count m"]:
        return sample(self.mixture, key, x, count, include_nugget, self._own(x, include_nugget))

    def tables(self, x: Float[Array, "m d"], include_nugget: bool) -> tuple[Table, Table]:
        return pointwise.tables(self.mixture, x, include_nugget)

    def checked_rows(self, count: int) -> Int[np.ndarray, " m"]:
        runs = on_host(self.runs)
        if runs.other_levels is None:
            return np.arange(count)
        return np.flatnonzero(runs.judged[runs.original][:count])

    def leave_one_out(self, rows: Int[np.ndarray, " m"]) -> Prediction:
        return pointwise.leave_one_out(self.mixture, rows)

    def near(self, x: Float[Array, "m d"]) -> Mixture:
        return self.mixture

    def check(self, level: float) -> Check:
        return check(self.mixture, left_out(self.mixture), level)

    def joint_errors(
        self, x: Float[Array, "m d"], y: Float[Array, " m"], key: PRNGKeyArray
    ) -> tuple[Float[Array, "1+replicates m"], Float[Array, "m m"]]:
        return joint_errors(self.mixture, x, y, key, self._own(x, True))

    def average(self, over: Measure, points: Float[Array, "M d"]) -> Marginals:
        plain = _average(self.mixture, over, points)
        if self.mixture.local_variance is None:
            return plain
        x = on_host(from_unit(self.runs.domain, points[:POINTS]))
        return corrected(self.mixture, plain, self.tables(x, True), self._plain.tables(x, True))

    def surfaces(
        self, random: np.random.Generator, nodes: int, count: int
    ) -> Iterator[tuple[int, _Surfaces]]:
        rounds = min(count, max(self.draws, LEAST_ROUNDS))
        each, degrees = -(-count // rounds), float(self.mixture.student.degrees)
        components, runs = jax.device_get((self.mixture.components, self.runs))
        ratio, shift = (1.0, None) if self.mixture.local_variance is None else self._on_average()
        for chosen in self._evenly(rounds):
            noise = Noise.draw(random, self.runs, nodes, degrees, each)
            noise = noise._replace(stretch=ratio * noise.stretch)
            yield each, _Surfaces(runs, member(components, chosen), noise, shift)

    def thinned(self, draws: int) -> "Exact":
        if self.draws <= draws:
            return self
        components = member(jax.device_get(self.mixture.components), self._evenly(draws))
        weights = cast(Array, np.full(draws, 1 / draws))
        return Exact(dataclasses.replace(self.mixture, components=components, weights=weights))

    @property
    def _plain(self) -> "Exact":
        return Exact(dataclasses.replace(self.mixture, local_variance=None))

    def _on_average(self) -> tuple[float, Float[Array, "2 knots"] | None]:
        """The local variance as a sum of products can take it: one factor on the variance, and
        any shift of the mean as a function of the mean."""
        x = from_unit(self.runs.domain, sobol_probabilities(self.runs.x.shape[1])[:POINTS])
        own, plain = (np.mean(one.tables(on_host(x), True), axis=2) for one in (self, self._plain))
        ratio, shifts = np.mean(own[1] ** 2) / (np.mean(plain[1] ** 2) + 1e-300), own[0] - plain[0]
        if not self.mixture.local_variance.sharpens:  # type: ignore[union-attr]
            return ratio, None
        bins = np.argsort(plain[0]).reshape(64, -1)
        return ratio, np.stack([plain[0][bins], shifts[bins]]).mean(axis=2)

    def _own(self, x: Float[Array, "m d"], include_nugget: bool) -> Tables:
        return self.tables(x, include_nugget) if self.mixture.is_recalibrated else None

    def _evenly(self, count: int) -> Int[np.ndarray, " count"]:
        """The components at equal steps of their total weight."""
        return np.searchsorted(np.cumsum(self.mixture.weights), (np.arange(count) + 0.5) / count)


sample = hot_jit(Mixture.sample, static=("count",))
_average = hot_jit(mean_posterior)


@hot_jit
def joint_errors(
    mixture: Mixture, x: Float[Array, "m d"], y: Float[Array, " m"], key: PRNGKeyArray, own: Tables
) -> tuple[Float[Array, "1+replicates m"], Float[Array, "m m"]]:
    """The errors of y and of replicates of it, and their covariance by the law of total variance.

    Under an output transform they are on the latent scale of the draw with the median exponent,
    to which the delta method carries the others.
    """
    runs, links = mixture.runs, mixture.components.link
    exponents = getattr(links, "exponent", links.scale)
    common: Link = member(links, jnp.argsort(exponents)[len(exponents) // 2])

    def moments(index: Array) -> tuple[Array, Array]:
        location, covariance, scales = mixture.joint(index, x, True, own)
        link = member(links, index)
        median = link.inverse(location)
        scales *= jnp.exp(common.log_slope(median) - link.log_slope(median))
        return common.forward(median), mixture.student.variance * scales[
            :, None
        ] * covariance * scales

    each = 8 * len(x) * (len(x) + len(runs.y)) * (4 + x.shape[1])
    means, covariances = batch_map(moments, jnp.arange(len(exponents)), each)
    mean = mixture.weights @ means
    between = (means - mean).T * mixture.weights @ (means - mean)
    outputs = jnp.vstack([y, mixture.sample(key, x, REPLICATES, True, own)])
    return common.forward(outputs) - mean, jnp.tensordot(mixture.weights, covariances, 1) + between
