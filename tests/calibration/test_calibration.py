"""Calibration, against grids, closed forms and simulation."""

import functools

import numpy as np
import pytest
from emulator.examples import BOX, CURVE_X, TIMES, curve, curves
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jgp
from jgp.inputs import Category, Log

X, TRUE = CURVE_X, np.array([0.6, 0.3])
STEPS = (np.arange(240) + 0.5) / 240
GRID = np.stack(np.meshgrid(STEPS, STEPS, indexing="ij"), -1).reshape(-1, 2)


def emulate(function):
    return jgp.fit({"a": X[:, 0], "b": X[:, 1]}, function(*X.T), "sqexp-emp", BOX)


@functools.cache
def product():
    return emulate(lambda a, b: a * (1 + b))


def assert_agrees(draws, log_density):
    """Each input's distribution function lies within 0.06 of the grid's."""
    masses = np.exp(log_density - log_density.max()).reshape(240, 240)
    for own, marginal in zip(draws.values(), (masses.sum(axis=1), masses.sum(axis=0)), strict=True):
        found = np.mean(own.reshape(-1, 1) <= STEPS + 0.5 / 240, axis=0)
        assert_allclose(found, np.cumsum(marginal) / masses.sum(), atol=0.06)


def test_a_curved_ridge_agrees_with_a_grid():
    result = jgp.calibrate(product(), 0.5, 0.02)
    assert_agrees(result.draws, -(((GRID[:, 0] * (1 + GRID[:, 1]) - 0.5) / 0.02) ** 2) / 2)
    assert (result.undetermined, len(result.modes), result.concerns) == (("b",), 1, ())
    assert "leave b undetermined" in repr(result)
    assert_allclose([result.predict().mean[0], result.predict().std[0]], [0.5, 0.02], atol=0.004)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.slow
def test_the_emulators_own_doubt_widens_the_posterior():
    """The ridge pinches at each run that lies near it, and steps diverge there."""
    rough = emulate(lambda a, b: a + 0.1 * np.abs(b - 0.4) + 0.03 * np.sin(20 * a * b))
    prediction = rough.predict(GRID)
    spread = np.hypot(prediction.std, 1e-4)
    each = [jgp.calibrate(rough, 0.5, 1e-4, key=key).draws for key in range(4)]
    pooled = {name: np.concatenate([one[name].ravel() for one in each]) for name in "ab"}
    assert_agrees(pooled, stats.norm.logpdf(0.5, prediction.mean, spread))


def test_separate_modes_get_their_shares():
    def wave(a, b):
        return np.cos(6 * a + 4 * a**2) + 0 * b

    with pytest.warns(jgp.JgpWarning, match="3 separate modes"):
        result = jgp.calibrate(emulate(wave), 0.2, 0.03)
    assert_agrees(result.draws, -(((wave(*GRID.T) - 0.2) / 0.03) ** 2) / 2)
    assert result.undetermined == ("b",)


def test_measurements_that_no_input_fits_are_said_to_be_so():
    with pytest.warns(jgp.JgpWarning) as caught:
        result = jgp.calibrate(product(), 2.5, 0.02)
    assert str(caught[0].message).startswith("No input fits")
    assert result.misfit == pytest.approx(25**2, rel=0.02)


def test_a_prior_replaces_the_range():
    result = jgp.calibrate(product(), 0.5, 0.02, bounds={"b": stats.beta(8, 2)})
    misfit = ((GRID[:, 0] * (1 + GRID[:, 1]) - 0.5) / 0.02) ** 2
    assert_agrees(result.draws, stats.beta(8, 2).logpdf(GRID[:, 1]) - misfit / 2)


@pytest.mark.slow
def test_settings_and_gaps_give_least_squares():
    b, observed = np.array([0.1, 0.4, 0.4, 0.7, 0.9]), np.array([0.56, np.nan, 0.69, 0.86, 0.94])
    result = jgp.calibrate(product(), observed, 0.02, settings={"b": b})
    slope, kept = 1 + b[np.isfinite(observed)], observed[np.isfinite(observed)]
    std = 0.02 / np.linalg.norm(slope)
    assert result.draws["a"].mean() == pytest.approx(slope @ kept / (slope @ slope), abs=0.15 * std)
    assert result.draws["a"].std() == pytest.approx(std, rel=0.1)
    assert result.predict({"b": [0.0, 1.0]}).mean == pytest.approx([0.5, 1.0], abs=0.01)


@pytest.mark.slow
def test_a_discrepancy_keeps_the_truth_in_and_corrects_predictions():
    b = np.linspace(0, 1, 12)
    observed, settings = 0.5 * (1 + b) + 0.12 * np.sin(3 * b), {"settings": {"b": b}}
    with pytest.warns(jgp.JgpWarning, match="No input fits"):
        jgp.calibrate(product(), observed, 0.005, **settings)
    result = jgp.calibrate(product(), observed, 0.005, discrepancy=True, **settings)
    low, high = result.interval()["a"]
    assert low < 0.5 < high
    assert_allclose(result.predict().mean, observed, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_joint", [True, False])
def test_curves_agree_with_a_grid(is_joint):
    kept = slice(None) if is_joint else slice(4, None, 12)
    emulator = curves() if is_joint else jgp.fit(X, curve(X)[:, kept], "sqexp-emp", BOX)
    observed = (curve(TRUE[None])[0] + 0.1 * np.random.default_rng(0).normal(size=len(TIMES)))[kept]
    observed[1] = np.nan
    result = jgp.calibrate(emulator, observed, 0.1)
    assert_agrees(result.draws, -np.nansum(((curve(GRID)[:, kept] - observed) / 0.1) ** 2, 1) / 2)
    assert len(jgp.plot.pairs(result, figure=Figure()).axes) == 3
    assert len(jgp.plot.curves(result.predict(), observed, ax=Figure().subplots()).lines) == 2


@pytest.mark.slow
def test_a_long_curve_tells_its_own_noise():
    def field(x):
        return np.repeat(curve(x), 50, axis=1)

    observed = field(TRUE[None])[0] + 0.3 * np.random.default_rng(0).normal(size=2000)
    emulator = jgp.fit(X, field(X), "sqexp-emp", BOX, joint=True)
    draws = jgp.calibrate(emulator, observed, 0.2, unknown_noise=True).draws
    assert np.median(draws.pop("noise")) == pytest.approx(1.5, rel=0.05)
    squares = np.sum((curve(GRID) - observed.reshape(-1, 50).mean(axis=1)) ** 2, axis=1)
    assert_agrees(draws, -50 * squares / 0.3**2 / 2)


@pytest.mark.slow
def test_levels_and_log_scales_are_learned():
    ranges = {"rate": Log(1e-3, 10), "metal": Category(["tin", "gold"])}
    x = jgp.design.latin_hypercube(24, ranges)
    y = {"size": np.log(x["rate"]), "shine": (x["metal"] == "gold") + 0.01 * np.log(x["rate"])}
    result = jgp.calibrate(jgp.fit(x, y, "sqexp-emp", ranges), {"shine": 0.96, "size": -4}, 0.1)
    assert (result.draws["metal"] == "gold").all()
    assert np.log(result.interval()["rate"]) == pytest.approx([-4.196, -3.804], abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
def test_simulation_based_calibration():
    """Talts et al. (2018): the rank of an input from the prior among its draws is uniform."""
    random, ranks = np.random.default_rng(0), []
    for key, (a, b) in enumerate(random.random((200, 2))):
        draws = jgp.calibrate(product(), a * (1 + b) + 0.05 * random.normal(), 0.05, key=key).draws
        ranks.append([np.mean(draws["a"] < a), np.mean(draws["b"] < b)])
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.005


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.nan, 1), {}, "Every value of observed is missing"),
        ((np.inf, 1), {}, "infinite at row 0"),
        (([1, 2], [1, 0]), {}, "std is 0.0 at row 1"),
        (([1, 2], [1, 1, 1]), {}, "std has 3 rows"),
        (({"z": 1}, 1), {}, "no output 'z'"),
        ((np.ones((2, 3)), 1), {}, r"shape \(2, 3\)"),
        ((1, 1), {"settings": {"c": 1}}, "settings names 'c'"),
        (([1, 2], 1), {"settings": {"a": [0, 1, 1]}}, "settings has 3 rows"),
        ((1, 1), {"settings": {"a": 1, "b": 1}}, "nothing to calibrate"),
        ((1, 1), {"bounds": {"c": (0, 1)}}, r"bounds names \['c'\]"),
    ],
)
def test_unusable_measurements_are_named(arguments, options, message):
    with pytest.raises(jgp.InputError, match=message):
        jgp.calibrate(product(), *arguments, **options)


def test_measurements_in_the_wrong_units_are_sampled_with_wider_errors():
    with pytest.warns(jgp.JgpWarning) as caught:
        result = jgp.calibrate(product(), 500.0, 0.02)
    assert any("Check their units" in str(one.message) for one in caught)
    assert "times as large" in result.concerns[0]
    assert result.misfit == pytest.approx((498 / 0.02) ** 2, rel=0.2)


def test_an_error_that_measurements_share_does_not_average_out(tmp_path):
    depths, covariance = np.linspace(0.1, 0.9, 12), 0.01**2 * np.eye(12) + 0.05**2
    emulator, observed = emulate(lambda a, b: b + np.sin(a)), 0.5 + np.sin(depths)
    result = jgp.calibrate(emulator, observed, covariance=covariance, settings={"a": depths})
    assert result.draws["b"].std() == pytest.approx(np.sqrt(0.05**2 + 0.01**2 / 12), rel=0.1)
    result.save(tmp_path / "level.jgp")
    again = jgp.load(tmp_path / "level.jgp")
    assert repr(again) == repr(result)
    assert_allclose(again.predict(count=16).samples, result.predict(count=16).samples)
    for wrong, words in [(covariance[1:], "has shape"), (np.ones((12, 12)), "positive definite")]:
        with pytest.raises(jgp.InputError, match=words):
            jgp.calibrate(emulator, observed, covariance=wrong, settings={"a": depths})


@pytest.mark.slow
def test_draws_keep_to_a_region_and_to_where_runs_succeed():
    y = np.where(X[:, 0] > 0.8, np.nan, X[:, 0] * (1 + X[:, 1]))
    emulator = jgp.fit({"a": X[:, 0], "b": X[:, 1]}, y, "sqexp-emp", BOX, allow_failed=True)
    region = jgp.inputs.Region(dict(zip("ab", BOX, strict=True)), "b < 0.6")
    result = jgp.calibrate(emulator, 0.9, 0.03, bounds=region)
    success = 1 - emulator.failure_probability(GRID)
    prior = np.where((success > 0.5) & (GRID[:, 1] < 0.6), np.log(success.clip(0.5)), -np.inf)
    assert_agrees(result.draws, prior - ((GRID[:, 0] * (1 + GRID[:, 1]) - 0.9) / 0.03) ** 2 / 2)
    assert result.draws["b"].max() < 0.6
