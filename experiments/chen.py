"""Chen, Loeppky and Welch (2017): python experiments/chen.py --data FOLDER"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import SHORT_CHAINS, Paper

import jgp
from jgp import design, kernels, problems, study
from jgp.inference import MCMC, AdaptiveMetropolis, Hybrid

TEST_POINTS = 2000

sampled = functools.partial(study.Fit, inference=SHORT_CHAINS, components=32)
METHODS = {
    "Sq-Emp": "sqexp-emp",
    "Sq-Full": sampled("sqexp-full"),
    "Pow-Emp": "powexp-emp",
    "Pow-Full": sampled("powexp-full"),
    "Pow-Hyb": sampled("powexp-hybrid", inference=Hybrid("power", SHORT_CHAINS)),
    "Mat-Hyb": sampled("matern-hybrid", inference=Hybrid("derivatives", SHORT_CHAINS)),
}
EARLIER = {
    "Sq-Full (K)": sampled("sqexp-full-kennedy"),
    "Sq-Full (H)": sampled("sqexp-full-higdon"),
}


def compare(
    paper: Paper, name: str, sources: dict, repeats: int = 25, methods: dict = METHODS
) -> study.Results:
    """The paper's pair of box plots for each source, and their means."""
    sources = paper.some(sources)
    results = paper.run(name, sources, paper.some(methods, 2), repeats)
    results = paper.with_auto(results, name, sources, "auto", repeats)
    for metric in "normalised_rmse", "normalised_max_error", "coverage":
        paper.table(f"{name}-{metric}", results.mean_table(metric))
    with paper.figure(name, len(sources), 2, width=4.6) as axes:
        for source, left, right in zip(sources, axes[::2], axes[1::2], strict=True):
            jgp.plot.box_plots(results.where(source=source), "normalised_rmse", ax=left)
            jgp.plot.box_plots(results.where(source=source), "coverage", reference=0.95, ax=right)
    return results


def nilson_kuusk(paper: Paper, folder: Path) -> None:
    """Sections 3 and 5.1: Figures 1 and 3, and Tables 1 to 3."""
    cells = np.loadtxt(folder / "nilson_kuusk.csv", str, delimiter=",", skiprows=1)
    pool, held = (cells[cells[:, 0] == name, 1:].astype(float) for name in ("lhd150", "lhd100"))
    source = study.Splits(pool[:, :5], pool[:, 5], 100, test=(held[:, :5], held[:, 5]))
    results = compare(paper, "nilson-kuusk", {"Nilson–Kuusk": source}, methods=METHODS | EARLIER)
    flexible = results if paper.quick else results.where(method=list(METHODS)[2:])
    paper.table("table-1", flexible.paired_table("normalised_rmse"))
    paper.table("table-2", flexible.paired_table("coverage_error"))
    paper.table("table-3", results.mean_table("evaluations", digits=5))
    if not paper.quick:
        matern_hybrid(paper, source)
        readings(paper, pool, held)


def readings(paper: Paper, pool: np.ndarray, held: np.ndarray) -> None:
    """What else the paper could mean, for PowExp-Emp, which has no prior and no chain."""

    def splits(runs: np.ndarray, count: int, test: np.ndarray | None) -> study.Source:
        more = None if test is None else (test[:, :5], test[:, 5])
        return study.Splits(runs[:, :5], runs[:, 5], count, test=more)

    sources = {
        "100 of the 150": splits(pool, 100, held),
        "tested on the other 50 alone": splits(pool, 100, None),
        "100 of all 250": splits(np.vstack([pool, held]), 100, None),
        "75 of the 100": splits(held, 75, pool),
        "99 of the 100": splits(held, 99, pool),
    }
    model, mode = jgp.PRESETS["powexp-emp"]
    changes = {
        "as read": {},
        "Student t": {"predictor": "student"},
        "restricted": {"likelihood": "restricted", "predictor": "student"},
        "one power": {"kernel": kernels.PowerExponential(model.kernel.theta, 1.85)},
    }
    methods = {
        name: study.Fit(model=dataclasses.replace(model, **own), inference=mode)
        for name, own in changes.items()
    }
    results = paper.run("readings", sources, methods, 25)
    paper.table("readings", results.summary("normalised_rmse", "coverage_error"))


def matern_hybrid(paper: Paper, source: study.Source) -> None:
    """Why it covers less than in Table 2: long chains of both samplers, and δ treated otherwise."""
    model = jgp.PRESETS["matern-hybrid"].model

    def varied(inference: object, **changes: object) -> study.Fit:
        kernel = dataclasses.replace(model.kernel, **changes)
        changed = dataclasses.replace(model, kernel=kernel)
        return study.Fit("matern-hybrid", model=changed, inference=inference)

    methods = {
        "HMC": varied(Hybrid("derivatives", MCMC())),
        "Algorithm 1": varied(Hybrid("derivatives", MCMC(AdaptiveMetropolis()))),
        "δ = 1": varied(MCMC(), derivatives=1),
        "δ sampled": varied(MCMC(AdaptiveMetropolis())),
    }
    results = paper.run("matern-hybrid", {"Nilson–Kuusk": source}, methods, 25)
    columns = "normalised_rmse", "coverage", "coverage_error", "evaluations", "ess"
    paper.table("matern-hybrid", results.summary(*columns))


def volcano(paper: Paper, folder: Path) -> None:
    """Section 5.2: Figure 4 and Table 4."""
    runs = np.loadtxt(folder / "volcano.csv", delimiter=",", skiprows=1)
    outputs = {"√y": np.sqrt(runs[:, 2]), "log(y + 1)": np.log1p(runs[:, 2])}
    sources = {name: study.Splits(runs[:, :2], y, 25) for name, y in outputs.items()}
    compare(paper, "volcano", sources, repeats=100)


def permuted(
    problem: problems.Problem, n: int, make: Callable = design.latin_hypercube
) -> study.Source:
    base = make(n, problem.bounds, criterion="projections")
    test = design.latin_hypercube(TEST_POINTS, problem.bounds, criterion="random")
    return study.Simulations(problem, base, test, permute=True)


def codes(paper: Paper) -> None:
    """Sections 5.3 and 5.4: Figures 5 to 8."""
    compare(
        paper, "borehole", {f"borehole, n = {n}": permuted(problems.borehole, n) for n in (80, 200)}
    )
    designs = {"maximin": design.latin_hypercube, "GLHD": design.generalised_latin_hypercube}
    ptw = {
        f"PTW, {name}": permuted(problems.ptw_stand_in, 110, make) for name, make in designs.items()
    }
    compare(paper, "ptw", ptw)


def sample_paths(paper: Paper) -> None:
    """Section 5.5: Figures 9 to 11, with the θ of Table 5."""
    theta, cube = -np.diff(np.linspace(1, 0, 11) ** 3), [(0, 1)] * 10
    truths = {
        "SqExp paths": kernels.SquaredExponential(theta),
        "PowExp paths": kernels.PowerExponential(theta, 1.8),
        "Matérn paths": kernels.Matern(theta, 1),
    }
    hypercube = functools.partial(design.latin_hypercube, criterion="random")
    sites = functools.partial(hypercube, 100, cube), hypercube(TEST_POINTS, cube)
    sources = {
        name: study.SamplePaths(truth, *sites, bounds=cube) for name, truth in truths.items()
    }
    compare(paper, "paths", sources)


if __name__ == "__main__":
    paper = Paper("chen", __doc__, reads_data=True)
    if paper.options.data:
        nilson_kuusk(paper, paper.options.data)
        volcano(paper, paper.options.data)
    else:
        print("With no --data, the Nilson–Kuusk and volcano studies are left out.")
    codes(paper)
    sample_paths(paper)
