import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import jgp
from jgp import InputError, design
from jgp.design import lookahead, sequential
from jgp.design.lookahead import Lookahead
from jgp.kernels import SquaredExponential
from jgp.model import BoxCox

BOX = np.array([[10.0, 12.0], [-2.0, 0.0]])
GRID = design.factorial(40, BOX, centred=True)
X = design.sobol(10, BOX)


def unit(x):
    return (x - BOX[:, 0]) / 2


def simulate(x):
    return np.exp(2 * unit(x)[:, 0]) + np.sin(3 * unit(x)[:, 1])


def fit(x, theta=(3.0, 6.0), y=None, bounds=BOX, **parts):
    """Every parameter is fixed, so that a refit changes nothing but the runs."""
    model = jgp.Model(SquaredExponential(list(theta)), **parts)
    y = simulate(x) if y is None else y
    return jgp.fit(x, y, bounds=bounds, model=model, inference=jgp.inference.Mode(1), capacity=48)


def variances(x, points, theta=(3.0, 6.0), noise=1e-12):
    """Ordinary kriging, recomputed in full."""

    def correlation(a, b):
        return np.exp(-((unit(a)[:, None] - unit(b)) ** 2) @ theta)

    lower = np.linalg.cholesky(correlation(x, x) + noise * np.eye(len(x)))
    explained = np.linalg.solve(lower, correlation(x, points))
    ones = np.linalg.solve(lower, np.ones(len(x)))
    return 1 - np.sum(explained**2, axis=0) + (1 - ones @ explained) ** 2 / (ones @ ones)


@pytest.fixture(scope="module")
def emulator():
    return fit(X)


def test_block_updates_equal_full_recomputation(x64):
    """Over two draws, for the criterion and for each choice from the candidates."""
    thetas, pool = [(3.0, 6.0), (20.0, 1.0)], design.halton(30, BOX)
    members = [fit(X, theta) for theta in thetas]
    scales = [float(one.mixture.components.variance[0]) for one in members]

    def recomputed(new):
        each = [variances(np.vstack([X, new]), GRID, theta).mean() for theta in thetas]
        return np.dot(scales, each) / 2

    @jax.jit
    def update(draws, pool):
        outputs = [Lookahead.of(own, unit(GRID)) for own in draws]
        free, others = np.ones(30, bool), lambda at: np.arange(30) != at
        picks = lookahead.choose(outputs, unit(pool), np.ones(30), free, 4, others)
        return lookahead.loss(outputs, unit(pool[:5])), picks

    loss, picks = jax.device_get(update(sequential._thinned(members, pool, 1), pool))
    assert np.exp(loss) == pytest.approx(recomputed(pool[:5]), rel=1e-8)
    for turn in range(4):
        each = [recomputed(pool[[*picks[:turn], row]]) for row in range(30)]
        assert picks[turn] == np.argmin(each)


def test_imspe_runs_rival_the_exact_optimum(emulator):
    kernel, trend = SquaredExponential([3.0, 6.0]), jgp.model.ConstantTrend()
    best = design.imspe(4, BOX, kernel, trend=trend, existing=X)
    new = design.augment(emulator, 4)
    np.testing.assert_array_equal(new, design.augment(emulator, 4))
    ours, least = (variances(np.vstack([X, x]), GRID).mean() for x in (new, best))
    assert ours < 1.1 * least


def test_entropy_takes_the_candidate_of_greatest_variance_each_time(emulator):
    pool = design.halton(50, BOX)
    new = design.augment(emulator, 4, criterion="entropy", candidates=pool)
    for turn in range(4):
        expected = pool[np.argmax(variances(np.vstack([X, new[:turn]]), pool))]
        np.testing.assert_array_equal(new[turn], expected)
    with pytest.raises(InputError, match="4 runs to choose, but only 2 candidates"):
        design.augment(emulator, 4, criterion="entropy", candidates=np.tile(new[:2], (25, 1)))


@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
def test_a_nearly_singular_emulator_still_gets_good_runs():
    theta, x = (0.3, 0.3), design.sobol(40, BOX)
    assert np.linalg.cond(SquaredExponential(0.3)(unit(x))) > 1e13
    tries = [design.augment(fit(x, theta), 4)]
    tries += [design.latin_hypercube(4, BOX, key, criterion="random") for key in range(30)]
    assert np.argmin([variances(np.vstack([x, new]), GRID, theta).mean() for new in tries]) == 0


def test_a_loop_compiles_once(emulator, begun):
    design.augment(emulator, 4)
    begun.clear()
    for key in range(4):
        new = design.augment(emulator, 4, key)
        emulator = emulator.update(new, simulate(new), refit=False)
    assert len(emulator.x) == 26
    assert not {"_choose", "_refine"} & set(begun)


def test_runs_keep_to_a_smaller_box_and_to_their_separation(emulator):
    corner = np.array([[11.0, 12.0], [-1.0, 0.0]])
    new = design.augment(emulator, 4, bounds=corner, separation=0.3)
    assert np.all((corner[:, 0] <= new) & (new <= corner[:, 1]))
    assert min(pdist(new).min(), cdist(new, X).min()) >= 0.3


def test_an_ignored_input_stays_where_it_was():
    with pytest.warns(jgp.JgpWarning, match="ignored"):
        flat = fit(np.c_[X[:4, 0], np.full(4, -0.5)])
    new = design.augment(flat, 4)
    np.testing.assert_array_equal(new[:, 1], -0.5)
    assert pdist(unit(np.vstack([flat.x, new]))).min() >= 0.2 / 8


def test_a_constant_output_still_gets_spread_runs(emulator):
    new = design.augment(fit(X, y=np.ones(10)), 4)
    np.testing.assert_allclose(new, design.augment(emulator, 4), atol=1e-4)


def test_noisy_runs_are_not_repeated_and_go_where_y_varies_most():
    x = design.factorial(3, BOX)
    noisy = fit(x, y=np.exp(5 * unit(x)[:, 0]), nugget=0.3, output=BoxCox(0.0))
    new = design.augment(noisy, 4)
    assert np.all(unit(new)[:, 0] > 0.6)
    assert pdist(unit(np.vstack([x, new]))).min() >= 0.2 / 13**0.5


def test_several_outputs_with_one_kernel_want_the_same_runs():
    y, pool = np.c_[simulate(X), X[:, 0] * X[:, 1]], design.halton(50, BOX)
    model = jgp.Model(SquaredExponential([3.0, 6.0]))
    options = {"bounds": BOX, "model": model, "inference": jgp.inference.Mode(1), "capacity": 48}
    new = design.augment(jgp.fit(X, y * [1e-6, 1e6], **options), 4, candidates=pool)
    np.testing.assert_array_equal(new, design.augment(fit(X), 4, candidates=pool))


def test_impossible_requests(emulator):
    with pytest.raises(InputError, match=r"must come from jgp\.fit"):
        design.augment(X, 4)
    with pytest.raises(InputError, match="count must be"):
        design.augment(emulator, 0)
    with pytest.raises(InputError, match="criterion must be"):
        design.augment(emulator, 4, criterion="maximin")
    with pytest.raises(InputError, match="separation must be"):
        design.augment(emulator, 4, separation=0)
    with pytest.raises(InputError, match="smaller count or separation"):
        design.augment(emulator, 4, separation=0.9)
