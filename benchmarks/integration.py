"""Accuracy and coverage of jgp.integrate, and the speed of its batched region fits.

Runs are added to a CSV file as they finish, and are not run again.
"""

import argparse
import itertools
from pathlib import Path
from typing import TYPE_CHECKING

import rotated
from timing import best_seconds, describe, use_one_core

if TYPE_CHECKING:
    from jgp.problems import Problem

THESIS = {  # name: budget
    "chirp": 50,
    "sines": 330,
    "gaussian": 330,
    "pole": 330,
    "cusp": 330,
    "product-3": 120,
    "product-5": 200,
    "product-10": 300,
}
ROUNDING = 1e-14  # Smaller errors count as equal.
GENZ_BUDGETS = {2: 330, 5: 200}
COLUMNS = [
    "problem",
    "method",
    "seed",
    "budget",
    "error",
    "std_error",
    "covered",
    "sobol",
    "cubature",
]


def cases(suite: str, seed: int) -> dict:
    """Each problem by name, with its budget and the unit of its errors."""
    from jgp import problems

    if suite in rotated.SUITES:
        members = rotated.members(suite)
        return {name: (f, budget, abs(f.integral)) for name, (f, budget, _) in members.items()}
    if suite == "orthant":
        return {"orthant": (problems.orthant, 5000, problems.orthant.integral)}
    if suite == "genz":  # a fresh member for each seed, so errors are relative
        members = {
            f"{family}-{d}": (problems.genz(family, d, seed), budget)
            for d, budget in GENZ_BUDGETS.items()
            for family in problems.GENZ_FAMILIES
        }
        return {name: (f, budget, abs(f.integral)) for name, (f, budget) in members.items()}
    products = {f"product-{d}": problems.sine_product(d) for d in (3, 5, 10)}
    return {
        name: (products.get(name) or getattr(problems, name), n, 1) for name, n in THESIS.items()
    }


def sobol_error(f: "Problem", budget: int, seed: int) -> float:
    """The RMS error of 32 scramblings."""
    import numpy as np
    from scipy.stats import qmc

    sequences = [qmc.Sobol(f.inputs, rng=32 * seed + index) for index in range(32)]
    means = [f(one.random_base2(budget.bit_length())[:budget]).mean() for one in sequences]
    return np.sqrt(np.mean((np.array(means) - f.integral) ** 2))


def cubature_error(f: "Problem", budget: int) -> float:
    """That of SciPy's best rule, subdivided for as long as its distinct points are in budget."""
    import numpy as np
    from scipy import integrate

    def error(rule: str, subdivisions: int) -> float | None:
        points = set()

        def counted(x: np.ndarray) -> np.ndarray:
            points.update(map(bytes, x))
            return f(x)

        corners, limits = np.transpose(f.bounds), {"rtol": 0, "max_subdivisions": subdivisions}
        # A tolerance that any estimate meets is the only way to ask for no subdivision.
        limits["atol"] = 0 if subdivisions else np.inf
        found = integrate.cubature(counted, *corners, rule=rule, **limits)
        return abs(found.estimate - f.integral) if len(points) <= budget else None

    sizes = {"gk15": 15**f.inputs, "gk21": 21**f.inputs}
    sizes |= {"genz-malik": 2**f.inputs} if f.inputs > 1 else {}
    errors = [np.inf]
    for rule in (rule for rule, size in sizes.items() if size <= budget):
        each = (error(rule, count) for count in itertools.count())
        errors.extend([*itertools.takewhile(lambda found: found is not None, each)][-1:])
    return min(errors)


def accuracy(suite: str, method: str, seeds: int, out: Path) -> None:
    import numpy as np
    import pandas as pd

    import jgp

    if not out.exists():
        out.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(columns=COLUMNS).to_csv(out, index=False)
    finished = set(pd.read_csv(out).set_index(COLUMNS[:3]).index)
    for seed in range(seeds):
        for name, (f, budget, unit) in cases(suite, seed).items():
            if (name, method, seed) in finished:
                continue
            result = jgp.integrate(f, f.bounds, budget, method, seed, progress=False)
            low, high = result.interval(0.95)
            error = (result.value - f.integral) / unit
            row = name, method, seed, budget, error, result.std_error / unit
            row += low <= f.integral <= high, sobol_error(f, budget, seed) / unit
            row += (cubature_error(f, budget) / unit,)
            pd.DataFrame([row]).to_csv(out, mode="a", header=False, index=False)

    def rms(errors: pd.Series) -> float:
        return np.sqrt(np.mean(errors**2))

    runs = pd.read_csv(out)
    runs = runs[(runs.method == method) & (runs.seed < seeds) & runs.problem.isin(cases(suite, 0))]
    table = runs.groupby("problem", sort=False).agg(
        budget=("budget", "first"),
        rms=("error", rms),
        worst=("error", lambda errors: errors.abs().max()),
        median_se=("std_error", "median"),
        covered=("covered", "mean"),
        sobol=("sobol", rms),
        cubature=("cubature", rms),
    )
    best = table[["sobol", "cubature"]].min(axis=1)
    ratios = table["ratio"] = table.rms.clip(ROUNDING) / best.clip(ROUNDING)
    print(table.to_string(float_format="{:.2g}".format))
    print(f"Over the better peer: median {ratios.median():.2g}, worst {ratios.max():.2g}")
    print(f"The 95% interval covers in {runs.covered.sum()} of {len(runs)} runs")


def speed(regions: int, rows: int = 20, inputs: int = 2) -> None:
    """Maximum-likelihood GaSP integrals of many regions: one batched call, and a SciPy loop."""
    use_one_core()
    import jax
    import numpy as np
    from scipy import linalg, optimize, special

    from jgp import problems
    from jgp.quadrature import assia
    from jgp.quadrature.local import map_wanted
    from jgp.quadrature.partition import Cell

    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    x = random.random((regions, rows, inputs))
    y = np.stack([problems.cusp((one + random.random(inputs)) / 2) for one in x])
    cells = Cell(x, y[..., None], np.ones(y.shape, bool), None, None, None)
    batched = jax.jit(lambda cells: map_wanted(assia.gasp, cells, cells.used[:, 0], 2**16).mean)

    def plain(x: np.ndarray, y: np.ndarray) -> float:
        squares = (x[:, None] - x) ** 2

        def regress(log_theta: np.ndarray) -> tuple:
            factor = linalg.cho_factor(np.exp(-squares @ np.exp(log_theta)) + 1e-12 * np.eye(rows))
            ones, outputs = linalg.cho_solve(factor, np.column_stack([np.ones(rows), y])).T
            mean = outputs.sum() / ones.sum()
            weights = outputs - mean * ones
            deviance = rows * np.log((y - mean) @ weights) + 2 * np.log(np.diag(factor[0])).sum()
            return deviance, mean, weights

        start = min(
            np.outer([-2.5, -1, 0.5, 2, 3.5], np.ones(inputs)), key=lambda at: regress(at)[0]
        )
        found = optimize.minimize(
            lambda at: regress(at)[0], start, bounds=[(-7, 7)] * inputs, tol=1e-6
        )
        root, (_, mean, weights) = np.exp(found.x / 2), regress(found.x)
        means = np.sqrt(np.pi) / (2 * root) * (special.erf(root * (1 - x)) + special.erf(root * x))
        return mean + means.prod(axis=1) @ weights

    rivals = {
        "jgp": lambda: np.asarray(batched(cells))[:, 0],
        "scipy": lambda: np.array([plain(*region) for region in zip(x, y, strict=True)]),
    }
    times = best_seconds(rivals, rounds=3)
    print(describe("scipy"))
    print(f"Median difference: {np.median(abs(rivals['jgp']() - rivals['scipy']())):.1e}")
    print(
        *(f"{name}: {1e3 * time / regions:.2f} ms a region" for name, time in times.items()),
        sep="\n",
    )
    print(f"Speed-up: {times['scipy'] / times['jgp']:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["thesis", "genz", "orthant", *rotated.SUITES, "speed"])
    parser.add_argument("--method", default="auto", choices=["auto", "assia", "assia-mc"])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--regions", type=int, default=256, help="for the speed suite")
    parser.add_argument("--out", type=Path, default=Path("results/integration.csv"))
    options = parser.parse_args()
    if options.suite == "speed":
        speed(options.regions)
    else:
        accuracy(options.suite, options.method, options.seeds, options.out)
