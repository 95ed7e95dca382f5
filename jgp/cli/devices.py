"""`jgp check-device`: the same work in batches on the device, and in turn on the CPU."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jgp
from jgp import problems
from jgp.runtime.batching import ACCELERATOR_BYTES, memory_budget

Answer = tuple[np.ndarray, np.ndarray]
"""Numbers, and how far another device's may lie from them."""
Timed = dict[str, list[float]]


def _fit() -> Answer:
    """Rounding sends chains along other paths, so the means agree to their Monte Carlo error."""
    x = jgp.design.halton(72, problems.currin.bounds)
    prediction = jgp.fit(x[:24], problems.currin(x[:24]), progress=False).predict(x[24:])
    return np.append(prediction.mean, prediction.std), np.tile(prediction.std, 2) / 2


def _study() -> Answer:
    design = jgp.design.halton(24, problems.currin.bounds)
    source = jgp.study.Noisy(jgp.study.Simulations(problems.currin, design, 64), normal=0.01)
    heights = jgp.study.run(source, "sqexp-emp", 16, progress=False)["log_likelihood"]
    return heights, np.full(len(heights), 0.01)


def _assia() -> Answer:
    method = jgp.quadrature.Assia(batch=4)
    result = jgp.integrate(problems.sines, problems.sines.bounds, 300, method, progress=False)
    return np.ravel(result.value), 3 * np.ravel(result.std_error)


def _timed(work: Callable[[], Answer]) -> Timed:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        values, tolerances = work()
        seconds.append(time.perf_counter() - start)
    return {"values": values.tolist(), "tolerances": tolerances.tolist(), "seconds": seconds}


def _measure() -> dict[str, Timed]:
    return {"fit": _timed(_fit), "study": _timed(_study), "ASSIA": _timed(_assia)}


def require_accelerator(remedy: str) -> None:
    """JAX turns to the CPU when it cannot use a GPU, with at most a line in its log."""
    if jax.default_backend() == "cpu":
        raise jgp.FitError(
            "JAX found no GPU, and is running on the CPU. Install the extra 'cuda', check that "
            f"nvidia-smi sees the card, and that JAX_PLATFORMS does not exclude it. {remedy}"
        )


def compare(allow_cpu: bool) -> list[dict[str, object]]:
    """A row for each task. Only a process of its own keeps all of the reference on the CPU."""
    if not allow_cpu:
        require_accelerator("To rehearse the check on the CPU, give --allow-cpu.")
    with jgp.batch_memory(memory_budget() or ACCELERATOR_BYTES):
        found = _measure()
    command, environment = [sys.executable, "-m", __name__], os.environ | {"JAX_PLATFORMS": "cpu"}
    reference = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=False)
    if reference.returncode:
        raise jgp.FitError("The run on the CPU failed, with the message above.")
    return [_row(task, found[task], cpu) for task, cpu in json.loads(reference.stdout).items()]


def _row(task: str, device: Timed, cpu: Timed) -> dict[str, object]:
    gap = np.max(np.abs(np.subtract(device["values"], cpu["values"])) / cpu["tolerances"])
    return {
        "task": task,
        "device": jax.devices()[0].device_kind,
        "agrees": bool(gap <= 1),
        "gap_over_tolerance": float(f"{gap:.2g}"),
        "first_seconds": round(device["seconds"][0], 2),
        "seconds": round(device["seconds"][1], 2),
        "cpu_seconds": round(cpu["seconds"][1], 2),
    }


if __name__ == "__main__":
    print(json.dumps(_measure()))
