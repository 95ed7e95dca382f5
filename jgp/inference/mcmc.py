"""Several chains, run in rounds until they have mixed or reach a cap."""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jgp.inference.base import Draws, Inference, Starts
from jgp.inference.descent import Descent
from jgp.inference.diagnostics import Diagnostics, Status
from jgp.inference.hamiltonian import HMC
from jgp.inference.mode import Mode
from jgp.inference.sampler import Point, Sampler
from jgp.model.posterior import Posterior
from jgp.runtime.batching import holds_all, member, select
from jgp.runtime.checks import as_count
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.loops import iterate
from jgp.runtime.precision import detach
from jgp.runtime.spreading import spread

ROUND = 16  # draws that each chain stores in a round
HISTORY = 96  # recent warm-up draws of each chain that the tuning sees
# The transitions of a strand in a round. Strands start together, so most of their work is warm-up.
WARMING_STEPS, SAMPLING_STEPS = 4, 2

Count = Int[Array, ""]
Tree = TypeVar("Tree")


class MCMC(Inference):
    """Markov chain Monte Carlo. Under differentiation the draws stay and their weights move.

    Each chain starts from its own short climb. Warm-up tunes the sampler, and moves a chain that
    is stuck far below the others. After it nothing adapts, so the chains are exact. While R-hat or
    ESS misses its target, the run doubles in length and keeps every other draw. If the chains lie
    far apart, the draws so far serve only to `connect` them, and the longer run starts afresh.

    Attributes:
        draws: stored for each chain, a multiple of 32.
        warmup: draws for each chain, a multiple of 16.
        target_ess: for the least bulk ESS. The tail ESS must reach half of it.
        max_doublings: the cap, so at most 2^max_doublings times the first length. A run stops
            sooner if its ESS, grown in proportion, would not reach half the target by then.
        lock_step: split each chain into 16 short strands from its start, and run them all at once
            with one tuning and one trajectory length. That is more work in fewer steps, as suits
            a GPU. A chain's draws are its strands end to end, so R-hat is the nested R-hat of
            Margossian et al. (2025). It is the default for `HMC` if a batch holds all the strands.
    """

    sampler: Sampler = HMC()
    chains: int = 4
    draws: int = 256
    warmup: int = 128
    target_rhat: float = 1.05
    target_ess: float = 100.0
    max_doublings: int = 3
    lock_step: bool | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, Sampler):
            raise InputError(f"sampler must be one such as HMC(), not {self.sampler!r}.")
        as_count(self.chains, "chains", 2)
        as_count(self.max_doublings, "max_doublings", 0)
        for name, multiple in (("draws", 2 * ROUND), ("warmup", ROUND)):
            count = as_count(getattr(self, name), name)
            object.__setattr__(self, name, -(-count // multiple) * multiple)

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        fixed, mcmc = detach(posterior), self._laid_out(posterior)
        climb = Mode(self.chains, max_evaluations=60 + 2 * fixed.size, tolerance=0.01)
        if fixed.size == 0:
            return climb.run(fixed, key, starts, progress)
        searches = climb.search(fixed, key, detach(starts), progress)
        state, step = _begin(mcmc, fixed, searches, key), functools.partial(_round, mcmc, fixed)
        state = iterate(step, state, lambda state: state.running, "Sampling", progress)
        return self._attach(posterior, _finish(mcmc, fixed, searches, state))

    def _laid_out(self, posterior: Posterior) -> "MCMC":
        """With `lock_step` decided."""
        lanes, lock_step = self.chains * ROUND, self.lock_step
        if lock_step is None:
            lock_step = holds_all(lanes, posterior.bytes_each, posterior)
            lock_step &= type(self.sampler) is HMC
        sampler = self.sampler._in_step(posterior.size) if lock_step else self.sampler
        return dataclasses.replace(self, sampler=sampler, lock_step=lock_step)

    @property
    def _strands(self) -> int:
        """Of each chain. A round stores ROUND draws of a whole chain, or one of each strand."""
        return ROUND if self.lock_step else 1

    def _thinning(self, warming: Bool[Array, ""] | bool, doublings: Count) -> Count:
        """The transitions between two stored draws of a strand."""
        stride = jnp.where(warming, WARMING_STEPS, SAMPLING_STEPS) if self.lock_step else 1
        return stride * self.sampler.thinning << doublings


class _State(NamedTuple):
    key: PRNGKeyArray
    lanes: Int[Array, " lanes"]
    watched: Bool[Array, " p"]
    points: Point
    tuning: PyTree
    history: Point
    positions: Float[Array, "chains draws p"]
    rounds: Count
    stored: Count
    doublings: Count
    evaluations: Count
    divergences: Count
    mixing: Float[Array, " 3"]
    running: Bool[Array, ""]


@cold_jit
def _begin(mcmc: MCMC, posterior: Posterior, searches: Descent, key: PRNGKeyArray) -> _State:
    points = Point(searches.position, -searches.value, -searches.gradient)
    points = member(rescue(points, points.log_density, posterior.size), slice(mcmc.chains))
    history = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], mcmc.warmup, axis=1), points)
    zero = jnp.zeros((), int)
    return _State(
        key=jax.random.fold_in(key, 1),
        lanes=jnp.arange(mcmc.chains * mcmc._strands),
        watched=watched(posterior),
        points=jax.tree.map(lambda leaf: jnp.repeat(leaf, mcmc._strands, axis=0), points),
        tuning=mcmc.sampler.tune(posterior, points),
        history=history,
        positions=jnp.zeros((mcmc.chains, mcmc.draws, posterior.size)),
        rounds=zero,
        stored=zero,
        doublings=zero,
        evaluations=jnp.sum(searches.evaluations),
        divergences=zero,
        mixing=jnp.full(3, jnp.nan, float),
        running=jnp.any(jnp.isfinite(points.log_density)),
    )


def watched(posterior: Posterior) -> Bool[Array, " p"]:
    """The coordinates on which chains must agree.

    Turned or mirrored, the places of levels predict alike, so they are not among them.
    """
    symmetric = posterior.each_coordinate(lambda one: one.name == "level_place")
    return jnp.isnan(posterior.pinned) & ~symmetric


def rescue(chains: Tree, level: Float[Array, " chains"], size: int) -> Tree:
    """Move to the best chain any whose log density, of `size` coordinates, is too far below for
    it to carry mass."""
    lost = ~(level > jnp.max(level) - 5 - 2 * size**0.5)
    source = jnp.where(lost, jnp.argmax(level), jnp.arange(len(level)))
    return jax.tree.map(
        lambda leaf: leaf.reshape(len(level), -1)[source].reshape(leaf.shape), chains
    )


def _round(mcmc: MCMC, posterior: Posterior, state: _State) -> _State:
    """In two parts, since the second compiles once for all models and runs with p coordinates."""
    shared, lanes = (mcmc, posterior, state), (state.lanes, state.points)
    return _absorb(mcmc, state, spread(_run_chain, shared, lanes, posterior.bytes_each))


def _warming(mcmc: MCMC, state: _State) -> Bool[Array, ""]:
    return state.rounds < mcmc.warmup // ROUND


class _Chain(NamedTuple):
    """A chain within a round."""

    point: Point
    tuning: PyTree
    evaluations: Count
    divergences: Count
    drawn: Point


@hot_jit
def _run_chain(
    mcmc: MCMC, posterior: Posterior, state: _State, lane: tuple[Count, Point]
) -> _Chain:
    """A round of one chain."""
    sampler, warming, (index, start) = mcmc.sampler, _warming(mcmc, state), lane
    key = jax.random.split(jax.random.fold_in(state.key, state.rounds), len(state.lanes))[index]
    thinning, stored = mcmc._thinning(warming, state.doublings), ROUND // mcmc._strands

    def step(count: Count, chain: _Chain) -> _Chain:
        point, tuning, evaluations, divergences, drawn = chain
        point, transition = sampler.step(jax.random.fold_in(key, count), point, posterior, tuning)
        tuning = select(warming, sampler.react(tuning, transition), tuning)
        drawn = jax.tree.map(lambda all, new: all.at[count // thinning].set(new), drawn, point)
        counts = evaluations + transition.evaluations, divergences + transition.divergent
        return _Chain(point, tuning, *counts, drawn)

    zero = jnp.zeros((), int)
    drawn = jax.tree.map(lambda leaf: jnp.zeros((stored, *leaf.shape)), start)
    first = _Chain(start, state.tuning, zero, zero, drawn)
    return jax.lax.fori_loop(zero, stored * thinning, step, first)


@cold_jit
def _absorb(mcmc: MCMC, state: _State, chains: _Chain) -> _State:
    points, tunings, evaluations, divergences, drawn = chains
    drawn = jax.tree.map(lambda leaf: leaf.reshape(mcmc.chains, ROUND, *leaf.shape[2:]), drawn)
    after = state._replace(
        points=points, rounds=state.rounds + 1, evaluations=state.evaluations + jnp.sum(evaluations)
    )
    return jax.lax.cond(
        _warming(mcmc, state),
        lambda: _warm(mcmc, after, tunings, drawn),
        lambda: _store(mcmc, after, drawn, jnp.sum(divergences)),
    )


def _warm(mcmc: MCMC, state: _State, tunings: PyTree, drawn: Point) -> _State:
    """Retune on the later part of the warm-up. The last round only settles the step size."""
    filled, total = state.rounds * ROUND, mcmc.warmup // ROUND
    history = jax.tree.map(functools.partial(_write, filled - ROUND), state.history, drawn)
    rescuing = state.rounds <= total // 2
    level = jnp.where(rescuing, jnp.mean(drawn.log_density, axis=1), 0.0)
    points, history = rescue((state.points, history), level, len(state.watched))
    recent = filled - 1 - jnp.arange(HISTORY) * (filled * 2 // 3) // HISTORY
    pooled = jax.tree.map(lambda leaf: leaf[:, recent].reshape(-1, *leaf.shape[2:]), history)
    tuning = jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0).astype(leaf.dtype), tunings)
    adapted = mcmc.sampler.adapt(tuning, pooled, (state.rounds - 1) / max(total - 2, 1))
    usable = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(adapted)]))
    tuning = select(usable & (state.rounds < total), adapted, tuning)
    return state._replace(points=points, tuning=tuning, history=history)


def _write(start: Count, buffer: Array, block: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(buffer, block, start, axis=1)


def _store(mcmc: MCMC, state: _State, drawn: Point, divergences: Count) -> _State:
    """Add a round to the draws. When they are full, stop, or thin them to make room."""
    positions, stored = _write(state.stored, state.positions, drawn.position), state.stored + ROUND
    full = stored == mcmc.draws
    ordered = _end_to_end(mcmc, positions)
    mixing = jax.lax.cond(full, lambda: _mixing(state.watched, ordered), lambda: state.mixing)
    thinned = positions.reshape(mcmc.chains, -1, 2, mcmc._strands, positions.shape[-1])[:, :, 1]
    thinned = jnp.tile(thinned, (1, 2, 1, 1)).reshape(positions.shape)
    left = mcmc.max_doublings - state.doublings
    # Chains that stay in separate modes have an ESS that no length mends, so they stop early.
    hopeful = (left > 0) & ~(mixing[1] * 2.0**left < mcmc.target_ess / 2)
    double = full & ~_has_mixed(mcmc, mixing) & hopeful
    stored, tuning = jnp.where(double, stored // 2, stored), state.tuning
    if (connected := mcmc.sampler.connect(tuning, ordered)) is not None:
        apart = double & (mixing[1] < mcmc.target_ess / 2)  # one doubling would not be enough
        stored, tuning = select(apart, (0, connected), (stored, tuning))
    return state._replace(
        tuning=tuning,
        positions=jnp.where(double, thinned, positions),
        stored=stored,
        doublings=state.doublings + double,
        divergences=state.divergences + divergences,
        mixing=mixing,
        running=~full | double,
    )


def _end_to_end(mcmc: MCMC, positions: Float[Array, "chains draws p"]) -> Array:
    """Draws that were stored round by round, put strand by strand."""
    split = positions.reshape(mcmc.chains, -1, mcmc._strands, positions.shape[-1])
    return split.swapaxes(1, 2).reshape(positions.shape)


def _mixing(watched: Array, positions: Float[Array, "chains draws p"]) -> Float[Array, " 3"]:
    """The worst R-hat, bulk ESS and tail ESS over the watched coordinates."""
    from blackjax.diagnostics import ess_bulk, ess_tail, rhat  # Slow to import.

    def least(values: Array) -> Array:
        return jnp.min(jnp.reshape(values, -1), where=watched, initial=jnp.inf)

    worst = -least(-rhat(positions)), least(ess_bulk(positions)), least(ess_tail(positions))
    return jnp.stack(worst)


def _has_mixed(mcmc: MCMC, mixing: Float[Array, " 3"]) -> Bool[Array, ""]:
    enough = (mixing[1] >= mcmc.target_ess) & (mixing[2] >= mcmc.target_ess / 2)
    return enough & (mixing[0] <= mcmc.target_rhat)


@cold_jit
def _finish(mcmc: MCMC, posterior: Posterior, searches: Descent, state: _State) -> Draws:
    transitions = mcmc.chains * mcmc.draws * mcmc._thinning(False, state.doublings)
    code = Status.POOR_MIXING * ~_has_mixed(mcmc, state.mixing)
    code |= Status.DIVERGENT * (state.divergences > 0.02 * transitions)
    failed = jnp.isinf(searches.value)
    code = jnp.where(jnp.all(failed), Status.NOT_FACTORISED, code)
    worst_rhat, ess, tail_ess = state.mixing
    diagnostics = Diagnostics(
        code, state.evaluations, failed, worst_rhat, ess, tail_ess, state.divergences
    )
    log_weights = jnp.full((mcmc.chains, mcmc.draws), -jnp.log(mcmc.chains * mcmc.draws), float)
    return Draws(posterior.effective(_end_to_end(mcmc, state.positions)), log_weights, diagnostics)
