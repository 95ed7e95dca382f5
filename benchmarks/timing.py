"""What every timed benchmark shares: one core, the best of several runs, and a description."""

import os
import platform
import time
from collections.abc import Callable
from importlib import metadata


def use_one_core() -> None:
    """Call it before JAX or NumPy starts its threads."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_seconds(rivals: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Each rival's least time. They take turns, so that a slow spell hits them all."""
    times = [{name: seconds(work) for name, work in rivals.items()} for _ in range(rounds + 1)]
    return {name: min(turn[name] for turn in times[1:]) for name in rivals}


def describe(*packages: str) -> str:
    import jax

    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jgp", "jax", *packages))
    return f"{versions}; Python {platform.python_version()}; {jax.devices()[0].device_kind}"
