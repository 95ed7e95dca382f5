"""Many data sets in one call."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import jgp

SQUARE, NEW = [(0, 1), (0, 1)], np.random.default_rng(0).random((16, 2))
XS = [np.random.default_rng(runs).random((runs, 2)) for runs in (20, 27, 32)]
YS = [np.sin((3 + index) * x[:, 0]) + np.abs(x[:, 1] - 0.4) ** 2.5 for index, x in enumerate(XS)]


def test_each_is_the_fit_that_it_would_be_alone():
    for x, y, emulator in zip(XS, YS, jgp.fit_many(XS, YS, bounds=SQUARE), strict=True):
        assert_array_equal(
            emulator.predict(NEW).mean, jgp.fit(x, y, bounds=SQUARE).predict(NEW).mean
        )


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["sqexp-emp", "auto"])
def test_a_batch_of_unequal_sets_agrees_and_can_be_saved(preset, tmp_path):
    with jgp.batch_memory(2**30):
        batched = jgp.fit_many(XS, YS, preset, SQUARE)
    for one, alone in zip(batched, jgp.fit_many(XS, YS, preset, SQUARE), strict=True):
        gaps = np.abs(one.predict(NEW).mean - alone.predict(NEW).mean)
        assert np.median(gaps / alone.predict(NEW).std) < 0.3
    batched[0].save(tmp_path / "first.jgp")
    assert_allclose(
        jgp.load(tmp_path / "first.jgp").predict(NEW).mean, batched[0].predict(NEW).mean
    )


def test_a_bad_set_is_named():
    with pytest.raises(jgp.InputError, match=r"Data set 1: y has shape \(20,\)"):
        jgp.fit_many(XS, [YS[0]] * 3)
    with pytest.raises(jgp.InputError, match="3 data sets in xs and 2 in ys"):
        jgp.fit_many(XS, YS[:2])


def test_hypercubes_in_a_batch_are_as_good_as_single_ones():
    cube = [(0, 1)] * 4
    designs = jgp.design.latin_hypercubes(8, 40, cube)
    assert_allclose(
        np.sort(designs, axis=1), np.tile((np.arange(40)[:, None] + 0.5) / 40, (8, 1, 4))
    )
    assert len(np.unique(designs, axis=0)) == 8
    single = [pdist(jgp.design.latin_hypercube(40, cube, key)).min() for key in range(3)]
    assert np.mean([pdist(one).min() for one in designs]) > 0.98 * np.mean(single)
    with jgp.batch_memory(2**30):
        assert_array_equal(jgp.design.latin_hypercubes(8, 40, cube), designs)


def test_a_very_large_hypercube_is_latin_and_better_than_a_random_one():
    from scipy.spatial import KDTree

    found = [
        jgp.design.latin_hypercube(20_000, [(0, 1)] * 3, criterion=own)
        for own in ("maximin", "random")
    ]
    assert_array_equal(
        np.sort(np.floor(found[0] * 20_000), axis=0).T, np.tile(np.arange(20_000), (3, 1))
    )
    gaps = [np.quantile(KDTree(x).query(x, 2)[0][:, 1], 0.01) for x in found]
    assert gaps[0] > 1.5 * gaps[1]
