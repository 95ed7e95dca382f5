"""The spline that older files may hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jgp.model.legacy import SplineLink
from jgp.model.links import Link

pytestmark = pytest.mark.usefixtures("x64")
KNOTS = 32
Y = np.linspace(-2, 12, 57)


def plain():
    return Link(jnp.asarray(3.0), jnp.asarray(2.0))


def rough(seed):
    """Its slopes span orders of magnitude, and two of its knots tie."""
    random = np.random.default_rng(seed)
    knots = np.sort(10 * random.random(KNOTS))
    knots[5] = knots[4]
    return np.stack([knots, 2 * random.normal(size=KNOTS)])


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_integral_of_its_slope_and_has_an_inverse(seed):
    knots, log_slopes = rough(seed)
    link = SplineLink.of(plain(), rough(seed))

    def slope(y):
        return np.interp(y, knots, np.exp(log_slopes)) / 2

    expected = [quad(slope, 3, y, points=knots, limit=200)[0] for y in Y]
    assert_allclose(link.forward(Y), expected, atol=1e-8)
    assert_allclose(link.log_slope(Y), np.log(slope(Y)), atol=1e-10)
    assert_allclose(link.inverse(link.forward(Y)), Y, atol=1e-9)
    assert_allclose(jax.vmap(jax.grad(link.inverse))(link.forward(Y)), 1 / slope(Y), rtol=1e-7)
