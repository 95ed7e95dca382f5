"""Choosing the runs. A design is an (n, d) array in the user's units."""

import lazy_loader

# Names load on first use, so that a Latin hypercube never waits for the emulator's imports.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
