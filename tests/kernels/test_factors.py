import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from sklearn.gaussian_process import kernels as sklearn_kernels

import jgp
from jgp import kernels
from jgp.kernels import product
from jgp.kernels.pairs import Within, unpack
from jgp.kernels.product import factor_values


class Cauchy(kernels.Factor):
    """A user's factor: its value alone."""

    scale: jgp.priors.Parameter

    def correlation(self, distance):
        return 1 / (1 + (distance / self.scale) ** 2)


def wide(generator, low=1e-3, high=1e3):
    return np.exp(generator.uniform(np.log(low), np.log(high), 2))


def share(generator):
    """In [0, 1], and often on an edge."""
    return np.clip(generator.uniform(-0.3, 1.3, 2), 0, 1)


FAMILIES = {
    "squared": lambda g: kernels.SquaredExponential(wide(g)),
    "power": lambda g: kernels.PowerExponential(wide(g), 0.25 + 1.75 * share(g)),
    "matern": lambda g: kernels.Matern(wide(g), g.choice([0, 1, 2, np.inf], 2)),
    "linear": lambda g: kernels.Linear(0.5 + wide(g)),
    "linear+": lambda g: kernels.NonnegativeLinear(wide(g)),
    "cubic": lambda g: kernels.Cubic(1e-3 + 23.999 * share(g), share(g)),
    "spline": lambda g: kernels.CubicSpline(wide(g)),
    "spherical": lambda g: kernels.Spherical(wide(g)),
    "default": lambda g: kernels.Warped(
        kernels.Weighted(kernels.Blend(wide(g), share(g), share(g)), share(g)), g.normal(0, 3, 2)
    ),
    "mixed": lambda g: kernels.PerInput(
        [kernels.Warped(kernels.Matern(wide(g)[0], 1), 1.0), kernels.CubicSpline(wide(g)[0])]
    ),
    "own": lambda g: Cauchy(wide(g)),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


@every_family
def test_a_factor_is_a_correlation_function_over_its_whole_range(family):
    generator = np.random.default_rng(0)
    for _ in range(40):
        factor, x = FAMILIES[family](generator), generator.random((40, 2))
        x[:2] = [[0, 0], [1, 1]]
        matrix, order = factor(x), generator.permutation(40)
        np.testing.assert_allclose(np.diag(matrix), 1, atol=1e-12)
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12
        np.testing.assert_allclose(factor(x[order]), matrix[order][:, order], atol=1e-14)
        if family != "mixed":
            swapped = jax.tree.map(lambda leaf: leaf[::-1], factor)
            np.testing.assert_allclose(swapped(x[:, ::-1]), matrix, atol=1e-13)


@every_family
@pytest.mark.slow
def test_a_fit_interpolates_in_any_order_of_the_rows(family):
    generator = np.random.default_rng(1)
    x, y, order = generator.random((8, 2)), generator.normal(size=8), generator.permutation(8)
    candidates = (FAMILIES[family](generator) for _ in range(200))
    factor = next(one for one in candidates if 2 < np.linalg.cond(one(x)) < 1e4)
    square = [[0, 1], [0, 1]]

    with jax.enable_x64(True):
        conditioned = jax.jit(lambda p, at: p.condition(jnp.zeros(0)).at(p.runs, at).mean)
        points = np.vstack([x, [0.3, 0.6]])
        plain, shuffled = (
            conditioned(jgp.log_posterior(jgp.Model(factor), x[rows], y[rows], square), points)
            for rows in (slice(None), order)
        )
        np.testing.assert_allclose(plain[:8], (y - y.mean()) / y.std(), atol=1e-7)
        np.testing.assert_allclose(shuffled, plain, atol=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", ["power", "spline", "default", "mixed", "default in twos"])
def test_the_hand_written_derivative_agrees_with_autodiff(family, monkeypatch):
    generator = np.random.default_rng(2)
    factor, x = FAMILIES[family.split()[0]](generator).expand(2), generator.random((2, 6))
    factor = jax.tree.map(
        lambda leaf: np.where(leaf > 2, 1.5, np.where(leaf < 0.3, leaf + 0.4, leaf)), factor
    )
    if family.endswith("in twos"):  # A third input is left without a partner.
        monkeypatch.setattr(product, "VALUES_AT_ONCE", 0)
        factor = jax.tree.map(lambda leaf: np.append(leaf, leaf.mean()), factor)
        x = generator.random((3, 6))
    weights = generator.normal(size=(6, 6))

    def tuned(factor, x):
        return jnp.sum(weights * unpack(factor.product(factor.prepare(Within(x))), jnp.ones(6)))

    def plain(factor, x):
        each = jax.vmap(lambda one, row: one.value(row[:, None], row))(factor, x)
        return jnp.sum(weights * jnp.where(jnp.eye(6), 1.0, each.prod(0)))

    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(factor, x) for f in (tuned, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), found, expected)


@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_matern_is_the_bessel_form_and_scikit_learns(derivatives):
    order, theta, h = derivatives + 0.5, 3.0, np.linspace(0.01, 2, 20)
    found = kernels.Matern(theta, derivatives)(h, [0.0])[:, 0]
    bessel = (theta * h) ** order * special.kv(order, theta * h) / special.gamma(order)
    np.testing.assert_allclose(found, bessel / 2 ** (order - 1), rtol=1e-12)
    peer = sklearn_kernels.Matern(np.sqrt(2 * order) / theta, nu=order)
    np.testing.assert_allclose(found, peer(h[:, None], [[0.0]])[:, 0], rtol=1e-12)


@pytest.mark.parametrize(
    ("factor", "expected"),
    [
        (kernels.Matern(2.0, np.inf), np.exp([-0.08, -0.5, -2])),
        (kernels.Linear(0.6), [2 / 3, 1 / 6, -2 / 3]),
        (kernels.NonnegativeLinear(0.6), [2 / 3, 1 / 6, 0]),
        (kernels.CubicSpline(0.8), [1 - 6 / 16 + 6 / 64, 2 * (3 / 8) ** 3, 0]),
        (kernels.Spherical(0.8), [1 - 3 / 8 + 1 / 128, 1 - 15 / 16 + 125 / 1024, 0]),
        (kernels.Cubic.from_theta(3.0, 6.0), [1 - 0.06 + 0.008, 1 - 0.375 + 0.125, 0.5]),
        (kernels.Weighted(kernels.Linear(1.0), 0.25), [0.95, 0.875, 0.75]),
        (kernels.Warped(kernels.Linear(1.0), 2.0), 1 - np.expm1([0.4, 1, 2]) / np.expm1(2)),
        (kernels.Warped(kernels.Linear(1.0), 0.0), [0.8, 0.5, 0]),
        (kernels.Blend(6**0.5, 1.0, 0.0), np.exp([-0.04, -0.25, -1])),
        (kernels.Blend(1.0, 0.3, 1.0), np.exp([-0.2, -0.5, -1])),
    ],
)
def test_values_worked_by_hand(factor, expected):
    np.testing.assert_allclose(factor([0.2, 0.5, 1.0], [0.0])[:, 0], expected, atol=1e-14)


@pytest.mark.usefixtures("x64")
def test_the_cubics_edge_is_currins_ellipse():
    edge = kernels.Cubic(np.array([0.5, 7.309, 20.0]), 1.0)
    first, second = edge.theta_1, edge.theta_2
    np.testing.assert_allclose(second**2 - 6 * first * second + 12 * first**2, 24 * second)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("factor", "curvature"),
    [
        (kernels.Matern(3.0, 2.0), -3.0),
        (kernels.Matern(3.0, 1.0), -9.0),
        (kernels.SquaredExponential(3.0), -6.0),
        (kernels.PowerExponential(3.0, 2.0), -6.0),
        (kernels.CubicSpline(2.0), -3.0),
        (kernels.Blend(3.0, 0.5, 0.0), -3.0),
        (kernels.Matern(3.0, 0.0), None),
        (kernels.PowerExponential(3.0, 1.0), None),
        (kernels.Blend(3.0, 0.5, 0.5), None),
        (kernels.Spherical(2.0), None),
    ],
)
def test_derivatives_at_zero_distance_are_the_analytic_ones(factor, curvature):
    slope = jax.grad(lambda x: factor.value(x, 0.5))
    assert jax.jit(slope)(0.5) == pytest.approx(0, abs=1e-14)
    if curvature is not None:
        assert jax.jit(jax.grad(slope))(0.5) == pytest.approx(curvature)


@pytest.mark.usefixtures("x64")
def test_each_input_may_have_its_own_family():
    x = np.random.default_rng(3).random((6, 2))
    first, second = kernels.Matern(2.0, 1), Cauchy(0.5)
    expected = first(x[:, 0]) * second(x[:, 1])
    mixed = kernels.PerInput([first, second])
    np.testing.assert_allclose(mixed(x), expected)
    packed = jax.vmap(factor_values)(mixed.expand(2), Within(x.T)).prod(0)
    np.testing.assert_allclose(unpack(packed, jnp.ones(6)), expected)


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (kernels.SquaredExponential([1.0, 2.0, 3.0]), "shape .3,., but there are 2 inputs"),
        (kernels.SquaredExponential(), "needs a value for theta"),
        (kernels.Weighted(kernels.SquaredExponential(-1.0), 0.5), "theta between 0 and inf"),
        (kernels.PowerExponential(1.0, jgp.priors.Uniform(1, 3)), "power between 0.25 and 2"),
        (kernels.Matern(1.0, 2.5), "0, 1, 2 or inf"),
        (kernels.Cubic.from_theta(9.0, 6.0), "share between 0 and 1"),
        (kernels.PerInput([kernels.Linear(1.0)]), "1 factors, but there are 2 inputs"),
    ],
)
def test_an_impossible_kernel_is_refused(factor, message):
    with pytest.raises(jgp.InputError, match=message):
        factor(np.zeros((3, 2)))
