"""Wang and Wu, Bayesian Cubic Spline in Computer Experiments: python experiments/wang_wu.py"""

import functools
from typing import Any

import numpy as np
from common import SHORT_CHAINS, Paper, Redrawn

import jgp
from jgp import design, problems, study

NOISES = 0.0, 0.2, 0.5, 1.0


def scaled(problem: problems.Problem, low: float, high: float) -> problems.Problem:
    """With its inputs and its output on [0, 1]."""

    def function(unit: np.ndarray) -> np.ndarray:
        start, end = problem.bounds.T
        return (problem(start + unit * (end - start)) - low) / (high - low)

    return problems.Problem(problem.name, function, ((0, 1),) * problem.inputs)


def uniform(n: int, key: int) -> np.ndarray:
    return np.random.default_rng(key).random((n, 1))


def maximin(n: int, key: int) -> np.ndarray:
    return design.latin_hypercube(n, [(0, 1)] * 8, key, sweeps=10, progress=False)


def theta(emulator: jgp.Emulator) -> dict[str, Any]:
    return {"theta": emulator.draws["theta"].mean(axis=(0, 1))}


def compare(paper: Paper, name: str, sources: dict, capacity: int) -> study.Results:
    fit = functools.partial(study.Fit, capacity=capacity, components=16, record=theta)
    bayes = fit("cubic-bayes", inference=jgp.inference.NuggetIfSingular(SHORT_CHAINS))
    methods = paper.some({"GC": fit("sqexp-emp"), "CS": fit("cubic-reml"), "BCS": bayes}, 2)
    results = paper.run(name, sources, methods, 100)
    paper.table(f"{name}-differences", results.differences("mse").where(method=["CS", "BCS"]))
    results = paper.with_auto(results, name, sources, fit("auto", inference=SHORT_CHAINS), 10)
    paper.table(name, results.mean_table("mse"))
    return results


def examples(paper: Paper) -> None:
    """Tables 4.1, 4.2 and 4.4. The noise is U(0, u); the error is against the clean function."""
    square = [(0, 1)] * 2
    grids = {"4² (J)": design.factorial(4, square, centred=True)}
    grids |= {f"{levels}²": design.factorial(levels, square) for levels in (4, 5, 6)}
    lines = {f"n = {n}": functools.partial(uniform, n) for n in (5, 10, 20, 30)}
    cubes = {"Table 4.3": np.column_stack(list(problems.table("morris_maximin10").values()))}
    cubes |= {f"{n}LH": functools.partial(maximin, n) for n in (10, 20, 50)}
    cases = {
        "example-1": (scaled(problems.currin, 1.180, 13.799), grids, 100, 36),
        "example-2": (scaled(problems.wang_wu, 0.150, 3.074), lines, 100, 30),
        "example-3": (scaled(problems.borehole, 7.820, 309.576), cubes, 500, 50),
    }
    for name, (function, designs, test, capacity) in paper.some(cases).items():
        sources = {
            f"{label}, u = {noise:g}": study.Noisy(Redrawn(function, x, test), uniform=noise)
            for label, x in designs.items()
            for noise in NOISES
        }
        compare(paper, name, sources, capacity)


def methane(paper: Paper) -> None:
    """Table 5.7, Figures 5.1 and 5.2, and the estimates of θ from the same splits."""
    x, y = problems.runs("methane")
    sizes = (50, 40), (50, 30), (40, 30), (40, 25), (30, 25), (30, 20)
    sources = {f"D{n}, {train}": study.Splits(x[:n], y[:n], train) for n, train in sizes}
    results = compare(paper, "methane", sources, 50)
    thetas = results.where(method=["GC", "BCS"]).summary(*(f"theta_{j}" for j in range(1, 8)))
    paper.table("methane-theta", thetas)
    with paper.figure("methane", 1, 2) as axes:
        for ax, source in zip(axes, sources, strict=False):
            other = "CS" if paper.quick else "BCS"
            ax.loglog(*(results.where(source=source, method=m)["mse"] for m in ("GC", other)), ".")
            ax.axline((0.1, 0.1), (1, 1), color="0.4", linewidth=1)
            ax.set(title=source, xlabel="MSE of GC", ylabel=f"MSE of {other}")


if __name__ == "__main__":
    paper = Paper("wang_wu", __doc__)
    examples(paper)
    methane(paper)
