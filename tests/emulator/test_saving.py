import gzip
import json
import os

import jax
import numpy as np
import pytest
from emulator.examples import BOUNDS, NAMES, NEW, SAVED, Grid, X, cheap, default, simulate
from numpy.testing import assert_allclose, assert_array_equal

import jgp
from jgp.kernels import Cubic, Matern, SquaredExponential
from jgp.model import CustomTrend, JointlyRobust, KnownMean
from jgp.storage.encoding import decode, encode


@pytest.fixture
def path(tmp_path):
    cheap().save(tmp_path / "saved.jgp")
    return tmp_path / "saved.jgp"


def rewrite(path, old, new):
    text = gzip.decompress(path.read_bytes()).decode()
    assert old in text
    path.write_bytes(gzip.compress(text.replace(old, new).encode()))


@pytest.mark.parametrize("make", [cheap, default])
def test_a_loaded_emulator_is_identical(make, tmp_path):
    make().save(tmp_path / "saved.jgp")
    loaded = jgp.load(tmp_path / "saved.jgp")
    assert_array_equal(loaded.predict(NEW).mean, make().predict(NEW).mean)
    assert_array_equal(loaded.predict(NEW).std, make().predict(NEW).std)
    assert (repr(loaded), loaded.options) == (repr(make()), make().options)


@pytest.mark.parametrize("name", ["auto", "two-outputs"])
def test_files_of_version_1_still_open(name):
    """Never write these files again. If this fails, users' saved emulators have changed."""
    expected = json.loads((SAVED / "version1-predictions.json").read_text())
    loaded = jgp.load(SAVED / f"version1-{name}.jgp")
    prediction = loaded.predict(expected["x"])
    assert loaded.input_names == NAMES
    assert_allclose(prediction.mean, expected[name]["mean"], rtol=1e-6)
    assert_allclose(prediction.std, expected[name]["std"], rtol=1e-2)


@pytest.mark.parametrize("name", ["version1-auto", "version1-replicates", "version2-floor"])
def test_a_saved_fit_keeps_its_model_beyond_the_runs_and_at_replicates(name):
    """The figures are from the release that wrote each file. Never write them again."""
    expected = json.loads((SAVED / "outer-predictions.json").read_text())[name]
    prediction = jgp.load(SAVED / f"{name}.jgp").predict(expected["x"])
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-4, atol=1e-6)
    assert_allclose(prediction.std, expected["std"], rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("name", ["described", "joint", "many"])
def test_files_of_version_3_still_open(name):
    """Never write these files again."""
    expected = json.loads((SAVED / "version3-predictions.json").read_text())[name]
    loaded = jgp.load(SAVED / f"version3-{name}.jgp")
    prediction = loaded.predict(expected["x"])
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-4, atol=1e-4)
    assert_allclose(prediction.std, expected["std"], rtol=2e-2)
    assert_allclose(loaded.failure_probability(expected["x"]), expected["failure"], atol=1e-4)


def test_a_file_of_version_4_keeps_its_spline_and_its_ridge():
    """Never write this file again."""
    expected = json.loads((SAVED / "version4-predictions.json").read_text())
    prediction = jgp.load(SAVED / "version4-shaped.jgp").predict(expected["x"])
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-4, atol=1e-4)
    assert_allclose(prediction.std, expected["std"], rtol=2e-2)


@pytest.mark.slow
def test_an_update_says_that_it_drops_them():
    loaded = jgp.load(SAVED / "version4-shaped.jgp")
    with pytest.raises(jgp.JgpWarning, match="An earlier jgp gave this emulator"):
        loaded.update(loaded.x[:1], loaded.y[:1])


def test_a_file_of_version_5_keeps_the_draws_that_it_chose():
    """Never write this file again."""
    expected = json.loads((SAVED / "version5-predictions.json").read_text())
    prediction = jgp.load(SAVED / "version5-ranked.jgp").predict(expected["x"])
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-6)
    assert_allclose(prediction.std, expected["std"], rtol=1e-4)


@pytest.mark.parametrize("name", ["selected", "fidelity", "gradients"])
def test_files_of_version_6_still_open(name):
    """Never write these files again."""
    expected = json.loads((SAVED / "version6-predictions.json").read_text())[name]
    loaded = jgp.load(SAVED / f"version6-{name}.jgp")
    prediction = loaded.predict(expected["x"])
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-4, atol=1e-4)
    assert_allclose(prediction.std, expected["std"], rtol=2e-2)
    assert [one.name for one in loaded.selection] == expected["tried"]


OTHERS = {
    "kernels": jgp.Model([Matern(2.0, np.inf), Cubic()], KnownMean(np.float32(0.5)), 0),
    "arrays": jgp.Model(SquaredExponential(jax.numpy.ones(2)), prior=JointlyRobust(0.3)),
}


@pytest.mark.parametrize("name", [*jgp.PRESETS, *OTHERS])
def test_every_method_is_stored_as_data(name):
    method, parts = tuple(jgp.PRESETS[name]) if name in jgp.PRESETS else OTHERS[name], {}
    restored = decode(json.loads(json.dumps(encode(method, parts), allow_nan=False)), {})
    assert not parts
    assert jax.tree.structure(restored) == jax.tree.structure(method)
    np.testing.assert_equal(
        *(list(map(np.asarray, jax.tree.leaves(m))) for m in (restored, method))
    )


def test_a_field_added_since_takes_its_default(path):
    rewrite(path, ', "jitter": 1e-12, ', ", ")
    rewrite(path, '"preset": "sqexp-emp"', '"preset": "retired"')
    assert_array_equal(jgp.load(path).predict(NEW).mean, cheap().predict(NEW).mean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 6', '"version": 7', "format version 7.*Upgrade"),
        ('"version": 6', '"version": "6"', "damaged"),
        ("kernels.SquaredExponential", "kernels.Periodic", "class kernels.Periodic.*Upgrade"),
        ('"theta"', '"period"', "field period of kernels.SquaredExponential.*Upgrade"),
        ('"positions"', '"places"', "damaged"),
        ("[26, 3]", "[25, 3]", "damaged"),
        ('"nugget": null', '"nugget": {"class": "priors.LogNormal", "fields": {}}', "4 unknowns"),
        ("jgp-emulator", "other", "not a saved jgp emulator"),
    ],
)
def test_newer_and_inconsistent_files(path, old, new, message):
    rewrite(path, old, new)
    with pytest.raises(jgp.InputError, match=message):
        jgp.load(path)


def test_any_damage_is_found(path):
    whole = path.read_bytes()
    for place in [0, 1, *range(10, len(whole), 37), len(whole) - 1]:
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for content in (whole[:place], flipped):
            path.write_bytes(content)
            with pytest.raises(jgp.InputError, match=r"damaged|not a saved"):
                jgp.load(path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*saved\.jgp"):
        default().save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_users_parts_are_named_and_must_be_given_again(tmp_path):
    def power(x):
        return x[:, 0] ** 2

    model, path = jgp.Model(SquaredExponential(3.0), CustomTrend(power)), tmp_path / "own.jgp"
    emulator = jgp.fit(X, simulate(X), bounds=BOUNDS, model=model, inference=Grid())
    with pytest.warns(jgp.JgpWarning, match=r"parts=\{'power': \.\.\., 'Grid': \.\.\.\}"):
        emulator.save(path)
    with pytest.raises(jgp.InputError, match=r"outside jgp: power\. "):
        jgp.load(path, {"Grid": Grid()})
    loaded = jgp.load(path, {"power": power, "Grid": Grid()})
    assert_array_equal(loaded.predict(NEW).mean, emulator.predict(NEW).mean)
    with pytest.raises(jgp.InputError, match="not those that"):
        jgp.load(path, {"power": lambda x: x[:, 1], "Grid": Grid()})


@pytest.mark.filterwarnings("ignore:\\s*ArviZ is undergoing:FutureWarning")
def test_arviz_gets_the_draws_by_input():
    arviz = pytest.importorskip("arviz")
    data = default().to_arviz()
    theta = data.posterior["theta"].sel(input="load")
    assert theta.dims == ("chain", "draw")
    assert_array_equal(theta, default().draws["theta"][..., 1])
    assert "theta[load]" in arviz.summary(data, var_names=["theta"], kind="stats").index
