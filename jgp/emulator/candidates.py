"""The other models that a fit may try, and what in the runs suggests each.

To add one, write its two functions and give it a row of `CANDIDATES`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.inference.base import Draws
from jgp.kernels.additions import inner
from jgp.kernels.fidelities import Autoregressive
from jgp.model import heteroscedastic
from jgp.model.heteroscedastic import Heteroscedastic
from jgp.model.likelihood import rows_of
from jgp.model.posterior import Posterior
from jgp.model.runs import LEAST_BETWEEN
from jgp.model.ties import first_equal
from jgp.prediction.building import Parameters
from jgp.prediction.checking import Check, standardised
from jgp.prediction.exact import Exact
from jgp.prediction.local import Local
from jgp.prediction.mixture import Flag, Mixture
from jgp.priors import Prior
from jgp.runtime.compiling import cold_jit, hot_jit

ONE_LEVEL = "without the other levels"
CLOSE = 0.99  # the ρ above which a level can only help
LEAST_ALONE = 4  # runs of the emulated level
LEAST_TIED = 3  # runs on a limit
LARGE_ERROR, SMALL_ERROR = 0.15, 0.01  # of the spread of y
MOSTLY_NOISE = 0.5  # the nugget's share of a prediction's variance
STRONG_WARP = 2.0  # one end of the input is then stretched seven times more than the other
EXTREME_WARP = 4.0
STRONG_BEND = 0.2  # the exponent's distance from 1, times how far the noise has one size in y
EVIDENT = 3.0  # the logarithm of the Bayes factor that heteroscedastic noise needs
MOST_NOISE_INPUTS = 128


class Trial(NamedTuple):
    """A model's fit, and what leave-one-out shows of it."""

    posterior: Posterior
    draws: Draws
    parameters: Parameters
    predictor: Exact | Local
    check: Check


class Candidate(NamedTuple):
    """A change to the best model so far.

    Attributes:
        is_suggested: a quick test, which must work on NumPy's arrays and on JAX's.
        propose: the changed posterior, and whether on a closer look it is worth a fit.
        rounds: how often it may be proposed, for as long as it is kept.
        margin: the standard errors by which it must score better. A simpler model may score worse.
    """

    name: str
    is_suggested: Callable[[Trial], Flag]
    propose: Callable[[Trial], tuple[Posterior, Flag]]
    rounds: int = 1
    margin: float = 1.0


def _has_loose_levels(best: Trial) -> Flag:
    runs = best.posterior.runs
    if runs.other_levels is None:
        return False
    kernel = inner(best.predictor.mixture.components.model.kernel, Autoregressive)
    is_loose = abs(2 * kernel.fidelity_agreement - 1).mean(axis=(0, 1)).min() < CLOSE
    return is_loose & (runs.judged.sum() >= LEAST_ALONE) & (runs.used & ~runs.judged).any()


@cold_jit
def _one_level(best: Trial) -> tuple[Posterior, Flag]:
    """Cheap runs share the kernel, so useless ones would mislead it. ρ is then held at 0."""
    posterior = best.posterior.of_one_level()
    return posterior.pin(posterior.placed(posterior.pinned, "fidelity_agreement", 0.5)), True


def _has_ties(best: Trial) -> Flag:
    runs = best.posterior.runs
    if runs.limits is None or runs.replicates is not None or runs.slopes is not None:
        return False
    ties = ((runs.y == runs.extremes[:, None]) & runs.judged).sum(axis=1)
    return ties.max() >= LEAST_TIED


@cold_jit
def _censored(best: Trial) -> tuple[Posterior, Flag]:
    """Cut off at the least or the greatest run, if twice as many tie there as anywhere between."""
    runs = best.posterior.runs
    ends, first, stated = runs.extremes, first_equal(runs.y, runs.judged), jnp.asarray(runs.limits)
    ties = jnp.zeros_like(first).at[first].add(runs.judged)
    between = runs.judged & (ends[0] < runs.y) & (runs.y < ends[1])
    needed = jnp.maximum(LEAST_TIED, 2 * jnp.max(ties, where=between, initial=0))
    piled = jnp.sum((runs.y == ends[:, None]) & runs.judged, axis=1) >= needed
    limits = jnp.where(piled & (jnp.sum(between) >= LEAST_BETWEEN), ends, stated)
    return best.posterior.within(limits), jnp.any(limits != stated)


def _is_folded(best: Trial) -> Flag:
    """Many runs can overrule the prior, and fold half of an input away for the sake of one jump.

    Leave-one-out hardly sees the harm, which is done where the runs are few.
    """
    if best.predictor.mixture.local_variance is None or "warp" not in best.parameters:
        return False
    error = best.check.error
    return (_warp(best) > EXTREME_WARP) & (error > SMALL_ERROR) | (error != error)


def _is_warped(best: Trial) -> Flag:
    if best.predictor.mixture.local_variance is not None or "warp" not in best.parameters:
        return False
    if best.posterior.runs.slopes is not None:  # They show a warp well.
        return False
    return (_warp(best) > STRONG_WARP) & (best.check.error > LARGE_ERROR)


def _warp(best: Trial) -> Float[Array, ""]:
    return abs(best.parameters["warp"].mean(axis=(0, 1))).max()


@cold_jit
def _unwarped(best: Trial) -> tuple[Posterior, Flag]:
    posterior = best.posterior
    warps = posterior.each_coordinate(lambda one: one.name == "warp")
    return posterior.pin(jnp.where(warps, 0.0, posterior.pinned)), True


def _is_bent(best: Trial) -> Flag:
    """Noise in y reaches the latent scale by the transform's slope at each run, which biases the
    fit where the noise is large and the transform bends."""
    if not {"exponent", "additive"} <= best.parameters.keys():
        return False
    bend = abs(best.parameters["exponent"] - 1) * best.parameters["additive"]
    is_noisy = (best.check.noise_share > MOSTLY_NOISE) & (best.check.error > LARGE_ERROR)
    return (bend.mean() > STRONG_BEND) & is_noisy


@cold_jit
def _untransformed(best: Trial) -> tuple[Posterior, Flag]:
    posterior = best.posterior
    return posterior.pin(posterior.placed(posterior.pinned, "exponent", 1.0)), True


def _is_noisy(best: Trial) -> Flag:
    """One wrong run would pass for a patch of noise, and no longer be named."""
    check = best.check
    noisy = (check.noise_share > MOSTLY_NOISE) & (check.error > SMALL_ERROR)
    return can_vary(best.posterior) and noisy & (check.findings.suspects < 0).all()


@hot_jit
def _heteroscedastic(best: Trial) -> tuple[Posterior, Flag]:
    """The exponent is held, since the noise is learned on its scale. It is learned from the very
    errors that score it, so it needs a wider margin."""
    posterior, terms = best.posterior, _noise_terms(mixture := best.predictor.mixture)
    before = posterior.model._noise or Heteroscedastic.none(posterior.runs.x.shape[1])
    noise, evidence = heteroscedastic.learn(mixture.runs.x, before, *terms)
    exponent = posterior.each_coordinate(lambda one: one.name == "exponent")
    pinned = jnp.where(exponent, jnp.mean(best.draws.positions, axis=(0, 1)), posterior.pinned)
    model = dataclasses.replace(posterior.model, _noise=noise)
    is_evident = jnp.isfinite(noise._weights).all() & (evidence > EVIDENT)
    return posterior.with_model(model).pin(pinned), is_evident


CANDIDATES = (
    Candidate(ONE_LEVEL, _has_loose_levels, _one_level, margin=-1.0),
    Candidate("cut off at a limit", _has_ties, _censored),
    Candidate("unfolded inputs", _is_folded, _unwarped, margin=-2.0),
    Candidate("unwarped inputs", _is_warped, _unwarped),
    Candidate("untransformed output", _is_bent, _untransformed, margin=0.0),
    Candidate("heteroscedastic noise", _is_noisy, _heteroscedastic, rounds=2, margin=2.0),
)


def can_vary(posterior: Posterior) -> bool:
    """Whether the model has noise whose size could be learned over the inputs."""
    runs = posterior.runs
    is_plain = runs.other_levels is None and runs.slopes is None
    return (
        isinstance(posterior.model.nugget, Prior)
        and is_plain
        and runs.x.shape[1] <= MOST_NOISE_INPUTS
    )


def _noise_terms(mixture: Mixture) -> list[Float[Array, "2 N"]]:
    """Each row's leave-one-out score, and the scatter of its replicates, as `learn` takes them."""
    runs, components, moments = mixture.runs, mixture.components, mixture.moments_left_out()
    scores, scales = standardised(mixture, moments)
    _, nugget, sizes, scatter = (
        jnp.atleast_2d(jnp.transpose(table))
        for table in jax.vmap(rows_of, (0, None))(components.model, runs)
    )
    noise_share = jnp.minimum(components.variance * nugget / sizes / scales**2, 1.0)
    pairs = (scores**2, scatter / components.variance), (1.0, sizes - 1), (noise_share, 1.0)

    def each_row(table: Array | float) -> Float[Array, " N"]:
        return jnp.where(runs.measured, jnp.mean(table + 0 * scores, axis=1), 0.0)

    return [jnp.stack([each_row(first), each_row(second)]) for first, second in pairs]
