"""Covariances of derivatives, against automatic differentiation of the whole kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jgp.kernels import Blend, Matern, SquaredExponential, Warped, Weighted
from jgp.kernels.derivatives import covariances

KERNELS = {
    "default": lambda a, b, c: Warped(Weighted(Blend(4 * a, b, 0.0), c), 4 * b - 2),
    "squared exponential": lambda a, b, c: SquaredExponential(9 * a),
    "Matérn 3/2": lambda a, b, c: Matern(4 * a, 1),
}


@pytest.mark.parametrize("name", KERNELS)
def test_they_are_the_kernels_derivatives(name, x64):
    @jax.jit
    def both(kernel, x):
        def correlation(first, second):
            return jax.vmap(lambda factor, a, b: factor.value(a, b))(kernel, first, second).prod()

        def with_slopes(function):
            return lambda at: jnp.concatenate([function(at)[None], jax.jacfwd(function)(at).T])

        def block(first, second):
            left = with_slopes(lambda a: with_slopes(lambda b: correlation(a, b))(second))
            return left(first)

        blocks = jax.vmap(jax.vmap(block, (None, 0)), (0, None))(x, x)
        return covariances(kernel, x), blocks.transpose(2, 0, 3, 1).reshape(20, 20)

    for seed in range(20):
        random = np.random.default_rng(seed)
        x = random.random((5, 3))
        x[1, 0] = x[0, 0]  # Sites may tie in an input.
        found, expected = both(KERNELS[name](*random.random((3, 3))).expand(3), x)
        assert_allclose(found, expected, atol=1e-11)
        assert np.linalg.eigvalsh(found).min() > -1e-10
