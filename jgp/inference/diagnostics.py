"""What an inference reports about itself, and what to do when the report is bad."""

import enum
import math
from typing import Any

import equinox as eqx
import numpy as np

from jgp.runtime.precision import is_traced


class Status(enum.IntFlag):
    """What went wrong with a fit. Flags combine; `OK` is none of them."""

    OK = 0
    NOT_FINITE = enum.auto()
    CONFLICTING_RUNS = enum.auto()
    TOO_FEW_RUNS = enum.auto()
    NOT_FACTORISED = enum.auto()
    NOT_CONVERGED = enum.auto()
    POOR_MIXING = enum.auto()
    DIVERGENT = enum.auto()
    POOR_APPROXIMATION = enum.auto()


FATAL = Status.NOT_FINITE | Status.CONFLICTING_RUNS | Status.TOO_FEW_RUNS | Status.NOT_FACTORISED
"""With any of these there is no fit, and predictions are NaN."""

ADVICE = {
    Status.NOT_FINITE: "The runs hold NaN or infinity. Mend those rows or remove them.",
    Status.CONFLICTING_RUNS: "Two runs have the same inputs but not the same output. Add a nugget.",
    Status.TOO_FEW_RUNS: "There are too few distinct runs for this trend.",
    Status.NOT_FACTORISED: (
        "The log posterior is not finite at any start. Check that the kernel is positive definite "
        "and the prior finite, or give the model a nugget or more jitter."
    ),
    Status.NOT_CONVERGED: (
        "The search for the mode stopped at its limit. Raise it with "
        "inference=jgp.inference.Mode(max_evaluations=...)."
    ),
    Status.POOR_MIXING: (
        "The chains have not mixed (R-hat {rhat:.3f}, ESS {ess:.0f}, tail ESS {tail_ess:.0f}), so "
        "results may change with the key. Run longer with "
        "inference=jgp.inference.MCMC(max_doublings=6), or narrow the priors."
    ),
    Status.DIVERGENT: (
        "{divergences} transitions diverged, so the chains may have missed part of the posterior. "
        "Take smaller steps with inference=jgp.inference.MCMC(jgp.inference.HMC(acceptance=0.95))."
    ),
    Status.POOR_APPROXIMATION: (
        "The normal approximation is poor (Pareto k {pareto_k:.2f}). "
        "Sample instead, with inference=jgp.inference.MCMC()."
    ),
}


class Diagnostics(eqx.Module):
    """The health of a fit. What does not apply to its inference is NaN.

    Attributes:
        code: `status` as an integer.
        evaluations: of the posterior, with or without its gradient, warm-up included.
        failed_starts: for each start or chain, whether the posterior was not finite there.
        rhat, ess, tail_ess: the worst rank-normalised R-hat, bulk ESS and tail ESS.
        divergences: divergent transitions after warm-up.
        pareto_k: the tail index of the importance ratios of a Laplace approximation.
        log_likelihood: at the mode, or the mean over the draws that predict.
        jitter: what was added to the diagonal of R.
        reliable: the jitter moves the log likelihood by less than 0.01. When it is false,
            predictions still hold, but the likelihood is that of a model with a tiny nugget.
    """

    code: Any
    evaluations: Any
    failed_starts: Any
    rhat: Any = math.nan
    ess: Any = math.nan
    tail_ess: Any = math.nan
    divergences: Any = 0
    pareto_k: Any = math.nan
    log_likelihood: Any = math.nan
    jitter: Any = math.nan
    reliable: Any = True

    @property
    def status(self) -> Any:
        """A `Status` for one concrete fit. For a batch, or when traced, its integer codes."""
        if is_traced(self.code) or np.ndim(self.code):
            return self.code
        return Status(int(self.code))

    def advice(self) -> list[str]:
        """For one concrete fit, each problem with its remedy."""
        figures = {name: np.asarray(value)[()] for name, value in vars(self).items()}
        return [ADVICE[flag].format(**figures) for flag in self.status]
