import csv
import gzip
import io
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from emulator.examples import BOUNDS, NAMES, NEW, SITES, X, cheap, named, simulate
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jgp
from jgp.cli import main
from jgp.cli.reports import is_report
from jgp.runtime.errors import warn

FIT = "fit runs.csv --preset sqexp-emp --ranges ranges.csv"


def table(x):
    y = simulate(x)
    return pd.DataFrame({"Run": range(1, len(x) + 1), **named(x), "stress": y, "sag": np.cos(y)})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of files, and gives its status, its data and its messages."""
    monkeypatch.chdir(tmp_path)
    table(X).to_csv("runs.csv", index=False)
    table(NEW).iloc[:, ::-1].rename(columns=str.upper).to_csv("new.csv", index=False)
    rows = [f"{name},{low},{high}\n" for name, (low, high) in zip(NAMES, BOUNDS, strict=True)]
    Path("ranges.csv").write_text("".join(["name,low,high\n", *rows]))
    cheap().save("saved.jgp")

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def read(text):
    return (
        pd.read_csv(io.StringIO(text), dtype=str).drop(columns="output", errors="ignore").map(float)
    )


def test_fit_states_what_it_read_and_opens_with_a_verdict(run):
    status, data, messages = run(f"{FIT} --output STRESS --save out.jgp")
    assert (status, messages) == (
        0,
        "jgp: read 26 runs from runs.csv. Inputs: 'length', 'load', 'angle'. Output: 'stress'. "
        "Left out: 'Run', 'sag'.\n",
    )
    verdict, details = data.split("\n\n")
    assert re.findall(r"^  (\w+)", verdict, re.M) == ["Trust", "Error", "Inputs", "Next"]
    worst = np.abs(cheap().validate().errors).argmax()
    assert f"at line {worst + 2} of runs.csv" in " ".join(verdict.split())
    assert details.strip() == str(cheap()).split("\n\n")[1].strip()
    assert_array_equal(jgp.load("out.jgp").predict(NEW).mean, cheap().predict(NEW).mean)


def test_a_run_number_is_noted_and_left_out(run):
    _, data, messages = run("fit --output stress runs.csv --ignore sag --preset sqexp-emp --json")
    record = json.loads(data, parse_constant=pytest.fail)["stress"]
    assert list(record["parameters"]["theta"]) == list(NAMES)
    assert (record["diagnostics"]["status"], record["diagnostics"]["rhat"]) == ("OK", None)
    assert messages.splitlines()[1].startswith("jgp: note: Column 'Run' is not an input")
    assert list(record["verdict"]["shares"]) == list(NAMES)
    assert record["validation"]["rmse"] > 0


def test_a_european_spreadsheet_gives_the_same_fit(run):
    clean = run(f"{FIT} --output stress --json")[1].split('"verdict"')[0]
    text = table(X).to_csv(sep=";", decimal=",", index=False)
    Path("runs.csv").write_text(f"Versuch März\n\n{text}", encoding="utf-16")
    assert run(f"{FIT} --output stress --json")[1].split('"verdict"')[0] == clean


def test_several_outputs(run):
    status, data, _ = run(f"{FIT} --output stress,sag --save both.jgp --json")
    assert (status, list(json.loads(data))) == (0, ["stress", "sag"])
    predicted = read(run("predict both.jgp new.csv --output SAG")[1])
    assert list(predicted)[-4:] == ["sag_mean", "sag_std", "sag_low", "sag_high"]
    assert_array_equal(predicted["sag_mean"], jgp.load("both.jgp")["sag"].predict(NEW).mean)


def test_predict_matches_columns_by_name_in_both_forms(run):
    data, record = (
        run(f"predict saved.jgp new.csv --level 0.5 {form}")[1] for form in ("", "--json")
    )
    assert read(data).to_dict("list") == json.loads(record)
    assert_array_equal(read(data).iloc[:, -2:].T, cheap().predict(NEW).interval(0.5))


def test_predict_keeps_the_other_columns_in_their_order(run):
    header = "case;Load;code;angle;gap;length;stress_mean"
    Path("cases.csv").write_text(f"{header}\nfirst, hot;2,5;007;0;0,25;1,5;3\n=B;4;012;0;;2;4\n")
    names, first, second = csv.reader(run("predict saved.jgp cases.csv")[1].splitlines())
    assert names[:7] == ["case", "load", "code", "angle", "gap", "length", "stress_mean_old"]
    assert first[:7] == ["first, hot", "2.5", "007", "0.0", "0.25", "1.5", "3"]
    assert second[:7] == ["'=B", "4.0", "012", "0.0", "", "2.0", "4"]
    record = json.loads(run("predict saved.jgp cases.csv --json")[1])
    assert (record["code"], record["gap"]) == (["007", "012"], [0.25, None])
    assert record["stress_mean"] == cheap().predict([[1.5, 2.5, 0], [2, 4, 0]]).mean.tolist()


def test_inputs_alone_come_back_in_the_emulators_order(run):
    Path("cases.csv").write_text("angle,length,load\n0,1.5,2\n")
    assert run("predict saved.jgp cases.csv")[1].startswith("length,load,angle,stress_mean")


def test_tables_with_no_header_follow_the_emulator(run):
    np.savetxt("x.txt", NEW)
    np.savetxt("y.txt", simulate(NEW))
    predicted = read(run("predict saved.jgp x.txt")[1])
    assert_array_equal(predicted["stress_mean"], cheap().predict(NEW).mean)
    assert run("validate saved.jgp x.txt y.txt")[1] == run("validate saved.jgp new.csv")[1]
    assert "no header and 1 column, which cannot be matched" in run("predict saved.jgp y.txt")[2]
    assert "no header and 3 columns" in run("validate saved.jgp x.txt")[2]


def test_predict_warns_of_extrapolation(run):
    Path("far.csv").write_text("length,load,angle\n1.5,5,0\n1.5,50,0\n")
    status, data, messages = run("predict saved.jgp far.csv")
    assert (status, len(read(data))) == (0, 2)
    assert "line 3, column 'load'" in messages


def test_update_skips_the_runs_that_it_has(run):
    rounded = table(X).to_csv(index=False, float_format="%.4g")
    Path("grown.csv").write_text(rounded + table(SITES[26:31]).to_csv(index=False))
    status, _, messages = run("update saved.jgp grown.csv --save saved.jgp")
    assert (status, "26 of the runs" in messages) == (0, True)
    assert_array_equal(jgp.load("saved.jgp").x, SITES[:31])


def test_validate(run):
    held = json.loads(run("validate saved.jgp new.csv --json")[1])["stress"]
    expected = cheap().validate(NEW, simulate(NEW))
    assert (held["rmse"], held["joint"]["p_value"]) == (expected.rmse, expected.joint.p_value)
    assert "was fitted to 26 of these runs" in run("validate saved.jgp runs.csv")[2]
    figures = str(cheap().cross_validate(3)).splitlines()[0]
    assert run("validate saved.jgp --folds 3")[1].startswith(f"stress, {figures}\n")


def test_suspect_runs_are_named_once_by_their_lines(run, monkeypatch):
    concern = "Rows 0 and 4, counting from 0, disagree with the rest."
    monkeypatch.setattr(jgp.Validation, "suspect_runs", np.array([0, 4]), raising=False)
    monkeypatch.setattr(jgp.Validation, "concerns", (concern,), raising=False)
    monkeypatch.setattr(jgp, "fit", lambda *_, **__: warn(concern) or jgp.load("saved.jgp"))
    Path("runs.csv").write_text("# A study\n" + table(X).to_csv(index=False))
    for form in "", "--json":
        _, data, messages = run(f"{FIT} --output stress {form}")
        told = " ".join((messages if form else messages + data).split())
        assert told.count("disagree") == told.count("lines 3, 7 of runs.csv disagree") == 1


def test_files_of_another_kind_are_not_replaced(run):
    Path("notes.gz").write_bytes(notes := gzip.compress(b"a,b\n1,2\n"))
    Path("thesis.pdf").write_bytes(b"%PDF-1.5")
    for option in "--save notes.gz", "--report thesis.pdf":
        status, _, messages = run(f"{FIT} --output stress {option}")
        assert (status, "give --force" in messages) == (1, True)
    assert Path("notes.gz").read_bytes() == notes
    assert run(f"{FIT} --output stress --save saved.jgp")[0] == 0
    assert run(f"{FIT} --output stress --save notes.gz --force")[0] == 0
    assert jgp.load("notes.gz").output_name == "stress"


@pytest.mark.parametrize("suffix", ["pdf", "png", "svg"])
def test_only_a_report_is_replaced_by_a_report(run, suffix):
    figure = Figure((8.27, 11.69))
    figure.suptitle("jgp report")
    figure.savefig(name := f"own.{suffix}", dpi=130)
    status, _, messages = run(f"validate saved.jgp --report {name}")
    assert (status, "give --force" in messages) == (1, True)
    figure.savefig(name, metadata={"Creator": "jgp report"})
    assert is_report(name)


def test_a_fit_outlives_a_failure_to_save_it(run, monkeypatch):
    Path("gone").mkdir()
    monkeypatch.setattr(jgp, "fit", lambda *_, **__: Path("gone").rmdir() or cheap())
    status, data, messages = run(f"{FIT} --output stress --save gone/out.jgp")
    assert (status, data.startswith("Emulator of stress")) == (1, True)
    (spare,) = re.findall(r"could not be saved as gone/out.jgp.* kept as (.*)\.\n", messages)
    assert_array_equal(jgp.load(spare).predict(NEW).mean, cheap().predict(NEW).mean)


def test_too_many_inputs_are_refused_at_a_stated_limit(run):
    np.savetxt("wide.txt", np.random.default_rng(0).random((4, 1002)))
    status, _, messages = run("fit wide.txt --output y")
    assert (status, "1,001 inputs and the default preset takes at most 1,000" in messages) == (
        1,
        True,
    )


def test_sensitivity_and_a_report(run):
    record = json.loads(run("sensitivity saved.jgp --json")[1])["stress"]
    assert (record["inputs"], record["inert"]) == (list(NAMES), [])
    assert sum(record["first_order"]["mean"]) < 1 < sum(record["total"]["mean"])
    for _ in range(2):  # A report may replace a report.
        assert run("validate saved.jgp --report page.png")[0] == 0
    assert Path("page.png").read_bytes().startswith(b"\x89PNG")


def test_integrate_tells_the_mean_from_the_integral(run):
    row = read(run("integrate saved.jgp")[1]).iloc[0]
    exact = (np.cos(5) - np.cos(10)) / 5 + 0.52 + 1.5 * np.sin(3) / 3
    assert row["mean"] == pytest.approx(exact, abs=4 * row["mean_std"])
    assert_allclose([row["volume"], row["integral"]], [20, 20 * row["mean"]])
    assert row["mean_high"] - row["mean_low"] == pytest.approx(3.92 * row["mean_std"], rel=1e-3)


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("fit runs.csv", 2, "required: --output"),
        ("design ranges.csv --runs 0", 2, "must be from 1 to"),
        ("predict saved.jgp new.csv --level 95", 2, "between 0 and 1"),
        ("fit absent.csv --output y", 1, "absent.csv"),
        ("fit runs.csv --output stres", 1, "Did you mean 'stress'"),
        (f"{FIT} --output stress --preset fats", 1, "Did you mean 'fast'"),
        (f"{FIT} --output stress --inputs load,sag", 1, "no range for the input 'sag'"),
        (f"{FIT} --output stress --save runs.csv", 1, "would overwrite runs.csv"),
        (f"{FIT} --output stress --save absent/a.jgp", 1, "cannot write absent/a.jgp"),
        (f"{FIT} --output stress --save .", 1, "is a folder"),
        (f"{FIT} --output stress --report page.doc", 1, "must end in .pdf"),
        ("design runs.csv --runs 3", 1, "columns name, low and high"),
        ("predict runs.csv new.csv", 1, "runs.csv is not a saved jgp emulator"),
        ("predict absent.jgp new.csv", 1, "absent.jgp: No such file"),
        ("predict saved.jgp ranges.csv", 1, "has no column 'length'"),
        ("update saved.jgp runs.csv --save a.jgp", 1, "already has every run"),
        ("validate saved.jgp new.csv --folds 3", 1, "not both"),
    ],
)
def test_an_error_is_one_line(run, command, status, message):
    found, data, messages = run(command)
    (error,) = (line for line in messages.splitlines() if not line.startswith("jgp: read "))
    assert (found, data, error.startswith("jgp: error: ")) == (status, "", True)
    assert message in error


def test_faults_in_the_runs_are_given_by_line(run):
    pd.concat([table(X), table(X)[2:3].assign(stress=9.0)]).to_csv("runs.csv", index=False)
    assert "line 4 of runs.csv and line 28 of runs.csv" in run(f"{FIT} --output stress")[2]
    assert "saved run 3 and line 28" in run("update saved.jgp runs.csv --save a.jgp")[2]
    Path("ranges.csv").write_text("Input,Min,Max\nlength,2,1\n")
    assert "line 2: 'length' has low 2 and high 1" in run("design ranges.csv --runs 3")[2]


def in_new_process(code, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=kept | variables, capture_output=True, text=True).stdout


def test_help_imports_no_numerical_library():
    code = (
        "import atexit, sys; from jgp.cli import main;"
        "atexit.register(lambda: print({'jax', 'numpy', 'scipy'} & set(sys.modules)));"
        "main(['fit', '--help'])"
    )
    shown = in_new_process(code)
    assert shown.startswith("usage: jgp fit")
    assert shown.endswith("set()\n")


def test_export_writes_the_mean_and_replaces_only_its_own_files(run):
    status, text, _ = run("export saved.jgp model.py")
    assert (status, text.split(":")[0]) == (0, "Surrogate of stress")
    prediction = cheap().predict(NEW)
    gaps = runpy.run_path("model.py")["predict"](table(NEW)) - prediction.mean
    assert np.abs(gaps / prediction.std).max() < 0.3
    for name in "model.py", "model.onnx", "model.onnx":
        status, text, _ = run(f"export saved.jgp {name} --json")
        assert status == 0
        assert json.loads(text)["stress"]["relative_error"] < 0.2

    Path("own.py").write_text("mine")
    for name, cause in (
        ("own.py", "--force"),
        ("model.txt", "must end in"),
        ("no/m.py", "cannot write"),
    ):
        status, _, message = run(f"export saved.jgp {name}")
        assert status == 1
        assert cause in message
    assert Path("own.py").read_text() == "mine"
    assert run("export saved.jgp own.py --force")[0] == 0
