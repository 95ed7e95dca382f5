"""The `Predictor` for more runs than one factorisation can afford.

It has two opinions at each point: that of the nearest runs, and that of an exact process on a few
thousand runs from all over. The first sees fine detail, and the second is better where the output
is very smooth or noisy. The surer one prevails.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.kernels.factor import Factor
from jgp.kernels.integrals import Measure
from jgp.model.links import Link
from jgp.model.model import Model
from jgp.model.neighbours import embed
from jgp.model.runs import Runs
from jgp.prediction import pointwise
from jgp.prediction.averages import corrected, from_unit
from jgp.prediction.checking import Check, check
from jgp.prediction.exact import Exact, joint_errors, sample
from jgp.prediction.local_variance import cross_fitted_gain, gain
from jgp.prediction.marginals import Marginals, safe_root
from jgp.prediction.mixture import Mixture, located
from jgp.prediction.nearby import Nearby, conditioned_on, predict_from
from jgp.prediction.pointwise import Prediction, both_left_out
from jgp.prediction.predictor import Surfaces
from jgp.runtime.batching import batch_map, map_rows, member
from jgp.runtime.compiling import cold_jit, hot_jit, wide_jit
from jgp.runtime.modules import Module
from jgp.runtime.precision import is_traced, on_host
from jgp.runtime.spreading import spread_rows

Table = Float[Array, "m K"]

CHUNK = 256  # points
GATHERED = 1024  # runs, which give the correlation between the errors at several points


class Local(Module):
    """`Predictor` describes the methods. Build it with `Local.of`.

    Attributes:
        mixture: the exact process, on the runs in these `rows`.
        checked: the latent location and scale of each of those runs, given all the others.
        gain: what makes the intervals of those runs cover as they should.
    """

    mixture: Mixture
    rows: Int[Array, " S"]
    nearby: Nearby
    checked: tuple[Table, Table]
    gain: Float[Array, ""]

    @classmethod
    def of(cls, mixture: Mixture, rows: Int[Array, " S"], runs: Runs) -> "Local":
        nearby, rows = Nearby(runs, *_embedded(mixture, runs)), on_host(rows)
        x, *broad = on_host(_broad_left_out(mixture, both_left_out(mixture)[0]))
        unchecked = cls(mixture, rows, nearby, (np.zeros(0),) * 2, np.ones(()))  # type: ignore[arg-type]
        found = unchecked.tables(x, True, rows, tuple(broad))
        checked, stretch = _calibrated(mixture, *found)
        return dataclasses.replace(unchecked, checked=on_host(checked), gain=stretch)

    @property
    def runs(self) -> Runs:
        return self.nearby.runs

    @property
    def draws(self) -> int:
        return len(self.mixture.weights)

    def predict(self, x: Float[Array, "m d"], include_nugget: bool) -> Prediction:
        return pointwise.of_tables(self.mixture, *self.tables(x, include_nugget))

    def sample(
        self, key: PRNGKeyArray, x: Float[Array, "m d"], count: int, include_nugget: bool
    ) -> Float[Array, "count m"]:
        return sample(self.near(x), key, x, count, include_nugget, self.tables(x, include_nugget))

    def checked_rows(self, count: int) -> Int[np.ndarray, " m"]:
        return np.sort(np.asarray(self.rows)[np.asarray(self.mixture.runs.used)])

    def leave_one_out(self, rows: Int[np.ndarray, " m"]) -> Prediction:
        """Runs that the fit checked are looked up, and the rest are predicted now."""
        original, x = _sites(self.runs, rows)
        place, known = _among(self.rows, self.mixture.runs.used, original, self.runs.used)
        tables = member(self.checked, on_host(place))
        if is_traced(known) or not np.all(known):
            fresh, known = self.tables(on_host(x), True, on_host(original)), on_host(known)[:, None]
            where: Callable = jnp.where if is_traced(known, fresh) else np.where
            tables = jax.tree.map(functools.partial(where, known), tables, fresh)
        return pointwise.of_tables(self.mixture, *tables)

    def check(self, level: float) -> Check:
        mixture = on_host(self.mixture.weights)[None], self.mixture.components.link
        return check(self.mixture, Marginals(*self.checked, *mixture, self.mixture.student), level)

    def joint_errors(
        self, x: Float[Array, "m d"], y: Float[Array, " m"], key: PRNGKeyArray
    ) -> tuple[Float[Array, "1+replicates m"], Float[Array, "m m"]]:
        return joint_errors(self.near(x), x, y, key, self.tables(x, True))

    def average(self, over: Measure, points: Float[Array, "M d"]) -> Marginals:
        """The exact process's, and the mean at the points of what the nearby runs add to it."""
        broad, x = Exact(self.mixture), on_host(from_unit(self.runs.domain, points))
        tables = self.tables(x, True), broad.tables(x, True)
        return corrected(self.mixture, broad.average(over, points), *tables, 1.0)

    def surfaces(
        self, random: np.random.Generator, nodes: int, count: int
    ) -> Iterator[tuple[int, Surfaces]]:
        return Exact(self.mixture).surfaces(random, nodes, count)

    def thinned(self, draws: int) -> Exact:
        return Exact(self.mixture).thinned(draws)

    def near(self, x: Float[Array, "m d"]) -> Mixture:
        rows = map_rows(self.nearby.rows, x, CHUNK)
        return _gathered(self.mixture, self.runs, rows)

    def tables(
        self,
        x: Float[Array, "m d"],
        include_nugget: bool,
        without: Int[np.ndarray | Array, " m"] | None = None,
        broad: tuple[Table, ...] | None = None,
    ) -> tuple[Table, Table]:
        def tables(part: tuple) -> tuple[Table, Table]:
            x, without, broad = part
            broad = broad or pointwise.moments(self.mixture, x)
            own = _own(self.nearby, self.mixture.components.model, x, self.nearby.rows(x), without)
            counted = self.mixture.counts_nugget(include_nugget)
            return _blended(self.mixture.components.link, broad, own, counted, self.gain)

        without = np.full(len(x), -1) if without is None else without
        return spread_rows(tables, (x, without, broad), CHUNK, "Predicting")


@hot_jit
def _embedded(mixture: Mixture, runs: Runs) -> tuple[Factor, Float[Array, "N d"]]:
    kernel = mixture.typical_kernel()
    return kernel, embed(kernel, runs.x)


@wide_jit
def _own(
    nearby: Nearby, models: Model, x: Float[Array, "m d"], rows: Int[Array, "m k"], without: Array
) -> Float[Array, "3 m K"]:
    @jax.checkpoint
    def at_point(one: tuple) -> Float[Array, "K 3"]:
        block = nearby.around(*one)
        return batch_map(lambda model: predict_from(model, block, one[0]), models, each)

    each, count = 8 * rows.shape[1] ** 2 * (4 + x.shape[1]), len(jax.tree.leaves(models)[0])
    points = nearby.runs.domain.to_unit(x), rows, without
    return jnp.moveaxis(batch_map(at_point, points, each * count), 2, 0)


@hot_jit
def _blended(
    link: Link,
    broad: tuple[Table, ...],
    own: Float[Array, "3 m K"],
    include_nugget: bool,
    stretch: Array,
) -> tuple[Table, Table]:
    """Spreads add as if the two errors were one, since both opinions may rest on the same runs."""
    both = jnp.stack(broad), jnp.where(jnp.isfinite(own).all(0), own, jnp.stack(broad))
    ratio = both[1][1] / jnp.maximum(broad[1], 1e-100)
    share = 1 / (1 + jnp.minimum(ratio, 1e50) ** 2)
    mean, spread, noise = (
        (1 - share) * first + share * second
        for first, second in zip(
            *((one[0], safe_root(one[1]), one[2]) for one in both), strict=True
        )
    )
    mean = located(link, mean, noise, include_nugget)
    return mean, stretch * safe_root(spread**2 + include_nugget * noise)


@wide_jit
def _broad_left_out(mixture: Mixture, moments: tuple[Table, ...]) -> tuple[Array, ...]:
    """The sites, and the exact process's moments at each without its run."""
    location, variance, noise = mixture.localised(*moments[:3])
    noise = jnp.maximum(noise - _known_noise(mixture), 0.0)
    return mixture.runs.domain.from_unit(mixture.runs.x), location, variance, noise


def _known_noise(mixture: Mixture) -> Table | float:
    runs, link = mixture.runs, mixture.components.link
    if runs.noise is None:
        return 0.0
    return runs.noise[:, None] * jnp.exp(2 * link.log_slope(runs.y[:, None]))


@cold_jit
def _calibrated(mixture: Mixture, location: Table, scale: Table) -> tuple[tuple, Array]:
    runs, scale = mixture.runs, safe_root(scale**2 + _known_noise(mixture))
    scores = (mixture.components.link.forward(runs.y[:, None]) - location) / jnp.maximum(
        scale, 1e-100
    )
    own = scores @ mixture.weights, runs.measured
    return (location, cross_fitted_gain(*own)[:, None] * scale), gain(*own)


@cold_jit
def _sites(runs: Runs, rows: Int[Array, " m"]) -> tuple[Int[Array, " m"], Float[Array, "m d"]]:
    return runs.original[rows], runs.domain.from_unit(runs.x[rows])


@cold_jit
def _among(rows: Array, used: Array, wanted: Array, everything: Array) -> tuple[Array, Array]:
    places = jnp.where(used, jnp.arange(len(rows)), -1)
    place = jnp.full(len(everything), -1).at[rows].max(places)[wanted]
    return place, place >= 0


@hot_jit
def _gathered(mixture: Mixture, runs: Runs, rows: Int[Array, "m k"]) -> Mixture:
    """An exact process on each point's nearest run, then on each one's next nearest, and so on."""
    worst = rows.shape[1]
    ranks = jnp.where(rows >= 0, jnp.arange(worst), worst)
    best = jnp.full(len(runs.y), worst).at[rows].min(ranks)
    negated, chosen = jax.lax.top_k(-best.astype(jnp.float32), min(GATHERED, 2 * (rows.size // 2)))
    part = runs.take(chosen, -negated < worst).regularised().with_jitter()
    components = batch_map(
        lambda model: conditioned_on(model, part), mixture.components.model, 64 * GATHERED**2
    )
    components = dataclasses.replace(components, variance=mixture.components.variance)
    return Mixture(part, components, mixture.weights, mixture.student, None, mixture.unresolved)
