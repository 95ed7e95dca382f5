import os

# Test workers share the cores, and BLAS threads that wait for one another make them crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest


@pytest.fixture
def x64():
    """For tests of the pure core. Public functions are tested with x64 off, as users have it."""
    with jax.enable_x64(True):
        yield
