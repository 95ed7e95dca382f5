import jax
import numpy as np
import pytest
from emulator.examples import BOUNDS, THETA, X, default, fit_known, known, kriging, simulate
from numpy.testing import assert_allclose
from scipy import stats

import jgp
from jgp.kernels import SquaredExponential
from jgp.model import BoxCox, CustomTrend

SITES = np.arange(1, 5) / 4


def product_rule(nodes, weights):
    """A tensor rule from one column of nodes for each input."""
    grid = np.stack(np.meshgrid(*nodes.T, indexing="ij"), axis=-1).reshape(-1, nodes.shape[1])
    return grid, np.einsum("i,j,k", *[weights / weights.sum()] * 3).ravel()


def legendre(bounds, count=11):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return product_rule(bounds[:, 0] + np.outer((nodes + 1) / 2, np.diff(bounds)), weights)


def oracle(grid, weights):
    """Kriging summed over a rule, in a box nine times as wide, which holds a normal's nodes."""
    wide = BOUNDS + np.diff(BOUNDS) * [-4, 4]
    mean, covariance, degrees, _ = kriging(X, simulate(X), grid, 81 * THETA, bounds=wide)
    # The nugget is white noise, which integrates to nothing. A repeated point reveals its size.
    twice = kriging(X, simulate(X), grid[[0, 0]], 81 * THETA, bounds=wide)[1]
    covariance -= (twice[0, 0] - twice[0, 1]) * np.eye(len(grid))
    squared_scale = weights @ covariance @ weights * (degrees - 2) / degrees
    return stats.t(degrees, weights @ mean, np.sqrt(squared_scale))


def test_the_example_of_section_3_3():
    integral = jgp.fit(SITES, np.sin(np.pi * SITES), "sqexp-emp", [0, 1]).integrate()
    assert integral.value == pytest.approx(0.6651143, abs=1e-6)
    assert integral.std_error**2 == pytest.approx(3.679454e-4, abs=2e-7)


@pytest.mark.parametrize("box", [BOUNDS, np.array([[1.2, 1.5], [3.0, 9.0], [-1.0, 0.5]])])
def test_the_posterior_is_that_of_integrated_kriging(box):
    integral, expected = known().integrate(box), oracle(*legendre(box))
    volume = np.prod(np.diff(box))
    assert_allclose(integral.mean, expected.mean(), rtol=1e-9)
    assert_allclose(integral.value, volume * expected.mean(), rtol=1e-9)
    assert_allclose(integral.std_error, volume * expected.std(), rtol=1e-6)
    assert_allclose(integral.interval(0.9), volume * np.array(expected.interval(0.9)), rtol=1e-7)


def test_normal_inputs_in_each_form():
    laws = [stats.norm(1.5, 0.2), jgp.priors.Normal(4.0, 2.0), stats.norm(0, 0.3).ppf]
    scores, weights = np.polynomial.hermite_e.hermegauss(11)
    expected = oracle(
        *product_rule(np.outer(scores, [0.2, 2, 0.3]) + np.array([1.5, 4, 0]), weights)
    )
    integral = known().integrate(distribution=laws)
    assert_allclose([integral.value, integral.mean], expected.mean(), rtol=1e-7)
    assert_allclose(integral.std_error, expected.std(), rtol=1e-4)


def test_a_constant_and_a_narrow_box():
    constant = fit_known(X, np.ones(len(X))).integrate([[0, 2], [0, 3], [0, 1]])
    assert_allclose([constant.value, constant.mean, constant.std_error], [6, 1, 0], atol=1e-12)
    point = np.array([1.5, 5.0, 0.2])
    narrow = known().integrate(point[:, None] + [0, 1e-6])
    there = known().predict(point, include_nugget=False)
    assert_allclose([narrow.mean, narrow.std_error / 1e-18], [*there.mean, *there.std], rtol=1e-4)


def test_an_ignored_input_is_not_integrated_over():
    x = np.column_stack([X[:, :2], np.full(len(X), 0.3)])
    with pytest.warns(jgp.JgpWarning, match="ignored"):
        emulator = fit_known(x, simulate(x))
    grid, weights = legendre(BOUNDS)
    assert_allclose(emulator.integrate().mean, weights @ emulator.predict(grid).mean, rtol=1e-9)


def test_the_default_model_integrates_on_the_scale_of_y():
    emulator = default()
    grid, weights = legendre(emulator.bounds, 7)
    integral = emulator.integrate()
    by_rule = weights @ emulator.predict(grid).mean * integral.volume
    assert abs(integral.value - by_rule) < integral.std_error / 4  # it includes the Sobol' error
    truth = weights @ (grid[:, 0] ** 3 * (2 + grid[:, 1])) * integral.volume
    assert abs(integral.value - truth) < 3 * integral.std_error < 1e-2 * truth


@pytest.mark.slow
def test_a_transform_and_a_custom_trend_against_sampled_paths():
    x = np.linspace(0.05, 0.95, 12)
    trend = CustomTrend(lambda x: x ** np.array([0, 2]))
    model = jgp.Model(SquaredExponential(150.0), trend, output=BoxCox(0.0))
    emulator = jgp.fit(x, np.exp(2 * x + np.sin(9 * x) / 3), bounds=[0, 1], model=model)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    sums = emulator.sample(0, (nodes + 1) / 2, 20000) @ weights / 2
    integral = emulator.integrate()
    assert abs(integral.value - sums.mean()) < 4 * sums.std() / np.sqrt(len(sums))
    assert integral.std_error == pytest.approx(sums.std(), rel=0.1)


@pytest.mark.slow
def test_the_integral_is_differentiable_in_y():
    y = simulate(X)
    weights = jax.grad(lambda y: fit_known(X, y).integrate().value)(y)
    assert_allclose(weights.sum(), 20, rtol=1e-5)
    assert_allclose(weights @ y, known().integrate().value, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": BOUNDS[:, ::-1]}, "low must be below high"),
        ({"bounds": BOUNDS[:2]}, r"shape \(3, 2\)"),
        ({"bounds": BOUNDS, "distribution": stats.norm()}, "not both"),
        ({"distribution": [stats.norm()]}, "one for each of the 3"),
        ({"distribution": "normal"}, "inverse CDF"),
        ({"distribution": stats.norm().isf}, "increasing"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jgp.InputError, match=message):
        known().integrate(**arguments)


@pytest.mark.parametrize("offset", [0.0, 1e6, 1e10])
def test_the_printed_integral_is_not_rounded_beyond_its_error(offset):
    integral = jgp.fit(SITES, offset + np.sin(np.pi * SITES), "sqexp-emp", [0, 1]).integrate()
    printed = float(repr(integral).removeprefix("Integral(").split()[0])
    assert abs(printed - integral.value) < integral.std_error / 10
