"""Bayesian design, emulation and integration for computer experiments, in JAX."""

import lazy_loader

# Names load on first use, so that `jgp --help` never waits for JAX. __init__.pyi lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("Regressor")  # It needs scikit-learn, which `from jgp import *` must not.
__version__ = "0.3.0"
