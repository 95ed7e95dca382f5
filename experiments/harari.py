"""Harari (2014), on IMSPE designs by the Karhunen–Loève expansion: python experiments/harari.py"""

import numpy as np
from common import Paper
from matplotlib.axes import Axes

import jgp
from jgp import design

BOX = [(-1, 1)] * 2
KERNEL = jgp.kernels.SquaredExponential([4.0, 8.0])  # exp(−h₁² − 2h₂²) in the box's units
TERMS = 17
UNKNOWN_MEAN = jgp.model.ConstantTrend()


def show(ax: Axes, title: str, *designs: np.ndarray) -> None:
    for x, marker in zip(designs, "o+", strict=False):
        ax.plot(*x.T, marker)
    ax.set(title=title, xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")


def spectrum(paper: Paper, expansion: design.Expansion) -> None:
    values, grid = expansion.eigenvalues[:6], design.factorial(40, BOX)
    paper.table(
        "eigenvalues", [{"k": k + 1, "λ": f"{value:.5f}"} for k, value in enumerate(values)]
    )
    paper.table("energy", [{"terms": expansion.terms, "lost, %": 100 * (1 - expansion.energy)}])
    surfaces = *expansion.eigenfunctions(grid).T[:6], *expansion.sample(0, grid, 2)
    titles = *(f"eigenfunction {k}" for k in range(1, 7)), "a sample path", "another"
    with paper.figure("eigenfunctions", 2, 4, width=3) as axes:
        for ax, heights, title in zip(axes, surfaces, titles, strict=True):
            ax.tricontourf(*grid.T, heights, 14)
            show(ax, title)


def sizes(paper: Paper, expansion: design.Expansion) -> None:
    """The designs, the truncation error, and the cost of taking the mean as known."""
    exact, truncated = design.IMSPE(KERNEL, BOX), design.IMSPE(KERNEL, BOX, terms=TERMS)
    universal = design.IMSPE(KERNEL, BOX, trend=UNKNOWN_MEAN)
    criteria = paper.some({"exact": exact, "M = 17": truncated, "unknown mean": universal})
    counts = (7,) if paper.quick else (4, 7, 11, 15, 25)
    found = {n: [design.optimise(criterion, n) for criterion in criteria.values()] for n in counts}
    rows = [
        {"n": n, "lower bound": expansion.lower_bound(n)}
        | {name: exact(x) for name, x in zip(criteria, designs, strict=True)}
        | {"truncation error, %": 100 * (truncated(best) - exact(best)) / (4 - exact(best))}
        | {"loss from a known mean, %": 100 * (universal(best) / universal(designs[-1]) - 1)}
        for n, designs in found.items()
        for best in designs[:1]
    ]
    table = jgp.study.Table({name: float(value) for name, value in row.items()} for row in rows)
    paper.table("designs", table)
    with paper.figure("designs", 2, 3) as axes:
        for ax, n in zip(axes, sorted({7, 15, 25} & set(found)), strict=False):
            show(ax, f"n = {n}; + for an unknown mean", found[n][0], found[n][-1])
        for name in "exact", "lower bound":
            axes[3].semilogy(table["n"], table[name], "o-", label=name)
        axes[3].legend(title="IMSPE")
        axes[4].axhline(100 * expansion.truncation_bound, color="0.4", linestyle="--")
        for ax, name in zip(axes[4:], table.columns[-2:], strict=True):
            ax.plot(table["n"], table[name], "o-")
            ax.set(title=name, xlabel="n")


def other_criteria(paper: Paper) -> None:
    """Seven runs added to eight with a nugget of 0.1, and the A- and D-optimal designs."""
    noisy = design.IMSPE(KERNEL, BOX, nugget=0.1)
    first = design.optimise(noisy, 8)
    second = design.optimise(noisy, 7, existing=first)
    stages = {"8": first, "8 + 7": np.vstack([first, second]), "15": design.optimise(noisy, 15)}
    paper.table("stages", [{"runs": name, "IMSPE": float(noisy(x))} for name, x in stages.items()])

    criteria = {
        "IMSPE": design.IMSPE(KERNEL, BOX, trend=UNKNOWN_MEAN),
        "A": design.AOptimality(KERNEL, BOX, trend=UNKNOWN_MEAN),
        "D": design.DOptimality(KERNEL, BOX, trend=UNKNOWN_MEAN, terms=TERMS),
    }
    found = {name: design.optimise(criterion, 15) for name, criterion in criteria.items()}
    rows = [
        {"optimal for": name}
        | {other: float(criterion(x)) for other, criterion in criteria.items()}
        for name, x in found.items()
    ]
    paper.table("criteria", rows)
    with paper.figure("criteria", 1, 3) as axes:
        show(axes[0], "8 runs, then 7 (+)", first, second)
        show(axes[1], "A-optimal", found["A"])
        show(axes[2], "D-optimal", found["D"])


if __name__ == "__main__":
    paper, expansion = Paper("harari", __doc__), design.karhunen_loeve(KERNEL, BOX, energy=0.995)
    spectrum(paper, expansion)
    sizes(paper, expansion)
    if not paper.quick:
        other_criteria(paper)
