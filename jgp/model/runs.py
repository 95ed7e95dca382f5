"""The runs of a simulator, scaled, padded and masked for the likelihood."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.inputs.description import Kinds
from jgp.inputs.kinds import fidelity_in
from jgp.kernels import Factor
from jgp.model.discrepancy import Discrepancy
from jgp.model.domain import Domain
from jgp.model.ties import first_equal
from jgp.model.trend import KnownMean, Trend
from jgp.runtime.modules import Module
from jgp.runtime.precision import is_traced, on_host

OPEN: np.ndarray = np.array([-np.inf, np.inf])  # the limits of an output that has none
ROUNDING = 16 * 2.0**-52
SAME_OUTPUT = 0.03  # outputs this many standard deviations apart hardly differ
LEAST_BETWEEN = 5  # runs off the limits. With fewer, those on a limit count as measured too.
MOST_COMPARED = 512  # runs, against which each one's crowding is measured


_EACH_ROW = ["x", "y", "used", "site", "rival", "noise", "numbers", "crowding", "shares"]
_EACH_ROW += ["replicates", "repeats", "other_levels", "slopes"]


class Runs(Module):
    """Runs padded to an even number N of rows. Build it with `scale_runs`.

    Attributes:
        trend: the model's, which gives the columns of the design matrix.
        x: the sites, scaled to the unit cube.
        y: the outputs, in the user's units.
        used: false for padding, and for an exact repeat of an earlier deterministic run.
        original: for each row, the first row that it repeats; itself if it repeats none.
        site: a label that replicates share, unless their noise is known.
        rival: for each row, the first row at its site with another output; −1 if there is none.
        noise: the known noise variance of each run, if there is one.
        rotation: turns the trend's columns into orthonormal ones, and dependent ones into 0.
        terms: which of the rotated columns are not 0.
        centre, scale: standardise y.
        exact: y lies in the span of the trend, so that the process has nothing to explain.
        hull, extremes: the least and greatest of x and of y. A part keeps those of the whole.
        limits: the floor and the ceiling at which y is cut off, or ±∞. Set them with `within`.
        crowding: for each run, the share of the other measured ones that have nearly its output.
        numbers: each row's place among the user's runs.
        shares: the model's factor on the nugget at each run, if that varies.
        replicates: if a row is a site, and y only its first run, values that stand for all of its
            runs. `repeats` says how many each stands for.
        other_levels: for a run at another level of a `Fidelity`, whose y here is a stand-in: the
            log of its output's ratio to its level's mean, both from that level's origin; that mean
            over the level's spread; and the log of the spread. A run of the emulated level has 0.
        slopes: the derivative of y in each scaled input, or NaN. The observations are then M rows:
            the values, the slopes in the first input, and so on.
        jitter: added to the diagonal of R, beyond the model's own.
        discrepancy: more `bends`, which vanish at the runs.
    """

    trend: Trend
    domain: Domain
    x: Float[Array, "N d"]
    y: Float[Array, " N"]
    used: Bool[Array, " N"]
    original: Int[Array, " N"]
    site: Int[Array, " N"]
    rival: Int[Array, " N"]
    noise: Float[Array, " N"] | None
    rotation: Float[Array, "k k"]
    terms: Bool[Array, " k"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    exact: Bool[Array, ""]
    hull: Float[Array, "2 d"]
    extremes: Float[Array, " 2"]
    numbers: Int[Array, " N"]
    limits: Float[Array, " 2"] | None = None
    crowding: Float[Array, "N values"] | None = None
    shares: Float[Array, " N"] | None = None
    replicates: Float[Array, "N values"] | None = None
    repeats: Float[Array, "N values"] | None = None
    other_levels: Float[Array, "N 3"] | None = None
    slopes: Float[Array, "N d"] | None = None
    jitter: Float[Array, "*N"] | None = None
    discrepancy: Discrepancy | None = None

    def within(self, limits: Float[Array, " 2"]) -> "Runs":
        """The same runs, of an output that is cut off at these limits."""
        limited = dataclasses.replace(self, limits=limits)
        values, weights = (table.ravel() for table in limited.values)
        compared = np.arange(0, len(values), -(-len(values) // MOST_COMPARED) | 1)

        def crowding(index: Array) -> Array:
            gaps = (values[index] - values[compared]) / (SAME_OUTPUT * self.scale)
            others = jnp.maximum(weights[compared] - (compared == index), 0.0)
            return others @ jnp.exp(-(gaps**2) / 2) / jnp.maximum(weights[compared].sum(), 1)

        indices = jnp.arange(len(values))
        each = (
            jax.vmap(crowding) if len(values) <= 4096 else functools.partial(jax.lax.map, crowding)
        )
        return dataclasses.replace(limited, crowding=each(indices).reshape(len(self.y), -1))

    def with_trend(self, trend: Trend) -> "Runs":
        """The same runs, with the design matrix of another trend."""
        columns = jnp.where(self.used[:, None], trend.basis(self.x, self.domain), 0.0)
        rotation, terms = _orthonormalise(jax.lax.stop_gradient(columns))
        return dataclasses.replace(self, trend=trend, rotation=rotation, terms=terms)

    def with_replicates(self, values: Array, repeats: Array, numbers: Array) -> "Runs":
        extremes = jnp.stack([jnp.min(values), jnp.max(values)])
        counts, widest = repeats * self.used[:, None], extremes[1] - extremes[0]
        scale = widest * jnp.sqrt(jnp.average(((values - self.centre) / widest) ** 2, None, counts))
        whole = dataclasses.replace(self, extremes=extremes, scale=scale, exact=jnp.zeros((), bool))
        return dataclasses.replace(whole, replicates=values, repeats=repeats, numbers=numbers)

    def take(
        self,
        rows: Int[np.ndarray | Array, " M"],
        kept: Bool[np.ndarray | Array, " M"] | bool = True,
    ) -> "Runs":
        """Some of the runs, on the scales of all of them. Only the `kept` ones are used."""
        whole = {name: getattr(self, name) for name in _EACH_ROW}
        part = jax.tree.map(lambda column: jnp.asarray(column)[rows], whole)
        part |= {"used": part["used"] & kept, "original": jnp.arange(len(rows))}
        return dataclasses.replace(self, **part)

    def regularised(self) -> "Runs":
        """For a part, which may be too flat in some input to fix every term of the trend."""
        runs = self.with_trend(self.trend) if self.trend._is_selected else self
        return dataclasses.replace(runs, terms=runs.terms * (1 - 1e-15))

    def with_jitter(self) -> "Runs":
        """With a jitter that keeps ahead of the rounding in a factorisation of this size."""
        return dataclasses.replace(self, jitter=jnp.asarray(4e-15 * len(self.y)))

    @property
    def measured(self) -> Bool[Array, " N"]:
        """The runs that the likelihood counts: those in use that lie on no limit."""
        if self.limits is None or self.replicates is not None or self.slopes is not None:
            return self.used
        between = self.used & (self.y != self.limits[0]) & (self.y != self.limits[1])
        return between | self.used & (between.sum() < LEAST_BETWEEN)

    @property
    def judged(self) -> Bool[Array, " N"]:
        """The runs in use that are of the emulated level."""
        return (
            self.used if self.other_levels is None else self.used & (self.other_levels[:, 1] == 0)
        )

    @property
    def values(self) -> tuple[Float[Array, "N values"], Float[Array, "N values"]]:
        """Each row's outputs, and how many measured runs each stands for."""
        if self.replicates is None or self.repeats is None:
            return self.y[:, None], 1.0 * (self.measured & self.judged)[:, None]
        return self.replicates, self.repeats * self.measured[:, None]

    @property
    def censored(self) -> Bool[Array, " N"]:
        return self.used & ~self.measured

    @property
    def may_be_censored(self) -> bool:
        """Most runs are known to lie on no limit, and are spared the code for that."""
        if self.limits is None or self.slopes is not None:
            return False
        return is_traced(self) or bool(on_host(self).censored.any())

    @property
    def count(self) -> Float[Array, ""]:
        """The number of measured runs of the emulated level."""
        return jnp.sum(self.values[1])

    @property
    def observations(self) -> Float[Array, ""]:
        """The number n of all that is measured: those runs, the other levels' and the slopes."""
        return (
            self.count
            + jnp.sum(self.observed(self.measured))
            - jnp.sum(self.measured & self.judged)
        )

    def observed(self, runs: Bool[Array, " N"]) -> Bool[Array, " M"]:
        """Which observations these runs have."""
        if self.slopes is None:
            return runs
        return jnp.vstack([runs, runs & jnp.isfinite(self.slopes.T)]).ravel()

    def observe(self, function: Callable[[Array], Array], axis: int = 0) -> Array:
        """Each observation of a function of the sites, which it lays along this axis."""
        if self.slopes is None:
            return function(self.x)
        values, linear = jax.linearize(function, self.x)
        slopes = jax.vmap(lambda step: linear(step + 0 * self.x))(jnp.eye(self.x.shape[1]))
        return jnp.concatenate([values, *slopes], axis=axis)

    def observe_factors(
        self, function: Callable[[Float[Array, "N d"]], Float[Array, "d q N"]]
    ) -> Float[Array, "d q M"]:
        """As `observe`, for a product over the inputs that is held as its factors."""
        if self.slopes is None:
            return function(self.x)
        values, slopes = jax.jvp(function, (self.x,), (jnp.ones_like(self.x),))
        is_own = np.eye(len(values), 1 + len(values), 1, bool)[:, None, :, None]
        return jnp.where(is_own, slopes[:, :, None], values[:, :, None]).reshape(
            *values.shape[:2], -1
        )

    def cross(self, kernel: Factor, unit: Float[Array, "m d"]) -> Float[Array, "m M"]:
        """The covariances over σ² of the process at scaled points with the observations."""
        return self.observe(lambda sites: kernel.cross(sites, unit)).T

    @property
    def size(self) -> int:
        """The rows M of observations."""
        rows, inputs = self.x.shape[-2:]
        return rows if self.slopes is None else rows * (1 + inputs)

    @property
    def rank(self) -> Float[Array, ""]:
        """The number k of trend coefficients."""
        return jnp.sum(self.terms, dtype=float)

    def basis(self, unit: Float[Array, "m d"]) -> Float[Array, "m k"]:
        """f(x) at scaled points, in the rotated columns."""
        return self.trend.basis(unit, self.domain) @ self.rotation

    def bends(self, unit: Float[Array, "m d"]) -> Float[Array, "m b"]:
        """Terms of which the runs say nothing: those `beyond` them, and any discrepancy's."""
        inside = [] if self.discrepancy is None else [self.discrepancy(unit)]
        return jnp.hstack([self.beyond(unit), *inside])

    @property
    def bend_count(self) -> int:
        inside = 0 if self.discrepancy is None else self.discrepancy.coefficients.shape[-1]
        return 2 * self.x.shape[-1] + inside

    def beyond(self, unit: Float[Array, "m d"]) -> Float[Array, "m 2*d"]:
        """The squared distance of scaled points below and above the runs, over their range."""
        low, high = self.hull
        gaps = jnp.stack([low - unit, unit - high], axis=1) / jnp.where(high > low, high - low, 1.0)
        return jnp.maximum(gaps, 0.0).reshape(len(unit), -1) ** 2


def scale_runs(
    trend: Trend,
    x: Float[Array, "N d"],
    y: Float[Array, " N"],
    used: Bool[Array, " N"],
    bounds: Float[Array, "d 2"] | None = None,
    noise: Float[Array, " N"] | None = None,
    padding: Int[Array, ""] | int = 0,
    kinds: Kinds | None = None,
) -> Runs:
    """Prepare an even number of rows, of which the `used` ones count. Pure.

    Once two runs at one site differ, the simulator is stochastic, and replicates that tie are
    evidence too, unless they lie in the rows from `padding` on.
    """
    low = jnp.min(x, axis=0, where=used[:, None], initial=jnp.inf)
    high = jnp.max(x, axis=0, where=used[:, None], initial=-jnp.inf)
    active, emulated = high != low, used
    if found := fidelity_in(kinds):
        active, emulated = (
            active.at[found[0]].set(True),
            used & (x[:, found[0]] == found[1]._number),
        )
    domain = Domain(jnp.column_stack([low, high]) if bounds is None else bounds, active, kinds)
    first = jnp.argmax(emulated)
    x, y = jnp.where(used[:, None], x, x[first]), jnp.where(used, y, y[first])

    rows, certain = jnp.arange(len(y)), used
    if noise is not None:  # Noisy replicates are evidence, whether or not they agree.
        noise = jnp.where(used, noise, 0.0)
        certain &= noise == 0
    tables = jnp.stack([jnp.column_stack([x, own]) for own in (jnp.zeros_like(y), y)])
    site, twin = jax.vmap(first_equal, (0, None))(tables, certain)
    differs = twin != site
    other = jnp.full_like(rows, len(y)).at[site].min(jnp.where(differs, rows, len(y)))[site]
    rival = jnp.select([differs, other < len(y)], [site, other], -1)
    original = jnp.where((rows >= padding) | ~jnp.any(differs), twin, rows)
    used = used & (original == rows)

    y = jnp.where(emulated, y, y[first])
    unit, emulated = domain.to_unit(x), used & emulated
    columns = jnp.where(used[:, None], trend.basis(unit, domain), 0.0)
    rotation, terms = _orthonormalise(jax.lax.stop_gradient(columns))
    columns = columns @ rotation

    def unexplained(values: Float[Array, " N"]) -> Float[Array, ""]:
        values = jnp.where(used, values, 0.0)
        return jnp.max(jnp.abs(values - columns @ (columns.T @ values)))

    if isinstance(trend, KnownMean):
        centre = jnp.asarray(trend.mean, float)
    else:  # A shift of y is free only if the trend can absorb it.
        mean = y[first] + jnp.mean(y - y[first], where=emulated)
        centre = jnp.where(unexplained(jnp.ones_like(y)) < 1e-9, mean, 0.0)
    largest = jnp.max(jnp.abs(y - centre))
    exact = unexplained(y - centre) <= ROUNDING * (jnp.max(jnp.abs(y)) + 64 * largest)
    largest = jnp.where(largest == 0, 1.0, largest)  # dividing by it keeps the squares in range
    mean_square = jnp.mean(((y - centre) / largest) ** 2, where=emulated)
    scale = largest * jnp.sqrt(jnp.where(exact, 1.0, mean_square))
    if noise is not None:
        exact &= jnp.all(noise == 0)
        scale = jnp.sqrt(scale**2 + jnp.mean(noise, where=emulated))
    if found:  # Other levels have a stand-in that lies on no limit, and are never fitted exactly.
        y, exact = (
            jnp.where(x[:, found[0]] == x[first, found[0]], y, jnp.mean(y, where=emulated)),
            exact & jnp.all(emulated == used),
        )
    hull, extremes = (jnp.stack([jnp.min(own, 0), jnp.max(own, 0)]) for own in (unit, y))
    each_run = unit, y, used, original, site, rival, noise
    return Runs(
        trend, domain, *each_run, rotation, terms, centre, scale, exact, hull, extremes, rows
    )


def _orthonormalise(columns: Float[Array, "N k"]) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    length = jnp.linalg.norm(columns, axis=0)
    to_unit_length = jnp.diag(jnp.where(length > 0, 1 / length, 0.0))
    if columns.shape[1] == 1:
        return to_unit_length, length > 0
    _, singular, right = jnp.linalg.svd(columns @ to_unit_length, full_matrices=False)
    terms = singular > 1e-12
    rotation = to_unit_length @ right.T * jnp.where(terms, 1 / singular, 0.0)
    return rotation, terms
