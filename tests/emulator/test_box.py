"""The verdict and the intervals on designs whose left-out runs are easier than the box."""

import dataclasses
import functools
import json

import numpy as np
import pytest
from emulator.examples import SAVED
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import jgp
from jgp.analysis.gaps import Gaps, probabilities
from jgp.analysis.limitations import limitation
from jgp.kernels import Matern

# A grid of three levels leaves the posterior with two peaks, and about half of all keys say so.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
SQUARE = {"load": (0, 1), "span": (0, 1)}
NEW = np.random.default_rng(1).random((256, 2))
STEPS = np.linspace(0, 1, 15)


def bent(x):
    """Three levels of the span, and sweeps through the middle, see only a part of it."""
    load, span = x.T
    return np.exp(load) + span + np.sin(2 * np.pi * span) * (load - 0.5) / 2


def grid(*levels):
    return np.asarray(jgp.design.factorial(levels, [(0, 1)] * len(levels)))


def sweeps(inputs):
    return np.vstack([np.where(one, STEPS[:, None], 0.5) for one in np.eye(inputs)])


def panel(runs, inputs):
    settings = np.repeat(qmc.LatinHypercube(inputs - 1, rng=0).random(runs), len(STEPS), axis=0)
    return np.column_stack([settings, np.tile(STEPS, runs)])


def clusters(count, inputs):
    centres = np.repeat(qmc.LatinHypercube(inputs, rng=0).random(count), 8, axis=0)
    return centres + 0.01 * np.random.default_rng(0).standard_normal(centres.shape)


DESIGNS = {"grid": grid(10, 3), "sweeps": sweeps(2), "together": np.tile(STEPS, (2, 1)).T}


@functools.cache
def fitted(name):
    return jgp.fit(DESIGNS[name], bent(DESIGNS[name]), bounds=SQUARE, capacity=32)


@pytest.mark.parametrize(
    ("sites", "words"),
    [
        (grid(12, 3), "only 3 values of b"),
        (grid(3, 12, 3), "3 of a and 3 of c"),
        (sweeps(3), "one input at a time"),
        (panel(6, 3), "6 settings of a and b, and rows that share one differ only in c"),
        (clusters(5, 3), "5 clusters"),
        (qmc.Sobol(2, rng=0).random(64)[:, [0, 1, 0]], "a and c moved together"),
        (qmc.Sobol(2, rng=0).random(64) * [1, 0.3], "a part of the range of b"),
    ],
)
def test_what_a_design_cannot_show_is_named(sites, words):
    gaps = Gaps(sites, probabilities(sites.shape[1]))
    assert gaps.is_untested
    assert words in limitation(gaps, "abc")


@pytest.mark.parametrize("inputs", [1, 2, 3, 5, 10, 30])
def test_scattered_runs_test_the_box(inputs):
    for seed, runs in enumerate([10 * inputs, 20 * inputs, 200]):
        for engine in qmc.LatinHypercube, qmc.Halton:
            sites = engine(inputs, rng=seed).random(runs)
            assert not Gaps(sites, probabilities(inputs)).is_untested


@pytest.mark.parametrize("name", DESIGNS)
def test_the_intervals_and_the_stated_error_hold_over_the_box(name):
    emulator, truth = fitted(name), bent(NEW)
    prediction, validation = emulator.predict(NEW), emulator.validate()
    (low, high), error = prediction.interval(), np.sqrt(np.mean((prediction.mean - truth) ** 2))
    assert np.mean((low <= truth) & (truth <= high)) > 0.85
    assert 30 * validation.rmse < error < 3 * validation.box.rmse
    assert "do not show the whole box" in validation.concerns[-1]
    assert "Good" not in str(emulator)
    assert emulator.predict(DESIGNS[name]).std.max() < 0.01 * error


def test_draws_and_integrals_widen_too():
    emulator = fitted("grid")
    std = emulator.predict(NEW[:8]).std
    assert_allclose(emulator.sample(0, NEW[:8], 2000).std(axis=0), std, rtol=0.15)
    assert_allclose(np.std(emulator.paths(0, 512)(NEW[:8]), axis=0), std, rtol=0.2)
    assert emulator.integrate(SQUARE | {"span": (0, 0.5)}).std_error > 0.1 * std.mean()


def test_the_runs_that_are_asked_for_mend_it():
    emulator = fitted("together")
    added = jgp.design.augment(emulator, emulator.validate().box.needed)
    x = np.column_stack(list(added.values()))
    box = emulator.update(x, bent(x)).validate().box
    assert box is None or not box.limitation


def test_a_saved_fit_keeps_its_width(tmp_path):
    fitted("grid").save(tmp_path / "grid.jgp")
    assert_array_equal(
        jgp.load(tmp_path / "grid.jgp").predict(NEW).std, fitted("grid").predict(NEW).std
    )


def test_a_file_of_version_5_keeps_its_groups_and_its_width():
    """Never write this file again."""
    expected = json.loads((SAVED / "version5-grid-predictions.json").read_text())
    loaded = jgp.load(SAVED / "version5-grid.jgp")
    assert_allclose(loaded.predict(expected["x"]).std, expected["std"], rtol=1e-3)
    assert "each group is left out" in " ".join(str(loaded).split())


def test_a_preset_keeps_its_intervals_and_says_so():
    emulator = jgp.fit(DESIGNS["sweeps"], bent(DESIGNS["sweeps"]), "sqexp-emp", SQUARE)
    assert emulator.origin.discrepancy is None
    assert emulator.validate().box.narrow
    assert "intervals do not allow for that" in " ".join(str(emulator).split())


def test_groups_are_predicted_as_by_a_fit_without_them():
    x = np.random.default_rng(0).random((18, 2))
    model, labels = (
        jgp.Model(Matern(3.0, 1), nugget=0.01, variance=1.0),
        np.resize(["a", "b", "c"], 18),
    )
    found = jgp.fit(x, bent(x), bounds=SQUARE, model=model).validate(groups=labels)
    for label in "abc":
        out = labels == label
        rest = jgp.fit(x[~out], bent(x[~out]), bounds=SQUARE, model=model, capacity=18)
        assert_allclose(found.mean[out], rest.predict(x[out]).mean, rtol=1e-8)
        scales = found.std[out] / rest.predict(x[out]).std  # The variance is in units of y's.
        assert_allclose(scales, bent(x).std() / bent(x[~out]).std(), rtol=0.02)


def test_the_groups_of_a_fit_serve_its_verdict_and_its_folds_but_not_plain_validation():
    x, groups = panel(4, 2), np.repeat(np.arange(4), len(STEPS))
    emulator = jgp.fit(x, bent(x), "sqexp-emp", SQUARE, groups=groups)
    assert emulator.validate().method == "leave-one-out"
    assert "each group is left out" in " ".join(str(emulator).split())
    plain = dataclasses.replace(emulator, origin=dataclasses.replace(emulator.origin, groups=None))
    assert_array_equal(emulator.cross_validate(2).mean, plain.cross_validate(2, groups=groups).mean)
    assert emulator.cross_validate(2).rmse > 10 * emulator.validate().rmse


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1, 2], "each of 30 runs"), ([1] * 30, "2 different"), ([1, 2, None] * 10, "row 2")],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(jgp.InputError, match=message):
        jgp.fit(DESIGNS["grid"], bent(DESIGNS["grid"]), groups=groups)


def test_a_point_far_outside_the_bounds_is_named():
    emulator = fitted("grid")
    emulator.predict({"load": 0.5, "span": 1.9})
    for ask in emulator.predict, emulator.noise_std, emulator.paths(0):
        with pytest.warns(jgp.JgpWarning, match=r"row 1, .*span.*it is 1500"):
            ask({"load": [0.5, 0.5], "span": [0.5, 1500]})
