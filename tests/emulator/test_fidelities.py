"""Cheaper versions of a simulator."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import jgp
from jgp.cli import main
from jgp.inputs import Fidelity

# Whether short chains agree on so few runs is a matter of rounding, which differs by machine.
pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not mixed")

MESH = Fidelity(["coarse", "fine"], costs=[1, 20])
RANGES = {"a": (0, 1), "mesh": MESH, "b": (0, 1)}
X = jgp.design.latin_hypercube([25, 7], RANGES, key=0)
FINE = X["mesh"] == "fine"
DENSE = dict(zip("ab", qmc.Sobol(2, rng=0).random(2**14).T, strict=True))
NEW = {name: own[:256] for name, own in DENSE.items()}


def fine(x):
    return 3 + np.sin(6 * x["a"]) * (1 + x["b"]) + x["b"] ** 2


def coarse(x):
    return 0.8 * fine(x) + 0.1 * x["a"] - 0.2


def simulate(x, cheap=coarse):
    return np.where(np.asarray(x["mesh"]) == "fine", fine(x), cheap(x))


def fit(cheap=coarse, **options):
    return jgp.fit(X, simulate(X, cheap), bounds=RANGES, **options)


usual = functools.cache(fit)


def error(emulator):
    return emulator.validate(NEW, fine(NEW)).normalised_rmse


def test_a_design_has_its_runs_at_each_level():
    assert (np.sum(FINE), np.sum(~FINE)) == (7, 25)
    assert_allclose(np.sort(X["a"][FINE]), (np.arange(7) + 0.5) / 7)
    more = jgp.design.sobol({"coarse": 4}, RANGES, existing=X)
    assert more["mesh"].tolist() == ["coarse"] * 4
    assert set(jgp.design.latin_hypercube(3, RANGES)["mesh"]) == {"fine"}


@pytest.mark.parametrize(
    "cheap",
    [coarse, lambda x: 1e6 * coarse(x), lambda x: -fine(x), lambda x: np.sqrt(fine(x))],
    ids=["near", "other units", "opposite", "bent"],
)
def test_cheap_runs_stand_in_for_costly_ones(cheap):
    validation = fit(cheap).validate(NEW, fine(NEW))
    assert validation.normalised_rmse < 0.06
    assert validation.coverage > 0.85


def test_each_level_has_its_own_noise():
    emulator = fit(lambda x: coarse(x) + 0.1 * np.random.default_rng(0).normal(size=32))
    assert np.median(emulator.noise_std(NEW)) < 0.1 / 2
    assert error(emulator) < 0.2


@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
def test_useless_cheap_runs_are_left_out():
    emulator = fit(lambda x: np.sin(25 * x["a"] * x["b"]))
    assert "did not help" in str(emulator)


def test_checks_and_answers_are_of_the_last_level():
    emulator, truth = usual(), fine(DENSE)
    assert_array_equal(emulator.validate().rows, np.flatnonzero(FINE))
    assert_array_equal(emulator.cross_validate(2).rows, np.flatnonzero(FINE))
    assert len(emulator.leave_one_out()) == len(emulator.validate(X, simulate(X)).rows) == 7
    assert "25 runs of other levels take the leave-one-out error from" in str(emulator)
    indices = emulator.sensitivity(count=32)
    assert "mesh" not in str(emulator) + str(indices)
    grid = fine(dict(zip("ab", np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2), strict=True)))
    first = [grid.mean(axis).var() / grid.var() for axis in (0, 1)]
    assert_allclose(indices.first_order.mean[::2], first, atol=0.02)
    integral = emulator.integrate()
    assert abs(integral.mean - truth.mean()) < 4 * integral.std_error < 0.1
    assert emulator.propagate().probability(above=4.5).mean == pytest.approx(
        np.mean(truth > 4.5), abs=0.02
    )
    best = emulator.maximum()
    assert (best.x["mesh"], fine(best.x) > truth.max() - 0.05) == ("fine", True)
    assert np.std(emulator.surrogate()(NEW) - fine(NEW)) < 0.06 * truth.std()


@pytest.mark.slow
def test_calibration_is_of_the_last_level():
    found = jgp.calibrate(usual(), fine({"a": 0.3, "b": 0.6}), 0.01, settings={"a": 0.3})
    assert list(found.draws) == ["b"]
    assert np.median(found.draws["b"]) == pytest.approx(0.6, abs=0.03)


@pytest.mark.slow
def test_another_level_can_be_asked_for():
    mixed = NEW | {"mesh": np.resize(["coarse", "fine"], 256)}
    assert np.std(usual().predict(mixed).mean - simulate(mixed)) < 0.06 * fine(NEW).std()
    assert usual().at_level("coarse").integrate().mean == pytest.approx(
        coarse(DENSE).mean(), abs=0.02
    )
    with pytest.raises(jgp.InputError, match=r"Row 0 of x .* at_level|Row 0 of x .*\.at_level"):
        usual().sample(0, mixed)


def test_augment_chooses_the_level_by_its_cost(tmp_path):
    usual().save(tmp_path / "saved.jgp")
    loaded = jgp.load(tmp_path / "saved.jgp")
    assert_array_equal(loaded.predict(NEW).std, usual().predict(NEW).std)
    assert "coarse" in jgp.design.augment(loaded, 6)["mesh"]
    equal = jgp.fit(
        X, simulate(X), bounds=RANGES | {"mesh": Fidelity(MESH.levels, [50, 1])}, preset="sqexp-emp"
    )
    assert set(jgp.design.augment(equal, 3)["mesh"]) == {"fine"}
    assert set(jgp.design.augment(equal, 2, criterion="maximum")["mesh"]) == {"fine"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
@pytest.mark.parametrize("criterion", ["imspe", "minimum"])
def test_explore_spends_its_budget_as_a_cost(criterion):
    emulator = jgp.explore(simulate, RANGES, 8, criterion=criterion, initial=6, preset="sqexp-emp")
    costly = np.sum(emulator.x[:, 1] == 1)
    assert 7 <= costly + (len(emulator.x) - costly) / 20 <= 8


@pytest.mark.slow
def test_three_levels_in_any_order_of_their_numbers_under_jit_and_vmap(x64):
    bounds = [(0, 1), Fidelity([0.4, 0.1, 0.2])]
    x = jgp.design.latin_hypercube([14, 6, 4], bounds)
    y = np.sin(9 * x[:, 0]) * (1 + x[:, 1]) + x[:, 1] * x[:, 0]
    new = np.linspace(0, 1, 16)

    def predicted(size):
        return jgp.fit(x, size * y, "fast", bounds).predict(new[:, None]).mean / size

    truth = 1.2 * np.sin(9 * new) + 0.2 * new
    assert np.abs(jax.jit(jax.vmap(predicted))(np.array([1.0, 7.0])) - truth).max() < 0.1


@pytest.mark.slow
def test_curves_and_studies():
    def curves(x):
        return (
            simulate(x)[:, None] * np.linspace(1, 2, 6)
            + np.linspace(0, 1, 6) ** 2 * x["b"][:, None]
        )

    new = NEW | {"mesh": np.full(256, "fine")}
    emulator = jgp.fit(X, curves(X), "sqexp-emp", RANGES, joint=True)
    validation = emulator.validate(new, curves(new))
    assert (validation.normalised_rmse < 0.1, validation.coverage > 0.8) == (True, True)
    assert "Trust" in str(emulator)
    source = jgp.study.Simulations(simulate, {"coarse": 25, "fine": 7}, 64, bounds=RANGES)
    assert jgp.study.run(source, "sqexp-emp", 2)["rmse"].max() < 0.15


def test_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("ranges.csv").write_text(
        "name,low,high,kind,levels,costs\na,0,1,,,\nmesh,,,fidelity,coarse;fine,1;20\nb,0,1,,,"
    )
    assert not main(["design", "ranges.csv", "--runs", "7", "--cheap-runs", "25"])
    header, *rows = capsys.readouterr().out.split()
    lines = [f"{row},{value}" for row, value in zip(rows, simulate(X), strict=True)]
    Path("runs.csv").write_text("\n".join([f"{header},y", *lines]))
    assert not main(
        ["fit", "runs.csv", "--output", "y", "--ranges", "ranges.csv", "--save", "e.jgp"]
    )
    assert "7 of them 'fine'" in capsys.readouterr().out
    assert error(jgp.load("e.jgp")) < 0.06


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fidelity(["only"]), "two or more"),
        (lambda: Fidelity([0, 1], [1, -2]), "positive cost for each of its 2"),
        (lambda: jgp.design.latin_hypercube([1, 2, 3], RANGES), "for each of"),
        (lambda: jgp.design.latin_hypercube(3, [MESH, MESH]), "Only one input"),
        (
            lambda: jgp.fit(X | {"mesh": ["coarse"] * 32}, fine(X), bounds=RANGES),
            "2 runs of the level 'fine'",
        ),
        (lambda: jgp.explore(fine, [(0, 1), Fidelity([0, 1])], 9), "what each costs"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jgp.InputError, match=message):
        make()
