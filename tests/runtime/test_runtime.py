import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jgp
from jgp.runtime.batching import batch_map, batch_size, bucket, map_rows
from jgp.runtime.checks import as_bounds, as_key
from jgp.runtime.compiling import hot_jit
from jgp.runtime.loops import iterate
from jgp.runtime.precision import public_arrays, require_float64


@public_arrays
def cancel(x):
    """x³, by way of a sum that float32 would lose entirely."""
    wide = jnp.asarray(x, float)
    return (((wide + 1e9) ** 2 - 1e18) / 2e9 * wide**2)[jnp.nonzero(wide, size=1)[0][0]]


@pytest.mark.parametrize(
    ("transformed", "expected"),
    [
        (jax.jit(cancel), 8),
        (jax.grad(cancel), 12),
        (jax.grad(jax.jit(cancel)), 12),
        (jax.jacfwd(jax.jit(cancel)), 12),
        (jax.jit(jax.hessian(cancel)), 12),
        (jax.jacrev(jax.jacrev(jax.checkpoint(cancel))), 12),
        (lambda x: jax.vmap(jax.jit(cancel))(x[None]), 8),
        (lambda x: jax.grad(lambda x: jax.lax.map(cancel, x[None]).sum())(x), 12),
    ],
)
def test_float64_survives_every_transformation_with_x64_off(transformed, expected):
    result = transformed(jnp.array([2.0]))
    assert result.dtype == jnp.float32
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_concrete_results_are_float64_numpy():
    result = cancel(np.array([2.0]))
    assert isinstance(result, np.float64)
    assert result == pytest.approx(8, rel=1e-6)


def test_a_rounded_object_names_the_setting():
    with pytest.raises(jgp.InputError, match="jax_enable_x64"):
        require_float64({"factor": np.ones(2, np.float32)}, "emulator")


def test_import_changes_no_setting_and_a_key_gives_the_same_fit_in_another_process():
    program = """
import jax, oracle
before = dict(jax.config.values)
import jgp
emulator = jgp.fit(*oracle.runs(), "sqexp-emp", key=7)
assert all(jax.config.values[name] == value for name, value in before.items())
print(emulator.draws["theta"].tolist())
"""
    tests = Path(__file__).parents[1]
    other = subprocess.run(
        [sys.executable, "-c", program], cwd=tests, capture_output=True, text=True
    )
    here = jgp.fit(*oracle.runs(), "sqexp-emp", key=7).draws["theta"].tolist()
    assert other.stdout.strip() == str(here), other.stderr


def test_buckets_are_even_few_and_tight():
    counts = np.arange(1, 3000)
    sizes = np.array([bucket(int(count)) for count in counts])
    assert np.all((sizes >= counts) & (sizes % 2 == 0) & (sizes <= counts * 1.125 + 8))
    assert len(set(sizes)) < 60


def test_a_memory_budget_vectorises_without_changing_results():
    assert batch_size(7, 100) == 1
    with jgp.batch_memory(350):
        assert batch_size(7, 100) == 3
        np.testing.assert_array_equal(batch_map(jnp.square, jnp.arange(7), 100), np.arange(7) ** 2)


@pytest.mark.parametrize("count", [1, 5, 16, 37])
def test_rows_are_mapped_in_chunks_whether_concrete_or_traced(count):
    rows = np.arange(2.0 * count, dtype=np.float32).reshape(count, 2)

    def mapped(rows):
        return map_rows(lambda part: part.sum(1), rows, 16)

    np.testing.assert_array_equal(mapped(rows), rows.sum(1))
    np.testing.assert_array_equal(jax.jit(mapped)(rows), rows.sum(1))


def test_a_loop_shows_progress_only_when_asked_or_on_a_terminal(capsys):
    def count(progress, start=0):
        return iterate(lambda k: k + 1, start, lambda k: k < 3, "Counting", progress)

    assert count(None) == jax.jit(lambda start: count(None, start))(0) == 3
    assert capsys.readouterr().err == ""
    count(True)
    assert "Counting" in capsys.readouterr().err


def test_keys_of_every_style_agree():
    keys = [as_key(key) for key in (3, np.int64(3), jax.random.key(3), jax.random.PRNGKey(3))]
    assert all(key == keys[0] for key in keys)
    with pytest.raises(jgp.InputError, match="key must be"):
        as_key(0.5)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [([[1, 0]], "low must be below"), ([[0, 1, 2]], "shape"), ([[0, np.inf]], "row 0, column 1")],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(jgp.InputError, match=message):
        as_bounds(bounds)


def test_a_hot_function_runs_alone_and_inside_any_transformation():
    square = hot_jit(jnp.square)
    assert square(3.0) == jax.jit(square)(3.0) == jax.jit(lambda: square(3.0))() == 9
    assert jax.grad(square)(3.0) == 6
    assert jax.vmap(lambda x: x * square(3.0))(jnp.ones(1)) == 9
    assert jax.lax.map(lambda x: x * square(3.0), jnp.ones(1)) == 9
