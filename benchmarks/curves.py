"""Joint fits: on curves, on a large field, and on the heavy-ion runs, which are then calibrated.

Those runs are from the examples of github.com/bandframework/surmise. `runs.csv` has `set`, the
inputs and the outputs, and `measured.csv` has `output`, `value` and `std`.
"""

import argparse
import resource
import warnings
from pathlib import Path

import numpy as np
import timing
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import jgp

TIMES = np.linspace(0, 1, 120)


def ringing(x: np.ndarray, t: np.ndarray = TIMES) -> np.ndarray:
    a, b, c = x.T[:, :, None]
    return (1 + a) * np.exp(-(1 + 3 * b) * t) * np.sin((8 + 8 * c) * t)


def pulse(x: np.ndarray) -> np.ndarray:
    a, b, c = x.T[:, :, None]
    return (1 + a) * np.exp(-(((TIMES - 0.25 - 0.5 * b) / (0.05 + 0.05 * c)) ** 2))


def heating(x: np.ndarray) -> np.ndarray:
    """A slab whose face is held warm. It was not looked at while the defaults were chosen."""
    a, b, c = x.T[:, :, None]
    orders = np.arange(1, 60, 2)[:, None, None] * np.pi / 2
    decays = np.exp(-(orders**2) * (0.2 + 2 * b) * (TIMES + 0.01))
    return (1 + a) * (1 - np.sum(2 / orders * np.sin(orders * (0.2 + 0.8 * c)) * decays, axis=0))


def resonance(x: np.ndarray) -> np.ndarray:
    """A response against frequency. It was not looked at either."""
    a, b, c = x.T[:, :, None]
    ratio = 2 * TIMES / (0.8 + 0.4 * b)
    return (1 + a) / np.hypot(1 - ratio**2, (0.2 + 0.4 * c) * ratio)


def shared_correlation(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """One Matérn correlation for all the outputs (Gu and Berger, 2016), by maximum likelihood."""
    centred = (y - y.mean(axis=0))[:, y.std(axis=0) > 0]

    def matern(logs: np.ndarray, points: np.ndarray) -> np.ndarray:
        t = cdist(points * np.exp(logs[1:]), x * np.exp(logs[1:]))
        return (1 + t + t**2 / 3) * np.exp(-t)

    def factor(logs: np.ndarray) -> tuple:
        return cho_factor(matern(logs, x) + np.exp(logs[0]) * np.eye(len(x)))

    def depth(logs: np.ndarray) -> float:
        squares = np.sum(centred * cho_solve(own := factor(logs), centred), axis=0)
        return np.log(np.diag(own[0])).sum() + len(x) / 2 * np.log(squares).mean()

    limits = [(-20, 0)] + [(-6, 4)] * x.shape[1]
    best = minimize(depth, np.r_[-5, np.zeros(x.shape[1])], bounds=limits, options={"eps": 1e-5}).x
    return y.mean(axis=0) + matern(best, new) @ cho_solve(factor(best), y - y.mean(axis=0))


def within(samples: np.ndarray, truth: np.ndarray) -> float:
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    return np.mean((low <= truth) & (truth <= high))


def curves(repeats: int) -> None:
    print("| Curve | Runs | Error | Shared | Coverage | Of the peak | Of the area | Least |")
    box, new = [(0, 1)] * 3, np.random.default_rng(0).random((200, 3))
    for simulate, runs in ((f, n) for f in (ringing, pulse, heating, resonance) for n in (32, 128)):
        rows, truth = [], simulate(new)
        for key in range(repeats):
            x = jgp.design.latin_hypercube(runs, box, key=key)
            emulator = jgp.fit(x, simulate(x), bounds=box, joint=True)
            means = emulator.predict(new).mean, shared_correlation(x, simulate(x), new)
            errors = [
                np.linalg.norm(own - truth) / np.linalg.norm(truth - truth.mean(0)) for own in means
            ]
            samples = emulator.sample(0, new, 400)
            held = [within(own(samples, axis=2), own(truth, axis=1)) for own in (np.max, np.sum)]
            rows.append([*errors, emulator.validate(new, truth).coverage, *held])
        cells = " | ".join(
            f"{value:.2g}" for value in (*np.median(rows, 0), np.array(rows)[:, 2:].min())
        )
        print(f"| {simulate.__name__} | {runs} | {cells} |", flush=True)


def field(outputs: int) -> None:
    x, new = np.split(np.random.default_rng(0).random((210, 3)), [200])
    y, truth = (
        np.vstack([ringing(row[None], np.linspace(0, 1, outputs)) for row in own])
        for own in (x, new)
    )
    for _ in ("cold", "warm"):
        found = []
        elapsed = timing.seconds(
            lambda found=found: found.append(jgp.fit(x, y, joint=True).validate(new, truth))
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{elapsed:.1f} s, {peak:.2f} GB at the peak; {found[0]}", flush=True)


def heavy_ion(folder: Path, trials: int) -> None:
    import pandas as pd
    from sklearn.decomposition import PCA
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    table, measured = (pd.read_csv(folder / f"{name}.csv") for name in ("runs", "measured"))
    x, y, old = (
        table.iloc[:, 1:18].to_numpy(),
        table.iloc[:, 18:].to_numpy(),
        table["set"] == "train",
    )
    box, found = np.column_stack([x.min(axis=0), x.max(axis=0)]), {}
    unit = (x - box[:, 0]) / np.ptp(box, axis=1)

    def with_jgp() -> tuple:
        found["emulator"] = jgp.fit(x[old], y[old], bounds=box, joint=True)
        prediction = found["emulator"].predict(x[~old])
        return prediction.mean, *prediction.interval()

    def with_scikit_learn() -> tuple:
        centre, spread, basis = y[old].mean(axis=0), y[old].std(axis=0), PCA(12)
        kernel = 1.0 * kernels.Matern(np.ones(17), (1e-2, 1e3), 2.5) + kernels.WhiteKernel(0.1)
        each = [
            GaussianProcessRegressor(kernel, normalize_y=True)
            .fit(unit[old], own)
            .predict(unit[~old], True)
            for own in basis.fit_transform((y[old] - centre) / spread).T
        ]
        means, stds = np.transpose(each, (1, 2, 0))
        mean = centre + spread * basis.inverse_transform(means)
        reach = 1.96 * spread * np.sqrt(stds**2 @ basis.components_**2)
        return mean, mean - reach, mean + reach

    def with_shared() -> tuple:
        return (shared_correlation(unit[old], y[old], unit[~old]),) * 3

    for method in [with_jgp] if trials else [with_jgp, with_jgp, with_scikit_learn, with_shared]:
        elapsed = timing.seconds(lambda method=method: found.update(answer=method()))
        mean, low, high = found["answer"]
        error = np.mean(np.sqrt(np.mean((mean - y[~old]) ** 2, axis=0)) / y[~old].std(axis=0))
        coverage = np.mean((low <= y[~old]) & (y[~old] <= high))
        print(
            f"{method.__name__}: {elapsed:.1f} s, error {error:.4f}, coverage {coverage:.3f}",
            flush=True,
        )

    emulator, std, held = found["emulator"], measured["std"].to_numpy(), []
    if not trials:
        print(
            timing.seconds(
                lambda: print(jgp.calibrate(emulator, measured["value"].to_numpy(), std))
            )
        )
    for key in range(0, 4 * trials, 4):  # The first test runs all lie near the middle of the box.
        inputs, outputs = x[~old][key], y[~old][key]
        observed = outputs + std * np.random.default_rng(key).normal(size=len(std))
        result = jgp.calibrate(emulator, observed, std, key=key)
        low, high = np.transpose(list(result.interval(0.9).values()))
        held.append(np.mean((low <= inputs) & (inputs <= high)))
        print(f"{key}: {held[-1]:.2f}, so far {np.mean(held):.3f}; {result.concerns}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="designs for each curve")
    parser.add_argument("--field", type=int, help="how many outputs")
    parser.add_argument("--data", type=Path, help="a folder with runs.csv and measured.csv")
    parser.add_argument("--trials", type=int, default=0, help="test runs to calibrate to")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(timing.describe())
    if arguments.data:
        heavy_ion(arguments.data, arguments.trials)
    elif arguments.field:
        field(arguments.field)
    else:
        curves(arguments.repeats)


if __name__ == "__main__":
    main()
