"""A fit's check of itself, on the scale of y, by leaving out each run in turn. Pure."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jgp.inference.base import Draws
from jgp.inference.diagnostics import FATAL, WARNINGS, Findings
from jgp.model.likelihood import rows_of
from jgp.model.runs import Runs
from jgp.prediction.local_variance import normal_crps
from jgp.prediction.marginals import Marginals, safe_root
from jgp.prediction.mixture import Mixture, Table
from jgp.prediction.suspects import suspects
from jgp.runtime.compiling import cold_jit

Scalar = Float[Array, ""]


class Check(eqx.Module):
    """What leave-one-out shows.

    Attributes:
        error: the RMSE over the spread of y.
        scores: the CRPS of each row over that spread, by which two fits of the same runs compare.
        cut_off: whether most of the runs on a limit are predicted to lie well past it.
        noise_share: the typical share of a prediction's variance that is the nugget's.
    """

    findings: Findings
    error: Scalar
    scores: Float[Array, " N"]
    cut_off: Bool[Array, ""]
    noise_share: Scalar


@cold_jit
def check(mixture: Mixture, left_out: Marginals, level: float = 0.95) -> Check:
    """Judge a mixture by its `left_out` predictions."""
    runs = mixture.runs
    mean, std = left_out.moments()
    errors, std = (mean - runs.y) / runs.scale, jnp.maximum(std / runs.scale, 1e-100)
    scores = normal_crps(errors, std)
    if runs.replicates is not None:
        each = normal_crps((mean[:, None] - runs.replicates) / runs.scale, std[:, None])
        scores = jnp.average(each, axis=1, weights=runs.repeats)
    square, noise = jnp.mean(errors**2, where=runs.judged), _pure_noise(runs)
    variance = jnp.var((runs.y - runs.centre) / runs.scale, where=runs.judged)
    # No emulator predicts the noise. Where it is all that there is, the mean is the right answer.
    # With too few runs, those that are left cannot be fitted.
    possible = ~runs.exact & (runs.count > 1) & (runs.observations >= jnp.maximum(runs.rank, 1) + 2)
    learnable = possible & (variance > 1.2 * noise)
    unexplained = jnp.where(learnable, jnp.maximum(square - noise, 0.0) / (variance - noise), 0.0)

    below, up_to = left_out.below(runs.y), left_out.cdf(runs.y)
    covered = (up_to >= (1 - level) / 2) & (below <= (1 + level) / 2) | ~possible
    counts = jnp.sum(covered & runs.judged), jnp.sum(runs.judged)

    cut_off = jnp.mean(up_to - below > 0.75, where=runs.censored) > 0.5
    findings = Findings(
        jnp.sqrt(unexplained), jnp.asarray(level, float), *counts, suspects(mixture)
    )
    nuggets = jax.vmap(lambda one: one.variance * rows_of(one.model, runs)[1])(mixture.components)
    shares = jnp.atleast_2d(nuggets.T) / jnp.maximum(left_out.scale**2, 1e-100)
    noise_share = jnp.mean(jnp.minimum(shares, 1.0), where=(runs.measured & runs.judged)[:, None])
    return Check(findings, jnp.sqrt(square), scores, cut_off, noise_share)


def standardised(mixture: Mixture, left_out: tuple[Table, ...]) -> tuple[Table, Table]:
    """The error of each row's mean over its standard deviation, and that, given its moments."""
    rows = jax.vmap(lambda model: rows_of(model, mixture.runs)[::2])(mixture.components.model)
    latent, sizes = (jnp.atleast_2d(jnp.transpose(table)) for table in rows)
    scales = safe_root(left_out[1] + left_out[2] / sizes)
    return (latent - left_out[0]) / jnp.maximum(scales, 1e-100), scales


def with_findings(draws: Draws, findings: Findings) -> Draws:
    """The same draws, with these warnings in place of any earlier ones."""
    code = draws.diagnostics.code & ~int(WARNINGS)
    return draws.report(code=code | findings.code * (code & FATAL == 0), findings=findings)


def _pure_noise(runs: Runs) -> Scalar:
    """The variance of the noise over scale², as far as replicates or the user state it."""
    if runs.replicates is not None:
        values, weights = runs.values
        sizes = jnp.sum(weights, axis=1, keepdims=True)
        gaps = values - jnp.sum(weights * values, 1, keepdims=True) / jnp.maximum(sizes, 1)
        return jnp.sum(weights * (gaps / runs.scale) ** 2) / (runs.count - jnp.sum(runs.used))
    together = (runs.site[:, None] == runs.site) & runs.judged[:, None] & runs.judged
    gaps = jnp.where(together, (runs.y[:, None] - runs.y) / runs.scale, 0.0)
    within = jnp.sum(gaps**2) / (2 * jnp.maximum(jnp.sum(together) - jnp.sum(runs.judged), 1))
    known = 0.0 if runs.noise is None else jnp.mean(runs.noise, where=runs.judged) / runs.scale**2
    return jnp.maximum(within, known)
