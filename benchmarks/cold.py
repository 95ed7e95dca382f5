"""A new process that fits 80 borehole runs and predicts 2,000 points, beside one with NumPyro."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import timing

timing.use_one_core()


def work(method: str) -> None:
    """Print the seconds that JAX spends lowering, and compiling or reading its cache."""
    import jax
    import simulators

    spent = {"jaxpr_to_mlir_module_duration": 0.0, "backend_compile_duration": 0.0}

    def listen(event: str, duration: float, **_: object) -> None:
        if (name := event.rpartition("/")[2]) in spent:
            spent[name] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    x, y, x_test, _ = simulators.formulas()["borehole-80"](0)
    if method == "numpyro-nuts":
        import plain

        jax.config.update("jax_enable_x64", True)
        jax.block_until_ready(plain.numpyro_example_predictions(x, y, x_test))
    else:
        import jgp

        prediction = jgp.fit(x, y, method).predict(x_test)
        jax.block_until_ready((prediction.mean, prediction.interval()))
    print(*spent.values())


def measure(label: str, method: str, cache: str | None = None) -> None:
    variables = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    if cache:
        variables["JAX_COMPILATION_CACHE_DIR"] = cache
        variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    start = time.perf_counter()
    command = [sys.executable, __file__, "--only", method]
    printed = subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True).stdout
    elapsed, (lowering, compiling) = time.perf_counter() - start, map(float, printed.split()[-2:])
    print(f"| {label} | {elapsed:.1f} | {lowering:.1f} | {compiling:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="a preset, or numpyro-nuts: do its work in this process")
    if method := parser.parse_args().only:
        work(method)
        return
    print(timing.describe("numpyro"))
    print("| Process | Seconds | Lowering | Compiling |")
    measure("NumPyro's example", "numpyro-nuts")
    for preset in "auto", "fast":
        with tempfile.TemporaryDirectory() as cache:
            measure(f"`{preset}`, first", preset, cache)
            measure(f"`{preset}`, from the cache", preset, cache)


if __name__ == "__main__":
    main()
