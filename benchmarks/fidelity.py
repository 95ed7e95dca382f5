"""What cheaper versions of a simulator, and its gradients, are worth to jgp and to SMT.

None of these cases was in view while the methods were written. Everything runs on one core.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import timing

timing.use_one_core()

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import qmc

import jgp

Array = np.ndarray
Function = Callable[[Array], Array]
Forecast = tuple[Array, Array, Array]  # the mean, and the ends of a 95% interval


class Case(NamedTuple):
    x: Array
    y: Array
    x_test: Array
    y_test: Array
    cheap: tuple[Array, Array] | None = None
    gradients: Array | None = None


def pendulum(x: Array, steps: int = 400) -> Array:
    """The angle of a damped pendulum after two seconds, by the semi-implicit Euler method."""
    angle, speed, step = 0.3 + 1.7 * x[:, 0], x[:, 1] - 0.5, 2 / steps
    for _ in range(steps):
        speed = speed - step * ((2 + 5 * x[:, 2]) * np.sin(angle) + (0.1 + x[:, 3]) * speed)
        angle = angle + step * speed
    return angle


def wall(x: Array, cells: int = 256) -> Array:
    """The heat that crosses a wall with an insulating layer, by the midpoint rule."""
    depth, (place, width, strength) = (np.arange(cells) + 0.5) / cells, x.T[..., None]
    layer = np.exp(-(((depth - 0.2 - 0.6 * place) / (0.08 + 0.2 * width)) ** 2))
    return 1 / np.mean((1 + depth) * np.exp(3 * strength * layer), axis=1)


def park(x: Array) -> Array:
    """Park's first function, as in Xiong, Qian and Wu (2013), which has the next one too."""
    a, b, c, d = x.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def cheap_park(x: Array) -> Array:
    a, b, c, _ = x.T
    return (1 + np.sin(a) / 10) * park(x) - 2 * a + b**2 + c**2 + 0.5


def wave(x: Array) -> Array:
    """With the cheap level sin(8πx), the bent relation of Perdikaris and others (2017)."""
    return (x[:, 0] - 2**0.5) * np.sin(8 * np.pi * x[:, 0]) ** 2


def circuit(x: Array) -> Array:
    """The voltage of an amplifier's midpoint (Ben-Ari and Steinberg, 2007)."""
    low, high = np.array([[50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]])
    first, second, feedback, upper, lower, gain = (low + (high - low) * x).T
    load = gain * (lower + 9)
    base = (12 * second / (first + second) + 0.74) * load + 11.35 * feedback
    return (base + 0.74 * feedback * load / upper) / (load + feedback)


def peaks(x: Array) -> Array:
    centres = np.array([[0.3, 0.3, 0.6], [0.8, 0.6, 0.3]])[:, None]
    return jnp.exp(-7 * ((x - centres) ** 2).sum(axis=-1)).T @ np.array([1.0, -0.7])


def hypercube(inputs: int, runs: int, seed: int) -> Array:
    return qmc.LatinHypercube(inputs, rng=seed).random(runs)


def two_levels(f: Function, cheap: Function, inputs: int, few: int, many: int, seed: int) -> Case:
    sizes = (few, seed), (many, seed + 10), (500, 99)
    x, low, new = (hypercube(inputs, *size) for size in sizes)
    return Case(x, f(x), new, f(new), cheap=(low, cheap(low)))


def differentiated(f: Function, inputs: int, runs: int, noise: float, seed: int) -> Case:
    x, new = hypercube(inputs, runs, seed), hypercube(inputs, 500, 99)
    with jax.enable_x64(True):
        y, y_test, slopes = map(np.asarray, (f(x), f(new), jax.grad(lambda x: f(x).sum())(x)))
    slopes = slopes * (1 + noise * np.random.default_rng(seed).normal(size=x.shape))
    return Case(x, y, new, y_test, gradients=slopes)


CASES = {
    "pendulum, 8 + 60": (two_levels, pendulum, functools.partial(pendulum, steps=10), 4, 8, 60),
    "wall, 6 + 40": (two_levels, wall, functools.partial(wall, cells=5), 3, 6, 40),
    "Park, 6 + 40": (two_levels, park, cheap_park, 4, 6, 40),
    "a folded relation, 14 + 50": (
        two_levels,
        wave,
        lambda x: np.sin(8 * np.pi * x[:, 0]),
        1,
        14,
        50,
    ),
    "useless cheap runs, 20 + 40": (two_levels, wall, lambda x: np.cos(x @ [7, -5, 3]), 3, 20, 40),
    "circuit with gradients, 10": (differentiated, circuit, 6, 10, 0.0),
    "peaks with gradients 5% off, 20": (differentiated, peaks, 3, 20, 0.05),
}


def with_smt(case: Case) -> Forecast:
    from smt.applications.mfk import MFK
    from smt.surrogate_models import GEKPLS

    inputs = case.x.shape[1]
    if case.cheap:
        model = MFK(theta0=[1.0] * inputs, print_global=False)
        model.set_training_values(*case.cheap, name=0)
    else:
        box = np.tile([0.0, 1.0], (inputs, 1))
        model = GEKPLS(theta0=[1e-2] * 2, n_comp=2, extra_points=2, xlimits=box, print_global=False)
    model.set_training_values(case.x, case.y)
    for index in range(0 if case.gradients is None else inputs):
        model.set_training_derivatives(case.x, case.gradients[:, [index]], index)
    model.train()
    mean = model.predict_values(case.x_test).ravel()
    half = 1.96 * np.sqrt(model.predict_variances(case.x_test).ravel().clip(0))
    return mean, mean - half, mean + half


def with_jgp(case: Case) -> Forecast:
    x, y, box = case.x, case.y, [(0, 1)] * case.x.shape[1]
    if case.cheap:
        levels = np.repeat([0, 1], [len(case.cheap[1]), len(y)])
        x, y = np.column_stack([np.vstack([case.cheap[0], x]), levels]), np.append(case.cheap[1], y)
        box.append(jgp.inputs.Fidelity([0, 1]))
    prediction = jgp.fit(x, y, bounds=box, gradients=case.gradients).predict(case.x_test)
    return prediction.mean, *prediction.interval()


METHODS = {"jgp": with_jgp, "plain": lambda case: with_jgp(Case(*case[:4])), "SMT": with_smt}


def score(method: str, case: Case) -> dict[str, float]:
    start = time.perf_counter()
    mean, low, high = METHODS[method](case)
    return {
        "error": np.sqrt(np.mean((mean - case.y_test) ** 2)) / case.y_test.std(),
        "coverage": np.mean((low <= case.y_test) & (case.y_test <= high)),
        "seconds": time.perf_counter() - start,
    }


def accuracy(seeds: int) -> None:
    """Medians over the designs, so the first one's compilation does not count."""
    for name, (make, *arguments) in CASES.items():
        cases = [make(*arguments, seed) for seed in range(seeds)]
        rows = {one: pd.DataFrame(score(one, case) for case in cases).median() for one in METHODS}
        print(
            f"\n{name}\n{pd.DataFrame(rows).T.to_string(float_format='{:.3g}'.format)}", flush=True
        )


def cost(seeds: int) -> None:
    """`jgp.explore` on the pendulum, with and without a level that costs a twentieth."""
    box, new = [(0, 1)] * 4, hypercube(4, 500, 99)

    def simulate(x: Array) -> Array:
        return pendulum(x, 400 if x[0, 4] else 20)

    levels = [*box, jgp.inputs.Fidelity([0, 1], costs=[1, 20])]
    for f, ranges, budget in (simulate, levels, 12), (pendulum, box, 24), (pendulum, box, 32):
        fits = (jgp.explore(f, ranges, budget, key, progress=False) for key in range(seeds))
        errors = [one.validate(new, pendulum(new)).normalised_rmse for one in fits]
        print(
            f"{len(ranges) - 3} level(s), cost {budget}: errors {np.round(errors, 4)}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["accuracy", "cost"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    {"accuracy": accuracy, "cost": cost}[options.measure](options.seeds)
