"""One page on an emulator."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float

from jgp.analysis.joint import JointSensitivity, JointValidation
from jgp.analysis.sensitivity import Sensitivity
from jgp.analysis.validation import Validation
from jgp.emulator.emulator import Emulator
from jgp.emulator.fitted import Fitted
from jgp.emulator.joint import JointEmulator
from jgp.emulator.summary import figures, health, title
from jgp.emulator.verdict import DEPENDENT, Evidence, Terms, judge
from jgp.plot.canvas import figure_or_new, literal, require_one_output
from jgp.plot.checking import pivoted_errors, predicted_against_observed, quantile_quantile
from jgp.plot.effects import main_effects, sobol_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

PAGE = (8.27, 11.69)  # A4, in inches
LINE = 0.155  # the height of a line of text, in inches
WIDTH = 118  # the characters in a line across the page
MOST_RANGES, MOST_EFFECTS, WORST = 30, 8, 3
MOST_DRAWN = 5000  # values, of the million that a field can have


def report(
    emulator: Emulator | JointEmulator,
    validation: Validation | JointValidation | None = None,
    sensitivity: Sensitivity | JointSensitivity | None = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """A verdict, the ranges, the worst runs and figures. What is not given is computed."""
    return draw_report(emulator, validation, sensitivity, figure, Terms())


def draw_report(
    emulator: Emulator | JointEmulator,
    validation: Validation | JointValidation | None,
    sensitivity: Sensitivity | JointSensitivity | None,
    figure: "Figure | None",
    terms: Terms,
) -> "Figure":
    first = emulator._first if isinstance(emulator, JointEmulator) else require_one_output(emulator)
    if not first.options.conditions:
        sensitivity = sensitivity or emulator.sensitivity()
    validation = validation or emulator.validate()
    if isinstance(validation, JointValidation):
        judged, evidence = cast(JointEmulator, emulator)._as_one(validation)
    else:
        judged, evidence = cast(Fitted, emulator), Evidence(validation, None, DEPENDENT)
    whole = sensitivity.whole if isinstance(sensitivity, JointSensitivity) else sensitivity
    return _page(judged, evidence, whole, figure, terms)


def _page(
    emulator: Fitted,
    evidence: Evidence,
    sensitivity: Sensitivity | None,
    figure: "Figure | None",
    terms: Terms,
) -> "Figure":
    output, validation = literal(emulator.output_name), cast(Validation, evidence.validation)
    shares = None if sensitivity is None else sensitivity.total.mean
    entries = judge(emulator, evidence._replace(shares=shares), terms).entries()
    entries += [
        ("Ranges", _ranges(emulator, shares, validation)),
        ("Region", "; ".join(emulator.options.conditions)),
        *_worst_runs(emulator, validation, terms),
    ]
    entries += [("Details", ". ".join([*figures(validation), health(emulator.diagnostics)]))]
    lines = [
        (label * (index == 0), line)
        for label, text in entries
        for index, line in enumerate(textwrap.wrap(text, WIDTH - 6))
    ]
    figure = figure_or_new(figure, PAGE)
    if figure.figure.get_constrained_layout():
        cast("ConstrainedLayoutEngine", figure.figure.get_layout_engine()).set(
            w_pad=0.1, h_pad=0.04
        )
    inputs, top = len(emulator.input_names), LINE * (len(lines) + 3)
    sizes = np.array([3.3, 2.3, 1.0 + 1.1 * np.ceil(min(inputs, MOST_EFFECTS) / 4)])
    heights = [top, *sizes / sizes.sum() * max(PAGE[1] - top, 6.0)]
    head, checks, indices, effects = figure.subfigures(4, squeeze=False, height_ratios=heights).flat
    _write(head, title(emulator), lines)
    _draw_checks(checks, validation, output)
    if sensitivity is None:
        return figure
    sobol_indices(sensitivity, ax=indices.subplots()).set_title(f"Sobol' indices of {output}")
    _caption(
        indices, "First order is the share of an input alone, and total adds its interactions."
    )
    main_effects(sensitivity, most=MOST_EFFECTS, figure=effects).suptitle("Main effects")
    effects.supylabel(textwrap.fill(f"mean {output}", 28), fontsize="medium")
    chosen = f" These {MOST_EFFECTS} inputs matter most." * (inputs > MOST_EFFECTS)
    _caption(effects, f"The output as one input moves, averaged over the others.{chosen}")
    return figure


def _write(head: "SubFigure", heading: str, lines: list[tuple[str, str]]) -> None:
    step = 1 / (len(lines) + 3)
    head.text(0.025, 1 - 1.5 * step, literal(heading), fontsize=11, weight="bold")
    for index, (label, line) in enumerate(lines):
        head.text(0.025, 1 - (index + 2.9) * step, label, fontsize=8, weight="bold")
        head.text(0.125, 1 - (index + 2.9) * step, literal(line), fontsize=8)


def _ranges(
    emulator: Fitted, shares: Float[np.ndarray, " d"] | None, validation: Validation
) -> str:
    shares = np.zeros(len(emulator.bounds)) if shares is None else shares
    shown = np.sort(np.argsort(-shares, kind="stable")[:MOST_RANGES])
    spans = [f"{emulator.input_names[j]} {_span(*emulator.bounds[j])}" for j in shown]
    spans += [f"and {rest} more"] if (rest := len(emulator.bounds) - len(shown)) else []
    is_pooled = len(np.unique(validation.rows)) < len(validation.rows)  # from a joint fit
    values = validation.observed if is_pooled else np.asarray(emulator.mixture.runs.extremes)
    outputs = _span(values.min(), values.max())
    return f"{'; '.join(spans)}. In the runs, {emulator.output_name} is {outputs}."


def _worst_runs(emulator: Fitted, validation: Validation, terms: Terms) -> list[tuple[str, str]]:
    entries: list[tuple[str, str]] = []
    for row in np.argsort(-np.abs(validation.errors), kind="stable")[:WORST]:
        observed, mean = _told_apart(validation.observed[row], validation.mean[row])
        run, interval = validation.rows[row], _span(validation.low[row], validation.high[row])
        text = f"At {terms.place([int(run)])}: observed {observed}, predicted {mean} ({interval})."
        if validation.method != "hold-out" and len(emulator.input_names) <= 4:
            site = zip(emulator.input_names, emulator.x[run], strict=True)
            text = f"{text[:-1]}, for {', '.join(f'{name} {value:.4g}' for name, value in site)}."
        entries.append(("" if entries else "Worst runs", text))
    return entries


def _span(low: float, high: float) -> str:
    return " to ".join(_told_apart(low, high))


def _told_apart(first: float, second: float) -> list[str]:
    """Two numbers, with four digits or as many more as it takes to show their difference."""
    gap = abs(first - second) / max(abs(first), abs(second), 1e-300)
    digits = int(np.clip(2 - np.log10(gap), 4, 12)) if gap > 0 else 4
    return [f"{float(f'{value:.{digits}g}'):.12g}" for value in (first, second)]


def _draw_checks(figure: "SubFigure", validation: Validation, output: str) -> None:
    every = slice(None, None, -(-len(validation.rows) // MOST_DRAWN))
    columns = {name: own[every] for name, own in vars(validation).items() if np.ndim(own) == 1}
    validation = dataclasses.replace(validation, **columns)
    panels: list[tuple["Callable[...,Axes]", str]] = [
        (
            predicted_against_observed,
            "Runs should lie on the line. Orange ones have an interval that misses it.",
        ),
        (quantile_quantile, _quantile_caption(validation)),
    ]
    if validation.joint is not None:
        panels.append((pivoted_errors, "Errors freed of correlation. Most should be in the band."))
    for (draw, caption), part in zip(
        panels, figure.subfigures(1, len(panels), squeeze=False).flat, strict=True
    ):
        ax = draw(validation, ax=part.subplots())
        if draw is predicted_against_observed:
            labels = (textwrap.fill(f"{kind} {output}", 30) for kind in ("observed", "predicted"))
            ax.set(**dict(zip(("xlabel", "ylabel"), labels, strict=True)))
        _caption(part, caption, WIDTH // len(panels), len(panels))


def _quantile_caption(validation: Validation) -> str:
    """Leaving the band is a fault in one direction only, so say which this is."""
    scores = validation.normal_scores
    spread, margin = np.sqrt(np.mean(scores**2)), 1.2 / np.sqrt(len(scores))
    if spread < 1 - margin:
        return (
            "Flatter than the line: the errors are smaller than the intervals allow. That is safe."
        )
    if spread > 1 + margin:
        return "Steeper than the line: some errors are larger than the intervals allow."
    return (
        "Near the line, the intervals have the right width. Flatter is cautious; steeper, too sure."
    )


def _caption(figure: "SubFigure", text: str, width: int = WIDTH, lines: int = 1) -> None:
    wrapped = textwrap.wrap(text, width)
    figure.supxlabel("\n".join(wrapped + [""] * (lines - len(wrapped))), fontsize=8, style="italic")
