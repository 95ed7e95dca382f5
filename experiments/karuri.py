"""Karuri (2005), Integration in Computer Experiments and Bayesian Analysis.

python experiments/karuri.py
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import jax
import numpy as np
from common import Paper
from matplotlib.axes import Axes
from scipy import stats

import jgp
from jgp import design, problems, study
from jgp.inference import MCMC, InformationWalk
from jgp.model.posterior import Posterior
from jgp.quadrature import Assia

Array = np.ndarray
SQUARE = [(0, 1)] * 2
# The unconstrained coordinates of both models are log θ.
PTJP = jgp.PRESETS["jeffreys"].model
PTUP = dataclasses.replace(PTJP, prior=None)
PRIORS = {"PTJP": "jeffreys", "PTUP": "log-uniform"}
WALK = MCMC(InformationWalk(), draws=1024)
TRUNCATION = {  # Table 4.4
    "2D1": [(-1.5, 0.25), (-1.5, 0.25)],
    "2D2": [(-0.6, 0.75), (-0.25, 1.25)],
    "2D3": [(1.75, 4.5), (0.75, 3.25)],
}


@jax.jit
def log_density(posterior: Posterior, log_theta: Array) -> Array:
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


def log_draws(emulator: jgp.Emulator) -> Array:
    return np.log(emulator.draws["theta"]).reshape(-1, 2)


def rejected(model: jgp.Model, runs: Sequence[Array]) -> float:
    """The share of her sampler's proposals that are refused, from chains that keep every step."""

    class Unthinned(InformationWalk):
        thinning: ClassVar[int] = 1

    chains = MCMC(Unthinned(), draws=8192, max_doublings=0)
    draws = jgp.fit(*runs, bounds=SQUARE, model=model, inference=chains).draws["theta"]
    return np.mean(np.diff(draws, axis=1) == 0)


def contours(ax: Axes, height: Callable[[Array], Array], box: Sequence, **style: object) -> None:
    grid = design.factorial(50, box)
    ax.tricontour(*grid.T, np.asarray(height(grid)), linewidths=1, **style)


def density(model: jgp.Model, runs: Sequence[Array], log_theta: Array) -> Array:
    heights = np.asarray(log_density(jgp.log_posterior(model, *runs, SQUARE), log_theta))
    return np.exp(heights - heights.max())


def marginal(ax: Axes, draws: Array, label: str) -> None:
    grid = np.linspace(*np.quantile(draws, [0.001, 0.999]), 100)
    ax.plot(grid, stats.gaussian_kde(draws)(grid), label=label)


def posteriors(paper: Paper) -> None:
    """Tables 2.1 and 2.2 and Figures 2.3 and 2.4, by her own sampler."""
    rows = []
    with paper.figure("posteriors", 3, 3, width=3.2) as axes:
        for (name, box), (joint, *margins) in zip(
            TRUNCATION.items(), axes.reshape(3, 3), strict=True
        ):
            runs = problems.runs(f"karuri-{name}")
            for colour, (label, preset) in enumerate(PRIORS.items()):
                emulator = jgp.fit(*runs, preset, SQUARE, inference=WALK)
                draws = log_draws(emulator)
                errors = draws.std(axis=0) / np.sqrt(emulator.diagnostics.ess)
                means = map("{:.3f} ({:.3f})".format, draws.mean(axis=0), errors)
                row = {"data": name, "prior": label, "rejected": rejected(emulator.model, runs)}
                rows.append(row | dict(numbered("log θ", means)))
                height = functools.partial(density, [PTJP, PTUP][colour], runs)
                contours(joint, height, box, levels=[0.05, 0.3, 0.7], colors=f"C{colour}")
                for ax, (axis, column) in zip(margins, numbered("log θ", draws.T), strict=True):
                    marginal(ax, column, label)
                    ax.set(xlabel=axis)
            joint.set(title=name, xlabel="log θ1", ylabel="log θ2")
        axes[2].legend()
    paper.table("tables-2.1-2.2", rows)


def predictors(paper: Paper) -> None:
    """Section 2.5, with Figures 2.5 to 2.12."""
    x, grid, rows = design.halton(21, SQUARE, scramble=False), design.factorial(10, SQUARE), []
    runs, truth = (x, problems.currin(x)), problems.currin(grid)
    presets = {"Plug-in": "sqexp-emp", **PRIORS, "Normal": "jeffreys-laplace", "auto": "auto"}
    fits = {
        label: jgp.fit(*runs, preset, SQUARE, inference=WALK if label in PRIORS else None)
        for label, preset in presets.items()
    }
    for preset, emulator in fits.items():
        prediction = emulator.predict(grid)
        (low, high), error = prediction.interval(), prediction.mean - truth
        row = {"preset": preset, "rmse": np.sqrt(np.mean(error**2)), "width": np.mean(high - low)}
        row["coverage"] = np.mean((low <= truth) & (truth <= high))
        rows.append(row | dict(numbered("log θ", log_draws(emulator).mean(axis=0))))
    paper.table("section-2.5", rows)

    del fits["auto"]
    with paper.figure("predictors", 3, 4, width=3.1) as axes:
        left_out = fits["Plug-in"].leave_one_out()
        axes[0].plot(runs[1], left_out.mean, ".")
        axes[0].axline((5, 5), slope=1, color="0.4", linewidth=1)
        axes[0].set(title="2.6: leave-one-out", xlabel="y", ylabel="prediction")
        quantile_plot(axes[1], {"": (left_out.mean - runs[1]) / left_out.std}, "2.6: its errors")
        likelihood = functools.partial(density, PTUP, runs)
        contours(axes[2], lambda theta: likelihood(np.log(theta)), [(2, 20), (0.7, 5)])
        contours(axes[3], likelihood, np.log([(2, 20), (0.7, 5)]))
        axes[2].set(title="2.7: likelihood", xlabel="θ1", ylabel="θ2")
        axes[3].set(title="2.8: likelihood", xlabel="log θ1", ylabel="log θ2")
        levels, scores = np.arange(2, 15), {}
        for ax, (label, emulator) in zip(axes[8:], fits.items(), strict=True):
            contours(ax, lambda at, one=emulator: one.predict(at).mean, SQUARE, levels=levels)
            ax.set(title=f"2.11: {label}")
            prediction = emulator.predict(grid)
            scores[label] = np.sort((prediction.mean - truth) / prediction.std)
        for label in "PTJP", "PTUP", "Normal":
            for index, column in enumerate(log_draws(fits[label]).T):
                marginal(axes[4 + index], column, label)
                axes[4 + index].set(title=f"2.{9 + index}: posterior", xlabel=f"log θ{index + 1}")
        for label, colour in ("Plug-in", "C3"), ("PTUP", "C1"), ("Normal", "C2"):
            axes[6].plot(scores["PTJP"], scores[label], ".", color=colour, label=label)
        axes[6].axline((0, 0), slope=1, color="0.4", linewidth=1)
        axes[6].set(title="2.12: standardised errors", xlabel="PTJP")
        axes[5].legend()
        axes[6].legend()
        contours(axes[7], problems.currin, SQUARE, levels=levels)
        axes[7].plot(*x.T, "kx")
        axes[7].set(title="2.5: the function and sites")


def quantile_plot(ax: Axes, scores: dict[str, Array], title: str) -> None:
    for label, values in scores.items():
        ax.plot(*stats.probplot(values, fit=False), ".", label=label)
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
    ax.set(title=title, xlabel="normal quantile")


def numbered(stem: str, values: Iterable[float]) -> list[tuple[str, float]]:
    return [(f"{stem}{index}", value) for index, value in enumerate(values, start=1)]


def random(n: int, bounds: Array, key: int) -> Array:
    return np.random.default_rng(key).uniform(*np.transpose(bounds), (n, len(bounds)))


def gasp(sites: Callable[[int, Array, int], Array], capacity: int | None = None) -> Callable:
    """GaSP integration on a design, in the form that a study takes."""

    def integrate(f: Callable, bounds: Array, budget: int, key: int) -> tuple[float, float]:
        x = sites(budget, bounds, key)
        emulator = jgp.fit(x, f(x), "sqexp-emp", bounds, capacity=capacity, progress=False)
        integral = emulator.integrate()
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
    """Tables 3.1 to 3.5, and Figures 3.5 and 3.6."""
    turning = 1 / (np.pi * np.array([[0.5], [1.5]])) - 0.1
    designs = {
        "(1) turning points": lambda n, box, key: np.vstack([turning, random(n - 2, box, key)]),
        "(2) random": random,
        "(3) equispaced": lambda n, box, key: np.arange(1, n + 1)[:, None] / n,
        "(4) LHS": functools.partial(design.latin_hypercube, criterion="random"),
    }
    methods = {name: gasp(sites) for name, sites in designs.items()} | {"MC": average(random)}
    results = paper.run("3.1", study.Integrals(problems.chirp, 6), methods, 90)
    report(paper, "table-3.1", results)
    if paper.quick:
        return
    chirp_figures(paper, results)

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
    paper.table("table-3.5", study.Results(results).mean_table("absolute_error", 2))


def chirp_figures(paper: Paper, six_points: study.Results) -> None:
    """Figure 3.5 from the designs of six points, and 3.6 from one sample of each size."""
    with paper.figure("chirp", 1, 3) as axes:
        scores = {}
        for name in "(2) random", "(4) LHS", "MC":
            rows = six_points.where(method=name)
            scores[name] = (rows["value"] - problems.chirp.integral) / rows["std_error"]
        quantile_plot(axes[0], scores, "3.5: standardised errors")
        axes[0].set_yscale("symlog")
        axes[0].get_lines()[-1].remove()
        axes[0].plot(line := np.linspace(-2.5, 2.5), line, color="0.4", linewidth=1)
        axes[0].legend()
        sizes, slopes = np.arange(3, 91), []
        for name, method in ("GaSP", gasp(random, capacity=96)), ("MC", average(random)):
            found = [method(problems.chirp, problems.chirp.bounds, n, n) for n in sizes.tolist()]
            values, errors = np.transpose(found)
            axes[1].plot(sizes, values, ".", label=name)
            axes[2].loglog(sizes, errors, ".")
            line = stats.linregress(np.log(sizes), np.log(errors))
            row = {"method": name, "slope": line.slope, "its error": line.stderr}
            slopes.append(row | {"median above 40 points": np.median(values[sizes > 40])})
        axes[1].axhline(problems.chirp.integral, color="0.4", linewidth=1)
        axes[1].set(title="3.6: estimates", xlabel="n", ylim=(0, 1))
        axes[1].legend()
        axes[2].set(title="3.6: standard errors", xlabel="n")
    paper.table("figure-3.6", slopes)


def adaptive_integrals(paper: Paper) -> None:
    """Tables 4.1 to 4.3, and sections 5.2 and 5.3."""

    def compare(name: str, sources: list, methods: dict, repeats: int, auto: int) -> None:
        results = paper.run(name, sources, paper.some(methods, 2), repeats)
        report(paper, name, paper.with_auto(results, name, sources, "auto", auto))

    methods = {
        f"ASSIA-{name}{label}": study.Integrate(
            Assia(n0=10, n_top=20, estimator=name.lower(), axis=axis), iterations=30
        )
        for label, axis in (("", "squares"), (", printed axis", None))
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
        methods = {split: Assia(n0=size, n_top=size, split=split) for split in ("half", "variance")}
        methods["half, printed axis"] = Assia(n0=size, n_top=size, axis="sample")
        compare(name, [study.Integrals(f, budget)], methods, repeats, 1)


class StratifiedAssia(Assia):
    """With a random Latin hypercube in the place of each random sample."""

    def first_points(self, key: jax.Array, count: int, inputs: int) -> jax.Array:
        order, within = jax.random.uniform(key, (2, count, inputs), minval=2.0**-40)
        return (order.argsort(axis=0) + 1 - within) / count


def readings(paper: Paper) -> None:
    """What else section 5.3 could mean. Her means of 20 runs are 0.967 and 1.008."""
    methods = {
        f"{split}, {axis}, {estimator}, {cls.__name__}": cls(
            n0=100, n_top=100, split=split, axis=axis, estimator=estimator
        )
        for split in ("half", "variance")
        for cls, axis, estimator in (
            (Assia, "squares", "gasp"),
            (Assia, "sample", "gasp"),
            (Assia, "sample", "mc"),
            (StratifiedAssia, "sample", "gasp"),
        )
    }
    source = study.Integrals(problems.student_product(10), 1000)
    report(paper, "readings", paper.run("readings", source, methods, 40))


def weighted_powers(posterior: Posterior, offset: float, log_theta: Array) -> Array:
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
            ends = mean + 1.96 * np.sqrt(np.abs(square - mean**2)) * np.array([[-1], [1]])
            columns += numbered("interval ", map("({:.3f}, {:.3f})".format, *ends))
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
            method = Assia(n0=30, n_top=30, split=split)
            result = jgp.integrate(f, f.bounds, 5000, method)
            for ax, inputs in zip(axes[4 + 2 * index :], [(0, 1), (1, 2)], strict=False):
                jgp.plot.point_density(result, inputs, ax=ax).set_title(f"equation 5.6, {split}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    paper = Paper("karuri", __doc__)
    for part in priors, plain_integrals, adaptive_integrals:
        part(paper)
    if not paper.quick:
        for part in posteriors, predictors, moments, strategic_sampling, readings:
            part(paper)
