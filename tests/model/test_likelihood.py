import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracle
import pytest
from scipy import stats

import jgp
from jgp import kernels, priors
from jgp.model import BoxCox, CustomTrend, InverseGamma, KnownMean, LinearTrend, factorisation
from jgp.model.factorisation import Regression, statistics

pytestmark = pytest.mark.usefixtures("x64")
X, Y = oracle.runs()
FLAT = kernels.PowerExponential(priors.LogFlat(), 1.7)
POSITIONS = np.log([[2.0, 5.0], [0.4, 9.0]])
ONES = np.ones((len(Y), 1))


def evaluate(model, y=Y, **options):
    posterior = jgp.log_posterior(model, X, y, oracle.SQUARE, **options)
    return np.array([posterior(position) for position in POSITIONS])


def matrices(nugget=0.0):
    extra = nugget * np.eye(len(X))
    return [oracle.power_exponential(X, X, np.exp(at), 1.7) + extra for at in POSITIONS]


@pytest.mark.parametrize("kind", ["profile", "restricted", "integrated"])
@pytest.mark.parametrize(
    ("trend", "basis"),
    [
        (jgp.model.ConstantTrend(), ONES),
        (LinearTrend(), np.hstack([ONES, X])),
        (CustomTrend(lambda x: x**2), X**2),
    ],
    ids=["constant", "linear", "custom"],
)
def test_likelihoods_agree_with_the_papers_formulas(kind, trend, basis):
    found = evaluate(jgp.Model(FLAT, trend, nugget=0.01, likelihood=kind))
    expected = np.array([oracle.log_likelihood(kind, r, basis, Y) for r in matrices(0.01)])
    offset = 0 if kind == "profile" else found[0] - expected[0]
    np.testing.assert_allclose(found, expected + offset, atol=1e-8)


def test_the_inverse_gamma_prior_acts_on_standardised_outputs():
    found = evaluate(jgp.Model(FLAT, variance=InverseGamma(2.0, 0.7)))
    expected = [oracle.log_likelihood("", r, ONES, Y / Y.std(), 2.0, 0.7) for r in matrices()]
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-8)


def test_a_known_mean_variance_and_noise_give_the_normal_density():
    noise = np.linspace(0.01, 0.2, len(Y))
    model = jgp.Model(FLAT, KnownMean(3.0), variance=1.5)
    variance = 1.5 * (np.mean((Y - 3) ** 2) + noise.mean())
    laws = [stats.multivariate_normal(3 + 0 * Y, variance * r + np.diag(noise)) for r in matrices()]
    np.testing.assert_allclose(
        evaluate(model, noise_variance=noise), [law.logpdf(Y) for law in laws]
    )


@pytest.mark.parametrize("exponent", [0.0, 0.5, -1.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_box_cox_carries_its_jacobian(exponent, sign):
    found = evaluate(jgp.Model(FLAT, output=BoxCox(exponent), likelihood="profile"), sign * Y)
    latent, jacobian = stats.boxcox(Y, exponent), (exponent - 1) * np.log(Y).sum()
    expected = [oracle.log_likelihood("profile", r, ONES, latent) + jacobian for r in matrices()]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("y", [Y, -Y, Y - 3, Y - Y.min(), Y + 1e9, np.exp(8 * Y)])
def test_box_cox_maps_the_reals_onto_the_reals_for_any_outputs(y):
    runs = jgp.log_posterior(jgp.Model(FLAT), X, y).runs
    points = np.sort(np.concatenate([y, y.mean() + np.ptp(y) * np.linspace(-20.3, 20, 42)]))

    @jax.jit
    def round_trip(exponent, runs, points):
        link = BoxCox(exponent).link(runs)
        latent, slope = jax.jvp(link.forward, (points,), (jnp.ones_like(points),))
        # JAX differentiates expm1(z) as expm1(z) + 1, which rounds where z is far below 0.
        rounding = 2**-50 * jnp.abs((link.centre - link.origin) / (points - link.origin))
        stated = jnp.exp(link.log_slope(points))
        return latent, link.inverse(latent), slope, stated, rounding / link.scale

    for exponent in (-0.3, 0.0, 0.5, 1.0, 2.0):
        latent, back, slope, stated, rounding = round_trip(exponent, runs, points)
        assert np.all(np.diff(latent) >= 0)
        np.testing.assert_allclose(back, points, rtol=1e-9, atol=1e-7 * np.ptp(y))
        assert np.all(np.abs(stated - slope) <= 1e-7 * slope + rounding)


@pytest.mark.parametrize("smallest_block", [256, 2])
def test_the_hand_written_derivatives_agree_with_autodiff(smallest_block, monkeypatch):
    monkeypatch.setattr(factorisation, "SMALLEST_BLOCK", smallest_block)
    generator = np.random.default_rng(0)
    shapes = [(1, 50), (10,), (10, 2), (10,)]
    arguments = [generator.normal(size=shape) * 0.1 for shape in shapes]
    directions = [generator.normal(size=shape) for shape in shapes]

    def derivatives(summarise):
        def scalar(pairs, diagonal, basis, response):
            regression = Regression(pairs, diagonal + 2, basis, response, jnp.ones(2, bool))
            return summarise(regression) @ jnp.array([1.0, 0.7, 3.0])

        gradient = jax.grad(scalar, (0, 1, 2, 3))
        return jax.jit(lambda *at: jax.jvp(gradient, at, tuple(directions)))(*arguments)

    found, expected = derivatives(statistics), derivatives(lambda one: one.factorise().statistics)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


def test_the_gradient_in_the_power_is_right_on_a_grid_design():
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), -1).reshape(-1, 2)
    posterior = jgp.log_posterior(jgp.PRESETS["powexp-full"].model, x, oracle.simulator(x))
    position = np.array([0.5, 1.0, -1.0, 2.0])
    expected = oracle.central_difference(posterior, position)
    np.testing.assert_allclose(jax.grad(posterior)(position), expected, atol=1e-7)


def test_long_ranges_agree_with_mpmath_or_are_reported_unreliable():
    x = np.linspace(0, 1, 7)
    y, model = (
        np.sin(3 * x),
        jgp.Model(kernels.SquaredExponential(priors.LogFlat()), likelihood="profile"),
    )
    posterior, verdicts = jgp.log_posterior(model, x, y), []
    for theta in 10.0 ** np.arange(-3, 1.5, 0.25):
        with mpmath.workdps(80):
            sites = [mpmath.mpf(site) for site in x]
            matrix = mpmath.matrix(
                [[mpmath.exp(-float(theta) * (a - b) ** 2) for a in sites] for b in sites]
            )
            inverse, ones, outputs = matrix**-1, mpmath.ones(7, 1), mpmath.matrix(y.tolist())
            residual = (
                outputs - ones * (ones.T * inverse * outputs)[0] / (ones.T * inverse * ones)[0]
            )
            squares = (residual.T * inverse * residual)[0]
            exact = (
                -(7 * mpmath.log(2 * mpmath.pi * squares / 7) + 7 + mpmath.log(mpmath.det(matrix)))
                / 2
            )
        verdicts.append(bool(posterior.reliable(np.log([theta]))))
        assert not verdicts[-1] or abs(posterior(np.log([theta])) - exact) < 0.01
    assert verdicts[0] is False
    assert all(verdicts[-5:])


def test_parameters_are_named_for_each_input():
    families = [kernels.PowerExponential(priors.LogFlat(), 1.5), kernels.Matern(priors.LogFlat())]
    posterior = jgp.log_posterior(jgp.Model(families, nugget=priors.LogFlat()), X, Y)
    parameters = posterior.parameters(np.log([2.0, 3.0, 0.1]))
    np.testing.assert_allclose(parameters["theta"], [2, 3])
    np.testing.assert_array_equal(parameters["power"], [1.5, np.nan])
    assert parameters["nugget"] == pytest.approx(0.1)
    with pytest.raises(jgp.InputError, match=r"must be \(3,\)"):
        posterior(np.zeros(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern"}, "kernel must be a factor"),
        ({"trend": "linear"}, "trend must be"),
        ({"likelihood": "reml"}, "likelihood must be"),
        ({"nugget": -1.0}, "nugget must be"),
        ({"nugget": priors.Normal()}, "nugget must be"),
        ({"trend": CustomTrend(lambda x: x[:3])}, "one row for each point"),
        ({"trend": CustomTrend(lambda x: jnp.log(x - 0.5))}, "not finite"),
    ],
)
def test_an_impossible_model_is_refused(options, message):
    with pytest.raises(jgp.InputError, match=message):
        jgp.log_posterior(jgp.Model(**options), X, Y)
