import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from jgp import InputError, JgpWarning, design
from jgp.problems import table

BOX = np.array([[-3.0, 5.0], [1e6, 2e6], [0.0, 1e-6]])
SQUARE = [(0, 1)] * 2
CRITERIA = ["maximin", "projections", "maxpro", "random"]
MAKERS = [design.latin_hypercube, design.generalised_latin_hypercube, design.halton, design.sobol]


def scaled(x):
    return (x - BOX[:, 0]) / (BOX[:, 1] - BOX[:, 0])


def is_latin(unit):
    return np.all(np.arange(len(unit)) == np.sort(np.floor(unit * len(unit)), axis=0).T)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("n", [1, 2, 3, 13])
def test_hypercubes_are_latin(criterion, n):
    x = design.latin_hypercube(n, BOX, criterion=criterion, sweeps=3)
    assert (x.shape, x.dtype) == ((n, 3), np.float64)
    assert is_latin(scaled(x))


def test_one_input():
    x = design.latin_hypercube(4, (0, 8))
    np.testing.assert_array_equal(np.sort(x, axis=0), [[1], [3], [5], [7]])


@pytest.mark.parametrize("make", MAKERS)
def test_a_key_repeats_a_design(make):
    first = make(6, BOX, key=3)
    np.testing.assert_array_equal(first, make(6, BOX, key=jax.random.key(3)))
    assert not np.array_equal(first, make(6, BOX, key=4))
    assert np.all(np.abs(scaled(first) - 0.5) <= 0.5)


@pytest.mark.parametrize(("n", "least"), [(80, 0.80), (200, 0.66)])
def test_maximin_reaches_its_targets(n, least):
    assert pdist(design.latin_hypercube(n, [(0, 1)] * 8)).min() >= least


def test_maximin_finds_the_best_of_all_small_hypercubes():
    levels = (np.arange(6) + 0.5) / 6
    best = max(pdist(np.c_[levels, order]).min() for order in itertools.permutations(levels))
    assert pdist(design.latin_hypercube(6, SQUARE)).min() == pytest.approx(best)


def test_each_criterion_wins_on_its_own_score():
    box = [(0, 1)] * 5
    made = [design.latin_hypercube(40, box, criterion=one, sweeps=40) for one in CRITERIA]
    scores = [design.score(x, box) for x in made]
    assert np.argmax([one.least_distance for one in scores]) == 0
    assert np.argmax([one.least_projected_distance for one in scores]) == 1
    assert np.argmin([one.maxpro for one in scores]) == 2


@pytest.mark.parametrize("criterion", CRITERIA)
def test_an_extension_takes_the_empty_strata(criterion):
    old = design.latin_hypercube(8, BOX, criterion="random")
    before = old.copy()
    new = design.latin_hypercube(8, BOX, existing=old, criterion=criterion, sweeps=5)
    np.testing.assert_array_equal(old, before)
    assert is_latin(scaled(np.vstack([old, new])))


def test_an_extension_keeps_away_from_the_existing_runs():
    old = design.sobol(20, BOX)
    gaps = [
        cdist(scaled(design.latin_hypercube(10, BOX, existing=old, **how)), scaled(old)).min()
        for how in [{}] + [{"criterion": "random", "key": key} for key in range(20)]
    ]
    assert np.argmax(gaps) == 0


def test_generalised_hypercube_moves_the_base_design():
    base = scaled(design.latin_hypercube(9, BOX, 2, sweeps=3))
    arcsine = design.generalised_latin_hypercube(9, BOX, 2, sweeps=3)
    np.testing.assert_allclose(scaled(arcsine), (1 - np.cos(np.pi * base)) / 2, atol=1e-12)
    more = design.generalised_latin_hypercube(18, BOX, existing=arcsine, sweeps=3)
    assert is_latin(stats.arcsine.cdf(scaled(np.vstack([arcsine, more]))))


def test_permuted_columns_are_rescaled():
    x = design.sobol(7, BOX)
    orders = set()
    for key in range(40):
        moved = scaled(design.permute_columns(x, BOX, key))
        order = cdist(moved.T, scaled(x).T).argmin(axis=1)
        np.testing.assert_allclose(moved, scaled(x)[:, order], atol=1e-12)
        orders.add(tuple(order))
    assert orders == set(itertools.permutations(range(3)))


def test_halton_gives_karuris_sites():
    printed = [column for name, column in table("karuri_2d").items() if name[0] == "x"]
    np.testing.assert_allclose(design.halton(21, SQUARE, scramble=False).T, printed, atol=1e-4)


@pytest.mark.parametrize("make", [design.halton, design.sobol])
@pytest.mark.parametrize("scramble", [True, False])
def test_sequences_continue_and_never_repeat(make, scramble):
    whole = make(11, BOX, 5, scramble=scramble)
    np.testing.assert_array_equal(make(7, BOX, 5, scramble=scramble, existing=whole[:4]), whole[4:])
    rest = make(5, BOX, 5, scramble=scramble, existing=whole[4:7])
    assert pdist(scaled(np.vstack([whole[4:7], rest]))).min() > 0.01
    assert len(rest) == 5


def test_factorials():
    expected = list(itertools.product([0, 1], [0, 2, 4]))
    np.testing.assert_array_equal(design.factorial([2, 3], [(0, 1), (0, 4)]), expected)
    centred = design.factorial(4, (0, 1), centred=True)
    np.testing.assert_array_equal(centred[:, 0], [0.125, 0.375, 0.625, 0.875])
    assert len(design.factorial(5, BOX, existing=design.factorial(3, BOX))) == 125 - 27


def test_scores_follow_their_definitions():
    x = design.sobol(12, BOX)
    unit, scores = scaled(x), design.score(x, BOX)
    planes = [pdist(unit[:, pair]).min() for pair in itertools.combinations(range(3), 2)]
    gaps = np.prod([pdist(column[:, None]) for column in unit.T], axis=0)
    assert scores.least_distance == pytest.approx(pdist(unit).min())
    assert scores.least_projected_distance == pytest.approx(min(planes))
    assert scores.maxpro == pytest.approx(np.mean(gaps**-2) ** (1 / 3))
    assert scores.imspe is None
    grid = design.score(design.factorial(2, SQUARE, centred=True), SQUARE)
    assert grid.fill_distance == pytest.approx(2**0.5 / 4)
    assert (grid.maxpro, grid.is_latin, grid.largest_correlation) == (np.inf, False, 0)
    line = design.score([[0.25, 0.75], [0.75, 0.25]], SQUARE)
    assert (line.is_latin, line.largest_correlation) == (True, pytest.approx(1))


@pytest.mark.parametrize("make", MAKERS)
def test_impossible_requests(make):
    with pytest.raises(InputError, match="low must be below high"):
        make(5, [(0, 1), (2, 2)])
    with pytest.raises(InputError, match="n must be a whole number"):
        make(0, SQUARE)
    with pytest.raises(InputError, match=r"existing has shape \(2, 3\)"):
        make(5, SQUARE, existing=np.zeros((2, 3)))
    with pytest.raises(InputError, match=r"outside jax\.jit"):
        jax.jit(lambda key: make(5, SQUARE, key))(jax.random.key(0))
    with pytest.warns(JgpWarning, match="outside the bounds at row 0, column 1"):
        make(3, SQUARE, existing=[[0.5, 2.0]])


def test_impossible_options():
    with pytest.raises(InputError, match="criterion must be maximin"):
        design.latin_hypercube(5, SQUARE, criterion="minimax")
    with pytest.raises(InputError, match="shape must be one positive"):
        design.generalised_latin_hypercube(5, SQUARE, shape=0)
    with pytest.raises(InputError, match="too many to list"):
        design.factorial(10, [(0, 1)] * 20)
    with pytest.raises(InputError, match="there are 2 inputs"):
        design.factorial([2, 3, 4], SQUARE)
    with pytest.raises(InputError, match="at least 2 runs"):
        design.score([[0.5, 0.5]], SQUARE)
