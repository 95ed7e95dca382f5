"""Propagation alone, with known functions in the place of an emulator's."""

import numpy as np
import pytest
from scipy import stats

import jgp
from jgp.analysis.optimum import search
from jgp.analysis.propagation import Propagation
from jgp.analysis.subject import Subject
from jgp.inputs import Category, Integer, Region

NORMAL = stats.norm()


def known(f, bounds, seed=0, sample=None, noise=0.0, doubt=0.0):
    def draw(seed, count, quick):
        shifts = doubt * NORMAL.ppf((np.arange(count)[:, None] + 0.5) / count)
        return lambda x, scores=None: shifts + f(x) + noise * scores

    subject = Subject("y", None, np.array([-1e9, 1e9]), draw, None, None)
    return Propagation(subject, Region(bounds), sample, True, seed, str)


EVENTS = {
    "plane": (lambda x: x.sum(axis=1) / 2, [NORMAL] * 4, 5.6, NORMAL.sf(5.6)),
    "many inputs": (lambda x: x.sum(axis=1) / 5, [NORMAL] * 25, 4.5, NORMAL.sf(4.5)),
    "two sides": (lambda x: abs(x[:, 0]), [NORMAL] * 2, 5.0, 2 * NORMAL.sf(5)),
    "small disc": (lambda x: -np.hypot(*(x - 0.3).T), [(0, 1)] * 2, -1e-3, np.pi * 1e-6),
    "corner": (lambda x: x.sum(axis=1), [(0, 1)] * 3, 2.99, 0.01**3 / 6),
    # Its level sets lead a subset simulation to the second input, away from the likelier event.
    "misleading": (
        lambda x: np.maximum(10 * (x[:, 0] - 4), (x[:, 1] - 6) / 10),
        [NORMAL] * 2,
        0.0,
        NORMAL.sf(4),
    ),
    "region": (
        lambda x: x[:, 0],
        Region([NORMAL] * 2, "x2 > 1.64", "x1 > 0"),
        5.0,
        2 * NORMAL.sf(5),
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_rare_events_match_closed_forms(name):
    f, bounds, limit, truth = EVENTS[name]
    found = known(f, bounds).probability(above=limit)
    assert abs(found.mean - truth) < 4 * found.std_error < 0.4 * truth


def test_far_quantiles_and_noise():
    found = known(lambda x: 3 * x[:, 0], [NORMAL], noise=4.0)
    for level in 1e-8, 0.3, 0.999:
        assert found.quantile(level).mean == pytest.approx(5 * NORMAL.ppf(level), rel=0.005)
    assert found.std.mean == pytest.approx(5, rel=0.002)
    assert found.probability(-5, 10).mean == pytest.approx(NORMAL.cdf(2) - NORMAL.cdf(-1), 0.002)
    assert 1 - found.probability(below=25).mean == pytest.approx(NORMAL.sf(5), rel=0.05)


def test_the_functions_doubt_sets_the_interval():
    found = known(lambda x: x[:, 0], [NORMAL], doubt=0.5).probability(above=4)
    assert found.interval() == pytest.approx(NORMAL.sf([4.98, 3.02]), rel=0.2)
    assert "do not settle" in repr(found)
    assert "'contour', threshold 4" in found.concerns[0]


def test_the_error_of_a_users_sample_is_covered():
    held = []
    for seed in range(60):
        sample = np.random.default_rng(seed).normal(size=(300, 1))
        found = known(lambda x: x[:, 0], [NORMAL], seed, sample)
        pairs = [(found.mean, 0), (found.std, 1), (found.quantile(0.95), NORMAL.ppf(0.95))]
        pairs += [(found.probability(above=limit), NORMAL.sf(limit)) for limit in (1.5, 3.5)]
        held.append([one.interval()[0] <= truth <= one.interval()[1] for one, truth in pairs])
    assert np.mean(held, axis=0).min() > 0.86
    assert found.quantile(0.9999).interval()[1] == np.inf


@pytest.mark.parametrize("limits", [{}, {"above": 2, "below": 1}, {"above": np.nan}])
def test_bad_limits_are_refused(limits):
    with pytest.raises(jgp.InputError, match="above"):
        known(np.ravel, [NORMAL]).probability(**limits)


def test_the_search_finds_a_mixed_optimum_on_a_boundary():
    bounds = [(-1, 1), (-1, 1), Integer(0, 20), Category([3, 5, 9])]
    region, random = Region(bounds, "x1**2 + x2**2 <= 1"), np.random.default_rng(0)

    def score(x):
        return 0 * x[:, 0], (x[:, 2] - 7.2) ** 2 + (x[:, 3] != 5) - 3 * x[:, 0] - 4 * x[:, 1]

    best = search(score, region, np.empty((0, 4)), 40, random)[0]
    np.testing.assert_allclose(best, [[0.6, 0.8, 7, 5]], atol=2e-3)
