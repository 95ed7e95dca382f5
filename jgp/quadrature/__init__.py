"""Adaptive integration by Gaussian processes on a partition of the box (Karuri, 2005)."""

from jgp.quadrature.assia import Assia
from jgp.quadrature.auto import Auto
from jgp.quadrature.integrator import IntegrandError, Integrator, integrate
from jgp.quadrature.result import Regions, Result, Trace

__all__ = [
    "Assia",
    "Auto",
    "IntegrandError",
    "Integrator",
    "Regions",
    "Result",
    "Trace",
    "integrate",
]
