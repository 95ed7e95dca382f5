"""The same calls, with more runs than one factorisation takes."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import jgp
from jgp.inference import Mode, Vecchia
from jgp.kernels import SquaredExponential
from jgp.priors import LogNormal

pytestmark = pytest.mark.slow
SQUARE = [(0, 1), (0, 1)]
X, NEW = np.split(np.random.default_rng(0).random((6256, 2)), [6000])
CUBE, RATES = np.random.default_rng(1).random((1100, 6)), np.array([4, -3, 2.5, 3.5, -2, 3])


def wave(x):
    return np.cos((x - 0.5) @ RATES)


def simulate(x):
    return np.sin(9 * x[:, 0]) + 2 * np.abs(x[:, 1] - 0.5)


def peer_error(x, new, f):
    kernel = 1.0 * Matern(np.ones(x.shape[1]), nu=2.5)
    peer = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(x, f(x))
    return np.sqrt(np.mean((peer.predict(new) - f(new)) ** 2))


@functools.cache
def large():
    return jgp.fit(X, simulate(X), bounds=SQUARE)


def test_it_predicts_with_no_warning_and_its_intervals_hold():
    for validation in (large().validate(NEW, simulate(NEW)), large().validate()):
        assert validation.normalised_rmse < 2e-3
        assert validation.coverage > 0.9
    assert np.ptp(large().draws["theta"], axis=1).min() > 0


def test_predictions_have_no_jump_where_the_neighbours_change():
    line = np.column_stack([np.linspace(0.3, 0.32, 1024), np.full(1024, 0.2)])
    prediction = large().predict(line)
    assert np.abs(np.diff(prediction.mean - simulate(line))).max() < 0.2 * prediction.std.min()
    gradient = jax.jit(jax.grad(lambda x: large().predict(x).mean[0]))(line[0])
    assert_allclose(gradient, [9 * np.cos(2.7), -2], rtol=0.01)


def test_the_analyses_agree_with_closed_forms():
    mean = (1 - np.cos(9)) / 9
    wave = 0.5 - np.sin(18) / 36 - mean**2
    integral = large().integrate()
    assert abs(integral.mean - mean - 0.5) < 4 * integral.std_error < 1e-3
    shares = np.array([wave, 1 / 12]) / (wave + 1 / 12)
    assert_allclose(large().sensitivity(count=8).first_order.mean, shares, atol=0.01)
    samples, prediction = large().sample(0, NEW[:4], 2000), large().predict(NEW[:4])
    assert_allclose(samples.std(axis=0), prediction.std, rtol=0.1)


def test_it_is_saved_extended_and_updated(tmp_path):
    large().save(tmp_path / "large.jgp")
    assert_array_equal(jgp.load(tmp_path / "large.jgp").predict(NEW).std, large().predict(NEW).std)
    new = jgp.design.augment(large(), 2)
    assert (large().predict(new).std > np.median(large().predict(NEW).std)).all()
    updated = large().update(new, simulate(new), refit=False)
    assert_array_equal(updated.x[6000:], new)
    assert updated.validate(NEW, simulate(NEW)).normalised_rmse < 2e-3


def test_a_jump_in_one_place_leaves_the_other_intervals_narrow():
    def step(x):
        return simulate(x) + (x.sum(axis=1) > 1.6)

    validation = jgp.fit(X[:400], step(X[:400]), bounds=SQUARE).validate(NEW, step(NEW))
    gaps = np.abs(NEW.sum(axis=1) - 1.6)
    assert np.median(validation.std[gaps > 0.5]) < 0.2 * np.median(validation.std[gaps < 0.05])
    assert validation.coverage > 0.88


@pytest.mark.parametrize("noise", [0.0, 0.15])
def test_the_error_on_the_edge_of_a_plateau_is_the_surfaces_and_noise_is_not(noise):
    def gaps(x):
        return np.hypot(x[:, 0] - 0.45, x[:, 1] - 0.55) - 0.3

    y = (gaps(X[:400]) < 0) + 0.2 * X[:400, 0] + noise * np.random.default_rng(0).normal(size=400)
    emulator, truth = jgp.fit(X[:400], y, bounds=SQUARE), gaps(NEW) < 0
    prediction = emulator.predict(NEW, include_nugget=False)
    low, high = np.asarray(prediction.interval()) - 0.2 * NEW[:, 0]
    assert np.mean((low <= truth) & (truth <= high)) > 0.88
    assert np.median(prediction.std[np.abs(gaps(NEW)) < 0.02]) > 0.15
    assert np.median(prediction.std[np.abs(gaps(NEW)) > 0.12]) < 0.1


def test_a_steep_front_is_followed_and_its_intervals_hold(tmp_path):
    """A half turn about the centre of the square changes its sign, so its mean is 0."""

    def ignite(x):
        inner = x[:, 0] - 0.5 + np.sin(2 * np.pi * x[:, 1]) * x[:, 0] * (1 - x[:, 0]) * 0.8
        return inner + 3 * np.tanh(60 * inner)

    emulator = jgp.fit(X[:400], ignite(X[:400]), bounds=SQUARE)
    limit = peer_error(X[:400], NEW, ignite)
    assert emulator.validate(NEW, ignite(NEW)).rmse < limit
    low, high = emulator.predict(NEW, include_nugget=False).interval()
    assert np.mean((low <= ignite(NEW)) & (ignite(NEW) <= high)) > 0.88
    integral = emulator.integrate()
    assert abs(integral.mean) < 4 * integral.std_error < limit
    emulator.save(tmp_path / "steep.jgp")
    assert_array_equal(jgp.load(tmp_path / "steep.jgp").predict(NEW).std, emulator.predict(NEW).std)
    updated = emulator.update(X[400:404], ignite(X[400:404]), refit=False)
    assert updated.validate(NEW, ignite(NEW)).rmse < limit


def test_a_wave_across_the_axes_is_followed():
    """The mean of a wave over a cube is a product of sincs."""
    x, new = np.split(CUBE, [600])
    emulator = jgp.fit(x, wave(x), bounds=[(0, 1)] * 6)
    truth, prediction = wave(new), emulator.predict(new, include_nugget=False)
    assert np.std(prediction.mean - truth) < 1.25 * peer_error(x, new, wave)
    low, high = prediction.interval()
    assert np.mean((low <= truth) & (truth <= high)) > 0.88
    integral = emulator.integrate()
    assert abs(integral.mean - np.prod(np.sinc(RATES / 2 / np.pi))) < 4 * integral.std_error < 0.03


def test_noise_is_found_where_the_first_few_runs_cannot_tell_it():
    random = np.random.default_rng(0)
    x, couplings = random.random((500, 15)), random.normal(size=(15, 15))
    clean = np.einsum("ij,jk,ik->i", x - 0.5, couplings, x - 0.5)
    emulator = jgp.fit(x, clean / clean.std() + 0.3 * random.normal(size=500))
    assert np.median(emulator.noise_std(random.random((64, 15)))) == pytest.approx(0.3, rel=0.3)


def test_a_staircase_across_the_axes_is_not_taken_for_a_slope_with_noise():
    """A slope misses steps of 1 by 1/√12."""

    def stairs(x):
        return np.floor(4 * x[:, 0] + 2 * x[:, 1]) + x[:, 2] ** 2

    x, new = np.split(CUBE, [600])
    plain = dataclasses.replace(jgp.PRESETS["auto"].model, self_check=False)
    emulator = jgp.fit(x, stairs(x), bounds=[(0, 1)] * 6, model=plain, inference=Vecchia())
    assert np.std(emulator.predict(new).mean - stairs(new)) < 0.8 / 12**0.5


@pytest.mark.parametrize("is_noise", [False, True])
def test_ripples_finer_than_the_runs_are_told_from_noise(is_noise):
    """The ripples and the noise have the same size, and only the ripples are the surface's."""
    random = np.random.default_rng(0)
    waves, smooth = 25 * random.normal(size=(3, 12)), np.sum(CUBE[:, :3] ** 2, axis=1)
    truth = smooth + (0 if is_noise else 0.2 * np.cos(CUBE[:, :3] @ waves).sum(axis=1) / 6**0.5)
    y = truth + is_noise * 0.2 * random.normal(size=len(truth))
    emulator = jgp.fit(CUBE[:600], y[:600], bounds=[(0, 1)] * 6)
    low, high = emulator.predict(CUBE[600:], include_nugget=False).interval()
    assert np.mean((low <= truth[600:]) & (truth[600:] <= high)) > 0.88
    assert (np.median(high - low) < 0.4) == is_noise


def test_replicates_cost_as_their_sites_and_tell_uneven_noise():
    x = np.tile(X[:30], (100, 1))
    spread = 0.02 + 0.4 * x[:, 0] ** 2
    y = x[:, 1] ** 2 + spread * np.random.default_rng(1).normal(size=len(x))
    emulator = jgp.fit(x, y, bounds=SQUARE)
    assert len(emulator.mixture.runs.y) == 32
    assert_allclose(emulator.noise_std(x[:30]), spread[:30], rtol=0.25)


def test_a_fit_by_blocks_that_see_every_run_has_about_the_derivative_of_the_mode():
    model = jgp.Model(SquaredExponential(LogNormal(1, 1)), nugget=LogNormal(-4, 1))
    change = np.random.default_rng(1).normal(size=64)

    def spread(size, inference):
        y = simulate(X[:64]) + size * change
        return (
            jgp.fit(X[:64], y, bounds=SQUARE, model=model, inference=inference)
            .predict(NEW[0])
            .std[0]
        )

    difference = (spread(0.21, Mode(1)) - spread(0.19, Mode(1))) / 0.02
    found = jax.jit(jax.grad(lambda size: spread(size, Vecchia(32, 32, pilot=Mode(1)))))(0.2)
    assert found == pytest.approx(difference, rel=0.15)


def test_short_waves_are_not_taken_for_a_rough_surface():
    def rings(x):
        return np.sin(45 * np.hypot(x[:, 0] - 1.2, x[:, 1] + 0.4)) + np.cos(25 * x[:, 0] * x[:, 1])

    error = jgp.fit(X[:1000], rings(X[:1000]), bounds=SQUARE).predict(NEW).mean - rings(NEW)
    assert error.std() < 0.02
