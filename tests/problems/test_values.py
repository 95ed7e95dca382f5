"""The problems against printed values, quadrature and hand calculation."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats import qmc

from jgp import problems


def sobol(problem, power):
    return qmc.scale(qmc.Sobol(problem.inputs, rng=0).random_base2(power), *problem.bounds.T)


def corners(problem):
    return np.array(list(itertools.product(*problem.ranges)))


@pytest.mark.parametrize(
    "name", ["half_sine", "chirp", "sines", "gaussian", "currin_quadratic", "ishigami"]
)
def test_smooth_integrals(name):
    problem = getattr(problems, name)
    estimate = integrate.cubature(problem, *problem.bounds.T, atol=1e-11, rtol=1e-11).estimate
    assert problem.integral == pytest.approx(estimate, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("problem", [problems.pole, problems.cusp])
def test_singular_integrals(problem):
    half, _ = integrate.dblquad(lambda a, b: problem([a, b])[0], 0, 1, 0, lambda b: b)
    assert problem.integral == pytest.approx(2 * half, rel=1e-7)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("family", problems.GENZ_FAMILIES)
def test_genz_integrals(family, d):
    problem = problems.genz(family, d, key=d)
    # A Gauss rule on each side of the shift, where the kinks and jumps are.
    nodes, weights = special.roots_sh_legendre(24)
    shifts = problem.function.shift
    x = np.array(list(itertools.product(*(np.r_[u * nodes, u + (1 - u) * nodes] for u in shifts))))
    w = math.prod(np.ix_(*(np.r_[u * weights, (1 - u) * weights] for u in shifts))).ravel()
    assert problem.integral == pytest.approx(w @ problem(x), rel=1e-10)


def test_corner_peak_against_the_sum_over_corners():
    problem = problems.genz("corner_peak", 10, 0)
    with mpmath.workdps(60):
        a = [mpmath.mpf(value) for value in problem.function.steepness]
        total = sum((-1) ** int(c.sum()) / (1 + mpmath.fdot(a, c)) for c in corners(problem))
        exact = float(total / (math.factorial(10) * math.prod(a)))
    assert problem.integral == pytest.approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize("problem", [problems.orthant, problems.sine_product(3)])
def test_integrals_by_sobol_points(problem):
    assert problem(sobol(problem, 19)).mean() == pytest.approx(problem.integral, rel=2e-3)
    assert np.isfinite(problem(corners(problem))).all()


def test_student_product():
    p = np.random.default_rng(0).random((9, 10))
    density = stats.t(np.arange(1, 11)).pdf(special.logit(p)) / (p * (1 - p))
    np.testing.assert_allclose(problems.student_product(10)(p), density.prod(axis=1), rtol=1e-12)
    assert problems.student_product(2)([0, 0.5]) == np.inf


@pytest.mark.parametrize(("d", "n", "printed"), [(2, 40, 1.0127), (5, 200, 0.9671)])
def test_karuri_table_3_5(d, n, printed):
    x = qmc.Halton(d, scramble=False).random(n + 1)[1:]
    assert problems.student_product(d, degrees=6)(x).mean() == pytest.approx(printed, abs=1e-4)


@pytest.mark.parametrize(
    ("problem", "x", "extremes"),
    [
        (problems.borehole, corners(problems.borehole), (7.820, 309.576)),
        (problems.currin, np.mgrid[0:1:501j, 0:1:501j].reshape(2, -1).T, (1.180, 13.799)),
        (problems.wang_wu, np.linspace(0, 1, 2001), (0.150, 3.074)),
    ],
)
def test_extremes(problem, x, extremes):
    assert (problem(x).min(), problem(x).max()) == pytest.approx(extremes, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("borehole", 70.873),
        ("otl_circuit", 5.3106),
        ("piston", 0.46440),
        ("wing_weight", 267.62),
        ("friedman", 10 * math.sqrt(0.5) + 7.5),
    ],
)
def test_centres(name, value):
    problem = getattr(problems, name)
    assert problem(problem.bounds.mean(axis=1)) == pytest.approx(value, rel=2e-5)


def test_robot_arm_with_a_right_angle():
    assert problems.robot_arm([0.1, 0.2, 0.3, 0.1, 1, 0, np.pi / 2, 0]) == pytest.approx(0.5)


def test_ptw_hardens_from_yield_to_saturation():
    problem = problems.ptw_stand_in
    x = np.tile(problem.bounds.mean(axis=1), (2, 1))
    x[:, 9] = 0, 1e3
    softening = math.erf(0.275 * 0.35 * 17.5)
    limits = [0.0065 - 0.005 * softening, 0.031 - 0.0245 * softening]
    np.testing.assert_allclose(problem(x), limits, rtol=1e-10)
    assert (problem(corners(problem)) > 0).all()


@pytest.mark.parametrize(
    ("name", "shape"),
    [("methane", (50, 7)), ("twolayer", (9, 2)), ("circuit", (16, 6)), ("karuri-1D6", (5, 1))],
)
def test_runs(name, shape):
    x, y = problems.runs(name)
    assert (x.shape, y.shape) == (shape, shape[:1])
    assert 0 <= x.min() < x.max() <= 1


def test_circuit_runs_give_the_printed_linear_fit():
    x, y = problems.runs("circuit")
    residual = np.linalg.lstsq(np.c_[np.ones(16), x], y)[1]
    assert 1 - residual / (16 * y.var()) == pytest.approx(0.8994, abs=5e-4)


def test_halton_sites_are_exact_and_round_to_the_print():
    x, y = problems.runs("karuri-2D3")
    printed = problems.table("karuri_2d")
    assert x[0].tolist() == [1 / 2, 1 / 3]
    np.testing.assert_allclose(x, np.c_[printed["x1"], printed["x2"]], atol=5.1e-5)
    np.testing.assert_array_equal(y, printed["y_2D3"])
