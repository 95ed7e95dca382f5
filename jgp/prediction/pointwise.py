"""The predictive distribution at a set of points."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jgp.model.links import Link
from jgp.prediction.marginals import Marginals, safe_root
from jgp.prediction.mixture import Mixture, Table
from jgp.runtime.batching import chunk_size, member
from jgp.runtime.checks import as_floats, as_probability
from jgp.runtime.compiling import ahead, cold_jit, hot_jit, wide_jit
from jgp.runtime.cores import cores
from jgp.runtime.errors import InputError
from jgp.runtime.loops import rehearsing
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import library_for, on_host, public_arrays, require_float64
from jgp.runtime.spreading import spread_rows

Vector = Float[Array, " m"]

KEPT_VALUES = 2**22  # Past this many points × components, each query predicts afresh, by chunks.


class Prediction(Portable):
    """A distribution for the output at each of m points: a mixture of Student t's.

    Attributes:
        rows: for each point, its components' locations and scales; or the point itself.
        unpack: makes the `Marginals` of some rows, given `shared`.
    """

    shared: PyTree
    rows: PyTree
    unpack: Callable[[PyTree, PyTree], Marginals] = eqx.field(static=True)
    chunk: int = eqx.field(static=True)

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    @public_arrays
    def mean(self) -> Vector:
        """The expected output, on the scale of y whatever the output transform."""
        return self._each(_mean)

    @property
    @public_arrays
    def std(self) -> Vector:
        """The standard deviation. It is infinite with 2 degrees of freedom or fewer."""
        return self._each(_std)

    @public_arrays
    def quantile(self, probability: ArrayLike) -> Float[Array, "*q m"]:
        """Exact quantiles of the mixture, for one probability or an array of them."""
        levels = as_probability(probability, "probability")
        found = self._each(lambda marginals: _quantiles(marginals, levels.ravel()))
        return found.T.reshape(*levels.shape, len(self))

    @public_arrays
    def interval(self, level: float = 0.95) -> tuple[Vector, Vector]:
        """The central interval that holds the output with the given probability."""
        levels = 0.5 + np.array([-0.5, 0.5]) * as_probability(level, "level")
        low, high = self._each(lambda marginals: _quantiles(marginals, levels)).T
        return low, high

    @public_arrays
    def log_prob(self, y: ArrayLike) -> Vector:
        """The log density of one output at each point; on a limit, its log probability."""
        return self._each(_log_prob, self._outputs(y))

    @public_arrays
    def cdf(self, y: ArrayLike) -> Vector:
        """The probability that the output is at most y, at each point."""
        return self._each(_cdf, self._outputs(y))

    @public_arrays
    def _beside(self, y: ArrayLike, level: float) -> Float[Array, "5 m"]:
        """For validation, in one program: the standard deviation, the interval's ends, the
        distribution function at y, and the log density there."""
        levels = 0.5 + np.array([-0.5, 0.5]) * level
        return self._each(lambda marginals, y: _compared(marginals, y, levels), self._outputs(y)).T

    def __repr__(self) -> str:
        return f"Prediction(at {len(self)} points)"

    def _outputs(self, y: ArrayLike) -> Vector:
        outputs = as_floats(y, "y")
        if outputs.shape not in ((), (len(self),), (len(self), 1)):
            raise InputError(f"y has shape {outputs.shape}, but there are {len(self)} points.")
        return outputs.reshape(-1) + np.zeros(len(self))

    def _each(self, query: Callable[..., Array], *columns: Vector) -> Array:
        require_float64((self.shared, self.rows), "prediction")

        def answer(part: PyTree) -> Array:
            return query(self.unpack(self.shared, part[0]), *part[1:])

        return spread_rows(answer, (self.rows, *columns), self.chunk, "Predicting")


class Merged(Prediction):
    """Several predictions at the same points, of which each point takes one."""

    @classmethod
    def of(cls, parts: tuple[Prediction, ...], which: Int[np.ndarray, " m"]) -> "Merged":
        return cls(parts, which, _from_components, 0)

    def _each(self, query: Callable[..., Array], *columns: Vector) -> Array:
        answers = [part._each(query, *columns) for part in self.shared]
        return library_for(answers).stack(answers)[self.rows, np.arange(len(self))]


def predict(mixture: Mixture, x: Float[Array, "m d"], include_nugget: bool) -> Prediction:
    """The prediction at checked points. Its usual queries compile while it does."""

    def work() -> Prediction:
        prediction = _at_points(mixture, x, include_nugget)
        if rehearsing.get() and cores() > 1:
            _ = prediction.interval(), prediction.mean
        return prediction

    return ahead(work)


def _at_points(mixture: Mixture, x: Float[Array, "m d"], include_nugget: bool) -> Prediction:
    if len(x) * len(mixture.weights) > KEPT_VALUES:
        return Prediction((mixture, include_nugget), x, _from_points, _chunk(mixture))
    return of_tables(mixture, *tables(mixture, x, include_nugget))


def tables(mixture: Mixture, x: Float[Array, "m d"], include_nugget: bool) -> tuple[Table, Table]:
    """Each component's latent location and scale."""
    components = functools.partial(_predict, mixture, include_nugget=include_nugget)
    return spread_rows(components, x, _chunk(mixture), "Predicting")


def medians(mixture: Mixture, x: Float[Array, "m d"]) -> Table:
    """Each component's, on the scale of y. Unlike a mean, it needs no variance."""
    return spread_rows(functools.partial(_medians, mixture), x, _chunk(mixture), "Predicting")


@hot_jit
def _medians(mixture: Mixture, x: Float[Array, "m d"]) -> Table:
    unit = mixture.runs.domain.to_unit(x)
    return mixture.map(lambda one: one.median(mixture.runs, unit), len(x)).T


def of_tables(
    mixture: Mixture, location: Table, scale: Table, link: Link | None = None
) -> Prediction:
    shared = on_host(mixture.weights)[None], link or mixture.components.link, mixture.student
    return Prediction(shared, (location, scale), _from_components, _query_chunk(mixture))


def leave_one_out(mixture: Mixture, rows: Int[np.ndarray, " m"]) -> Prediction:
    """The prediction of each of these runs from the others."""
    marginals = left_out(mixture)
    kept = member(on_host((marginals.location, marginals.scale, marginals.weights)), rows)
    return Prediction((marginals.link, marginals.student), kept, _from_components, 256)


def replaced(
    prediction: Prediction, kept: Bool[Array, " m"], tables: tuple[Table, Table]
) -> Prediction:
    """With other locations and scales at the points that are not `kept`."""
    where = library_for(prediction, kept, tables).where
    rows = [where(kept[:, None], *pair) for pair in zip(prediction.rows, tables, strict=False)]
    return dataclasses.replace(prediction, rows=(*rows, *prediction.rows[2:]))


@cold_jit
def noise_std(mixture: Mixture, location: Table, noisy: Table, smooth: Table) -> Vector:
    """Half the span in y of one standard deviation each way, given the scales with and without."""
    spread = safe_root(noisy**2 - smooth**2)
    link = mixture.components.link.around(location, spread)
    low, high = (link.clip(link.inverse(location + side * spread)) for side in (-1, 1))
    return (high - low) / 2 @ mixture.weights


def left_out(mixture: Mixture) -> Marginals:
    return both_left_out(mixture)[1]


def both_left_out(mixture: Mixture) -> tuple[tuple[Table, ...], Marginals]:
    """`Mixture.moments_left_out`, and the distributions that they make."""
    compiled = _both_cold if mixture.local_variance is None else _both_wide
    return compiled(mixture, mixture.runs.may_be_censored)


def _both(mixture: Mixture, censoring: bool) -> tuple[tuple[Table, ...], Marginals]:
    moments = mixture.moments_left_out(censoring)
    return moments, mixture.left_out(moments)


_both_cold, _both_wide = (jit(_both, static=("censoring",)) for jit in (cold_jit, wide_jit))


def _chunk(mixture: Mixture) -> int:
    rows, inputs = mixture.runs.size, mixture.runs.x.shape[1]
    in_cache = 2 ** max(8, (2**15 // rows).bit_length())
    return chunk_size(in_cache, 8 * rows * (4 + inputs) * len(mixture.weights))


def _query_chunk(mixture: Mixture) -> int:
    count = len(mixture.weights)
    return chunk_size(2 ** max(8, (2**14 // count).bit_length()), 256 * count)


def _from_components(shared: PyTree, rows: PyTree) -> Marginals:
    return Marginals(*rows, *shared)


def _from_points(shared: PyTree, x: Float[Array, "m d"]) -> Marginals:
    return shared[0].marginals(*_predict(shared[0], x, shared[1]))


def _by_size(query: Callable[..., Array], few: int = 2**10) -> Callable[..., Array]:
    """Compiled. Up to `few` points × components, optimising it takes longer than it will save."""
    cold, wide = cold_jit(query), wide_jit(query)
    return lambda marginals, *rest: (cold if marginals.scale.size <= few else wide)(
        marginals, *rest
    )


@_by_size
def _quantiles(marginals: Marginals, levels: Float[Array, " q"]) -> Float[Array, "m q"]:
    return jax.lax.map(marginals.quantile, levels).T


@functools.partial(_by_size, few=2**14)
def _compared(marginals: Marginals, y: Vector, levels: Float[Array, " 2"]) -> Float[Array, "m 5"]:
    middle = (marginals.below(y) + marginals.cdf(y)) / 2  # of the atom on a limit
    ends = jax.lax.map(marginals.quantile, levels)
    return jnp.column_stack([marginals.moments()[1], *ends, middle, marginals.log_prob(y)])


_predict = hot_jit(Mixture.predict)
moments = wide_jit(Mixture.moments)
_log_prob, _cdf = _by_size(Marginals.log_prob), _by_size(Marginals.cdf)
_mean = _by_size(lambda marginals: marginals.moments()[0])
_std = _by_size(lambda marginals: marginals.moments()[1])
