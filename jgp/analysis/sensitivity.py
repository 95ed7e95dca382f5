"""Which inputs matter: Sobol' indices and main effects, with their credible intervals."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.analysis.anova import Anova, decompose
from jgp.inputs.description import Kinds, rule_of
from jgp.inputs.kinds import Fidelity
from jgp.model.domain import Domain
from jgp.prediction.paths import GridPaths
from jgp.prediction.predictor import Predictor, Surfaces
from jgp.runtime.batching import batch_map
from jgp.runtime.checks import as_probability, generator
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.errors import FitError
from jgp.runtime.spreading import each_on_cores

INERT = 0.001  # the share of the variance below which an input counts as inert
NOTABLE = 0.01  # the share above which the summary lists a pair


class Estimate(NamedTuple):
    """A posterior mean and its central credible interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Shares of the variance of the output, on the scale of y.

    Attributes:
        first_order: (d,) the share of each input alone.
        total: (d,) that of each input with all its interactions.
        pairwise: (d, d) that of each pair's interaction, without their first-order shares.
        main_effects: (d, q) the mean output with one input held at each value in its `grid` row.
            The row of an input with few values ends in repeats of its last.
        failed_share: the share of the inputs' measure in which runs are expected to fail. The
            indices include it, with outputs that are only extrapolated.
    """

    input_names: tuple[str, ...]
    level: float
    first_order: Estimate
    total: Estimate
    pairwise: Estimate
    main_effects: Estimate
    grid: Float[np.ndarray, "d q"]
    failed_share: float = 0.0
    _kinds: Kinds | None = None  # for the axes of plots

    @property
    def inert(self) -> tuple[str, ...]:
        """The inputs whose whole interval for the total index is below 0.1%."""
        return tuple(self.input_names[j] for j in self._varied if self.total.high[j] < INERT)

    @property
    def _varied(self) -> list[int]:
        """A `Fidelity` is held at one level."""
        kinds = self._kinds or self.input_names
        return [index for index, kind in enumerate(kinds) if not isinstance(kind, Fidelity)]

    def __repr__(self) -> str:
        def cell(estimate: Estimate, *index: int) -> str:
            return "{:.3f} ({:.3f} to {:.3f})".format(*(part[index] for part in estimate))

        names, width = self.input_names, max(map(len, (*self.input_names, "input")))
        lines = [
            f"Sobol' indices, with {100 * self.level:g}% credible intervals",
            f"  {'input':<{width}}  {'first order':<22}  total",
        ]
        for j in sorted(self._varied, key=lambda j: -self.total.mean[j]):
            lines.append(
                f"  {names[j]:<{width}}  {cell(self.first_order, j)}  {cell(self.total, j)}"
            )
        notable = np.argwhere(np.triu(self.pairwise.mean) >= NOTABLE)
        for j, k in sorted(notable, key=lambda pair: -self.pairwise.mean[*pair]):
            lines.append(f"  {names[j]} × {names[k]}: {cell(self.pairwise, j, k)}")
        lines.append(f"  inert: {', '.join(self.inert) or 'none'}")
        if self.failed_share:
            lines.append(f"  Runs fail in {self.failed_share:.0%} of the space, which is included.")
        return "\n".join(lines)


def analyse(
    predictor: Predictor,
    kinds: Kinds,
    names: tuple[str, ...],
    level: float,
    key: PRNGKeyArray,
    count: int,
    points: int,
) -> Sensitivity:
    """See `Emulator.sensitivity`."""
    level, random = float(as_probability(level, "level")), generator(key)
    domain = predictor.runs.domain
    grid, masses, shown, sample = nodes_of(domain, kinds, random, points)
    groups = [
        (surfaces, grid, masses, sample(each))
        for each, surfaces in predictor.surfaces(random, grid.shape[1], count)
    ]
    found = each_on_cores(lambda group: _analyse(*group), groups, "Analysing", " groups")
    paths = map(np.concatenate, zip(*found, strict=True))
    first, total, pairwise, main = (estimate(own, level) for own in paths)
    return Sensitivity(names, level, first, total, pairwise, main, shown, _kinds=domain.kinds)


def estimate(paths: Float[np.ndarray, "count ..."], level: float) -> Estimate:
    if not np.isfinite(paths).all():
        raise FitError("The sample paths are not finite. Check that the kernel is valid.")
    return Estimate(paths.mean(axis=0), *np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], 0))


def nodes_of(domain: Domain, kinds: Kinds, random: np.random.Generator, points: int) -> tuple:
    """Each input's scaled nodes, their masses and their values; and what draws, for some paths,
    two Sobol' samples of nodes."""
    from scipy.stats import qmc  # Slow to import.

    domain, inputs = jax.device_get(domain), len(kinds)
    # With few inputs the runs can resolve more detail along each.
    nodes, masses = np.polynomial.legendre.leggauss(max(32, 128 // inputs))
    values, masses = rule_of(kinds, (nodes + 1) / 2, masses / 2)
    sobol = qmc.Sobol(2 * inputs, rng=random).random_base2((points - 1).bit_length())
    digits, edges = (sobol.T * 2**30).astype(int).reshape(inputs, 2, -1), np.cumsum(masses, axis=1)

    def sample(count: int) -> Int[np.ndarray, "count d P"]:
        # A digital shift gives each path its own points, so that their errors average out.
        shifted = (digits ^ random.integers(2**30, size=(count, inputs, 2, 1))) / 2**30
        at = [np.searchsorted(own[:-1], shifted[:, j]) for j, own in enumerate(edges)]
        return np.stack(at, axis=1).reshape(count, inputs, -1)

    shown = np.where(domain.active[:, None], values, domain.bounds.mean(axis=1)[:, None])
    return np.asarray(_to_unit(domain, values.T)).T, masses, shown, sample


_to_unit = cold_jit(Domain.to_unit)


@hot_jit
def _analyse(
    surfaces: Surfaces,
    grid: Float[Array, "d q"],
    masses: Float[Array, "d q"],
    points: Int[Array, "count d P"],
) -> Anova:
    tables, weights, trend = surfaces.on(grid)
    spread = surfaces.spread(jnp.take_along_axis(grid, points[0], axis=1).T)

    def one_path(own: tuple[Array, Array, Array]) -> Anova:
        path = GridPaths(tables, *own[:2])
        return decompose(path, surfaces.link, surfaces.runs, grid, masses, own[2], spread)

    return batch_map(one_path, (weights, trend, points), 32 * points[0].size * tables.shape[-1])
