"""The forms that a model can take for given runs, and what in the runs suggests each."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jgp.inference import Mode
from jgp.inference.base import Starts
from jgp.kernels.categories import SIDES, Categorical
from jgp.model import polynomial, ridge, spline, unevenness
from jgp.model.likelihood import rows_of
from jgp.model.neighbours import first_of, shuffled
from jgp.model.posterior import Position, Posterior, is_present, unless_zero
from jgp.model.runs import LEAST_BETWEEN, Runs
from jgp.model.ties import first_equal
from jgp.prediction.building import MOST_EXACT
from jgp.prediction.checking import standardised
from jgp.prediction.mixture import Mixture
from jgp.priors import Prior
from jgp.runtime.batching import member
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.loops import when
from jgp.runtime.precision import detach, on_host

Limits = Float[Array, " 2"]

LEAST_TIED = 3  # runs on a limit
MOST_POLYNOMIAL_INPUTS, MOST_UNEVEN_INPUTS = 32, 128
SLOPES = 64  # runs, whose slopes suggest a ridge
SELECTING = 1024  # runs, on which polynomials are chosen
EVIDENT = 3.0  # the logarithm of the Bayes factor that uneven noise needs
COSTLY = 2048  # rows, above which a further fit takes tens of seconds
REFINED = 0.7  # of S: what a ridge must get below to replace another
RIDGE_COST = 3.0  # of each of a ridge's numbers, in twice the log likelihood. Chance gains about 2.
PLACING = 512  # runs, on which the places of levels are estimated
LEAST_PLACED = 30  # runs of a level. With fewer, an estimate of its place would be far too sure.


class Form(NamedTuple):
    """Which coordinates are held, and the arguments of `Posterior.shaped`, where they can apply."""

    pinned: Position
    limits: Limits | None
    degrees: Int[Any, "terms d"] | None
    unevenness: Float[Any, " features"] | None
    spline: Float[Any, "2 knots"] | None
    ridge: Float[Any, " d+2"] | None

    @property
    def found(self) -> dict[str, Any]:
        """Those arguments by name, with None for a shape that is known to be absent."""
        shapes = {name: unless_zero(getattr(self, name)) for name in self._fields[2:]}
        return {"limits": self.limits, **shapes}

    def of(self, posterior: Posterior) -> Posterior:
        return posterior.shaped(**self.found).pin(self.pinned)


def given(posterior: Posterior) -> Form:
    """The model as it is. Polynomials are for runs enough to tell a true term from a lucky one."""
    model, (rows, inputs) = posterior.model, posterior.runs.x.shape
    noisy = model.self_check and isinstance(model.nugget, Prior)
    many = model.self_check and model.is_local(rows)
    terms = noisy and many and rows <= MOST_EXACT and inputs <= MOST_POLYNOMIAL_INPUTS
    uneven = noisy and inputs <= MOST_UNEVEN_INPUTS
    curved = many and model.output is not None and posterior.runs.replicates is None
    return Form(
        *on_host((posterior.pinned, posterior.runs.limits)),
        np.zeros((polynomial.TERMS, inputs), int) if terms else None,
        np.zeros(len(unevenness.feature_groups(inputs))) if uneven else None,
        np.zeros((2, spline.KNOTS)) if curved else None,
        np.zeros(inputs + 2) if many and 1 < inputs <= MOST_POLYNOMIAL_INPUTS else None,
    )


def piles(runs: Runs) -> Limits:
    """The least and the greatest output, if twice as many runs tie there as anywhere between."""
    ends, first = runs.extremes, first_equal(runs.y, runs.used)
    ties = jnp.zeros_like(first).at[first].add(runs.used)
    between = runs.used & (ends[0] < runs.y) & (runs.y < ends[1])
    needed = jnp.maximum(LEAST_TIED, 2 * jnp.max(ties, where=between, initial=0))
    piled = jnp.sum((runs.y == ends[:, None]) & runs.used, axis=1) >= needed
    possible = (jnp.sum(between) >= LEAST_BETWEEN) & (runs.replicates is None)
    return jnp.where(piled & possible, ends, jnp.asarray(runs.limits))


@hot_jit
def suggest(mixture: Mixture, form: Form, error: Array) -> tuple[Form, Array, Bool[Array, " 2"]]:
    """For noisy runs: polynomials and uneven noise, how much having chosen those polynomials
    flatters an error, and whether each of the two is worth a fit."""
    runs, flattery, worth = mixture.runs, jnp.ones(()), jnp.zeros(2, bool)
    if form.degrees is not None:
        part = runs.take(
            *first_of(jnp.asarray(shuffled(len(runs.y))), runs.used, min(SELECTING, len(runs.y)))
        )
        standard = (part.y - runs.centre) / runs.scale
        degrees, own, flattery = polynomial.select_terms(part.x, standard, part.used)
        form, worth = form._replace(degrees=degrees), worth.at[0].set(own < 1.05 * error**2)
    if form.unevenness is not None:
        weights, evidence = unevenness.learn(runs.x, form.unevenness, *_noise_terms(mixture))
        usable = jnp.all(jnp.isfinite(weights))
        form = form._replace(unevenness=jnp.where(usable, weights, form.unevenness))
        worth = worth.at[1].set(usable & (evidence > EVIDENT))
    return form, jnp.sqrt(flattery), worth


def suggest_shapes(mixture: Mixture, form: Form, error: Array, wanted: Any) -> tuple[Form, tuple]:
    """A spline and a ridge, if they are wanted and can apply, and whether each is worth a fit."""

    def own(present: Any, search: Callable[[], tuple]) -> tuple:
        unchanged = present, np.zeros((), bool)
        return unchanged if present is None else when(wanted, search, unchanged)

    curve, curved = own(form.spline, lambda: suggest_spline(mixture, error))
    direction, oblique = own(form.ridge, lambda: suggest_ridge(mixture))
    return form._replace(spline=curve, ridge=direction), (curved, oblique)


@hot_jit
def suggest_spline(
    mixture: Mixture, error: Array
) -> tuple[Float[Array, "2 knots"], Bool[Array, ""]]:
    """A spline for the output, and whether it is worth a fit."""
    runs, one = mixture.runs, member(mixture.components, 0)
    found, promised = spline.learn(one.link, one.factorisation, runs.y, runs.measured)
    return found, (promised < _promising(runs) * error) & ~jnp.any(runs.censored)


@hot_jit
def suggest_ridge(mixture: Mixture) -> tuple[Float[Array, " d+2"], Bool[Array, ""]]:
    """A ridge in the place of any that the trend has, and whether it is worth a fit.

    The search sets out along the fitted surface's mean slope, and along where that varies most.
    """
    runs, one = mixture.runs, member(mixture.components, 0)
    slopes = jax.grad(lambda unit: jnp.sum(one.at(runs, unit).mean))(runs.x[:SLOPES])
    starts = jnp.vstack([jnp.mean(slopes, axis=0), jnp.linalg.eigh(jnp.cov(slopes.T))[1].T[-2:]])
    known = dataclasses.replace(runs, ridge=None).columns(runs.x)
    latent, fitted = rows_of(one.model, runs)[0], one.factorisation
    found, squares = ridge.learn(fitted, runs.x, known, latent, runs.measured, starts)
    left = squares / (fitted.residual @ fitted.residual)
    evident = -jnp.sum(runs.measured) * jnp.log(left) > RIDGE_COST * (found[-1] + len(found))
    needed = jnp.minimum(_promising(runs), jnp.where(is_present(runs.ridge), REFINED, 1.0))
    return found, evident & (left < needed) & ~jnp.any(runs.censored)


def _promising(runs: Runs) -> float:
    """The share of the error, or of S, that a spline or a ridge must get below to earn a fit."""
    return 1 / 3 if len(runs.y) > COSTLY else 0.9


def _noise_terms(mixture: Mixture) -> list[Float[Array, "2 N"]]:
    """Each row's leave-one-out score, and the scatter of its replicates, as `learn` takes them."""
    runs, components, moments = mixture.runs, mixture.components, mixture.moments_left_out()
    scores, scales = standardised(mixture, moments)
    _, nugget, sizes, scatter = (
        jnp.atleast_2d(table.T) for table in jax.vmap(rows_of, (0, None))(components.model, runs)
    )
    noisiness = jnp.minimum(components.variance * nugget / sizes / scales**2, 1.0)
    pairs = (scores**2, scatter / components.variance), (1.0, sizes - 1), (noisiness, 1.0)

    def each_row(table: Any) -> Float[Array, " N"]:
        return jnp.where(runs.measured, jnp.mean(table + 0 * scores, axis=1), 0.0)

    return [jnp.stack([each_row(first), each_row(second)]) for first, second in pairs]


def with_places(
    posterior: Posterior, key: PRNGKeyArray, starts: Starts, progress: bool | None
) -> tuple[Posterior, Starts]:
    """With the places of well-known levels held at their mode, and that mode as a start.

    Turned or mirrored, the places fit as well, which makes them slow to sample.
    """
    if not isinstance(posterior.model.kernel, Categorical):
        return posterior, starts
    part = fixed = detach(posterior)
    if (rows := len(fixed.runs.y)) > PLACING:
        part = _part(fixed, shuffled(rows))
    search = Mode(4, max_evaluations=400, tolerance=0.01)
    mode = search.run(part, key, detach(starts), progress).positions[0, 0]
    pinned, start = _held(part, mode)
    return posterior.pin(pinned), start


@cold_jit
def _part(posterior: Posterior, order: Array) -> Posterior:
    return posterior.take(*first_of(order, posterior.runs.used, PLACING))


@cold_jit
def _held(posterior: Posterior, mode: Position) -> tuple[Position, Float[Array, "1 p"]]:
    runs, counts = posterior.runs, posterior.model.kernel.counts  # type: ignore[attr-defined]
    sizes = [
        runs.measured * 1.0 @ (jnp.round(runs.x[:, [index]] * (count - 1)) == np.arange(count))
        for index, count in enumerate(counts)
        if count
    ]
    span = next(one.span for one in posterior.unknowns if one.name == "level_place")
    placed = jnp.repeat(jnp.concatenate(sizes) >= LEAST_PLACED, SIDES)
    pinned = posterior.pinned.at[span].set(jnp.where(placed, mode[span], jnp.nan))
    return pinned, jnp.where(jnp.isnan(pinned), mode, 0.0)[None]
