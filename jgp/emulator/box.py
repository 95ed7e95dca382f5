"""A fit's standing over its whole box, where its runs may be unlike the points."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.special import ndtri

from jgp.analysis import validation
from jgp.analysis.gaps import PROBES, Gaps, probabilities
from jgp.analysis.limitations import limitation
from jgp.analysis.validation import BoxError, Validation
from jgp.emulator.fitted import Fitted
from jgp.inference.diagnostics import FATAL
from jgp.inputs.description import at_probabilities
from jgp.prediction.building import with_discrepancy
from jgp.prediction.groups import Labels
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced, on_host

LEAST_SITES = 4  # With fewer, no run can stand for the box.
WIDER = 1.5  # the ratio of the intervals' widths, from which the box is harder than the runs


def as_groups(groups: ArrayLike | None, count: int) -> Int[np.ndarray, " n"] | None:
    """A number for each run's label."""
    if groups is None:
        return None
    if is_traced(groups) or (labels := np.asarray(groups, object)).shape != (count,):
        raise InputError(f"groups must be a plain sequence of one label for each of {count} runs.")
    for row in (
        row for row, one in enumerate(labels) if str(one) in ("None", "nan", "<NA>", "NaT")
    ):
        raise InputError(f"groups has no label at row {row}, counting from 0.")
    numbers = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    if len(numbers) < 2:
        raise InputError("groups must have at least 2 different labels, to leave one out.")
    return np.array([numbers[label] for label in labels])


def widened(fits: Sequence[Fitted]) -> list[Fitted]:
    """Each with a discrepancy, if its model drifts and its design leaves the box untested.

    Under a transformation the design cannot be read, and none is added.
    """
    known: dict[bytes, Gaps | None] = {}

    def widen(fitted: Fitted) -> Fitted:
        if not fitted.model.drift or is_traced(fitted) or fitted.diagnostics.status & FATAL:
            return fitted
        domain = fitted._inputs.domain
        if (
            key := domain.bounds.tobytes()
            + domain.active.tobytes()
            + np.asarray(fitted.x).tobytes()
        ) not in known:
            known[key] = _gaps(fitted)
        if (gaps := known[key]) is None or not gaps.is_untested:
            return fitted
        variance = gaps.unseen(fitted._predictor, _labels(fitted)) / fitted.model.drift**2
        found = gaps.discrepancy(variance, len(fitted.mixture.runs.y))
        return dataclasses.replace(
            fitted,
            origin=dataclasses.replace(fitted.origin, discrepancy=found),
            _predictor=with_discrepancy(fitted._predictor, found),
        )

    return list(map(widen, fits))


def validate(fitted: Fitted, groups: Int[np.ndarray, " n"] | None, level: float) -> Validation:
    """Leave out each run, or each group, and say what that means for the box."""
    if groups is None:
        found = validation.leave_one_out(fitted._predictor, fitted.y, fitted._rows, level)
    else:
        found = validation.leave_groups_out(fitted.mixture, fitted.y, groups, level)
    return with_box(fitted, found)


def with_box(fitted: Fitted, found: Validation) -> Validation:
    """With the error to expect over the box, if its points are harder than a left-out run."""
    gaps, runs = _gaps(fitted), fitted.mixture.runs
    if not found.baseline or (gaps is None and runs.other_levels is None and runs.slopes is None):
        return found
    points, gaps = _probes(fitted), gaps if gaps and gaps.is_untested else None
    if fitted.model.kernel.reach() < np.inf:
        points = points.clip(*np.asarray(fitted.bounds).T)

    def spread(
        low: Float[Array | np.ndarray, " m"], high: Float[Array | np.ndarray, " m"]
    ) -> float:
        widths = (high - low) / found.baseline
        return float(np.sqrt(np.mean(widths**2)) / (2 * ndtri((1 + found.level) / 2)))

    own = spread(*fitted._predictor.predict(points, True).interval(found.level))
    if not (gaps or own > WIDER * spread(found.low, found.high)):
        return found
    missed = 0.0
    if gaps and fitted.origin.discrepancy is None:
        missed = np.sqrt(gaps.unseen(fitted._predictor, _labels(fitted)))
    box = BoxError(
        max(float(found.baseline * np.hypot(own, missed)), found.rmse),
        limitation(gaps, fitted.input_names) if gaps else "",
        2 * gaps.witnesses if gaps else 0,
        bool(missed > own),
    )
    return dataclasses.replace(found, box=box)


def untested(fitted: Fitted) -> str:
    """What the design cannot show, if that matters to this fit, and the remedy."""
    if (gaps := _gaps(fitted)) is None or not gaps.is_untested:
        return ""
    found = validate(fitted, fitted.origin.groups, 0.95)
    if found.box is None or not found._box_concern:
        return ""
    return (
        f"{found.box.limitation} The error over the box may be far larger than at the runs. "
        f"Add {found.box.needed} or more runs that are scattered over it."
    )


def _gaps(fitted: Fitted) -> Gaps | None:
    """A failed run has been tried, so it counts as a site."""
    runs, domain = on_host(fitted.mixture.runs), fitted._inputs.domain
    if runs.other_levels is not None or runs.slopes is not None:
        return None
    failed = np.asarray(fitted.x)[~np.isfinite(fitted.y)][: len(runs.y)]
    sites = np.vstack([runs.x[runs.used], domain.to_unit(failed)])
    sites = np.unique(sites, axis=0)
    return Gaps(sites, domain.to_unit(_probes(fitted))) if len(sites) >= LEAST_SITES else None


def _probes(fitted: Fitted) -> Float[Array, "m d"]:
    if fitted.options.conditions:
        return cast(Array, fitted._region()._sample(PROBES, 0))
    return cast(Array, at_probabilities(fitted._kinds(), probabilities(fitted.x.shape[1])))


def _labels(fitted: Fitted) -> Labels | None:
    groups = fitted.origin.groups
    return None if groups is None else validation.groups_of_rows(fitted.mixture, groups)
