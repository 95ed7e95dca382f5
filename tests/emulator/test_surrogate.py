"""The surrogate against its emulator, and its files against ONNX Runtime and a bare Python."""

import functools
import json
import runpy
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from emulator.examples import BOUNDS, NEW, SAVED, Grid, X, cheap, known, kriging, named, simulate
from numpy.testing import assert_allclose

import jgp
from jgp.inputs import Category, Integer, Log
from jgp.inputs.description import at_probabilities
from jgp.kernels import SquaredExponential
from jgp.model import CustomTrend
from jgp.model.legacy import _legendre
from jgp.prediction import surface
from jgp.storage import exports
from jgp.storage.graph import graph_of

SLOW = ["version3-described", "version3-joint", "version3-many", "version4-shaped"]
FILES = ["version1-auto", "version1-two-outputs", "version2-floor"]
FILES += [pytest.param(name, marks=pytest.mark.slow) for name in SLOW]
HOSTILE = "a'''\"\"\"\n__import__('os')._exit(9) # {steps} \\ é"


@functools.cache
def loaded(name):
    emulator = jgp.load(SAVED / f"{name}.jgp")
    kinds = getattr(emulator, "members", [emulator])[0]._kinds()
    points = at_probabilities(kinds, np.random.default_rng(1).random((1024, len(kinds))))
    return emulator, emulator.surrogate(), points


def exported(surrogate, folder):
    """As Python's `predict`, and as a session of ONNX Runtime."""
    for name in "model.py", "model.onnx":
        surrogate.export(folder / name)
    onnx.checker.check_model(folder / "model.onnx", full_check=True)
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    return runpy.run_path(str(folder / "model.py"))["predict"], session


def test_that_of_known_parameters_is_the_kriging_mean():
    mean, covariance, *_ = kriging(X, simulate(X), NEW)
    assert np.abs((known().surrogate()(NEW) - mean) / np.sqrt(np.diag(covariance))).max() < 0.02


@pytest.mark.parametrize("name", FILES)
def test_it_is_near_the_mean_and_says_how_near(name):
    emulator, surrogate, points = loaded(name)
    prediction = emulator.predict(points, include_nugget=False)
    gap = np.sqrt(np.mean((surrogate(points) - prediction.mean) ** 2, axis=0))
    assert np.all(gap < 0.35 * np.sqrt(np.mean(prediction.std**2, axis=0)))
    assert_allclose(surrogate.error, gap, rtol=0.35)
    assert np.all(surrogate.largest_error > surrogate.error)
    assert f"{np.max(surrogate.relative_error):.0%} of the emulator's" in repr(surrogate)


@pytest.mark.parametrize("name", FILES)
def test_its_files_give_its_values(name, tmp_path):
    _, surrogate, points = loaded(name)
    predict, session = exported(surrogate, tmp_path)
    for values in predict(points), session.run(None, {"x": points})[0]:
        assert values.shape == surrogate(points).shape
        assert np.all(np.abs(values - surrogate(points)) < 0.02 * surrogate.error)


def test_it_works_under_transformations():
    surrogate, step = known().surrogate(), 1e-5 * np.eye(3)
    assert_allclose(jax.jit(jax.vmap(surrogate))(NEW)[:, 0], surrogate(NEW), atol=1e-5)
    slopes = jax.jit(jax.grad(lambda point: surrogate(point)[0]))(NEW[0])
    means = [known().predict(NEW[0] + sign * step).mean for sign in (1, -1)]
    assert_allclose(slopes, (means[0] - means[1]) / 2e-5, rtol=0.02)


def test_names_and_levels_stay_text_in_a_file_that_needs_only_numpy(tmp_path):
    ranges = {HOSTILE: Category([HOSTILE, "tin", 7]), "rate": Log(1e-3, 1), "k": Integer(1, 9)}
    x = jgp.design.latin_hypercube(24, ranges)
    y = np.log(x["rate"]) * (1 + (x[HOSTILE] == "tin")) / 20 + x["k"] / 20 + 0.6
    y = 1 / (1 + np.exp(-6 * y))
    surrogate = jgp.fit(x, {HOSTILE + "y": y}, "fast", ranges, limits=(0, 1)).surrogate()
    predict, session = exported(surrogate, tmp_path)
    assert_allclose(predict(x), surrogate(x), atol=1e-7)
    assert_allclose(predict(x), y, atol=0.01)
    assert_allclose(predict([["tin", 0.1, 3]]), surrogate([["tin", 0.1, 3]]), atol=1e-7)
    with pytest.raises(ValueError, match="no level 'lead'"):
        predict([["lead", 0.1, 3]])

    stated = {
        key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()
    }
    assert (stated["input_names"], stated["output_names"]) == ([*ranges], [HOSTILE + "y"])
    point = np.array([[dict(stated["levels"][HOSTILE])["tin"], 0.1, 3]])
    assert_allclose(session.run(None, {"x": point})[0], predict([["tin", 0.1, 3]]), atol=1e-7)

    code = "import model, sys; print(ascii(model.INPUT_NAMES), {'jax', 'scipy'} & {*sys.modules})"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == f"{[*ranges]!a} set()"


FUNCTIONS = {
    "near zero": lambda x: jnp.concatenate([jnp.expm1(1e-9 * x), jnp.log1p(1e-9 * x)]) * 1e9,
    "moves": lambda x: jnp.outer(x[::-1], x[np.array([2, 0])]).T.ravel()[1:],
    "constants": lambda x: jnp.stack([x[0], 2.0, x.max()]) * jnp.ones((2, 3)).sum(0),
    "loops": lambda x: _legendre(x[None]).ravel(),
    "choices": lambda x: jnp.where((x > 0.3) & (x != x[0]), jax.nn.sigmoid(x) ** 3, -x[1]),
    "levels": lambda x: jnp.interp(x, np.array([0.1, 0.5, 0.6]), np.array([0.0, 1, 4])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_translated_function_agrees_with_jax(name, x64):
    points = np.random.default_rng(0).random((5, 3))
    graph, expected = graph_of(FUNCTIONS[name], 3), jax.vmap(FUNCTIONS[name])(points)
    description = exports.Description([*"abc"], ["y"] * expected.shape[1], {}, [], [], False)
    exec(exports.as_python(graph, description), module := {})
    session = onnxruntime.InferenceSession(exports.as_onnx(graph, description))
    assert_allclose(module["predict"](points), expected, rtol=1e-12)
    assert_allclose(session.run(None, {"x": points})[0], expected, rtol=1e-12)


def test_what_cannot_be_exported_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(jgp.InputError, match=r"must end in \.onnx or \.py"):
        cheap().surrogate().export(tmp_path / "model.txt")
    model = jgp.Model(SquaredExponential(2.0), CustomTrend(jax.scipy.special.i0))
    surrogate = jgp.fit(X, simulate(X), bounds=BOUNDS, model=model, inference=Grid()).surrogate()
    with pytest.raises(jgp.InputError, match="cannot be exported"):
        surrogate.export(tmp_path / "model.py")
    assert not list(tmp_path.iterdir())
    with pytest.raises(jgp.InputError, match="lacks the columns"):
        cheap().surrogate()({"length": named(NEW)["length"]})


def test_it_follows_a_power_law_past_the_largest_run():
    x = jgp.design.latin_hypercube(30, box := [(1, 2), (1, 5), (1, 3)])
    y = x[:, 0] ** 3 * x[:, 1] / x[:, 2]
    assert y.max() < 25
    surrogate = jgp.fit(x, y, bounds=box).surrogate()
    np.testing.assert_allclose(surrogate([[2, 5, 1]]), 40, rtol=0.02)


def test_one_that_is_far_from_its_emulator_warns(monkeypatch):
    monkeypatch.setattr(surface, "MOST_VALUES", 0)
    monkeypatch.setattr(surface, "MOST_SITES", 2)
    x = np.linspace(0, 1, 64)[:, None]
    emulator = jgp.fit(x, np.sin(60 * x[:, 0]), model=jgp.Model(SquaredExponential(900.0)))
    with pytest.warns(jgp.JgpWarning, match="clearly less accurate"):
        assert emulator.surrogate().relative_error > 1


@pytest.mark.parametrize("y", [np.full(len(X), 3.0), 1e-200 * simulate(X), 1e9 + simulate(X)])
def test_odd_scales(y):
    emulator = jgp.fit(X, y, "sqexp-emp", BOUNDS)
    gaps = emulator.surrogate()(NEW) - emulator.predict(NEW).mean
    assert np.abs(gaps).max() <= 0.02 * np.ptp(y)
