"""The product correlation rule, R(x, x') = ∏ R_j(x_j, x'_j) (Currin et al., 2.12)."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jgp.kernels.pairs import Pairs, Table, combine

Tables = Float[Array, "d rows columns"]

# Past this many factor values, inputs are taken in turn, so that memory does not grow with d.
VALUES_AT_ONCE = 2**20


def magnitude(difference: Float[Array, "..."]) -> Float[Array, "..."]:
    """|h| with slope 1 at zero, so that a smooth factor has its true second derivative there."""
    return jnp.where(difference < 0, -difference, difference)


def factor_values(factor: Any, pairs: Pairs) -> Table:
    """One input's factor at every pair. Coordinates are computed for sites, not for pairs."""
    return _correlation(factor, _coordinates(factor, pairs).differences())


def product(kernel: Any, pairs: Pairs) -> Table:
    """The product over the inputs, which lie along the leading axis of both arguments."""
    layout = jax.eval_shape(type(pairs).differences, pairs)
    if layout.size <= VALUES_AT_ONCE:
        return _product(kernel, pairs)

    @jax.checkpoint
    def multiply(so_far: Table, one_input: Any) -> tuple[Table, None]:
        return so_far * _product(*one_input), None

    in_turn = jax.tree.map(lambda leaf: leaf[:, None], (kernel, pairs))
    return jax.lax.scan(multiply, jnp.ones(layout.shape[1:]), in_turn)[0]


def _coordinates(factor: Any, pairs: Pairs) -> Pairs:
    return jax.tree.map(factor.coordinate, pairs)


def _correlation(factor: Any, difference: Float[Array, "..."]) -> Float[Array, "..."]:
    return factor.correlation(magnitude(difference))


@jax.custom_jvp
def _product(kernel: Any, pairs: Pairs) -> Table:
    return functools.reduce(operator.mul, jax.vmap(factor_values)(kernel, pairs))


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_tangent(primals: Any, tangents: Any) -> tuple[Table, Table]:
    """dR = R Σ dR_j / R_j, in a form whose transpose is one matrix-vector product a parameter."""
    kernel, pairs = primals
    leaves, structure = jax.tree.flatten(primals)

    def at_pair(factor: Any, difference: Float[Array, ""]) -> Any:
        value, pull_back = jax.vjp(_correlation, factor, difference)
        vanishes = jnp.abs(value) < 1e-100
        return value, pull_back(jnp.where(vanishes, 0.0, 1 / jnp.where(vanishes, 1.0, value)))

    def through_coordinates(index: int, direction: Array) -> Tables:
        def coordinates(leaf: Array) -> Pairs:
            changed = [*leaves[:index], leaf, *leaves[index + 1 :]]
            return jax.vmap(_coordinates)(*jax.tree.unflatten(structure, changed))

        return by_difference * jax.jvp(coordinates, (leaves[index],), (direction,))[1].differences()

    at_pairs = jax.vmap(jax.vmap(jax.vmap(at_pair, (None, 0)), (None, 0)))
    differences = jax.vmap(_coordinates)(kernel, pairs).differences()
    values, (by_parameter, by_difference) = at_pairs(kernel, differences)
    direct, warping = jax.tree.leaves(by_parameter), _moves_coordinates(kernel)
    relative = jnp.zeros(values.shape[1:])
    for index, change in enumerate(jax.tree.leaves(tangents)):
        if isinstance(change, SymbolicZero):
            continue
        if index >= len(direct):  # the sites
            relative += jnp.sum(through_coordinates(index, change), axis=0)
            continue
        slopes = direct[index]
        if warping[index]:  # A parameter moves its own factor alone, so one pass serves all d.
            slopes += through_coordinates(index, jnp.ones_like(leaves[index]))
        relative += combine(change, slopes)
    result = functools.reduce(operator.mul, values)
    return result, result * relative


def _moves_coordinates(kernel: Any) -> list[bool]:
    """For each parameter, whether `coordinate` reads it."""
    factor = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((), leaf.dtype), kernel)
    jaxpr = jax.make_jaxpr(lambda factor: factor.coordinate(jnp.zeros(())))(factor).jaxpr
    read = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    return [id(variable) in read for variable in jaxpr.invars]
