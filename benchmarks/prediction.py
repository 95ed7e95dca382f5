"""The default's predictions and its surrogate, in time over scikit-learn's, on one core.

There is one case for each size of the scorecard, up to 150 runs.
"""

import argparse
import multiprocessing
import resource
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import timing

timing.use_one_core()

import families
import numpy as np
import pandas as pd
import peers
import real_runs
import simulators

import jgp

MANY = 20_000


def measure(split: simulators.Split) -> dict[str, float]:
    x, y, x_test, y_test = split
    emulator, peer = jgp.fit(x, y, bounds=[(0, 1)] * x.shape[1]), peers.PEERS["sklearn"](x, y)
    surrogate, many = emulator.surrogate(), np.random.default_rng(0).random((MANY, x.shape[1]))
    pairs = {
        "intervals": (lambda: emulator.predict(many).interval(), lambda: peer(many)),
        "one point": (
            lambda: [emulator.predict(point[None]).interval() for point in many[:30]],
            lambda: [peer(point[None]) for point in many[:30]],
        ),
        "surrogate": (lambda: surrogate(many), lambda: peer(many, return_std=False)),
    }
    times = {name: timing.best_seconds(dict(enumerate(pair)), 3) for name, pair in pairs.items()}
    row = {name: own[0] / own[1] for name, own in times.items()}
    errors = [
        np.linalg.norm(mean - y_test) for mean in (surrogate(x_test), emulator.predict(x_test).mean)
    ]
    return row | {"its error": errors[0] / errors[1]}


def gigabytes(path: str, query: str) -> float:
    """The peak of a whole process that loads an emulator, and is asked for a million points."""
    emulator = jgp.load(path)
    x = np.random.default_rng(0).random((10**6, emulator.x.shape[1]))
    emulator.surrogate()(x) if query == "surrogate" else emulator.predict(x).interval()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def memory() -> None:
    x, y, _, _ = simulators.formulas()["borehole-80"](0)
    context = multiprocessing.get_context(
        "forkserver"
    )  # A child of this process inherits its peak.
    with tempfile.TemporaryDirectory() as folder:
        jgp.fit(x, y).save(path := f"{folder}/borehole.jgp")
        for query in "surrogate", "intervals":
            with ProcessPoolExecutor(1, context) as pool:
                peak = pool.submit(gigabytes, path, query).result()
            print(f"A million points, {query}: {peak:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real runs; without it, none")
    parser.add_argument("--seed", type=int, default=1, help="of the fresh functions")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = families.fresh(options.seed) | (real_runs.real(options.data) if options.data else {})
    splits = {name: case(0) for name, case in cases.items()}
    sizes = {split.x.shape: name for name, split in splits.items() if len(split.y) <= 150}
    rows = {(name, *size): measure(splits[name]) for size, name in sorted(sizes.items())}
    table = pd.DataFrame(rows).T
    print(timing.describe("scikit-learn"), table.to_string(float_format="{:.3f}".format), sep="\n")
    print(pd.DataFrame({"geometric mean": np.exp(np.log(table).mean()), "worst": table.max()}).T)
    memory()


if __name__ == "__main__":
    main()
