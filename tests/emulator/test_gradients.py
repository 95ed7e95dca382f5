"""Runs that come with their gradients."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import jgp
from jgp.cli import main
from jgp.inference import Mode
from jgp.inputs import Fidelity, Log
from jgp.kernels import SquaredExponential

# Whether short chains agree on so few runs is a matter of rounding, which differs by machine.
pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not mixed")

RANGES = {"rate": Log(1e-3, 10), "load": (100, 300)}
UNIT, DENSE = qmc.LatinHypercube(2, rng=0).random(10), qmc.Sobol(2, rng=0).random(2**14)


def placed(unit):
    return np.column_stack([1e-3 * 1e4 ** unit[:, 0], 100 + 200 * unit[:, 1]])


def simulate(x):
    return np.exp(np.sin(np.log(x[:, 0]) / 2) + (x[:, 1] / 200) ** 2)


def slopes(x):
    inner = np.cos(np.log(x[:, 0]) / 2) / 2 / x[:, 0], x[:, 1] / 20_000
    return simulate(x)[:, None] * np.column_stack(inner)


X, NEW = placed(UNIT), placed(DENSE[:256])


def fit(gradients=slopes(X), y=simulate(X), x=X, **options):
    return jgp.fit(x, y, bounds=RANGES, gradients=gradients, **options)


usual = functools.cache(fit)


def error(emulator):
    return emulator.validate(NEW, simulate(NEW)).normalised_rmse


def test_they_teach_far_more_than_the_values_and_the_intervals_hold():
    assert error(usual()) < 0.1 * error(fit(None))
    assert usual().validate(NEW, simulate(NEW)).coverage > 0.85
    assert "10 runs with gradients" in str(usual())


def test_the_gradient_is_predicted_with_an_interval():
    prediction, truth = usual().predict_gradient(NEW), slopes(NEW)
    low, high = prediction.interval()
    assert np.mean((low <= truth) & (truth <= high)) > 0.85
    assert np.median((high - low) / np.abs(truth)) < 0.1
    assert_array_equal(prediction["load"].mean, prediction.mean[:, 1])


@pytest.mark.parametrize("factor", [-1.0, 100.0, 0.01])
def test_a_wrong_sign_or_scale_is_named_and_does_no_harm(factor):
    with pytest.warns(jgp.JgpWarning, match="gradients in 'load' contradict"):
        emulator = fit(slopes(X) * [1, factor])
    assert error(emulator) < error(fit(None))


def test_some_may_be_missing_or_inexact():
    random = np.random.default_rng(0)
    missing = np.where(random.random(X.shape) < 0.4, np.nan, slopes(X))
    inexact = slopes(X) * (1 + 0.03 * random.normal(size=X.shape))
    for given in missing, inexact, {"rate": slopes(X)[:, 0]}:
        assert error(fit(given)) < 0.7 * error(fit(None))


def test_a_run_is_left_out_with_its_gradient():
    def fixed(rows):
        model = jgp.Model(SquaredExponential([3.0, 1.0]), variance=1.0)
        return fit(slopes(X)[rows], simulate(X)[rows], X[rows], model=model, inference=Mode(1))

    whole = fixed(slice(None))
    rest = jgp.fit(
        X[1:9],
        simulate(X)[1:9],
        bounds=RANGES,
        model=whole.model,
        inference=Mode(1),
        gradients=slopes(X)[1:9],
    ).update(X[9], simulate(X)[9], gradients=slopes(X)[9])
    miss = abs(rest.predict(X[0]).mean[0] - simulate(X)[0])
    assert abs(whole.leave_one_out().mean[0] - rest.predict(X[0]).mean[0]) < 0.3 * miss


def test_the_analyses_use_them():
    emulator, truth = usual(), simulate(placed(DENSE))
    integral = emulator.integrate()
    assert abs(integral.mean - truth.mean()) < 4 * integral.std_error < 0.05 * truth.std()
    grid = simulate(
        placed(np.stack(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2), -1).reshape(-1, 2))
    )
    first = [grid.reshape(200, 200).mean(axis).var() / grid.var() for axis in (0, 1)]
    assert_allclose(emulator.sensitivity(count=32).first_order.mean, first, atol=0.01)
    prediction, drawn = emulator.predict(NEW), emulator.paths(0, 64)(NEW)
    assert 0.6 < np.median(drawn.std(axis=0) / prediction.std) < 1.5
    assert np.median(np.abs(emulator.surrogate()(NEW) - prediction.mean) / prediction.std) < 0.5
    assert emulator.cross_validate(2).normalised_rmse < 0.3
    assert len(jgp.design.augment(emulator, 2)["load"]) == 2


def test_they_are_saved_and_updated(tmp_path):
    usual().save(tmp_path / "saved.jgp")
    loaded = jgp.load(tmp_path / "saved.jgp")
    assert_array_equal(loaded.predict(NEW).std, usual().predict(NEW).std)
    more = loaded.update(NEW[:4], simulate(NEW[:4]), gradients=slopes(NEW[:4]))
    assert_allclose(more.predict_gradient(NEW[:4]).mean, slopes(NEW[:4]), rtol=0.01)
    assert error(loaded.update(NEW[:4], simulate(NEW[:4]), refit=False)) < 2 * error(usual())
    assert error(fit(None).update(NEW[:4], simulate(NEW[:4]), gradients=slopes(NEW[:4]))) < error(
        fit(None)
    )


@pytest.mark.filterwarnings("ignore:It predicts little better|.*with the rest")  # without them
def test_several_outputs_and_curves():
    times = np.linspace(1, 2, 6)
    y, given = (
        simulate(X)[:, None] ** times,
        (times * simulate(X)[:, None] ** (times - 1))[..., None] * slopes(X)[:, None],
    )
    truth = simulate(NEW)[:, None] ** times
    apart = fit({"a": given[:, 0]}, {"a": y[:, 0], "b": y[:, 0]})
    assert error(apart["a"]) < 0.2 * error(apart["b"])
    with_them, without = (fit(own, y, preset="sqexp-emp", joint=True) for own in (given, None))
    assert (
        with_them.validate(NEW, truth).normalised_rmse
        < 0.4 * without.validate(NEW, truth).normalised_rmse
    )


@pytest.mark.slow
def test_under_jit_and_vmap_and_in_a_study(x64):
    def predicted(size):
        return fit(size * slopes(X), size * simulate(X), preset="sqexp-emp").predict(NEW).mean

    found = jax.jit(jax.vmap(predicted))(np.array([1.0, 2.0]))
    assert_allclose(found, [predicted(1.0), predicted(2.0)], rtol=1e-4)
    bounds = list(RANGES.values())
    sources = {
        str(own): jgp.study.Simulations(
            simulate, 10, 64, bounds=bounds, gradients=slopes if own else None
        )
        for own in (True, False)
    }
    rows = jgp.study.run(sources, "sqexp-emp", 2)
    assert rows.where(source="True")["rmse"].max() < 0.5 * rows.where(source="False")["rmse"].min()


def test_explore_takes_both_and_resumes(tmp_path):
    def simulator(x):
        points = np.column_stack([x["rate"], x["load"]])
        return simulate(points), slopes(points)

    options = {"gradients": True, "path": tmp_path / "runs.json", "initial": 9}
    jgp.explore(simulator, RANGES, 9, **options)
    emulator = jgp.explore(simulator, RANGES, 11, **options)
    assert_allclose(emulator.origin.gradients, slopes(emulator.x))


def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        ",".join(map(repr, row)) for row in np.column_stack([X, simulate(X), slopes(X)]).tolist()
    ]
    rows[3] = rows[3].rpartition(",")[0] + ","
    Path("runs.csv").write_text("\n".join(["rate,load,y,dy/drate,dy/dload", *rows]))
    Path("ranges.csv").write_text("name,low,high,kind\nrate,0.001,10,log\nload,100,300,")
    command = (
        "fit runs.csv --output y --ranges ranges.csv --gradients d{output}/d{input} --save e.jgp"
    )
    assert not main(command.split())
    assert np.isnan(jgp.load("e.jgp").origin.gradients).sum() == 1
    assert error(jgp.load("e.jgp")) < 0.2 * error(fit(None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradients": slopes(X).T}, r"shape \(2, 10\), but must be \(10, 2\)"),
        ({"gradients": {"lode": X[:, 0]}}, r"\['lode'\], but the inputs"),
        ({"gradients": np.full(X.shape, np.inf)}, "infinite at row 0"),
        ({"preset": "powexp-emp"}, "too rough"),
        (
            {"x": np.tile(NEW, (6, 1)), "y": np.zeros(1536), "gradients": np.zeros((1536, 2))},
            "1,365 runs",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jgp.InputError, match=message):
        fit(**options)


def test_they_cannot_go_with_a_fidelity():
    with pytest.raises(jgp.InputError, match="cannot go with a Fidelity"):
        jgp.fit(UNIT.round(), UNIT[:, 0], bounds=[(0, 1), Fidelity([0, 1])], gradients=UNIT)
