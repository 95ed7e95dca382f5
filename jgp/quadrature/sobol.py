"""Scrambled Sobol' points from a JAX key, so that a run can be mapped over keys."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32
from scipy.stats import qmc


def sobol(
    key: PRNGKeyArray, indices: Int[Array, " m"], inputs: int, length: int
) -> Float[Array, "m d"]:
    """The given members, all below `length`, of one sequence strictly inside the unit cube.

    The scramble is nested: each digit is flipped by a hash of those before it. Multiplying the
    reversed digits by odd numbers and adding does that, since carries run one way only.
    """
    table = qmc.Sobol(inputs, scramble=False).random_base2(length.bit_length())
    digits = _reverse(jnp.asarray((table * 2.0**32).astype(np.uint32))[indices])
    for addend, multiplier in jax.random.bits(key, (3, 2, inputs), jnp.uint32):
        digits += addend
        digits ^= digits * (multiplier << 1)
        digits *= multiplier >> 16 | 1
    return (_reverse(digits) + 0.5) / 2.0**32


def _reverse(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    for shift in 1, 2, 4, 8, 16:
        mask = np.uint32(0xFFFFFFFF // (2**shift + 1))
        bits = (bits >> shift) & mask | (bits & mask) << shift
    return bits
