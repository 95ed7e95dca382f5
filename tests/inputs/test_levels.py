"""Levels that are numbers, and levels that are spelled in several ways."""

import functools
import unicodedata

import numpy as np
import pandas as pd
import pytest
from emulator.examples import SAVED
from numpy.testing import assert_allclose

import jgp
from jgp.inputs import Category
from jgp.inputs.description import read_points
from jgp.inputs.guessing import read_inputs

EFFECTS = {2: 3.0, "off": 1.0, 1: 0.0}
RANGES = {"load": (0, 1), "gear": Category(list(EFFECTS))}
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "étain") for form in ("NFC", "NFD"))


@functools.cache
def geared():
    x = jgp.design.latin_hypercube(18, RANGES)
    return jgp.fit(x, x["load"] ** 2 + [EFFECTS[gear] for gear in x["gear"]], "sqexp-emp", RANGES)


def read(levels, column):
    kind = Category(levels)
    return kind.shown(read_points(column, "x", (kind,), None, 1)[:, 0]).tolist()


@pytest.mark.parametrize(
    "x",
    [
        {"load": [0.5, 0.5], "gear": [1, 2]},
        pd.DataFrame({"gear": ["1", "2.0"], "load": 0.5}),
        np.array([[0.5, 1], [0.5, 2]]),
    ],
)
def test_a_number_among_the_levels_is_a_label(x):
    assert_allclose(geared().predict(x).mean, [0.25, 3.25], atol=0.02)


def test_such_levels_serve_everywhere_else():
    assert_allclose(geared().predict(geared().x).mean, geared().y, atol=1e-3)
    assert geared().integrate().mean == pytest.approx(1 / 3 + 4 / 3, abs=0.01)
    assert geared().integrate({"gear": Category([2, "off"])}).mean == pytest.approx(7 / 3, abs=0.01)
    with pytest.raises(jgp.InputError, match=r"level 3 at row 0.*levels are \[2, 'off', 1\]"):
        geared().predict([[0.5, 3]])


def test_a_file_in_which_labels_stood_as_places_predicts_as_it_did(tmp_path):
    """The release that wrote it read these gears rightly only beside text."""
    jgp.load(SAVED / "version4-gears.jgp").save(path := tmp_path / "again.jgp")
    for emulator in jgp.load(SAVED / "version4-gears.jgp"), jgp.load(path):
        x = {"load": [0.5] * 3, "gear": list(EFFECTS)}
        assert_allclose(emulator.predict(x).mean, 0.25 + np.array([*EFFECTS.values()]), atol=0.02)
        assert_allclose(emulator.predict({"load": 0.5, "gear": 2}).mean, 3.25, atol=0.02)
        assert_allclose(emulator.predict(emulator.x).mean, emulator.y, atol=1e-3)


@pytest.mark.parametrize(
    ("levels", "column", "meant"),
    [
        (["1", "2", "off"], np.array([1, 2]), ["1", "2"]),
        ([1, 2, "off"], np.array([2, "off"]), [2, "off"]),
        (["304", "316L", "tin"], np.array([304, 1]), ["304", "316L"]),
        (["tin", "gold"], [1, 0], ["gold", "tin"]),
        ([1, "1", "off"], [1, "1"], [1, "1"]),
        ([COMPOSED, "gold"], [DECOMPOSED, " gold\u00a0"], [COMPOSED, "gold"]),
        (["Co", "CO"], ["CO ", "Co"], ["CO", "Co"]),
        ([COMPOSED, DECOMPOSED], [DECOMPOSED, COMPOSED], [DECOMPOSED, COMPOSED]),
    ],
)
def test_a_cell_finds_its_level(levels, column, meant):
    assert read(levels, column) == meant


def test_letter_case_is_forgiven_aloud_unless_it_matters():
    with pytest.warns(jgp.JgpWarning, match="'Tin' at row 1.*taken as the level 'tin'"):
        assert read(["tin", "gold"], ["gold", "Tin"]) == ["gold", "tin"]
    with pytest.raises(jgp.InputError, match="Is it 'Co' or 'CO'"):
        read(["Co", "CO"], ["co"])
    with pytest.raises(jgp.InputError, match="unknown level 2 at row 1"):
        read(["tin", "gold"], ["gold", 2])


def test_spellings_that_look_the_same_are_one_level():
    column = [DECOMPOSED, COMPOSED, "tin ", "tin", COMPOSED, "tin"]
    points, _, (kind,) = read_inputs({"metal": column}, None, ("metal",))
    assert (kind.levels, points.ravel().tolist()) == (("tin", COMPOSED), [1, 1, 0, 0, 1, 0])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_spellings_that_differ_in_case_are_named(dtype):
    x = pd.DataFrame({"metal": ["tin", "gold"] * 4 + ["Tin"]}, dtype=dtype)
    with pytest.warns(jgp.JgpWarning, match="'Tin' in 1 run and 'tin' in 4 runs"):
        assert read_inputs(x, None, ("metal",))[2][0].levels == ("Tin", "gold", "tin")
    declared = Category(["tin", "Tin", "gold"])
    assert read_inputs(x, [declared], ("metal",))[0][-3:, 0].tolist() == [0, 2, 1]


def test_a_number_in_a_column_of_text_is_a_level():
    points, _, (kind,) = read_inputs({"gear": ["off", "low", 1] * 3}, None, ("gear",))
    assert kind.shown(points[:3, 0]).tolist() == ["off", "low", 1]
