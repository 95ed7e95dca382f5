import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jgp
from jgp import kernels, priors
from jgp.model import Jeffreys, JointlyRobust, Reference

pytestmark = pytest.mark.usefixtures("x64")
X, Y = oracle.runs()
POSITIONS = np.log([[2.0, 5.0, 0.1], [0.4, 9.0, 0.01], [7.0, 1.0, 0.3]])


def log_prior(prior, factor):
    """The prior's log density of (log θ, log nugget), relative to the first position."""
    model = jgp.Model(factor, nugget=priors.LogFlat(), prior=prior)
    posterior = jgp.log_posterior(model, X, Y, oracle.SQUARE)
    values = jax.jit(jax.vmap(posterior.log_prior))(POSITIONS)
    return values - values[0]


def matern_matrix(position):
    t = np.exp(position[:2]) * np.abs(X[:, None] - X)
    return np.prod((1 + t) * np.exp(-t), axis=-1) + np.exp(position[2]) * np.eye(len(X))


@pytest.mark.parametrize("prior", [Jeffreys(), Reference()], ids=repr)
def test_information_priors_agree_with_their_trace_formulas(prior):
    def expected(position):
        inverse, count = np.linalg.inv(matern_matrix(position)), len(X)
        extra = np.log(inverse.sum()) / 2
        if isinstance(prior, Reference):
            inverse = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
            extra, count = 0, count - 1
        steps = 1e-5 * np.eye(3)
        w = [
            inverse @ (matern_matrix(position + h) - matern_matrix(position - h)) / 2e-5
            for h in steps
        ]
        information = [[np.trace(a @ b) for b in w] + [np.trace(a)] for a in w]
        return extra + np.linalg.slogdet([*information, [*map(np.trace, w), count]])[1] / 2

    values = np.array([expected(position) for position in POSITIONS])
    found = log_prior(prior, kernels.Matern(priors.LogFlat(), 1))
    np.testing.assert_allclose(found, values - values[0], atol=1e-7)


def test_the_jeffreys_prior_for_three_sites_is_karuris_closed_form():
    model = jgp.PRESETS["jeffreys"].model
    posterior = jgp.log_posterior(model, [1 / 3, 2 / 3, 1], [0.0, 1.0, 0.5], [0, 1])
    theta = np.array([0.05, 0.3, 1.0, 5.0, 20.0, 80.0])
    found = np.exp(jax.jit(jax.vmap(posterior.log_prior))(np.log(theta)[:, None])) / theta
    rho = np.exp(-theta / 9)
    root = np.sqrt((8 * rho**6 + 11 * rho**4 + 14 * rho**2 + 3) * (rho**2 + 2 * rho + 3))
    printed = rho * (1 - rho) / ((1 - rho**4) * (1 - rho**2)) * root
    np.testing.assert_allclose(found / printed, found[-1] / printed[-1], rtol=1e-6)


def test_the_jointly_robust_prior_is_its_formula_in_the_inverse_ranges():
    beta, nugget = np.exp(POSITIONS[:, :2] / 2), np.exp(POSITIONS[:, 2])
    constant = len(X) ** -0.5
    total = constant * beta.sum(1) + nugget
    values = 0.2 * np.log(total) - constant * 2.2 * total + np.log(beta.prod(1) * nugget)
    found = log_prior(JointlyRobust(), kernels.SquaredExponential(priors.LogFlat()))
    np.testing.assert_allclose(found, values - values[0], atol=1e-10)


def test_a_function_is_a_density_of_the_parameters_that_it_names():
    factor, theta = kernels.SquaredExponential(priors.LogFlat()), np.exp(POSITIONS[:, :2])
    values = (np.log(theta) - 0.1 * theta).sum(1)
    found = log_prior(lambda theta: -0.1 * jnp.sum(theta), factor)
    np.testing.assert_allclose(found, values - values[0], atol=1e-12)
    with pytest.raises(jgp.InputError, match=r"takes \['scale'\], but the unknowns are"):
        log_prior(lambda scale: scale, factor)
