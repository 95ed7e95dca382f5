"""One description of the inputs, wherever bounds are taken; and limits and failed runs."""

import functools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgp
from jgp.inputs import Category, Integer, Log

SHIFTS = {"tin": 0.0, "gold": 1.5, "lead": 0.2}
RANGES = {
    "rate": Log(1e-4, 1),
    "blades": Integer(2, 5),
    "metal": Category(list(SHIFTS)),
    "error": stats.norm(1, 0.5),
}
X = jgp.design.latin_hypercube(36, RANGES)
SQUARE = [(0, 1), (0, 1)]
UNIT = jgp.design.latin_hypercube(30, SQUARE)


def simulate(x):
    shifts = np.array([SHIFTS[metal] for metal in x["metal"]])
    return 0.5 * np.log10(x["rate"]) + 0.5 * x["blades"] + shifts + x["error"]


@functools.cache
def mixed():
    return jgp.fit(X, simulate(X), "sqexp-emp", RANGES)


def test_a_design_follows_the_measure_and_balances_the_levels():
    assert np.unique(X["metal"], return_counts=True)[1].tolist() == [12] * 3
    assert np.bincount(X["blades"]).tolist() == [0, 0, 9, 9, 9, 9]
    for shares in (1 + np.log10(X["rate"]) / 4, RANGES["error"].cdf(X["error"])):
        assert_array_equal(np.sort((36 * shares).astype(int)), np.arange(36))


def test_indices_and_the_mean_are_those_of_the_measure():
    variances = np.array([1 / 3, 5 / 16, np.var(list(SHIFTS.values())), 1 / 4])
    assert_allclose(
        mixed().sensitivity(count=16).total.mean, variances / variances.sum(), atol=0.02
    )
    assert mixed().integrate().mean == pytest.approx(-1 + 1.75 + 1.7 / 3 + 1, abs=0.01)


def test_new_runs_are_legal_and_can_be_added():
    new = jgp.design.augment(mixed(), 3)
    assert {*new["metal"]} <= {*SHIFTS}
    assert {*new["blades"]} <= {2, 3, 4, 5}
    assert_allclose(mixed().predict(pd.DataFrame(new)).mean, simulate(new), atol=0.05)
    assert len(mixed().update(new, simulate(new), refit=False).y) == 39


def test_it_is_saved_and_has_gradients(tmp_path):
    mixed().save(tmp_path / "mixed.jgp")
    assert_array_equal(jgp.load(tmp_path / "mixed.jgp").predict(X).std, mixed().predict(X).std)
    point = {"blades": 3, "metal": "gold", "error": 1.0}
    slope = jax.grad(lambda rate: mixed().predict(point | {"rate": rate}).mean[0])(0.01)
    assert slope == pytest.approx(50 / np.log(10), rel=0.02)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("metal", "gould", r"'gould' at row 5, column 2 \(metal\).*Is it 'gold'"),
        ("rate", 0.0, r"0 at row 5, column 0 \(rate\).*positive"),
        ("blades", 2.5, r"2.5 at row 5, column 1 \(blades\).*whole"),
    ],
)
def test_an_illegal_value_is_named_by_row_and_column(name, value, message):
    x = X | {name: [*X[name][:5], value, *X[name][6:]]}
    for call in (lambda: jgp.fit(x, simulate(X), bounds=RANGES), lambda: mixed().predict(x)):
        with pytest.raises(jgp.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("column", "message"), [(X["rate"], "looks logarithmic"), (X["blades"] % 2, "only the values")]
)
def test_a_plain_input_that_looks_otherwise_gets_a_hint(column, message):
    with pytest.raises(jgp.JgpWarning, match=message):
        jgp.fit(np.column_stack([column, X["error"]]), simulate(X))


@pytest.mark.slow
def test_an_integrator_takes_the_measure():
    ranges = {name: RANGES[name] for name in ("rate", "blades")}
    result = jgp.integrate(lambda x: np.log10(x["rate"]) + x["blades"] ** 2, ranges, 1000)
    assert result.value == pytest.approx(-2 + 13.5, abs=0.02)


@pytest.mark.slow
def test_a_study_takes_descriptions_limits_and_failed_runs():
    def crashing(x):
        return np.where(x["error"] > 1.7, np.nan, simulate(x))

    source = jgp.study.Simulations(crashing, 36, 64, bounds=RANGES, allow_failed=True)
    results = jgp.study.run(source, jgp.study.Fit("sqexp-emp", limits=(-9, None)), 2)
    assert max(results["rmse"]) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(have not mixed|diverged):jgp.JgpWarning")
def test_text_is_a_category_whose_levels_share_their_runs():
    random, metals = np.random.default_rng(0), np.array([*"abcdef"])

    def runs(count):
        x = pd.DataFrame({"load": random.random(count), "metal": np.resize(metals, count)})
        return x, np.sin(7 * x["load"]) * np.resize([1, 1.1, 1.2, 1.3, 1.4, 1.5], count)

    assert jgp.fit(*runs(24)).validate(*runs(120)).normalised_rmse < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(have not mixed|are too narrow):jgp.JgpWarning")
@pytest.mark.parametrize("limits", [(0, 1), (0, None)])
def test_limits_are_respected_by_runs_that_lie_on_them_too(limits):
    def share(x):
        return np.clip(1.1 / (1 + np.exp(-9 * (x[:, 0] + 0.6 * x[:, 1] - 0.8))) - 0.1, 0, 1)

    new, errors, coverages = jgp.design.sobol(256, SQUARE), [], []
    for key in range(20):  # The coverage of one design varies by about 0.05.
        x = jgp.design.latin_hypercube(30, SQUARE, key=key)
        emulator = jgp.fit(x, share(x), bounds=SQUARE, limits=limits)
        prediction, validation = emulator.predict(new), emulator.validate(new, share(new))
        values = np.vstack([prediction.mean, *prediction.interval(), emulator.sample(0, new, 8)])
        assert 0 == values.min() < values.max() <= (limits[1] or np.inf)
        errors.append(validation.normalised_rmse)
        coverages.append(validation.coverage)
    assert np.mean(coverages) > 0.88
    assert np.mean(errors) < 0.03
    assert max(errors) < 0.1  # One design leaves a corner bare, and long chains err by 0.06 there.


def test_an_output_outside_its_limits_is_named():
    with pytest.raises(jgp.InputError, match=r"1.5 at row 3, column 'yield'.*\(0, 1\)"):
        jgp.fit(UNIT, {"yield": np.where(np.arange(30) == 3, 1.5, 0.5)}, limits=(0, 1))


def test_failed_runs_are_learned_and_avoided(tmp_path):
    y = np.where(UNIT.sum(axis=1) > 1.3, np.nan, np.sin(4 * UNIT[:, 0]) + UNIT[:, 1] ** 2)
    jgp.fit(UNIT, y, "sqexp-emp", SQUARE, allow_failed=True).save(tmp_path / "failing.jgp")
    emulator = jgp.load(tmp_path / "failing.jgp")
    assert_allclose(emulator.failure_probability([[0.2, 0.3], [0.9, 0.9]]), [0, 1], atol=0.1)
    assert jgp.design.augment(emulator, 4).sum(axis=1).max() < 1.3
    assert emulator.integrate().failed_share == pytest.approx(0.7**2 / 2, abs=0.06)


@pytest.mark.slow
def test_the_regressor_passes_the_estimator_checks():
    from sklearn.utils.estimator_checks import check_estimator

    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(jgp.Regressor("fast"), on_fail=None)
    assert [
        (one["check_name"], one["exception"]) for one in results if one["status"] == "failed"
    ] == []
