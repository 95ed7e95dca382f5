"""One-dimensional integrals of a kernel's factors. Products of them integrate the kernel.

Each is a mean under a probability measure with independent inputs: by default the uniform one on
the unit cube. A factor needs no more than its `value`, `coordinate` and `knots`.
"""

import functools
import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Float

from jgp.kernels.exponential import SquaredExponential
from jgp.kernels.factor import Factor
from jgp.priors.base import Parameter

# Distances at which panels end. They shrink towards a site, where a factor peaks or has a cusp.
GRADES = np.concatenate([[1 / 2], 4.0 ** -np.arange(1, 12)])
SHARED_PANELS = 128


class Box(eqx.Module):
    """The uniform measure between `low` and `high`."""

    low: Float[Array, "*d"]
    high: Float[Array, "*d"]


class Rule(eqx.Module):
    """A measure given by nodes, and by weights that sum to 1, for each input."""

    nodes: Float[Array, "*d q"]
    weights: Float[Array, "*d q"]


Measure = Box | Rule


def single(
    kernel: Factor, x: Float[Array, "n d"], over: Measure | None = None
) -> Float[Array, "d n"]:
    """The mean over t of k_j(t, x_ij)."""
    return jax.vmap(_single)(kernel, _or_unit_cube(over, kernel), x.T)


def double(kernel: Factor, over: Measure | None = None) -> Float[Array, " d"]:
    """The mean over s and t of k_j(s, t)."""
    return jax.vmap(_double)(kernel, _or_unit_cube(over, kernel))


def pair(
    kernel: Factor, a: Float[Array, "m d"], b: Float[Array, "n d"], over: Measure | None = None
) -> Float[Array, "d m n"]:
    """The mean over t of k_j(t, a_ij) k_j(t, b_kj).

    One rule, split at every site, serves all pairs. With more than a few dozen sites it resolves
    ranges down to about half the gap between neighbours.
    """
    return jax.vmap(_pair)(kernel, _or_unit_cube(over, kernel), a.T, b.T)


def gauss_legendre(edges: Float[np.ndarray | Array, "*d edges"], order: int) -> Rule:
    """The composite rule on the panels between sorted edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = (edges[1:] - edges[:-1])[:, None] / 2
    return Rule((edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel())


def open_rule(panels: int) -> Rule:
    """A rule on (0, 1) that also suits powers and logarithms of t and 1 − t.

    The two end panels are integrated in the fifth root of the distance to the end.
    """
    end = gauss_legendre(np.array([0.0, 1.0]), 20)
    nodes, weights = end.nodes**5 / panels, 5 * end.nodes**4 * end.weights / panels
    middle = gauss_legendre(np.arange(1, panels) / panels, 8)
    parts = [nodes, middle.nodes, 1 - nodes[::-1]], [weights, middle.weights, weights[::-1]]
    return Rule(*(cast(Array, np.concatenate(own)) for own in parts))


def _single(factor: Factor, over: Measure, x: Float[Array, " n"]) -> Float[Array, " n"]:
    if type(factor) is SquaredExponential and isinstance(over, Box):
        return _bell(factor.theta, over, x)

    def mean(site: Float[Array, ""]) -> Float[Array, ""]:
        rule = _rule(factor, over, site[None], GRADES, order=12)
        return rule.weights @ factor.value(rule.nodes, site)

    return jax.vmap(mean)(x)


def _double(factor: Factor, over: Measure) -> Float[Array, ""]:
    if isinstance(over, Rule):
        return over.weights @ _single(factor, over, over.nodes)
    if type(factor) is SquaredExponential:
        s = _root(factor.theta) * (over.high - over.low)
        return math.sqrt(math.pi) * erf(s) / s + jnp.expm1(-(s**2)) / s**2
    # The inner mean is smooth, except near the ends and a knot away from them.
    rule = _rule(factor, over, jnp.stack([over.low, over.high]), GRADES[:6], 12, inward=True)
    return rule.weights @ _single(factor, over, rule.nodes)


def _pair(
    factor: Factor, over: Measure, a: Float[Array, " m"], b: Float[Array, " n"]
) -> Float[Array, "m n"]:
    if type(factor) is SquaredExponential and isinstance(over, Box):
        middle = _bell(2 * factor.theta, over, (a[:, None] + b) / 2)
        return jnp.exp(-factor.theta / 2 * (a[:, None] - b) ** 2) * middle
    sites = jnp.concatenate([a, b])
    grades = GRADES[3 : 3 + SHARED_PANELS // (2 * len(sites))]
    rule = _rule(factor, over, sites, grades, order=8, even=32)
    left, right = (factor.value(rule.nodes, ends[:, None]) for ends in (a, b))
    return (left * rule.weights) @ right.T


def _rule(
    factor: Factor,
    over: Measure,
    sites: Float[Array, " k"],
    grades: np.ndarray,
    order: int,
    even: int = 1,
    inward: bool = False,
) -> Rule:
    """`even` equal panels, split at the sites, at their knots and at the graded distances.

    Moving a split changes no integral, so splits carry no derivative.
    """
    if isinstance(over, Rule):
        return over
    factor, box, sites = jax.lax.stop_gradient((factor, over, sites))
    centres = jnp.clip((sites - box.low) / (box.high - box.low), 0, 1)
    if inward:
        splits = [grades, 1 - grades[1:]]
    else:
        splits = [centres, centres[:, None] + np.concatenate([grades, -grades])]
    if knots := factor.knots():
        distances = jnp.concatenate([jnp.stack(knots), -jnp.stack(knots)])
        splits.append(_fraction_at(factor, box, factor.coordinate(sites)[:, None] + distances))
    edges = jnp.concatenate([np.linspace(0, 1, even + 1), *(split.ravel() for split in splits)])
    unit = gauss_legendre(jnp.sort(jnp.clip(edges, 0, 1)), order)
    return Rule(over.low + (over.high - over.low) * unit.nodes, unit.weights)


def _fraction_at(factor: Factor, box: Box, coordinates: Float[Array, "..."]) -> Array:
    """How far along the box the factor's coordinate takes the given values, by bisection."""

    def halve(step: Array, fraction: Array) -> Array:
        beyond = factor.coordinate(box.low + (box.high - box.low) * fraction) > coordinates
        return fraction + jnp.where(beyond, -0.25, 0.25) * 0.5**step

    return jax.lax.fori_loop(0, 44, halve, jnp.full_like(coordinates, 0.5))


def _bell(theta: Float[Array, ""], box: Box, centre: Float[Array, "..."]) -> Array:
    """The mean of exp(−θ(t − centre)²)."""
    root = _root(theta)
    mass = erf(root * (box.high - centre)) - erf(root * (box.low - centre))
    return math.sqrt(math.pi) / 2 * mass / (root * (box.high - box.low))


def _root(theta: Parameter) -> Float[Array, ""]:
    """√θ, kept off zero, where the closed forms are 0/0."""
    return jnp.sqrt(theta + 1e-40)


def _or_unit_cube(over: Measure | None, kernel: Factor) -> Measure:
    if over is not None:
        return over
    fill = functools.partial(jnp.full, len(jax.tree.leaves(kernel)[0]))
    return Box(fill(0.0), fill(1.0))
