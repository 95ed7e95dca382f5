"""Results as the fields of the commands' JSON."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jgp.analysis.sensitivity import Sensitivity
    from jgp.analysis.validation import Validation
    from jgp.calibration.result import Calibration
    from jgp.emulator.emulator import Emulator
    from jgp.emulator.surrogate import Surrogate
    from jgp.emulator.verdict import Evidence, Verdict


def fit_record(emulator: "Emulator", evidence: "Evidence", verdict: "Verdict") -> dict[str, object]:
    from jgp.emulator.summary import noise_range, parameter_medians

    diagnostics, names = dict(vars(emulator.diagnostics)), emulator.input_names
    del diagnostics["code"], diagnostics["failed_starts"]
    shares = None if evidence.shares is None else dict(zip(names, evidence.shares, strict=True))
    return {
        "preset": emulator.options.preset,
        "runs": len(emulator.y),
        "bounds": dict(zip(names, emulator.bounds, strict=True)),
        "parameters": {
            name: dict(zip(names, values, strict=True)) if values.ndim else values
            for name, values in parameter_medians(emulator).items()
        },
        "selection": [one._asdict() for one in emulator.selection],
        "noise_std": noise_range(emulator),
        "diagnostics": {"status": emulator.diagnostics.status.name, **diagnostics},
        "validation": evidence.validation and validation_record(evidence.validation),
        "verdict": {**verdict._asdict(), "shares": shares},
    }


def surrogate_record(surrogate: "Surrogate") -> dict[str, dict[str, float]]:
    names = "error", "largest_error", "relative_error"
    rows = np.column_stack([getattr(surrogate, name) for name in names])
    each = zip(surrogate.output_names, rows, strict=True)
    return {output: dict(zip(names, row, strict=True)) for output, row in each}


def validation_record(validation: "Validation") -> dict[str, object]:
    figures = ("method", "level", "rmse", "normalised_rmse", "coverage")
    each_run = ("rows", "observed", "mean", "std", "low", "high", "standardised_errors")
    record = {name: getattr(validation, name) for name in (*figures, *each_run)}
    parts = {"joint": validation.joint, "box": validation.box}
    return record | {name: part and dataclasses.asdict(part) for name, part in parts.items()}


def sensitivity_record(sensitivity: "Sensitivity") -> dict[str, object]:
    estimates = ("first_order", "total", "pairwise", "main_effects")
    return {
        "inputs": sensitivity.input_names,
        "level": sensitivity.level,
        "inert": sensitivity.inert,
        "failed_share": sensitivity.failed_share,
        **{name: getattr(sensitivity, name)._asdict() for name in estimates},
        "grid": sensitivity.grid,
    }


def calibration_record(calibration: "Calibration", level: float) -> dict[str, object]:
    intervals, figures = calibration.interval(level), ("rhat", "ess", "tail_ess", "divergences")
    inputs = {
        name: {"median": np.median(own), "interval": intervals[name]}
        if name in intervals
        else {str(one): np.mean(own == one) for one in np.unique(own)}
        for name, own in calibration.draws.items()
    }
    names, diagnostics = ("undetermined", "misfit", "p_value", "concerns"), calibration.diagnostics
    return {
        "level": level,
        "posterior": inputs,
        "modes": [mode._asdict() for mode in calibration.modes],
        **{name: getattr(calibration, name) for name in names},
        "diagnostics": {"status": diagnostics.status.name}
        | {name: getattr(diagnostics, name) for name in figures},
    }
