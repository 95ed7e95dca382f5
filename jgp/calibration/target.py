"""The posterior of the unknown inputs (Kennedy and O'Hagan, 2001, section 4). Pure.

    measurement = emulator(inputs, setting) + discrepancy(setting) + noise

All three are normal and are integrated out. The emulator is not changed by the measurements. Each
unknown has a standard normal coordinate, and values are measured in their stated noise.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.inputs.conditions import Term, holds
from jgp.kernels import Factor
from jgp.model.factorisation import cholesky, solve_lower
from jgp.model.links import Link
from jgp.model.posterior import Position, Scalar, possible
from jgp.prediction.marginals import safe_root
from jgp.prediction.mixture import Flag, Mixture
from jgp.priors import Normal

Points = Float[Array, "S d"]
Square = Float[Array, "M M"]

SCORES = np.linspace(-6, 6, 2401)  # at which each input's quantile is tabulated
# The median and the spread of the logarithm. Sizes are over the output's standard deviation, but
# that of noise which was stated is over the statement. The range is over that of the settings.
STATED_NOISE, UNSTATED_NOISE, DISCREPANCY, RANGE = (1.0, 1.2), (0.05, 2.0), (0.2, 1.2), (0.5, 0.6)


class Means(NamedTuple):
    """Scores of which only the mean is needed, stacked, and within that by draw."""

    kernel: Factor
    link: Link
    coefficients: Float[Array, "q K k"]
    kriging: Float[Array, "q K N"]


class Target(eqx.Module):
    """It has as much of `Posterior` as the inferences use.

    Attributes:
        quantiles, steps: each unknown input's value at the `SCORES`, and whether it is discrete.
        placing: puts the unknown inputs among the `settings`, which have zeros there.
        mixtures: stacks of emulators, whose covariances over the settings multiply the `shapes`.
        means: if given, these take the mixtures' place as what the `loadings` multiply.
        fixed: the covariance that no input changes.
        discrepancy: its covariance over the outputs, and `gaps` the settings' squared distances.
        noise: the prior of its size, unless that is known.
        leftover: the number, and the sum of squares, of any values that no input can move.
        birge_ratio: a factor on every error, for measurements that no input fits (Birge, 1932).
        correlation: of the noise, unless each value's is its own.
        failures: emulators that are positive where runs fail.
        conditions: those of a region.
    """

    quantiles: Float[np.ndarray | Array, "u scores"]
    steps: Bool[Array, " u"]
    placing: Float[np.ndarray | Array, "u d"]
    settings: Points
    setting: Int[np.ndarray | Array, " M"]
    mixtures: tuple[Mixture, ...]
    shapes: Float[np.ndarray | Array, "G M M"]
    means: Means | None
    loadings: Float[np.ndarray | Array, "q M"]
    values: Float[np.ndarray | Array, " M"]
    fixed: Square
    discrepancy: Square | None
    gaps: Square
    noise: Float[np.ndarray | Array, " 2"] | None
    leftover: Float[np.ndarray | Array, " 2"]
    include_nugget: Flag
    birge_ratio: Float[np.ndarray | Array, ""]
    correlation: Float[np.ndarray | Array, "M M"] | None
    failures: tuple[Mixture, ...]
    conditions: Term | None = eqx.field(static=True)

    @property
    def has_walls(self) -> bool:
        """Whether the prior falls to nothing at some edge."""
        return bool(self.failures) or self.conditions is not None

    @property
    def size(self) -> int:
        return len(self.steps) + (self.noise is not None) + 2 * (self.discrepancy is not None)

    @property
    def pinned(self) -> Position:
        return np.full(self.size, np.nan)  # type: ignore[return-value]

    @property
    def bytes_each(self) -> int:
        """Roughly what one evaluation with its gradient holds in memory."""
        scores = 0 if self.means is None else self.means.kriging.size
        runs = scores + sum(one.components.used.size for one in self.mixtures)
        return 64 * (runs * self.settings.size + (len(self.shapes) + 1) * self.fixed.size)

    def each_coordinate(self, describe: Callable[..., object]) -> np.ndarray:
        return np.full(self.size, describe(SimpleNamespace(name="", prior=Normal(0.0, 1.0))))

    def effective(self, position: Float[Array, "*draws p"]) -> Float[Array, "*draws p"]:
        return position

    def inputs(self, position: Position) -> Float[Array, " u"]:
        place = (position[: len(self.steps)].clip(-6, 6 - 1e-9) + 6) / (SCORES[1] - SCORES[0])
        place = jnp.where(self.steps, jnp.round(place), place)
        index = jnp.minimum(jnp.floor(place).astype(int), len(SCORES) - 2)
        low, high = (self.quantiles[jnp.arange(len(index)), index + side] for side in (0, 1))
        return low + (place - index) * (high - low)

    def sizes(self, position: Position) -> Float[Array, " 3"]:
        """Those of the noise and of the discrepancy, and the range of the discrepancy."""

        def value(prior: tuple[float, float] | np.ndarray | Array, index: int) -> Scalar:
            return prior[0] * jnp.exp(prior[1] * position[index])

        noise = 1.0 if self.noise is None else value(self.noise, len(self.steps))
        if self.discrepancy is None:
            return jnp.array([noise, 0.0, 1.0])
        return jnp.array([noise, value(DISCREPANCY, -2), value(RANGE, -1)])

    def residuals(self, position: Position) -> tuple[Float[Array, " M"], Square]:
        """The measurements less the emulator's mean, and their covariance's Cholesky factor."""
        points = self._points(position)
        found = [jax.vmap(self._moments, (0, None))(one, points) for one in self.mixtures]
        means, covariances = map(jnp.concatenate, zip(*found, strict=True))
        if self.means is not None:
            means = self._means(self.means, points)
        noise, size, reach = self.sizes(position)
        covariance = jnp.sum(covariances[:, self.setting][:, :, self.setting] * self.shapes, axis=0)
        correlation = jnp.eye(len(self.values)) if self.correlation is None else self.correlation
        covariance += self.fixed + noise**2 * correlation
        if self.discrepancy is not None:
            covariance += size**2 * self.discrepancy * jnp.exp(-self.gaps / (2 * reach**2))
        covariance += jnp.diag(1e-10 * jnp.diag(covariance))
        return self.values - jnp.sum(means[:, self.setting] * self.loadings, 0), cholesky(
            covariance
        )

    def misfit(self, position: Position) -> tuple[Scalar, Scalar]:
        """χ², and the logarithm of the determinant that goes with it."""
        residuals, lower = self.residuals(position)
        (count, squares), noise = self.leftover, self.sizes(position)[0]
        whitened, logs = solve_lower(lower, residuals), jnp.sum(jnp.log(jnp.diag(lower)))
        return whitened @ whitened + squares / noise**2, 2 * (logs + count * jnp.log(noise))

    def log_density(self, position: Position) -> Scalar:
        squares, log_determinant = self.misfit(position)
        squares /= self.birge_ratio**2
        return possible(
            -(squares + log_determinant + position @ position) / 2 + self.log_allowed(position)
        )

    def log_allowed(self, position: Position) -> Scalar:
        """The factor on the prior: the chance that every run succeeds, or 0 if that is unlikely or
        a condition fails."""
        points, chance = self._points(position), jnp.ones(())
        for one in self.failures:
            chances = one.marginals(*one.predict(points, True)).cdf(jnp.zeros(len(points)))
            chance = jnp.minimum(chance, chances.min())
        is_legal = True if self.conditions is None else holds(self.conditions, points).all()
        return jnp.where(is_legal & (chance > 0.5), jnp.log(jnp.maximum(chance, 0.5)), -jnp.inf)

    def _points(self, position: Position) -> Points:
        return self.settings + self.inputs(position) @ self.placing

    def _moments(self, mixture: Mixture, points: Points) -> tuple[Float[Array, " S"], Array]:
        """An output's mean and covariance. Two nodes carry each draw through its transform."""
        location, scale = mixture.predict(points, self.include_nugget)
        scale *= jnp.sqrt(jnp.minimum(mixture.student.variance, 3.0))
        link = mixture.components.link.around(location, scale)
        low, high = (link.clip(link.inverse(location + side * scale)) for side in (-1, 1))
        mean = (low + high) / 2 @ mixture.weights
        std = safe_root(
            ((low - mean[:, None]) ** 2 + (high - mean[:, None]) ** 2) / 2 @ mixture.weights
        )
        if len(points) == 1:
            return mean, std[:, None] ** 2
        covariance = mixture.joint(jnp.zeros((), int), points, self.include_nugget, None)[1]
        # Rounding rules the correlations of errors that are nearly nothing.
        std /= jnp.sqrt(jnp.diag(covariance))
        return mean, std[:, None] * (
            0.99 * covariance + 0.01 * jnp.diag(jnp.diag(covariance))
        ) * std

    def _means(self, means: Means, points: Points) -> Float[Array, "q S"]:
        runs = jax.tree.map(lambda leaf: leaf[0], self.mixtures[0].runs)
        unit = runs.domain.to_unit(points)

        def mean(one: Means) -> Float[Array, " S"]:
            latent = (
                runs.basis(unit) @ one.coefficients + runs.cross(one.kernel, unit) @ one.kriging
            )
            return one.link.inverse(latent)

        return jnp.mean(jax.vmap(jax.vmap(mean))(means), axis=1)
