"""Whole studies: fresh designs beside a fixed one and a peer's loop, a first row, and integrals."""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import warnings

import numpy as np
import timing
from study import scikit_learn

import jgp
from jgp import problems

BOREHOLE, RUNS, KEYS = problems.borehole, 80, 3
COLD = """
import jgp
f = jgp.problems.borehole
x = jgp.design.latin_hypercube(80, f.bounds)
"""


def peer_loop(repeats: int) -> None:
    """SMT's optimised hypercube, and scikit-learn's fit from one start."""
    from smt.sampling_methods import LHS

    (low, high), new = BOREHOLE.bounds.T, np.random.default_rng(0).random((1000, 8))
    for seed in range(repeats):
        x = LHS(xlimits=np.tile([0.0, 1.0], (8, 1)), criterion="ese", seed=seed)(RUNS)
        scikit_learn(x, BOREHOLE(low + x * (high - low)), new)


def rate(source: jgp.study.Source, method: str, repeats: int) -> float:
    """Replicates a second, once compiled."""
    run = functools.partial(jgp.study.run, source, method, repeats, progress=False)
    jgp.study.run(source, method, 2, progress=False)
    times = [timing.seconds(functools.partial(run, key=key)) for key in range(KEYS)]
    return repeats / statistics.median(times)


def designs() -> None:
    fixed = jgp.design.latin_hypercube(RUNS, BOREHOLE.bounds)
    for name, design, permute in ("One design", fixed, True), ("Fresh designs", RUNS, False):
        source = jgp.study.Simulations(BOREHOLE, design, permute=permute)
        print(f"{name}: {rate(source, 'sqexp-emp', 100):.1f} fits a second", flush=True)
    peer_loop(1)
    print(f"SMT and scikit-learn: {4 / timing.seconds(lambda: peer_loop(4)):.2f}, on one core")


def first_row() -> None:
    programs = {
        "A first fit": "jgp.fit(x, f(x), bounds=f.bounds).predict(x / 2).interval()",
        "A first row": "jgp.study.run(jgp.study.Simulations(f, 80), 'auto', 1)",
    }
    variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for name, program in programs.items():
        command = [sys.executable, "-W", "ignore", "-c", COLD + program]
        run = functools.partial(subprocess.run, command, env=variables, check=True)
        print(f"{name}: {timing.seconds(run):.1f} s", flush=True)


def integrals() -> None:
    for f, budget in (problems.sines, 350), (problems.student_product(5), 500):
        source = jgp.study.Integrals(f, budget)
        jgp.study.run(source, "assia", 2)
        found: list[jgp.study.Results] = []
        work = functools.partial(jgp.study.run, source, "assia", 200, progress=False)
        seconds = timing.seconds(lambda work=work, found=found: found.append(work()))
        errors = np.quantile(found[0]["absolute_error"], [0.25, 0.5, 0.75, 0.95])
        print(f"200 of {source.name}: {seconds:.1f} s, quantiles of the error {errors}", flush=True)


if __name__ == "__main__":
    measures = {"designs": designs, "first-row": first_row, "integrals": integrals}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    warnings.simplefilter("ignore")
    measures[parser.parse_args().measure]()
