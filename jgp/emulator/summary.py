"""An emulator in words, for its repr and the command line."""

from typing import Any

import numpy as np


def summarise(emulator: Any) -> str:
    """The method, the median of each parameter, and the diagnostics."""
    count, inputs = emulator.x.shape
    chains, draws = emulator.sampled.log_weights.shape
    method = f" ({emulator.options.preset})" if emulator.options.preset else ""
    extent = "the mode" if chains * draws == 1 else f"medians of {chains} × {draws} draws"
    sizes = f"{count} runs, {inputs} input{'s' * (inputs != 1)}"
    title = f"Emulator of {emulator.output_name}{method}: {sizes}, {extent}"
    medians = parameter_medians(emulator)
    each = {name: values for name, values in medians.items() if values.ndim}
    width = max(map(len, (*emulator.input_names, "input")))
    lines = [title, f"  {'input':<{width}}" + "".join(f" {name:>11}" for name in each)]
    for index, name in enumerate(emulator.input_names):
        cells = "".join(f" {values[index]:>11.4g}" for values in each.values())
        lines.append(f"  {name:<{width}}{cells}")
    single = [f"{name} {values:.4g}" for name, values in medians.items() if not values.ndim]
    if single:
        lines.append("  " + ", ".join(single))
    return "\n".join([*lines, "  " + _health(emulator.diagnostics)])


def parameter_medians(emulator: Any) -> dict[str, np.ndarray]:
    """The weighted posterior median of each parameter, θ first."""
    weights = np.exp(np.asarray(emulator.sampled.log_weights)).ravel()
    medians = {}
    for name in sorted(emulator.draws, key=lambda name: not name.startswith("theta")):
        values = np.asarray(emulator.draws[name])
        flat = values.reshape(len(weights), *values.shape[2:])
        medians[name] = np.quantile(flat, 0.5, axis=0, weights=weights, method="inverted_cdf")
    return medians


def _health(diagnostics: Any) -> str:
    parts = [f"status {diagnostics.status.name}"]
    if not np.isnan(diagnostics.rhat):
        parts += [f"R-hat {diagnostics.rhat:.3f}", f"ESS {diagnostics.ess:.0f}"]
        parts += [f"tail ESS {diagnostics.tail_ess:.0f}", f"{diagnostics.divergences} divergences"]
    if not np.isnan(diagnostics.pareto_k):
        parts.append(f"Pareto k {diagnostics.pareto_k:.2f}")
    parts.append(f"{diagnostics.evaluations:,} evaluations")
    limited = "" if diagnostics.reliable else " (it moves the likelihood)"
    return ", ".join([*parts, f"jitter {diagnostics.jitter:g}{limited}"])
