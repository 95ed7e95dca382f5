"""The derivative through a sampled fit, against quadrature of posteriors written out in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

import jgp
from jgp import kernels, priors
from jgp.inference import MCMC, Laplace, Mode, ShortChains

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

LINE = np.linspace(0, 1, 6)[:, None]
SQUARE = jgp.design.halton(10, [(0, 1)] * 2, scramble=False)
LONG = {"inference": MCMC(draws=2048), "components": 512}
GRID = np.linspace(-9, 6, 76)  # of log θ


def gaussian(gaps, theta):
    return np.exp(-(gaps**2) @ theta)


def spline(gaps, theta):
    t = np.abs(gaps) / theta
    return np.prod(np.where(t < 0.5, 1 - 6 * t**2 + 6 * t**3, 2 * np.maximum(1 - t, 0) ** 3), -1)


def given(correlation, theta, x, y, point):
    """The log likelihood, and the mean and variance at the point (Chen et al., 4.3 and 4.4)."""
    n, matrix = len(x), correlation(x[:, None] - x, theta) + 1e-12 * np.eye(len(x))
    cross = correlation(x - point, theta)
    ones, outputs, weights = np.linalg.solve(matrix, np.column_stack([np.ones(n), y, cross])).T
    level = outputs.sum() / ones.sum()
    squares = (y - level) @ (outputs - level * ones)
    height = np.linalg.slogdet(matrix)[1] + np.log(ones.sum()) + (n - 1) * np.log(squares)
    left = 1 - weights @ cross + (1 - weights.sum()) ** 2 / ones.sum()
    return -height / 2, level + weights @ (y - level), squares / (n - 3) * left


def spread(log_weights, means, variances):
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    return np.sqrt(weights @ (variances + (means - weights @ means) ** 2))


def log_beta(theta):
    """The density of log θ, if exp(−θ/4) is beta(1, 1/2)."""
    return np.sum(np.log(theta) - theta / 4 - np.log(-np.expm1(-theta / 4)) / 2, axis=-1)


def by_quadrature(correlation, thetas, log_prior):
    def std(x, y, point):
        heights, *moments = np.transpose([given(correlation, one, x, y, point) for one in thetas])
        return spread(heights + log_prior, *moments)

    return std


def slope(std, x, y, point, run):
    step = 1e-4 * np.eye(len(y))[run]
    return (std(x, y + step, point) - std(x, y - step, point)) / 2e-4


def derivative(x, y, point, run, key=0, **method):
    def std(y):
        emulator = jgp.fit(x, y, bounds=[(0, 1)] * x.shape[1], key=key, **method)
        return emulator.predict(point[None]).std[0]

    return jax.grad(std)(y)[run]


ONE, TWO = np.exp(GRID[:, None]), np.exp(list(itertools.product(GRID[20::2], repeat=2)))
RANGES = np.linspace(0.005, 2.995, 300)[:, None]
CASES = {
    "sine": (
        (LINE, np.sin(7 * LINE[:, 0]), np.array([0.5]), 2),
        {"preset": "sqexp-full"},
        by_quadrature(gaussian, ONE, log_beta(ONE)),
    ),
    "two inputs": (
        (SQUARE, np.sin(4 * SQUARE[:, 0]) + SQUARE[:, 1] ** 2, np.array([0.7, 0.6]), 0),
        {"preset": "sqexp-full"},
        by_quadrature(gaussian, TWO, log_beta(TWO)),
    ),
    "spline": (
        (LINE, np.sin(5 * LINE[:, 0]) + LINE[:, 0], np.array([0.3]), 1),
        {"model": jgp.Model(kernels.CubicSpline(priors.Uniform(0, 3)))},
        by_quadrature(spline, RANGES, 0.0),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_derivative_of_a_sampled_fit_includes_the_shift_of_the_posterior(name):
    case, method, std = CASES[name]
    assert derivative(*case, **method, **LONG) == pytest.approx(slope(std, *case), rel=0.15)


def test_laplace_moves_with_its_mode_and_its_curvature():
    case = CASES["sine"][0]
    scores, masses = np.polynomial.hermite_e.hermegauss(30)

    def std(x, y, point):
        def depth(log_theta):
            return (log_theta - 1) ** 2 / 2 - given(gaussian, np.exp([log_theta]), x, y, point)[0]

        mode = optimize.brentq(lambda at: depth(at + 1e-3) - depth(at - 1e-3), 0, 4, xtol=1e-13)
        curvature = (depth(mode + 0.01) - 2 * depth(mode) + depth(mode - 0.01)) / 1e-4
        thetas = np.exp(mode + scores[:, None] / curvature**0.5)
        moments = np.transpose([given(gaussian, one, x, y, point)[1:] for one in thetas])
        return spread(np.log(masses), *moments)

    model = jgp.Model(kernels.SquaredExponential(priors.LogNormal(1.0, 1.0)))
    found = derivative(*case, model=model, inference=Laplace(), components=1000)
    assert found == pytest.approx(slope(std, *case), rel=0.15)


def test_a_hybrid_moves_its_plugged_in_estimate():
    x = np.linspace(0, 1, 12)[:, None]
    case = x, np.abs(x[:, 0] - 0.4) + x[:, 0] ** 2, np.array([0.5]), 4
    tight = Mode(use_prior=False, tolerance=1e-12)
    hybrid = jgp.inference.Hybrid("power", LONG["inference"], tight)

    def std(x, y, point):
        power = jgp.fit(x, y, "powexp-emp", inference=tight).draws["power"].item()
        assert 1.01 < power < 1.99
        correlation = lambda gaps, theta: np.exp(-(np.abs(gaps) ** power) @ theta)  # noqa: E731
        return by_quadrature(correlation, ONE, log_beta(ONE))(x, y, point)

    found = derivative(*case, preset="powexp-hybrid", inference=hybrid, components=512)
    assert found == pytest.approx(slope(std, *case), rel=0.15)


def test_the_default_runs_longer_under_differentiation_even_with_x64_off():
    seen = []

    def mean(y):
        emulator = jgp.fit(SQUARE, y)
        seen.append((emulator.sampled.log_weights.shape, emulator.mixture.weights.shape))
        return emulator.predict([0.5, 0.5]).mean[0]

    with jax.enable_x64(False):
        for function in mean, jax.grad(mean):
            jax.eval_shape(function, np.float32(CASES["two inputs"][0][1]))
    assert seen == [((4, 16), (16,)), ((4, 128), (64,))]


def test_short_chains_follow_longer_ones():
    """One Monte Carlo derivative is rough, so this is the mean of several."""
    (x, y, point, run), _, std = CASES["sine"]

    def spread_at(y, key):
        emulator = jgp.fit(x, y, "sqexp-full", [(0, 1)], key, inference=ShortChains())
        return emulator.predict(point[None]).std[0]

    found = [jax.grad(spread_at)(y, key)[run] for key in range(8)]
    assert np.mean(found) == pytest.approx(slope(std, x, y, point, run), rel=0.25)
