"""How often the verdict is right about the whole box, over fresh functions and kinds of design.

A fit is in truth good if its error is at most a tenth of the spread of the output over the box,
and its 95% intervals cover at least 0.8 of the box.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import families
import numpy as np
import pandas as pd
from scipy.stats import qmc

import jgp
from jgp.emulator.verdict import evidence_of, judge

SIZES = (32, 2), (80, 2), (80, 4)  # the most runs, and the inputs


def hypercube(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    return qmc.LatinHypercube(inputs, optimization="random-cd", rng=random).random(runs)


def scattered(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    return random.random((runs, inputs))


def grid(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    every = itertools.product(range(2, 13), repeat=inputs)
    levels = random.choice([own for own in every if 0.7 * runs <= np.prod(own) <= runs])
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))


def sweeps(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    """One input at a time, from one base point or from two."""
    bases = random.uniform(0.2, 0.8, (random.integers(1, 3), inputs))
    steps = np.linspace(0, 1, min(runs // bases.size, 20))[:, None]
    along = np.eye(inputs, dtype=bool)
    return np.vstack([np.where(one, steps, base) for base in bases for one in along])


def clusters(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    centres = hypercube(random, random.integers(3, runs // 4), inputs)
    offsets = random.normal(0, random.uniform(0.005, 0.04), (runs, inputs))
    return np.abs(1 - np.abs(1 - np.resize(centres, (runs, inputs)) - offsets))


def panel(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    """A row for each time step of each run."""
    steps = random.integers(5, 11)
    settings = np.repeat(hypercube(random, runs // steps, inputs - 1), steps, axis=0)
    return np.column_stack([settings, np.resize(np.linspace(0, 1, steps), len(settings))])


def together(random: np.random.Generator, runs: int, inputs: int) -> np.ndarray:
    x = hypercube(random, runs, inputs)
    x[:, 1] = x[:, 0] + random.choice([0, 0.02]) * random.standard_normal(runs)
    return x.clip(0, 1)


DESIGNS = hypercube, scattered, grid, sweeps, clusters, panel, together


def fits(seed: int, repeats: int) -> Iterator[tuple[dict, jgp.Emulator, np.ndarray, np.ndarray]]:
    """Each with its description, and new runs from all over the box. A fifth are noisy."""
    random = np.random.default_rng([3, seed])
    for (runs, inputs), design, _ in itertools.product(SIZES, DESIGNS, range(repeats)):
        family = random.choice(families.FAMILIES)
        simulator, x = family(random, inputs), design(random, runs, inputs)
        both = np.vstack([x, random.random((1024, inputs))])
        y, noise = simulator(both), 0.03 * (random.random() < 0.2)
        y += noise * y[len(x) :].std() * random.standard_normal(len(y))
        emulator = jgp.fit(x, y[: len(x)], bounds=[(0, 1)] * inputs, capacity=runs)
        row = {"design": design.__name__, "family": family.__name__, "runs": len(x)}
        yield row | {"inputs": inputs, "noise": noise}, emulator, both[len(x) :], y[len(x) :]


def outcome(emulator: jgp.Emulator, x: np.ndarray, y: np.ndarray) -> dict:
    prediction, evidence = emulator.predict(x), evidence_of(emulator)
    (low, high), validation = prediction.interval(), evidence.validation
    return {
        "grade": judge(emulator, evidence).grade,
        "left out": validation.rmse / y.std(),
        "stated": (validation.box or validation).rmse / y.std(),
        "error": np.sqrt(np.mean((prediction.mean - y) ** 2)) / y.std(),
        "coverage": np.mean((low <= y) & (y <= high)),
    }


def summary(rows: pd.DataFrame) -> pd.Series:
    called, good = rows["grade"] == "good", (rows["error"] <= 0.1) & (rows["coverage"] >= 0.8)
    wrong = (rows["coverage"] < 0.8) | (rows["error"] > 3 * rows["stated"])
    figures = {
        "fits": len(rows),
        "called good": called.sum(),
        "wrongly": (called & wrong).sum(),
        "in truth good": good.sum(),
        "called so": (called & good).sum(),
        "error/left out": (rows["error"] / rows["left out"]).median(),
        "error/stated": (rows["error"] / rows["stated"]).median(),
        "coverage": rows["coverage"].mean(),
    }
    return pd.Series(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the functions and the designs")
    parser.add_argument("--repeats", type=int, default=20, help="of each design at each size")
    parser.add_argument("--out", type=Path, default=Path("results/verdicts.csv"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = pd.DataFrame(row | outcome(*rest) for row, *rest in fits(options.seed, options.repeats))
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rows.to_csv(options.out, index=False, float_format="%.4g")
    both = pd.concat([rows, rows.assign(design="all")]).groupby("design", sort=False)
    print(both.apply(summary, include_groups=False).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
