"""The default maximin Latin hypercube beside OpenTURNS' 50,000-step annealing.

    python benchmarks/design.py

Prints a Markdown table: the least distance on the unit cube, and the time of one call.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import pdist

from jgp.design import latin_hypercube

Method = Callable[[int, int, int], np.ndarray]

TARGETS = {(80, 8): 0.80, (200, 8): 0.66}
LARGE, LARGE_SECONDS = (2000, 20), 60


def ours(n: int, d: int, seed: int) -> np.ndarray:
    return latin_hypercube(n, [(0, 1)] * d, key=seed)


def load_openturns() -> Method:
    import openturns as ot

    def anneal(n: int, d: int, seed: int) -> np.ndarray:
        ot.RandomGenerator.SetSeed(seed)
        experiment = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(0, 1)] * d), n, True)
        cooling = ot.GeometricProfile(10.0, 0.999, 50_000)
        search = ot.SimulatedAnnealingLHS(experiment, ot.SpaceFillingPhiP(50), cooling)
        return np.array(search.generate())

    return anneal


def measure(name: str, method: Method, n: int, d: int, repeats: int) -> tuple[float, float]:
    """Print a row, and return the worst least distance and the median time."""
    distances, seconds = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        x = method(n, d, seed)
        seconds.append(time.perf_counter() - start)
        distances.append(pdist(x).min())
        if np.any(np.arange(n) != np.sort(np.floor(x * n), axis=0).T):
            raise SystemExit(f"{name} did not give a Latin hypercube.")
    print(
        f"| {n} | {d} | {name} | {np.median(distances):.3f} | {min(distances):.3f} "
        f"| {seconds[0]:.2f} | {np.median(seconds):.2f} |",
        flush=True,
    )
    return min(distances), float(np.median(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="only the smallest size")
    options = parser.parse_args()
    peer, missed = load_openturns(), []
    print("| n | d | Method | Least distance, median | Worst | First call, s | Median, s |")
    print("|---" * 7 + "|")
    for size, target in list(TARGETS.items())[: 1 if options.quick else None]:
        distance, seconds = measure("jgp", ours, *size, options.repeats)
        if distance < target:
            missed.append(f"{size}: the least distance is below {target}.")
        if seconds >= measure("OpenTURNS", peer, *size, options.repeats)[1]:
            missed.append(f"{size}: OpenTURNS was quicker.")
    if not options.quick and measure("jgp", ours, *LARGE, 1)[1] > LARGE_SECONDS:
        missed.append(f"{LARGE}: more than {LARGE_SECONDS} s.")
    if missed:
        raise SystemExit("\n".join(missed))


if __name__ == "__main__":
    main()
