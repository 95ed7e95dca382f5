"""Currin, Mitchell, Morris and Ylvisaker (1991): python experiments/currin.py"""

import itertools
from collections.abc import Callable

import numpy as np
from common import Paper, Redrawn
from scipy import interpolate, stats

import jgp
from jgp import design, kernels, problems, study

Array = np.ndarray
SQUARE = [(0, 1)] * 2
BAYES = {name: f"currin-{name.lower()}" for name in ("C+", "C", "SWMW", "L", "L+")}
METRICS = "max_error", "rmse", "width", "coverage"


def least_squares(basis: Callable[[Array], Array]) -> Callable:
    """The solution of least norm. Its 95% intervals are Student t prediction intervals."""

    def predict(x: Array, y: Array, x_test: Array) -> Array | tuple[Array, Array]:
        columns = basis(x)
        inverse, degrees = np.linalg.pinv(columns), len(y) - np.linalg.matrix_rank(columns)
        weights = basis(x_test) @ inverse
        if degrees == 0:
            return weights @ y
        variance = np.sum((y - columns @ inverse @ y) ** 2) / degrees
        widening = stats.t.ppf(0.975, degrees) / stats.norm.ppf(0.975)
        return weights @ y, widening * np.sqrt(variance * (1 + np.sum(weights**2, axis=1)))

    return predict


def polynomial(each: int, total: int) -> Callable:
    """Of at most the given degrees in each input and in all."""

    def basis(x: Array) -> Array:
        powers = np.array(list(itertools.product(range(each + 1), repeat=x.shape[1])))
        return np.prod(x[:, None] ** powers[powers.sum(axis=1) <= total], axis=2)

    return least_squares(basis)


def bicubic_spline(knots: int) -> Callable:
    def basis(x: Array) -> Array:
        padded = np.pad(np.linspace(0, 1, knots), 3, "edge")
        first, second = (interpolate.BSpline.design_matrix(t, padded, 3).toarray() for t in x.T)
        return (first[:, :, None] * second[:, None]).reshape(len(x), -1)

    return least_squares(basis)


def detmax(key: int) -> Array:
    """Section 4.2. Keys give different reflections of the design, among other things."""
    kernel = kernels.PowerExponential(np.log(1e4), 1.0)
    return design.entropy(16, SQUARE, kernel, key, levels=20, progress=False)


def table_1(paper: Paper) -> None:
    designs = paper.some({"factorial": design.factorial(4, SQUARE), "DETMAX": detmax})
    sources = {name: Redrawn(problems.currin, x, 400) for name, x in designs.items()}
    baselines = {"quadratic": polynomial(2, 2), "cubic": polynomial(3, 3)}
    baselines |= {"bicubic": polynomial(3, 6), "spline": bicubic_spline(4)}
    methods = paper.some(BAYES | {"auto": "auto"}) | baselines
    paper.table("table-1", paper.run("table-1", sources, methods, 16).summary(*METRICS))


def leave_one_out(paper: Paper) -> None:
    """Tables 3 and 5 need the two simulators, so the printed runs test one another."""
    baselines = {
        "twolayer": {"quadratic": polynomial(2, 2), "spline": bicubic_spline(3)},
        "circuit": {"linear": polynomial(1, 1)},
    }
    for name, others in baselines.items():
        methods = others if paper.quick else BAYES | {"auto": "auto"} | others
        results = paper.run(name, study.LeaveOneOut(*problems.runs(name)), methods, 1)
        paper.table(name, results.summary("mse", "width", "coverage"))


def quadratic(paper: Paper) -> None:
    """Section 4.5."""
    x = design.factorial(4, SQUARE) if paper.quick else detmax
    methods = paper.some({"C+": "currin-c+", "SWMW, p = 2": "sqexp-emp", "auto": "auto"})
    results = paper.run("quadratic", Redrawn(problems.currin_quadratic, x, 400), methods, 8)
    paper.table("quadratic", results.summary("rmse"))


def figures(paper: Paper) -> None:
    with paper.figure("figures", 2, 3) as axes:
        model = jgp.Model(kernels.Linear(5.0), jgp.model.KnownMean(5.0))
        sites = [[0.3, 0.2], [0.5, 0.8], [0.8, 0.6]]
        jgp.plot.contour(jgp.fit(sites, [4, 5, 7], bounds=SQUARE, model=model), ax=axes[0])
        if paper.quick:
            return

        x = design.entropy(6, [(0, 1)] * 5, kernels.Linear(100.0), levels=6)
        corners = np.exp(2j * np.pi * np.arange(6) / 6)
        distances = np.abs(x[:, None] - x).sum(axis=2).round(6)
        for index, distance in enumerate(np.unique(distances)[1:]):
            ends = corners[np.argwhere(np.triu(distances == distance))].T
            axes[1].plot(ends.real, ends.imag, f"C{index}o-")[0].set_label(distance)
        axes[1].legend(title="distance", loc="center left", bbox_to_anchor=(1, 0.5))
        axes[1].set_axis_off()

        x = detmax(0)
        axes[2].plot(*x.T, "o")
        jgp.plot.contour(jgp.fit(x, problems.currin(x), "currin-c", SQUARE), ax=axes[3])
        grid = design.factorial(64, SQUARE)
        axes[4].figure.colorbar(axes[4].tricontourf(*grid.T, problems.currin(grid), 14))
        jgp.plot.contour(jgp.fit(*problems.runs("twolayer"), "currin-c+", SQUARE), ax=axes[5])
        titles = "2: three runs", "3: six runs", "4: DETMAX", "5a: C", "5b: truth", "6: TWOLAYER"
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(f"Figure {title}")


if __name__ == "__main__":
    paper = Paper("currin", __doc__)
    for part in table_1, leave_one_out, quadratic, figures:
        part(paper)
