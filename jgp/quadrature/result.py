"""What an adaptive integration returns."""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import stats

from jgp.inputs.kinds import Kind
from jgp.quadrature.rounds import Progress
from jgp.quadrature.space import Space
from jgp.runtime.checks import as_probability
from jgp.runtime.precision import is_traced

Outputs = Float[Array, "*k"]


class Regions(eqx.Module):
    """The partition: each region's (low, high) rows, integral, standard error and points."""

    bounds: Float[Array, "R d 2"]
    value: Float[Array, "R *k"]
    std_error: Float[Array, "R *k"]
    evaluations: Int[Array, " R"]

    def __len__(self) -> int:
        return len(self.bounds)


class Trace(eqx.Module):
    """The whole integral after the first sample, and after each iteration."""

    evaluations: Int[Array, " T"]
    value: Float[Array, "T *k"]
    std_error: Float[Array, "T *k"]


class Result(eqx.Module):
    """An integral with its error, and the run that found it.

    Under `jit` or `vmap` the arrays keep their greatest sizes, and unused rows hold NaN, or −1.

    Attributes:
        value: the integral; under a distribution, the expectation.
        volume: of the box; 1 under a distribution.
        x, y: every evaluation, in order. They are a design that is dense where f is hard.
        region: for each point, its row in `regions`.
    """

    value: Outputs
    std_error: Outputs
    volume: Float[Array, ""]
    evaluations: Int[Array, ""]
    iterations: Int[Array, ""]
    x: Float[Array, "n d"]
    y: Float[Array, "n *k"]
    region: Int[Array, " n"]
    regions: Regions
    trace: Trace
    degrees: float = eqx.field(static=True)
    _kinds: tuple[Kind | None, ...] = eqx.field(static=True)  # for the axes of plots

    @property
    def mean(self) -> Outputs:
        """The average of the integrand: `value / volume`."""
        return (self.value.T / self.volume.T).T

    def quantile(self, probability: ArrayLike) -> Float[Array, "*q_and_k"]:
        """Those of a Student t with this mean and standard deviation. Outputs come last."""
        levels = as_probability(probability, "probability")
        scores = stats.t.ppf(levels, self.degrees) * np.sqrt(1 - 2 / self.degrees)
        scores = np.reshape(scores, levels.shape + (1,) * np.ndim(self.value))
        return self.value + self.std_error * scores

    def interval(self, level: float = 0.95) -> tuple[Outputs, Outputs]:
        """The central interval that holds the integral with the given probability."""
        low, high = self.quantile(0.5 + np.array([-0.5, 0.5]) * as_probability(level, "level"))
        return low, high

    def __repr__(self) -> str:
        if is_traced(self) or self.x.ndim != 2:
            return f"Result(value of shape {self.value.shape})"
        pairs = zip(np.ravel(self.value), np.ravel(self.std_error), strict=True)
        values = ", ".join(f"{value:.10g} ± {error:.2g}" for value, error in pairs)
        return f"Result({values}; evaluations={self.evaluations}, regions={len(self.regions)})"


def summarise(progress: Progress, space: Space, shape: tuple[int, ...], degrees: float) -> Result:
    """A run in the user's units, for an integrand whose value at one point has the given shape."""
    traced = is_traced(progress, space.bounds)
    library: ModuleType = jnp if traced else np
    progress = progress if traced else jax.device_get(progress)
    partition, volume = progress.partition, space.volume
    evaluations = (partition.owner >= 0).sum()

    def first(count: Int[Array, ""], *tables: Array) -> list[Array]:
        if not traced:
            return [table[:count] for table in tables]
        blanks = [jnp.nan if table.dtype.kind == "f" else -1 for table in tables]
        return [
            jnp.where(jnp.arange(len(table)) < count, table.T, blank).T
            for table, blank in zip(tables, blanks, strict=True)
        ]

    def shaped(table: Array) -> Array:
        return table.reshape(len(table), *shape)

    volumes = volume * (partition.high - partition.low).prod(axis=1, keepdims=True)
    corners = library.stack([space.corners(partition.low), space.corners(partition.high)], axis=-1)
    counts = library.bincount(
        partition.owner + 1, **{"length" if traced else "minlength": len(corners) + 1}
    )
    integrals = (shaped(volumes * table) for table in partition.estimates[:2])
    values, errors = shaped(volume * progress.means), shaped(volume * progress.errors)
    last = progress.rounds - 1
    x, y, region = first(
        evaluations, space.points(partition.x), shaped(partition.y), partition.owner
    )
    laws = space.distribution or [None] * space.inputs
    result = Result(
        values[last],
        errors[last],
        volume,
        evaluations,
        last,
        x,
        y,
        region,
        Regions(*first(partition.regions, corners, *integrals, counts[1:])),
        Trace(*first(progress.rounds, progress.evaluations, values, errors)),
        degrees,
        tuple(law if isinstance(law, Kind) else None for law in laws),
    )
    # Counts are 32-bit, since a caller with x64 off can do nothing with a wider JAX integer.
    return jax.tree.map(
        lambda leaf: leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf, result
    )
