"""The default's sampler: its kernel against quadrature, and its judgement of predictions."""

import functools

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgp
from jgp.inference import MCMC, ShortChains, descent, probing

X, Y = oracle.runs(9)
NEW = np.random.default_rng(5).random((64, 2))


def fit(key=0, y=Y, **settings):
    return jgp.fit(X, y, "sqexp-full", oracle.SQUARE, key, inference=ShortChains(**settings))


@functools.cache
def thorough():
    method = {"inference": MCMC(draws=2048), "components": 1024}
    return jgp.fit(X, Y, "sqexp-full", oracle.SQUARE, **method).predict(NEW)


@pytest.mark.parametrize("chains", [4, 16])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_long_rounds_agree_with_grid_quadrature(chains):
    def log_density(log_theta):
        theta = np.exp(log_theta)
        prior = np.sum(log_theta - theta / 4 - np.log(-np.expm1(-theta / 4)) / 2)
        matrix = oracle.power_exponential(X, X, theta) + 1e-12 * np.eye(9)
        return prior + oracle.log_likelihood("integrated", matrix, np.ones((9, 1)), Y)

    mean, variance = oracle.grid_moments(
        log_density, np.linspace(-14, 5, 120), np.linspace(-4, 5, 60)
    )
    fits = [fit(key, tolerance=1e-9, max_doublings=4, chains=chains) for key in range(32)]
    draws = np.log([one._draws["theta"].reshape(-1, 2) for one in fits])
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        error = values.mean(1).std(0, ddof=1) / np.sqrt(len(fits))
        assert np.all(np.abs(values.mean((0, 1)) - expected) < 4 * error)
        assert np.all(error < 0.1 * np.maximum(variance, np.sqrt(variance)))


def test_the_stated_error_is_about_how_far_predictions_lie_from_those_of_long_chains():
    squares, stated = [], []
    for emulator in map(fit, range(16)):
        own, long = emulator.predict(NEW), thorough()
        squares.append(
            ((own.mean - long.mean) / long.std) ** 2 + 2 * np.log(own.std / long.std) ** 2
        )
        stated.append(emulator.diagnostics.monte_carlo_error)
    assert max(stated) <= 0.2
    assert 0.5 < np.sqrt(np.mean(squares) / np.mean(np.square(stated))) < 2


def test_it_doubles_up_to_its_cap_and_then_says_what_to_do():
    with pytest.warns(jgp.JgpWarning, match=r"disagree on the predictions.*MCMC\(\)"):
        longer = fit(tolerance=1e-3, max_doublings=2).diagnostics
    assert longer.status == jgp.Status.POOR_MIXING
    assert longer.evaluations - fit(max_doublings=0).diagnostics.evaluations == 4 * (32 + 128 + 256)


def test_a_reader_of_the_draws_is_told_how_far_to_trust_them():
    emulator = fit()
    with pytest.warns(jgp.JgpWarning, match=r"rough idea.*R-hat 1\.\d\d, ESS \d+.*MCMC\(\)"):
        assert emulator.draws["theta"].shape == (4, 16, 2)
    assert "so rough" in repr(emulator)


@pytest.mark.filterwarnings("ignore:\\s*ArviZ is undergoing:FutureWarning")
def test_so_is_a_reader_of_what_arviz_holds():
    pytest.importorskip("arviz")
    with pytest.warns(jgp.JgpWarning, match="rough idea"):
        assert "MCMC()" in fit().to_arviz().posterior.attrs["caution"]


def test_a_constant_output_and_a_start_that_fails_do_no_harm():
    assert fit(y=np.full(9, 2.0)).diagnostics.status == jgp.Status.OK
    method = {"inference": ShortChains(), "starts": [[np.nan, 0.0]]}
    emulator = jgp.fit(X, Y, "sqexp-full", oracle.SQUARE, **method)
    assert emulator.diagnostics.failed_starts.tolist() == [True, False, False, False]
    assert np.abs((emulator.predict(NEW).mean - thorough().mean) / thorough().std).max() < 0.5


def test_the_error_of_independent_normal_draws_is_as_theory_has_it(x64):
    centres = np.random.default_rng(0).normal(size=(4, 16, 4000))
    probed = probing.Probed(centres, np.full_like(centres, 99.0))
    assert probing.monte_carlo_error(probed) == pytest.approx((1 / 100 / 64) ** 0.5, rel=0.05)


def test_the_first_of_the_ranking_stand_for_all_better_than_a_random_few(x64):
    random = np.random.default_rng(0)
    factors = random.normal(size=(2, 4, 16, 3)) @ random.normal(size=(3, probing.PROBES))
    probed = probing.Probed(factors[0], np.exp(factors[1] / 3))
    order = np.asarray(probing.ranking(probed, 64))
    assert_array_equal(np.sort(order), np.arange(64))

    def gap(chosen):
        few = probing.Probed(*(table.reshape(64, -1)[chosen] for table in probed)).mixed(0)
        return np.linalg.norm(np.subtract(few, probed.mixed((0, 1))))

    assert gap(order[:16]) < np.median([gap(random.permutation(64)[:16]) for _ in range(50)]) / 2


def test_bfgs_finds_a_quadratic_s_minimum_and_its_inverse_hessian(x64):
    hessian = np.array([[30.0, 4, 0], [4, 2, 1], [0, 1, 5]])
    step = jax.jit(lambda state: descent.descend(lambda x: x @ hessian @ x / 2, state, 1e-14))
    state = descent.begin(jax.numpy.array([1.0, -2, 0.5]), jax.numpy.eye(3))
    while not state.stopped:
        state = step(state)
    assert_allclose(state.position, 0, atol=1e-6)
    assert_allclose(state.memory @ hessian, np.eye(3), atol=0.05)


@pytest.mark.parametrize("settings", [{"tolerance": 0}, {"chains": 1}, {"max_doublings": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(jgp.InputError, match=next(iter(settings))):
        ShortChains(**settings)
