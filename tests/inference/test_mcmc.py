import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats

import jgp
from jgp import inference, problems
from jgp.inference import MCMC, Laplace
from jgp.inference.transport import fit_marginals, fit_metric

X, Y = oracle.runs(9)
ONLY_IF_SINGULAR = inference.NuggetIfSingular(threshold=10 * 2.0**-52)


@functools.cache
def quadrature():
    """The moments of log θ under `sqexp-full`, from Chen et al.'s 4.3 and their prior."""

    def log_density(log_theta):
        theta = np.exp(log_theta)
        prior = np.sum(log_theta - theta / 4 - np.log(-np.expm1(-theta / 4)) / 2)
        matrix = oracle.power_exponential(X, X, theta) + 1e-12 * np.eye(9)
        return prior + oracle.log_likelihood("integrated", matrix, np.ones((9, 1)), Y)

    return oracle.grid_moments(log_density, np.linspace(-14, 5, 120), np.linspace(-4, 5, 60))


@pytest.mark.parametrize(
    "name", ["HMC", "lock-step", "NUTS", "AdaptiveMetropolis", "LogWalk", "InformationWalk"]
)
@pytest.mark.slow
def test_every_sampler_agrees_with_grid_quadrature(name):
    sampler = getattr(inference, name, inference.HMC)()
    method = MCMC(sampler, draws=2048, lock_step=name == "lock-step")
    emulator = jgp.fit(X, Y, "sqexp-full", oracle.SQUARE, inference=method)
    draws, (mean, variance) = np.log(emulator.draws["theta"]), quadrature()
    # The mean and the variance are each held to four standard errors, from batch means.
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        batches = values.reshape(32, -1, 2).mean(1)
        error = batches.std(0, ddof=1) / np.sqrt(32)
        assert np.all(np.abs(batches.mean(0) - expected) < 4 * error)
        assert np.all(error < 0.1 * np.maximum(variance, np.sqrt(variance)))


# ERRATA's quadrature of the printed data: the means under each prior, and Jeffreys' variances.
KARURI = {
    "2D1": ((-0.6445, -0.7326), (-0.6443, -0.7299), (0.0400, 0.0468)),
    "2D2": ((0.0518, 0.3677), (0.0533, 0.3705), (0.0329, 0.0282)),
    "2D3": ((2.7483, 1.8083), (2.7982, 1.8541), (0.0818, 0.0959)),
}
PRINTED = {
    "2D1": ((-0.630, -0.744), (-0.637, -0.748), (0.0436, 0.0438), 0.03, 0.005),
    "2D2": ((0.044, 0.361), (0.047, 0.369), (0.0319, 0.0277), 0.015, 0.002),
    "2D3": ((2.751, 1.810), (2.789, 1.862), (0.0809, 0.0922), 0.015, 0.005),
}


def karuri_moments(preset, name):
    """The means and variances of log θ, by quadrature of jgp's posterior in its coordinates."""
    x, y = problems.runs(f"karuri-{name}")
    posterior = jgp.log_posterior(jgp.PRESETS[preset].model, x, y, oracle.SQUARE)
    axis = np.linspace(-3, 12, 101)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    with jax.enable_x64(True):
        log_density, theta = jax.device_get(on_grid(posterior, grid))
    weights = np.exp(log_density - log_density.max())
    mean = np.average(np.log(theta), 0, weights)
    return mean, np.average((np.log(theta) - mean) ** 2, 0, weights)


@jax.jit
def on_grid(posterior, grid):
    return jax.lax.map(lambda at: (posterior.log_density(at), posterior.values(at)), grid)


@pytest.mark.parametrize("name", KARURI)
def test_karuris_posterior_moments(name):
    *printed, mean_tolerance, variance_tolerance = PRINTED[name]
    (jeffreys, variance), uniform = (
        karuri_moments(one, name) for one in ("jeffreys", "log-uniform")
    )
    np.testing.assert_allclose([jeffreys, uniform[0]], printed[:2], atol=mean_tolerance)
    np.testing.assert_allclose(variance, printed[2], atol=variance_tolerance)
    np.testing.assert_allclose([jeffreys, uniform[0], variance], KARURI[name], atol=1e-3)
    x, y = problems.runs(f"karuri-{name}")

    def log_density(log_theta):
        matrix = oracle.power_exponential(x, x, np.exp(log_theta))
        return oracle.log_likelihood("integrated", matrix, np.ones((21, 1)), y, shape=0.5)

    axes = [np.linspace(centre - 1.5, centre + 4, 45) for centre in KARURI[name][1]]
    np.testing.assert_allclose(uniform[1], oracle.grid_moments(log_density, *axes)[1], rtol=0.01)


@pytest.mark.parametrize("preset", ["jeffreys", "log-uniform"])
@pytest.mark.slow
def test_karuris_presets_sample_those_posteriors(preset):
    """The tail is long, so one fit's variance moves by an eighth. Sixteen fits are pooled."""
    fits = [jgp.fit(*problems.runs("karuri-2D3"), preset, oracle.SQUARE, key) for key in range(16)]
    draws = np.log(np.concatenate([one.draws["theta"] for one in fits]))
    mean, variance = karuri_moments(preset, "2D3")
    error = np.sqrt(variance / sum(one.diagnostics.ess for one in fits))
    assert np.all(np.abs(draws.mean((0, 1)) - mean) < 4 * error)
    np.testing.assert_allclose(draws.var((0, 1)), variance, rtol=0.25)


def spline_matrix(x, theta):
    t = np.minimum(np.abs(x[:, None] - x) / theta, 1)
    return np.where(t < 0.5, 1 - 6 * t**2 + 6 * t**3, 2 * (1 - t) ** 3).prod(-1)


@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
@pytest.mark.parametrize("preset", ["sqexp-full", "cubic-bayes"])
@pytest.mark.slow
def test_simulation_based_calibration(preset):
    """With θ from its prior and y from the model, θ's rank among its draws is uniform."""
    generator, ranks, tails = np.random.default_rng(0), [], []
    points = np.vstack([X, [0.5, 0.5]])
    diameter = np.linalg.norm(X[:, None] - X, axis=-1).max()
    for key in range(100):
        if preset == "sqexp-full":
            theta = -4 * np.log(generator.beta(1, 0.5, 2))
            matrix = oracle.power_exponential(points, points, theta)
        else:
            theta = generator.uniform(0, diameter, 2)
            matrix = spline_matrix(points, theta)
        y = np.linalg.cholesky(matrix + 1e-12 * np.eye(10)) @ generator.normal(size=10)
        method = ONLY_IF_SINGULAR if preset == "cubic-bayes" else None
        emulator = jgp.fit(X, y[:9], preset, oracle.SQUARE, key, inference=method)
        ranks.append(np.mean(emulator.draws["theta"] < theta, axis=(0, 1)))
        tails.append(emulator.predict(points[9]).cdf(y[9])[0])
    for values in (*np.transpose(ranks), tails):
        assert stats.kstest(values, "uniform").pvalue > 0.005


def test_a_chain_started_where_the_factorisation_fails_is_reported_and_replaced():
    emulator = jgp.fit(X, Y, "sqexp-full", oracle.SQUARE, starts=[[np.nan, 0.0]])
    assert emulator.diagnostics.failed_starts.tolist() == [True, False, False, False]
    assert emulator.diagnostics.status == jgp.Status.OK
    np.testing.assert_allclose(
        np.log(emulator.draws["theta"]).mean((0, 1)), quadrature()[0], atol=0.3
    )


def test_a_run_doubles_up_to_its_cap_and_then_says_what_to_do():
    method = MCMC(
        inference.InformationWalk(),
        draws=32,
        warmup=16,
        target_rhat=0.5,
        target_ess=1,
        max_doublings=2,
    )
    with pytest.warns(jgp.JgpWarning, match=r"have not mixed \(R-hat .* max_doublings|Run longer"):
        emulator = jgp.fit(X, Y, "sqexp-full", inference=method)
    assert emulator.draws["theta"].shape == (4, 32, 2)
    sampling = 4 * 16 * (16 + 32 * 4)
    assert sampling < emulator.diagnostics.evaluations <= sampling + 4 * 64


def test_the_nugget_turns_on_only_when_the_matrix_is_ill_conditioned():
    exact = jgp.fit(X, Y, "cubic-bayes", oracle.SQUARE, inference=ONLY_IF_SINGULAR)
    assert np.all(exact.draws["nugget"] < 1e-100)
    repeated = jgp.fit(np.vstack([X, X[0]]), np.append(Y, Y[0] + 0.3), "cubic-bayes", oracle.SQUARE)
    assert np.all((repeated.draws["nugget"] > 1e-6) & (repeated.draws["nugget"] < 1))


def test_one_ill_conditioned_draw_turns_the_nugget_on():
    without = jgp.fit(X, Y, "cubic-bayes", oracle.SQUARE, inference=ONLY_IF_SINGULAR).draws["theta"]
    reciprocals = [1 / np.linalg.cond(spline_matrix(X, theta), 1) for theta in np.vstack(without)]
    for threshold, on in (np.quantile(reciprocals, 0.05), True), (min(reciprocals) / 3, False):
        method = inference.NuggetIfSingular(threshold=threshold)
        nugget = jgp.fit(X, Y, "cubic-bayes", oracle.SQUARE, inference=method).draws["nugget"]
        assert np.all((nugget > 1e-100) == on)


@pytest.mark.slow
def test_a_hybrid_plugs_in_the_maximum_likelihood_powers_and_samples_theta():
    x, y = oracle.runs(16)
    hybrid, estimated = jgp.fit(x, y, "powexp-hybrid"), jgp.fit(x, y, "powexp-emp")
    np.testing.assert_allclose(hybrid.draws["power"] - estimated.draws["power"], 0, atol=1e-3)
    assert np.all(np.log(hybrid.draws["theta"]).std((0, 1)) > 0.1)
    with pytest.raises(jgp.InputError, match="a prior on power"):
        jgp.fit(x, y, "sqexp-full", inference=inference.Hybrid("power"))


@pytest.mark.slow
def test_laplace_has_karuris_mode_and_information_and_warns_when_poor():
    x, _ = problems.runs("karuri-2D1")
    method = Laplace(draws=8000)
    with warnings.catch_warnings(action="ignore", category=jgp.JgpWarning):  # k is near 0.7 here
        emulator = jgp.fit(
            x, problems.currin(x), "jeffreys-laplace", oracle.SQUARE, inference=method
        )
    assert 0.3 < emulator.diagnostics.pareto_k < 1
    draws = np.log(emulator.draws["theta"][0])
    np.testing.assert_allclose(draws.mean(0), [1.8506, 0.6643], atol=0.012)
    np.testing.assert_allclose(np.cov(draws.T), [[0.0992, 0.0640], [0.0640, 0.0728]], rtol=0.06)

    heavy = jgp.Model(
        jgp.kernels.SquaredExponential(jgp.priors.LogFlat()),
        prior=lambda theta: -jnp.log(theta) - 0.55 * jnp.log(1e-4 + jnp.log(theta) ** 2),
    )
    with pytest.warns(jgp.JgpWarning, match="approximation is poor"):
        jgp.fit(X, np.ones(9), model=heavy, inference=Laplace(reweight=True))


@pytest.mark.usefixtures("x64")
def test_the_learned_map_is_invertible_and_straightens_a_skewed_law():
    draws = np.random.default_rng(0).gumbel(size=(4000, 1))
    marginals = jax.jit(fit_marginals)(draws, 1.0)
    scores = marginals.inverse(draws)
    (back, slope), (tangent, bend) = jax.jvp(marginals.forward, (scores,), (jnp.ones_like(scores),))
    np.testing.assert_allclose(back, draws, atol=1e-12)
    np.testing.assert_allclose(tangent, slope)
    np.testing.assert_allclose(bend / slope, marginals.bend(scores), atol=1e-12)
    assert abs(stats.skew(np.asarray(scores))[0]) < 0.25 < 1 < stats.skew(draws)[0]


@pytest.mark.usefixtures("x64")
def test_the_metric_is_exact_for_a_normal_from_badly_spread_draws():
    covariance = np.array([[4.0, 1.9], [1.9, 1.0]])
    draws = np.random.default_rng(0).normal(size=(5, 2)) * [0.1, 3.0]
    root, inverse, _ = jax.jit(fit_metric)(draws, -draws @ np.linalg.inv(covariance), 0.0)
    np.testing.assert_allclose(root @ root.T, covariance, rtol=1e-8)
    np.testing.assert_allclose(inverse @ root, np.eye(len(root)), atol=1e-10)
