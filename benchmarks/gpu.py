"""jgp on a GPU: each task is checked against the CPU, and then timed once it is compiled.

    python benchmarks/gpu.py --part 1      # one fit, a million predictions, and any peers
    python benchmarks/gpu.py --part 2      # batches of designs and of fits
    python benchmarks/gpu.py --part 3      # studies of fits and of integrals, and ASSIA
    python benchmarks/gpu.py --part 4      # 100,000 runs

It needs only jgp, and times NumPyro and BoTorch if they are installed. Rows are printed as they
finish, and a part is stopped at its limit. `--small` rehearses the GPU's layout on a CPU.
"""

import argparse
import functools
import importlib.util
import json
import os
import statistics
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import plain
import timing
from many_runs import robot_arm
from scipy.spatial.distance import pdist

import jgp
from jgp import problems
from jgp.cli.devices import require_accelerator
from jgp.runtime.batching import ACCELERATOR_BYTES, memory_budget

LIMITS = {1: 240, 2: 450, 3: 300, 4: 180}  # seconds, with compilation
COMPARED = 4  # members of a batch that the CPU fits too

Answer = tuple[np.ndarray, np.ndarray]
"""Numbers, and how far another device's may lie from them."""


class Task(NamedTuple):
    """`reference` gives the first of `work`'s numbers, on the CPU. A peer has none."""

    name: str
    work: Callable[[], Answer | None]
    reference: Callable[[], Answer] | None = None
    count: int = 1


def runs_of(problem: problems.Problem, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """With inputs in the unit cube."""
    unit, (low, high) = (
        np.random.default_rng(seed).random((count, problem.inputs)),
        problem.bounds.T,
    )
    return unit, problem(low + unit * (high - low))


def moments(prediction: jgp.Prediction) -> Answer:
    """Rounding sends chains along other paths, so the means agree to their Monte Carlo error."""
    return prediction.mean, prediction.std


def one_fit(small: bool, _: str) -> Iterator[Task]:
    problem, runs, count = (problems.currin, 24, 4096) if small else (problems.borehole, 80, 10**6)
    (x, y), new = runs_of(problem, runs), runs_of(problem, count, 1)[0]
    fit = functools.partial(jgp.fit, x, y, bounds=[(0, 1)] * problem.inputs, progress=False)
    emulator = functools.cache(fit)
    surrogate = functools.cache(lambda: emulator().surrogate())

    def fitted() -> Answer:
        return moments(fit().predict(new[:64]))

    def intervals(points: np.ndarray) -> Answer:
        low, high = emulator().predict(points).interval()
        return (low + high) / 2, (high - low) / 4

    def means(points: np.ndarray) -> Answer:
        return surrogate()(points), emulator().predict(points[:64]).std

    yield Task(f"a fit of {runs} runs", fitted, fitted)
    for name, query in ("intervals", intervals), ("values of the surrogate", means):
        work, reference = functools.partial(query, new), functools.partial(query, new[:64])
        yield Task(f"{count:,} {name}", work, reference, count)
    if importlib.util.find_spec("botorch"):
        yield Task("BoTorch's fit of the same runs", lambda: botorch(x, y, new[:64]))
    if importlib.util.find_spec("numpyro"):
        example = functools.partial(plain.numpyro_example_prediction, x, y, new[:64])
        yield Task("NumPyro's example on the same runs", example)


def botorch(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> Answer:
    """Its default, a point estimate. A leading axis of data sets is a batch."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    device = "cpu" if jax.default_backend() == "cpu" else "cuda"
    x, y, new = (torch.as_tensor(table, device=device) for table in (x, y[..., None], new))
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(new)
    return posterior.mean.cpu().numpy(), posterior.variance.sqrt().cpu().numpy()


def batches(small: bool, preset: str) -> Iterator[Task]:
    sizes, new = [COMPARED] if small else [64, 512, 4096], runs_of(problems.currin, 16, 10**6)[0]
    xs, ys = map(
        np.stack, zip(*(runs_of(problems.currin, 24, k) for k in range(sizes[-1])), strict=True)
    )

    def batch(size: int) -> Answer:
        emulators = jgp.fit_many(xs[:size], ys[:size], preset, [(0, 1)] * 2, progress=False)
        each = (moments(one.predict(new)) for one in emulators[:COMPARED])
        return tuple(map(np.stack, zip(*each, strict=True)))

    def designs(count: int) -> Answer:
        made = jgp.design.latin_hypercubes(count, 24 if small else 80, [(0, 1)] * 8)
        least = np.array([pdist(one).min() for one in made[:COMPARED]])
        return least, least / 20

    in_turn, count = functools.partial(batch, COMPARED), sizes[-1]
    yield Task(f"{count:,} hypercubes", lambda: designs(count), lambda: designs(COMPARED), count)
    for size in sizes:
        yield Task(f"{size:,} fits of 24 runs", functools.partial(batch, size), in_turn, size)
    if importlib.util.find_spec("botorch"):
        first = xs[: sizes[0]], ys[: sizes[0]], new
        yield Task(f"BoTorch's {sizes[0]} fits", lambda: botorch(*first), None, sizes[0])


def studies(small: bool, preset: str) -> Iterator[Task]:
    repeats, budget = (COMPARED, 100) if small else (256, 2000)
    source = jgp.study.Noisy(jgp.study.Simulations(problems.currin, 24, 256), normal=0.3)

    def study(repeats: int) -> Answer:
        errors = jgp.study.run(source, preset, repeats, progress=False)["rmse"]
        return errors, errors / 4

    def assia() -> Answer:
        method, sines = jgp.quadrature.Assia(batch=4 if small else 16), problems.sines
        result = jgp.integrate(sines, sines.bounds, budget, method, progress=False)
        return np.ravel(result.value), 4 * np.ravel(result.std_error)

    def integrals(repeats: int) -> Answer:
        method = jgp.quadrature.Assia()
        rows = jgp.study.run(
            jgp.study.Integrals(problems.sines, 200), method, repeats, progress=False
        )
        return rows["value"], 4 * rows["std_error"]

    few, every = (functools.partial(integrals, count) for count in (COMPARED, repeats))
    yield Task(f"a study of {repeats} integrals", every, few, repeats)
    yield Task(f"ASSIA with {budget:,} points", assia, assia)
    yield Task(
        f"a study of {repeats} fits, each with its own design",
        lambda: study(repeats),
        lambda: study(COMPARED),
        repeats,
    )


def many_runs(small: bool, _: str) -> Iterator[Task]:
    runs = 400 if small else 100_000
    x, new = np.split(np.random.default_rng(0).random((runs + 256, 8)), [runs])
    y = np.sin(x[:, 0] + 2 * x[:, 1]) if small else robot_arm(x)

    def fitted() -> Answer:
        mean, std = moments(jgp.fit(x, y, bounds=[(0, 1)] * 8, progress=False).predict(new))
        return mean, 2 * std  # The two may settle on different forms of the model.

    yield Task(f"a fit of {runs:,} runs", fitted, fitted)


PARTS = {1: one_fit, 2: batches, 3: studies, 4: many_runs}


def references(tasks: list[Task]) -> dict[str, list]:
    found = functools.cache(lambda reference: [np.ravel(own).tolist() for own in reference()])
    return {task.name: found(task.reference) for task in tasks if task.reference}


def measure(tasks: list[Task], on_cpu: subprocess.Popen) -> bool:
    """Whether all agree. The CPU works while the device compiles, and is idle before any timing."""
    expected, gaps = functools.cache(lambda: json.loads(on_cpu.communicate()[0])), []
    print("| Task | Gap over tolerance | First, seconds | Then, seconds | Worst | A second |")
    for task in tasks:
        found = []
        first = timing.seconds(lambda task=task, found=found: found.append(task.work()))
        gap = "a peer"
        if task.name in expected():
            values, tolerances = map(np.array, expected()[task.name])
            differences = (np.ravel(found[0][0])[: len(values)] - values) / tolerances
            gaps.append(np.sqrt(np.mean(differences**2)))
            gap = f"{gaps[-1]:.2f}" + " DISAGREES" * (not gaps[-1] <= 1)
        times = [timing.seconds(task.work)]
        times += [timing.seconds(task.work) for _ in range(2 * (times[0] < 5))]
        usual = statistics.median(times)
        cells = f"{first:.1f} | {usual:.3g} | {max(times):.3g} | {task.count / usual:,.1f}"
        print(f"| {task.name} | {gap} | {cells} |", flush=True)
    return all(gap <= 1 for gap in gaps)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--part", type=int, choices=PARTS, required=True)
    parser.add_argument("--small", action="store_true", help="a rehearsal, which a CPU can do")
    parser.add_argument("--preset", help="of batches and studies: auto, or sqexp-emp if --small")
    parser.add_argument("--reference", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.small:  # Batches can hang JAX 0.10 on a CPU with two threads.
        os.environ.setdefault("PJRT_NPROC", "8")
    warnings.simplefilter("ignore")
    preset = options.preset or ("sqexp-emp" if options.small else "auto")
    tasks = list(PARTS[options.part](options.small, preset))
    if options.reference:
        print(json.dumps(references(tasks)))
        return
    if not options.small:
        require_accelerator("To rehearse on the CPU, give --small.")
    print(timing.describe())
    command, environment = [sys.executable, *sys.argv, "--reference"], {"JAX_PLATFORMS": "cpu"}
    on_cpu = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE)

    def stop() -> None:  # Nothing gentler interrupts the compiler.
        print(f"Stopped at the limit of {LIMITS[options.part]} seconds.", flush=True)
        on_cpu.kill()
        os._exit(124)

    timer = threading.Timer(LIMITS[options.part], stop)
    timer.daemon = True
    if not options.small:
        timer.start()
    try:
        with jgp.batch_memory(memory_budget() or ACCELERATOR_BYTES):
            agrees = measure(tasks, on_cpu)
    finally:
        on_cpu.kill()
    sys.exit(0 if agrees else 1)


if __name__ == "__main__":
    main()
