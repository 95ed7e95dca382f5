"""Inputs that break other Gaussian process libraries."""

import gc

import jax
import numpy as np
import oracle
import pytest

import jgp
from jgp import kernels

X, Y = oracle.runs()
NEW = np.random.default_rng(5).random((16, 2))
ESTIMATED = "sqexp-emp"
both_kinds = pytest.mark.parametrize("preset", [ESTIMATED, "auto"])
pytestmark = pytest.mark.filterwarnings("ignore:.*(have not mixed|diverged):jgp.JgpWarning")


def summary(emulator, points=NEW):
    prediction = emulator.predict(points)
    return np.array([prediction.mean, prediction.std, *prediction.interval()])


@both_kinds
@pytest.mark.slow
def test_a_repeated_run_changes_nothing(preset):
    repeated = jgp.fit(np.vstack([X, X[3]]), np.append(Y, Y[3]), preset)
    np.testing.assert_allclose(summary(repeated), summary(jgp.fit(X, Y, preset)), rtol=1e-9)
    left_out = repeated.leave_one_out().mean
    assert left_out[14] == left_out[3]


def test_a_repeated_site_with_another_output_is_noise_or_an_error():
    x, y = np.vstack([X, X[3]]), np.append(Y, Y[3] + 0.4)
    with pytest.raises(jgp.InputError, match="Rows 3 and 14"):
        jgp.fit(x, y, ESTIMATED)
    low, high = jgp.fit(x, y).predict(X[3]).interval()
    assert low < Y[3] < Y[3] + 0.4 < high


@both_kinds
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_a_run_very_near_another_still_interpolates(preset, gap):
    x = np.vstack([X, X[3] + gap])
    emulator = jgp.fit(x, oracle.simulator(x), preset)
    np.testing.assert_allclose(
        emulator.predict(x).mean, oracle.simulator(x), atol=5e-3 if preset == "auto" else 1e-5
    )


@both_kinds
@pytest.mark.parametrize("value", [0.0, 0.1, -7e12])
def test_a_constant_output_is_predicted_with_no_spread(preset, value):
    mean, std, low, high = summary(jgp.fit(X, np.full(14, value), preset))
    np.testing.assert_allclose([mean, low, high], value, rtol=1e-14, atol=1e-15)
    np.testing.assert_array_equal(std, 0)


def test_an_output_in_the_span_of_the_trend_is_predicted_with_no_spread():
    model = jgp.Model(kernels.SquaredExponential(), jgp.model.LinearTrend(), likelihood="profile")
    mean, std, *_ = summary(jgp.fit(X, 1e6 + X @ [2, -3], model=model))
    np.testing.assert_allclose(mean, 1e6 + NEW @ [2, -3], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(std, 0)
    with pytest.raises(jgp.InputError, match="at least 4 distinct runs, but there are 3"):
        jgp.fit(X[:3], Y[:3], model=model, capacity=16)


def test_a_constant_column_is_ignored_with_a_warning():
    with pytest.warns(jgp.JgpWarning, match=r"column 1 \(gap\) is the same in every run"):
        emulator = jgp.fit(
            {"load": X[:, 1], "gap": np.full(14, 2.0)}, np.sin(9 * X[:, 1]), ESTIMATED
        )
    alone = jgp.fit(X[:, 1], np.sin(9 * X[:, 1]), ESTIMATED)
    np.testing.assert_allclose(emulator.predict(NEW).mean, alone.predict(NEW[:, 0]).mean, atol=2e-3)


def replaced(values, index, value):
    values = values.copy()
    values[index] = value
    return values


MANY = np.random.default_rng(0).random((20_000, 2))


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X[:1], Y[:1], "at least 2 runs, but there are 1"),
        (np.ones((14, 2)), Y, "same point"),
        (replaced(X, (4, 1), np.nan), Y, "x is nan at row 4, column 1"),
        (X, replaced(Y, 2, -np.inf), "y is -inf at row 2"),
        (X, Y[:-1], r"\(13,\).*\(14, 2\)"),
        (X.T, Y, r"\(14,\).*\(2, 14\)"),
        ([["a", "b"]] * 14, Y, "real numbers"),
        (X + 0j, Y, "complex"),
        (MANY, MANY[:, 0], r"at most 10,240.* \d+ GB.*Vecchia"),
        (np.broadcast_to(0.0, (10**6, 200)), np.zeros(10**6), r"at most 588,235.* \d+ GB"),
    ],
)
def test_unusable_runs_are_named(x, y, message):
    with pytest.raises(jgp.InputError, match=message):
        jgp.fit(x, y, ESTIMATED)


def test_a_misspelt_preset_gets_a_suggestion():
    with pytest.raises(jgp.InputError, match="Did you mean 'powexp-full'"):
        jgp.fit(X, Y, "powerexp-full")


@pytest.mark.parametrize("preset", [ESTIMATED, "cubic-reml"])
def test_estimates_transform_exactly_with_the_units(preset):
    units = np.array([1e-6, 1e6])
    moved = summary(jgp.fit(X * units, 1e6 * Y + 1e9, preset), NEW * units)
    moved = (moved - 1e9 * np.array([[1], [0], [1], [1]])) / 1e6
    np.testing.assert_allclose(moved, summary(jgp.fit(X, Y, preset)), atol=1e-5)


@pytest.mark.parametrize("preset", ["sqexp-full-higdon", "cubic-bayes"])
def test_posteriors_do_not_depend_on_the_units(preset):
    """Chains amplify rounding, so it is the density that they sample that can be compared."""
    model = jgp.PRESETS[preset].model
    plain = jgp.log_posterior(model, X, Y)
    moved = jgp.log_posterior(model, X * [1e-6, 1e6], 1e6 * Y + 1e9)
    positions = np.random.default_rng(0).normal(1, 0.5, (4, plain.size))
    positions[:, :2] *= plain.unknowns[0].prior.spread
    assert np.ptp([moved(at) - plain(at) for at in positions]) < 1e-4


def summary_over_keys(x, y, points=NEW):
    """One fit's spread moves by a tenth with the key, and so with the processor's rounding."""
    return np.mean([summary(jgp.fit(x, y, key=key), points) for key in range(8)], axis=0)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e6, 0), (1e-200, 0), (1e6, 1e9), (-1, 0), (1, -3.5), (1, -Y.min())]
)
@pytest.mark.slow
def test_the_default_fits_outputs_of_any_size_and_sign(scale, shift):
    units = np.array([1e-6, 1e6])
    mean, std, *_ = summary_over_keys(X * units, scale * Y + shift, NEW * units)
    plain = summary_over_keys(X, Y)
    errors = [np.linalg.norm(m - oracle.simulator(NEW)) for m in ((mean - shift) / scale, plain[0])]
    assert errors[0] < (1.25 if shift == 0 else 1.5) * errors[1]
    assert 0.6 < np.median(std / abs(scale) / plain[1]) < 1.6


def test_any_container_and_number_type_is_accepted():
    x, y = np.round(X * 1000).astype(int), np.round(Y * 1000).astype(int)
    expected = summary(jgp.fit(x * 1.0, y * 1.0, ESTIMATED), x[:3] + 1)
    for pair in [(x.tolist(), y.tolist()), (x, y[:, None]), (x.astype("f4"), jax.numpy.array(y))]:
        np.testing.assert_array_equal(summary(jgp.fit(*pair, ESTIMATED), x[:3] + 1), expected)


def test_points_of_the_wrong_width_get_both_shapes():
    emulator = jgp.fit(X, Y, ESTIMATED)
    with pytest.raises(jgp.InputError, match=r"\(5, 3\).*\(points, 2\)"):
        emulator.predict(np.zeros((5, 3)))
    with pytest.raises(jgp.InputError, match=r"\(3,\), but there are 16 points"):
        emulator.predict(NEW).log_prob(np.zeros(3))
    with pytest.raises(jgp.InputError, match="between 0 and 1"):
        emulator.predict(NEW).interval(95)


@both_kinds
def test_outside_the_bounds_the_spread_grows_and_stays_finite(preset):
    emulator, steps = jgp.fit(X, Y, preset), np.array([0.1, 0.7, 2.0, 1e6])
    with pytest.warns(jgp.JgpWarning, match="far outside the bounds at row 2"):
        found = summary(emulator, 0.5 + steps[:, None] * [1, -1])
    assert np.isfinite(found).all()
    assert np.all(np.diff(found[1, :3]) > 0)


def test_a_kernel_that_is_valid_only_inside_the_bounds_says_so():
    emulator = jgp.fit(X, Y, bounds=oracle.SQUARE, model=jgp.Model(kernels.Linear(2.0)))
    with pytest.raises(jgp.InputError, match="outside the bounds at row 0, column 1"):
        emulator.predict([0.5, 1.5])


def test_variance_at_and_beside_the_runs_is_sound_with_long_ranges():
    emulator = jgp.fit(
        X, X @ [1, 2] + X[:, 0] ** 2, model=jgp.Model(kernels.SquaredExponential(1e-3))
    )
    for points in (X, X + 1e-9):
        std = emulator.predict(points).std
        assert np.all((std >= 0) & (std < 1e-2))


@both_kinds
@pytest.mark.slow
def test_the_gradient_at_a_run_matches_finite_differences(preset, x64):
    emulator = jgp.fit(X, Y, preset)

    def mean(point):
        return emulator.predict(point).mean[0]

    for site in X[:4]:
        expected = oracle.central_difference(mean, site, 1e-4)
        np.testing.assert_allclose(jax.grad(mean)(site), expected, rtol=2e-4, atol=2e-4)


def test_too_many_inputs_are_refused_at_once():
    with pytest.raises(jgp.InputError, match="2,000 inputs and the default preset takes at most"):
        jgp.fit(np.random.default_rng(0).random((9, 2000)), Y[:9])


def test_fifty_fits_compile_nothing_and_keep_nothing(caplog, begun):
    def work(seed):
        return summary(jgp.fit(*oracle.runs(9 + seed % 8, seed), ESTIMATED, key=seed))

    work(0)
    begun.clear()
    gc.collect()
    alive = len(jax.live_arrays())
    with jax.log_compiles():
        assert all(np.isfinite(work(seed)).all() for seed in range(50))
    gc.collect()
    assert (caplog.records, begun) == ([], [])
    assert len(jax.live_arrays()) <= alive
