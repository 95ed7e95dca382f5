"""The default beside the best of 29 emulators, in Rumsey, Gibson, Francom and Morris's comparison.

The published scores were read to about 10% from Figure SM4 in github.com/knrumsey/duqling_results.
They are for the function without noise, and stop at 0.001 of its standard deviation, as ours do.

The functions' values come from github.com/reidmorris/duqling_py. The folder has a file NAME.npz for
each, with its standard deviation `sigma`, and arrays such as `clean-1000-x`, `clean-1000-y`,
`test-x` and `test-y`. The inputs lie in the unit cube.

`pbx9501.csv` has the columns `jacket`, six inputs, and `v1` to `v5`. Its runs are of a cylinder
test, from github.com/knrumsey/PBX9501 (Rumsey and others, LA-UR-23-33239).
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jgp

LEVELS = (np.arange(40) + 0.5) / 40
FLOOR = 0.001  # The published scores of functions stop here.
SETTINGS = "noisy-500", "clean-1000", "clean-5000"
# The best published CRPS: for a function, in each setting and over its standard deviation.
FUNCTIONS = {
    "Gfunction": (0.0879, 0.0079, 0.0057),
    "Gfunction12": (0.1801, 0.0699, 0.0467),
    "banana": (0.0175, 0.001, 0.001),
    "borehole": (0.0505, 0.001, 0.001),
    "cantilever_D": (0.1013, 0.0288, 0.0158),
    "circuit": (0.0439, 0.001, 0.001),
    "crater": (0.1101, 0.0317, 0.0226),
    "cube3": (0.2027, 0.106, 0.06),
    "cube3_rotate": (0.218, 0.1584, 0.1568),
    "dms_additive": (0.0411, 0.001, 0.001),
    "dms_harmonic": (0.0324, 0.001, 0.001),
    "foursquare": (0.1024, 0.0358, 0.0258),
    "friedman20": (0.057, 0.001, 0.001),
    "gamma_mix": (0.2917, 0.2272, 0.137),
    "grlee1": (0.06, 0.001, 0.001),
    "ignition": (0.116, 0.0367, 0.1341),
    "ishigami": (0.0467, 0.001, 0.001),
    "multivalley": (0.1468, 0.0179, 0.0099),
    "onehundred": (0.1584, 0.0505, 0.0108),
    "oo15": (0.1418, 0.001, 0.0078),
    "piston": (0.0776, 0.0024, 0.001),
    "robot": (0.2522, 0.1341, 0.0706),
    "squiggle": (0.1278, 0.0137, 0.001),
    "wingweight": (0.0814, 0.001, 0.0011),
}
METALS = {"gold": 0.000368, "nickel": 0.000075, "ss304": 0.000039, "uranium": 0.000218}


def crps(prediction: jgp.Prediction, y: np.ndarray) -> float:
    """Twice the mean pinball loss of the quantiles."""
    gaps = y - prediction.quantile(LEVELS)
    return 2 * np.mean(gaps * (LEVELS[:, None] - (gaps < 0)))


def functions(folder: Path, setting: str, names: list[str]) -> None:
    rows = []
    for name in names:
        with np.load(folder / f"{name}.npz") as case:
            x, y, new = case[f"{setting}-x"], case[f"{setting}-y"], case["test-x"]
            truth, spread = case["test-y"], case["sigma"]
        emulator = jgp.fit(x.astype(float), y, bounds=[(0, 1)] * x.shape[1])
        prediction = emulator.predict(new.astype(float), include_nugget=False)
        score, (low, high) = crps(prediction, truth) / spread, prediction.interval()
        ratio = max(score, FLOOR) / FUNCTIONS[name][SETTINGS.index(setting)]
        rows.append((ratio, np.mean((low <= truth) & (truth <= high))))
        print(f"| {name} | {score:.5f} | {ratio:.2f} | {rows[-1][1]:.3f} |", flush=True)
    ratios, coverages = np.transpose(rows)
    mean = np.exp(np.log(ratios).mean())
    print(f"Geometric mean {mean:.3f}, median {np.median(ratios):.2f}, worst {ratios.max():.2f}")
    print(f"Mean coverage {coverages.mean():.3f}, least {coverages.min():.3f}")


def metals(folder: Path) -> None:
    for metal, best in METALS.items():
        table = pd.read_csv(folder / "pbx9501.csv").query("jacket == @metal")
        x, y = table.iloc[:, 1:7].to_numpy(), table["v5"].to_numpy()
        folds = np.random.default_rng(0).permutation(len(y)) % 10 == np.arange(10)[:, None]
        score = np.mean(
            [crps(jgp.fit(x[~held], y[~held]).predict(x[held]), y[held]) for held in folds]
        )
        print(f"| {metal} | {score:.3g} | {score / best:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=[*SETTINGS, "metals"])
    parser.add_argument("folder", type=Path, help="holds the functions' files, or pbx9501.csv")
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jgp.JgpWarning)
    if arguments.suite == "metals":
        metals(arguments.folder)
    else:
        functions(arguments.folder, arguments.suite, arguments.functions)


if __name__ == "__main__":
    main()
