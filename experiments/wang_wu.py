"""Wang and Wu, Bayesian Cubic Spline in Computer Experiments: python experiments/wang_wu.py"""

import dataclasses
import functools

import numpy as np
from common import SHORT_CHAINS, Paper, Redrawn

import jgp
from jgp import design, kernels, priors, problems, study
from jgp.inference import MCMC, LogWalk, NuggetIfSingular

NOISES = 0.0, 0.2, 0.5, 1.0
AUTO_REPEATS = 25  # The default is not in the paper, and costs the most.
METHANE_BOUND = 6.0  # The printed θ reach 5.87, where the stated bound is 2.345.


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


def theta(emulator: jgp.Emulator) -> dict[str, object]:
    nugget = emulator.draws.get("nugget", np.zeros(1))
    return {"theta": emulator.draws["theta"].mean(axis=(0, 1)), "nugget_on": nugget.max() > 1e-100}


def fit(preset: str, capacity: int, bound: float | None = None, **options: object) -> study.Fit:
    """A preset, or a spline's preset with this bound on θ."""
    model = jgp.PRESETS[preset].model
    if bound:
        model = dataclasses.replace(model, kernel=kernels.CubicSpline(priors.Uniform(0, bound)))
    return study.Fit(preset, model=model, capacity=capacity, components=16, record=theta, **options)


def three_methods(capacity: int, bound: float | None = None) -> dict[str, study.Fit]:
    return {
        "GC": fit("sqexp-emp", capacity),
        "CS": fit("cubic-reml", capacity, bound),
        "BCS": fit("cubic-bayes", capacity, bound, inference=NuggetIfSingular(SHORT_CHAINS)),
    }


def compare(
    paper: Paper, name: str, sources: dict, repeats: int, capacity: int, bound: float | None = None
) -> study.Results:
    results = paper.run(name, sources, three_methods(capacity, bound), repeats)
    paper.table(f"{name}-differences", results.differences("mse").where(method=["CS", "BCS"]))
    results = paper.with_auto(results, name, sources, "auto", AUTO_REPEATS)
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
        "example-1": (scaled(problems.currin, 1.180, 13.799), grids, 100, 500, 36),
        "example-2": (scaled(problems.wang_wu, 0.150, 3.074), lines, 100, 500, 30),
        "example-3": (scaled(problems.borehole, 7.820, 309.576), cubes, 500, 1000, 50),
    }
    for name, (function, designs, test, repeats, capacity) in paper.some(cases).items():
        sources = {
            f"{label}, u = {noise:g}": study.Noisy(Redrawn(function, x, test), uniform=noise)
            for label, x in designs.items()
            for noise in NOISES
        }
        compare(paper, name, sources, repeats, capacity)


def methane(paper: Paper) -> None:
    """Table 5.7, and Figures 5.1 and 5.2."""
    x, y = problems.runs("methane")
    sizes = (50, 40), (50, 30), (40, 30), (40, 25), (30, 25), (30, 20)
    sources = {f"D{n}, {train}": study.Splits(x[:n], y[:n], train) for n, train in sizes}
    results = compare(paper, "methane", paper.some(sources, 2), 100, 50, METHANE_BOUND)
    with paper.figure("methane", 1, 2) as axes:
        for ax, source in zip(axes, sources, strict=False):
            ax.loglog(*(results.where(source=source, method=m)["mse"] for m in ("GC", "BCS")), ".")
            ax.axline((0.1, 0.1), (1, 1), color="0.4", linewidth=1)
            ax.set(title=source, xlabel="MSE of GC", ylabel="MSE of BCS")


def ranges(paper: Paper) -> None:
    """Table 5.6, and its rows for 80% of the runs again by the paper's own sampler."""
    x, y = problems.runs("methane")
    sources = {
        f"D{n}, {percent}%": study.Splits(x[:n], y[:n], n * percent // 100)
        for n in (20, 30, 50)
        for percent in (90, 80, 50)
    }
    methods, columns = three_methods(50, METHANE_BOUND), [f"theta_{j}" for j in range(1, 8)]
    del methods["CS"]
    paper.table("table-5.6", paper.run("5.6", sources, methods, 100).summary(*columns))
    samplers = {
        name: fit("cubic-bayes", 50, METHANE_BOUND, inference=NuggetIfSingular(chains))
        for name, chains in (("HMC", MCMC()), ("LogWalk", MCMC(LogWalk())))
    }
    results = paper.run("samplers", dict(list(sources.items())[1::3]), samplers, 10)
    paper.table("samplers", results.summary(*columns, "mse", "evaluations", "ess"))


if __name__ == "__main__":
    paper = Paper("wang_wu", __doc__)
    examples(paper)
    methane(paper)
    if not paper.quick:
        ranges(paper)
