"""A variance that is local: wide where nearby runs were hard to predict, and else narrow. Pure.

One σ² for the whole box lets a jump in one place widen every interval. Here σ² is multiplied by a
kernel smoother of the squared leave-one-out scores, whose weights fall as a power of the distance.

The scores are also smoothed against the prediction, which corrects the mean as well. That sharpens
the steps of an output with plateaus, which any smooth process rounds off.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtri

from jgp.kernels import Factor
from jgp.model.legacy import ridge_metric
from jgp.model.neighbours import embed, squared_distances
from jgp.model.runs import Runs

Scalar = Float[Array, ""]
Each = Float[Array, " N"]

POWERS = 2.0 ** np.arange(4)  # of the squared distance
FLOORS = np.array([1.0, 0.5, 0.2, 0.05, 0.005, 0.0001])  # The first is one σ² everywhere.
RANK = 4  # A run's spacing is the distance to its neighbour of this rank.
REACH = 5.0  # spacings, beyond which a run no longer vouches for a small variance
ALIKE = 0.1  # of the spread of the predictions: how near two must be to inform each other
PRIOR_RUNS = 2.0  # runs' worth of belief that the prediction's size tells nothing
LEVEL = 0.95


class Settings(NamedTuple):
    """What a `LocalVariance` chooses. They are saved, since rounding could tip the choice."""

    power: Scalar
    floor: Scalar
    sharpens: Scalar


class LocalVariance(eqx.Module):
    """Build it with `LocalVariance.of`.

    Attributes:
        kernel, along: what measures nearness, and the weights of any ridge, which does so too.
        spacings, squares: for each run, its squared spacing and its squared score.
        floor: the share of the variance that is the same everywhere.
        means, scores: each run's prediction, and its score under the variance of its place.
        sharpens: 1 if those correct the prediction, and else 0.
        gains: what makes the runs' own intervals cover as they should, before and after that.
        cross_fitted: for each run, that last gain as the other half of the runs gives it.
        typical: the most by which noise is multiplied. If it sharpens, that is the runs' median.
    """

    kernel: Factor
    along: Float[Array, " d"] | None
    places: Float[Array, "N e"]
    spacings: Float[Array, " N"]
    squares: Float[Array, " N"]
    counted: Bool[Array, " N"]
    power: Scalar
    floor: Scalar
    means: Float[Array, " N"]
    scores: Float[Array, " N"]
    sharpens: Scalar
    gains: Float[Array, " 2"]
    cross_fitted: Float[Array, " N"]
    typical: Scalar

    @classmethod
    def of(
        cls,
        kernel: Factor,
        runs: Runs,
        means: Each,
        scores: Each,
        widths: Each,
        given: Settings | None,
    ) -> "LocalVariance":
        """With the `given` settings, or those that give the left-out runs the best CRPS.

        `widths` are the standard deviations of those predictions, in y.
        """
        along = ridge_metric(kernel, runs)
        places = _places(kernel, along, runs.x)
        counted = runs.measured & jnp.isfinite(scores + means + widths)
        means, scores, widths = (jnp.where(counted, own, 0.0) for own in (means, scores, widths))
        distances, one = squared_distances(places, places), jnp.ones(())
        apart = jnp.where(counted & (runs.site[:, None] != runs.site), distances, 1e30)
        spacings = jnp.full(len(scores), 1e-20)
        for _ in range(RANK):  # Sorting would take ten times as long.
            spacings = jnp.min(jnp.where(apart > (1 + 1e-6) * spacings[:, None], apart, 1e30), 1)
        blank = counted, one, one, means, scores, one, one, one, one
        self = cls(kernel, along, places, spacings, scores**2, *blank)

        rows, smoothed = jnp.arange(len(scores)), []
        weights, variances = self._weighted(distances, rows)
        for _ in POWERS:
            smoothed.append(jnp.sum(weights * variances, axis=1) / jnp.sum(weights, axis=1))
            weights **= 2
        powers, floors = (jnp.ravel(own) for own in np.meshgrid(POWERS, FLOORS, indexing="ij"))
        each = jnp.repeat(jnp.stack(smoothed), len(FLOORS), axis=0)
        stretches = jnp.sqrt(floors[:, None] + (1 - floors[:, None]) * each)
        gains = gain(scores / stretches, counted)
        index = jnp.argmin(normal_crps(scores, gains[:, None] * stretches) @ widths)
        if given is not None:
            index = jnp.argmax((powers == given.power) & (floors == given.floor))
        stretch = gains[index] * stretches[index]
        self = dataclasses.replace(
            self, power=powers[index], floor=floors[index], scores=scores / stretch
        )
        shift, ratio = self._by_prediction(means, rows)
        errors = jnp.stack([scores, scores - shift * stretch])
        losses = normal_crps(errors, jnp.stack([stretch, stretch * ratio])) @ widths
        sharpens = (losses[1] < 0.98 * losses[0]) & (runs.replicates is None)
        sharpens = sharpens if given is None else given.sharpens > 0
        own = stretches[index] * jnp.where(sharpens, ratio, 1.0)
        gains = jnp.stack([gains[index], gain(final := errors[1 * sharpens] / own, counted)])
        typical = gains[1] * jnp.nanmedian(jnp.where(counted, own, jnp.nan))
        typical = jnp.where(sharpens, typical, jnp.inf)
        self = dataclasses.replace(self, sharpens=1.0 * sharpens, gains=gains, typical=typical)
        return dataclasses.replace(self, cross_fitted=cross_fitted_gain(final, counted))

    def __call__(
        self,
        unit: Float[Array, "m d"],
        means: Float[Array, " m"],
        without: Int[Array, " m"] | None = None,
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """At scaled points with these latent means, each `without` one run: a shift of the mean
        in standard deviations, and their multiplier."""
        distances = squared_distances(_places(self.kernel, self.along, unit), self.places)
        weights, variances = self._weighted(distances, without)
        weights = jnp.exp(self.power * jnp.log(weights))
        smoothed = jnp.sum(weights * variances, axis=1) / jnp.sum(weights, axis=1)
        stretch = jnp.sqrt(self.floor + (1 - self.floor) * smoothed)
        shift, ratio = self._by_prediction(means, without)
        shift *= self.sharpens * self.gains[0] * stretch
        last = self.gains[1] if without is None else self.cross_fitted[without]
        return shift, last * stretch * ratio**self.sharpens

    def _by_prediction(
        self, means: Float[Array, " m"], without: Int[Array, " m"] | None
    ) -> tuple[Array, Array]:
        """The mean and the standard deviation of the scores of runs with such a prediction."""
        width = ALIKE * jnp.sqrt(jnp.var(self.means, where=self.counted) + 1e-100)
        weights = jnp.exp(-(((means[:, None] - self.means) / width) ** 2) / 2) * self._counting(
            without
        )
        total = jnp.sum(weights, axis=1) + PRIOR_RUNS
        shift = weights @ self.scores / total
        return shift, jnp.sqrt((weights @ self.scores**2 + PRIOR_RUNS) / total - shift**2)

    def _counting(self, without: Int[Array, " m"] | None) -> Bool[Array, "#m N"]:
        if without is None:
            return self.counted[None]
        return self.counted & (jnp.arange(len(self.counted)) != without[:, None])

    def _weighted(
        self, distances: Float[Array, "m N"], without: Int[Array, " m"] | None
    ) -> tuple[Array, Array]:
        """Each run's weight at a power of 1, and its estimate of the variance."""
        softened = jnp.where(self._counting(without), distances + self.spacings / RANK, 1e60)
        nearness = 1 / (1 + jnp.minimum(distances / (REACH**2 * self.spacings), 1e6) ** 4)
        variances = self.squares + (1 - nearness) * jnp.maximum(1 - self.squares, 0)
        return jax.lax.stop_gradient(jnp.min(softened, 1, keepdims=True)) / softened, variances


def gain(scores: Float[Array, "*c m"], counted: Bool[Array, " m"]) -> Float[Array, "*c"]:
    """What standard deviations must be multiplied by, for their intervals to hold these scores."""
    sizes = jnp.sort(jnp.where(counted, jnp.abs(scores), 1e30), axis=-1)
    needed = sizes[..., jnp.minimum(jnp.ceil(LEVEL * counted.sum()), counted.sum() - 1).astype(int)]
    return jnp.where(counted.sum() < 20, 1.0, jnp.clip(needed / ndtri((1 + LEVEL) / 2), 0.5, 1e3))


def cross_fitted_gain(scores: Float[Array, " m"], counted: Bool[Array, " m"]) -> Float[Array, " m"]:
    """For each run, the `gain` of the other half. A check by a run's own gain could not fail."""
    half = np.arange(len(scores)) % 2
    return jnp.stack([gain(scores, counted & (half != own)) for own in (0, 1)])[half]


def _places(
    kernel: Factor, along: Float[Array, " d"] | None, unit: Float[Array, "m d"]
) -> Float[Array, "m e"]:
    own = embed(kernel, unit)
    return own if along is None else jnp.column_stack([own, unit @ along])


def normal_crps(error: Array, spread: Array) -> Array:
    """That of a normal distribution (Gneiting and Raftery, 2007, section 4.2)."""
    z = error / spread
    erf, bell = jax.scipy.special.erf(z / 2**0.5), jnp.exp(-(z**2) / 2)
    return spread * (z * erf + (2**0.5 * bell - 1) / np.pi**0.5)
