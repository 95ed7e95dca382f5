"""The command with described inputs, limits, failed runs, joint outputs and measurements."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from emulator.examples import CURVE_X, curve
from numpy.testing import assert_allclose

import jgp
from jgp.cli import main

RANGES = """name,low,high,kind,levels
rate,1e-4,1,log,
blades,2,5,integer,
metal,,,category,tin;gold;lead
error,,,"normal(1, 0.5)",
"""
NAMES = [f"t{index}" for index in range(40)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found, (data, messages) = main(command.split()), capsys.readouterr()
        assert found == status, messages
        return data if status == 0 else messages

    return run


def read(text):
    return pd.read_csv(io.StringIO(text))


def test_kinds_limits_and_failed_runs_from_design_to_prediction(run):
    Path("ranges.csv").write_text(RANGES)
    runs = read(run("design ranges.csv --runs 36"))
    truth = 4 + 0.5 * np.log10(runs.rate) + 0.5 * runs.blades + (runs.metal == "gold") + runs.error
    runs.assign(y=truth.where(runs.error < 1.6)).to_csv("runs.csv", index=False)
    fit = "fit runs.csv --output y --ranges ranges.csv --preset sqexp-emp --save e.jgp"
    assert "--allow-failed" in run(fit, 1)
    assert "line" in run(f"{fit} --allow-failed --limits 0,5", 1)
    assert "(4 failed)" in run(f"{fit} --allow-failed --limits 0,")
    predicted = read(run("predict e.jgp runs.csv"))
    assert predicted.metal.tolist() == runs.metal.tolist()
    assert_allclose(predicted.y_mean, truth, atol=0.1)
    assert ((predicted.y_failure > 0.5) == (runs.error >= 1.6)).all()
    assert {*read(run("design e.jgp --runs 2")).metal} <= {"tin", "gold", "lead"}
    runs.replace("gold", "gould").to_csv("new.csv", index=False)
    assert "'gould'" in run("predict e.jgp new.csv", 1)


@pytest.fixture
def fitted(run):
    table = pd.DataFrame(np.hstack([CURVE_X, curve(CURVE_X)]), columns=["a", "b", *NAMES])
    table.to_csv("runs.csv", index=False)
    return run("fit runs.csv --output t* --joint --preset sqexp-emp --save e.jgp")


def test_a_joint_fit_serves_every_command(run, fitted):
    assert fitted.startswith("Joint emulator of 40 outputs: 24 runs")
    predicted = read(run("predict e.jgp runs.csv --output t3,t9"))
    assert_allclose(predicted.t9_mean, predicted.t9, atol=0.01)
    assert json.loads(run("validate e.jgp --json"))["normalised_rmse"] < 0.05
    assert run("validate e.jgp runs.csv --output t3").startswith("t3, hold-out")
    assert run("sensitivity e.jgp").startswith("Of 40 outputs together")
    assert read(run("integrate e.jgp")).output.tolist() == NAMES
    assert json.loads(run("validate e.jgp --folds 3 --json"))["normalised_rmse"] < 0.05


@pytest.mark.slow
def test_measurements_are_read_by_row_or_by_column(run, fitted):
    values = curve(np.array([[0.6, 0.3]]))
    pd.DataFrame({"output": NAMES, "value": values[0], "std": 0.05}).to_csv("long.csv")
    pd.DataFrame(values, columns=NAMES).to_csv("wide.csv", index=False)
    result = json.loads(run("calibrate e.jgp long.csv --json --report pairs.png"))
    assert_allclose([own["median"] for own in result["posterior"].values()], [0.6, 0.3], atol=0.01)
    draws = read(run("calibrate e.jgp wide.csv --std 0.05 --draws"))
    assert draws.a.median() == pytest.approx(result["posterior"]["a"]["median"], abs=0.005)
    assert Path("pairs.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("output,value,std\nt1,0.5,0.1\nz,1,1\n", "line 3: the emulator has no output 'z'"),
        ("t1,t1_std\n0.5,0.1\n0.6,\n", "line 3: 't1' needs a positive std"),
        ("t1,t2\n0.5,0.1\n0.6,high\n", "'high'"),
        ("p,q\n1,2\n", "must have the columns output, value and std"),
    ],
)
def test_unusable_measurements_are_named(run, fitted, text, message):
    Path("measured.csv").write_text(text)
    assert message in run("calibrate e.jgp measured.csv", 1)


def test_update_learns_from_its_first_failures(run):
    x = np.random.default_rng(0).random((26, 2))
    runs = pd.DataFrame(x[np.argsort(x.sum(axis=1))], columns=["a", "b"]).eval("y = a + b**2")
    runs[:22].to_csv("old.csv", index=False)
    runs[22:].assign(y=np.nan).to_csv("new.csv", index=False)
    run("fit old.csv --output y --preset sqexp-emp --save e.jgp")
    assert "--allow-failed" in run("update e.jgp new.csv --save e.jgp", 1)
    run("update e.jgp new.csv --save e.jgp --allow-failed")
    assert read(run("predict e.jgp new.csv")).y_failure.min() > 0.4


def test_levels_in_two_spellings_and_a_count_over_decades(run, capsys):
    Path("ranges.csv").write_text("name,low,high,kind\ncells,10,100000,log integer\n")
    runs = read(run("design ranges.csv --runs 20"))
    assert (runs.cells.dtype.kind, np.sum(runs.cells < 1000)) == ("i", 10)
    metals = ["Tin", "e\u0301tain", *["tin", "\u00e9tain"] * 9]
    runs.assign(metal=metals, y=np.arange(20) % 2 + runs.cells / 1e5).to_csv(
        "runs.csv", index=False
    )
    main(
        [
            "fit",
            "runs.csv",
            "--output",
            "y",
            "--inputs",
            "cells,metal",
            "--preset",
            "sqexp-emp",
            "--save",
            "e.jgp",
        ]
    )
    assert "'Tin' in 1 run and 'tin' in 9 runs" in capsys.readouterr().err
    assert jgp.load("e.jgp").options.kinds[1].levels == ("Tin", "tin", "\u00e9tain")


def test_groups_are_left_out_together(run):
    steps = pd.DataFrame({"job": np.repeat(list("abcdef"), 4), "time": np.tile(np.arange(4.0), 6)})
    steps["rate"] = np.repeat(np.linspace(0.1, 2, 6), 4)
    steps.assign(y=np.exp(-steps.rate * steps.time)).to_csv("runs.csv", index=False)
    found = json.loads(run("fit runs.csv --output y --groups job --preset sqexp-emp --json"))["y"]
    assert (list(found["bounds"]), found["validation"]["method"]) == (
        ["time", "rate"],
        "leave-group-out",
    )


def test_a_table_of_ranges_may_open_with_rows_that_have_no_number(run):
    rows = ",,,,,depth > width", "metal,,,category,tin;lead,", "depth,0,1,,,", "width,0,1,,,"
    Path("ranges.csv").write_text("\n".join(["name,low,high,kind,levels,condition", *rows]))
    runs = read(run("design ranges.csv --runs 8"))
    assert {*runs.metal} == {"tin", "lead"}
    assert (runs.depth > runs.width).all()
