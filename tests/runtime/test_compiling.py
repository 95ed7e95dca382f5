"""Programs: what is kept in memory and on disk, the cores that run them, and Ctrl-C."""

import contextlib
import functools
import gc
import io
import os
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jgp
from jgp.runtime import cache, cores, programs
from jgp.runtime.compiling import ahead, cold_jit
from jgp.runtime.loops import showing

X = np.random.default_rng(0).random((12, 2))
Y = jgp.problems.currin(X)
posix = pytest.mark.skipif(os.name != "posix", reason="It needs signals, or owners of files.")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and nothing in memory."""
    monkeypatch.setattr(cache, "_base", lambda: tmp_path)
    monkeypatch.setattr(programs.kept, "programs", type(programs.kept.programs)())
    return tmp_path / "jgp" / "programs"


def scaling(factor):
    """Every one of these has the same name."""
    return cold_jit(lambda x: factor * jnp.sin(x))


@functools.cache
def remembered():
    """It pickles by its name, and is not a function."""


def new_process(code, home, **options):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    variables["XDG_CACHE_HOME"] = str(home)
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, env=variables, text=True, stdout=subprocess.PIPE, **options)


FIT = """
import jax, numpy as np, jgp
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: traced.append(fun_name)
)
before, x = dict(jax.config.values), np.random.default_rng(0).random((12, 2))
mean = jgp.fit(x, np.sin(x @ [3, 1]), "sqexp-emp").predict(x / 2).mean
assert jax.config.values == before
print("_advance" in traced, mean.tolist())
"""


@pytest.mark.slow
def test_a_second_process_starts_warm_and_a_damaged_entry_is_mended(tmp_path):
    def run(count=1):
        processes = [new_process(FIT, tmp_path) for _ in range(count)]
        traced, means = zip(*(one.communicate()[0].split(" ", 1) for one in processes), strict=True)
        return max(traced), *set(means)

    traced, first = run(2)  # They write the same entries at once.
    assert (traced, run()) == ("True", ("False", first))
    for path in (entries := list((tmp_path / "jgp/programs").iterdir())):
        path.write_bytes(path.read_bytes()[:1000])
    assert run() == ("True", first)
    assert min(path.stat().st_size for path in entries) > 1000


def test_the_users_code_is_known_by_what_it_computes(folder):
    assert cache.describe(jgp.PRESETS["auto"]) is not None
    for own in scaling, jax.jit(scaling), remembered:
        assert cache.describe(jgp.model.CustomTrend(own)) is None
    for factor in 2.0, 3.0, 2.0:
        np.testing.assert_allclose(scaling(factor)(1.0), factor * np.sin(1), rtol=1e-6)
    assert len(list(folder.iterdir())) == 2


def test_a_fresh_lambda_finds_its_code_on_disk_and_keeps_its_own_identity(folder):
    def tagged(tag):
        return cold_jit(lambda x: jax.tree_util.Partial(tag, jnp.sin(x)))

    results = [tagged(tag)(at) for tag, at in [(lambda y: y, 1.0), (lambda y: -y, 2.0)]]
    assert len(list(folder.iterdir())) == 1
    np.testing.assert_allclose([one() for one in results], [np.sin(1), -np.sin(2)], rtol=1e-6)


def test_the_cache_is_bounded(folder, monkeypatch):
    scaling(1.0)(1.0)
    (oldest,) = folder.iterdir()
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * oldest.stat().st_size)
    for factor in 2.0, 3.0, 4.0:
        scaling(factor)(1.0)
    assert (len(list(folder.iterdir())), oldest.exists()) == (2, False)


@posix
def test_the_cache_is_private_or_is_not_used(folder, monkeypatch):
    assert cache.entry(b"any").parent == folder
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert cache.entry(b"any") is None
    (folder / "file").touch()
    monkeypatch.setattr(cache, "_base", lambda: folder / "file")
    assert scaling(2.0)(0.0) == 0


def test_the_cache_can_be_switched_off(folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert cache.entry(b"any") is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()


@pytest.mark.parametrize("limit", ["MOST_KEPT", "MOST_MAPPINGS"])
def test_old_programs_are_freed_and_the_users_own_are_not(limit, folder, monkeypatch):
    monkeypatch.setattr(programs, limit, programs.LEAST_KEPT)
    monkeypatch.setattr(programs, "_mappings", lambda: 100)
    own, held = jax.jit(lambda x: x + 1), []
    own(1.0)
    for factor in range(20):
        scaling(float(factor))(1.0)
        held.append(weakref.ref([*programs.kept.programs.values()][-1].compiled.result()))
    gc.collect()
    assert 0 < sum(one() is not None for one in held) <= programs.LEAST_KEPT
    assert own._cache_size() == 1


def test_a_rehearsal_begins_everything_that_a_fit_needs(folder, monkeypatch, begun):
    wait, waits = programs.Program.wait, []
    monkeypatch.setattr(programs.Program, "wait", lambda one: waits.append(len(begun)) or wait(one))
    jgp.fit(X, Y, "sqexp-emp")
    assert {"_advance", "_mix"} <= set(begun)
    assert set(waits[1:]) == {len(begun)}  # The first wait is for the runs to be prepared.


def test_the_users_inference_is_never_rehearsed(folder):
    calls = []
    assert ahead(lambda: calls.append(1) or scaling(2.0)(0.0), own=scaling) == 0
    assert calls == [1]


@pytest.mark.parametrize(("progress", "shown"), [(None, True), (False, False)])
def test_a_terminal_is_told_of_compilation(progress, shown, folder, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    function = scaling(2.0)
    with showing(progress):
        function(1.0)
        function(2.0)
    assert terminal.getvalue().count("jgp is compiling") == shown


@pytest.mark.parametrize("y", [Y, np.column_stack([Y, Y**2])], ids=["chains", "outputs"])
def test_the_number_of_cores_changes_no_draw(y, monkeypatch):
    def draws(count):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count), raising=False)
        fitted = jgp.fit(X, y, "sqexp-full")
        return jax.tree.leaves([one.draws for one in (fitted if y.ndim > 1 else [fitted])])

    np.testing.assert_array_equal(draws(1), draws(4))


ON_CORES = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
import numpy as np, jgp
x = np.random.default_rng(0).random((30, 3))
print(jgp.fit(x, np.sin(x @ [3, 1, 2])).predict(x / 2).mean.tolist())
"""


@pytest.mark.slow
@pytest.mark.skipif(cores.cores() < 2 or sys.platform != "linux", reason="It needs two cores.")
def test_the_cores_on_which_a_fit_is_compiled_change_no_result(tmp_path):
    processes = [new_process(ON_CORES.format(count), tmp_path / str(count)) for count in (1, 2)]
    on_one, on_two = (process.communicate()[0] for process in processes)
    assert on_one == on_two != ""


def test_threads_divide_the_cores_and_a_worker_has_one(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(cores, "_allotted", lambda: 6)
    together = threading.Barrier(3, timeout=60)
    assert cores.on_cores(lambda _: together.wait() * 0 + cores.cores(), range(3), 9) == [2] * 3
    with cores.as_worker():
        threads = cores.on_cores(lambda _: threading.get_ident(), [0, 1], 9)
    assert set(threads) == {threading.get_ident()}


def test_slurm_limits_the_cores_and_threads_keep_the_default_device(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert cores._allotted.__wrapped__() == 1
    with jax.default_device(device := jax.devices()[0]):
        assert cores.on_cores(lambda _: jax.default_device.value, [0, 1], 2) == [device] * 2


def test_a_failure_calls_the_other_threads_off(monkeypatch):
    monkeypatch.setattr(cores, "_allotted", lambda: 2)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(2), raising=False)
    together, ended = threading.Barrier(2, timeout=60), []

    def work(fails):
        together.wait()
        while not fails:
            try:
                cores.require_wanted()
            except CancelledError:
                return ended.append(True)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        cores.on_cores(work, [True, False], 2)
    assert ended


def test_blas_gets_its_threads_back():
    def threads():
        return {one["num_threads"] for one in cores._blas().info()}

    threads()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        with cores.one_blas_thread:
            with cores.one_blas_thread:
                pass
            assert threads() <= {1}
        assert threads() == before


@posix
def test_ctrl_c_does_not_wait_for_the_compiler(tmp_path):
    code = """
import atexit, signal, threading, jgp
atexit.register(print, "handled")
from jgp.runtime import cache
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
cache.compile_and_keep = lambda *_: print("compiling", flush=True) or threading.Event().wait()
jgp.fit([0, 1, 2], [0, 1, 4])
"""
    process = new_process(code, tmp_path, stderr=subprocess.PIPE)
    assert process.stdout.readline().startswith("compiling")
    process.send_signal(signal.SIGINT)
    printed, errors = process.communicate(timeout=120)
    assert errors.endswith("KeyboardInterrupt\n")
    assert ("handled" in printed, process.returncode) == (True, -signal.SIGINT)


@posix
def test_an_interrupt_that_is_dropped_while_tracing_is_raised_again(folder):
    @cold_jit
    def deaf(x):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return x

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread gets signals.")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            deaf(1.0)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
