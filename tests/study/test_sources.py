import numpy as np
import pandas as pd
import pytest
from study.cheap import BOX, SOURCE, scattered, waves

import jgp
from jgp.study import Integrals, LeaveOneOut, Noisy, SamplePaths, Simulations, Splits
from jgp.study.tasks import Stream

X = scattered(0)
Y = waves(X)


def draws(source, count):
    stream = Stream(source, "name", (0, 0))
    return [stream.draw(repeat).drawn for repeat in range(source.count(count))]


def to_unit(x):
    return (x - BOX[:, 0]) / (BOX[:, 1] - BOX[:, 0])


def test_fresh_designs_are_latin_hypercubes_with_one_test_set():
    first, second = draws(Simulations(waves, 8, 50, bounds=BOX), 2)
    assert not np.array_equal(first.x, second.x)
    assert np.diff(np.sort(to_unit(first.x), axis=0), axis=0).max() < 2 / 8
    np.testing.assert_array_equal(first.x_test, second.x_test)
    np.testing.assert_array_equal(second.y, waves(second.x))
    np.testing.assert_array_equal(second.y_test, waves(second.x_test))


def test_a_fixed_design_stays_as_it_is():
    for drawn in draws(Simulations(waves, X, X[:3], bounds=BOX), 2):
        np.testing.assert_array_equal(drawn.x, X)
        np.testing.assert_array_equal(drawn.y_test, Y[:3])


@pytest.mark.parametrize("design", [X, scattered])
def test_columns_are_permuted_on_the_unit_scale(design):
    units = [to_unit(d.x) for d in draws(Simulations(waves, design, bounds=BOX, permute=True), 12)]
    kept = [np.allclose(unit, units[0]) for unit in units]
    swapped = [np.allclose(unit[:, ::-1], units[0]) for unit in units]
    assert any(swapped)
    assert np.logical_xor(kept, swapped).all()


def test_left_over_runs_join_the_fixed_test_set():
    frame = pd.DataFrame(X, columns=["a", "b"])
    source = Splits(frame[:9], Y[:9], 6, test=(frame[9:][["b", "a"]], Y[9:]))
    np.testing.assert_array_equal(source.bounds.T, [X.min(axis=0), X.max(axis=0)])
    splits = draws(source, 5)
    assert len({frozenset(split.y) for split in splits}) > 1
    for split in splits:
        assert set(split.y) < set(Y[:9])
        assert len(split.y) == 6
        assert sorted([*split.y, *split.y_test]) == sorted(Y)
        np.testing.assert_array_equal(split.y_test, waves(split.x_test))


def test_each_run_is_left_out_once():
    folds = draws(Noisy(LeaveOneOut(X, Y), normal=1), 3)
    assert [fold.y_test.item() for fold in folds] == list(Y)
    assert all(len(fold.x) == 11 and fold.x_test[0, 0] not in fold.x for fold in folds)


@pytest.mark.parametrize("noisy_test", [False, True])
def test_noise_has_its_law_and_leaves_the_design_alone(noisy_test):
    clean = draws(SOURCE, 200)
    noisy = draws(Noisy(SOURCE, uniform=0.5, noisy_test=noisy_test), 200)
    added = np.array([b.y - a.y for a, b in zip(clean, noisy, strict=True)])
    assert 0 <= added.min() < added.max() <= 0.5
    assert added.mean() == pytest.approx(0.25, abs=0.012)
    on_test = np.array([b.y_test - a.y_test for a, b in zip(clean, noisy, strict=True)])
    assert on_test.mean() == pytest.approx(0.25 * noisy_test, abs=0.012)
    normal = [d.y - waves(d.x) for d in draws(Noisy(SOURCE, normal=0.3), 200)]
    assert np.std(normal) == pytest.approx(0.3, rel=0.06)


def test_sample_paths_have_the_kernel_as_their_covariance():
    kernel = jgp.kernels.SquaredExponential([3.0, 0.5])
    paths = draws(SamplePaths(kernel, X[:3], X[3:6], bounds=BOX), 1500)
    values = np.array([[*path.y, *path.y_test] for path in paths])
    unit = to_unit(X[:6])
    expected = np.exp(-((unit[:, None] - unit) ** 2) @ [3.0, 0.5])
    np.testing.assert_allclose(values.T @ values / 1500, expected, atol=4 * (2 / 1500) ** 0.5)


def test_an_integral_is_exact_on_its_own_box_only():
    problem = jgp.problems.currin_quadratic
    assert Integrals(problem, 10).exact == problem.integral
    assert Integrals(problem, 10, bounds=problem.bounds).exact == problem.integral
    assert Integrals(problem, 10, bounds=BOX).exact is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Simulations(waves, 8), "Give bounds="),
        (lambda: Simulations("borehole", 8), "function must map"),
        (lambda: Simulations(waves, 1, bounds=BOX), "design must be a whole number"),
        (lambda: Simulations(waves, X + 9, bounds=BOX), "of design is outside the bounds"),
        (lambda: Simulations(waves, 8, np.ones((4, 3)), bounds=BOX), r"test has shape \(4, 3\)"),
        (lambda: SamplePaths(jgp.kernels.Matern(), 8, bounds=BOX), "needs a value for theta"),
        (lambda: Splits(X, Y, 12), "allow at most 11"),
        (lambda: Splits(X, Y[:5], 3), "one output for each row"),
        (lambda: Splits(X, Y, 3, test=X), "test must be a pair"),
        (lambda: LeaveOneOut(X[:2], Y[:2]), "at least 3"),
        (lambda: Noisy(SOURCE, uniform=-1), "uniform must be"),
        (lambda: Noisy(waves, normal=1), "needs a source"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(jgp.InputError, match=message):
        make()
