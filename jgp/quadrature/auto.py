"""jgp's own adaptive integrator, which takes up the open problems of Karuri's chapter 6. Pure."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jgp.quadrature import choice, seams, surrogate
from jgp.quadrature.local import fit_bytes, map_wanted
from jgp.quadrature.partition import Cell, Estimate, Partition, Revision
from jgp.quadrature.rounds import Method, Sizes
from jgp.quadrature.sobol import sobol
from jgp.runtime.batching import batch_map, bucket, member, select, stacked

FEW_INPUTS = 3
CANDIDATES = 256
LEAST_DENSITY = 0.2  # of the mean density of points: a quiet region may hide a peak
SPLIT_EVIDENCE = 4.0


class Auto(Method):
    """Refine the worst region, and split it when its parts explain the points better."""

    degrees: ClassVar = 5.0
    correlation: ClassVar = 0.1
    _reach: ClassVar = 3

    def sizes(self, inputs: int, budget: int) -> Sizes:
        rows = min(32 * inputs, 256)
        if budget <= 1.3 * rows:  # a split for lack of room would never be made up for
            rows = bucket(budget)
        step = rows // 5 if inputs <= FEW_INPUTS else rows // 3
        return Sizes(min(budget, max(rows // 2, 8)), max(step, 2), rows)

    def memory(self, inputs: int) -> dict[str, Array]:
        return choice.memory(inputs) | {
            "surprise": jnp.full((), 2.0, float),  # the variance's inflation, by its saved name
            "probes": jnp.full((seams.PROBES, inputs), jnp.nan, float),
        }

    def first_points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "n d"]:
        return sobol(key, jnp.arange(count), inputs, count)

    def demand(self, partition: Partition, sizes: Sizes) -> tuple[Array, Int[Array, " R"]]:
        counts, evaluations = partition.counts, partition.evaluations
        sparsity = partition.volumes * evaluations / jnp.maximum(counts, 1)
        variance = jnp.sum(partition.errors**2, axis=1)
        priority = variance / jnp.maximum(jnp.max(variance), 1e-300) + 1e-30 * sparsity
        priority = jnp.where(LEAST_DENSITY * sparsity > 1, sparsity, priority)
        # A full region can only be split, which loses accuracy until its parts are refined.
        too_late = (counts == sizes.rows) & (len(partition.x) - evaluations < sizes.rows // 2)
        wanted = jnp.minimum(sizes.step, sizes.rows - counts)
        return jnp.where(too_late, 1e-60 * priority, priority), wanted

    def afford(self, wanted: Int[Array, " b"], remaining: Int[Array, " b"]) -> Int[Array, " b"]:
        return jnp.where(remaining > 0, jnp.minimum(wanted, remaining), -1)

    def sample(self, cell: Cell, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        """By the fitted model if it predicts well, and else so as to fill the cell.

        A poor model would crowd its points and bias the mean. In few dimensions a rough kernel
        takes its place, and fills the gaps between old points. In many, a Sobol' sequence does.
        """
        (rows, inputs), held = cell.x.shape, jnp.sum(cell.used)
        worst = jnp.argmax(cell.estimate.error)
        sample = member(_samples(cell), worst)
        memory = sample.memory
        trusted, few_inputs = memory["unexplained"] < surrogate.RESOLVED, inputs <= FEW_INPUTS

        def by_model() -> Array:
            total = max(CANDIDATES, 8 * count)
            candidates = sobol(jax.random.fold_in(key, held), jnp.arange(total), inputs, total)
            warp = surrogate.direction(inputs, warp=0.5) * memory["position"]
            position = jnp.where(trusted, memory["position"], surrogate.rough(inputs) + warp)
            turn = np.arange(count)
            probes = few_inputs & (turn % 4 == 3) & (trusted | (turn == 3))
            return surrogate.best_points(
                sample, position, memory["coefficients"], candidates, probes
            )

        def in_sequence() -> Array:
            return sobol(key, held + jnp.arange(count), inputs, rows + count)

        def along_axes() -> Array:
            return by_model() if few_inputs else jax.lax.cond(trusted, by_model, in_sequence)

        points = choice.next_points(sample, jax.random.fold_in(key, held), count, along_axes)
        # Probes of the seams come first, and those that are not needed give way.
        both = jnp.concatenate([memory["probes"], points])
        return both[jnp.argsort(jnp.isnan(both[:, 0]))[:count]]

    def revise(self, cells: Cell, gained: Int[Array, " b"], opening: Bool[Array, ""]) -> Revision:
        (rows, inputs), counts = cells.x.shape[1:], jnp.sum(cells.used, axis=1)
        bytes_each = fit_bytes(cells.x)
        forced = (counts > 0) & (gained == 0)
        divisible = forced | (~opening & (counts >= 2 * _least(rows, inputs) + 2))
        axes, cuts, gains = map_wanted(_best_cut, cells, divisible, 7 * inputs * bytes_each)
        # A refit can win back what the parts lose under the whole's parameters, in few dimensions.
        tried = forced | (divisible & (gains > -counts / inputs**3))

        def parts(cell: Cell, axis: Array, cut: Array) -> surrogate.Sample:
            def half(upper: bool) -> surrogate.Sample:
                shares = jnp.ones(inputs).at[axis].set(1 - cut if upper else cut)
                return jax.vmap(choice.in_part, (0, None))(
                    _samples(cell.half(axis, cut, upper)), shares
                )

            return stacked([_samples(cell), half(False), half(True)])

        wanted = jnp.stack([gained > 0, tried, tried], axis=1)[..., None]
        wanted = jnp.broadcast_to(wanted, (len(gained), 3, cells.y.shape[2]))
        samples = jax.vmap(parts)(cells, axes, cuts)
        fits = map_wanted(choice.fit, samples, wanted, 12 * bytes_each)
        evidence = jnp.sum(fits.evidence, axis=2) @ np.array([-1.0, 1.0, 1.0])
        split = forced | (tried & (evidence > SPLIT_EVIDENCE) & _may_split(fits, cuts))
        return jax.vmap(_revision)(cells.estimate, ~forced, split, axes, cuts, fits)


def _may_split(fits: choice.Choice, cuts: Float[Array, " b"]) -> Bool[Array, " b"]:
    """The evidence is of models along the axes. They replace an oblique one if far surer."""
    if "oblique" not in fits.memory:
        return jnp.ones(len(cuts), bool)
    whole, lower, upper = jnp.sum(fits.variance + fits.seams.stakes[..., 0] ** 2, axis=2).T
    surer = cuts**2 * lower + (1 - cuts) ** 2 * upper < whole / 4
    return surer | ~jnp.any(fits.memory["oblique"][:, 0], axis=1)


def _revision(
    before: Estimate, tested: Array, split: Array, axis: Array, cut: Array, fits: choice.Choice
) -> Revision:
    """The whole's estimate or the parts', with errors that allow for how the last one fared.

    Refining stops where the error happens to be underestimated. The change that new points bring
    is an honest test of the last error bar, so a region's variance is scaled by its record.
    """
    shares = jnp.where(split, jnp.array([0.0, cut, 1 - cut]), np.array([1.0, 0.0, 0.0]))
    inflation, hidden = before.memory["surprise"], fits.seams
    score = (shares @ fits.mean - before.mean) / before.error
    score = jnp.minimum(score**2 * jnp.maximum(inflation, 1), 50)
    # A split for lack of room brings no new points, so the change is the parts' own error.
    score = jnp.where(tested & (before.error > 0), score, inflation)
    inflation = (inflation + score) / 2
    variances = jnp.maximum(inflation, 1) * fits.variance
    errors = jnp.sqrt(variances + hidden.stakes[..., 0] ** 2)
    needed = hidden.stakes > errors[..., None] / 5
    memory = fits.memory | {
        "surprise": jnp.broadcast_to(inflation, errors.shape),
        "probes": jnp.where(needed[..., None], hidden.probes, jnp.nan),
    }
    whole, lower, upper = (member(Estimate(fits.mean, errors, memory), part) for part in range(3))
    return Revision(split, axis, cut, select(split, lower, whole), upper)


def _best_cut(cell: Cell) -> tuple[Array, Array, Array]:
    """The axis and the cut whose parts gain most evidence under the last fit, and that gain."""
    (rows, inputs), memory = cell.x.shape, cell.estimate.memory
    # An uneven cut closes in on a singular point twice as fast.
    shares = np.array([0.5, 0.25, 0.75] if inputs <= FEW_INPUTS else [0.5])[:, None]
    cuts = jnp.clip(shares, *cell.cut_limits(_least(rows, inputs)))
    upper = (cuts[..., None] <= cell.x.T).reshape(-1, rows)
    parts = cell.used & jnp.concatenate([cell.used[None], ~upper, upper])
    each = _samples(cell), memory["position"], memory["coefficients"]
    evidence = batch_map(
        lambda one: surrogate.evidence_of_parts(parts, *one), each, len(parts) * fit_bytes(cell.x)
    ).sum(axis=0)
    gains = jnp.nan_to_num(evidence[1:].reshape(2, -1, inputs).sum(axis=0) - evidence[0])
    # In a cell that is merely full, it would leave one part starved and the other nearly full.
    handicap = jnp.where(jnp.all(cell.used) & (gains < 0), jnp.inf, SPLIT_EVIDENCE)
    best = jnp.argmax(gains - jnp.where(shares == 0.5, 0.0, handicap))
    return best % inputs, cuts.ravel()[best], gains.ravel()[best]


def _least(rows: int, inputs: int) -> int:
    """The fewest points that a part is left with."""
    return min(3 * inputs + 2, rows // 2)


def _samples(cell: Cell) -> surrogate.Sample:
    """One for each output."""

    def sample(y: Array, memory: dict[str, Array], y_around: Array) -> surrogate.Sample:
        around = cell.around[0], y_around
        return surrogate.Sample(cell.x, y, cell.used, cell.outer, memory, around)

    return jax.vmap(sample)(cell.y.T, cell.estimate.memory, cell.around[1].T)
