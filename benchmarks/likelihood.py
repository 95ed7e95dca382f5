"""Microseconds for one log posterior with its gradient: jgp, plain JAX and the LAPACK floor."""

import argparse
import functools
from collections.abc import Callable

import timing

timing.use_one_core()

import jax
import jax.numpy as jnp
import numpy as np
import plain
from scipy.linalg import lapack

import jgp
from jgp.runtime.compiling import PLAIN, WIDE


@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options=WIDE | PLAIN)
def repeat(function: Callable, count: int, position: jax.Array, *data: object) -> jax.Array:
    """Evaluations in a loop, each waiting for the last, as in a sampler."""

    def step(_: int, position: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(function)(position, *data)
        return position + 1e-30 * (value + gradient)

    return jax.lax.fori_loop(0, count, step, position)


def tuned(position: jax.Array, posterior: jgp.model.Posterior) -> jax.Array:
    return posterior.log_density(position)


def broadcast(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    log_theta, gamma = jnp.split(position, 2)
    return plain.power_exponential_likelihood(jnp.exp(log_theta), 1 + jax.nn.sigmoid(gamma), x, y)


def measure(runs: int, inputs: int) -> dict[str, float]:
    generator, count = np.random.default_rng(0), max(1, 400_000 // runs**2)
    x, y = generator.random((runs, inputs)), generator.normal(size=runs)
    matrix = np.asfortranarray(np.exp(-np.abs(x[:, None] - x).sum(-1)))
    exponents = -generator.random((inputs + 1) * runs * (runs - 1) // 2)
    out = np.empty_like(exponents)

    def floor() -> None:
        """One exponential for each input and pair, one for each pair, `potrf` and `potri`."""
        for _ in range(count):
            np.exp(exponents, out=out)
            lapack.dpotri(lapack.dpotrf(matrix, lower=1, clean=0)[0], lower=1, overwrite_c=1)

    twice = -generator.random(inputs * runs * (runs - 1))
    twice_out = np.empty_like(twice)

    def default_floor() -> None:
        """The default's factor has two exponentials, and its product none."""
        for _ in range(count):
            np.exp(twice, out=twice_out)
            lapack.dpotri(lapack.dpotrf(matrix, lower=1, clean=0)[0], lower=1, overwrite_c=1)

    def compiled(function: Callable, size: int, *data: object) -> Callable[[], object]:
        return lambda: repeat(function, count, jnp.full(size, 0.1), *data).block_until_ready()

    rivals = {"floor": floor, "plain": compiled(broadcast, 2 * inputs, x, y)}
    for preset in ("powexp-full", "auto"):
        posterior = jgp.log_posterior(jgp.PRESETS[preset].model, x, y)
        rivals[preset] = compiled(tuned, posterior.size, posterior)
    rivals["its floor"] = default_floor
    times = timing.best_seconds(rivals, rounds=40)
    return {name: 1e6 * time / count for name, time in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[80, 200, 800])
    parser.add_argument("--inputs", type=int, default=8)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(timing.describe("scipy"))
    print("| n | floor | plain JAX | powexp-full | auto | its floor ", end="")
    print("| plain / powexp-full | powexp-full / floor | auto / its floor |")
    for runs in arguments.runs:
        floor, slow, fast, auto, least = times = measure(runs, arguments.inputs).values()
        cells = [f"{time:,.0f}" for time in times]
        cells += [f"{ratio:.1f}" for ratio in (slow / fast, fast / floor, auto / least)]
        print(f"| {runs} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
