"""Bayesian design, emulation and integration for computer experiments, in JAX."""

import lazy_loader

from jgp.runtime import forks as _forks  # noqa: F401 (It must be watching before any fork.)

# Names load on first use, so that `jgp --help` never waits for JAX. __init__.pyi lists them.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("Regressor")  # It needs scikit-learn, which `from jgp import *` must not.
__version__ = "0.3.0"


def __dir__() -> list[str]:
    """`help` fetches every name that is listed, so list only those that can be had."""
    try:
        __getattr__("Regressor")
    except ImportError:
        return list(__all__)
    return [*__all__, "Regressor"]
