"""What an inference reports about itself, and what to do when the report is bad."""

import enum
import math
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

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
    POOR_PREDICTION = enum.auto()
    POOR_COVERAGE = enum.auto()
    SUSPECT_RUNS = enum.auto()


FATAL = Status.NOT_FINITE | Status.CONFLICTING_RUNS | Status.TOO_FEW_RUNS | Status.NOT_FACTORISED
"""With any of these there is no fit, and predictions are NaN."""

WARNINGS = Status.POOR_PREDICTION | Status.POOR_COVERAGE | Status.SUSPECT_RUNS
"""What `Findings` can raise."""

MOST_SUSPECTS = 8
LITTLE_BETTER = 0.8  # than the mean, whose normalised error is 1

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
        "The normal approximation is poor{tail}. "
        "Sample instead, with inference=jgp.inference.MCMC(). That is too slow with over about a "
        "thousand runs, so there go by what validate() measures."
    ),
    Status.POOR_PREDICTION: (
        "It predicts little better than the mean of the runs: its error is {error:.0%} of theirs. "
        "Add runs, narrow the ranges, or check that no input is missing and the output is not "
        "mostly noise."
    ),
    Status.POOR_COVERAGE: (
        "Its intervals are too narrow: the {level:.0%} intervals hold only {covered} of {count} "
        "runs. The output may jump, or be noisier in some places. Add runs. Until then, go by "
        "the error that validation measures, and not by the intervals."
    ),
    Status.SUSPECT_RUNS: (
        "{rows}, counting from 0, {verb} with the rest of the runs. Check for a failed run or a "
        "slip. If all is in order, the output changes sharply there, and needs more runs."
    ),
}
UNSETTLED = (
    "The chains have not mixed: they disagree on the predictions by {monte_carlo_error:.2f} of "
    "their standard deviation, so results may change with the key. Run longer with "
    "inference=jgp.inference.MCMC(), or add runs."
)
"""`POOR_MIXING`, for chains that are judged by their predictions."""


class Findings(eqx.Module):
    """How predictions compare with runs that they did not see.

    Attributes:
        error: the RMSE over that of the mean, both without any noise that is known.
        covered: how many of the `count` runs lie in their intervals of probability `level`.
        suspects: the rows that disagree with the rest, padded with −1.
    """

    error: Float[Array, ""] | float
    level: Float[Array, ""] | float
    covered: Int[Array, ""] | int
    count: Int[Array, ""] | int
    suspects: Int[np.ndarray | Array, " most"]

    @property
    def code(self) -> Int[Array, ""] | int:
        """Coverage is poor when it is a tenth too low, and chance would give that once in 1,000."""
        library, special = (jnp, jax.scipy.special) if is_traced(self) else (np, scipy.special)
        share = self.covered / self.count
        divergence = special.rel_entr(share, self.level) + special.rel_entr(
            1 - share, 1 - self.level
        )
        narrow = (share < self.level - 0.1) & (self.count * divergence > 5)
        flags = {
            Status.POOR_PREDICTION: self.error > LITTLE_BETTER,
            Status.POOR_COVERAGE: narrow,
            Status.SUSPECT_RUNS: library.any(self.suspects >= 0),
        }
        return sum(int(flag) * raised for flag, raised in flags.items())

    def advice(self) -> list[str]:
        """For concrete findings, each doubt with its remedy."""
        self = jax.device_get(self)
        figures = dict(vars(self))
        rows = [str(row) for row in figures["suspects"] if row >= 0]
        figures["rows"] = f"Row{'s' * (len(rows) > 1)} {', '.join(rows)}"
        figures["verb"] = "disagree" if len(rows) > 1 else "disagrees"
        return [ADVICE[flag].format(**figures) for flag in Status(int(self.code))]


class Diagnostics(eqx.Module):
    """The health of a fit. What does not apply to its inference is NaN.

    Attributes:
        code: `status` as an integer.
        evaluations: of the posterior, with or without its gradient, warm-up included.
        failed_starts: for each start or chain, whether the posterior was not finite there.
        rhat, ess, tail_ess: the worst rank-normalised R-hat, bulk ESS and tail ESS of any
            parameter. `ShortChains` only reports the plain split R-hat and its ESS.
        divergences: divergent transitions after warm-up.
        pareto_k: the tail index of the importance ratios of a Laplace approximation.
        log_likelihood: at the mode, or the mean over the draws that predict.
        jitter: what was added to the diagonal of R.
        reliable: the jitter moves the log likelihood by less than 0.01. When it is false,
            predictions still hold, but the likelihood is that of a model with a tiny nugget.
        findings: what leave-one-out showed, if the model checks itself.
        monte_carlo_error: how far the predictions of `ShortChains` would move with another key,
            over their standard deviation.
    """

    code: Int[np.ndarray | Array, ""] | int
    evaluations: Int[Array, ""]
    failed_starts: Bool[Array, " starts"]
    rhat: Float[Array, ""] | float = math.nan
    ess: Float[Array, ""] | float = math.nan
    tail_ess: Float[Array, ""] | float = math.nan
    divergences: Int[Array, ""] | int = 0
    pareto_k: Float[Array, ""] | float = math.nan
    log_likelihood: Float[Array, ""] | float = math.nan
    jitter: Float[Array, ""] | float = math.nan
    reliable: Bool[Array, ""] | bool = True
    findings: Findings | None = None
    monte_carlo_error: Float[Array, ""] | float = math.nan

    @property
    def status(self) -> Status:
        """A `Status` for one concrete fit. For a batch, or when traced, its integer codes."""
        if is_traced(self.code) or np.ndim(self.code):
            return cast(Status, self.code)
        return Status(int(self.code))

    def caution(self) -> str:
        """How far to trust the parameters, if the chains ran only as long as predictions need."""
        if is_traced(self) or np.isnan(self.monte_carlo_error).all():
            return ""
        rhat, ess = np.max(self.rhat), np.min(self.ess)
        return (
            f"These chains ran only until the predictions had settled, so their draws give a rough "
            f"idea of the parameters (R-hat {rhat:.2f}, ESS {ess:.0f}). A parameter's mean may be "
            f"off by {ess**-0.5:.1f} of its standard deviation, and its tails are unexplored. For "
            "draws to report, fit with inference=jgp.inference.MCMC()."
        )

    def advice(self) -> list[str]:
        """For one concrete fit, each problem with its remedy."""
        figures: dict[str, object] = {
            name: np.asarray(value)[()] for name, value in vars(self).items()
        }
        figures["tail"] = (
            "" if np.isnan(self.pareto_k) else f" (Pareto k {figures['pareto_k']:.2f})"
        )
        texts = ADVICE | (
            {} if np.isnan(self.monte_carlo_error) else {Status.POOR_MIXING: UNSETTLED}
        )
        advice = [texts[flag].format(**figures) for flag in self.status & ~WARNINGS]
        return advice + (self.findings.advice() if self.findings and self.status & WARNINGS else [])
