"""What further runs would teach an emulator, by block updates of its factorisations. Pure.

Given the old runs, new ones have covariance Q₁ = R_new − C R_old⁻¹ Cᵀ (Harari), so only Q₁ is
factorised. IMSPE is a mean over reference points of whitened covariances. The closed form, through
R⁻¹ and ∫ r rᵀ, loses every digit on the emulator of a smooth simulator.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jgp.design.box import JITTER
from jgp.design.criteria import Scalar, Sites
from jgp.model.conditioning import Conditioned, Projection
from jgp.model.factorisation import cholesky, solve_lower
from jgp.model.likelihood import rows_of
from jgp.model.runs import Runs
from jgp.runtime.batching import batch_map


class Located(eqx.Module):
    """Scaled points, with what one draw's runs say about them."""

    unit: Float[Array, "m d"]
    projection: Projection


class Draw(eqx.Module):
    """One posterior draw of one output's emulator. Covariances are over its σ²."""

    runs: Runs
    process: Conditioned

    @property
    def noise(self) -> Scalar:
        """What a new run adds to its own variance. Heteroscedastic noise is taken at its mean."""
        process, runs = self.process, self.runs
        nuggets = rows_of(process.model, runs)[1] + jnp.zeros_like(runs.y)
        noise = jnp.mean(nuggets, where=runs.measured)
        noise += max(process.model.jitter, JITTER)
        if runs.noise is not None:
            latent = runs.noise * jnp.exp(2 * process.link.log_slope(runs.y))
            noise += jnp.mean(latent, where=runs.used) / process.model.variance
        return jnp.asarray(noise)

    def locate(self, unit: Sites) -> Located:
        return Located(unit, self.process.at(self.runs, unit))

    def covariance(self, first: Located, second: Located) -> Float[Array, "m n"]:
        left, right = first.projection, second.projection
        prior = self.process.model.kernel.cross(first.unit, second.unit)
        return prior - left.explained.T @ right.explained + left.trend.T @ right.trend

    def root(self, new: Located) -> Float[Array, "m m"]:
        """The Cholesky factor of Q₁."""
        return cholesky(self.covariance(new, new) + self.noise * jnp.eye(len(new.unit)))

    def worth(self, reference: Located) -> Float[Array, " m"]:
        """The variance of y, as a share of its spread, for each unit of latent covariance.

        The delta method carries it through the output transform.
        """
        location, variance = reference.projection.mean, self.process.variance
        spread = jnp.sqrt(variance * reference.projection.variance(1.0))
        link = self.process.link.around(location, spread)
        log_slope = link.log_slope(link.clip(link.inverse(location)))
        stretch = jnp.exp(-2 * (log_slope + jnp.log(self.runs.scale)))
        stretch *= link.chance_inside(location, spread)
        return jnp.where(self.runs.exact, 1e-30, variance) * stretch


class Lookahead(eqx.Module):
    """K draws of one form, stacked. With no reference points, the criterion is entropy."""

    draws: Draw
    reference: Located | None
    worth: Float[Array, "K M"] | None

    @classmethod
    def of(cls, draws: Draw, reference: Sites | None) -> "Lookahead":
        if reference is None:
            return cls(draws, None, None)

        def prepare(draw: Draw) -> tuple[Located, Array]:
            located = draw.locate(reference)
            return located, draw.worth(located) / len(reference)

        return cls(draws, *batch_map(prepare, draws, 64 * reference.size * draws.runs.x.shape[1]))

    def losses(self, unit: Sites) -> Float[Array, " K"]:
        """After runs at these sites: each draw's IMSPE, or its −log|Q₁|/n."""

        @jax.checkpoint
        def after(one: Lookahead) -> Scalar:
            draw = one.draws
            new = draw.locate(unit)
            root = draw.root(new)
            if one.reference is None or one.worth is None:
                return -2 * jnp.mean(jnp.log(jnp.diag(root)))
            learned = solve_lower(root, draw.covariance(new, one.reference))
            left = one.reference.projection.variance(1.0) - jnp.sum(learned**2, axis=0)
            return one.worth @ (jnp.maximum(left, 0.0) + 1e-16)

        return batch_map(after, self, self._bytes_each(len(unit)))

    def at(self, candidates: Float[Array, "C d"]) -> tuple[Located, tuple[Array | None, ...]]:
        """With their variances, their covariances with the reference, its worth, and the noise."""

        def locate(one: Lookahead) -> tuple[Located, tuple[Array | None, ...]]:
            located = one.draws.locate(candidates)
            across = None if one.reference is None else one.draws.covariance(located, one.reference)
            return located, (located.projection.variance(1.0), across, one.worth, one.draws.noise)

        return batch_map(locate, self, self._bytes_each(len(candidates)))

    def _bytes_each(self, points: int) -> int:
        _, rows, inputs = self.draws.runs.x.shape
        columns = rows + (0 if self.worth is None else self.worth.shape[1])
        return 8 * (4 + inputs) * points * columns


def loss(outputs: Sequence[Lookahead], unit: Sites) -> Scalar:
    """The logarithm of the mean IMSPE, or the mean entropy criterion."""
    mean = jnp.mean(jnp.concatenate([one.losses(unit) for one in outputs]))
    return mean if outputs[0].reference is None else jnp.log(mean)


def choose(
    outputs: Sequence[Lookahead],
    candidates: Float[Array, "C d"],
    costs: Float[Array, " C"],
    free: Bool[Array, " C"],
    count: int,
    clear_of: Callable[[Array], Bool[Array, " C"]],
) -> Int[Array, " count"]:
    """The free candidate that gains most for its cost, `count` times, each `clear_of` the rest.

    Each choice is a rank-one update of the covariances. The index is −1 once none is free.
    """
    located, tables = zip(*(one.at(candidates) for one in outputs), strict=True)
    variance, across, worth, noise = jax.tree.map(lambda *parts: jnp.concatenate(parts), *tables)

    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def with_candidate(draw: Draw, located: Located, index: Array) -> Float[Array, " C"]:
        return draw.covariance(draw.locate(candidates[index][None]), located)[0]

    def step(state: tuple, turn: Array) -> tuple[tuple, Array]:
        variance, across, earlier, free = state
        total = jnp.maximum(variance, 0.0) + noise[:, None]
        gain = (
            jnp.log(total) if across is None else jnp.einsum("kcm,km->kc", across**2, worth) / total
        )
        index = jnp.argmax(jnp.where(free, jnp.mean(gain, axis=0) / costs, -jnp.inf))
        scale, each = total[:, index, None] ** -0.5, zip(outputs, located, strict=True)
        row = jnp.concatenate([with_candidate(one.draws, own, index) for one, own in each])
        row = scale * (row - jnp.einsum("kb,kbc->kc", earlier[:, :, index], earlier))
        if across is not None:
            across -= row[:, :, None] * (scale * across[:, index])[:, None]
        state = variance - row**2, across, earlier.at[:, turn].set(row), free & clear_of(index)
        return state, jnp.where(free[index], index, -1)

    earlier = jnp.zeros((len(noise), count, len(candidates)))
    return jax.lax.scan(step, (variance, across, earlier, free), jnp.arange(count))[1]
