"""The mode of the posterior or of the likelihood, from several starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from scipy.special import ndtri

from jgp.inference.base import Draws, Inference, Starts
from jgp.inference.descent import Descent, begin, descend
from jgp.inference.diagnostics import Diagnostics, Status
from jgp.model.posterior import Position, Posterior, Scalar
from jgp.priors import Levels
from jgp.runtime.batching import member, select
from jgp.runtime.checks import as_count
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.loops import iterate
from jgp.runtime.precision import detach, is_traced, on_host
from jgp.runtime.spreading import spread


class Mode(Inference):
    """L-BFGS from several starts. The result is differentiable in the data, implicitly.

    Attributes:
        starts: how many. The first is the priors' own `start` and the rest are random.
        use_prior: maximise the posterior density of the coordinates. If false, maximise the
            likelihood, and let the priors give only ranges.
        max_evaluations: for each start.
        tolerance: a start stops after three steps that each gain less than this.
    """

    starts: int = 6
    use_prior: bool = True
    max_evaluations: int = 1000
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        as_count(self.starts, "starts")
        as_count(self.max_evaluations, "max_evaluations")

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        fixed = detach(posterior)
        searches = self._descend(fixed, scatter(self, fixed, key, detach(starts), True), progress)
        draws = _best_draw(fixed, self._choose_levels(fixed, searches, progress))
        return self._attach(posterior, draws) if is_traced(posterior) else draws

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        position = posterior.effective(_stationary(self, posterior, draws.positions[0, 0]))
        return Draws(position[None, None], draws.log_weights, draws.diagnostics)

    def objective(self, posterior: Posterior, position: Position) -> Scalar:
        """What is minimised."""
        return -(posterior.log_density if self.use_prior else posterior.log_likelihood)(position)

    def search(
        self, posterior: Posterior, key: PRNGKeyArray, starts: Starts, progress: bool | None
    ) -> Descent:
        """Where every start ends."""
        return self._descend(posterior, scatter(self, posterior, key, starts, False), progress)

    def _descend(self, posterior: Posterior, searches: Descent, progress: bool | None) -> Descent:
        def step(searches: Descent) -> Descent:
            return spread(_advance, (self, posterior), searches, posterior.bytes_each)

        unfinished = functools.partial(_unfinished, self)
        return iterate(step, searches, unfinished, "Optimising", progress)

    def _choose_levels(
        self, posterior: Posterior, searches: Descent, progress: bool | None
    ) -> Descent:
        """Try the levels of each discrete coordinate in turn, until none of them gains.

        The other parameters are refitted for each, since θ means another thing at each level.
        A sweep costs d searches of a batch, not 4^d.
        """
        discrete = np.flatnonzero(_level_counts(posterior) > 0)
        if len(discrete) == 0:
            return searches

        def try_next(state: PyTree) -> PyTree:
            searches, turn, idle = state
            tried = _vary_level(posterior, searches, jnp.asarray(discrete)[turn % len(discrete)])
            searches, gained = _keep_better(searches, self._descend(posterior, tried, False))
            return searches, turn + 1, jnp.where(gained, 1, idle + 1)

        def unfinished(state: PyTree) -> Array:
            return (state[2] < len(discrete)) & (state[1] < 3 * len(discrete))

        first = searches, jnp.zeros((), int), jnp.zeros((), int)
        return iterate(try_next, first, unfinished, "Choosing levels", progress)[0]


def _level_counts(posterior: Posterior) -> np.ndarray:
    return posterior.each_coordinate(
        lambda one: len(one.prior.levels) if isinstance(one.prior, Levels) else 0
    )


def _level_positions(posterior: Posterior, starts: int) -> Float[np.ndarray, "starts p"]:
    """Start s has every discrete coordinate in the middle of level s, counted from the top."""
    counts = np.maximum(_level_counts(posterior), 1)
    level = -(np.arange(starts)[:, None] + 1) % counts
    spreads = posterior.each_coordinate(lambda one: min(one.prior.spread, 1e9))
    return spreads * ndtri((level + 0.5) / counts)


@cold_jit
def scatter(
    mode: Mode,
    posterior: Posterior,
    key: PRNGKeyArray,
    starts: Starts,
    noisy: Bool[np.ndarray | Array, ""],
) -> Descent:
    """If `noisy`, every other start has a nugget from the top of its prior.

    From a tiny nugget, a climb can explain noise by the short range of an idle input instead.
    """
    given = 0 if starts is None else len(starts)
    count = max(mode.starts, given, _level_counts(posterior).max(initial=0))
    spreads = posterior.each_coordinate(lambda one: min(one.prior.spread, 2.0))
    # Half the variance is common to a start's coordinates, so some starts are smooth throughout.
    noise = jax.random.normal(key, (count, posterior.size + 1))
    positions = (spreads * (noise[:, 1:] + noise[:, :1]) * 0.5**0.5).at[0].set(0.0)
    positions += posterior.each_coordinate(lambda one: one.prior.start)
    high = posterior.each_coordinate(lambda one: 1.75 * one.prior.spread * (one.name == "nugget"))
    positions = jnp.where(noisy & (np.arange(count)[:, None] % 2 * high > 0), high, positions)
    discrete = _level_counts(posterior) > 0
    positions = jnp.where(discrete, _level_positions(posterior, count), positions)
    return jax.vmap(begin)(positions if starts is None else positions.at[:given].set(starts))


def _is_running(mode: Mode, search: Descent) -> Bool[Array, "*starts"]:
    return ~search.stopped & (search.evaluations < mode.max_evaluations)


def _unfinished(mode: Mode, searches: Descent) -> Bool[Array, ""]:
    return _is_running(mode, on_host(searches)).any()


@hot_jit
def _advance(mode: Mode, posterior: Posterior, search: Descent) -> Descent:
    """One round of one start: about a second's work at most, so progress can be shown."""
    limit = search.evaluations + max(1, 10**9 // posterior.bytes_each)
    return jax.lax.while_loop(
        lambda search: _is_running(mode, search) & (search.evaluations < limit),
        lambda search: descend(lambda at: mode.objective(posterior, at), search, mode.tolerance),
        search,
    )


@cold_jit
def _vary_level(posterior: Posterior, searches: Descent, coordinate: Array) -> Descent:
    best = searches.position[jnp.argmin(searches.value)]
    levels = _level_positions(posterior, len(searches.value))
    tried = jax.vmap(begin)(jnp.where(jnp.arange(posterior.size) == coordinate, levels, best))
    distinct = jnp.arange(len(levels)) < jnp.asarray(_level_counts(posterior))[coordinate]
    return tried._replace(stopped=~distinct)


@cold_jit
def _keep_better(searches: Descent, tried: Descent) -> tuple[Descent, Bool[Array, ""]]:
    best = jnp.argmin(searches.value)
    gained = jnp.min(tried.value) < searches.value[best] - 1e-3
    winner = select(gained, member(tried, jnp.argmin(tried.value)), member(searches, best))
    kept = jax.tree.map(lambda leaves, leaf: leaves.at[best].set(leaf), searches, winner)
    return kept._replace(evaluations=searches.evaluations + tried.evaluations), gained


@cold_jit
def _best_draw(posterior: Posterior, searches: Descent) -> Draws:
    best = member(searches, jnp.argmin(searches.value))
    code = Status.NOT_FACTORISED * jnp.isinf(best.value) | Status.NOT_CONVERGED * ~best.stopped
    diagnostics = Diagnostics(code, jnp.sum(searches.evaluations), jnp.isinf(searches.value))
    return Draws(posterior.effective(best.position)[None, None], jnp.zeros((1, 1)), diagnostics)


@jax.custom_jvp
def _stationary(mode: Mode, posterior: Posterior, position: Position) -> Position:
    """The position itself, marked as a stationary point of the objective."""
    return position


@_stationary.defjvp
def _stationary_tangent(primals: PyTree, tangents: PyTree) -> tuple[Position, Position]:
    """The implicit function theorem. A direction in which the objective is flat stays put."""
    mode, posterior, position = primals
    position = _stationary(mode, posterior, position)
    gradient = jax.grad(mode.objective, argnums=1)
    change = jax.jvp(lambda data: gradient(data, position), (posterior,), (tangents[1],))[1]
    curvature = jax.jacfwd(gradient, argnums=1)(posterior, position)
    scales, axes = jnp.linalg.eigh(curvature)
    inverse = jnp.where(scales > 100 * mode.tolerance, 1 / scales, 0.0)
    return position, -axes @ (inverse * (change @ axes))
