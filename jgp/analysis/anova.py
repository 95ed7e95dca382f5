"""The analysis of variance of one sample path, under a product quadrature rule. Pure.

Effects are found as functions and then squared. The usual closed form, αᵀPα with α = R⁻¹z,
squares first, and so loses every digit when R is ill-conditioned, as it is for a smooth simulator.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jgp.model.links import Link
from jgp.model.runs import Runs
from jgp.model.trend import ConstantTrend, KnownMean
from jgp.prediction.paths import GridPaths

Lines = Float[Array, "d P q"]
"""For each input and each of P points, values as that input alone runs through its q nodes."""


class Anova(NamedTuple):
    """Shares of the variance, and E[y | xⱼ] at the nodes."""

    first_order: Float[Array, " d"]
    total: Float[Array, " d"]
    pairwise: Float[Array, "d d"]
    main_effects: Float[Array, "d q"]


def decompose(
    path: GridPaths,
    link: Link,
    runs: Runs,
    grid: Float[Array, "d q"],
    masses: Float[Array, "d q"],
    points: Int[Array, "d P"],
    spread: Float[Array, ""],
) -> Anova:
    """The shares of one path. `spread` is how far it may have strayed from the latent mean."""
    lines, exact = lines_of(path, runs, grid, points), None
    if type(link) is not Link:
        lines = (link.clip(link.around(lines, spread).inverse(lines)) - link.centre) / link.scale
    elif isinstance(runs.trend, ConstantTrend | KnownMean):
        exact = jax.tree.map(lambda own: own[None], _exact_effects(path, masses))
    parts, variance = covariances(lines[None], masses, points, exact)
    first, total, pairwise = (own[..., 0, 0] for own in parts[:3])
    share = jnp.where(runs.domain.active & (variance[0] > 1e-24), 1 / variance[0], 0.0)
    return Anova(
        first * share,
        jnp.minimum(total * share, 1.0),
        jnp.maximum(pairwise, 0.0) * jnp.minimum(share, share[:, None]),
        link.centre + link.scale * parts.main_effects[..., 0],
    )


def lines_of(
    path: GridPaths, runs: Runs, grid: Float[Array, "d q"], points: Int[Array, "d P"]
) -> Lines:
    factors = jnp.take_along_axis(path.tables, points[..., None], axis=1)
    process = jnp.einsum("jpr,jqr->jpq", _others(factors), path.tables * path.weights)
    unit = jnp.take_along_axis(grid, points, axis=1).T

    def trend(along: Array) -> Float[Array, "P q"]:
        moved = jnp.where(jnp.arange(len(grid)) == along, grid.T, unit[:, None])
        return (runs.basis(moved.reshape(-1, len(grid))) @ path.trend).reshape(len(unit), -1)

    return process + jax.lax.map(trend, jnp.arange(len(grid)))


def covariances(
    lines: Float[Array, "r d P q"],
    masses: Float[Array, "d q"],
    points: Int[Array, "d P"],
    exact: tuple[Float[Array, "r d q"], Float[Array, "r d d q q"]] | None = None,
) -> tuple[Anova, Float[Array, "r r"]]:
    """For r paths: an r × r covariance in the place of each share, and that of the paths. Any sum
    of them then has its variances as quadratic forms.

    `points` holds two independent samples of nodes, one after the other. Whatever the `exact`
    effects of one and two inputs leave is averaged over the lines through them.
    """

    def on_lines(values: Array) -> Float[Array, "d r r"]:
        return jnp.einsum("ajpq,bjpq,jq->jab", values, values, masses) / values.shape[2]

    at = jax.vmap(_at, (0, None))
    varying = lines - jnp.einsum("ajpq,jq->ajp", lines, masses)[..., None]
    if exact is None:
        main, crossing = jnp.mean(varying, axis=2, keepdims=True), jnp.zeros(())
        higher = varying - main
        pairs = _sampled_pairs(at(higher, jnp.roll(points, points.shape[1] // 2, axis=1)))
        known = jnp.zeros_like(pairs[0])
    else:
        main, effects = exact[0][:, :, None], exact[1]
        crossing = jnp.take_along_axis(effects, points[None, None, :, :, None], axis=3).sum(axis=2)
        higher = varying - main - crossing
        pairs = jnp.einsum("ajkpq,bjkpq,jq,kp->jkab", effects, effects, masses, masses)
        known = pairs.sum(axis=1)

    # What the known effects leave at each point, with the part that varies along each line out.
    explained = jnp.sum(at(main + crossing / 2, points), axis=1, keepdims=True)
    left = at(lines, points)[:, :1] - explained - at(higher, points)
    centred = left - jnp.mean(left, axis=2, keepdims=True)
    among = jnp.einsum("ajp,bjp->ab", centred, centred) / points.size
    first, rest = on_lines(main), on_lines(higher)
    means = jnp.mean(left, axis=(1, 2)) + jnp.moveaxis(main[:, :, 0], 0, 2)
    variance = jnp.sum(first + known / 2, axis=0) + rest.mean(axis=0) + among
    return Anova(first, first + known + rest, pairs, means), variance


def _exact_effects(
    path: GridPaths, masses: Float[Array, "d q"]
) -> tuple[Float[Array, "d q"], Float[Array, "d d q q"]]:
    """Each input's effect, and each pair's. Entry (j, k, b, a) has j at node a and k at node b."""
    integrals = jnp.einsum("jq,jqr->jr", masses, path.tables)
    centred, same = path.tables - integrals[:, None], jnp.eye(len(integrals), dtype=bool)
    main = jnp.einsum("jar,jr->ja", centred, path.weights * _others(integrals))
    outside = _others(jnp.where(same[..., None], 1.0, integrals[:, None])) * ~same[..., None]
    return main, jnp.einsum("jar,jkr,kbr->jkba", centred, path.weights * outside, centred)


def _sampled_pairs(swapped: Float[Array, "r d P"]) -> Float[Array, "d d r r"]:
    """Saltelli's (2002) pairing: the interactions, once each sample has an input from the other.

    Taking j into the first and k into the second makes points that share only j and k, so the
    only effect common to all of j's interactions at one and all of k's at the other is the pair's.
    """
    pairs = jnp.einsum("ajp,bkp->jkab", *jnp.split(swapped, 2, axis=2)) / swapped.shape[2]
    return (pairs + pairs.swapaxes(0, 1)) * (1 - jnp.eye(len(pairs)))[..., None, None]


def _at(lines: Lines, points: Int[Array, "d P"]) -> Float[Array, "d P"]:
    return jnp.take_along_axis(lines, points[..., None], axis=2)[..., 0]


def _others(factors: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """For each entry of the leading axis, the product of all the rest."""

    def running(reverse: bool) -> Array:
        ones = jnp.ones_like(factors[0])
        return jax.lax.scan(lambda kept, one: (kept * one, kept), ones, factors, reverse=reverse)[1]

    return running(False) * running(True)
