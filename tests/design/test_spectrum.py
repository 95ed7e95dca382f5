import numpy as np
import pytest
from scipy.optimize import brentq

from jgp import InputError, JgpWarning, design
from jgp.kernels import Matern, SquaredExponential

BOX = [(-1, 1)] * 2
KERNEL = SquaredExponential([4.0, 8.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)
POINTS = np.stack(np.meshgrid(NODES, NODES), axis=-1).reshape(-1, 2)
MASSES = np.outer(WEIGHTS, WEIGHTS).ravel()


@pytest.fixture(scope="module")
def expansion():
    return design.karhunen_loeve(KERNEL, BOX)


def test_hararis_worked_example(expansion):
    slides = [1.3597, 0.7893, 0.5588, 0.328, 0.3244, 0.1396]
    converged = [1.35953, 0.78914, 0.55870, 0.32798, 0.32430, 0.13963]
    np.testing.assert_allclose(expansion.eigenvalues[:6], slides, atol=3e-4)
    np.testing.assert_allclose(expansion.eigenvalues[:6], converged, atol=1e-5)
    assert expansion.terms == 17
    assert 100 * expansion.truncation_bound == pytest.approx(0.492, abs=0.005)
    bounds = [expansion.lower_bound(n) for n in (7, 15, 25)]
    np.testing.assert_allclose(bounds, [0.365931, 0.035610, 0.002538], atol=1e-6)


def test_eigenfunctions_are_orthonormal_and_solve_fredholms_equation(expansion):
    values = expansion.eigenfunctions(POINTS)
    np.testing.assert_allclose(values.T * MASSES @ values, np.eye(17), atol=1e-10)
    correlations = np.exp(-((POINTS[:, None] - POINTS) ** 2) @ [1, 2])
    applied = correlations * MASSES @ values
    np.testing.assert_allclose(applied, values * expansion.eigenvalues, atol=1e-10)


def test_the_exponential_kernel_in_ten_inputs():
    def equation(w):
        return (w**2 - 4) * np.sin(w) - 4 * w * np.cos(w)

    roots = np.array([brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(3)])
    one = 4 / (4 + roots**2)
    found = design.karhunen_loeve(Matern(2.0, 0), [(0, 1)] * 10, terms=66).eigenvalues
    expected = [1] + [one[1] / one[0]] * 10 + [(one[1] / one[0]) ** 2] * 45 + [one[2] / one[0]] * 10
    np.testing.assert_allclose(found, one[0] ** 10 * np.sort(expected)[::-1], rtol=3e-4)


def test_paths_have_the_kernels_covariance(expansion):
    x = np.array([[0.0, 0.0], [0.5, 0.0], [0.0, 0.5]])
    paths = expansion.sample(1, x, 20_000)
    np.testing.assert_allclose(np.cov(paths.T), KERNEL((x + 1) / 2), atol=0.04)
    np.testing.assert_allclose(expansion.sample(1, x[::-1], 20_000), paths[:, ::-1], atol=1e-12)


def test_terms_that_are_zero_to_rounding_are_left_out():
    smooth = design.karhunen_loeve(SquaredExponential(1.0), (0, 1), terms=100)
    assert smooth.terms < 15
    assert smooth.energy == pytest.approx(1, abs=1e-14)


def test_impossible_requests():
    with pytest.raises(InputError, match="there are 3 inputs"):
        design.karhunen_loeve(KERNEL, [(0, 1)] * 3)
    with pytest.raises(InputError, match="needs a value for theta"):
        design.karhunen_loeve(Matern(), BOX)
    with pytest.raises(InputError, match="kernel must be a factor"):
        design.karhunen_loeve("matern", BOX)
    with pytest.raises(InputError, match="not both"):
        design.karhunen_loeve(KERNEL, BOX, terms=3, energy=0.9)
    with pytest.raises(InputError, match="terms keep only"):
        design.karhunen_loeve(Matern(2.0, 0), [(0, 1)] * 10)
    with pytest.warns(JgpWarning, match="do not resolve"):
        design.karhunen_loeve(SquaredExponential(1e5), BOX, terms=3)
