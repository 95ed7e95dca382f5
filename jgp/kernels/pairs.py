"""Sets of pairs of sites, laid out so that differences need no gather and no scatter.

Coordinates lie along the last axis, so a leading axis of inputs may be mapped over.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Between(eqx.Module):
    """Each of m sites with each of n others."""

    first: Float[Array, "*d m"]
    second: Float[Array, "*d n"]

    def differences(self) -> Float[Array, "*d pairs"]:
        difference = self.first[..., :, None] - self.second[..., None, :]
        return difference.reshape(*self.first.shape[:-1], -1)


class Within(eqx.Module):
    """Each pair of n sites once, for even n, in two squares of side n/2.

    One square holds the pairs inside the first half below its diagonal, and those inside the
    second half above it. The other holds the pairs across the halves. LAPACK's rectangular full
    packed format has the same plan.
    """

    sites: Float[Array, "*d n"]

    def differences(self) -> Float[Array, "*d pairs"]:
        first, second = jnp.split(self.sites, 2, axis=-1)
        inside = jnp.where(
            jnp.tri(first.shape[-1], dtype=bool).ravel(),
            Between(first, first).differences(),
            Between(second, second).differences(),
        )
        return jnp.concatenate([inside, Between(second, first).differences()], axis=-1)


Pairs = Between | Within


def unpack(values: Float[Array, " pairs"], diagonal: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The symmetric matrix with the given diagonal and one value for each pair of `Within`."""
    half = len(diagonal) // 2
    inside, across = values.reshape(2, half, half)
    below, flipped = jnp.tri(half, dtype=bool), inside.T
    first, second = jnp.where(below, inside, flipped), jnp.where(below, flipped, inside)
    matrix = jnp.block([[first, across.T], [across, second]])
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal, matrix)


def pack(
    first: Float[Array, "h h"], across: Float[Array, "h h"], second: Float[Array, "h h"]
) -> Float[Array, " pairs"]:
    """One value for each pair of `Within`, from the lower blocks of a symmetric matrix."""
    half = len(first)
    inside = jnp.where(jnp.tri(half, dtype=bool), first, second)
    inside = jnp.where(jnp.eye(half, dtype=bool), 0.0, inside)  # these slots hold no pair
    return jnp.concatenate([inside.ravel(), across.ravel()])
