import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from study.cheap import BOX, SOURCE, assert_same, mean, nearest, scattered, waves

import jgp
from jgp.study import Fit, Integrals, Integrate, Simulations, Splits, run


def test_a_replicate_depends_on_its_identity_alone():
    other = Simulations(waves, scattered, 5, bounds=BOX)
    alone = run({"a": SOURCE}, nearest, 3, threads=1)
    among = run({"b": other, "a": SOURCE}, [mean, nearest], 7, threads=4)
    part = among.where(source="a", method="nearest", repeat=[0, 1, 2])
    np.testing.assert_array_equal(alone["mse"], part["mse"])
    assert len(set(among["mse"])) == len(among) == 28
    assert_same(alone, run({"a": SOURCE}, nearest, 3, key=jax.random.key(0)))
    for changed in (run({"a": SOURCE}, nearest, 3, key=1), run({"c": SOURCE}, nearest, 3)):
        assert not set(changed["mse"]) & set(alone["mse"])


def test_methods_share_one_draw_which_none_can_spoil():
    sizes = []

    def simulator(x):
        sizes.append(len(x))
        return waves(x)

    def spoiler(x, y, x_test):
        x[:], y[:], x_test[:] = 0, 0, 0
        return np.zeros(len(x_test))

    source = {"waves": Simulations(simulator, scattered, 16, bounds=BOX)}
    results = run(source, [spoiler, nearest], 5, threads=3)
    assert sorted(sizes) == [12] * 5 + [16]
    assert_same(results.where(method="nearest"), run(SOURCE, nearest, 5))


def test_tasks_run_side_by_side():
    meeting = threading.Barrier(3, timeout=60)

    def meet(x, y, x_test):
        meeting.wait()
        return nearest(x, y, x_test)

    assert len(run(SOURCE, meet, 3, threads=3).failures) == 0


def test_failures_are_rows_with_their_causes():
    def patchy(x):
        return np.where((len(x) == 12) & (x[0, 0] > 1), np.nan, waves(x))

    def broken(x, y, x_test):
        raise ZeroDivisionError("no luck")

    source = Simulations(patchy, scattered, 16, bounds=BOX)
    with pytest.warns(jgp.JgpWarning, match="of 30 replicates failed"):
        results = run(source, {"good": mean, "bad": broken, "short": lambda *_: [1.0]}, 10)
    good, bad, short = results.groups("method").values()
    assert 0 < len(good.failures) < len(good) == 10
    assert all("on the design is nan at row 0" in cause for cause in good.failures["cause"])
    assert np.isnan(good.failures["mse"]).all()
    assert "ZeroDivisionError: no luck" in bad["cause"]
    assert any("must have shape (16,)" in cause for cause in short["cause"])
    assert list(results.summary()["failed"]) == [len(good.failures), 10, 10]


def test_batch_memory_reaches_every_task():
    seen = []

    def noting(result):
        seen.append(jgp.batch_memory.value)
        return result

    source = Simulations(lambda x: noting(waves(x)), scattered, 4, bounds=BOX)
    with jgp.batch_memory(12345):
        run(Integrals(waves, 9, bounds=BOX), lambda *_: noting(1.0), 1)
        run(source, lambda *runs: noting(nearest(*runs)), 1)
    run(Integrals(waves, 9, bounds=BOX), lambda *_: noting(1.0), 1)
    assert seen == [12345] * 4 + [None]


def test_the_bar_counts_resumed_rows(tmp_path, capsys):
    run(SOURCE, mean, 2, ledger=tmp_path / "rows")
    assert capsys.readouterr().err == ""
    run(SOURCE, mean, 5, ledger=tmp_path / "rows", progress=True)
    assert "2/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sources": waves}, "A source is"),
        ({"sources": []}, "at least one source"),
        ({"sources": [SOURCE, SOURCE]}, "Give a dict"),
        ({"methods": "sqexp-em"}, "Did you mean 'sqexp-emp'"),
        ({"methods": [3]}, "A method is"),
        ({"methods": jgp.kernels.Matern()}, "A method is"),
        ({"methods": jgp.Model(jgp.kernels.Matern([1.0, 2.0, 3.0]))}, "there are 2 inputs"),
        ({"methods": Integrate()}, "is not an integral"),
        ({"sources": Integrals(waves, 9, bounds=BOX), "methods": Fit()}, "is an integral"),
        ({"repeats": 0}, "repeats must be"),
        ({"level": 95}, "level must lie"),
        ({"level": [0.5, 0.9]}, "one number"),
        ({"threads": 0}, "threads must be"),
        ({"client": "cluster"}, "client must be"),
    ],
)
def test_bad_input_is_refused_before_a_ledger_is_made(changes, message, tmp_path):
    arguments = {"sources": SOURCE, "methods": mean, "ledger": tmp_path / "rows"} | changes
    with pytest.raises(jgp.InputError, match=message):
        run(**arguments)
    assert not (tmp_path / "rows").exists()


def test_default_names():
    x = scattered(0)
    results = run([SOURCE, Splits(x, waves(x), 9)], [mean, lambda *runs: nearest(*runs)], 1)
    assert list(results.groups("source")) == ["waves", "9-of-12"]
    assert list(results.groups("method")) == ["mean", "lambda"]


def test_a_study_needs_no_optional_package():
    program = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "dask", "distributed", "matplotlib"] ))
from jgp import study
source = study.LeaveOneOut([0, 1, 2], [0, 3, 9])
assert study.run(source, lambda x, y, at: y.mean()).summary("mse")["mse"][0] == 31.5
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
