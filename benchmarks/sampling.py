"""Warm sampling speed on the borehole function with 80 runs: jgp beside NumPyro's NUTS.

NumPyro runs twice on one posterior, with a plain likelihood and with jgp's. That splits jgp's lead
into what its likelihood gains and what its sampler gains.
"""

import argparse
import functools
import time
from collections.abc import Callable

import timing

timing.use_one_core()

import jax
import jax.numpy as jnp
import numpy as np
import plain
import simulators
from blackjax.diagnostics import ess_bulk

import jgp
from jgp.model.likelihood import log_likelihood
from jgp.model.unknowns import fill
from jgp.runtime.compiling import PLAIN, WIDE

BOUNDS = [[0, 1]] * 8
compiled = functools.partial(jax.jit, compiler_options=WIDE | PLAIN)  # as jgp's own programs are


@compiled
def on_plain_likelihood(key: jax.Array, x: jax.Array, y: jax.Array, _: object) -> jax.Array:
    return plain.nuts(plain.numpyro_powexp_full, key, x, y, 2)


@compiled
def on_own_likelihood(
    key: jax.Array, x: jax.Array, y: jax.Array, posterior: jgp.model.Posterior
) -> jax.Array:
    def likelihood(theta: jax.Array, power: jax.Array, *_: object) -> jax.Array:
        model = fill(posterior.model, len(theta), jnp.concatenate([theta, power]))
        return log_likelihood(model, posterior.runs, model.kernel.product(posterior.prepared))

    model = functools.partial(plain.numpyro_powexp_full, likelihood=likelihood)
    return plain.nuts(model, key, x, y, 2)


RIVALS = {
    "NUTS on jgp's likelihood": on_own_likelihood,
    "NUTS on a plain likelihood": on_plain_likelihood,
}
RATIOS = {
    "Sampler": ("powexp-full", "NUTS on jgp's likelihood"),
    "Likelihood": ("NUTS on jgp's likelihood", "NUTS on a plain likelihood"),
    "Both": ("powexp-full", "NUTS on a plain likelihood"),
}


def samplers(key: int) -> dict[str, Callable[[], object]]:
    """Each is ready to run, on a design of this key's own."""
    x, y, _, _ = simulators.formulas()["borehole-80"](key)

    def own() -> np.ndarray:
        return jgp.fit(x, y, "powexp-full", BOUNDS, key).sampled.positions

    ready = {"powexp-full": own}
    if key == 0:
        own()
    posterior = jgp.log_posterior(jgp.PRESETS["powexp-full"].model, x, y, BOUNDS)
    arguments = jax.random.key(key), x, y, posterior
    for name, rival in RIVALS.items():
        ready[name] = functools.partial(rival.lower(*arguments).compile(), *arguments)
    return ready


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=5)
    keys = parser.parse_args().keys
    jax.config.update("jax_enable_x64", True)
    print(timing.describe("numpyro", "blackjax"))
    rows: dict[str, list] = {}
    for key in range(keys):  # The rivals take turns, so that a slow spell hits them all.
        for name, sample in samplers(key).items():
            start, draws = time.perf_counter(), jax.block_until_ready(sample())
            elapsed, ess = time.perf_counter() - start, float(ess_bulk(draws).min())
            rows.setdefault(name, []).append((elapsed, ess, ess / elapsed))
    print("| Medians | Seconds | ESS | ESS a second |")
    for name, row in rows.items():
        print("| {} | {:.1f} | {:.0f} | {:.1f} |".format(name, *np.median(row, axis=0)))
    for name, (first, second) in RATIOS.items():
        ratios = np.divide(rows[first], rows[second])[:, 2]
        print(f"{name}: {np.median(ratios):.1f}, from {ratios.min():.1f} to {ratios.max():.1f}")


if __name__ == "__main__":
    main()
