"""The product correlation rule, R(x, x') = ∏ R_j(x_j, x'_j) (Currin et al., 2.12).

Its derivative is most of a fit's time, and autodiff's sums over the pairs run several times slower
on a CPU than matrix-vector products. So the derivative is written out, in three steps:

1. Autodiff of one factor at one pair gives the slopes of log R_j, in each parameter and in h.
2. A parameter that warps the coordinate gains the slope in h, times the change that it makes to h.
3. dR/R is the sum of each parameter's change times its table of slopes, which is linear in them.

tests/runtime/test_reliance.py names what this needs of JAX.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jgp.kernels.pairs import Pairs, Table, combine
from jgp.runtime.batching import memory_budget

# Past this many factor values, a derivative takes two inputs at a time, to bound its memory.
# A CPU turns to that sooner, since the other way is slow out of its cache.
VALUES_AT_ONCE, VALUES_IN_CACHE = 2**22, 2**19
MOST_UNROLLED = 16  # A CPU does not vectorise a product over more inputs than this.
# A warp can round one site in two ways. A kink must still see them as the same site.
COINCIDENT = 1e-14


def magnitude(difference: Float[Array, "..."]) -> Float[Array, "..."]:
    """|h| with slope 1 at zero, so that a smooth factor has its true second derivative there."""
    size = jnp.where(difference < 0, -difference, difference)
    return size - jax.lax.stop_gradient(jnp.where(size < COINCIDENT, size, 0.0))


def factor_values(factor: PyTree, pairs: Pairs) -> Table:
    """One input's factor at every pair. Coordinates are computed for sites, not for pairs."""
    return _correlation(factor, _coordinates(factor, pairs).differences())


def _coordinates(factor: PyTree, pairs: Pairs) -> Pairs:
    return jax.tree.map(factor.coordinate, pairs)


def _correlation(factor: PyTree, difference: Float[Array, "..."]) -> Float[Array, "..."]:
    return factor.correlation(magnitude(difference))


@jax.custom_jvp
def product(kernel: PyTree, pairs: Pairs) -> Table:
    """The product over the inputs, which lie along the leading axis of both arguments.

    It is a loop, since XLA would fuse d factors at once into code too long to vectorise. Nor does
    XLA vectorise an update in place, so each factor joins the product one turn after it is found.
    """

    def multiply(carry: tuple[Array, Array], one_input: PyTree) -> tuple[tuple[Array, Array], None]:
        factor, grid = one_input
        return (carry[0] * carry[1], _correlation(factor, grid.differences())), None

    grids = jax.vmap(_coordinates)(kernel, pairs).grid()
    ones = jnp.ones(_layout(grids).shape[1:])
    so_far, last = jax.lax.scan(multiply, (ones, ones), (kernel, grids))[0]
    return (so_far * last).reshape(_layout(pairs).shape[1:])


def _layout(pairs: PyTree) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(type(pairs).differences, pairs)


@functools.partial(product.defjvp, symbolic_zeros=True)
def _product_tangent(primals: PyTree, tangents: PyTree) -> tuple[Table, Table]:
    """dR = R Σ dR_j / R_j."""
    layout = _layout(primals[1])
    changes = [None if isinstance(one, SymbolicZero) else one for one in jax.tree.leaves(tangents)]
    at_once = min(VALUES_AT_ONCE, max(VALUES_IN_CACHE, memory_budget()))
    vectorised = len(layout) <= MOST_UNROLLED or memory_budget() or layout.size <= 2**15
    if (layout.size <= at_once and vectorised) or len(layout) <= 2:
        values, relative = _relative_change(primals, changes)
        result = jnp.prod(values, axis=0)
        return result, result * relative

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(so_far: Table, two_inputs: PyTree) -> tuple[Table, None]:
        return so_far + _relative_change(*two_inputs)[1], None

    # With one input at a time, the matrix-vector products would be plain sums again.
    result, twos = product(*primals), (_in_twos(primals, "edge"), _in_twos(changes, "constant"))
    return result, result * jax.lax.scan(add, jnp.zeros_like(result), twos)[0]


def _in_twos(tree: PyTree, filling: str) -> PyTree:
    def paired(leaf: Array) -> Array:
        even = jnp.pad(leaf, [(0, len(leaf) % 2)] + [(0, 0)] * (leaf.ndim - 1), filling)
        return even.reshape(-1, 2, *leaf.shape[1:])

    return jax.tree.map(paired, tree)


def _relative_change(
    primals: PyTree, changes: list[Array | None]
) -> tuple[Float[Array, "d rows columns"], Table]:
    """Each R_j, and Σ dR_j / R_j, whose transpose is one matrix-vector product a parameter."""
    kernel, pairs = primals
    leaves, structure = jax.tree.flatten(primals)

    def at_pair(factor: PyTree, difference: Float[Array, ""]) -> PyTree:
        value, pull_back = jax.vjp(_correlation, factor, difference)
        vanishes = jnp.abs(value) < 1e-100
        return value, pull_back(jnp.where(vanishes, 0.0, 1 / jnp.where(vanishes, 1.0, value)))

    def coordinates_change(index: int, direction: Array) -> Pairs:
        def coordinates(leaf: Array) -> Pairs:
            changed = [*leaves[:index], leaf, *leaves[index + 1 :]]
            return jax.vmap(_coordinates)(*jax.tree.unflatten(structure, changed))

        return jax.jvp(coordinates, (leaves[index],), (direction,))[1]

    # A parameter moves its own factor alone, so one pass serves all d. The differences are taken
    # together because XLA would fuse a lone one into its reader, and not vectorise that.
    warping = _moves_coordinates(kernel)
    stretches = [coordinates_change(index, jnp.ones_like(leaves[index])) for index in warping]
    together = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), jax.vmap(_coordinates)(kernel, pairs), *stretches
    )
    differences, *stretched = jnp.split(together.differences(), 1 + len(warping))
    at_pairs = jax.vmap(jax.vmap(jax.vmap(at_pair, (None, 0)), (None, 0)))
    values, (by_parameter, by_difference) = at_pairs(kernel, differences)
    slopes = jax.tree.leaves(by_parameter)
    for index, stretch in zip(warping, stretched, strict=True):
        slopes[index] += by_difference * stretch
    relative = jnp.zeros(values.shape[1:])
    for index, change in enumerate(changes):
        if change is None:
            continue
        if index < len(slopes):
            relative += combine(change, slopes[index])
        else:  # the sites
            relative += jnp.sum(by_difference * coordinates_change(index, change).differences(), 0)
    return values, relative


def _moves_coordinates(kernel: PyTree) -> list[int]:
    """The places among a kernel's parameters of those that `coordinate` reads."""
    factor = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((), leaf.dtype), kernel)
    jaxpr = jax.make_jaxpr(lambda factor: factor.coordinate(jnp.zeros(())))(factor).jaxpr
    read = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    return [place for place, variable in enumerate(jaxpr.invars) if id(variable) in read]
