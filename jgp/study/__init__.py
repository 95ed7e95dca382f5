"""Repeat experiments: every method on the same replicates, from one core to a cluster."""

from jgp.study.designed import SamplePaths, Simulations
from jgp.study.engine import load, run
from jgp.study.methods import Fit, Integrate
from jgp.study.recorded import LeaveOneOut, Splits
from jgp.study.results import Results
from jgp.study.sources import Integrals, Noisy, Replicate, Source
from jgp.study.table import Table

__all__ = [
    "Fit",
    "Integrals",
    "Integrate",
    "LeaveOneOut",
    "Noisy",
    "Replicate",
    "Results",
    "SamplePaths",
    "Simulations",
    "Source",
    "Splits",
    "Table",
    "load",
    "run",
]
