import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest
from study.cheap import BOX, KRIGING, MODE, MODEL, SOURCE, assert_same, scattered, theta, waves

import jgp
from jgp.runtime.programs import kept
from jgp.study import Fit, Simulations, load, run
from jgp.study.step import _run
from jgp.study.tasks import Stream
from jgp.study.workers import Hardware

DRAWN = Stream(SOURCE, "waves", (0, 0)).draw(0).drawn


@pytest.fixture(scope="module")
def in_turn():
    return run(SOURCE, {"kriging": KRIGING}, 7, threads=1)


def test_batches_give_the_same_rows_from_one_compilation(in_turn):
    traces = []

    def record(emulator):
        traces.append(1)
        return theta(emulator)

    def clashing(x):  # Its replicates fail where the first point is repeated.
        return waves(x) + (len(x) == 12) * np.arange(len(x))

    def sometimes_doubled(key):
        return scattered(key)[[key % 2, *range(1, 12)]]

    sources = {"waves": SOURCE, "mixed": Simulations(clashing, sometimes_doubled, 16, bounds=BOX)}
    method = Fit(model=MODEL, inference=MODE, record=record)
    memory = 1_000_000
    assert method.step.batch_size(DRAWN, 7, Hardware(1, memory, 1)) == 3  # so one batch is padded
    with jgp.batch_memory(memory), pytest.warns(jgp.JgpWarning, match="failed"):
        batched = run(sources, {"kriging": method}, 7, threads=2)
    assert len(traces) == 1
    assert_same(batched.where(source="waves"), in_turn, 1e-4)
    stream = Stream(sources["mixed"], "mixed", (0, 0))
    doubled = [len(np.unique(stream.draw(repeat).drawn.x, axis=0)) < 12 for repeat in range(7)]
    assert list(batched.where(source="mixed")["status"] == "failed") == doubled
    assert 0 < sum(doubled) < 7


def test_batch_sizes_follow_memory_devices_and_workers():
    size = KRIGING.step.batch_size
    assert size(DRAWN, 100, Hardware(devices=1, memory=1, workers=1)) == 1
    assert size(DRAWN, 100, Hardware(devices=4, memory=1, workers=1)) == 4
    assert size(DRAWN, 100, Hardware(devices=1, memory=2**31, workers=1)) == 100
    assert size(DRAWN, 2000, Hardware(devices=1, memory=2**40, workers=1)) == 1000  # at most 1,024
    assert size(DRAWN, 100, Hardware(devices=1, memory=2**31, workers=5)) == 20


@pytest.mark.slow
def test_four_devices_give_the_same_rows(in_turn, tmp_path):
    program = f"""
import jax
jax.config.update("jax_num_cpu_devices", 4)
from study.cheap import KRIGING, SOURCE
from jgp.runtime.programs import kept
from jgp.study import run
run(SOURCE, {{"kriging": KRIGING}}, 7, ledger={str(tmp_path / "rows")!r})
(step,) = (one for one in kept.programs.values() if one.compiled)
for sharding in jax.tree.leaves(step.compiled.result().output_shardings):
    assert len(sharding.device_set) == 4 and not sharding.is_fully_replicated
"""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=600)
    assert_same(load(tmp_path / "rows"), in_turn, 1e-4)


@pytest.mark.parametrize("preset", ["sqexp-emp", "sqexp-full"])
@pytest.mark.slow
def test_the_batched_step_lowers_for_cuda(preset, x64):
    members = jax.tree.map(lambda leaf: np.stack([leaf] * 3), (DRAWN, 0, 0.95))
    step = Fit(preset).step
    flat = jax.jit(lambda *members: jax.tree.leaves(_run(step, 2**31, members)))
    text = jax.export.export(flat, platforms=["cuda"])(*members).mlir_module()
    assert "lapack" not in text
    assert "callback" not in text
    assert "potrf" in text or "cholesky" in text


def test_clearing_jax_frees_the_steps():
    run(SOURCE, KRIGING, 2, threads=1)
    held = [weakref.ref(one.compiled.result()) for one in kept.programs.values() if one.compiled]
    assert held
    jax.clear_caches()
    gc.collect()
    assert [reference() for reference in held] == [None] * len(held)
