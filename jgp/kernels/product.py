"""The product correlation rule, R(x, x') = ∏ R_j(x_j, x'_j) (Currin et al., 2.12)."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jgp.kernels.pairs import Pairs

# Past this many factor values, inputs are taken in turn, so that memory does not grow with d.
VALUES_AT_ONCE = 2**20


def magnitude(difference: Float[Array, "..."]) -> Float[Array, "..."]:
    """|h| with slope 1 at zero, so that a smooth factor has its true second derivative there."""
    return jnp.where(difference < 0, -difference, difference)


def factor_values(factor: Any, pairs: Pairs) -> Float[Array, " pairs"]:
    """One input's factor at every pair. Coordinates are computed for sites, not for pairs."""
    return factor.correlation(magnitude(jax.tree.map(factor.coordinate, pairs).differences()))


def product(kernel: Any, pairs: Pairs) -> Float[Array, " pairs"]:
    """The product over the inputs, which lie along the leading axis of both arguments."""
    inputs, count = jax.eval_shape(type(pairs).differences, pairs).shape
    if inputs * count <= VALUES_AT_ONCE:
        return _product(kernel, pairs)

    @jax.checkpoint
    def multiply(so_far: Float[Array, " pairs"], one_input: Any) -> tuple[Array, None]:
        return so_far * _product(*one_input), None

    in_turn = jax.tree.map(lambda leaf: leaf[:, None], (kernel, pairs))
    return jax.lax.scan(multiply, jnp.ones(count), in_turn)[0]


@jax.custom_jvp
def _product(kernel: Any, pairs: Pairs) -> Float[Array, " pairs"]:
    return functools.reduce(operator.mul, jax.vmap(factor_values)(kernel, pairs))


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dR = R Σ dR_j / R_j, in a form whose transpose is one matrix-vector product a parameter."""
    leaves, structure = jax.tree.flatten(primals)

    def values_with(index: int, leaf: Array) -> Float[Array, "d pairs"]:
        changed = [*leaves[:index], leaf, *leaves[index + 1 :]]
        return jax.vmap(factor_values)(*structure.unflatten(changed))

    values = jax.vmap(factor_values)(*primals)
    vanishes = jnp.abs(values) < 1e-100
    reciprocal = jnp.where(vanishes, 0.0, 1 / jnp.where(vanishes, 1.0, values))
    relative = jnp.zeros(values.shape[1])
    for index, (leaf, tangent) in enumerate(zip(leaves, jax.tree.leaves(tangents), strict=True)):
        if isinstance(tangent, SymbolicZero):
            continue
        varying = functools.partial(values_with, index)
        if leaf.ndim == 1:  # A parameter moves its own factor alone, so one pass serves all d.
            relative += tangent @ (
                jax.jvp(varying, (leaf,), (jnp.ones_like(leaf),))[1] * reciprocal
            )
        else:
            relative += jnp.sum(jax.jvp(varying, (leaf,), (tangent,))[1] * reciprocal, axis=0)
    result = functools.reduce(operator.mul, values)
    return result, result * relative
