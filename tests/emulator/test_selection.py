"""How a fit chooses among models, and what it takes the nugget for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import jgp
from jgp.emulator.fitting import thresholds
from jgp.model.preparation import padded_rows

SQUARE = [(0, 1), (0, 1)]
X, NEW = qmc.LatinHypercube(2, rng=0).random(32), np.random.default_rng(1).random((256, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] ** 2
NOISY = Y + 0.1 * np.random.default_rng(0).normal(size=32)


def test_the_record_says_what_was_tried_and_is_saved(tmp_path):
    emulator = jgp.fit(X, np.maximum(Y, 0.5), bounds=SQUARE)
    given, cut_off = emulator.selection[:2]
    assert (given.name, cut_off.name, cut_off.kept) == ("as given", "cut off at a limit", True)
    assert given.score - cut_off.score > cut_off.std_error > 0
    assert "cut off at a limit" in str(emulator)
    emulator.save(tmp_path / "saved.jgp")
    assert jgp.load(tmp_path / "saved.jgp").selection == emulator.selection


@pytest.mark.parametrize(
    ("runs", "capacity", "rows"),
    [(50, 64, 64), (50, 9000, 320), (321, 9000, 512), (600, 9000, 5120)],
)
def test_a_capacity_never_changes_the_method(runs, capacity, rows):
    assert padded_rows(runs, capacity, thresholds(*jgp.PRESETS["auto"])) == rows


def test_the_user_can_say_whether_there_is_noise(tmp_path):
    guessed, noisy, exact = (
        jgp.fit(X, NOISY, bounds=SQUARE, noise=own) for own in (None, True, False)
    )
    assert "give noise=False" in str(guessed)
    assert np.median(noisy.noise_std(NEW)) == pytest.approx(0.1, rel=0.4)
    exact.save(tmp_path / "saved.jgp")
    for one in exact, jgp.load(tmp_path / "saved.jgp"):
        assert_allclose(
            one.predict(NEW, include_nugget=False).std, guessed.predict(NEW).std, rtol=1e-3
        )
        assert_array_equal(one.noise_std(NEW), 0)
    assert np.median(exact.paths(0, 64)(NEW).std(axis=0)) > 0.07


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {"noise": 0.1}, "known size is noise_variance"),
        (X, {"noise": False, "noise_variance": 0.1}, "cannot go with"),
        (X, {"noise": True, "preset": "sqexp-emp"}, "needs a model with a nugget"),
        (np.tile(X[:16], (2, 1)), {"noise": False}, "row 0, .* has another output"),
    ],
)
def test_a_statement_about_noise_that_cannot_hold_is_refused(x, options, message):
    with pytest.raises(jgp.InputError, match=message):
        jgp.fit(x, NOISY, bounds=SQUARE, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The chains have not mixed")
def test_augment_takes_outputs_whose_models_differ():
    x = np.repeat(X[:8], 4, axis=0)
    noise = np.random.default_rng(0).normal(size=32) * np.where(x[:, 0] > 0.5, 0.5, 0.005)
    emulators = jgp.fit(x, np.column_stack([x[:, 1] + noise, x.sum(axis=1) ** 2]), bounds=SQUARE)
    assert [one.origin.noise_weights is None for one in emulators] == [False, True]
    assert jgp.design.augment(emulators, 3).shape == (3, 2)


@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
def test_runs_without_noise_keep_their_transform():
    """It is dropped for the bias that noise gives it, so a large error is no reason."""
    for seed in range(4):
        x = qmc.LatinHypercube(2, optimization="random-cd", rng=seed).random(15)
        emulator = jgp.fit(x, jgp.problems.currin(x), bounds=SQUARE)
        assert "untransformed output" not in [one.name for one in emulator.selection]
