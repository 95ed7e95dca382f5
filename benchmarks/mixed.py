"""Categories and uneven noise, each beside its peers. `published.py` describes the real runs."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from peers import scikit_learn

import jgp

# The mean, the noise's standard deviation, the inputs, the sites and the replicates at each
NOISY = {
    "Goldberg": (lambda x: 2 * np.sin(2 * np.pi * x[:, 0]), lambda x: 0.5 + x[:, 0], 1, 100, 1),
    "Yuan and Wahba": (
        lambda x: 2 * (np.exp(-30 * (x[:, 0] - 0.25) ** 2) + np.sin(np.pi * x[:, 0] ** 2)) - 2,
        lambda x: np.exp(np.sin(2 * np.pi * x[:, 0]) / 2) / 3,
        *(1, 40, 5),
    ),
    "a noisy corner": (
        lambda x: np.sin(5 * x[:, 0]) + x[:, 1] ** 2,
        lambda x: 0.02 + 0.6 * (x[:, 0] * x[:, 1]) ** 2,
        *(2, 60, 10),
    ),
}


def interval_score(low: np.ndarray, high: np.ndarray, y: np.ndarray) -> float:
    return np.mean(high - low + 40 * (np.maximum(low - y, 0) + np.maximum(y - high, 0)))


def noise(repeats: int) -> None:
    from hetgpy import hetGP

    print("| Problem | Interval score over hetgpy's: median | Worst | Coverage |")
    for name, (mean, spread, inputs, sites, replicates) in NOISY.items():
        ratios, covered, box = [], [], [(0, 1)] * inputs
        for seed in range(repeats):
            random = np.random.default_rng(seed)
            x = np.tile(jgp.design.latin_hypercube(sites, box, key=seed), (replicates, 1))
            new = random.random((4000, inputs))
            y, truth = (mean(own) + spread(own) * random.normal(size=len(own)) for own in (x, new))
            low, high = jgp.fit(x, y, bounds=box).predict(new).interval()
            (peer := hetGP()).mle(x, y, covtype="Matern5_2", settings={"trace": -1})
            found = peer.predict(new)
            reach = 1.96 * np.sqrt(found["sd2"] + found["nugs"])
            theirs = interval_score(found["mean"] - reach, found["mean"] + reach, truth)
            ratios.append(interval_score(low, high, truth) / theirs)
            covered.append(np.mean((low <= truth) & (truth <= high)))
        cells = f"{np.median(ratios):.3f} | {max(ratios):.3f} | {np.mean(covered):.3f}"
        print(f"| {name} | {cells} |", flush=True)


def smt(x: np.ndarray, y: np.ndarray, new: np.ndarray, kernel: str) -> np.ndarray:
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    levels = CategoricalVariable([str(level) for level in range(14)])
    space = DesignSpace([levels, *(FloatVariable(0, 1) for _ in range(6))])
    options = {"corr": "squar_exp", "print_global": False, "hyper_opt": "Cobyla", "n_start": 3}
    model = KRG(design_space=space, categorical_kernel=MixIntKernelType[kernel], **options)
    model.set_training_values(x, y)
    model.train()
    return model.predict_values(new).ravel()


def metals(folder: Path, repeats: int) -> None:
    table = pd.read_csv(folder / "pbx9501.csv")
    numbers, y, metal = table.iloc[:, 1:7], table["v5"].to_numpy(), table["jacket"].factorize()[0]
    unit = ((numbers - numbers.min()) / (numbers.max() - numbers.min())).to_numpy()
    hot, coded = np.hstack([np.eye(14)[metal], unit]), np.column_stack([metal, unit])
    for each, seed in ((each, seed) for each in (5, 10) for seed in range(repeats)):
        turn = table.sample(frac=1, random_state=seed).groupby("jacket").cumcount().sort_index()
        old, new = (turn < each).to_numpy(), (turn >= 450).to_numpy()
        validation = jgp.fit(table.iloc[old, :7], y[old]).validate(table.iloc[new, :7], y[new])
        apart = np.zeros(len(y))
        for own in metal == np.arange(14)[:, None]:
            fitted = jgp.fit(unit[old & own], y[old & own], bounds=[(0, 1)] * 6)
            apart[new & own] = fitted.predict(unit[new & own]).mean
        means = {
            "jgp": validation.mean,
            "separate": apart[new],
            "one-hot": scikit_learn(hot[old], y[old], 2.5, True)(hot[new])[0],
            **{name: smt(coded[old], y[old], coded[new], name) for name in ("GOWER", "CONT_RELAX")},
        }
        errors = {
            name: f"{np.sqrt(np.mean((own - y[new]) ** 2)):.5f}" for name, own in means.items()
        }
        print(f"{each} runs of each: {errors}, coverage {validation.coverage:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds pbx9501.csv")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.data:
        metals(arguments.data, arguments.repeats)
    else:
        noise(arguments.repeats)


if __name__ == "__main__":
    main()
