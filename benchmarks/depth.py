"""What would set a GPU's time, counted on a CPU: evaluations in sequence, and those wasted.

One call of the posterior may serve a whole batch. Calls are the depth, and their sizes the work.
"""

import argparse
import dataclasses
import os
import re
import warnings

import jax
import numpy as np
import simulators

import jgp
from jgp.inference.short import LONGER, ShortChains
from jgp.model.posterior import Posterior
from jgp.study.tasks import Stream

MEMORY, REPLICATES, COMPARED = 2**35, 512, 16  # for each device; and those fitted alone too
PROBLEMS = "currin-20", "friedman-50", "borehole-80"
FLOPS, BANDWIDTH = 9.7e12, 1.555e12  # a second, from NVIDIA's data sheet of the A100 40 GB
LAUNCH = 5e-6  # seconds to start one operation, an assumption
LOG_DENSITY = Posterior.log_density
sizes: list[int] = []


def count_evaluations() -> None:
    def note(batch: np.ndarray) -> np.ndarray:
        sizes.append(batch.size)
        return np.zeros(batch.shape, np.float32)

    def counted(posterior: Posterior, position: jax.Array) -> jax.Array:
        one = jax.lax.stop_gradient(position[0]).astype(np.float32)
        zero = jax.pure_callback(note, jax.typeof(one), one, vmap_method="broadcast_all")
        return LOG_DENSITY(posterior, position) + zero

    Posterior.log_density = counted


def prices(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Estimated seconds on a GPU for each call of the gradient, and for each member of a call."""
    posterior, batch = jgp.log_posterior(jgp.PRESETS["auto"].model, x, y), 64
    with jax.enable_x64(True):
        gradient = jax.jit(jax.vmap(jax.value_and_grad(LOG_DENSITY, 1), (None, 0)))
        compiled = gradient.lower(posterior, np.zeros((batch, posterior.size))).compile()
    text, cost = compiled.as_text(), compiled.cost_analysis()
    operations = len(re.findall(r" (?:fusion|dot|custom-call)\(", text[text.index("ENTRY") :]))
    # XLA does not count the work of the factorisation and its inverse.
    flops, moved = cost["flops"] / batch + len(x) ** 3, cost["bytes accessed"] / batch
    print(f"An evaluation: {operations} operations, {flops:.2g} flops, {moved:.2g} bytes")
    return np.array([operations * LAUNCH, max(flops / FLOPS, moved / BANDWIDTH)])


def depth(problem: str, keys: int) -> None:
    """The default beside the longer chains that it uses for derivatives, in both layouts."""
    x, y, _, _ = simulators.formulas()[problem](0)
    methods = {
        "the default, 16 chains": ShortChains(),
        "the default, 4 chains": ShortChains(chains=4),
        "MCMC in lock-step": dataclasses.replace(LONGER, lock_step=True),
        "MCMC, 4 chains": dataclasses.replace(LONGER, lock_step=False),
    }
    each = prices(x, y)
    for name, method in methods.items():
        rows = []
        for key in range(keys):
            sizes.clear()
            jgp.fit(x, y, bounds=[(0, 1)] * x.shape[1], key=key, inference=method)
            rows.append([len(sizes), sum(sizes)])
        (calls, work), worst = np.median(rows, 0), np.max(rows, 0)[0]
        print(f"{problem}, {name}: depth {calls:.0f} ({worst:.0f}), work {work:.0f}", end=", ")
        print(f"estimated on a GPU {each @ [calls, work]:.2g} s", flush=True)


def waste(name: str, runs: int) -> None:
    """A study of default fits. Each reports the evaluations that it needed."""
    simulator, devices = getattr(jgp.problems, name), jax.local_device_count()
    x = jgp.design.latin_hypercube(runs, simulator.bounds)
    each = prices(x, simulator(x))
    sizes.clear()
    source = jgp.study.Simulations(simulator, runs, test=64)
    rows = jgp.study.run(source, "auto", REPLICATES * devices, threads=1)
    calls, work = len(sizes) / devices, sum(sizes) / devices
    print(f"{name}-{runs}, on each device: depth {calls:.0f}, work {work:.0f}", end=", ")
    print(f"useful {rows['evaluations'].sum() / sum(sizes):.0%}")
    print(f"Estimated on a GPU: {each @ [calls, work]:.2g} s")
    with jgp.batch_memory(0):
        errors = []
        for repeat in range(COMPARED):
            x, y, new, truth, bounds = Stream(source, source.name, (0, 0)).draw(repeat).drawn
            errors.append(jgp.fit(x, y, bounds=bounds).validate(new, truth).rmse)
    ratios = rows["rmse"][:COMPARED] / errors
    print(f"Error over that of the CPU's algorithm: median {np.median(ratios):.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["depth", "waste"])
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    # XLA deadlocks if the devices take all its threads, and then each wants more for a batch.
    os.environ["PJRT_NPROC"] = "8"
    jax.config.update("jax_num_cpu_devices", 4 if options.measure == "waste" else 1)
    jax.config.update("jax_enable_compilation_cache", False)  # It would not see the counter.
    warnings.simplefilter("ignore", jgp.JgpWarning)
    count_evaluations()
    with jgp.batch_memory(MEMORY):
        if options.measure == "depth":
            for problem in PROBLEMS:
                depth(problem, options.keys)
        else:
            waste("currin", 16)
