"""Censored runs, links and the common factor, each against a calculation of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats

import jgp
from jgp.kernels import Matern, SquaredExponential
from jgp.model import CommonFactor, KnownMean, RobustBoxCox
from jgp.model.censoring import censor
from jgp.priors import LogNormal

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(0, 1, 8)[:, None]


@pytest.mark.parametrize(("censored", "tolerance"), [([3], 0.01), ([2, 3, 4], 0.1)])
@pytest.mark.slow
def test_censored_runs_agree_with_rejection_sampling(censored, tolerance):
    """Exact for one run. For neighbours it is an approximation, up to a quarter too narrow."""
    y = np.array([3.0, 2.4, 2.2, 2.1, 2.15, 2.3, 2.9, 2.5])
    y[censored] = 2.0
    model = jgp.Model(SquaredExponential(30.0), KnownMean(2.5), None, RobustBoxCox(1.0), 1.0)
    posterior = jgp.log_posterior(model, X, y).within(np.array([2.0, np.inf]))
    runs, new = posterior.runs, np.array([[0.35], [0.5], [3 / 7]])
    process, log_probability = jax.jit(censor)(
        posterior.condition(jnp.zeros(1)), runs, posterior.prepared
    )

    sites, measured = np.vstack([X, new]), np.flatnonzero(y > 2)
    prior = float(runs.scale) ** 2 * oracle.power_exponential(sites, sites, 30.0)
    gain = np.linalg.solve(prior[np.ix_(measured, measured)], prior[measured]).T
    mean, covariance = 2.5 + gain @ (y[measured] - 2.5), prior - gain @ prior[measured]
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 10**6, tol=1e-6)
    kept = draws[np.all(draws[:, censored] < 2, axis=1), 8:]

    projection = process.at(runs, new)
    spread = runs.scale * np.sqrt(projection.variance(1.0))
    errors = (2.5 + runs.scale * projection.mean - kept.mean(0)) / kept.std(0)
    np.testing.assert_allclose(errors, 0, atol=2 * tolerance)
    np.testing.assert_allclose(spread, kept.std(0), rtol=3 * tolerance)
    assert log_probability == pytest.approx(np.log(len(kept) / 10**6), abs=2 * tolerance)


@pytest.mark.parametrize("exponent", [-1.0, 0.0, 0.5, 2.0])
def test_the_power_holds_for_a_sure_value_far_past_the_runs(exponent):
    model = jgp.Model(Matern(1.0), output=RobustBoxCox(exponent, 0.5))
    runs = jgp.log_posterior(model, X, np.geomspace(1, 100, 8)).runs
    link, y = model.output.link(runs), np.array([0.05, 30.0, 3000.0])
    latent = stats.boxcox(y / runs.centre, exponent) * runs.centre / runs.scale
    np.testing.assert_allclose(link.around(latent, 0.0).inverse(latent), y, rtol=1e-6)
    np.testing.assert_allclose(
        link.around(latent, 1e9).inverse(latent), link.inverse(latent), 1e-13
    )


@pytest.mark.slow
def test_a_pile_no_longer_rewards_ever_stronger_transforms():
    x, y = np.linspace(0, 1, 16), np.r_[np.zeros(13), 1.0, 3.0, 2.0]

    def best(transform):
        posterior = jgp.log_posterior(jgp.Model(Matern(9.0, 0), output=transform), x, y)
        exponents = np.linspace(-6, 3, 37)
        return exponents[
            np.argmax([posterior.log_likelihood(one[None] - 0.8) for one in exponents])
        ]

    assert best(jgp.model.BoxCox()) < -3
    assert best(RobustBoxCox(additive=0.0)) > -0.5


def test_a_common_factor_is_a_correlated_normal():
    prior = CommonFactor({"theta": 0.8, "nugget": -0.5, "absent": 0.3})
    model = jgp.Model(Matern(LogNormal(0.0, 2.0)), nugget=LogNormal(-5.0, 3.0), prior=prior)
    posterior = jgp.log_posterior(model, *oracle.runs())
    loadings, spreads = np.array([0.8, 0.8, -0.5]), np.array([2.0, 2.0, 3.0])
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    law = stats.multivariate_normal(cov=np.outer(spreads, spreads) * correlation)
    positions = np.random.default_rng(0).normal(0, 3, (5, 3))
    assert np.ptp([posterior.log_prior(at) - law.logpdf(at) for at in positions]) < 1e-12
    with pytest.raises(jgp.InputError, match="between −1 and 1"):
        CommonFactor({"theta": 1.0})
