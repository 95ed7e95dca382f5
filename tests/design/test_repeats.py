"""Designs over counts and categories use every combination before they repeat one."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import jgp
from jgp import design
from jgp.inputs import Category, Integer

RANGES = {"blades": Integer(1, 6), "metal": Category(["tin", "gold", "lead"])}
KERNEL = jgp.kernels.Matern(5.0, 2)
MAKERS = [design.latin_hypercube, design.generalised_latin_hypercube, design.halton, design.sobol]


def runs(*designs):
    return Counter(run for x in designs for run in zip(*x.values(), strict=True))


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("key", range(4))
def test_no_run_repeats_while_a_combination_is_unused(make, key):
    old = make(10, RANGES, key)
    assert len(runs(old)) == 10
    assert len(runs(old, make(8, RANGES, key, existing=old))) == 18
    assert len(runs(make(19, RANGES, key))) == 18
    assert len(runs(design.permute_columns(old, RANGES, key))) == 10


@pytest.mark.parametrize("count", [12, 15, 17, 30, 54])
@pytest.mark.parametrize("criterion", ["maximin", "random"])
def test_a_hypercube_stays_balanced(count, criterion):
    x = design.latin_hypercube(count, RANGES, count, criterion=criterion)
    assert set(runs(x).values()) <= {count // 18, -(-count // 18)}
    if count % 3 == 0:
        assert set(Counter(x["metal"]).values()) == {count // 3}
    if count % 6 == 0:
        assert set(Counter(x["blades"]).values()) == {count // 6}


def test_many_switches_and_long_counts():
    assert len(np.unique(design.sobol(1500, [Integer(0, 1)] * 20), axis=0)) == 1500
    x = design.latin_hypercube(40, [Integer(1, 10**6, log=True)])
    assert len(np.unique(x)) == 40
    assert np.sum(x < 1000) == 21


def test_a_distribution_keeps_the_repeats_that_it_asks_for():
    x = design.sobol(256, [stats.binom(4, 0.5), Integer(0, 1)])
    assert np.bincount(x[:, 0].astype(int)).tolist() == [16, 64, 96, 64, 16]


def test_a_grid_has_each_combination_once():
    ranges = RANGES | {"load": (0, 1)}
    grid = design.factorial(7, ranges)
    assert (len(runs(grid)), runs(grid).total()) == (18 * 7, 18 * 7)
    old = {name: column[:20] for name, column in grid.items()}
    assert runs(old, design.factorial(7, ranges, existing=old)) == runs(grid)


def test_candidates_are_returned_as_they_are_and_only_once():
    ranges = RANGES | {"blades": Integer(1, 10**6, log=True)}
    listed = {"blades": [3, 3, 977, 654_321, 654_321, 40], "metal": ["tin"] * 5 + ["lead"]}
    old = {"blades": [977], "metal": ["tin"]}
    x = design.entropy(3, ranges, KERNEL, candidates=listed, existing=old)
    assert runs(x, old) == Counter(set(runs(listed)))


@pytest.mark.parametrize("make", [*MAKERS, design.imspe, design.entropy])
def test_a_design_that_no_memory_could_hold_is_refused(make):
    kernel = [KERNEL] * (make not in MAKERS)
    with pytest.raises(jgp.InputError, match=r"10,000,000,000,000.*memory"):
        make(10**13, [(0, 1)] * 2, *kernel)
