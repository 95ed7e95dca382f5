"""jgp among threads and processes, and without its extras."""

import multiprocessing
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from emulator.examples import BOX, CURVE_X, X, cheap, curve, fit_cheaply, simulate

import jgp


def test_nothing_touches_the_filters_of_warnings(monkeypatch, tmp_path):
    """`catch_warnings` in one thread would lose the warnings of another, or all later ones."""

    def work():
        y = np.where(np.arange(len(X)) == 3, np.nan, simulate(X))
        emulator = fit_cheaply(X, y, allow_failed=True)
        emulator.save(tmp_path / "saved.jgp")
        repr(jgp.load(tmp_path / "saved.jgp"))
        repr(jgp.fit(CURVE_X, curve(CURVE_X), "sqexp-emp", BOX, joint=True))

    class Noted(warnings.catch_warnings):
        def __enter__(self):
            callers.append(sys._getframe(1).f_globals["__name__"])
            return super().__enter__()

    callers = []
    monkeypatch.setattr(warnings, "catch_warnings", Noted)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work).result()
    assert [name for name in callers if name.startswith("jgp")] == []


def fit_in_child(answers):
    try:
        fit_cheaply(X, simulate(X))
    except jgp.FitError as error:
        answers.send(str(error))


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fit_after_a_fork_is_refused():
    cheap()
    heard, answers = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=fit_in_child, args=[answers])
    child.start()
    has_answered = heard.poll(60)
    child.kill()
    assert has_answered
    assert "spawn" in heard.recv()


def test_help_needs_no_scikit_learn():
    script = "import sys; sys.modules['sklearn'] = None; import jgp; help(jgp)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "Emulator" in done.stdout


def test_a_capacity_that_no_memory_could_hold_is_refused():
    with pytest.raises(jgp.InputError, match="capacity is 1,000,000,000"):
        fit_cheaply(X, simulate(X), capacity=10**9)
