"""All the outputs at once, from a predictor of each component's score.

Components are fitted apart, but their errors are not independent, and a basis leaves something
out. So the shape of an error is taken from the whole curves of error that leaving out each run
gives, with the most weight on runs whose outputs look like the prediction.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree
from scipy.special import stdtrit

from jgp.model.basis import Scales
from jgp.model.factorisation import cholesky
from jgp.model.links import LimitedLink, Link
from jgp.prediction.exact import Exact
from jgp.prediction.functions import MOST_JOINT, Functions
from jgp.prediction.local import Local
from jgp.prediction.marginals import Marginals
from jgp.prediction.mixture import Mixture
from jgp.prediction.pointwise import Prediction
from jgp.prediction.student import Student
from jgp.runtime.batching import map_rows, stacked
from jgp.runtime.checks import as_floats
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.names import Names, OutputNames, values_of
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import detach, in_float64, is_transformed, library_for, on_host

Table = Float[np.ndarray | Array, "m k"]
Scores = Float[Array, "m q"]
Member = Exact | Local

RANK = 4  # Runs look alike up to the usual distance to the neighbour of this rank.
EVERYWHERE = 0.2  # the weight that all runs share alike
DEGREES = 8.0  # of the t, since few runs stand behind a variance that is local
MOST_JUDGED = 512  # outputs, on which the intervals are calibrated
MOST_FACTORS = 2**22  # of drawn functions at points, in memory at once
TINY = 1e-26  # a variance of standardised outputs that rounding alone gives


class Joint(eqx.Module):
    """Build it with `Joint.of`. All but `scales` and `limits` is of standardised outputs.

    Attributes:
        loadings: each component's pattern.
        left_out: each output's variance that the basis lacks: without noise, and with it.
        rows: the runs that were left out in turn.
        means, stds: their predicted scores.
        errors: their errors, over the standard deviations that the components gave them.
        known: the part of `left_out` that is known noise, and so belongs to no new run.
        reach: the squared distance within which two predictions look alike.
        gain: what makes the runs' own intervals cover as they should.
        cross_fitted: for each of the `rows`, the gain that the other half of them gives.
    """

    members: tuple[Member, ...]
    scales: Scales
    loadings: Float[np.ndarray | Array, "q k"]
    left_out: Float[Array, "2 k"]
    known: Float[Array, " k"]
    rows: Int[np.ndarray, " S"]
    means: Float[Array, "S q"]
    stds: Float[Array, "S q"]
    errors: Float[Array, "S k"]
    reach: Float[Array, ""]
    gain: Float[Array, ""]
    cross_fitted: Float[Array, "S 1"]
    limits: Float[Array, " 2"] | None

    @classmethod
    def of(
        cls,
        members: Sequence[Member],
        scales: Scales,
        loadings: Float[np.ndarray | Array, "q k"],
        rows: Int[np.ndarray, " S"],
        checked: Sequence[Prediction],
        scores: Float[np.ndarray | Array, "S q"],
        y: Float[np.ndarray | Array, "S k"],
        noise: Float[np.ndarray | Array, " k"],
        limits: Float[Array, " 2"] | None,
        optimism: float,
    ) -> "Joint":
        """From each member's prediction of the `rows` when they are left out in turn.

        `noise` is each standardised output's known variance, and `optimism` how much larger the
        errors of new runs will be, since the parameters have seen these.
        """
        library = library_for(members, loadings, y)
        means = library.column_stack([one.mean for one in checked])
        stds = library.column_stack([one.std for one in checked])
        # The basis has seen each run, and so holds more of it than it will of a new one.
        lengths = library.sqrt((scores**2).sum(axis=0) + 1e-100)
        leverage = (
            scores / lengths * library.linalg.pinv(detach(scores / lengths), rtol=1e-6).T
        ).sum(1)
        errors = scales.standardise(y) - scores @ loadings
        errors /= library.maximum(1 - 1 / len(y) - leverage, 0.1)[:, None]
        rest = library.einsum("sk,sk->k", errors, errors) / len(y)
        errors += (scores - means) @ loadings
        errors /= (stds**2 @ loadings**2 + rest + TINY) ** 0.5

        sizes = (loadings**2) @ scales.emphasis**2
        new = library.maximum(rest - noise, rest / 10)
        nuggets = library.stack([on_host(_nugget(one.mixture)) for one in members])
        noise_share = library.minimum(nuggets @ sizes / (stds**2 @ sizes + TINY).mean(), 0.9)
        left_out = library.stack([(1 - noise_share) * new, new])
        one = library.ones(())
        parts = loadings, left_out, rest - new, rows, means, stds, errors, one, one, one
        return cls(tuple(members), scales, *parts, limits)._calibrated(optimism)

    def _calibrated(self, optimism: float) -> "Joint":
        library, count = library_for(self), len(self.rows)
        nearest = library.sort(self._distances(self.means), axis=1)[:, min(RANK, count - 1)]
        self = dataclasses.replace(self, reach=detach(library.median(nearest)) + TINY)
        judged = slice(None, None, -(-self.errors.shape[1] // MOST_JUDGED))
        errors, weights = self.errors[:, judged], self.scales.emphasis[judged] ** 2
        sizes = abs(errors) / (self._weights(self.means, np.eye(count)) @ errors**2 + TINY) ** 0.5

        def gain(sizes: Table) -> Float[Array, ""]:
            order = library.argsort(sizes.ravel())
            shares = library.cumsum(library.tile(weights, len(sizes))[order])
            needed = sizes.ravel()[order[library.searchsorted(shares, 0.95 * shares[-1])]]
            return optimism * library.clip(needed / stdtrit(DEGREES, 0.975), 1.0, 10.0)

        halves = library.stack([gain(sizes[1::2]), gain(sizes[::2])])[np.arange(count) % 2, None]
        return dataclasses.replace(self, gain=gain(sizes), cross_fitted=halves)

    def scores_at(self, x: Float[Array, "m d"], include_nugget: bool) -> tuple[Scores, Scores]:
        """The mean and the standard deviation of each component's score."""

        def moments(member: Member) -> tuple[Array, Array]:
            prediction = member.predict(x, include_nugget)
            return prediction.mean, prediction.std

        if is_transformed(self, x):  # One trace serves all the members.
            means, stds = jax.lax.map(moments, stacked(self.members))
        else:
            means, stds = stacked(list(map(moments, self.members)))
        return means.T, stds.T

    def predict(self, x: Float[Array, "m d"], include_nugget: bool) -> tuple[Table, Table]:
        """The location and the scale of each output."""
        means, stds = self.scores_at(x, include_nugget)
        return self._tables(means, stds, self.left_out[int(include_nugget)], self._weights(means))

    def leave_one_out(self) -> tuple[Table, Table]:
        """As `predict`, at each of the `rows` given the others."""
        weights = self._weights(self.means, np.eye(len(self.rows)))
        other_half = dataclasses.replace(self, gain=self.cross_fitted)
        return other_half._tables(self.means, self.stds, self.left_out[1] + self.known, weights)

    def sample(
        self, key: PRNGKeyArray, x: Float[Array, "m d"], count: int, include_nugget: bool
    ) -> Float[Array, "count m k"]:
        """Each is a random sum of the curves of error, with weights that vary over the points as
        the first component's error does."""
        if len(x) > MOST_JOINT:
            key, noise_key = jax.random.split(key)
            return JointFunctions.draw(self, key, count).outputs(
                x, noise_key if include_nugget else None
            )
        near, shape = self.members[0].near(x), (count, len(self.rows))
        factors = on_host(_factors(near, key, x, include_nugget, shape))
        return self.summed(x, factors, include_nugget)

    def summed(
        self, x: Float[Array, "m d"], factors: Float[Array, "count m S"], include_nugget: bool
    ) -> Float[Array, "count m k"]:
        """The means, and the curves of error with these random factors."""
        means, stds = self.scores_at(x, include_nugget)
        errors = (factors * self._weights(means) ** 0.5) @ self.errors
        errors *= (
            self.gain
            * (stds**2 @ self.loadings**2 + self.left_out[int(include_nugget)] + TINY) ** 0.5
        )
        y = self.scales.centre + self.scales.spread * (means @ self.loadings + errors)
        return y if self.limits is None else y.clip(*self.limits)

    def error_curves(self) -> Float[Array, "S k"]:
        """Errors as large as those of new runs, of the standardised outputs."""
        variance = self.stds**2 @ self.loadings**2 + self.left_out[1]
        return self.gain * self.errors * variance**0.5

    def only(self, outputs: Sequence[int] | Int[np.ndarray, " kept"]) -> "Joint":
        """The same predictor of some of the outputs."""
        names = "scales", "loadings", "left_out", "known", "errors"
        own = jax.tree.map(
            lambda leaf: leaf[..., outputs], {one: getattr(self, one) for one in names}
        )
        return dataclasses.replace(self, **own)

    def _tables(
        self, means: Scores, stds: Scores, rest: Table, weights: Table
    ) -> tuple[Table, Table]:
        variance = (stds**2 @ self.loadings**2 + rest + TINY) * (weights @ self.errors**2 + TINY)
        centre, spread, _ = self.scales
        return centre + spread * (means @ self.loadings), self.gain * spread * variance**0.5

    def _distances(self, means: Scores) -> Float[np.ndarray | Array, "m S"]:
        """The scores are on the scale on which their components count."""
        squares = (means**2).sum(axis=1)[:, None] + (self.means**2).sum(axis=1)
        return abs(squares - 2 * means @ self.means.T)

    def _weights(self, means: Scores, without: ArrayLike = 0.0) -> Float[np.ndarray | Array, "m S"]:
        others = np.ones(len(self.rows)) - without
        near = others / (1 + self._distances(means) / self.reach) ** 3 + 1e-300
        near, others = (own / own.sum(axis=-1, keepdims=True) for own in (near, others))
        return EVERYWHERE * others + (1 - EVERYWHERE) * near


class JointFunctions(eqx.Module):
    """As `Joint.sample`, with factors that are functions. Build it with `JointFunctions.draw`."""

    joint: Joint
    factors: Functions
    stretch: Float[Array, "count 1 1"]

    @classmethod
    def draw(
        cls, joint: Joint, key: PRNGKeyArray, count: int, quick: bool = False
    ) -> "JointFunctions":
        key, scale_key = jax.random.split(key)
        factors = Functions.draw(joint.members[0], key, count * len(joint.rows), quick=quick)
        return cls(joint, factors, on_host(_stretch(student(), scale_key, (count, 1, 1))))

    @property
    def count(self) -> int:
        return len(self.stretch)

    def outputs(
        self, x: Float[Array, "m d"], key: PRNGKeyArray | None = None
    ) -> Float[Array, "count m k"]:
        """A key adds the noise of new runs."""

        def chunk(part: tuple[Array, Array]) -> Float[Array, "m count k"]:
            points, numbers = part
            own = None if key is None else jax.random.fold_in(key, numbers[0])
            scores = self.factors.scores(points, own).reshape(self.count, -1, len(points))
            factors = self.stretch * scores.swapaxes(1, 2)
            return self.joint.summed(points, factors, key is not None).swapaxes(0, 1)

        size = 4 ** max(2, (MOST_FACTORS // self.factors.count).bit_length() // 2)
        return map_rows(chunk, (x, np.arange(len(x))), size).swapaxes(0, 1)


class JointPrediction(Portable):
    """A distribution for each of k outputs at each of m points, with the methods of `Predictions`.

    An output's name or index selects its own `Prediction`.
    """

    location: Table
    scale: Table
    limits: Float[Array, " 2"] | None
    names: Names = eqx.field(static=True)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self._names)

    def __len__(self) -> int:
        return self.location.shape[-1]

    def __iter__(self) -> Iterator[Prediction]:
        return (self[index] for index in range(len(self)))

    @in_float64
    def __getitem__(self, output: str | int) -> Prediction:
        index = self._names.place(output)
        return self._of(self.location[:, index], self.scale[:, index])

    @property
    def mean(self) -> Table:
        return self._each(lambda flat: flat.mean)

    @property
    def std(self) -> Table:
        return self._each(lambda flat: flat.std)

    def quantile(self, probability: ArrayLike) -> Float[Array, "*q m k"]:
        return self._each(lambda flat: flat.quantile(probability))

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        return self._each(lambda flat: flat.interval(level))

    def log_prob(self, y: ArrayLike) -> Table:
        return self._each(lambda flat: flat.log_prob(in_float64(self._flattened)(y)))

    def cdf(self, y: ArrayLike) -> Table:
        return self._each(lambda flat: flat.cdf(in_float64(self._flattened)(y)))

    def __repr__(self) -> str:
        return f"JointPrediction(of {len(self)} outputs at {self.location.shape[-2]} points)"

    @property
    def _names(self) -> OutputNames:
        return OutputNames(self.names, len(self))

    @property
    @in_float64
    def _flat(self) -> Prediction:
        return self._of(self.location, self.scale)

    def _each(self, query: Callable[[Prediction], PyTree]) -> PyTree:
        shape = self.location.shape
        return jax.tree.map(lambda flat: flat.reshape(*flat.shape[:-1], *shape), query(self._flat))

    def _flattened(self, y: ArrayLike) -> Float[Array, " m*k"]:
        outputs, shape = as_floats(values_of(y, "y", self.names), "y"), self.location.shape
        if outputs.shape not in ((), shape, shape[1:]):
            raise InputError(f"y has shape {outputs.shape}, but must be {shape}.")
        return (outputs + np.zeros(shape)).ravel()

    def _of(self, location: Table, scale: Table) -> Prediction:
        plain = cast(tuple[Array, Array], (np.zeros(()), np.ones(())))
        link = Link(*plain) if self.limits is None else LimitedLink(*plain, *self.limits)
        shared = np.ones((1, 1)), link, student()
        return Prediction(shared, (location.reshape(-1, 1), scale.reshape(-1, 1)), _unpack, 2**16)


@cold_jit
def _nugget(mixture: Mixture) -> Float[Array, ""]:
    """The variance of the noise in a score."""
    own = mixture.components
    is_noise = jnp.logical_not(mixture.counts_nugget(False))
    return is_noise * jnp.median(own.variance * own.nugget * own.link.scale**2)


def _unpack(shared: PyTree, rows: PyTree) -> Marginals:
    return Marginals(*rows, *shared)


def student() -> Student:
    return _student(np.array(DEGREES))


_student, _stretch = cold_jit(Student.of), cold_jit(Student.stretch, static=("shape",))


@functools.partial(hot_jit, static=("shape",))
def _factors(
    mixture: Mixture, key: PRNGKeyArray, x: Array, include_nugget: bool, shape: tuple[int, int]
) -> Float[Array, "count m S"]:
    """Standard t variables, correlated over the points."""
    covariance = mixture.joint(jnp.zeros((), int), x, include_nugget, None)[1]
    root = cholesky(covariance) / jnp.sqrt(jnp.diag(covariance))[:, None]
    normal_key, scale_key = jax.random.split(key)
    stretch = jnp.sqrt(DEGREES / jax.random.chisquare(scale_key, DEGREES, (shape[0], 1, 1)))
    return stretch * (root @ jax.random.normal(normal_key, (shape[0], len(x), shape[1])))
