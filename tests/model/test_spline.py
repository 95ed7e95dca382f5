"""The spline that follows the output transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.optimize import minimize

from jgp.model import spline
from jgp.model.links import Link
from jgp.model.spline import KNOTS, SplineLink

pytestmark = pytest.mark.usefixtures("x64")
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


def test_zeros_change_no_bit():
    link = SplineLink.of(plain(), np.zeros((2, KNOTS)))
    for method in ("forward", "inverse", "log_slope"):
        assert_array_equal(getattr(link, method)(Y), getattr(plain(), method)(Y))


def test_the_likeliest_slopes_are_those_of_scipy():
    random = np.random.default_rng(0)
    root = random.normal(size=(100, KNOTS)) * np.exp(random.normal(size=KNOTS))
    hats = np.vstack([random.dirichlet(np.full(KNOTS, 0.1), 300), np.eye(KNOTS)])

    def depth(logs):
        return jnp.sum((root @ jnp.exp(logs)) ** 2) / 2 - jnp.sum(jnp.log(hats @ jnp.exp(logs)))

    best = minimize(jax.jit(jax.value_and_grad(depth)), np.zeros(KNOTS), jac=True, tol=1e-9)
    found = spline._likeliest(root.T @ root, hats, np.ones(len(hats)))
    assert_allclose(found, np.exp(best.x), rtol=1e-4)
