"""Ways to turn a posterior into a weighted set of parameter draws."""

from jgp.inference.base import Draws, Inference
from jgp.inference.diagnostics import Diagnostics, Findings, Status
from jgp.inference.hamiltonian import HMC, NUTS
from jgp.inference.laplace import Laplace
from jgp.inference.mcmc import MCMC
from jgp.inference.metropolis import AdaptiveMetropolis, InformationWalk, LogWalk
from jgp.inference.mode import Mode
from jgp.inference.sampler import Point, Sampler, Transition
from jgp.inference.short import ShortChains
from jgp.inference.staged import BySize, Hybrid, NuggetIfSingular
from jgp.inference.vecchia import Vecchia

__all__ = [
    "HMC",
    "MCMC",
    "NUTS",
    "AdaptiveMetropolis",
    "BySize",
    "Diagnostics",
    "Draws",
    "Findings",
    "Hybrid",
    "Inference",
    "InformationWalk",
    "Laplace",
    "LogWalk",
    "Mode",
    "NuggetIfSingular",
    "Point",
    "Sampler",
    "ShortChains",
    "Status",
    "Transition",
    "Vecchia",
]
