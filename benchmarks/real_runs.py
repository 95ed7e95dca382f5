"""Cases from real tables of runs, in the folder that docs/benchmarks.md describes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from simulators import Case, Split

MOST_TESTED = 500
# The table, its output, and the runs to fit.
FIELD = [
    ("crash_box", "Peak_Impact_Force_KN", 30),
    ("crash_box", "Deformation_CB_mm", 30),
    ("rod_ejection", "max_power", 40),
    ("rod_ejection", "burst_width", 40),
    ("mit_reactor", "B_1", 60),
    ("microreactor", "k", 80),
    ("microreactor", "fluxQ1", 80),
    ("lattice_xs", "k", 80),
    ("naca0012_gradients", "Drag", 150),
    ("genie_climate", "SAT", 150),
    ("rod_ejection", "max_power", 500),
    ("rod_ejection", "burst_width", 500),
    ("microreactor", "k", 500),
    ("microreactor", "fluxQ1", 500),
    ("mit_reactor", "B_1", 500),
]
# These have their inputs first, after a column that is not one.
OTHERS = [
    ("irsn5d", 5, "keff", 50),
    ("nilson_kuusk", 5, "y", 100),
    ("diamond", 13, "casualties_day2", 120),
]


def subsets(inputs: pd.DataFrame, output: pd.Series, runs: int) -> Case:
    """Random runs to fit, and others to test on."""
    x, y = inputs.to_numpy(float), output.to_numpy(float)
    x = (x - x.min(0)) / np.ptp(x, axis=0)

    def split(repeat: int) -> Split:
        rows = np.random.default_rng(repeat).permutation(len(y))[: runs + MOST_TESTED]
        return Split(x[rows[:runs]], y[rows[:runs]], x[rows[runs:]], y[rows[runs:]])

    return split


def real(folder: Path) -> dict[str, Case]:
    index, cases = json.loads((folder / "field" / "index.json").read_text()), {}
    for name, inputs, output, runs in OTHERS:
        table = pd.read_csv(folder / f"{name}.csv")
        cases[f"{name} {runs}"] = subsets(table.iloc[:, 1 : 1 + inputs], table[output], runs)
    for name, output, runs in FIELD:
        table = pd.read_csv(folder / "field" / f"{name}.csv")
        case = subsets(table[index[name]["inputs"]], table[output], runs)
        cases[f"{name} {output} {runs}"] = case
    return cases
