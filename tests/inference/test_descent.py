"""The compact form of L-BFGS against Optax's two-loop recursion."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jgp.inference.descent import Pairs, _limited


@pytest.mark.parametrize("count", [0, 1, 3, 9])
def test_its_direction_is_that_of_the_recursion(count, x64):
    random = np.random.default_rng(count)
    root, points = random.normal(size=(5, 5)), random.normal(size=(count + 1, 5))
    gradients, peer = points @ root @ root.T + points**3, optax.scale_by_lbfgs(4)
    state = peer.init(points[0])
    for point, gradient in zip(points, gradients, strict=True):
        expected, state = peer.update(gradient, state, point)
    rows = (np.vstack([np.zeros((4, 5)), np.diff(one, axis=0)])[-4:] for one in (points, gradients))
    assert_allclose(_limited(Pairs(*rows), gradients[-1]), expected, rtol=1e-9)
