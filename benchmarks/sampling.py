"""Warm sampling speed on the borehole function with 80 runs: jgp beside NumPyro's NUTS."""

import argparse
import time

import timing

timing.use_one_core()

import jax
import numpy as np
import plain
import simulators
from blackjax.diagnostics import ess_bulk

import jgp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=2, help="for NumPyro")
    parser.add_argument("--keys", type=int, default=3, help="for jgp")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(timing.describe("numpyro", "blackjax"))
    x, y, _, _ = simulators.formulas()["borehole-80"](0)
    bounds = [[0, 1]] * 8

    def report(name: str, elapsed: float, draws: np.ndarray | None = None) -> None:
        ess = np.nan if draws is None else float(ess_bulk(draws).min())
        print(
            f"| {name} | {elapsed:.1f} s | ESS {ess:.0f} | {ess / elapsed:.1f} a second |",
            flush=True,
        )

    def fit(name: str, preset: str, **options: object) -> None:
        jgp.fit(x, y, preset, bounds, **options)
        for key in range(1, arguments.keys + 1):
            start = time.perf_counter()
            emulator = jgp.fit(x, y, preset, bounds, key, **options)
            report(name, time.perf_counter() - start, emulator.sampled.positions)

    def rival(name: str, run: object) -> None:
        start = time.perf_counter()
        draws = jax.block_until_ready(run(jax.random.key(0)))
        report(name, time.perf_counter() - start, np.concatenate(list(draws.values()), axis=-1))

    fit("jgp, powexp-full", "powexp-full")
    rival("NumPyro, powexp-full", plain.nuts(plain.numpyro_powexp_full, x, y, arguments.chains))
    fit("jgp, auto", "auto")
    rival("NumPyro, its example", plain.numpyro_example_nuts(x, y))


if __name__ == "__main__":
    main()
