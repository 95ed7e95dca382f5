"""An emulator in words, for its repr and the command line."""

import jax
import numpy as np

from jgp.analysis.validation import Validation
from jgp.emulator.fidelities import benefit
from jgp.emulator.fitted import Fitted
from jgp.emulator.verdict import Evidence, Terms, evidence_of, judge
from jgp.inference.diagnostics import Diagnostics
from jgp.inputs.kinds import fidelity_in
from jgp.prediction.predictor import noise_std
from jgp.runtime.precision import in_float64

SLIGHT_NOISE = 0.003  # of the spread of y
MOST_ROWS = 20  # of the table of parameters


def summarise(emulator: Fitted, evidence: Evidence | None = None, terms: Terms = Terms()) -> str:
    """The verdict, and then the median of each parameter and the diagnostics."""
    evidence = evidence or evidence_of(emulator)
    details = [*_parameters(emulator), health(emulator.diagnostics)]
    details += [*_selection(emulator), *_noise(emulator)] if evidence.validation else []
    details += filter(None, [in_float64(benefit)(emulator)] if evidence.validation else [])
    details += figures(evidence.validation) if evidence.validation else []
    verdict = judge(emulator, evidence, terms)
    return "\n  ".join([f"{title(emulator)}\n{verdict}\n", *details])


def title(emulator: Fitted) -> str:
    count, inputs = emulator.x.shape
    method = f" ({emulator.options.preset})" if emulator.options.preset else ""
    failed = int(np.sum(~np.isfinite(emulator.y))) * emulator.options.allow_failed
    runs = f"{count} runs" + f" ({failed} failed)" * bool(failed)
    runs += " with gradients" * (emulator.origin.gradients is not None)
    if found := fidelity_in(emulator.options.kinds):
        runs += f", {emulator._is_emulated.sum()} of them {found[1].levels[found[1]._emulated]!r}"
    sizes = f"{runs}, {inputs} input{'s' * (inputs != 1)}"
    return f"Emulator of {emulator.output_name}{method}: {sizes}"


def figures(validation: Validation) -> list[str]:
    """The lines of a validation's text that hold its numbers."""
    return [str(validation).splitlines()[0], *[str(validation.joint)] * bool(validation.joint)]


def noise_range(emulator: Fitted) -> tuple[float, float] | None:
    """The least and the greatest standard deviation of the noise among the runs, if it matters."""
    if not _has_nugget(emulator) or emulator.mixture.counts_nugget(False):
        return None
    x = emulator.x[emulator._is_emulated]
    spaced = x[np.linspace(0, len(x) - 1, 256).astype(int)]
    sizes = np.asarray(in_float64(noise_std)(emulator._predictor, spaced))
    return float(sizes.min()), float(sizes.max())


def _has_nugget(emulator: Fitted) -> bool:
    components = jax.device_get(emulator.mixture.components)
    return np.median(components.variance * components.nugget) > SLIGHT_NOISE**2


def _selection(emulator: Fitted) -> list[str]:
    tried = emulator.selection
    each = (f"{one.name} {one.score:.3g}{'' if one.kept else ' (not kept)'}" for one in tried)
    return [f"models by leave-one-out CRPS: {', '.join(each)}"] * (len(tried) > 1)


def _noise(emulator: Fitted) -> list[str]:
    is_stated = emulator.options.noise is not None
    if (sizes := noise_range(emulator)) is None:
        detail = (
            "noise: none; the scatter is taken for fine detail. If it is noise, give noise=True."
        )
        return [detail] * (not is_stated and bool(_has_nugget(emulator)))
    low, high = sizes
    size = f"{low:.2g} to {high:.2g}" if high > 1.5 * low else f"{(low + high) / 2:.2g}"
    is_guess = not is_stated and len(np.unique(emulator.x, axis=0)) == len(emulator.x)
    remedy = ". If runs repeat exactly, give noise=False." * is_guess
    return [f"noise: a standard deviation of {size} in {emulator.output_name}{remedy}"]


def _parameters(emulator: Fitted) -> list[str]:
    chains, draws = emulator.sampled.log_weights.shape
    extent = "at the mode" if chains * draws == 1 else f"medians of {chains} × {draws} draws"
    extent += "" if np.isnan(emulator.diagnostics.monte_carlo_error) else ", so rough"
    medians, names = parameter_medians(emulator), emulator.input_names
    each = {name: values for name, values in medians.items() if values.ndim}
    width = max(map(len, (*names[:MOST_ROWS], "input")))
    lines = [f"Parameters ({extent}), which do not rank the inputs:"]
    lines.append(f"{'input':<{width}}" + "".join(f" {name:>11}" for name in each))
    level = fidelity_in(emulator.options.kinds)
    for index, name in enumerate(names[:MOST_ROWS]):
        if level and index == level[0]:
            continue
        cells = "".join(f" {values[index]:>11.4g}" for values in each.values())
        lines.append(f"{name:<{width}}{cells}")
    lines += [f"and {len(names) - MOST_ROWS} more"] * (len(names) > MOST_ROWS)
    single = [f"{name} {values:.4g}" for name, values in medians.items() if not values.ndim]
    return lines + [", ".join(single)] * bool(single)


def parameter_medians(emulator: Fitted) -> dict[str, np.ndarray]:
    """The weighted posterior median of each parameter, θ first."""
    weights = np.exp(np.asarray(emulator.sampled.log_weights)).ravel()
    weights = weights if weights.sum() > 0 else np.ones(len(weights))  # NaN after a failed fit
    medians = {}
    for name in sorted(emulator._draws, key=lambda name: not name.startswith("theta")):
        values = np.asarray(emulator._draws[name])
        flat = values.reshape(len(weights), *values.shape[2:])
        medians[name] = np.quantile(flat, 0.5, axis=0, weights=weights, method="inverted_cdf")
    return medians


def health(diagnostics: Diagnostics) -> str:
    parts = [f"status {diagnostics.status.name}"]
    if not np.isnan(error := diagnostics.monte_carlo_error):
        parts.append(f"Monte Carlo error {error:.2f} of a prediction's standard deviation")
    elif not np.isnan(diagnostics.rhat):
        parts += [f"R-hat {diagnostics.rhat:.3f}", f"ESS {diagnostics.ess:.0f}"]
        parts += [f"tail ESS {diagnostics.tail_ess:.0f}", f"{diagnostics.divergences} divergences"]
    if not np.isnan(diagnostics.pareto_k):
        parts.append(f"Pareto k {diagnostics.pareto_k:.2f}")
    parts.append(f"{diagnostics.evaluations:,} evaluations")
    limited = "" if diagnostics.reliable else " (it moves the likelihood)"
    return ", ".join([*parts, f"jitter {diagnostics.jitter:g}{limited}"])
