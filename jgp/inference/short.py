"""Chains that run only until their predictions have settled.

A round of a chain is one loop with one gradient in it, so no member of a batch waits for
another. Round 0 climbs by BFGS, whose inverse Hessian is the first metric. The later rounds are
generalised HMC, which takes one leapfrog step at a time and keeps most of its momentum. So every
evaluation is a draw that can tune the next round's metric.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jgp.inference import probing
from jgp.inference.base import Draws, Inference, Starts, following
from jgp.inference.descent import Descent, begin, settle
from jgp.inference.diagnostics import Diagnostics, Status
from jgp.inference.mcmc import MCMC, rescue, watched
from jgp.inference.mode import Mode, scatter
from jgp.inference.probing import Probed
from jgp.inference.sampler import Point
from jgp.inference.transport import fit_metric
from jgp.model.factorisation import cholesky, solve_lower
from jgp.model.posterior import Position, Posterior, Scalar
from jgp.runtime.batching import batch_map, holds_all, select
from jgp.runtime.checks import as_count
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.loops import iterate, when
from jgp.runtime.precision import detach, on_host
from jgp.runtime.spreading import in_one_call, spread

FEW_CHAINS, MANY_CHAINS = 4, 16
CLIMB, FLAT = 32, 0.2  # the most evaluations of a climb, and a gain in log density that is none
KEPT = 16  # draws of each chain in a round, and the steps that open a round by tuning the step size
TRANSITIONS = 256  # of all the chains together, in the first round that samples
RANKED = 64
ACCEPTANCE = 0.8
MEMORY = 3.0  # the length of trajectory over which the momentum falls by a factor of e
DRIFT = 0.1  # of the slice variable in a step
SMALL_BYTES = 2**19  # With so small a posterior, a chain's round is not worth a call.
LONGER = MCMC(draws=128, max_doublings=4)  # for derivatives, which need many more draws than values

Count = Int[Array, ""]
Matrix = Float[Array, "p p"]


class ShortChains(Inference):
    """MCMC that is judged by its predictions, and not by its parameters. It is the default.

    Most parameters hardly move a prediction, so this needs a small part of the work of `MCMC`.
    Its draws give only a rough idea of the parameters themselves.

    Attributes:
        tolerance: for the Monte Carlo error of a prediction, over its standard deviation. While
            it is missed, the chains go on for twice as long, and the earlier draws are dropped.
        max_doublings: the cap. An error still over twice the tolerance is `POOR_MIXING`.
        chains: by default 4, or 16 shorter ones if a batch holds them, as on a GPU.
    """

    tolerance: float = 0.2
    max_doublings: int = 2
    chains: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, int | float) and self.tolerance > 0):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}.")
        as_count(self.max_doublings, "max_doublings", 0)
        if self.chains is not None:
            as_count(self.chains, "chains", 2)

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        if posterior.size == 0:
            return Mode().run(posterior, key, starts, progress)
        fixed, many = detach(posterior), holds_all(MANY_CHAINS, posterior.bytes_each, posterior)
        chains = self.chains or (MANY_CHAINS if many else FEW_CHAINS)
        tolerance = float(self.tolerance)

        def one_round(state: _State) -> _State:
            lay_out = in_one_call if fixed.bytes_each <= SMALL_BYTES else spread
            moved = lay_out(_advance, (fixed, state.plan), state.chains, fixed.bytes_each)
            blank = Probed(*np.zeros((2, chains, KEPT, probing.PROBES)))
            is_judged = on_host(state.plan.doublings) >= 0
            probed = when(is_judged, lambda: _probe(fixed, moved.drawn.position), blank)
            return _review(state._replace(chains=moved), probed, tolerance, self.max_doublings)

        state = _begin(fixed, key, detach(starts), chains)
        state = iterate(
            one_round, state, lambda state: on_host(state.running), "Sampling", progress
        )
        return self._attach(posterior, _finish(fixed, state, tolerance))

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        return following(_shifted, posterior, draws)


class _Plan(NamedTuple):
    """What the chains share in a round.

    Attributes:
        roots: of the metric, and its inverse.
        doublings: since the first round that sampled, and negative before that.
        first: the length of that round, after its tuning.
    """

    key: PRNGKeyArray
    round: Count
    roots: tuple[Matrix, Matrix]
    doublings: Count
    first: Count


class _Chain(NamedTuple):
    lane: Count
    search: Descent
    point: Point
    momentum: Position
    slice: Scalar
    log_step: Scalar
    drawn: Point
    evaluations: Count


class _State(NamedTuple):
    plan: _Plan
    chains: _Chain
    earlier: Point  # the draws of the round before
    error: Scalar
    ranking: Int[Array, " ranked"]
    running: Bool[Array, ""]


@functools.partial(cold_jit, static=("count",))
def _begin(posterior: Posterior, key: PRNGKeyArray, starts: Starts, count: int) -> _State:
    spreads = posterior.each_coordinate(lambda one: min(one.prior.spread, 4.0) / 2)

    def chain(lane: Count, position: Position) -> _Chain:
        search = begin(position, jnp.diag(spreads**2))
        point = Point(position, -search.value, search.gradient)
        drawn = jax.tree.map(lambda leaf: jnp.zeros((KEPT, *leaf.shape)), point)
        level = (2 * lane + 0.5) / count - 1
        return _Chain(lane, search, point, search.gradient, level, -jnp.ones(()), drawn, 0 * lane)

    # From long ranges, a climb can take short waves for noise. So one start has short ones.
    short = posterior.each_coordinate(lambda one: one.prior.start + 2.4 * (one.name == "theta"))
    starts = jnp.asarray(short)[None] if starts is None else jnp.vstack([starts, short])
    positions = scatter(Mode(count), posterior, key, starts, False).position[:count]
    chains = jax.vmap(chain)(jnp.arange(count), positions)
    before = 3 if count < MANY_CHAINS else 2  # Few chains need a further round to learn the metric.
    zero, first = jnp.zeros((), int), KEPT * math.ceil(TRANSITIONS / KEPT / count)
    roots = jnp.diag(4 * spreads), jnp.diag(0.25 / spreads)
    plan = _Plan(jax.random.fold_in(key, 1), zero, roots, zero - before, zero + first)
    ranking = jnp.arange(min(RANKED, count * KEPT))
    return _State(plan, chains, chains.drawn, jnp.array(jnp.inf, float), ranking, jnp.array(True))


@hot_jit
def _advance(posterior: Posterior, plan: _Plan, chain: _Chain) -> _Chain:
    """A round of one chain."""
    climbing, root = plan.round == 0, plan.roots[0]
    frozen = jnp.where(plan.doublings < 0, 0, plan.first << jnp.maximum(plan.doublings, 0))
    steps, stride = jnp.where(climbing, CLIMB, KEPT + frozen), jnp.maximum(frozen // KEPT, 1)

    def step(noises: Float[Array, "KEPT p+1"], state: tuple[Count, _Chain]) -> tuple[Count, _Chain]:
        count, chain = state
        point, noise = chain.point, noises[count % KEPT]
        size = jnp.exp(chain.log_step + jnp.tanh(noise[-1]) / 4)  # A short step can leave a neck.
        kept = jnp.where(count == 0, 0.0, jnp.exp(-size / MEMORY))
        momentum = kept * chain.momentum + jnp.sqrt(1 - kept**2) * noise[:-1]
        halfway = momentum + size / 2 * point.gradient @ root
        position = jnp.where(climbing, chain.search.trial, point.position + size * root @ halfway)
        trial = Point(position, *jax.value_and_grad(posterior.log_density)(position))

        def climb() -> _Chain:
            search = settle(chain.search, -trial.log_density, -trial.gradient, FLAT)
            return chain._replace(search=search)

        def sample() -> _Chain:
            final = halfway + size / 2 * trial.gradient @ root
            moved, chance = _accept(chain._replace(momentum=momentum), trial, final)
            change = (count < KEPT) * (chance - ACCEPTANCE) / jnp.sqrt(2 + count / 2)
            slot = jnp.maximum(KEPT - 1 - (steps - 1 - count) // stride, 0)
            drawn = jax.tree.map(lambda all_, one: all_.at[slot].set(one), chain.drawn, moved.point)
            return moved._replace(log_step=chain.log_step + change, drawn=drawn)

        chain = jax.lax.cond(climbing, climb, sample)
        return count + 1, chain._replace(evaluations=chain.evaluations + 1)

    def unfinished(last: Count, state: tuple[Count, _Chain]) -> Bool[Array, ""]:
        return (state[0] < last) & ~(climbing & state[1].search.stopped)

    def block(state: tuple[Count, _Chain]) -> tuple[Count, _Chain]:
        """Random numbers come many at a time, since a call costs as much as a small gradient."""
        key = jax.random.fold_in(plan.key, chain.evaluations + state[0] + (chain.lane << 22))
        noises = jax.random.normal(key, (KEPT, posterior.size + 1))
        more = functools.partial(unfinished, state[0] + KEPT)
        return jax.lax.while_loop(more, functools.partial(step, noises), state)

    first = jnp.zeros((), int), chain
    return jax.lax.while_loop(functools.partial(unfinished, steps), block, first)[1]


def _accept(chain: _Chain, trial: Point, momentum: Position) -> tuple[_Chain, Scalar]:
    """The chain after a leapfrog step, and the chance that the step had of being taken.

    A rejection reverses the momentum (Horowitz, 1991). The uniform variable of the test drifts, and
    is not drawn afresh, so that rejections come together and leave long runs between (Neal, 2020).
    """
    gain = trial.log_density - chain.point.log_density
    gain += (chain.momentum @ chain.momentum - momentum @ momentum) / 2
    gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
    level = (chain.slice + 1 + DRIFT) % 2 - 1
    point, momentum, level = select(
        jnp.log(jnp.abs(level)) < gain,
        (trial, momentum, level * jnp.exp(-gain)),
        (chain.point, -chain.momentum, level),
    )
    moved = chain._replace(point=point, momentum=momentum, slice=level)
    return moved, jnp.exp(jnp.minimum(gain, 0.0))


@hot_jit
def _probe(posterior: Posterior, positions: Float[Array, "chains KEPT p"]) -> Probed:
    probe = functools.partial(probing.probe, posterior)
    flat = batch_map(probe, jnp.concatenate(positions), posterior.bytes_each)
    return jax.tree.map(lambda leaf: leaf.reshape(len(positions), KEPT, -1), flat)


@cold_jit
def _review(state: _State, probed: Probed, tolerance: float, max_doublings: int) -> _State:
    """Judge a round, if it sampled, and plan the next."""
    plan, chains = state.plan, state.chains

    def judged() -> _State:
        error = probing.monte_carlo_error(probed)
        running = (error > tolerance) & (plan.doublings < max_doublings)
        ranking = probing.ranking(probed, len(state.ranking))
        return state._replace(error=error, ranking=ranking, running=running)

    state = jax.lax.cond(plan.doublings >= 0, judged, lambda: state)
    points, roots = jax.lax.cond(plan.round == 0, _from_climbs, _from_draws, state)
    roots = select(jnp.all(jnp.isfinite(roots[0])), roots, plan.roots)
    log_step = jnp.full_like(chains.log_step, jnp.maximum(jnp.mean(chains.log_step), -2.0))
    return state._replace(
        plan=plan._replace(round=plan.round + 1, roots=roots, doublings=plan.doublings + 1),
        chains=chains._replace(point=points, log_step=log_step),
        earlier=chains.drawn,
    )


def _from_climbs(state: _State) -> tuple[Point, tuple[Matrix, Matrix]]:
    """The chains' starts, and a metric from their mean Hessian, kept near the prior's width."""
    search = state.chains.search
    points = Point(search.position, -search.value, -search.gradient)
    points, inverses = rescue((points, search.memory), points.log_density, points.position.shape[1])
    identity = jnp.eye(points.position.shape[1])
    halves = jnp.concatenate(jax.vmap(lambda one: solve_lower(cholesky(one), identity))(inverses))
    lower = cholesky(halves.T @ halves / len(inverses) + state.plan.roots[1] ** 2)
    return points, (solve_lower(lower, identity, transpose=True), lower.T)


def _from_draws(state: _State) -> tuple[Point, tuple[Matrix, Matrix]]:
    """The same, from the last two rounds. Where their draws are too few, the metric stays."""
    (root, inverse), drawn = state.plan.roots, state.chains.drawn
    both = drawn, select(state.plan.round == 1, drawn, state.earlier)
    level = jnp.mean(drawn.log_density[:, KEPT // 2 :], axis=1)
    points, both = rescue((state.chains.point, both), level, len(root))
    pooled = jax.tree.map(lambda *leaves: jnp.concatenate(jnp.hstack(leaves)), *both)
    scores, gradients = pooled.position @ inverse.T, pooled.gradient @ root
    ridge = jnp.mean(jnp.std(scores, axis=0) * jnp.std(gradients, axis=0)) * len(root) / len(scores)
    change, undone, _ = fit_metric(scores, gradients, ridge)
    return points, (root @ change, undone @ inverse)


@cold_jit
def _finish(posterior: Posterior, state: _State, tolerance: float) -> Draws:
    chains = state.chains
    positions, failed = chains.drawn.position, jnp.isinf(chains.search.value)
    code = Status.POOR_MIXING * ~(state.error <= 2 * tolerance)
    code = jnp.where(jnp.all(failed), Status.NOT_FACTORISED, code)
    rhat, ess = _split_mixing(positions, watched(posterior))
    diagnostics = Diagnostics(
        code, jnp.sum(chains.evaluations), failed, rhat, ess, monte_carlo_error=state.error
    )
    log_weights = jnp.full(positions.shape[:2], -math.log(len(positions) * KEPT))
    return Draws(posterior.effective(positions), log_weights, diagnostics, state.ranking)


def _split_mixing(
    positions: Float[Array, "chains draws p"], watched: Bool[Array, " p"]
) -> tuple[Scalar, Scalar]:
    """The worst split R-hat, and the ESS from the same variances (Gelman et al., 2004, 11.6).

    The draws are too few for ranks and autocorrelations to tell more.
    """
    halves = positions.reshape(2 * len(positions), KEPT // 2, -1)
    between = jnp.var(jnp.mean(halves, axis=1), axis=0, ddof=1)
    total = jnp.mean(jnp.var(halves, axis=1), axis=0) + between
    rhat = jnp.sqrt(total / jnp.mean(jnp.var(halves, axis=1, ddof=1), axis=0))
    most = len(positions) * KEPT
    ess = jnp.min(len(halves) * total / between, where=watched, initial=most)
    return jnp.max(rhat, where=watched, initial=1.0), ess


def _shifted(posterior: Posterior, positions: Array, log_weights: Array) -> tuple[Array, Array]:
    """The draws are too few to reweight, so they follow the mean and spread of longer chains."""
    longer = LONGER.run(posterior, jax.random.key(0), positions[: LONGER.chains, -1], False)
    weights = jnp.exp(longer.log_weights)
    mean = jnp.tensordot(weights, longer.positions, 2)
    variance = jnp.tensordot(weights, (longer.positions - mean) ** 2, 2)
    std = jnp.sqrt(jnp.maximum(variance, 1e-12))  # A pinned coordinate has none.
    return mean + std * detach((positions - mean) / std), log_weights
