"""From any emulator's arguments to the analyses that work on one `Subject` in one `Region`."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from jgp.analysis.integration import Integral, plain_posterior
from jgp.analysis.optimum import Optimum, best_point
from jgp.analysis.propagation import Propagation
from jgp.analysis.subject import Constraints, Drawn, Subject, as_limits
from jgp.emulator.fitted import Fitted
from jgp.inputs.description import box_of, write_points
from jgp.inputs.distributions import Laws
from jgp.inputs.kinds import Range
from jgp.inputs.region import Constant, Points, Ranges, Region, share_error
from jgp.prediction.functions import Functions
from jgp.prediction.pointwise import Prediction
from jgp.runtime.checks import KeyLike, generator
from jgp.runtime.errors import InputError
from jgp.runtime.names import Tabular


def subject_of(fitted: Fitted) -> Subject:
    rows = fitted._is_emulated
    y = np.where(np.isfinite(fitted.y), fitted.y, np.nan)[rows]
    failures = None if fitted._failures is None else subject_of(fitted._failures)
    draw, predict = functools.partial(_draw, fitted), functools.partial(_predict, fitted)
    return Subject(fitted.output_name, np.asarray(fitted.x)[rows], y, draw, predict, failures)


def _draw(fitted: Fitted, seed: int, count: int, quick: bool) -> Drawn:
    functions = Functions.draw(fitted._predictor, jax.random.key(seed), count, quick)
    return lambda x, noise=None: np.asarray(functions.outputs(x, scores=noise))


def _predict(fitted: Fitted, x: Points, include_nugget: bool) -> Prediction:
    return fitted._predictor.predict(cast(Array, x), include_nugget)


def propagator(
    first: Fitted,
    bounds: Ranges | Region | None,
    distribution: Laws | None,
    sample: Tabular | None,
    include_nugget: bool,
    key: KeyLike,
) -> Callable[[Subject], Propagation]:
    """See `Emulator.propagate`. Every output gets the same sample of the inputs."""
    first.require_concrete("propagate")
    if sum(own is not None for own in (bounds, distribution, sample)) > 1:
        raise InputError("Give at most one of bounds, a distribution and a sample.")
    region, given = first._region(bounds, distribution), None
    if sample is not None:
        given = region._legal(np.asarray(first.as_points(sample, "sample")), "sample")
        if len(given) < 2:
            raise InputError(f"sample needs at least 2 rows, but has {len(given)}.")
    elif bounds is not None or distribution is not None:
        first._inputs.warn_if_far(np.median(region._sample(64, 0), 0)[None], "The typical input")
    own = region, given, bool(include_nugget), int(generator(key).integers(2**30))
    return lambda subject: Propagation(subject, *own, functools.partial(described, first))


def integral(fitted: Fitted, bounds: Ranges | Region | None, distribution: Laws | None) -> Integral:
    """A region is no product of ranges, so its integrals are those of drawn functions."""
    region = fitted._region(bounds, distribution)
    volume, error = 1.0, 0.0
    if all(type(kind) is Range for kind in region._kinds):
        volume = region.share * np.prod(np.diff(box_of(region._kinds)))
        error = share_error(region) / region.share
    subject = subject_of(fitted)
    propagate = propagator(fitted, bounds, distribution, None, True, 0)
    mean = propagate(subject._replace(failures=None)).mean
    scale = np.hypot(mean.std_error, error * mean.mean)
    failed = float(subject.risk(region._sample(2048, 0)).mean())
    return Integral(jax.device_put(volume), plain_posterior(mean.mean, scale), failed)


def require_independent(first: Fitted) -> None:
    if first.options.conditions:
        raise InputError(
            "Sobol' indices have no meaning in a Region, whose conditions make the inputs "
            "dependent. Fit again on a box that lies inside it, or on inputs that are independent, "
            "such as a total and a share."
        )


def optimum(
    first: Fitted,
    subject_named: Callable[[str | int | None], Subject],
    output: str | int | None,
    side: int,
    constraints: Constraints | None,
    bounds: Ranges | Region | None,
    key: KeyLike,
) -> Optimum:
    """See `Emulator.minimum`."""
    word = "maximum" if side > 0 else "minimum"
    first.require_concrete(word)
    subject, limits = subject_named(output), as_limits(constraints, subject_named)
    region = searched(first, first._region(bounds)._evened())
    point = best_point(subject, side, limits, region, generator(key))
    x = written(first, point)
    row = {name: own.tolist()[0] for name, own in x.items()} if isinstance(x, dict) else x[0]
    title = f"The {word} of {subject.name} is at {described(first, point, 6)}"
    return Optimum(row, subject.predict(point, False), title)


def searched(first: Fitted, region: Region) -> Region:
    """Where new points may go. An ignored input stays where the runs had it."""
    each = zip(region._kinds, first._inputs.domain.active, np.asarray(first.x)[0], strict=True)
    return region._under(tuple(kind if on else Constant(float(at)) for kind, on, at in each))


def written(first: Fitted, points: Points) -> np.ndarray | dict[str, np.ndarray]:
    """In the form that the fit's ranges had."""
    if first.options.kinds is None and not first.options.by_name:
        return points
    names = first.options.input_names if first.options.by_name else None
    return write_points(points, first._kinds(), names)


def described(first: Fitted, point: Points, digits: int = 3) -> str:
    """With more digits for an input whose range is far from 0."""
    columns, bounds = write_points(point, first._kinds(), first.input_names), first.bounds
    offsets = np.abs(bounds).min(axis=1) / np.maximum(np.ptp(bounds, axis=1), 1e-300)
    each = zip(columns.items(), digits + np.log10(offsets.clip(1, 1e9)).astype(int), strict=True)
    return ", ".join(
        f"{name} = {own[0]:.{count}g}" if own.dtype.kind == "f" else f"{name} = {own[0]}"
        for (name, own), count in each
    )
