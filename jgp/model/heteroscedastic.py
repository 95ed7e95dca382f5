"""Noise whose size varies over the inputs. Pure.

The logarithm of the nugget gains a smooth function of the inputs, as in hetGP (Binois, Gramacy and
Ludkovski, 2018). It is a sum of fixed features, whose weights are learned from the leave-one-out
errors between two fits (Kersting et al., 2007). Saved weights mean these very features.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.model.factorisation import cholesky, solve_lower
from jgp.runtime.modules import Module

Weights = Float[Array, " features"]

WAVES = 48  # features of all the inputs together
ROUNDS = 24
WIDEST = 14.0  # the logarithm of the nugget moves no further than this


class Heteroscedastic(Module):
    """The noise of a model whose nugget varies. Weights of 0 leave it the same everywhere."""

    _weights: Weights

    @classmethod
    def none(cls, inputs: int) -> "Heteroscedastic":
        return cls(jnp.zeros(len(_feature_groups(inputs))))

    def __call__(self, unit: Float[Array, "m d"]) -> Float[Array, " m"]:
        """The factor on the nugget at scaled points."""
        return jnp.exp(_log_shares(self._weights, unit))


def learn(
    unit: Float[Array, "N d"],
    before: Heteroscedastic,
    squares: Float[Array, "terms N"],
    degrees: Float[Array, "terms N"],
    noise_share: Float[Array, "terms N"],
) -> tuple[Heteroscedastic, Float[Array, ""]]:
    """The most probable weights, and the log of the evidence for them over even noise.

    Under the weights from `before`, each of the `squares` is χ² with its `degrees` of freedom, and
    `noise_share` of it is noise. Each group's prior variance follows MacKay's (1992) rule.
    """
    features, groups = _features(unit), _feature_groups(unit.shape[1])
    features = jnp.column_stack([features, jnp.ones(len(unit))])  # The nugget sets the level.
    members, old = np.eye(groups.max() + 1)[groups], _log_shares(before._weights, unit)

    def fit(change: Float[Array, " N"]) -> tuple[Array, Array, Array]:
        """The log likelihood, and for each run its slope and its information."""
        noise = noise_share * jnp.exp(jnp.clip(change, -30, 30))
        total = 1 - noise_share + noise
        slopes = (squares / total - degrees) * noise / total / 2
        # Where a square is large, the observed information keeps the step short.
        information = (
            jnp.maximum(degrees, (degrees + squares / total) / 2) * (noise / total) ** 2 / 2
        )
        height = -jnp.sum(degrees * jnp.log(total) + squares / total) / 2
        return height, slopes.sum(axis=0), information.sum(axis=0)

    def improve(state: tuple, _: None) -> tuple[tuple, Array]:
        weights, variances = state
        prior = jnp.append(1 / (members @ variances), 0.01)
        height, slopes, information = fit(features @ weights - old)
        root = cholesky(features.T * information @ features + jnp.diag(prior))
        whitening = solve_lower(root, jnp.eye(len(root)))
        occam = jnp.sum(jnp.log(jnp.diag(root) / jnp.sqrt(prior))[:-1])
        evidence = height - prior @ weights**2 / 2 - occam
        step = whitening.T @ (whitening @ (slopes @ features - prior * weights))
        weights += step / jnp.maximum(1.0, jnp.max(jnp.abs(features @ step)) / 2)
        determined = (1 - prior * jnp.sum(whitening**2, axis=0))[:-1] @ members
        variances = (weights[:-1] ** 2 @ members + 1e-6) / (determined + 0.01)
        return (weights, jnp.minimum(variances, 100.0)), evidence

    first = jnp.append(before._weights, 0.0), jnp.ones(members.shape[1])
    (weights, _), evidence = jax.lax.scan(improve, first, length=ROUNDS)
    even = jnp.max(jax.vmap(lambda level: fit(level - old)[0])(jnp.linspace(-2, 2, 41)))
    return Heteroscedastic(weights[:-1]), evidence[-1] - even


def _feature_groups(inputs: int) -> np.ndarray:
    """Each input has its own features, and the last group is of all of them together."""
    return np.append(np.tile(np.arange(inputs), 1 + _cosines(inputs)), np.full(WAVES, inputs))


def _log_shares(weights: Weights, unit: Float[Array, "m d"]) -> Float[Array, " m"]:
    return WIDEST * jnp.tanh(_features(unit) @ weights / WIDEST)


def _cosines(inputs: int) -> int:
    return 8 if inputs <= 16 else 2


def _features(unit: Float[Array, "m d"]) -> Float[Array, "m features"]:
    unit, inputs = jnp.clip(unit, 0.0, 1.0), unit.shape[1]
    orders = np.arange(1, 1 + _cosines(inputs))[:, None]
    cosines = jnp.cos(np.pi * orders * unit[:, None]) / np.maximum(orders / 2, 1) ** 2
    # Roots of primes spread the frequencies evenly, and owe nothing to a generator's version.
    spread = np.outer(np.arange(1, WAVES + 1), np.sqrt(_primes(inputs + 1))) % 1
    frequencies = 16 * (spread[:, 1:] - 0.5) / inputs**0.5
    waves = jnp.cos(unit @ frequencies.T + 2 * np.pi * spread[:, 0]) * (2 / WAVES) ** 0.5
    return jnp.hstack([2 * unit - 1, cosines.reshape(len(unit), -1), waves * (inputs > 1)])


def _primes(count: int) -> np.ndarray:
    numbers = np.arange(2, 10 * count + 2)
    return np.array([n for n in numbers if (n % numbers[: int(n**0.5) - 1]).all()][:count])
