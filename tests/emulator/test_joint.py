"""One emulator of a whole curve."""

import pickle

import jax
import numpy as np
import pytest
from emulator.examples import BOX, CURVE_X, TIMES, curve, curves
from numpy.testing import assert_allclose, assert_array_equal

import jgp
from jgp.model.basis import varimax

X, Y, NEW = CURVE_X, curve(CURVE_X), np.random.default_rng(1).random((64, 2))


def fit(y, x=X, **options):
    return jgp.fit(x, y, "sqexp-emp", BOX, joint=True, **options)


def test_curves_are_predicted_and_covered():
    prediction, truth = curves().predict(NEW), curve(NEW)
    low, high = prediction.interval()
    assert prediction.mean.shape == prediction.std.shape == low.shape == truth.shape
    assert np.sqrt(np.mean((prediction.mean - truth) ** 2)) < 0.02 * truth.std()
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert_array_equal(prediction["y7"].std, prediction.std[:, 6])
    assert_allclose(prediction.cdf(high)[:, 1:], 0.975)


def test_samples_have_the_predictions_spread_and_are_whole_curves():
    prediction, samples = curves().predict(NEW[:2]), curves().sample(0, NEW[:2], 4000)
    assert_allclose(samples.std(axis=0), prediction.std, rtol=0.08)
    errors = samples[:, 0] - prediction.mean[0]
    assert np.corrcoef(errors[:, 10], errors[:, 11])[0, 1] > 0.5


def test_each_outputs_units_and_constant_outputs_change_nothing_else():
    sizes = np.logspace(-60, 60, len(TIMES))
    scaled = fit(np.column_stack([Y * sizes, np.full(len(Y), 0.1)])).predict(NEW)
    plain = curves().predict(NEW)
    assert (np.abs(scaled.mean[:, :-1] / sizes - plain.mean) <= 0.1 * plain.std).all()
    assert_array_equal([scaled.mean[:, -1], scaled.std[:, -1]], [[0.1] * 64, [0] * 64])


def test_outputs_that_are_all_constant_are_predicted_exactly():
    prediction = fit(np.ones((len(X), 3)) * [0, 1, 2]).predict(NEW[:1])
    assert_array_equal([prediction.mean[0], prediction.std[0]], [[0, 1, 2], [0, 0, 0]])


def test_what_the_basis_leaves_out_stays_in_the_intervals():
    random = np.random.default_rng(0)
    y, truth = (curve(x) + 0.05 * random.normal(size=(len(x), len(TIMES))) for x in (X, NEW))
    noisy, known = fit(y), fit(y, noise_variance=0.05**2)
    assert 0.92 < noisy.validate(NEW, truth).coverage < 0.999
    assert known.validate(NEW, curve(NEW)).coverage > 0.9
    assert np.median(known.predict(NEW).std) < 0.05 < np.median(noisy.predict(NEW).std)


def test_a_wrong_run_is_named():
    with pytest.warns(jgp.JgpWarning) as caught:
        emulator = fit(np.where(np.arange(len(Y))[:, None] == 7, -9999.0, Y))
    assert emulator.validate().suspect_runs.tolist() == [7]
    assert any("Row 7, counting" in str(one.message) for one in caught)


def test_validation_gives_each_output_and_the_whole():
    validation, errors = curves().validate(NEW, curve(NEW)), curve(NEW) - curves().predict(NEW).mean
    assert list(validation)[:2] == ["y1", "y2"]
    assert validation["y5"].rmse == pytest.approx(np.sqrt(np.mean(errors[:, 4] ** 2)))
    assert validation.whole.coverage == pytest.approx(validation.coverage)
    assert validation.whole.normalised_rmse == pytest.approx(validation.normalised_rmse)


def test_indices_and_integrals_agree_with_a_grid():
    steps = (np.arange(200) + 0.5) / 200
    table = curve(np.stack(np.meshgrid(steps, steps, indexing="ij"), -1).reshape(-1, 2))
    grid = table.reshape(200, 200, -1)
    first = np.array([grid.mean(axis=1).var(axis=0), grid.mean(axis=0).var(axis=0)]) / table.var(0)
    found = curves().sensitivity(count=8)
    assert_allclose(found.first_order.mean, first, atol=0.02)
    assert_allclose(found.total.mean, 1 - first[::-1], atol=0.02)
    assert_allclose(found["y9"].pairwise.mean[0, 1], 1 - first[:, 8].sum(), atol=0.02)
    assert_allclose(found.whole.first_order.mean, first.mean(axis=1), atol=0.02)
    integral = curves().integrate()["y9"]
    assert abs(integral.mean - table[:, 8].mean()) < 3 * integral.std_error < 0.01


def test_predictions_have_gradients_under_jit():
    def height(x):
        prediction = curves().predict(x)
        return prediction.mean[0, 9] + prediction.std[0, 9]

    differences = [
        (height(NEW[0] + step) - height(NEW[0] - step)) / 2e-4 for step in 1e-4 * np.eye(2)
    ]
    assert_allclose(jax.jit(jax.grad(height))(NEW[0]), differences, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_has_gradients_too():
    """Adding one number to an output in every run adds it to the prediction."""
    slopes = jax.grad(lambda y: fit(y).predict(NEW[0]).mean[0, 9])(Y)
    assert_allclose(slopes.sum(axis=0), np.arange(len(TIMES)) == 9, atol=1e-3)


def test_it_is_saved_and_pickled_whole(tmp_path):
    curves().save(tmp_path / "curves.jgp")
    for copy in (jgp.load(tmp_path / "curves.jgp"), pickle.loads(pickle.dumps(curves()))):
        assert_array_equal(copy.predict(NEW).interval(), curves().predict(NEW).interval())


def test_update_limits_and_failed_runs():
    y = np.where(X[:, :1] > 0.9, np.nan, np.abs(Y))
    with pytest.raises(jgp.InputError, match="allow_failed"):
        fit(y)
    emulator = fit(y[:-2], X[:-2], allow_failed=True, limits=(0, None)).update(X[-2:], y[-2:])
    assert emulator.y.shape == Y.shape
    assert emulator.sample(0, NEW[:4], 50).min() == emulator.predict(NEW).interval()[0].min() == 0
    low, high = emulator.failure_probability([[0.3, 0.5], [0.99, 0.5]])
    assert low < 0.1 < 0.5 < high


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[:4], Y[:4], {}, "5 distinct runs, but there are 4"),
        (X, Y.T, {}, r"must be \(24, outputs\)"),
        (X, Y.reshape(24, 4, -1), {}, "Flatten each field"),
        (X, Y, {"noise_variance": np.ones(7)}, r"noise_variance has shape \(7,\)"),
        (X, Y, {"limits": (0, None)}, r"row \d+, column 'y\d+'.*outside its limits"),
    ],
)
def test_unusable_outputs_are_named(x, y, options, message):
    with pytest.raises(jgp.InputError, match=message):
        fit(y, x, **options)


def test_many_separate_outputs_point_to_joint():
    with pytest.raises(jgp.JgpWarning, match=r"40 outputs .* about \d+ minute.* joint=True"):
        jgp.fit(X, Y)


def test_varimax_finds_patterns_that_do_not_overlap():
    apart = np.kron(np.eye(3), np.ones(5))
    mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] @ apart
    found = np.abs(varimax(mixed).T @ mixed)
    assert_allclose(found[np.argsort(found.argmax(axis=1) // 5)], apart, atol=1e-6)


@pytest.mark.slow
def test_the_default_covers_a_moving_peak():
    def pulse(x):
        return (1 + x[:, :1]) * np.exp(-(((TIMES - 0.3 - 0.4 * x[:, 1:]) / 0.12) ** 2))

    samples, truth = jgp.fit(X, pulse(X), bounds=BOX, joint=True).sample(0, NEW, 400), pulse(NEW)
    for summary in (np.max, np.sum):
        low, high = np.quantile(summary(samples, axis=2), [0.025, 0.975], axis=0)
        assert np.mean((low <= summary(truth, axis=1)) & (summary(truth, axis=1) <= high)) > 0.85
        assert np.median(high - low) < 0.5 * summary(truth, axis=1).std()


@pytest.mark.parametrize("blank", [np.ma.masked_invalid, np.asarray])
def test_outputs_that_no_run_has_stay_blank(blank):
    land = np.arange(len(TIMES)) % 6 == 0
    mean = fit(blank(np.where(land, np.nan, Y))).predict(NEW).mean
    assert np.isnan(mean[:, land]).all()
    assert np.abs(mean - curve(NEW))[:, ~land].mean() < 0.02 * Y.std()


def test_one_wild_value_is_named():
    y = Y.copy()
    y[3, 20] = -9999
    with pytest.warns(jgp.JgpWarning) as caught:
        emulator = fit(y)
    assert any("'y21' is -9999 at row 3" in str(one.message) for one in caught)
    assert 3 in emulator.validate().suspect_runs


def test_a_run_that_lacks_one_output_is_named():
    y = Y.copy()
    y[5, 2] = np.nan
    with pytest.warns(jgp.JgpWarning, match="only some outputs, first at row 5, output 'y3'"):
        fit(y, allow_failed=True)


def test_a_design_that_does_not_show_the_box_is_named():
    x = np.tile(np.linspace(0, 1, len(X)), (2, 1)).T
    with pytest.warns(jgp.JgpWarning, match="moved together"):
        assert "moved together" in repr(fit(curve(x), x))


def test_it_has_a_verdict_a_report_and_slices():
    from matplotlib.figure import Figure

    assert "Trust   Good" in str(curves())
    assert "of the variance" in str(curves())
    ax = jgp.plot.slice_along(curves(), 0, [0.5, 0.5], output="y9", ax=Figure().subplots())
    along, heights = ax.lines[0].get_data()
    assert_allclose(heights, curve(np.column_stack([along, 0 * along + 0.5]))[:, 8], atol=0.03)
    page = jgp.plot.report(curves(), sensitivity=curves().sensitivity(count=8), figure=Figure())
    assert len(page.axes) == 5


def test_cross_validation_refits_and_noise_is_measured():
    folded = curves().cross_validate(4)
    assert curves().validate().normalised_rmse < folded.normalised_rmse < 0.2
    noisy = fit(
        Y + 0.05 * np.random.default_rng(0).normal(size=Y.shape),
        model=jgp.Model(jgp.kernels.SquaredExponential(), nugget=jgp.priors.LogNormal(-6.0, 3.0)),
    )
    assert np.median(noisy.noise_std(NEW)) == pytest.approx(0.05, rel=0.4)


def test_integrals_keep_to_the_limits():
    def cut(x):
        return np.maximum(curve(x), 0)

    emulator = fit(cut(X), limits=(0, None))
    points = np.random.default_rng(0).random((4096, 2))
    means = [one.mean for one in emulator.integrate().values()]
    assert_allclose(means, emulator.predict(points).mean.mean(axis=0), atol=0.01)
    assert min(one.interval()[0] for one in emulator.integrate().values()) >= 0
