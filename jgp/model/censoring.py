"""What the runs that lie on a limit add: their latent values are at it or beyond it. Pure.

Each such fact is absorbed as the noisy observation that has the same effect on the mean and the
variance, which is assumed-density filtering (Minka, 2001). The likelihood leaves these runs out,
so their probability reweights the draws afterwards.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int, PyTree

from jgp.model.conditioning import Conditioned, Scalar, variance_and_degrees
from jgp.model.likelihood import regression_of, rows_of
from jgp.model.runs import Runs

Vector = Float[Array, " N"]

MOST_ABSORBED = 256  # each costs a pass over the earlier ones
CERTAIN = 3.0  # a run that is predicted this many standard deviations past its limit adds nothing


class _Filter(NamedTuple):
    """The latent values at the runs, and the observations that have been absorbed so far."""

    mean: Vector
    variance: Vector
    updates: Float[Array, "most N"]
    absorbed: Bool[Array, " N"]
    values: Vector
    noise: Vector
    steps: Int[Array, ""]
    log_probability: Scalar


def censor(process: Conditioned, runs: Runs, prepared: PyTree) -> tuple[Conditioned, Scalar]:
    """Condition on the censored runs too, and give their log probability given the measured."""

    def absorb() -> tuple[Conditioned, Scalar]:
        model, found = process.model, _filter(*jax.lax.stop_gradient((process, runs)))
        used = process.used | found.absorbed
        regression = regression_of(model, runs, model.kernel.product(prepared), used)
        fitted = dataclasses.replace(
            regression,
            diagonal=regression.diagonal + found.noise,
            response=jnp.where(found.absorbed, found.values, regression.response),
        ).factorise()
        fitted = fitted if process.factorisation.known_diagonal is None else fitted.completed()
        squares = fitted.residual @ fitted.residual
        variance, _ = variance_and_degrees(model, runs, squares, left_out=-found.steps)
        seen = dataclasses.replace(process, used=used, factorisation=fitted, variance=variance)
        return seen, found.log_probability

    return jax.lax.cond(jnp.any(runs.censored), absorb, lambda: (process, jnp.zeros(())))


def _filter(process: Conditioned, runs: Runs) -> _Filter:
    """Absorb first the run that the process is least sure to put past its limit, and so on."""
    model, link, projection = process.model, process.link, process.at(runs, runs.x)
    covariance = projection.covariance(model.kernel.cross(runs.x, runs.x))
    own = model.jitter + rows_of(model, runs)[1]
    limit, outward = (
        link.forward(runs.y),
        jnp.where(runs.y == jnp.asarray(runs.limits)[0], -1.0, 1.0),
    )

    def depths(state: _Filter) -> tuple[Vector, Vector]:
        total = jnp.maximum(state.variance, 0.0) + own
        depth = outward * (state.mean - limit) / jnp.sqrt(process.variance * total)
        return jnp.where(runs.censored & ~state.absorbed, depth, jnp.inf), total

    def absorb(state: _Filter) -> _Filter:
        depth, total = depths(state)
        run = jnp.argmin(depth)
        depth, total = jnp.maximum(depth[run], -30.0), total[run]
        # A normal truncated at −depth gains this much mean, and loses this share of its variance.
        gain = jnp.exp(norm.logpdf(depth) - log_ndtr(depth))
        lost = gain * (gain + depth)
        shift = outward[run] * jnp.sqrt(process.variance * total) / (gain + depth)
        column = covariance[run] - state.updates[:, run] @ state.updates
        update = column * jnp.sqrt(lost / total)
        return _Filter(
            state.mean + column * lost / total * shift,
            state.variance - update**2,
            state.updates.at[state.steps].set(update),
            state.absorbed.at[run].set(True),
            state.values.at[run].set(state.mean[run] + shift),
            state.noise.at[run].set(total * (1 / lost - 1)),
            state.steps + 1,
            state.log_probability + log_ndtr(depth),
        )

    def unfinished(state: _Filter) -> Bool[Array, ""]:
        return (jnp.min(depths(state)[0]) < CERTAIN) & (state.steps < len(state.updates))

    zeros, steps = jnp.zeros_like(limit), jnp.zeros((), int)
    updates = jnp.zeros((min(len(zeros), max(MOST_ABSORBED, len(zeros) // 4)), len(zeros)))
    nothing = zeros > 0, zeros, zeros, steps, jnp.zeros(())
    first = _Filter(projection.mean, jnp.diag(covariance), updates, *nothing)
    return jax.lax.while_loop(unfinished, absorb, first)
