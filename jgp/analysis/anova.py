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
    """Analyse one path. `points` holds two independent samples of nodes, one after the other.

    If the path is a sum of products on the scale of y, one-dimensional integrals give its effects
    of one and two inputs. Whatever remains is averaged over lines through the points. `spread` is
    how far the path may have strayed from the latent mean.
    """
    lines = lines_of(path, runs, grid, points)
    if type(link) is not Link:
        lines = (link.clip(link.around(lines, spread).inverse(lines)) - link.centre) / link.scale
    inputs, line_means = len(grid), _mean(lines, masses)
    varying = lines - line_means[..., None]
    is_level = isinstance(runs.trend, ConstantTrend | KnownMean)
    if separable := type(link) is Link and is_level:
        main, pairs = _exact_effects(path, masses)
        pairwise = jnp.einsum("jkba,ja,kb->jk", pairs**2, masses, masses)
        crossing = jnp.take_along_axis(pairs, points[None, :, :, None], axis=2).sum(axis=1)
    else:
        main, crossing = jnp.mean(varying, axis=1), jnp.zeros_like(lines)
    higher = varying - main[:, None] - crossing
    if not separable:
        pairwise = _sampled_pairwise(higher, points)
    pairwise = jnp.maximum(pairwise, 0.0) * (1 - jnp.eye(inputs))

    # What the known effects leave at each point, with the part that varies along each line out.
    left = _at(lines, points)[0] - jnp.sum(_at(main[:, None] + crossing / 2, points), axis=0)
    mean, left_on_line = jnp.mean(left - _at(higher, points)), left - _at(higher, points)
    first, rest = _mean(main**2, masses), jnp.mean(_mean(higher**2, masses), axis=1)
    known = pairwise * separable
    variance = jnp.sum(first) + jnp.sum(known) / 2 + jnp.mean(jnp.var(left_on_line, axis=1) + rest)

    share = jnp.where(runs.domain.active & (variance > 1e-24), 1 / variance, 0.0)
    total = jnp.minimum((first + jnp.sum(known, axis=1) + rest) * share, 1.0)
    pairwise *= jnp.minimum(share, share[:, None])
    return Anova(first * share, total, pairwise, link.centre + link.scale * (mean + main))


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
    lines: Float[Array, "r d P q"], masses: Float[Array, "d q"], points: Int[Array, "d P"]
) -> tuple[Anova, Float[Array, "r r"]]:
    """As `decompose`, for r paths at once: an r × r covariance in the place of each share, and
    that of the paths themselves. Any sum of the paths then has its variances as quadratic forms."""

    def on_lines(values: Array) -> Float[Array, "d r r"]:
        return jnp.einsum("ajpq,bjpq,jq->jab", values, values, masses) / values.shape[2]

    varying = lines - jnp.einsum("ajpq,jq->ajp", lines, masses)[..., None]
    main = jnp.mean(varying, axis=2, keepdims=True)
    higher, at = varying - main, jax.vmap(_at, (0, None))
    left = (
        at(lines, points)[:, :1] - jnp.sum(at(main, points), 1, keepdims=True) - at(higher, points)
    )
    first, rest = on_lines(main), on_lines(higher)
    centred = left - jnp.mean(left, axis=2, keepdims=True)
    among = jnp.einsum("ajp,bjp->ab", centred, centred) / points.size

    one, other = jnp.split(at(higher, jnp.roll(points, points.shape[1] // 2, axis=1)), 2, axis=2)
    pairs = 2 * jnp.einsum("ajp,bkp->jkab", one, other) / points.shape[1]
    pairs = (pairs + pairs.swapaxes(0, 1)) / 2 * (1 - jnp.eye(len(points)))[..., None, None]
    effects = jnp.mean(left, axis=(1, 2)) + jnp.moveaxis(main[:, :, 0], 0, 2)
    return Anova(first, first + rest, pairs, effects), first.sum(0) + rest.mean(0) + among


def _exact_effects(
    path: GridPaths, masses: Float[Array, "d q"]
) -> tuple[Float[Array, "d q"], Float[Array, "d d q q"]]:
    """Each input's effect, and each pair's. Entry (j, k, b, a) has j at node a and k at node b."""
    integrals = jnp.einsum("jq,jqr->jr", masses, path.tables)
    centred, same = path.tables - integrals[:, None], jnp.eye(len(integrals), dtype=bool)
    main = jnp.einsum("jar,jr->ja", centred, path.weights * _others(integrals))
    outside = _others(jnp.where(same[..., None], 1.0, integrals[:, None])) * ~same[..., None]
    return main, jnp.einsum("jar,jkr,kbr->jkba", centred, path.weights * outside, centred)


def _sampled_pairwise(interactions: Lines, points: Int[Array, "d P"]) -> Float[Array, "d d"]:
    """Saltelli's (2002) pairing: each sample takes one input from the other.

    Taking j into the first and k into the second makes points that share only j and k, so the
    only effect common to all of j's interactions at one and all of k's at the other is the pair's.
    """
    swapped = _at(interactions, jnp.roll(points, points.shape[1] // 2, axis=1))
    first, second = jnp.split(swapped, 2, axis=1)
    return (first @ second.T + second @ first.T) / points.shape[1]


def _mean(values: Float[Array, "d *P q"], masses: Float[Array, "d q"]) -> Float[Array, "d *P"]:
    return jnp.einsum("j...q,jq->j...", values, masses)


def _at(lines: Lines, points: Int[Array, "d P"]) -> Float[Array, "d P"]:
    return jnp.take_along_axis(lines, points[..., None], axis=2)[..., 0]


def _others(factors: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """For each entry of the leading axis, the product of all the rest."""

    def running(reverse: bool) -> Array:
        first = jnp.ones_like(factors[0])
        return jax.lax.scan(lambda kept, one: (kept * one, kept), first, factors, reverse=reverse)[
            1
        ]

    return running(False) * running(True)
