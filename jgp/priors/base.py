"""What a prior is: an increasing map from a normal coordinate to the parameter."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jgp.runtime.errors import InputError
from jgp.runtime.settings import Settings

Parameter = Any
"""A number, one number for each input, or a `Prior`."""


class Prior(Settings):
    """The law of `value(u)`, where the unconstrained coordinate u is N(0, spread²).

    Optimisers and samplers move u. Wherever the data say nothing the posterior is then normal,
    not a long flat shelf.

    Attributes:
        shared: one value serves every input.
        pooling: the correlation of u between inputs, by which they borrow from one another.
    """

    shared: bool = dataclasses.field(default=False, kw_only=True)
    pooling: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if not 0 <= self.pooling < 1:
            raise InputError(f"pooling must be at least 0 and below 1, not {self.pooling}.")
        if not (self.spread > 0 and self.support[0] < self.support[1]):
            raise InputError(f"{self} is empty: it needs a positive width, and low below high.")

    @property
    def spread(self) -> float:
        """The standard deviation of u, chosen so that a step of 1 is a moderate change."""
        return 2.0

    @property
    def start(self) -> float:
        """The u around which searches and chains begin. By default it is the median."""
        return 0.0

    @property
    def support(self) -> tuple[float, float]:
        """The least and greatest values."""
        return 0.0, math.inf

    def value(self, coordinate: Float[Array, " k"]) -> Float[Array, " k"]:
        """The parameter at the given coordinates."""
        raise NotImplementedError

    def unit(self, x: Float[Array, "n d"]) -> Float[Array, ""] | float:
        """A multiplier of `value` that may depend on the scaled design."""
        return 1.0

    def log_density(self, coordinate: Float[Array, " k"]) -> Float[Array, ""]:
        """The log density of the coordinates, up to a constant."""
        standard = coordinate / self.spread
        common = self.pooling / (1 + (len(standard) - 1) * self.pooling) * jnp.sum(standard) ** 2
        return -(jnp.sum(standard**2) - common) / (2 * (1 - self.pooling))


class QuantilePrior(Prior):
    """A prior given by its inverse distribution function. Subclass it to add your own."""

    def quantile(self, below: Float[Array, " k"], above: Float[Array, " k"]) -> Float[Array, " k"]:
        """The value with probability `below` under it. `above` is 1 − below, without rounding."""
        raise NotImplementedError

    def value(self, coordinate: Float[Array, " k"]) -> Float[Array, " k"]:
        standard = jnp.clip(coordinate / self.spread, -37.0, 37.0)  # Φ underflows beyond
        tail = ndtr(jnp.where(standard < 0, standard, -standard))
        below = jnp.where(standard < 0, tail, 1 - tail)
        return self.quantile(below, jnp.where(standard < 0, 1 - tail, tail))
