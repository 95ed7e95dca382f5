"""Inference for many runs: a climb on the block likelihood, and checked draws around its top."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jgp.inference.base import Draws, Inference, Starts, following
from jgp.inference.descent import Descent, begin, settle
from jgp.inference.diagnostics import Diagnostics, Status
from jgp.inference.mode import Mode
from jgp.model.blocks import block_statistics, make_blocks
from jgp.model.likelihood import from_statistics
from jgp.model.neighbours import first_of, in_random_order
from jgp.model.posterior import Position, Posterior, Scalar
from jgp.model.runs import Runs
from jgp.priors import Levels
from jgp.runtime.batching import member, select
from jgp.runtime.checks import as_count
from jgp.runtime.compiling import Jitted, cold_jit, hot_jit
from jgp.runtime.loops import iterate, when
from jgp.runtime.precision import detach, is_traced, on_host
from jgp.runtime.spreading import spread, tabulate

Root = Float[np.ndarray | Array, "p p"]

PILOT = 192  # random runs, on which several starts are tried
# A block must hold enough runs to pin down the broad trend in every input, or it sees only noise.
ROWS_PER_INPUT, SIZES = 8, (128, 896)
SPARSE = 4  # The first climb and the curvature use one block in this many.
STEP = 0.02  # of the differences of the gradient that give the curvature
STRIDE = 8.0  # posterior standard deviations in one unit of the last climb
# In prior standard deviations. Past it a warp folds a flat region into a point, which many runs
# reward without limit, and which no factorisation survives.
WALL = 6.0
LEAST_NUGGET = 0.2  # to start from, over a typical run's variance given the earlier ones
# θ and the nugget, from which to find fine detail
SHORT, SMALL_NUGGET = 10.0 * 2 ** np.arange(5), 1e-3
NEAR = 0.5  # in the log posterior, for each run: what a climb can easily gain
DISTINCT = 2.0  # in the log posterior: two climbs that end closer than this found the same peak
LEAST_KEPT = 0.2  # of a typical draw's distance from the mode, if the approximation is to pass


class Vecchia(Inference):
    """Draws from the posterior of any model, in a time that does not grow with the runs.

    The likelihood is a product over blocks of nearby runs, each given its neighbours. Draws come
    from the normal with the posterior's mode and curvature. Each is then checked, and moved in to
    where the posterior has fallen as far as that normal would (Chorin, Morzfeld and Tu, 2010). If
    most have to move nearly all the way, the approximation is flagged as poor.

    Attributes:
        size: the runs in a block, an even number. By default it is 128, and more with over 32
            inputs. Fewer blocks are then used, for about the same work.
        neighbours: the runs that each block is conditioned on, an even number.
        blocks: the most that are used. Runs beyond them serve prediction alone.
        draws: an even number. They come in opposite pairs.
        pilot: the search from several starts, on a few random runs, that the climb sets out from.
        exact_up_to: with at most this many runs, the blocks only lead the way. The exact likelihood
            then chooses among their peaks, ends the climb and checks the draws.
    """

    size: int | None = None
    neighbours: int = 128
    blocks: int = 16
    draws: int = 8
    pilot: Mode = Mode(4, max_evaluations=100, tolerance=0.05)
    exact_up_to: int = 0

    def __post_init__(self) -> None:
        as_count(self.blocks, "blocks")
        as_count(self.exact_up_to, "exact_up_to", 0)
        for name in ("size", "neighbours", "draws"):
            if (given := getattr(self, name)) is not None or name != "size":
                object.__setattr__(self, name, -(-as_count(given, name) // 2) * 2)

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        fixed = detach(posterior)
        pilot = _pilot(fixed, in_random_order(len(fixed.runs.y)))
        found = self.pilot.run(pilot, key, detach(starts), progress)
        if fixed.size == 0:
            return found
        pilot, start = _with_levels_held(pilot, found.positions[0, 0])
        sparse = self._objective(pilot, fixed.runs, start, SPARSE)
        exact = _exact(pilot, fixed.runs) if len(fixed.runs.y) <= self.exact_up_to else None
        first = _first_climb(sparse, exact, start, progress)
        objective = exact or self._objective(pilot, fixed.runs, first.position, 1)
        root = _root(sparse, first.position, objective.size / sparse.size, progress)
        last = _climb(objective, first.position, STRIDE * on_host(root), 0.3, progress)
        directions = _directions(self, key, root)
        kept = tabulate(
            lambda own: _kept(objective, last, *own), directions, "Checking the draws", progress
        )
        draws = _finish(pilot, found, first, last, directions[0], kept)
        return self._attach(posterior, draws) if is_traced(posterior) else draws

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        return following(self._moved, posterior, draws)

    def _moved(self, posterior: Posterior, positions: Array, log_weights: Array) -> tuple:
        """The draws move with the mode, by the implicit function theorem."""
        pilot = _pilot(posterior, in_random_order(len(posterior.runs.y)))
        pilot, mode = _with_levels_held(pilot, jnp.mean(positions, axis=(0, 1)))
        objective = self._objective(pilot, posterior.runs, detach(mode), 1)
        root = _root(detach(objective), detach(mode), 1.0, False)
        shift = root @ (objective(detach(mode))[1] @ root)
        return posterior.effective(positions - shift), log_weights

    def _objective(
        self, pilot: Posterior, runs: Runs, at: Position, sparseness: int
    ) -> "_Objective":
        """With neighbours by the relevance that the inputs have at this position."""
        most, size = self._layout(runs.x.shape[1])
        if len(runs.y) <= size:
            return _exact(pilot, runs)
        count = min(most, -(-len(runs.y) // size))
        chosen = np.arange(0, count, min(sparseness, max(count // 2, 2 if most == 2 else 1)))
        blocks, counted = _blocks(self, pilot, runs, in_random_order(len(runs.y)), at, chosen)
        return _Objective(pilot, member(on_host(blocks), chosen), counted, np.zeros((size, 0)))

    def _layout(self, inputs: int) -> tuple[int, int]:
        """The most blocks, and their size."""
        if self.size is not None:
            return self.blocks, self.size
        size = int(np.clip(ROWS_PER_INPUT * inputs - self.neighbours, *SIZES))
        work = ((size + self.neighbours) / (SIZES[0] + self.neighbours)) ** 2
        return max(round(self.blocks / work), 1), size


class _Objective(NamedTuple):
    """The negative log posterior on some blocks. The pilot lends the model and its prior.

    Attributes:
        own: its shape, which no transformation hides, is the size of a block.
    """

    pilot: Posterior
    blocks: Runs
    counted: Runs
    own: Float[np.ndarray | Array, "size 0"]

    @property
    def size(self) -> int:
        """The rows that it counts."""
        return len(self.blocks.y) * len(self.own)

    def __call__(self, position: Position) -> tuple[Scalar, Position]:
        """Its value and gradient.

        The statistics come first, to give their weights. A second pass for the gradient of that
        one sum is quicker than the gradients of all three would be.
        """
        summary = self.statistics(position)
        value, (gradient, weights) = on_host(_loss(self.pilot, self.counted, position, summary))
        return value, gradient + self._summed(_slope, position, weights)

    def value(self, position: Position) -> Scalar:
        return _loss(self.pilot, self.counted, position, self.statistics(position))[0]

    def statistics(self, position: Position) -> Float[np.ndarray | Array, " 3"]:
        return self._summed(_statistics, position)

    def _summed(self, function: Jitted, *arguments: PyTree) -> PyTree:
        """The blocks are the unit of work, so they spread over cores."""
        _, rows, inputs = self.blocks.x.shape
        shared = self.pilot, self.own, *arguments
        return spread(function, shared, self.blocks, 8 * rows**2 * (8 + 4 * inputs)).sum(axis=0)


def _exact(pilot: Posterior, runs: Runs) -> _Objective:
    return _Objective(pilot, on_host(_one_block(runs)), runs, np.zeros((len(runs.y), 0)))


@cold_jit
def _one_block(runs: Runs) -> Runs:
    return jax.tree.map(lambda leaf: leaf[None], runs.with_jitter())


@cold_jit
def _pilot(posterior: Posterior, order: Int[Array, " N"]) -> Posterior:
    runs = posterior.runs  # The few runs of an emulated level come first.
    order = order[jnp.argsort(~runs.judged[order], stable=True)]
    return posterior.take(*first_of(order, runs.measured, min(PILOT, len(order))))


@cold_jit
def _with_levels_held(pilot: Posterior, position: Position) -> tuple[Posterior, Position]:
    """A discrete parameter has no gradient, so it keeps the level that the pilot chose."""
    discrete = pilot.each_coordinate(lambda one: isinstance(one.prior, Levels))
    pilot = pilot.pin(jnp.where(discrete, position, pilot.pinned))
    return pilot, jnp.where(jnp.isnan(pilot.pinned), position, 0.0)


def _first_climb(
    objective: _Objective, exact: _Objective | None, start: Position, progress: bool | None
) -> Descent:
    """The pilot's few runs can miss noise, and can take for noise or roughness the detail that
    many runs show.

    So short ranges are tried too. If the first climb ends with noise, or the best of those starts
    is already about as high, there is a second climb from there, and the better one is kept.
    """

    def starts(at: Position) -> tuple[Position, Float[np.ndarray | Array, "starts p"], PyTree]:
        return on_host(_starts(objective.pilot, objective.counted, at, objective.statistics(at)))

    def climb(at: Position) -> Descent:
        return _climb(objective, at, np.eye(len(at)), 0.3, progress)

    first = climb(starts(start)[0])
    _, shorts, noisy = starts(first.position)
    losses = tabulate(objective.value, shorts, "Trying short ranges", progress)
    short, wanted = on_host(
        _second_start(objective.pilot, objective.counted, first, shorts, losses, noisy)
    )

    def better() -> Descent:
        both = first, climb(short)
        values = [exact.value(one.position) if exact else one.value for one in both]
        return on_host(_better(*both, *values))

    return when(wanted, better, first)


@cold_jit
def _starts(
    pilot: Posterior, counted: Runs, position: Position, summary: Float[Array, " 3"]
) -> tuple[Position, Float[Array, "starts p"], Bool[Array, ""]]:
    """A position with a nugget large enough to have a gradient, some with short ranges, and
    whether the nugget here is most of a typical run's variance given the earlier ones."""
    typical = jnp.exp(summary[0] / jnp.sum(counted.measured))
    raised = jnp.fmax(position, pilot.placed(position, "nugget", LEAST_NUGGET * typical))
    small, free = pilot.placed(0 * position, "nugget", SMALL_NUGGET), jnp.isnan(pilot.pinned)
    shorts = jax.vmap(lambda theta: pilot.placed(small, "theta", theta))(SHORT)
    noisy = jnp.any(free & (position > pilot.placed(position, "nugget", typical / 2)))
    return jnp.where(free, raised, position), free * shorts, noisy


@cold_jit
def _second_start(
    pilot: Posterior,
    counted: Runs,
    first: Descent,
    starts: Float[Array, "starts p"],
    losses: Float[Array, " starts"],
    noisy: Bool[Array, ""],
) -> tuple[Position, Bool[Array, ""]]:
    """The highest of some starts, and whether to climb from it."""
    best = jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))
    near = losses[best] < first.value + NEAR * jnp.sum(counted.measured)
    ranges = jnp.isnan(pilot.pinned) & pilot.each_coordinate(lambda one: one.name == "theta")
    return starts[best], (noisy | near) & jnp.any(ranges)


@cold_jit
def _better(first: Descent, second: Descent, first_loss: Scalar, second_loss: Scalar) -> Descent:
    kept = select((second_loss < first_loss - DISTINCT) | jnp.isnan(first_loss), second, first)
    return kept._replace(evaluations=first.evaluations + second.evaluations)


@hot_jit
def _blocks(
    method: Vecchia, pilot: Posterior, runs: Runs, order: Array, at: Position, chosen: Array
) -> tuple[Runs, Runs]:
    count, size = method._layout(runs.x.shape[1])
    model = detach(pilot.model_at(at))
    blocks, counted = make_blocks(model, runs, order, count, size, method.neighbours)
    rows = jnp.arange(len(counted.y))
    return blocks, counted.take(rows, jnp.isin(rows // size, chosen))


@hot_jit
def _statistics(
    pilot: Posterior, own: Float[Array, "size 0"], position: Position, block: Runs
) -> Float[Array, " 3"]:
    return block_statistics(pilot.model_at(position), block, len(own))


@hot_jit
def _slope(
    pilot: Posterior, own: Float[Array, "size 0"], position: Position, weights: Array, block: Runs
) -> Position:
    return jax.grad(lambda at: weights @ _statistics.function(pilot, own, at, block))(position)


@cold_jit
def _loss(
    pilot: Posterior, counted: Runs, position: Position, summary: Float[Array, " 3"]
) -> tuple[Scalar, tuple[Position, Float[Array, " 3"]]]:
    """The negative log posterior, and its gradients in the position and in the statistics."""

    def loss(at: Position, summary: Array) -> Scalar:
        height = from_statistics(pilot.model_at(at), counted, summary) + pilot.log_prior(at)
        return len(counted.y) * jnp.sum(jax.nn.relu(jnp.abs(at) - walls) ** 2) - height

    walls = pilot.each_coordinate(
        lambda one: WALL * one.prior.spread if one.name == "warp" else 1e9
    )

    return jax.value_and_grad(loss, (0, 1))(position, summary)


def _climb(
    objective: _Objective, start: Position, axes: Root, tolerance: float, progress: bool | None
) -> Descent:
    """L-BFGS in steps along the given axes."""
    start, most = on_host(start), 100 + len(axes)

    def step(search: Descent) -> Descent:
        value, gradient = objective(start + axes @ search.trial)
        return on_host(_settle(search, value, gradient @ axes, tolerance))

    def unfinished(search: Descent) -> Array:
        return ~search.stopped & (search.evaluations < most)

    search = iterate(step, on_host(_begin(0 * start)), unfinished, "Optimising", progress)
    return search._replace(position=start + axes @ search.position)


_begin, _settle = cold_jit(begin), cold_jit(settle)


def _root(objective: _Objective, mode: Position, share: float, progress: bool | None) -> Root:
    """A with AAᵀ the inverse curvature that `share` times as many blocks would give."""
    points = on_host(mode) + STEP * np.eye(len(mode) + 1, len(mode))
    gradients = tabulate(lambda at: objective(at)[1], points, "Finding the curvature", progress)
    return _inverse_root(objective.pilot, gradients, share)


@cold_jit
def _inverse_root(pilot: Posterior, gradients: Float[Array, "p+1 p"], share: float) -> Root:
    """No direction is wider than the prior, whose curvature is 1 in these units."""
    spreads = pilot.each_coordinate(lambda one: min(one.prior.spread, 10.0))
    curvature = spreads[:, None] * jnp.nan_to_num(gradients[:-1] - gradients[-1]) / STEP * spreads
    scales, axes = jnp.linalg.eigh(curvature)
    return spreads[:, None] * axes / jnp.sqrt(1 + share * jnp.abs(scales - 1))


@cold_jit
def _directions(method: Vecchia, key: PRNGKeyArray, root: Root) -> tuple[Array, Array]:
    """Each draw's offset from the mode, and how far a normal posterior would fall there."""
    noise = jax.random.normal(jax.random.fold_in(key, 1), (method.draws // 2, len(root)))
    noise = jnp.concatenate([noise, -noise])
    return noise @ root.T, jnp.sum(noise**2, axis=1) / 2


def _kept(
    objective: _Objective, top: Descent, offset: Position, expected: Scalar
) -> tuple[PyTree, PyTree]:
    """The share of an offset that keeps its fall within bounds, and the evaluations for that."""

    def step(state: tuple) -> tuple:
        share, _, count = state
        value, gradient = objective(top.position + share * offset)
        return on_host(_shrink(share, value - top.value, gradient @ offset, expected, count))

    first = np.ones(()), expected >= 0, np.zeros((), int)  # A traced test spares a peeled step.
    return iterate(step, first, lambda state: state[1], "", False)[::2]


@cold_jit
def _shrink(share: Scalar, fall: Scalar, slope: Scalar, expected: Scalar, count: Array) -> tuple:
    """Newton's step for a fall that grows as a power of the share. A draw never moves out."""
    within = fall <= 1.5 * expected + 1
    power = jnp.clip(share * slope / fall, 1.0, 8.0)
    factor = jnp.clip(jnp.nan_to_num((expected / fall) ** (1 / power)), 0.25, 1.0)
    moved = jnp.where(within, share, jnp.where(count < 4, share * factor, 0.0))
    return moved, ~within & (count < 4), count + 1


@cold_jit
def _finish(
    pilot: Posterior, found: Draws, first: Descent, last: Descent, offsets: Array, kept: Array
) -> Draws:
    shares, evaluations = kept
    shares = jnp.minimum(shares, jnp.roll(shares, len(shares) // 2))  # Pairs stay opposite.
    code = Status.NOT_CONVERGED * ~last.stopped
    code |= Status.POOR_APPROXIMATION * (jnp.median(shares) < LEAST_KEPT)
    code = jnp.where(jnp.isinf(last.value), Status.NOT_FACTORISED, code)
    count = first.evaluations + pilot.size + 1 + last.evaluations + jnp.sum(evaluations)
    before = found.diagnostics
    diagnostics = Diagnostics(code, before.evaluations + count, before.failed_starts)
    positions = pilot.effective(last.position + shares[:, None] * offsets)
    return Draws(positions[None], jnp.full((1, len(shares)), -np.log(len(shares))), diagnostics)
