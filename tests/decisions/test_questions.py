"""Propagation, optima, aimed runs and the loop, through emulators that share their compilation."""

import functools
import json
import pickle
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from emulator.examples import SAVED
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgp
from jgp.cli import main
from jgp.cli.programs import read_outputs
from jgp.inputs import Region

SQUARE = {"a": (0, 1), "b": (0, 1)}
CORNER = Region(SQUARE, "a + b <= 0.32")  # a twentieth of its box
DENSE = dict(zip("ab", np.random.default_rng(0).random((2, 4_000_000)), strict=True))
explore = functools.partial(jgp.explore, preset="sqexp-emp")


def wave(x):
    return np.sin(6 * x["a"]) + 4 * (x["b"] - 0.6) ** 2


def fit(x, y, bounds=SQUARE, **options):
    return jgp.fit(x, y, "sqexp-emp", bounds, capacity=24, **options)


@functools.cache
def in_corner():
    return explore(wave, CORNER, 20)


def holds(estimate, truth, slack=0.0):
    low, high = estimate.interval(0.99)
    return low - slack <= truth <= high + slack


def test_in_a_region_runs_are_legal_and_answers_match_rejection_sampling(tmp_path):
    in_corner().save(tmp_path / "corner.jgp")
    emulator, y = jgp.load(tmp_path / "corner.jgp"), wave(DENSE)[DENSE["a"] + DENSE["b"] <= 0.32]
    assert len(emulator.x) == 20
    assert emulator.x.sum(axis=1).max() <= 0.32
    found, integral = emulator.propagate(), emulator.integrate()
    assert found.mean.mean == pytest.approx(y.mean(), abs=0.005)
    assert found.quantile(0.9).mean == pytest.approx(np.quantile(y, 0.9), abs=0.005)
    assert integral.value == pytest.approx(y.sum() / len(DENSE["a"]), rel=0.01)
    assert emulator.minimum().x == pytest.approx({"a": 0, "b": 0.32}, abs=1e-4)
    for aim in {"criterion": "minimum"}, {"criterion": "contour", "threshold": 1.5}:
        assert CORNER.contains(jgp.design.augment(emulator, 3, **aim)).all()
    with pytest.raises(jgp.InputError, match="no meaning in a Region"):
        emulator.sensitivity()
    assert "could not be ranked" in str(emulator)


def test_plots_leave_the_outside_of_a_region_blank():
    line = jgp.plot.slice_along(in_corner(), "a", {"b": 0.1}, ax=Figure().subplots()).lines[0]
    assert_array_equal(np.isnan(line.get_ydata()), line.get_xdata() > 0.22)
    ax = jgp.plot.exceedance(found := in_corner().propagate(), below=0.4, ax=Figure().subplots())
    values, chances = ax.lines[0].get_data()
    assert np.interp(-0.4, -values, chances) == pytest.approx(
        found.probability(below=0.4).mean, 0.1
    )


def test_aimed_runs_settle_a_small_probability():
    x = jgp.design.latin_hypercube(6, SQUARE)
    rough, truth = (
        fit(x, wave(x)).propagate().probability(below=-0.99),
        np.mean(wave(DENSE) < -0.99),
    )
    assert "do not settle" in str(rough)
    emulator = explore(wave, SQUARE, 24, criterion="contour", threshold=-0.99, batch=2)
    found = emulator.propagate().probability(below=-0.99)
    assert found.mean == pytest.approx(truth, rel=0.05)
    assert holds(found, truth, 0.02 * truth)


def test_other_laws_and_a_dependent_sample():
    x = jgp.design.latin_hypercube(24, SQUARE)
    emulator, law = fit(x, x["a"] + np.sin(x["b"])), stats.beta(20, 20)
    found = emulator.propagate(distribution={"a": law})
    assert found.mean.mean == pytest.approx(1.5 - np.cos(1), abs=1e-3)
    same = dict.fromkeys("ab", DENSE["a"][:4000])
    assert holds(emulator.propagate(sample=same).quantile(0.9), 0.9 + np.sin(0.9))
    assert pickle.loads(pickle.dumps(found)).mean.mean == found.mean.mean
    with pytest.raises(jgp.InputError, match="at most one"):
        emulator.propagate(SQUARE, sample=same)


def test_an_optimum_keeps_a_limit_on_another_output():
    def both(x):
        return {"cost": x["a"] + 2 * x["b"], "strength": x["a"] * x["b"]}

    aim = {"output": "cost", "constraints": {"strength": (0.18, None)}}
    emulators = explore(both, SQUARE, 20, criterion="minimum", **aim)
    cost, strength = emulators.y.T
    assert cost[strength >= 0.18].min() == pytest.approx(1.2, abs=0.005)
    assert emulators.minimum(**aim).x == pytest.approx({"a": 0.6, "b": 0.3}, abs=0.02)
    listed = {"a": [0.9, 0.61, 0.1], "b": [0.9, 0.29509, 0.1]}
    chosen = jgp.design.augment(emulators, 1, criterion="maximum", candidates=listed, output=1)
    assert chosen["a"].tolist() == [0.9]
    with pytest.raises(jgp.InputError, match="which is the aim"):
        emulators.maximum()
    with pytest.warns(jgp.JgpWarning, match="keep every limit"):
        emulators.minimum(output="cost", constraints={"strength": (2, None)})


def test_failed_runs_are_avoided_and_have_a_probability():
    def fragile(x):
        if x["a"] > 0.75:
            raise ArithmeticError("no convergence")
        return np.where(x["b"] > 0.9, np.nan, -x["a"] - x["b"])

    with pytest.warns(jgp.JgpWarning, match=r"of the 24 runs failed"):
        emulator = explore(fragile, SQUARE, 24, criterion="minimum", initial=14)
    assert np.isnan(emulator.y[14:]).mean() <= 0.5
    assert np.nanmin(emulator.y) < -1.5
    found = emulator.propagate()
    assert found.failed_share.mean == pytest.approx(1 - 0.75 * 0.9, abs=0.1)
    risks = emulator.failure_probability(few := {name: own[:4096] for name, own in DENSE.items()})
    among = np.average(-few["a"] - few["b"], weights=1 - risks)
    assert found.mean.mean == pytest.approx(among, abs=0.03)
    assert found.mean.mean > -0.92  # Over the whole box it is −1, and in truth −0.825.


def test_a_tolerance_stops_it_early_and_no_step_compiles(begun):
    def counting(x):
        compiled.append(len(begun))
        return wave(x)

    compiled = []
    emulator = explore(counting, SQUARE, 24, criterion="minimum", tolerance=0.01)
    assert 8 < len(emulator.y) < 24
    assert emulator.y.min() < -0.98
    assert compiled[7] == compiled[-1]


def test_it_resumes_with_the_same_runs_and_repeats_none(tmp_path):
    def interrupted(x):
        if len(calls) in stops:
            stops.remove(len(calls))
            raise KeyboardInterrupt
        calls.append(x["a"].item())
        return wave(x)

    calls, stops = [], [3, 13]
    call = functools.partial(explore, interrupted, SQUARE, 20, criterion="minimum", batch=2)
    for runs in 3, 13:
        with pytest.raises(KeyboardInterrupt) as caught:
            call(path=tmp_path / "runs.json")
        assert len(caught.value.y) == runs
    assert call(path=tmp_path / "runs.json").x[:, 0].tolist() == calls
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(call(executor=pool).x[:, 0], calls[:20])
    with pytest.raises(jgp.InputError, match="other ranges"):
        explore(wave, SQUARE | {"b": (0, 2)}, 20, path=tmp_path / "runs.json")


def test_a_broken_simulator_and_a_foreign_file_are_named(tmp_path):
    with pytest.raises(jgp.FitError, match=r"All of the 10 runs failed.*KeyError: 'c'"):
        explore(lambda x: x["c"], SQUARE, 20, path=tmp_path / "runs.json")
    assert np.isfinite(explore(wave, SQUARE, 20, path=tmp_path / "runs.json").y).all()
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(jgp.InputError, match=r"not a file of jgp\.explore"):
        explore(wave, SQUARE, 20, path=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_stored_runs_and_a_stored_calibration_open(tmp_path):
    path = shutil.copy(Path(__file__).with_name("exploration-version1.json"), tmp_path)
    stored, calls = json.loads(Path(path).read_text())["runs"], []
    emulator = explore(lambda x: calls.append(x) or wave(x), CORNER, 20, path=path)
    assert_array_equal(emulator.x[: len(stored)], [run["x"] for run in stored])
    assert len(calls) == 20 - sum("y" in run for run in stored)
    posterior = jgp.load(SAVED / "version5-calibration.jgp")
    assert CORNER.contains({name: own.ravel() for name, own in posterior.draws.items()}).all()
    assert posterior.predict(count=64).mean == pytest.approx(1.6, abs=0.02)


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("step 1\nstep 2\n1.5D+02\n", [], [150]),
        ("mass = 1\nmass = 2 kg\nsag: -3e-2,\ndone", ["sag", "mass"], [-0.03, 2]),
        ('{"mass": 2,\n "sag": null}', ["mass", "sag"], [2, np.nan]),
        ("mass,sag\n2, 3", ["mass", "sag"], [2, 3]),
        ("error 3", [], []),
        ("", [], []),
    ],
)
def test_a_programs_outputs_are_read(text, names, values):
    assert_array_equal([*read_outputs(text, names).values()], values)


CHILD = """
import math, os, sys, time
a, b = float(sys.argv[1]), float(open("case.in").read().split()[-1])
with open("../../started", "a") as log:
    print(a, file=log)
if len(open("../../started").readlines()) == 8:
    time.sleep(float(os.environ.get("STALL", 0)))
print("sag =", math.sin(6 * a) + 4 * (b - 0.6) ** 2)
"""


def test_the_command_explores_a_program_is_killed_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("ranges.csv").write_text("name,low,high,condition\na,0,1,a + b <= 0.32\nb,0,1,\n")
    Path("child.py").write_text(CHILD)
    Path("case.in").write_text("{other} b = {b}")
    words = "explore ranges.csv --runs 20 --folder work --template case.in --output sag"
    words = [*words.split(), "--preset", "sqexp-emp", "--", sys.executable, "child.py", "{a}"]
    with monkeypatch.context() as stalled:
        stalled.setenv("STALL", "3")
        with subprocess.Popen([sys.executable, "-m", "jgp", *words]) as driver:
            while driver.poll() is None and not Path("work/run-0008/stdout.txt").exists():
                time.sleep(0.05)
            time.sleep(0.5)
            driver.kill()
    assert main(words) == 0
    started, runs = np.loadtxt("started"), pd.read_csv("work/runs.csv")
    assert_allclose(np.delete(started, 7), runs.a)  # Only the run that was cut off is made again.
    assert_allclose(runs.sag, wave(runs))

    def answer(command):
        capsys.readouterr()
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    chance = answer("propagate work/emulator.jgp --above 1.5")["sag"]["probability above 1.5"]
    assert chance["mean"] == pytest.approx(np.mean(wave(DENSE)[CORNER.contains(DENSE)] > 1.5), 0.02)
    assert answer("minimum work/emulator.jgp")["x"] == pytest.approx({"a": 0, "b": 0.32}, abs=1e-4)
    Path("listed.csv").write_text("a,b\n0.2,0.05\n0.001,0.318\n0.9,0.6\n")
    chosen = answer("design work/emulator.jgp --runs 1 --criterion minimum --candidates listed.csv")
    assert chosen == {"a": [0.001], "b": [0.318]}


def test_a_run_that_hangs_or_crashes_has_failed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("ranges.csv").write_text("name,low,high\na,0,1\n")
    command = "explore ranges.csv --runs 4 --folder work --timeout 0.3 --workers 4 --"
    words = command.split()
    assert main([*words, sys.executable, "-c", "import time; time.sleep(60)", "{a}"]) == 1
    assert "It took over 0.3 seconds" in capsys.readouterr().err
    assert main([*words, "false", "{a}"]) == 1
    assert "ended with status 1" in capsys.readouterr().err
    assert main([*words, "true", "{b}"]) == 1
    assert "Write {a} where" in capsys.readouterr().err
