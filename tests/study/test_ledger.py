import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from study.cheap import BOX, SOURCE, assert_same, mean, nearest, scattered, waves

import jgp
from jgp.study import Simulations, Splits, load, run
from jgp.study.engine import _as_begun
from jgp.study.ledger import Ledger

FIXTURE = Path(__file__).with_name("version1.jsonl")
calls = []


def counted(x, y, x_test):
    calls.append(1)
    return nearest(x, y, x_test)


@pytest.fixture
def path(tmp_path):
    calls.clear()
    return tmp_path / "rows.jsonl"


def test_a_study_resumes_and_grows(path):
    first = run(SOURCE, counted, 3, ledger=path)
    assert list(run(SOURCE, counted, 3, ledger=path)) == list(first)
    assert len(run(SOURCE, counted, 2, ledger=path)) == 2
    assert len(calls) == 3
    grown = run({"waves": SOURCE, "more": SOURCE}, [counted, mean], 5, ledger=path)
    assert len(calls) == 10
    assert_same(grown, run({"waves": SOURCE, "more": SOURCE}, [counted, mean], 5))
    assert_same(load(path).where(source="waves"), grown.where(source="waves"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 1}, r"key is \(0, 1\), but was \(0, 0\)"),
        ({"level": 0.9}, "level is 0.9, but was 0.95"),
        ({"sources": Simulations(waves, scattered, 9, bounds=BOX)}, "test is 9, but was 16"),
        ({"sources": Simulations(waves, scattered, 16, bounds=2 * BOX)}, "'waves', bounds is an"),
        ({"sources": {"other": SOURCE}}, "has the source 'waves'"),
        ({"methods": {"mean": nearest}}, "is function nearest, but was function mean"),
        ({"methods": nearest}, "has the method 'mean'"),
    ],
)
def test_another_study_is_refused_with_what_differs(path, changes, message):
    arguments = {"sources": SOURCE, "methods": mean, "repeats": 2, "ledger": path}
    run(**arguments)
    before = path.read_bytes()
    with pytest.raises(jgp.InputError, match=message):
        run(**arguments | changes)
    assert path.read_bytes() == before


def test_a_rival_study_is_refused_even_if_both_began_on_an_empty_ledger(path):
    rival = Ledger(path, {("study", ""): {"key": "(0, 9)"}})
    rival.begin()
    (row,) = run(SOURCE, mean, 1, ledger=path)
    with pytest.raises(jgp.InputError, match="key is"):
        rival.add([row | {"repeat": 1}])


def test_a_write_torn_anywhere_is_survived(path):
    whole = run(SOURCE, counted, 2, ledger=path, threads=1)
    content = path.read_bytes()
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    for size in sorted({0, 5, *(ends - 20), *ends, *(ends + 1)}):
        path.write_bytes(content[:size])
        calls.clear()
        assert_same(run(SOURCE, counted, 2, ledger=path), whole)
        assert len(calls) == np.sum(ends[-2:] > size)
        assert_same(load(path), whole)


def test_failures_stay_until_they_are_retried_and_a_method_that_never_worked_can_be_mended(path):
    with pytest.warns(jgp.JgpWarning, match="retry=True"):
        run(SOURCE, {"mine": lambda *_: 1 / 0, "counted": counted}, 2, ledger=path)
    mended = {"mine": mean, "counted": counted}
    with pytest.warns(jgp.JgpWarning, match="ZeroDivisionError"):
        run(SOURCE, mended, 2, ledger=path)
    assert len(run(SOURCE, mended, 2, ledger=path, retry=True).failures) == 0
    assert (len(calls), len(load(path)), len(load(path).failures)) == (2, 4, 0)


@pytest.mark.parametrize("content", [b"x,y\n1,2\n", b"x", b"\n", b'{"a": 1}\n', b"\xff\xfe\x00"])
def test_another_kind_of_file_is_left_alone(path, content):
    path.write_bytes(content)
    with pytest.raises(jgp.InputError, match="not a study's ledger"):
        run(SOURCE, mean, 1, ledger=path)
    assert path.read_bytes() == content


def test_a_missing_or_later_ledger_is_explained(path):
    with pytest.raises(jgp.InputError, match="cannot be opened"):
        load(path)
    path.write_text(FIXTURE.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(jgp.InputError, match="Upgrade jgp"):
        load(path)


def test_values_that_are_not_finite_come_back_from_strict_json(path):
    constant = Splits(np.arange(5), np.ones(5), 3)
    run(constant, {"right": lambda *_: [1, 1], "wrong": lambda *_: [2, 2]}, 1, ledger=path)
    np.testing.assert_array_equal(load(path)["normalised_rmse"], [np.nan, np.inf])
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_a_child_that_inherits_the_open_ledger_does_not_keep_its_lock(path):
    with Ledger(path, {})._open("a+b") as file:  # as when a simulator forks during a write
        command = [sys.executable, "-c", "import sys; sys.stdin.read()"]
        child = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[file.fileno()])
    with child, path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert child.poll() is None


def test_a_lock_that_fails_is_reported_once(path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with pytest.warns(jgp.JgpWarning, match="No locks available.*only one driver") as caught:
        run(SOURCE, mean, 3, ledger=path)
    assert (len(caught), len(load(path))) == (1, 3)


def test_a_full_disk_is_explained_and_the_study_resumes(path):
    resource = pytest.importorskip("resource")
    run(SOURCE, mean, 2, ledger=path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 50, limits[1]))
    try:
        with pytest.raises(OSError, match=r"rows are safe.*resumes.*rows\.jsonl") as caught:
            run(SOURCE, mean, 4, ledger=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, len(load(path))) == (errno.EFBIG, 2)
    assert_same(run(SOURCE, mean, 4, ledger=path), run(SOURCE, mean, 4))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_table_that_does_not_fit_names_its_file():
    with pytest.raises(OSError, match=r"No space.*/dev/full"):
        run(SOURCE, mean, 1).to_csv("/dev/full")


def test_the_directories_of_a_new_ledger_are_synced(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    run(SOURCE, mean, 1, ledger=tmp_path / "new" / "rows")
    assert {tmp_path.stat().st_ino, (tmp_path / "new").stat().st_ino} <= synced


def stored_study(ledger, repeats):
    """The study of the committed fixture, which has 2 repeats."""
    x = np.arange(8.0)
    return run(Splits(x, x**2, 5), nearest, repeats, ledger=ledger)


def test_version_1_opens_and_resumes_with_the_same_replicates(path):
    assert_same(load(FIXTURE), stored_study(None, 2), 1e-12)
    shutil.copy(FIXTURE, path)
    assert list(stored_study(path, 3))[:2] == list(load(FIXTURE))


def test_a_study_that_began_under_the_former_default_goes_on_with_it(path):
    """Never write this file again."""
    shutil.copy(FIXTURE.with_name("version1-fast.jsonl"), path)
    source = Simulations(jgp.problems.currin, np.random.default_rng(0).random((14, 2)), 32)
    (before,) = load(path)["rmse"]
    first, second = run(source, "fast", 2, ledger=path)["rmse"]
    assert first == before == pytest.approx(second, rel=0.05)  # the same runs and model


def test_a_study_that_began_with_long_chains_goes_on_with_them(path):
    """Never write this file again."""
    shutil.copy(FIXTURE.with_name("version1-auto.jsonl"), path)
    (method,) = _as_begun({}, {"auto": jgp.study.Fit("auto")}, path)[1].values()
    assert method.step.inference.small == jgp.inference.MCMC(draws=128, max_doublings=4)
    assert method.step.components == 64
    source = Simulations(jgp.problems.currin, np.random.default_rng(0).random((14, 2)), 32)
    assert list(run(source, "auto", 1, ledger=path)) == list(load(path))


def test_a_study_that_began_with_the_printed_axis_goes_on_with_it(path):
    shutil.copy(FIXTURE.with_name("version1-assia.jsonl"), path)
    results = run(jgp.study.Integrals(jgp.problems.pole, 200), "assia-mc", 3, ledger=path)
    np.testing.assert_allclose(
        results["value"], [1.5394122777, 1.6212689617, 1.6121998950], rtol=1e-10
    )
