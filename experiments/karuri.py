"""Karuri (2005), Integration in Computer Experiments and Bayesian Analysis.

python experiments/karuri.py
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import Paper

import jgp
from jgp import design, problems, study
from jgp.quadrature import Assia

Array = np.ndarray
SQUARE = [(0, 1)] * 2
# The unconstrained coordinates of both models are log θ.
PTJP = jgp.PRESETS["jeffreys"].model
PTUP = dataclasses.replace(PTJP, prior=None)
TRUNCATION = {  # Table 4.4
    "2D1": [(-1.5, 0.25), (-1.5, 0.25)],
    "2D2": [(-0.6, 0.75), (-0.25, 1.25)],
    "2D3": [(1.75, 4.5), (0.75, 3.25)],
}


@jax.jit
def log_density(posterior: Any, log_theta: Array) -> Array:
    return jax.lax.map(posterior, log_theta)


def priors(paper: Paper) -> None:
    """Figures 2.1 and 2.2."""
    grid = np.linspace(-6, 7, 200)[:, None]
    with paper.figure("priors", 2, 4, width=3) as axes:
        three = jgp.log_posterior(PTJP, [1 / 3, 2 / 3, 1], [0, 1, 0], [(0, 1)])
        prior = np.exp(jax.jit(jax.vmap(three.log_prior))(grid) - grid[:, 0])
        axes[0].loglog(np.exp(grid), np.column_stack([prior, prior[0] * np.exp(grid[0] - grid)]))
        axes[0].set(
            title="Jeffreys' prior, n = 3, and 1/θ", xlabel="θ", ylim=(prior[0] / 1e7, None)
        )
        for index, ax in enumerate(axes[1:7], start=1):
            runs = problems.runs(f"karuri-1D{index}")
            for name, model in ("PTJP", PTJP), ("PTUP", PTUP):
                height = np.exp(log_density(jgp.log_posterior(model, *runs, [(0, 1)]), grid))
                ax.plot(grid, height / np.nanmax(height), label=name)
            ax.set(title=f"1D{index}", xlabel="log θ")
        axes[7].legend(*axes[6].get_legend_handles_labels(), loc="center")
        axes[7].set_axis_off()


def posteriors(paper: Paper) -> None:
    """Table 2.2, by her own sampler, and the predictors of section 2.5."""
    walk, rows = jgp.inference.MCMC(jgp.inference.InformationWalk(), draws=1024), []
    fit = functools.partial(jgp.fit, bounds=SQUARE)
    for name in TRUNCATION:
        for preset in "jeffreys", "log-uniform":
            emulator = fit(*problems.runs(f"karuri-{name}"), preset, inference=walk)
            draws = np.log(emulator.draws["theta"]).reshape(-1, 2)
            errors = draws.std(axis=0) / np.sqrt(emulator.diagnostics.ess)
            means = (f"{m:.3f} ({e:.3f})" for m, e in zip(draws.mean(axis=0), errors, strict=True))
            rows.append({"data": name, "prior": preset} | dict(numbered("log θ", means)))
    paper.table("table-2.2", rows)

    x, grid, rows = design.halton(21, SQUARE, scramble=False), design.factorial(10, SQUARE), []
    for preset in "sqexp-emp", "jeffreys", "log-uniform", "jeffreys-laplace", "auto":
        sampler = walk if preset in ("jeffreys", "log-uniform") else None
        emulator = fit(x, problems.currin(x), preset, inference=sampler)
        prediction, truth = emulator.predict(grid), problems.currin(grid)
        (low, high), error = prediction.interval(), prediction.mean - truth
        row = {"preset": preset, "rmse": np.sqrt(np.mean(error**2)), "width": np.mean(high - low)}
        row["coverage"] = np.mean((low <= truth) & (truth <= high))
        rows.append(row | dict(numbered("log θ", np.log(emulator.draws["theta"]).mean((0, 1)))))
    paper.table("section-2.5", rows)


def numbered(stem: str, values: Any) -> list[tuple[str, Any]]:
    return [(f"{stem}{index}", value) for index, value in enumerate(values, start=1)]


def random(n: int, bounds: Array, key: int) -> Array:
    return np.random.default_rng(key).uniform(*np.transpose(bounds), (n, len(bounds)))


def gasp(sites: Callable[[int, Array, int], Array]) -> Callable:
    """GaSP integration on a design, in the form that a study takes."""

    def integrate(f: Callable, bounds: Array, budget: int, key: int) -> tuple[float, float]:
        x = sites(budget, bounds, key)
        integral = jgp.fit(x, f(x), "sqexp-emp", bounds, progress=False).integrate()
        return integral.value, integral.std_error

    return integrate


def average(sites: Callable[[int, Array, int], Array]) -> Callable:
    def integrate(f: Callable, bounds: Array, budget: int, key: int) -> tuple[float, float]:
        y = f(sites(budget, bounds, key))
        return y.mean(), y.std(ddof=1) / np.sqrt(budget)

    return integrate


def report(paper: Paper, name: str, results: study.Results) -> None:
    paper.table(name, results.summary("value", "absolute_error", "std_error", "evaluations"))


def plain_integrals(paper: Paper) -> None:
    """Tables 3.1 to 3.5."""
    turning = 1 / (np.pi * np.array([[0.5], [1.5]])) - 0.1
    designs = {
        "(1) turning points": lambda n, box, key: np.vstack([turning, random(n - 2, box, key)]),
        "(2) random": random,
        "(3) equispaced": lambda n, box, key: np.arange(1, n + 1)[:, None] / n,
        "(4) LHS": functools.partial(design.latin_hypercube, criterion="random"),
    }
    methods = {name: gasp(sites) for name, sites in designs.items()} | {"MC": average(random)}
    report(paper, "table-3.1", paper.run("3.1", study.Integrals(problems.chirp, 6), methods, 90))
    if paper.quick:
        return

    methods = {"MC": average(random), "GaSP": gasp(random)}
    sizes = {3: (30, 60, 90, 120), 5: (50, 100, 150, 200), 10: (100, 200, 300)}
    sources = [study.Integrals(problems.sine_product(d), n) for d in sizes for n in sizes[d]]
    results = paper.run("3.2", sources, methods, 6)
    report(paper, "tables-3.2-3.4", paper.with_auto(results, "3.2", sources, "auto", 2))

    halton = functools.partial(design.halton, scramble=False)
    sizes = {2: range(20, 101, 20), 5: range(50, 251, 50), 10: range(100, 501, 100)}
    sources = [study.Integrals(problems.student_product(d, 6), n) for d in sizes for n in sizes[d]]
    fixed = {"Halton GaSP": gasp(halton), "Halton mean": average(halton)}
    results = [
        *paper.run("3.5-halton", sources, fixed, 1),
        *paper.run("3.5", sources, methods, 3),
    ]
    results = paper.with_auto(study.Results(results), "3.5", sources[4::5], "auto", 2)
    paper.table("table-3.5", results.mean_table("absolute_error", 2))


def adaptive_integrals(paper: Paper) -> None:
    """Tables 4.1 to 4.3, and sections 5.2 and 5.3."""

    def compare(name: str, sources: list, methods: dict, repeats: int, auto: int) -> None:
        results = paper.run(name, sources, paper.some(methods), repeats)
        report(paper, name, paper.with_auto(results, name, sources, "auto", auto))

    methods = {
        f"ASSIA-{name}": study.Integrate(
            Assia(n0=10, n_top=20, estimator=name.lower()), iterations=30
        )
        for name in ("MC", "GaSP")
    }
    squares = problems.sines, problems.gaussian, problems.pole, problems.cusp
    compare("tables-4.2-4.3", [study.Integrals(f, 350) for f in squares], methods, 20, 4)
    if paper.quick:
        return
    chirp = [study.Integrals(problems.chirp, 54)]
    compare("table-4.1", chirp, {"ASSIA-GaSP": Assia(n0=10, n_top=10)}, 20, 4)
    for name, f, size, budget, repeats in (
        ("section-5.2", problems.orthant, 50, 5000, 10),
        ("section-5.3", problems.student_product(10), 100, 1000, 20),
    ):
        splits = "half", "variance"
        methods = {
            split: Assia(n0=size, n_top=size, axis="sample", split=split) for split in splits
        }
        compare(name, [study.Integrals(f, budget)], methods, repeats, 2)


def weighted_powers(posterior: Any, offset: float, log_theta: Array) -> Array:
    density = np.exp([posterior(point) - offset for point in log_theta])
    return density[:, None] * np.column_stack([np.ones(len(density)), log_theta, log_theta**2])


def moments(paper: Paper) -> None:
    """Tables 4.5 and 4.6. The constant and the moments share their points."""
    rows = []
    for name, box in TRUNCATION.items():
        posterior = jgp.log_posterior(PTJP, *problems.runs(f"karuri-{name}"), SQUARE)

        f = functools.partial(weighted_powers, posterior, posterior(np.mean(box, axis=1)))
        grid, x = design.factorial(40, box, centred=True), random(60, box, 0)
        integrals = {
            "grid, 1,600": f(grid).mean(axis=0),
            "GaSP, 60": [jgp.fit(x, y, "sqexp-emp", box).integrate().value for y in f(x).T],
            "ASSIA, 800": jgp.integrate(f, box, 800, Assia(n0=20, n_top=20)).value,
            "auto, 100": jgp.integrate(f, box, 100).value,
        }
        for method, values in integrals.items():
            mean, square = np.reshape(values[1:], (2, 2)) / values[0]
            columns = numbered("mean ", mean) + numbered("variance ", square - mean**2)
            rows.append({"data": name, "method, points": method} | dict(columns))
    paper.table("tables-4.5-4.6", rows)


def strategic_sampling(paper: Paper) -> None:
    """Section 5.4."""
    with paper.figure("sampling", 2, 4, width=3.2) as axes:
        method = Assia(n0=20, n_top=20, split="variance")
        for index, f in enumerate([problems.sines, problems.cusp]):
            result = jgp.integrate(f, f.bounds, 500, method)
            jgp.plot.regions(result, ax=axes[2 * index]).set_title(f.name)
            jgp.plot.point_density(result, ax=axes[2 * index + 1])
        f = problems.student_product(3)
        for index, split in enumerate(["half", "variance"]):
            method = Assia(n0=30, n_top=30, axis="sample", split=split)
            result = jgp.integrate(f, f.bounds, 5000, method)
            for ax, inputs in zip(axes[4 + 2 * index :], [(0, 1), (1, 2)], strict=False):
                jgp.plot.point_density(result, inputs, ax=ax).set_title(f"equation 5.6, {split}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    paper = Paper("karuri", __doc__)
    for part in priors, plain_integrals, adaptive_integrals:
        part(paper)
    if not paper.quick:
        for part in posteriors, moments, strategic_sampling:
            jax.clear_caches()  # one process cannot hold the code of so many sizes
            part(paper)
