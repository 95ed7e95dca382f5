"""Conditions between inputs, and the designs that honour them."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import jgp
from jgp import design
from jgp.inputs import Category, Integer, Log, Region

SQUARE = {"a": (0, 1), "b": (0, 1)}
CORNER = Region(SQUARE, "a + b <= 0.32")
MIXED = {"wall depth": Log(0.1, 10), "ribs": Integer(1, 6), "metal": Category(["tin", "lead"])}
A, B = np.random.default_rng(0).random((2, 500))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("0.2 < a - b**2 <= 0.6", (A - B**2 > 0.2) & (A - B**2 <= 0.6)),
        ("not (a < 0.3 or 0.4 < b < 0.9)", (A >= 0.3) & ~((B > 0.4) & (B < 0.9))),
        (
            "min(a, b, 0.4) >= abs(sin(pi * a)) / 2",
            np.minimum(A, B).clip(0, 0.4) >= np.sin(np.pi * A) / 2,
        ),
        ("sqrt(a - b) < 0.5 and -a < 0", (A >= B) & (A - B < 0.25)),
    ],
)
def test_a_condition_means_what_it_does_in_python(text, truth):
    assert Region(SQUARE, text).contains({"a": A, "b": B}).tolist() == truth.tolist()


def test_shares_match_closed_forms():
    assert CORNER.share == pytest.approx(0.32**2 / 2, rel=2e-3)
    ball = Region([stats.norm()] * 3, "x1**2 + x2**2 + x3**2 > 9")
    assert ball.share == pytest.approx(stats.chi(3).sf(3), rel=0.01)
    simplex = Region([(0, 1)] * 6, "x1 + x2 + x3 + x4 + x5 + x6 <= 1")
    assert simplex.share == pytest.approx(1 / math.factorial(6), rel=0.1)
    assert Region(SQUARE, "a + b <= 0.3").contains([[0.1, 0.2], [-0.1, 0.2]]).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ribs < 0", "empty"),
        ("`wall depth` == 1", "empty"),
        ("`wall depth` < 0.1001", "only 0.0002 of its box"),
        ("depth < 1", "names 'depth'"),
        ("metal == 'gold'", "has the levels"),
        ("metal + ribs < 3", "is a category"),
        ("ribs ^ 2 < 3", "is not made of"),
        ("open('made', 'w').close() < ribs", "is not made of"),
        ("ribs", "is not a comparison"),
        ("ribs = 2", "cannot be read"),
        ("(" * 900 + "ribs" + ")" * 900 + " < 3", "cannot be read"),
        ("1 < 2", "names no input"),
        (len, "is text"),
    ],
)
def test_a_bad_condition_is_refused_and_never_run(text, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jgp.InputError, match=words):
        Region(MIXED, text)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("make", [design.latin_hypercube, design.sobol, design.halton])
def test_designs_are_legal_and_continue(make):
    region = Region(MIXED, "metal == 'tin' or ribs >= 5", "ribs * `wall depth` < 2")
    first = make(20, region)
    more = make(12, region, existing=first)
    runs = {run for x in (first, more) for run in zip(*x.values(), strict=True)}
    assert len(runs) == 32
    assert all((metal == "tin" or ribs >= 5) and ribs * depth < 2 for depth, ribs, metal in runs)


def test_a_design_fills_a_small_region_better_than_a_sequence():
    filled, plain = (
        np.column_stack([*make(20, CORNER).values()])
        for make in (design.latin_hypercube, design.sobol)
    )
    assert pdist(filled).min() > 1.5 * pdist(plain).min()
    assert len(design.factorial(11, CORNER)["a"]) == 4 + 3 + 2 + 1
    counts = Region([Integer(0, 3)] * 2, "x1 + x2 <= 2")
    assert len(np.unique(design.latin_hypercube(6, counts), axis=0)) == 6
    with pytest.raises(jgp.InputError, match="only 6 new points"):
        design.latin_hypercube(7, counts)


def test_what_cannot_honour_a_region_says_so():
    for call in (
        lambda: design.generalised_latin_hypercube(5, CORNER),
        lambda: jgp.integrate(np.sum, CORNER),
        lambda: jgp.study.Simulations(np.sum, 10, bounds=CORNER),
    ):
        with pytest.raises(jgp.InputError, match="cannot honour"):
            call()


def test_a_lone_inputs_range_needs_no_list_around_it():
    x = np.linspace(0, 1, 6)
    emulator = jgp.fit(x, np.sin(4 * x), "sqexp-emp", (0, 1))
    added = design.augment(emulator, 2, bounds=(0.25, 0.75))
    assert np.all(np.abs(added - 0.5) <= 0.25)
