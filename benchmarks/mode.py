"""A warm one-start maximum likelihood fit, and a prediction of 100,000 points, beside libKriging.

The runs are of the borehole function. One NumPy function scores both libraries' estimates.
"""

import argparse

import timing

timing.use_one_core()

import numpy as np
import plain
from pylibkriging import Kriging
from scipy.stats import qmc

import jgp

# libKriging's name: jgp's factor, its θ from libKriging's range, and its value at θ and |h|.
FAMILIES = {
    "gauss": (jgp.kernels.SquaredExponential(), lambda length: 0.5 / length**2, plain.gaussian),
    "matern5_2": (jgp.kernels.Matern(), lambda length: 5**0.5 / length, plain.matern),
}


def measure(family: str, runs: int, points: int) -> str:
    factor, to_theta, correlation = FAMILIES[family]
    x = np.asfortranarray(qmc.LatinHypercube(8, rng=0).random(runs))
    x_new = np.asfortranarray(np.random.default_rng(1).random((points, 8)))
    y = jgp.problems.borehole(qmc.scale(x, *jgp.problems.borehole.bounds.T))
    model = jgp.Model(factor, likelihood="profile", predictor="normal")
    one_start, fitted = jgp.inference.Mode(1, use_prior=False), {}

    def ours() -> None:
        fitted["jgp"] = jgp.fit(x, y, bounds=[(0, 1)] * 8, model=model, inference=one_start)

    def theirs() -> None:
        fitted["libKriging"] = Kriging(y, x, family, objective="LL")

    def predict() -> object:
        prediction = fitted["jgp"].predict(x_new)
        return prediction.mean, prediction.std

    def their_predict() -> object:
        # It reserves a square matrix of the points, so it cannot take them all at once.
        chunks = map(np.asfortranarray, np.array_split(x_new, -(-points // 500)))
        return [fitted["libKriging"].predict(chunk, True, False, False) for chunk in chunks]

    rounds = 5 if runs < 500 else 1
    fits = timing.best_seconds({"jgp": ours, "peer": theirs}, rounds)
    predictions = timing.best_seconds({"jgp": predict, "peer": their_predict}, min(rounds, 2))
    thetas = fitted["jgp"].draws["theta"][0, 0], to_theta(np.ravel(fitted["libKriging"].theta()))
    first, second = (plain.profile_likelihood(x, y, theta, correlation) for theta in thetas)
    cells = [f"{time:.3g}" for time in (*fits.values(), *predictions.values())]
    return f"| {family} | {runs} | {' | '.join(cells)} | {first - second:+.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[80, 200, 800])
    parser.add_argument("--points", type=int, default=100_000)
    arguments = parser.parse_args()
    print(timing.describe("pylibkriging"))
    print("| Kernel | n | Fit, s | libKriging | Predict, s | libKriging | Log likelihood gained |")
    for family in FAMILIES:
        for runs in arguments.runs:
            print(measure(family, runs, arguments.points), flush=True)


if __name__ == "__main__":
    main()
