"""Posteriors as one would first write them in JAX, and NumPyro's NUTS on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular


def power_exponential_likelihood(
    theta: jax.Array, power: jax.Array, x: jax.Array, y: jax.Array
) -> jax.Array:
    """Chen et al.'s 4.3 without its prior, by broadcasting over all n² pairs."""
    distance = jnp.abs(x[:, None] - x)
    powers = jnp.where(distance > 0, jnp.where(distance > 0, distance, 1.0) ** power, 0.0)
    lower = jnp.linalg.cholesky(jnp.exp(-powers @ theta) + 1e-12 * jnp.eye(len(y)))
    ones, z = solve_triangular(lower, jnp.column_stack([jnp.ones_like(y), y]), lower=True).T
    squares = jnp.sum((z - ones * (ones @ z) / (ones @ ones)) ** 2)
    return (
        -jnp.log(jnp.diag(lower)).sum()
        - (jnp.log(ones @ ones) + (len(y) - 1) * jnp.log(squares)) / 2
    )


def numpyro_powexp_full(x: jax.Array, y: jax.Array) -> None:
    """`powexp-full` on the paper's scales: ρ ~ beta(1, 0.5) and γ ~ U(−20, 20)."""
    import numpyro
    from numpyro import distributions

    # Sampling 1 − ρ keeps the digits of a small θ.
    complement = numpyro.sample("complement", distributions.Beta(0.5, 1.0).expand(x.shape[1:]))
    gamma = numpyro.sample("gamma", distributions.Uniform(-20.0, 20.0).expand(x.shape[1:]))
    theta, power = -4 * jnp.log1p(-complement), 1 + jax.nn.sigmoid(gamma)
    numpyro.factor("likelihood", power_exponential_likelihood(theta, power, x, y))


def numpyro_example(x: jax.Array, y: jax.Array) -> None:
    """The model of NumPyro's Gaussian process example, with one length for each input."""
    import numpyro
    from numpyro import distributions

    scales = numpyro.sample("scales", distributions.LogNormal(0.0, 10.0).expand([x.shape[1] + 1]))
    covariance = scales[0] * jnp.exp(-((x[:, None] - x) ** 2) @ scales[1:] ** -2 / 2)
    lower = jnp.linalg.cholesky(covariance + 1e-6 * jnp.eye(len(y)))
    law = distributions.MultivariateNormal(0.0, scale_tril=lower)
    numpyro.sample("y", law, obs=(y - y.mean()) / y.std())


def nuts(model: object, x: np.ndarray, y: np.ndarray, chains: int, **options: object) -> object:
    """A compiled function from a key to draws: 500 of warm-up and 500 kept for each chain."""
    from numpyro import infer

    def chain(key: jax.Array) -> dict[str, jax.Array]:
        kernel = infer.NUTS(model, **options)
        sampler = infer.MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)
        sampler.run(key, jnp.asarray(x), jnp.asarray(y))
        return sampler.get_samples()

    run = jax.jit(lambda key: jax.lax.map(chain, jax.random.split(key, chains)))
    return run.lower(jax.random.key(0)).compile()
