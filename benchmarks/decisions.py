"""Small probabilities and optima, each from a fixed budget of runs.

The peers need only NumPy, SciPy and themselves, so they can run in an environment of their own:

    python benchmarks/decisions.py probabilities
    python benchmarks/decisions.py optima --method jgp      (or botorch, or egobox)
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import qmc

Function = Callable[[np.ndarray], np.ndarray]
NORMAL = stats.norm()


class Event(NamedTuple):
    """The probability that g is negative."""

    g: Function
    laws: Sequence[object]
    budget: int
    truth: float


def four_branches(x: np.ndarray) -> np.ndarray:
    across, along = x[:, 0] - x[:, 1], np.abs(x.sum(axis=1))
    return np.minimum(3 + across**2 / 10 - along / np.sqrt(2), 7 / np.sqrt(2) - np.abs(across))


def oscillator(x: np.ndarray) -> np.ndarray:
    mass, stiffness, reach, force, duration = x[:, 0], x[:, 1] + x[:, 2], *x[:, 3:].T
    swing = np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * reach - np.abs(2 * force / stiffness * swing)


def oscillator_laws(force: float, spread: float) -> list[object]:
    means, spreads = [1, 1, 0.1, 0.5, force, 1], [0.05, 0.1, 0.01, 0.05, spread, 0.2]
    return list(map(stats.norm, means, spreads))


# The first four are those of Echard et al. (2011, 2013). The others have closed forms.
EVENTS = {
    "four branches": Event(four_branches, [NORMAL] * 2, 70, 2.223e-3),
    "hat": Event(
        lambda x: (x[:, 0] - 2) ** 2 / 2 - 1.5 * (x[:, 1] - 5) ** 3 - 3, [NORMAL] * 2, 26, 2.87e-5
    ),
    "oscillator": Event(oscillator, oscillator_laws(1, 0.2), 45, 2.86e-2),
    "rare oscillator": Event(oscillator, oscillator_laws(0.45, 0.075), 67, 1.51e-8),
    "product of loads": Event(
        lambda x: 20 - x.prod(axis=1),
        [stats.lognorm(0.3)] * 5,
        40,
        NORMAL.sf(np.log(20) / 0.3 / np.sqrt(5)),
    ),
    "corner": Event(lambda x: np.tanh(2.8 - x.sum(axis=1)), [(0, 1)] * 3, 30, 0.2**3 / 6),
}
TUNED_EVENTS = 4


class Landscape(NamedTuple):
    f: Function
    box: Sequence[tuple[float, float]]
    budget: int
    least: float


def branin(x: np.ndarray) -> np.ndarray:
    valley = x[:, 1] - 5.1 * (x[:, 0] / (2 * np.pi)) ** 2 + 5 * x[:, 0] / np.pi - 6
    return valley**2 + (10 - 1.25 / np.pi) * np.cos(x[:, 0]) + 10


def goldstein_price(x: np.ndarray) -> np.ndarray:
    total, gap = x.sum(axis=1), x @ [2, -3]
    first = 1 + (total + 1) ** 2 * (19 - 14 * total + 3 * total**2)
    return first * (30 + gap**2 * (18 - 16 * gap + 3 * gap**2))


def hartmann(rates: list[list[float]], centres: list[list[float]]) -> Function:
    def f(x: np.ndarray) -> np.ndarray:
        squares = np.sum(rates * (x[:, None] - np.divide(centres, 1e4)) ** 2, axis=2)
        return -np.exp(-squares) @ [1, 1.2, 3, 3.2]

    return f


HARTMANN_6 = hartmann(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)
HARTMANN_3 = hartmann(
    [[3, 10, 30], [0.1, 10, 35]] * 2,
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)


def camel(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b + 4 * b**2 * (b**2 - 1)


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def ackley(x: np.ndarray) -> np.ndarray:
    bowl, ripples = np.sqrt(np.mean(x**2, axis=1)), np.mean(np.cos(2 * np.pi * x), axis=1)
    return 20 + np.e - 20 * np.exp(-bowl / 5) - np.exp(ripples)


LANDSCAPES = {
    "Branin": Landscape(branin, [(-5, 10), (0, 15)], 30, 0.39788736),
    "Goldstein-Price": Landscape(goldstein_price, [(-2, 2)] * 2, 40, 3.0),
    "Hartmann 6": Landscape(HARTMANN_6, [(0, 1)] * 6, 80, -3.32236801),
    "Hartmann 3": Landscape(HARTMANN_3, [(0, 1)] * 3, 30, -3.86277979),
    "six-hump camel": Landscape(camel, [(-3, 3), (-2, 2)], 30, -1.03162845),
    "Rosenbrock": Landscape(rosenbrock, [(-2, 2)] * 3, 40, 0.0),
    "Ackley": Landscape(ackley, [(-4, 6)] * 3, 40, 0.0),
    "Styblinski-Tang": Landscape(
        lambda x: np.sum(x**4 - 16 * x**2 + 5 * x, axis=1) / 2, [(-5, 5)] * 3, 40, -117.49849711
    ),
}
TUNED_LANDSCAPES = 2


def probabilities(names: Sequence[str], keys: range) -> None:
    """Each loop is also judged as if it had stopped after a third, and two thirds, of its runs."""
    import jgp

    for name in names:
        g, laws, budget, truth = EVENTS[name]
        ratios, held = np.zeros((2, len(keys), 3))
        for row, key in enumerate(keys):
            last = jgp.explore(g, laws, budget, key, criterion="contour", threshold=0)
            for column, runs in enumerate([budget // 3, 2 * budget // 3, budget]):
                x, y = last.x[:runs], last.y[:runs]
                found = jgp.fit(x, y, None, laws, key, capacity=budget).propagate(key=key)
                estimate = found.probability(below=0)
                low, high = estimate.interval()
                ratios[row, column] = estimate.mean / truth
                held[row, column] = (
                    low <= 1.005 * truth and 0.995 * truth <= high
                )  # It has 3 digits.
        worst = ratios[np.abs(ratios[:, -1] - 1).argmax(), -1]
        print(
            f"{name:<18} {'tuned on' if name in [*EVENTS][:TUNED_EVENTS] else 'held out'}: "
            f"ratio {np.median(ratios[:, -1]):.3f} (worst {worst:.3f}), "
            f"intervals held {held.sum(axis=0).astype(int)} of {len(keys)}",
            flush=True,
        )


def start(problem: Landscape, key: int) -> np.ndarray:
    """For the peers: as many runs as jgp starts with."""
    inputs = len(problem.box)
    runs = min(max(problem.budget // 4, inputs + 3), 10 * inputs)
    unit = qmc.LatinHypercube(inputs, optimization="random-cd", rng=key).random(runs)
    return qmc.scale(unit, *np.transpose(problem.box))


def by_jgp(problem: Landscape, key: int) -> np.ndarray:
    import jgp

    return jgp.explore(problem.f, problem.box, problem.budget, key, criterion="minimum").y


def by_botorch(problem: Landscape, key: int) -> np.ndarray:
    import torch
    from botorch import fit_gpytorch_mll
    from botorch.acquisition.logei import qLogNoisyExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(key)
    x, box = torch.tensor(start(problem, key)), torch.tensor(problem.box, dtype=torch.double).T
    while len(x) < problem.budget:
        y = -torch.tensor(problem.f(x.numpy()))[:, None]
        model = SingleTaskGP(x, y, input_transform=Normalize(x.shape[1], bounds=box))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        improvement = qLogNoisyExpectedImprovement(model, x)
        x = torch.vstack([x, optimize_acqf(improvement, box, 1, 10, 512)[0]])
    return problem.f(x.numpy())


def by_egobox(problem: Landscape, key: int) -> np.ndarray:
    import egobox

    first = start(problem, key)
    search = egobox.Egor([[float(low), float(high)] for low, high in problem.box], x_doe=first)
    steps = problem.budget - len(first)
    found = search.minimize(lambda x: problem.f(x)[:, None], max_iters=steps, seed=key)
    return getattr(found, "result", found).y_doe[: problem.budget, 0]


def optima(method: str, names: Sequence[str], keys: range) -> None:
    """The gap between the best run and the least value. The median time has no compilation."""
    for name in names:
        problem, gaps, seconds = LANDSCAPES[name], [], []
        for key in keys:
            began = time.perf_counter()
            y = globals()[f"by_{method}"](problem, key)
            seconds.append((time.perf_counter() - began) / (len(y) - len(start(problem, key))))
            gaps.append(np.min(y) - problem.least)
        print(
            f"{name:<18} {'tuned on' if name in [*LANDSCAPES][:TUNED_LANDSCAPES] else 'held out'}: "
            f"{method} gap {np.median(gaps):.2g} (worst {max(gaps):.2g}), "
            f"{np.median(seconds):.2f} s a step",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["probabilities", "optima"])
    parser.add_argument("--method", choices=["jgp", "botorch", "egobox"], default="jgp")
    parser.add_argument("--problems", nargs="+", help="by name; the default is all")
    parser.add_argument("--keys", type=int, nargs=2, default=(0, 5), metavar=("FIRST", "END"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.task == "optima":
        optima(options.method, options.problems or [*LANDSCAPES], range(*options.keys))
    else:
        probabilities(options.problems or [*EVENTS], range(*options.keys))
