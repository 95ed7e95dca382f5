"""Drawn functions, against kriging in NumPy and against the emulator's own predictions."""

import pickle

import jax
import numpy as np
import pytest
from emulator.examples import (
    BOUNDS,
    NEW,
    SAVED,
    THETA,
    X,
    cheap,
    curves,
    default,
    known,
    kriging,
    named,
    simulate,
)
from numpy.testing import assert_allclose, assert_array_equal

import jgp
from jgp.kernels import Linear, Matern
from jgp.prediction.functions import MOST_JOINT

COUNT = 2048


def inside(emulator, count, seed=0):
    low, high = emulator.bounds.T
    return low + (high - low) * np.random.default_rng(seed).random((count, len(low)))


def assert_like_prediction(values, prediction):
    assert np.abs((values.mean(0) - prediction.mean) / prediction.std).max() < 0.15
    assert_allclose(values.std(0), prediction.std, rtol=0.15)


def test_their_mean_and_covariance_are_those_of_universal_kriging():
    points = np.vstack([NEW, BOUNDS[:, 1] + 0.3 * np.ptp(BOUNDS, axis=1)])  # The last is outside.
    doubled = BOUNDS + np.ptp(BOUNDS, axis=1)[:, None] * [0, 1]
    mean, covariance, *_ = kriging(X, simulate(X), points, 4 * THETA, bounds=doubled)
    spread = np.sqrt(np.diag(covariance))
    noise = known().noise_std(points) ** 2 * 22 / 20  # The t's variance, with 22 degrees.
    values = known().paths(0, COUNT)(points)
    assert np.abs((values.mean(0) - mean) / spread).max() < 0.1
    assert (
        np.abs((np.cov(values.T) + np.diag(noise) - covariance) / np.outer(spread, spread)).max()
        < 0.15
    )


@pytest.mark.parametrize("kernel", [Matern(3.0, 0), Linear(1.0)], ids=["rough", "confined"])
def test_rough_ones_pass_through_the_runs_and_spread_between_them(kernel):
    x = np.random.default_rng(0).random((12, 1))
    emulator = jgp.fit(x, np.sin(9 * x[:, 0]), bounds=[(0, 1)], model=jgp.Model(kernel))
    paths, between = emulator.paths(0, COUNT), (np.sort(x[:, 0])[1:] + np.sort(x[:, 0])[:-1]) / 2
    between = between[np.diff(np.sort(x[:, 0])) > 0.05]
    assert_allclose(paths(x) - emulator.y, 0, atol=1e-4)
    assert_like_prediction(paths(between), emulator.predict(between))


def test_they_are_the_same_functions_at_every_call():
    paths, points = default().paths(3, 20), inside(default(), 700)
    values = paths(points)
    assert values.shape == (len(paths), 700) == (20, 700)
    assert_allclose(paths(named(points[[650, 2]])), values[:, [650, 2]], rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(paths))(points), values)
    assert_array_equal(default().paths(3, 20)(points), values)
    assert not np.allclose(default().paths(4, 20)(points), values, rtol=1e-6)


def test_their_derivatives_are_those_of_their_values(x64):
    paths, step = known().paths(0, 3), 1e-5 * np.eye(3)
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda point: paths(point)[:, 0])))(NEW[:2])
    differences = [(paths(point + step) - paths(point - step)) / 2e-5 for point in NEW[:2]]
    assert_allclose(slopes, differences, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["version3-described", "version3-many", "version3-joint"])
@pytest.mark.slow
def test_they_spread_as_predictions_do_with_categories_local_variance_and_curves(name):
    emulator = jgp.load(SAVED / f"{name}.jgp")
    points = np.array(emulator.x[:12])
    points[:, 0] = (points[:, 0] + points[::-1, 0]) / 2
    values = emulator.paths(0, COUNT)(points)
    assert_like_prediction(values, emulator.predict(points, include_nugget=False))


def test_several_outputs_lie_along_the_last_axis():
    both = jgp.Emulators((cheap(), cheap()))
    values = both.paths(0, 3)(X)
    assert values.shape == (3, len(X), 2)
    assert_allclose(values - simulate(X)[:, None], 0, atol=1e-3)
    assert not np.allclose(*both.paths(0, 3)(NEW).T)


@pytest.mark.parametrize("include_nugget", [True, False])
def test_a_sample_at_many_points_has_the_noise_that_was_asked_for(include_nugget):
    points = np.tile(NEW, (MOST_JOINT // len(NEW) + 1, 1))
    values = known().sample(0, points, COUNT, include_nugget=include_nugget)
    prediction = known().predict(NEW, include_nugget=include_nugget)
    assert_like_prediction(values[:, : len(NEW)], prediction)
    scatter = values.reshape(COUNT, -1, len(NEW)).std(axis=1).mean(axis=0)
    assert_allclose(scatter, include_nugget * known().noise_std(NEW), rtol=0.1, atol=1e-9)


@pytest.mark.slow
def test_a_sample_at_more_points_than_any_matrix_holds():
    points = inside(cheap(), 120_000)
    scores = (cheap().sample(0, points, 2) - (own := cheap().predict(points)).mean) / own.std
    assert 0.5 < scores.std() < 2
    points = inside(curves(), 60_000)
    scores = (curves().sample(0, points)[0] - (own := curves().predict(points)).mean) / own.std
    assert 0.3 < scores.std() < 3


def test_bad_arguments_are_named():
    with pytest.raises(jgp.InputError, match="count must be"):
        cheap().paths(0, 0)
    with pytest.raises(jgp.InputError, match="lacks the columns"):
        cheap().paths(0)({"length": [1.0]})
