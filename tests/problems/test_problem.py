import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jgp import problems
from jgp.runtime.errors import InputError

EVERY = [
    *(value for value in vars(problems).values() if isinstance(value, problems.Problem)),
    *(problems.genz(family, 3, 1) for family in problems.GENZ_FAMILIES),
    problems.sine_product(3),
    problems.student_product(3),
]


@pytest.mark.parametrize("problem", EVERY, ids=lambda problem: problem.name)
def test_numpy_jax_and_a_pickled_copy_agree(problem):
    x = np.random.default_rng(0).uniform(*problem.bounds.T, (20, problem.inputs))
    y = problem(x)
    assert (type(y), y.dtype, y.shape) == (np.ndarray, np.float64, (20,))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(problem)(x), y, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(problem)(x), y, rtol=1e-3, atol=np.finfo(np.float32).tiny)
    assert pickle.loads(pickle.dumps(problem)) in {problem}


def test_numpy_input_never_loads_jax():
    code = "import sys, jgp.problems as p; p.orthant([0.5] * 5); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_shapes():
    assert problems.chirp([0, 1, 1]).shape == (3,)
    assert problems.currin(np.float32([0, 1])).dtype == np.float64
    assert problems.cusp(jnp.array([[0, 1]])) == 1
    with pytest.raises(InputError, match=r"\(4, 3\).*\(points, 2\)"):
        problems.currin(np.ones((4, 3)))


def test_currin_takes_its_limit_on_the_edge():
    assert problems.currin([[0, 0], [0, 1e-9]]).tolist() == [3, 3]
    gradient = jax.jit(jax.grad(lambda x: problems.currin(x)[0]))(jnp.zeros(2))
    np.testing.assert_allclose(gradient, [(2092 * 20 - 60 * 4) / 20**2, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: problems.genz("peak", 2), "product_peak"),
        (lambda: problems.sine_product(0), "at least 1"),
        (lambda: problems.student_product(2, -1), "positive"),
        (lambda: problems.Problem("mine", np.sum, [(1, 0)]), "below"),
        (lambda: problems.table("../x"), "karuri_1d"),
        (lambda: problems.runs("karuri-2D4"), "karuri-2D3"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
