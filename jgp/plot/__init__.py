"""Matplotlib figures.

A function that draws one panel takes `ax` and returns it. One that draws several takes `figure`,
which may be a subfigure, and returns that. Left out, they come from pyplot.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
