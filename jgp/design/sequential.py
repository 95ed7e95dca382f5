"""Batch-sequential design: the next runs for a fitted emulator."""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jgp.analysis.subject import Constraints
from jgp.design import lookahead
from jgp.design.aims import AIMED_SEPARATION, Goal, aimed
from jgp.design.box import Bounds, Design, from_unit
from jgp.design.criteria import Scalar, Sites
from jgp.design.lookahead import Draw, Lookahead
from jgp.design.optimal import begin_at, move, sites_of
from jgp.design.regular import unit_sobol
from jgp.emulator.emulator import Emulator
from jgp.emulator.joint import JointEmulator
from jgp.emulator.questions import searched, written
from jgp.emulator.several import Emulators
from jgp.inputs.description import at_probabilities, box_of, is_described
from jgp.inputs.kinds import Fidelity, fidelity_in
from jgp.inputs.region import Ranges, Region, without_conditions
from jgp.model.domain import Domain
from jgp.runtime.batching import layout, member, pad_rows, stacked
from jgp.runtime.checks import KeyLike, as_count, as_floats, generator
from jgp.runtime.compiling import ahead, hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.precision import in_float64

SEPARATION = 0.2  # of the spacing that a grid of as many runs would have
EVALUATIONS = 40
SHORTLIST = 128
RISK = 0.1  # of failure, that a new run may have above that of the safest
MOST_COVARIANCES = 2**25


@in_float64
def augment(
    emulator: Emulator | Emulators | JointEmulator,
    count: int,
    key: KeyLike = 0,
    *,
    criterion: str = "imspe",
    threshold: float | None = None,
    output: str | int | None = None,
    constraints: Constraints | None = None,
    bounds: Ranges | Region | None = None,
    candidates: ArrayLike | None = None,
    separation: float | None = None,
    draws: int = 16,
) -> Design | dict[str, np.ndarray]:
    """The `count` further runs that teach an emulator most, on average over its posterior draws.

    They are chosen one by one. Without an aim, they are then moved together by gradient if every
    input is a plain range. They take only legal values, and keep away from where runs fail. If
    the fit's ranges had names, they come as a dict of columns. With a `Fidelity`, each run's
    level is chosen too, by what it teaches for its cost.

    Args:
        emulator: from `jgp.fit`. Several outputs count alike, each relative to its spread.
            A joint emulator is served through the four components with the largest errors.
        count: how many runs to return.
        key: a JAX key or an integer.
        criterion: `"imspe"` for the least integrated variance of y, or `"entropy"` for the
            greatest determinant of the new runs' covariance. `"minimum"` and `"maximum"` give the
            greatest expected improvement. `"contour"` best settles where the output passes a
            threshold, and so the probability that it does under the inputs' measure.
        threshold: the output's value on the contour.
        output: which of several is the aim of those last three.
        constraints: for those too, by output, a (low, high) to keep within, with None for an open
            side.
        bounds: the box or `Region` to put runs in and to predict over. The default is the
            emulator's.
        candidates: rows to choose from. They are returned as they are.
        separation: the least distance from a new run to any other, with the box scaled to the
            unit cube. The default is 0.2·n^(−1/d), for n runs in all; with an aim it is 0.0001.
        draws: how many of the emulator's components to average over, for each output.
    """
    members = _as_members(emulator)
    first, count, random = members[0], as_count(count, "count"), generator(key)
    goal, legal = Goal(criterion, threshold, output, constraints), first._region(bounds)
    pool = None
    if candidates is not None:
        pool = legal._legal(
            np.asarray(first.as_points(candidates, "candidates", any_level=criterion == "imspe")),
            "candidates",
        )
    if goal.is_aimed:
        gap = _as_gap(AIMED_SEPARATION if separation is None else separation, 1, 1)
        picks = aimed(emulator, goal, legal, count, pool, gap, random)[0]
        if len(picks) < count:
            raise _too_few(count, len(picks), gap)
        return written(first, picks if pool is not None else at_best_levels(emulator, picks))

    runs = jax.device_get(first._predictor.runs)
    is_plain = first.options.kinds is None and not (is_described(bounds) or legal.conditions)
    kinds, active = None if is_plain else legal._kinds, runs.domain.active
    box = _as_box(first, without_conditions(bounds)[0] if kinds is None else box_of(kinds))
    region = Boxes(Domain(jax.device_put(box), active, first.options.kinds), runs.domain)
    gap = _as_gap(separation, int(runs.used.sum()) + count, int(active.sum()))

    def placed(unit: Design) -> Design:
        if kinds is None:
            return from_unit(unit, box)
        if legal.conditions:
            inside = searched(first, legal)._sample(len(unit), random).clip(*box.T)
            return np.resize(inside[legal._holds(inside)], unit.shape)
        return np.where(active, at_probabilities(kinds, unit).clip(*box.T), box[:, 0])

    # Sizes follow the padded runs, so that a sequential loop compiles once.
    size = int(np.clip(2 ** (8 * (len(runs.x) + count) - 1).bit_length(), 1024, 4096))
    reference = placed(unit_sobol(size, len(box), random)) if criterion == "imspe" else None
    if pool is None:
        pool = placed(_pool(max(size // 2, 8 * count), len(box), random))
    old = pad_rows(np.asarray(first.x), max(len(runs.x), len(first.x)))
    movable = candidates is None and is_plain
    if any(one._failures is not None for one in members):
        pool, movable = _likely_to_run(members, pool, count), False
        reference = None if reference is None else _likely_to_run(members, reference, 1)
    if any(
        one.mixture.local_variance for one in members
    ):  # A local variance knows best where the doubt lies.
        pool, movable = _least_sure(members, pool, max(SHORTLIST, 4 * count)), False
        reference = None if reference is None else pool
    costs = np.ones(len(pool))
    if (found := fidelity_in(kinds)) and criterion == "imspe":
        pool = (
            pool
            if candidates is not None
            else _at_every_level(pool[:: len(found[1].levels)], *found)
        )
        costs = found[1]._costs_at(pool[:, found[0]])
    most = MOST_COVARIANCES // (len(pool) * size * len(members))
    chosen = _thinned(members, pool, max(1, min(as_count(draws, "draws"), most)))

    def choose() -> tuple[Int[np.ndarray, " count"], Sites | None]:
        outputs, picks = _choose(chosen, region, reference, pool, costs, old, gap, count)
        picks = np.asarray(picks)
        wanted = movable and picks.min() >= 0
        return picks, _refine(outputs, region, pool[picks], old, gap) if wanted else None

    picks, moved = ahead(choose)
    if picks.min() < 0:
        raise _too_few(count, int(np.sum(picks >= 0)), gap)
    return written(first, pool[picks] if moved is None else from_unit(moved, box))


def at_best_levels(emulator: Emulator | Emulators | JointEmulator, points: Design) -> Design:
    """Each at the level whose run would teach most about the output there for its cost (Huang et
    al., 2006)."""
    members = _as_members(emulator)
    if (found := fidelity_in(members[0].options.kinds)) is None or len(points) == 0:
        return points
    domain, draws = members[0]._inputs.domain, _thinned(members, points, 16)
    old = pad_rows(np.asarray(members[0].x), len(members[0].mixture.runs.y))

    def best(point: Design) -> Design:
        pool = _at_every_level(point, *found)
        costs = found[1]._costs_at(pool[:, found[0]])
        pick = np.asarray(
            _choose(draws, Boxes(domain, domain), point, pool, costs, old, AIMED_SEPARATION / 2, 1)[
                1
            ]
        )
        return point if pick[0] < 0 else pool[pick]

    return np.vstack([best(point[None]) for point in points])


def _at_every_level(points: Design, column: int, kind: Fidelity) -> Design:
    is_level = np.arange(points.shape[1]) == column
    return np.vstack([np.where(is_level, number, points) for number in kind.numbers])


class TooFew(InputError):
    """Too few legal points are left to choose from."""


def _too_few(count: int, found: int, gap: float) -> TooFew:
    return TooFew(
        f"There are {count} runs to choose, but only {found} candidates lie {gap:.3g} from the "
        "runs and from one another, on the unit cube. Give more candidates, or a smaller count or "
        "separation."
    )


class Boxes(NamedTuple):
    """The box of the new runs, in which distance is measured, and the emulator's own."""

    box: Domain
    fitted: Domain

    def to_fitted(self, unit: Sites) -> Sites:
        return self.fitted.to_unit(self.box.from_unit(unit))


def _as_members(emulator: Emulator | Emulators | JointEmulator) -> list[Emulator]:
    if isinstance(emulator, JointEmulator):
        emulator = Emulators(tuple(emulator.members[index] for index in emulator._least_sure(4)))
    if not isinstance(emulator, Emulator | Emulators):
        raise InputError(f"emulator must come from jgp.fit, but is a {type(emulator).__name__}.")
    members = list(emulator) if isinstance(emulator, Emulators) else [emulator]
    for one in members:
        one.require_concrete("augment")
    return members


def _as_box(emulator: Emulator, bounds: Ranges | None) -> Bounds:
    """The box to search. An ignored input stays where the runs had it."""
    box = emulator.bounds if bounds is None else emulator.as_bounds(bounds)
    emulator._inputs.require_valid(box.T, "A corner of bounds")
    active = np.asarray(emulator.mixture.runs.domain.active)
    return np.where(active[:, None], box, np.asarray(emulator.x)[0, :, None])


def _as_gap(separation: float | None, runs: int, inputs: int) -> float:
    if separation is None:
        return SEPARATION * runs ** (-1 / inputs)
    gap = as_floats(separation, "separation")
    if gap.ndim or not 0 < gap < np.inf:
        raise InputError(f"separation must be one positive number, not {separation!r}.")
    return float(gap)


def _pool(count: int, inputs: int, random: np.random.Generator) -> Design:
    """Sobol' points. Half are pushed towards the boundary, where little is usually known."""
    points = unit_sobol(count, inputs, random)
    points[count // 2 :] = (1 - np.cos(np.pi * points[count // 2 :])) / 2
    return points


def _likely_to_run(members: Sequence[Emulator], points: Design, least: int) -> Design:
    """The points, with those that are likely to fail replaced by repeats of the others."""
    risks = np.max([one.failure_probability(points) for one in members], axis=0)
    most = max(risks.min() + RISK, np.sort(risks)[: 2 * least][-1])
    return np.resize(points[risks <= most], points.shape)


def _least_sure(members: Sequence[Emulator], pool: Design, count: int) -> Design:
    """The points of the pool with the greatest variance, each output's relative to its spread."""
    stds = np.array([one._predictor.predict(cast(Array, pool), False).std for one in members])
    variances = np.sum((stds.T / [float(one.mixture.runs.scale) for one in members]) ** 2, axis=1)
    distinct = np.unique(pool, return_index=True, axis=0)[1]
    return pool[distinct[np.argsort(-variances[distinct])[:count]]]


def _thinned(members: Sequence[Emulator], pool: Design, count: int) -> list[Draw]:
    """Up to `count` of each output's components, which have equal weights, evenly spaced.

    Those whose models have the same form are stacked.
    """
    draws: dict[Hashable, list[Draw]] = collections.defaultdict(list)
    for mixture in jax.device_get([one._predictor.near(cast(Array, pool)) for one in members]):
        total = len(mixture.weights)
        kept = min(count, total)
        indices = (2 * np.arange(kept) + 1) * total // (2 * kept)
        own = [Draw(mixture.runs, member(mixture.components, index)) for index in indices]
        draws[layout(own[0])] += own
    return list(map(stacked, draws.values()))


@functools.partial(hot_jit, static=("count",))
def _choose(
    draws: list[Draw],
    region: Boxes,
    reference: Sites | None,
    pool: Float[Array, "C d"],
    costs: Float[Array, " C"],
    old: Float[Array, "N d"],
    gap: Scalar,
    count: int,
) -> tuple[list[Lookahead], Int[Array, " count"]]:
    sites = None if reference is None else region.fitted.to_unit(reference)
    outputs = [Lookahead.of(own, sites) for own in draws]
    unit = region.box.to_unit(pool)

    def clear_of(site: Float[Array, " d"]) -> Bool[Array, " C"]:
        return jnp.sum((unit - site) ** 2, axis=1) >= gap**2

    others = region.box.to_unit(old)
    free = jax.lax.map(lambda site: jnp.min(jnp.sum((others - site) ** 2, axis=1)) >= gap**2, unit)
    picks = lookahead.choose(
        outputs, region.fitted.to_unit(pool), costs, free, count, lambda at: clear_of(unit[at])
    )
    return outputs, picks


@hot_jit
def _refine(
    outputs: list[Lookahead],
    region: Boxes,
    new: Float[Array, "n d"],
    old: Float[Array, "N d"],
    gap: Scalar,
) -> Sites:
    """Move the new runs together. A step that brings two runs within `gap` is refused."""
    start, others = region.box.to_unit(new), region.box.to_unit(old)
    inputs = start.shape[1]

    def loss(unit: Sites) -> Scalar:
        differences = unit[:, None] - jnp.vstack([unit, others])
        squares = jnp.sum(differences**2, axis=2, where=region.box.active)
        apart = jnp.all((squares >= gap**2) | jnp.eye(len(unit), squares.shape[1], dtype=bool))
        return jnp.where(apart, lookahead.loss(outputs, region.to_fitted(unit)), jnp.inf)

    search = move(loss, begin_at(start), inputs, EVALUATIONS, 1e-4)
    return jnp.where(jnp.isfinite(search.value), sites_of(search.position, inputs), start)
