"""Fits a second in a study, beside loops over other libraries: python benchmarks/study.py

Each replicate permutes the columns of one 80-run maximin design for the borehole function, fits a
squared-exponential model by maximum likelihood, and predicts 1,000 points with their uncertainty.
Each line is measured in a process of its own. jgp uses the default JAX device, and writes a ledger.
"""

import argparse
import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from operator import itemgetter

import numpy as np
from plain import profile_likelihood

import jgp

Array = np.ndarray
Fitted = tuple[Array, Array]  # θ on the unit cube, and the predicted means


def scikit_learn(x: Array, y: Array, x_test: Array, as_jgp: bool = False) -> Fitted:
    """With its defaults, or with the number of starts and the least θ of jgp's preset."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel, starts = 1.0 * kernels.RBF(np.ones(8)), 1
    if as_jgp:
        model, inference = jgp.PRESETS["sqexp-emp"]
        lengths, starts = (1e-2, (0.5 / model.kernel.theta.support[0]) ** 0.5), inference.starts
        kernel = kernels.ConstantKernel(1.0, (1e-5, 1e8)) * kernels.RBF(np.ones(8), lengths)
    options = {"normalize_y": True, "n_restarts_optimizer": starts - 1, "random_state": 0}
    fitted = GaussianProcessRegressor(kernel, **options).fit(x, y)
    return 0.5 / fitted.kernel_.k2.length_scale**2, fitted.predict(x_test, return_std=True)[0]


def gpmp(x: Array, y: Array, x_test: Array) -> Fitted:
    import gpmp as gp

    def constant(points: Array, mean: Array) -> Array:
        return mean * gp.num.ones((len(points), 1))

    model = gp.Model(constant, gp.kernel.squared_exponential_covariance, meantype="parameterized")
    model, _ = gp.kernel.select_parameters_sigma2_rho_constant_mean_with_ml(model, x, y, info=True)
    return np.exp(2 * np.asarray(model.covparam[1:])), model.predict(x, y, x_test)[0]


def libkriging(x: Array, y: Array, x_test: Array) -> Fitted:
    from pylibkriging import Kriging

    fitted = Kriging(y, np.asfortranarray(x), "gauss", objective="LL")
    mean = fitted.predict(np.asfortranarray(x_test), True, False, False)[0]
    return 0.5 / np.ravel(fitted.theta()) ** 2, np.ravel(mean)


PEERS: dict[str, Callable[[Array, Array, Array], Fitted]] = {
    "scikit-learn, jgp's starts and range": lambda *runs: scikit_learn(*runs, as_jgp=True),
    "scikit-learn, defaults (one start)": scikit_learn,
    "gpmp": gpmp,
    "libKriging": libkriging,
}


@functools.cache
def source() -> "jgp.study.Source":
    borehole = jgp.problems.borehole
    design = jgp.design.latin_hypercube(80, borehole.bounds, progress=False)
    return jgp.study.Simulations(borehole, design, 1000, permute=True)


def replicates(count: int) -> "Iterator[tuple[np.ndarray, ...]]":
    """The study's own replicates, on the unit cube."""
    from jgp.study.tasks import Stream

    stream, (low, high) = Stream(source(), "borehole", (0, 0)), jgp.problems.borehole.bounds.T
    for repeat in range(count):
        x, y, x_test, y_test, _ = stream.draw(repeat).drawn
        yield (x - low) / (high - low), y, (x_test - low) / (high - low), y_test


def measure_jgp(repeats: int) -> dict[str, object]:
    import jax

    method = jgp.study.Fit("sqexp-emp", record=lambda fit: {"theta": fit.draws["theta"][0, 0]})
    sources = {"borehole": source()}
    start = time.perf_counter()
    # An accelerator compiles for its batch size, which follows the number of repeats.
    jgp.study.run(sources, method, 2 if jax.default_backend() == "cpu" else repeats)
    first = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        results = jgp.study.run(sources, method, repeats, ledger=f"{folder}/rows.jsonl")
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    thetas = np.column_stack([results[f"theta_{index + 1}"] for index in range(8)])
    pairs = zip(replicates(repeats), thetas, strict=True)
    return {
        "seconds": seconds,
        "likelihoods": [profile_likelihood(*runs[:2], theta) for runs, theta in pairs],
        "errors": results["normalised_rmse"].tolist(),
        "first": first,
        "megabytes": peak,
        "device": f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}",
    }


def measure_peer(name: str, repeats: int) -> dict[str, object]:
    warnings.simplefilter("ignore")
    data = list(replicates(repeats))
    PEERS[name](*data[0][:3])  # Imports are not timed.
    start = time.perf_counter()
    fits = [PEERS[name](*runs[:3]) for runs in data]
    seconds, likelihoods, errors = time.perf_counter() - start, [], []
    for (x, y, _, y_test), (theta, mean) in zip(data, fits, strict=True):
        likelihoods.append(profile_likelihood(x, y, theta))
        errors.append(np.linalg.norm(mean - y_test) / np.linalg.norm(y.mean() - y_test))
    return {"seconds": seconds, "likelihoods": likelihoods, "errors": errors}


def measure(name: str, repeats: int, cores: int) -> dict[str, object]:
    """Run one measurement in a process that is held to the given number of cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    output = subprocess.run(
        [sys.executable, __file__, "--only", name, "--repeats", str(repeats)],
        env=os.environ | ({} if name == "jgp" else {"JAX_PLATFORMS": "cpu"}),
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    found = json.loads(output.splitlines()[-1])
    return found | {"rate": repeats / found["seconds"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--peer-repeats", type=int, help="fewer replicates for the loops")
    parser.add_argument("--rounds", type=int, default=3, help="each line is the best of these")
    parser.add_argument("--growth", type=int, nargs="*", default=[100, 1000])
    parser.add_argument("--only", choices=["jgp", *PEERS], help="one measurement, as JSON")
    options = parser.parse_args()
    repeats, name = options.repeats, options.only
    if name:
        print(json.dumps(measure_jgp(repeats) if name == "jgp" else measure_peer(name, repeats)))
        return

    cores = len(os.sched_getaffinity(0))
    few = min(options.peer_repeats or repeats, repeats)
    sizes = {("jgp", count): repeats for count in sorted({1, cores})}
    sizes |= {(name, 1): few for name in PEERS}
    turns = [
        {(name, count): measure(name, size, count) for (name, count), size in sizes.items()}
        for _ in range(options.rounds)
    ]
    lines = {key: max((turn[key] for turn in turns), key=itemgetter("rate")) for key in sizes}
    ours = lines["jgp", 1]
    print(
        f"Device: {ours['device']}. The first call, which compiles, took {ours['first']:.1f} s.\n"
    )
    print("| Library | Cores | Fits a second | Against jgp on one core ", end="")
    print("| Log likelihood less jgp's | Share above jgp's by 0.01 | Normalised RMSE |")
    print("|---" * 7 + "|")
    for (name, count), line in lines.items():
        gaps = np.subtract(line["likelihoods"][:few], ours["likelihoods"][:few])
        print(
            f"| {name} | {count} | {line['rate']:.3g} | {line['rate'] / ours['rate']:.3g} "
            f"| {gaps.mean():+.2f} | {np.mean(gaps > 0.01):.2f} "
            f"| {np.mean(line['errors'][:few]):.4f} |"
        )
    print("\n| Replicates | Seconds | Fits a second | Peak memory, MB |\n|---|---|---|---|")
    for count in options.growth:
        line = measure("jgp", count, cores)
        print(f"| {count} | {line['seconds']:.1f} | {line['rate']:.3g} | {line['megabytes']:.0f} |")


if __name__ == "__main__":
    main()
