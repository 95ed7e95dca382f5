import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jgp.runtime.pool import while_loop


@pytest.mark.parametrize(("size", "pool"), [(3, 3), (33, 32), (160, 40)])
def test_each_member_ends_as_it_would_alone_and_few_wait(size, pool):
    steps, widths = np.random.default_rng(size).permutation([9] + [2] * (size - 1)), []

    def note(values):
        widths.append(values.size)
        return values

    def power(base, steps):
        def step(state):
            count, value = state
            value = jax.pure_callback(note, value, value, vmap_method="broadcast_all")
            return count + 1, value * base

        return while_loop(lambda state: state[0] < steps, step, (jnp.int32(0), jnp.float32(1)))[1]

    bases = np.linspace(1, 2, size, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(jax.vmap(power))(bases, steps), bases**steps, rtol=1e-6)
    assert set(widths) == {pool}
    assert len(widths) <= -(-2 * size // pool) + 7
    nested = jax.vmap(jax.vmap(power, (None, 0)), (0, None))(bases[:2], steps)
    np.testing.assert_allclose(nested, bases[:2, None] ** steps, rtol=1e-6)
