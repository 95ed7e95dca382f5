"""From draws to the `Predictor` that suits the number of runs."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jgp.inference.base import Draws
from jgp.inference.diagnostics import FATAL, Status
from jgp.model.censoring import censor
from jgp.model.conditioning import Conditioned
from jgp.model.discrepancy import Discrepancy
from jgp.model.likelihood import from_statistics
from jgp.model.neighbours import first_of, shuffled
from jgp.model.posterior import MOST_ROWS, RELIABLE, Posterior
from jgp.model.preparation import has_nugget
from jgp.model.runs import Runs
from jgp.model.unknowns import named
from jgp.prediction.checking import standardised
from jgp.prediction.exact import Exact
from jgp.prediction.local import Local
from jgp.prediction.local_variance import LocalVariance, Settings
from jgp.prediction.mixture import Flag, Mixture
from jgp.prediction.noise_test import is_unresolved
from jgp.prediction.resampling import equal_weights, resample
from jgp.prediction.student import Student
from jgp.runtime.batching import batch_map, member
from jgp.runtime.compiling import cold_jit, hot_jit, wide_jit

FACTOR_BYTES = 2**29  # the most that the components' Cholesky factors may hold together
WORTH_OPTIMISING = 512  # rows, above which conditioning takes longer than compiling it well
MOST_EXACT = 5120  # rows, at which two factorisations still take seconds
BROAD = 4096  # rows of the exact process that serves beside the nearby runs
PATCHY = 0.01  # True noise keeps more of the local variance the same everywhere.

Parameters = dict[str, Float[Array, "chains draws *d"]]


class Recalibration(NamedTuple):
    """What a predictor chooses from its leave-one-out errors, unless it is told."""

    local_variance: Settings | None = None
    unresolved: Flag | None = None

    @classmethod
    def of(cls, mixture: Mixture) -> "Recalibration":
        local = mixture.local_variance
        settings = None if local is None else Settings(local.power, local.floor, local.sharpens)
        return cls(settings, mixture.unresolved)


def build(
    posterior: Posterior, draws: Draws, components: int, given: Recalibration = Recalibration()
) -> tuple[Exact | Local, Draws, Parameters]:
    """With the draws, their diagnostics completed, and their parameters by name."""
    rows = len(posterior.runs.y)
    if rows <= (MOST_EXACT if posterior.model.is_local(rows) else MOST_ROWS):
        mixture, draws, parameters = mix(posterior, draws, components, given)
        return Exact(mixture), draws, parameters
    part, chosen = _broad_part(posterior, shuffled(rows))
    mixture, draws, parameters = mix(part, draws, min(components, 2), given, posterior.runs)
    return Local.of(mixture, chosen, posterior.runs), draws, parameters


def with_discrepancy(predictor: Exact | Local, discrepancy: Discrepancy) -> Exact | Local:
    """It vanishes at the runs, so nothing is conditioned again."""

    def added(part: object) -> object:
        return dataclasses.replace(part, discrepancy=discrepancy) if type(part) is Runs else part

    return jax.tree.map(added, predictor, is_leaf=lambda part: type(part) is Runs)


@hot_jit
def _broad_part(posterior: Posterior, order: Int[Array, " N"]) -> tuple[Posterior, Array]:
    rows, kept = first_of(order, posterior.runs.used, BROAD)
    return posterior.take(rows, kept), rows


def mix(
    posterior: Posterior,
    draws: Draws,
    components: int,
    given: Recalibration,
    whole: Runs | None = None,
) -> tuple[Mixture, Draws, Parameters]:
    """Condition on up to `components` of the draws: the first of their ranking if it is that
    long, and else those at equal steps of their total weight.

    If the posterior holds only a part of the runs, the `whole` is checked for faults.
    """
    parts = draws.positions, draws.log_weights, draws.ranking, draws.diagnostics.code
    compiled = _mix_hot if posterior.runs.size > WORTH_OPTIMISING else _mix_cold
    censoring = posterior.runs.may_be_censored
    mixture, report, parameters = compiled(posterior, whole, given, *parts, components, censoring)
    return mixture, draws.report(**report), parameters


def _mix(
    posterior: Posterior,
    whole: Runs | None,
    given: Recalibration,
    drawn: Float[Array, "chains draws p"],
    log_weights: Float[Array, "chains draws"],
    ranking: Int[Array, " ranked"] | None,
    code: Int[Array, ""],
    components: int,
    censoring: bool,
) -> tuple[Mixture, dict, dict]:
    if local := posterior.model.is_local(len(posterior.runs.y)) or whole is not None:
        posterior = dataclasses.replace(posterior, runs=posterior.runs.with_jitter())
    runs, whole = posterior.runs, whole or posterior.runs
    positions = drawn.reshape(log_weights.size, posterior.size)
    count = min(components, len(positions), max(1, FACTOR_BYTES // (8 * runs.size**2)))
    count = 2 ** (count.bit_length() - 1) if local else count  # Opposite draws stay in pairs.
    if ranking is not None and count <= len(ranking):
        chosen = ranking[:count]
    else:
        chosen = resample(log_weights.ravel(), count)

    def condition(position: Array) -> tuple[Conditioned, Array, Array]:
        component = posterior.condition(position)
        component = dataclasses.replace(
            component, factorisation=component.factorisation.completed()
        )
        log_likelihood = from_statistics(component.model, runs, component.factorisation.statistics)
        return component, posterior.jitter_effect(component), log_likelihood

    conditioned, effect, log_likelihood = batch_map(
        condition, positions[chosen], posterior.bytes_each
    )
    if censoring:
        conditioned, kept = _censored(conditioned, posterior)
        chosen = chosen[kept]
    faults = {
        Status.NOT_FINITE: ~(jnp.all(jnp.isfinite(whole.x)) & jnp.all(jnp.isfinite(whole.y))),
        Status.TOO_FEW_RUNS: (runs.count < 2) | (runs.observations <= runs.rank),
        Status.CONFLICTING_RUNS: jnp.any(whole.rival >= 0)
        & ~jnp.asarray(has_nugget(posterior.model)),
        Status.NOT_FACTORISED: ~jnp.all(jnp.isfinite(conditioned.variance)),
    }
    code = jnp.select(list(faults.values()), list(map(int, faults)), code)
    weights = equal_weights(jnp.exp(log_weights.ravel()), positions, chosen)
    weights = jnp.where(code & FATAL, jnp.nan, weights)
    spoiled = jnp.where(code & FATAL, jnp.nan, conditioned.factorisation.residual)
    conditioned = eqx.tree_at(lambda tree: tree.factorisation.residual, conditioned, spoiled)
    reliable = jnp.mean(effect) < RELIABLE
    if local:  # Where rounding rules the likelihood it has no curvature, and draws hardly matter.
        code &= ~(Status.POOR_APPROXIMATION * ~reliable)
    report = {
        "code": code,
        "log_likelihood": jnp.mean(log_likelihood),
        "jitter": posterior.model.jitter,
        "reliable": reliable,
    }
    parameters = jax.vmap(jax.vmap(lambda at: named(posterior.model_at(at))))(drawn)
    mixture = Mixture(runs, conditioned, weights, Student.of(conditioned.degrees[0]))
    mixture = dataclasses.replace(mixture, unresolved=given.unresolved)
    mixture = mixture if runs.slopes is None else _cross_validated(mixture)
    mixture = _recalibrated(mixture, given.local_variance, censoring) if local else mixture
    return mixture, report, parameters


_mix_cold = cold_jit(_mix, static=("components", "censoring"))
_mix_hot = wide_jit(_mix, static=("components", "censoring"))


def _cross_validated(mixture: Mixture) -> Mixture:
    """With σ² no less than its leave-one-out estimate (Bachoc, 2013).

    Slopes show only what is near their runs, and they outnumber the values.
    """
    squares = standardised(mixture, mixture.moments_left_out())[0] ** 2
    ratio = jnp.fmax(jnp.mean(squares, axis=0, where=mixture.runs.used[:, None]), 1.0)
    return eqx.tree_at(
        lambda own: own.components.variance, mixture, replace_fn=lambda own: ratio * own
    )


def _recalibrated(mixture: Mixture, settings: Settings | None, censoring: bool) -> Mixture:
    runs, moments = mixture.runs, mixture.moments_left_out(censoring)
    scores, scales = standardised(mixture, moments)
    slopes = jnp.exp(mixture.components.link.log_slope(runs.y[:, None])) * runs.scale
    each_run = (jnp.mean(table, axis=1) for table in (moments[0], scores, scales / slopes))
    means, scores, widths = each_run
    local = LocalVariance.of(mixture.typical_kernel(), runs, means, scores, widths, settings)
    unresolved = mixture.unresolved
    if unresolved is None and runs.replicates is None:  # Replicates show that there is noise.
        alike = is_unresolved(member(mixture.components, 0), runs, local.scores, local.counted)
        unresolved = alike | (local.floor < PATCHY) & (
            local.power > 1
        )  # At 1, weights are not local.
    return dataclasses.replace(mixture, local_variance=local, unresolved=unresolved)


def _censored(components: Conditioned, posterior: Posterior) -> tuple[Conditioned, Array]:
    """The components given the censored runs too, less unlikely ones, and which were kept.

    The weights are truncated so that at least a quarter of the components stay.
    """
    components, log_weights = batch_map(
        lambda one: censor(one, posterior.runs, posterior.prepared),
        components,
        posterior.bytes_each,
    )
    log_weights = jnp.minimum(log_weights, jnp.quantile(log_weights, 0.75))
    kept = resample(log_weights, len(log_weights))
    return member(components, kept), kept
