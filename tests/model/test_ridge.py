"""The search for a curve along one oblique direction."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jgp.model import ridge
from jgp.model.factorisation import Factorisation


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_direction_and_its_squares_are_those_of_numpy(seed, x64):
    """The last rows are padding."""
    random = np.random.default_rng(seed)
    x, direction, used = random.random((200, 4)), random.normal(size=4), np.arange(200) < 190
    direction /= np.linalg.norm(direction)
    y = np.where(used, np.sin(8 * x @ direction) + 0.01 * random.normal(size=200), 1e3)
    covariance = np.eye(200) + np.exp(-np.sum((x[:, None] - x) ** 2, axis=2)) * np.outer(used, used)
    lower, ones = np.linalg.cholesky(covariance), np.ones((200, 1))
    fitted = Factorisation(lower.T, *[None] * 4)
    starts = direction + 0.15 * random.normal(size=(3, 4))
    found, squares = jax.jit(ridge.learn)(fitted, x, ones, y, used, starts)

    assert abs(found[:4] @ direction) > 0.9999 * np.linalg.norm(found[:4])
    columns = np.column_stack([ones, ridge.curves(found, x), y]) * used[:, None]
    whitened = np.linalg.solve(lower, columns)
    heights = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]
    assert_allclose(squares, np.sum((whitened[:, -1] - whitened[:, :-1] @ heights) ** 2), rtol=1e-6)


def test_zeros_add_no_term(x64):
    assert not ridge.curves(np.zeros(5), np.random.default_rng(0).random((7, 3))).any()
