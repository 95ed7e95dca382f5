"""Sets of pairs of sites, laid out so that differences need no gather and no scatter.

Coordinates lie along the last axis, so a leading axis of inputs may be mapped over.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

Table = Float[Array, "rows columns"]
"""One value for each pair: m by n for `Between`, and a single row for `Within`."""


class Between(eqx.Module):
    """Each of m sites with each of n others."""

    first: Float[Array, "*d m"]
    second: Float[Array, "*d n"]

    def differences(self) -> Float[Array, "*d m n"]:
        return self.first[..., :, None] - self.second[..., None, :]

    def grid(self) -> "Between":
        return self


class _Folded(eqx.Module):
    """The pairs of one set on and below the diagonal, and those of another above it."""

    below: Between
    above: Between

    def differences(self) -> Float[Array, "*d m n"]:
        below, above = self.below.differences(), self.above.differences()
        return jnp.where(jnp.tri(below.shape[-2], below.shape[-1], dtype=bool), below, above)


class Within(eqx.Module):
    """Each pair of n sites once, for even n, in two squares of side n/2.

    One square holds the pairs inside the first half below its diagonal, and those inside
    the second half above it. The other holds the pairs across the halves. LAPACK's
    rectangular full packed format has the same plan.
    """

    sites: Float[Array, "*d n"]

    def differences(self) -> Float[Array, "*d 1 pairs"]:
        first, second = jnp.split(self.sites, 2, axis=-1)
        inside = _Folded(Between(first, first), Between(second, second))
        return _one_row(inside.differences(), Between(second, first).differences())

    def grid(self) -> _Folded:
        """The same pairs in n rows, in a form that stays vectorised when fused into a reader."""
        first, second = jnp.split(self.sites, 2, axis=-1)
        return _Folded(Between(self.sites, first), Between(jnp.tile(second, 2), second))


Pairs = Between | Within


def combine(weights: Float[Array, " d"], tables: Float[Array, "d rows columns"]) -> Table:
    """Σ weight·table, as a matrix-vector product: both it and its transpose run at full speed."""
    return (weights @ tables.reshape(len(weights), -1)).reshape(tables.shape[1:])


def unpack(values: Table, diagonal: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The symmetric matrix with the given diagonal and one value for each pair of `Within`."""
    inside, across = values.reshape(2, len(diagonal) // 2, -1)
    below, flipped = jnp.tri(len(inside), dtype=bool), inside.T
    first, second = jnp.where(below, inside, flipped), jnp.where(below, flipped, inside)
    matrix = jnp.block([[first, across.T], [across, second]])
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal, matrix)


def pack(
    first: Float[Array, "h h"], across: Float[Array, "h h"], second: Float[Array, "h h"]
) -> Table:
    """One value for each pair of `Within`, from the lower blocks of a symmetric matrix."""
    half = len(first)
    inside = jnp.where(jnp.tri(half, dtype=bool), first, second)
    inside = jnp.where(jnp.eye(half, dtype=bool), 0.0, inside)  # these slots hold no pair
    return _one_row(inside, across)


def _one_row(
    inside: Float[Array, "*d h h"], across: Float[Array, "*d h h"]
) -> Float[Array, "*d 1 pairs"]:
    """XLA vectorises badly across a reshape, so the only one follows this copy."""
    return jnp.concatenate([inside, across], axis=-2).reshape(*inside.shape[:-2], 1, -1)
