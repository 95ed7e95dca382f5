import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jgp
from jgp import problems
from jgp.quadrature import envelope, nodes
from jgp.quadrature.sobol import sobol

UNIT = [0, 1]


def integrate(f, bounds=UNIT, key=0, **options):
    """One shape throughout, so that all share a compilation."""
    return jgp.integrate(f, bounds, 80, key=key, **options)


@pytest.mark.parametrize(
    ("f", "truth", "accuracy"),
    [
        (problems.chirp, problems.chirp.integral, 1e-5),
        (lambda x: np.abs(x - 0.3) ** 0.5, (0.3**1.5 + 0.7**1.5) / 1.5, 1e-4),
        (lambda x: x + (x > 0.3), 1.2, 3e-3),
        (lambda x: np.log(x), -1, 1e-3),
        (lambda x: (x * (1 - x)) ** -0.5, np.pi, 1e-6),
        pytest.param(
            lambda x: 1 / (1e-4 + (x - 0.7) ** 2) / 300,
            np.arctan([30, 70]).sum() / 3,
            1e-3,
            # About one key in forty leaves the top unresolved, and says so.
            marks=pytest.mark.filterwarnings("ignore:The error bar cannot be trusted"),
        ),
    ],
    ids=["chirp", "cusp", "jump", "logarithm", "poles", "peak"],
)
def test_hard_integrands_are_accurate_and_covered(f, truth, accuracy):
    results = [integrate(f, key=key) for key in range(8)]
    assert np.median([abs(result.value - truth) for result in results]) < accuracy
    assert sum(low <= truth <= high for low, high in (one.interval() for one in results)) >= 7
    for result in results:
        assert len(np.unique(result.x)) == result.evaluations == 80
        assert 0 < result.x.min() < result.x.max() < 1


@pytest.mark.slow
def test_the_error_bars_are_neither_narrow_nor_idle():
    """Forty jumps. Intervals of half or of five times the width would fail."""
    scores = []
    for key, edge in enumerate(np.linspace(0.05, 0.95, 40)):
        result = integrate(lambda x, edge=edge: x + (x > edge), key=key)
        scores.append(abs(result.value - (1.5 - edge)) / (result.quantile(0.975) - result.value))
    assert np.mean(np.array(scores) < 1) >= 0.9
    assert np.quantile(scores, 0.8) > 0.15


def test_quantiles_are_those_of_a_t_with_the_standard_error():
    result = integrate(lambda x: x + (x > 0.3))
    law = stats.t(5, result.value, result.std_error / stats.t(5).std())
    assert_allclose(result.quantile([[0.1, 0.5, 0.99]]), law.ppf([[0.1, 0.5, 0.99]]), rtol=1e-12)
    assert_allclose(result.interval(0.9), law.interval(0.9), rtol=1e-12)


@pytest.mark.parametrize(
    "f", [lambda x: np.abs(x - 0.3) ** -0.7, lambda x: x**-0.9 * (2 + np.sin(30 * x))]
)
def test_infinite_variance_is_announced(f):
    with pytest.warns(jgp.JgpWarning, match="cannot be trusted.*infinite variance"):
        integrate(f)


def oblique_in_five(name):
    """Functions of correlated inputs, with their integrals over the unit cube."""
    direction = np.array([3.0, -2.0, 4.0, 1.0, 2.5])
    if name == "wave":
        exact = np.prod(np.expm1(1j * direction) / (1j * direction)).real
        return lambda x: 1 + np.cos(x @ direction), 1 + exact
    law = stats.multivariate_normal(np.linspace(0.4, 0.6, 5), 0.02 * (np.eye(5) + 1.5), seed=0)
    return law.pdf, law.cdf(np.ones(5), lower_limit=np.zeros(5))


@pytest.mark.parametrize("name", ["wave", "density"])
@pytest.mark.slow
def test_five_inputs_that_are_not_separable(name):
    f, exact = oblique_in_five(name)
    results = [jgp.integrate(f, [UNIT] * 5, 160, key=key) for key in range(3)]
    plain = [f(stats.qmc.Sobol(5, rng=key).random(256)[:160]).mean() for key in range(30)]
    errors = np.array([one.value - exact for one in results])
    assert np.sqrt(np.mean(errors**2)) < 0.2 * np.sqrt(np.mean((np.array(plain) - exact) ** 2))
    assert np.all(np.abs(errors) < [3 * one.std_error + 2e-5 for one in results])  # SciPy's error


@pytest.mark.usefixtures("x64")
def test_nodes_find_and_integrate_a_narrow_slanted_peak():
    law = stats.multivariate_normal([0.3, 0.6, 0.5], 1e-4 * (np.eye(3) + 5))

    def height(x):
        return jax.scipy.stats.multivariate_normal.pdf(x, law.mean, law.cov)

    focus = jax.jit(lambda: nodes.find_focus(height, 3))()
    assert_allclose(focus.mean, law.mean, atol=0.003)
    assert_allclose(jax.jit(lambda: nodes.integrate(height, focus, 1)[0])(), 1, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-200, -1e200])
def test_the_units_of_the_integrand_do_not_matter(scale):
    result = integrate(lambda x: scale * problems.chirp(x))
    assert abs(result.value / scale - problems.chirp.integral) < 1e-5
    assert 0 < result.std_error / abs(scale) < 1e-3


def test_a_constant_and_a_narrow_box():
    constant = integrate(lambda x: np.full(len(x), 2), [0, 3])
    assert_allclose([constant.value, constant.mean, constant.std_error], [6, 2, 0], atol=1e-12)
    narrow = integrate(np.sin, [1, 1 + 1e-6])
    assert_allclose(narrow.mean, np.sin(1 + 5e-7), rtol=1e-12)
    assert 0 <= narrow.std_error < 1e-16
    with pytest.warns(jgp.JgpWarning, match="0 at every point"):
        assert integrate(lambda x: 0 * x).value == 0


def test_an_expectation_over_the_whole_line():
    result = integrate(np.cos, None, distribution=[stats.norm(0.5, 1)])
    assert abs(result.value - np.cos(0.5) * np.exp(-0.5)) < 1e-3
    assert (result.regions.bounds.min(), result.regions.bounds.max()) == (-np.inf, np.inf)


@jax.jit
def in_the_square(key, jumps):
    """Two outputs: a cusp and tiny sines, or a disc and its complement."""

    def f(x):
        disc = jnp.sum((x - np.array([0.45, 0.55])) ** 2, axis=1) < 0.1
        continuous = jnp.stack([problems.cusp(x), 1e-9 * problems.sines(x)], axis=1)
        return jnp.where(jumps, jnp.stack([disc, ~disc], axis=1), continuous)

    return jgp.integrate(f, [UNIT, UNIT], 150, jgp.quadrature.Auto(batch=2), key)


@pytest.mark.slow
def test_several_outputs_and_regions_under_jit():
    result = in_the_square(0, jumps=False)
    assert result.evaluations == 150
    assert np.all(np.abs(result.value - np.array([8 / 15, 0])) < [5e-3, 1e-12])


@pytest.mark.slow
def test_the_error_allows_for_slivers_that_cuts_leave_beside_a_jump():
    results = [in_the_square(key, jumps=True) for key in range(12)]
    errors = np.array([one.value[0] - np.pi / 10 for one in results])
    std_errors = np.array([one.std_error[0] for one in results])
    assert np.mean(np.minimum(np.abs(errors / std_errors), 4)) < 1.4  # 0.8 if they are normal
    assert np.median(std_errors) < np.sqrt(np.pi / 10 * (1 - np.pi / 10) / 150)  # Monte Carlo's


@pytest.mark.usefixtures("x64")
def test_the_envelope_of_a_separable_density_is_that_density():
    x = np.random.default_rng(0).random((40, 2))
    law, bell = stats.beta(0.6, 2.5), np.exp(-4 * x[:, 1] ** 2)
    y = law.pdf(x[:, 0]) * bell / (np.sqrt(np.pi) / 4 * special.erf(2))
    fitted = jax.jit(envelope.fit_envelope)(x, 7 * y, np.ones(40, bool), np.ones((2, 2), bool))
    assert_allclose(jax.jit(envelope.log_envelope)(fitted.coefficients, x), np.log(y), atol=1e-6)


@pytest.mark.usefixtures("x64")
def test_scrambled_points_are_a_net_and_are_uniform():
    keys = jax.random.split(jax.random.key(0), 400)
    points = np.array(jax.jit(jax.vmap(lambda key: sobol(key, np.arange(64), 2, 64)))(keys))
    for across in 1, 4, 8, 64:
        boxes = np.floor(points * [across, 64 // across]) @ [64 // across, 1]
        assert np.all(np.sort(boxes, axis=1) == np.arange(64))
    assert stats.kstest(points[:, 5, 1], "uniform").pvalue > 1e-3
    # Nested scrambling has error n^−3/2 on a line, and a mere shift n^−1.
    assert np.std(points.mean(axis=1)) < 1.5 * (12 * 64**3) ** -0.5
