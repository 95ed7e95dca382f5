"""The two benchmarks that must be ready when they are wanted."""

import io
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"

pytestmark = pytest.mark.slow


def run(script, *options):
    command = [sys.executable, FOLDER / script, *options]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(("part", "tasks"), [(1, 3), (2, 2), (3, 3), (4, 1)])
def test_each_part_of_the_gpu_benchmark_agrees_with_the_cpu_in_rehearsal(part, tasks):
    done = run("gpu.py", "--part", str(part), "--small")
    assert done.returncode == 0, done.stdout + done.stderr
    rows = pd.read_csv(io.StringIO(done.stdout), sep="|", skiprows=1, dtype=str)
    gaps = [float(gap) for gap in rows[" Gap over tolerance "] if "peer" not in gap]
    assert len(gaps) == tasks
    assert max(gaps) <= 1


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="There is an accelerator.")
def test_the_gpu_benchmark_does_not_pass_a_cpu_off_as_a_gpu():
    done = run("gpu.py", "--part", "1")
    assert done.returncode == 1
    assert "found no GPU" in done.stderr


def test_the_scorecard_compares_fresh_cases_with_scikit_learn_and_the_release(tmp_path):
    options = "--suites", "fresh", "--runs", "20", "20", "--untimed", "--out", tmp_path / "rows.csv"
    done = run("scorecard.py", *options)
    assert done.returncode == 0, done.stderr
    assert "error/release" in done.stdout
    assert "nan" not in done.stdout.lower()
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert rows.groupby("method").size().to_dict() == {"auto": 9, "sklearn": 9}
    assert rows.query("method == 'auto'")["coverage"].mean() > 0.85
