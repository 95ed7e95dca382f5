"""A fit's check of itself, on the scale of y, by leaving out each run in turn. Pure."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jgp.inference.base import Draws
from jgp.inference.diagnostics import FATAL, MOST_SUSPECTS, WARNINGS, Findings
from jgp.model.conditioning import Conditioned
from jgp.model.factorisation import solve_lower
from jgp.model.likelihood import rows_of
from jgp.model.runs import Runs
from jgp.prediction.local_variance import normal_crps
from jgp.prediction.marginals import Marginals, safe_root
from jgp.prediction.mixture import Mixture, Table
from jgp.runtime.compiling import cold_jit

Scalar = Float[Array, ""]

# A suspect run is this many standard deviations from what the sound runs predict, this many times
# further than any of those, and this share of the spread of y.
OUTLYING, GAP, MATERIAL = 6.0, 2.0, 0.2
# The share of the posterior that must find it so. The posterior has seen the run, and much of it
# has turned rough to explain it.
LEAST_VOTE = 0.25
# A neighbour bears a run out with this share of its error, at this many standard deviations.
NEIGHBOURS, FLANK, NOTABLE = 4, 0.1, 2.0
OUTLYING_TOGETHER = 4.5  # for each of several, which together make the process look rough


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
    votes = mixture.weights @ mixture.map(lambda one: 1.0 * _suspects(one, runs), MOST_SUSPECTS)
    rows = jnp.flatnonzero(votes > LEAST_VOTE, size=MOST_SUSPECTS, fill_value=-1)
    rows = jnp.sort(jnp.where(rows >= 0, runs.numbers[rows], 2**62))
    rows = jnp.where(rows < 2**62, rows, -1)
    counts = jnp.sum(covered & runs.judged), jnp.sum(runs.judged)

    cut_off = jnp.mean(up_to - below > 0.75, where=runs.censored) > 0.5
    findings = Findings(jnp.sqrt(unexplained), jnp.asarray(level, float), *counts, rows)
    nuggets = jax.vmap(lambda one: one.variance * rows_of(one.model, runs)[1])(mixture.components)
    shares = jnp.atleast_2d(nuggets.T) / jnp.maximum(left_out.scale**2, 1e-100)
    noise_share = jnp.mean(jnp.minimum(shares, 1.0), where=(runs.measured & runs.judged)[:, None])
    return Check(findings, jnp.sqrt(square), scores, cut_off, noise_share)


def standardised(mixture: Mixture, left_out: tuple[Table, ...]) -> tuple[Table, Table]:
    """The error of each row's mean over its standard deviation, and that, given its moments."""
    rows = jax.vmap(lambda model: rows_of(model, mixture.runs)[::2])(mixture.components.model)
    latent, sizes = (jnp.atleast_2d(table.T) for table in rows)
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


def _suspects(component: Conditioned, runs: Runs) -> Bool[Array, " N"]:
    """The few runs without which the rest agree far better.

    A wrong run spoils its neighbours' predictions and hides others like it. So the worst run is
    deleted, by a rank-one update of the precision Q, before the next is judged.
    """
    fitted, link = component.factorisation, component.link
    (trend, weights), precision = fitted.precision_parts(), fitted.precision_diagonal()

    def delete(state: tuple, turn: Array) -> tuple[tuple, tuple]:
        weights, precision, updates, kept = state
        run = jnp.argmax(jnp.where(kept, weights**2 / precision, -1.0))
        chosen = jnp.arange(len(kept)) == run
        inverse = solve_lower(fitted.lower, solve_lower(fitted.lower, 1.0 * chosen), True)
        root = jnp.sqrt(precision[run])
        update = (inverse - trend @ trend[run] - updates[:, run] @ updates) / root
        score = weights[run] / root
        state = weights - update * score, precision - update**2, updates.at[turn].set(update)
        return (*state, kept & ~chosen), (run, score**2, score / root)

    candidates = jnp.pad(runs.measured & runs.judged, (0, runs.size - len(runs.y)))
    turns = jnp.arange(MOST_SUSPECTS + 1)
    first = weights, precision, jnp.zeros((len(turns), len(weights))), candidates
    order, squares, errors = jax.lax.scan(delete, first, turns)[1]
    degrees = jnp.sum(component.used) - runs.rank - turns - 1
    variance = (fitted.residual @ fitted.residual - jnp.cumsum(squares)) / degrees
    needed = jnp.where(turns == 0, OUTLYING, OUTLYING_TOGETHER) ** 2 * variance
    apart = (squares > needed) & (squares > GAP**2 * jnp.roll(squares, -1))
    apart &= (turns < MOST_SUSPECTS) & (8 * (turns + 1) <= runs.count) & (runs.replicates is None)
    y = runs.y[order]
    material = jnp.abs(link.inverse(link.forward(y) - errors) - y) > MATERIAL * runs.scale
    last = jnp.max(jnp.where(apart, turns, -1))
    notable = squares > NOTABLE**2 * variance[jnp.minimum(last + 1, MOST_SUSPECTS)]
    suspect = (turns <= last) & material & ~_borne_out(component, runs, order, errors, notable)
    return jnp.zeros_like(runs.used).at[order].max(suspect)


def _borne_out(
    component: Conditioned,
    runs: Runs,
    rows: Int[Array, " k"],
    errors: Float[Array, " k"],
    notable: Bool[Array, " k"],
) -> Bool[Array, " k"]:
    """Whether a next neighbour of each row errs the same way, as on the flank of a sharp feature.

    A slip is alone. Runs that failed side by side are told by their one, far value.
    """
    near = jnp.where(runs.measured, component.model.kernel.cross(runs.x[rows], runs.x), -1.0)
    adjacent = near[:, rows] >= jax.lax.top_k(near, min(NEIGHBOURS + 1, len(runs.y)))[0][:, -1:]
    agrees = (errors / errors[:, None] > FLANK) & (runs.y[rows] != runs.y[rows, None])
    return jnp.any(adjacent & agrees & notable, axis=1)
