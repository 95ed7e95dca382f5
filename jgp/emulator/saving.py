"""A fit as the record that `storage` keeps, and back. Nothing is fitted again."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from jgp.emulator.decomposing import Outputs
from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.fitting import assemble, posterior_of
from jgp.inference import Draws
from jgp.model import legacy
from jgp.model.preparation import as_runs
from jgp.prediction.building import Recalibration
from jgp.prediction.local_variance import Settings
from jgp.runtime.precision import on_host
from jgp.storage.emulators import OtherParts, Record, write

T = TypeVar("T", Origin, Options, Draws)

_SECTIONS = {"origin": Origin, "options": Options, "sampled": Draws}


def save(
    members: Sequence[Fitted],
    path: str | os.PathLike,
    joint: Outputs | None = None,
    calibration: Record | None = None,
) -> None:
    """See `Emulator.save`. The first record carries a joint fit's outputs, and any calibration."""
    first, *rest = map(_record, members)
    first["joint"] = joint and list(vars(joint).items())
    first["calibration"] = calibration and list(calibration.items())
    write(path, [first, *rest])


def restore_joint(record: Record) -> Outputs | None:
    """What a joint fit adds, if this is its first component."""
    if not record.get("joint"):
        return None
    outputs = Outputs(**dict(record["joint"]))
    if outputs.y.shape != (len(record["x"]), outputs.loadings.shape[1]):
        raise ValueError("the outputs do not match the components.")
    return outputs


def restore(record: Record, has_parts: bool) -> Fitted:
    """The fit, if it is the one that was saved."""

    def build(cls: type[T]) -> T:
        names = [field.name for field in dataclasses.fields(cls) if field.name in record]
        return cls(**{name: record[name] for name in names})

    is_old = "recalibration" not in record
    record = _migrated(record) if is_old else record | _recalibration(*record["recalibration"])
    origin, options, draws = build(Origin), build(Options), build(Draws)
    as_runs(origin.x, origin.y, None, options.allow_failed)
    posterior = posterior_of(origin, options)
    if draws.positions.shape != (*draws.log_weights.shape, posterior.size):
        raise ValueError(f"the draws do not have the model's {posterior.size} unknowns.")
    if draws.ranking is not None and not set(draws.ranking) <= set(range(draws.log_weights.size)):
        raise ValueError("the ranking names draws that there are not.")
    fitted = assemble(origin, options, posterior, draws)
    if is_old and (local := fitted.mixture.local_variance) is not None:
        components = on_host(fitted.mixture.components)
        nugget = np.median(components.variance * components.nugget)
        if legacy.is_unresolved(
            posterior.model, posterior.runs, nugget, float(on_host(local).floor)
        ):
            fitted = _as_unresolved(fitted)
    saved, now = draws.diagnostics, fitted.diagnostics
    if now.code != saved.code:
        raise ValueError(" ".join(now.advice()))
    tolerance = 1e-3 if saved.reliable else 1e-2 * len(origin.y)  # rounding differs by machine
    if has_parts and not np.abs(now.log_likelihood - saved.log_likelihood) <= tolerance:
        raise OtherParts(
            f"its log likelihood was {saved.log_likelihood:.6g}, "
            f"and is now {now.log_likelihood:.6g}."
        )
    failures = record.get("failures")
    return dataclasses.replace(fitted, _failures=failures and restore(dict(failures), False))


def _migrated(record: Record) -> Record:
    """A record from before version 6, when a capacity could change the method."""
    parts = (record.get(name) for name in ("degrees", "ridge", "spline"))
    return record | {
        "rows": record.get("capacity") or 0,
        "noise_weights": record.get("unevenness"),
        "extension": legacy.as_extension(*parts),
    }


def _recalibration(settings: tuple[Array, Array, Array] | None, unresolved: Array | None) -> Record:
    return {"recalibration": Recalibration(settings and Settings(*settings), unresolved)}


def _as_unresolved(fitted: Fitted) -> Fitted:
    mixture = dataclasses.replace(fitted.mixture, unresolved=True)
    origin = dataclasses.replace(fitted.origin, recalibration=on_host(Recalibration.of(mixture)))
    predictor = dataclasses.replace(fitted._predictor, mixture=mixture)
    return dataclasses.replace(fitted, origin=origin, _predictor=predictor)


def _record(fitted: Fitted) -> Record:
    fitted.require_concrete("save")
    failures = fitted._failures and list(_record(fitted._failures).items())
    return {"failures": failures} | {
        field.name: getattr(getattr(fitted, section), field.name)
        for section, cls in _SECTIONS.items()
        for field in dataclasses.fields(cls)
    }
