"""The likelihoods that stand in for the exact one, where they must equal it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgp
from jgp.inference import Vecchia
from jgp.kernels import Matern, PowerExponential
from jgp.model import BoxCox, LinearTrend
from jgp.model.blocks import block_statistics, make_blocks
from jgp.model.likelihood import from_statistics
from jgp.model.neighbours import shuffled
from jgp.priors import LogNormal

RANDOM = np.random.default_rng(0)
X = RANDOM.random((45, 3))
Y = np.exp(np.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2])
NOISY = jgp.Model(Matern(LogNormal(0, 1)), LinearTrend(), LogNormal(-4, 1))
MODELS = {
    "trend": NOISY,
    "profile": jgp.Model(PowerExponential(LogNormal(1, 1)), output=BoxCox(), likelihood="profile"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_block_likelihood_is_exact_if_every_run_is_a_neighbour(name, x64):
    posterior = jgp.log_posterior(MODELS[name], X, Y)

    def by_blocks(position):
        model = posterior.model_at(position)
        fixed = jax.lax.stop_gradient(model)
        blocks, counted = make_blocks(fixed, posterior.runs, jnp.asarray(shuffled(48)), 3, 16, 48)
        each = jax.lax.map(lambda block: block_statistics(model, block, 16), blocks)
        return from_statistics(model, counted, each.sum(axis=0))

    position = 0.3 * np.random.default_rng(1).normal(size=posterior.size)
    found, exact = (
        np.hstack(jax.jit(jax.value_and_grad(own))(position))
        for own in (by_blocks, posterior.log_likelihood)
    )
    assert_allclose(found, exact, rtol=1e-7, atol=1e-7)


def test_pooled_replicates_have_the_likelihood_of_all_of_them():
    """Up to eight at a site are kept as they are."""
    sites = np.repeat(np.arange(12), RANDOM.integers(1, 9, 12))
    x, y = X[sites], Y[sites] + 0.1 * RANDOM.normal(size=len(sites))
    plain, pooled = (
        jgp.log_posterior(dataclasses.replace(NOISY, local_above=most), x, y) for most in (None, 8)
    )
    assert len(pooled.runs.y) == 16
    gaps = [pooled(position) - plain(position) for position in RANDOM.normal(size=(4, plain.size))]
    assert np.ptp(gaps) < 1e-6  # Each scales the trend's columns in its own way.


@pytest.mark.parametrize(
    ("method", "inputs", "layout"),
    [
        (Vecchia(), 32, (16, 128)),
        (Vecchia(), 64, (4, 384)),
        (Vecchia(), 400, (1, 896)),
        (Vecchia(64), 400, (16, 64)),
    ],
)
def test_blocks_grow_with_the_inputs_unless_their_size_is_given(method, inputs, layout):
    assert method._layout(inputs) == layout
