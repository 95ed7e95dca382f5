"""One page on an emulator."""

from typing import Any

from jgp.emulator.emulator import Emulator
from jgp.emulator.sensitivity import Sensitivity
from jgp.emulator.validation import Validation
from jgp.plot.canvas import figure_or_new, literal, require_one_output
from jgp.plot.checking import pivoted_errors, predicted_against_observed, quantile_quantile
from jgp.plot.effects import main_effects, sobol_indices

PAGE = (8.27, 11.69)  # A4, in inches


def report(
    emulator: Emulator,
    validation: Validation | None = None,
    sensitivity: Sensitivity | None = None,
    *,
    figure: Any = None,
) -> Any:
    """How well an emulator predicts, and which inputs matter. What is not given is computed."""
    title, *_, health = repr(require_one_output(emulator)).splitlines()
    validation, sensitivity = (
        validation or emulator.validate(),
        sensitivity or emulator.sensitivity(),
    )
    figure = figure_or_new(figure, PAGE)
    if figure.figure.get_constrained_layout():
        figure.figure.get_layout_engine().set(w_pad=0.1, h_pad=0.06)
    effects = 2.4 if len(sensitivity.input_names) <= 4 else 4.8
    head, top, middle, bottom = figure.subfigures(4, height_ratios=[1, 3.2, 2.6, effects])
    head.text(0.02, 0.88, literal(title), va="top", fontsize=11, weight="bold")
    head.text(0.02, 0.6, f"{health.strip()}\n{validation}", va="top", fontsize=9, linespacing=1.4)
    checks = [predicted_against_observed, quantile_quantile]
    checks += [pivoted_errors] * (validation.joint is not None)
    for draw, ax in zip(checks, top.subplots(1, len(checks)), strict=True):
        draw(validation, ax=ax)
    sobol_indices(sensitivity, ax=middle.subplots())
    main_effects(sensitivity, figure=bottom).suptitle("Main effects")
    return figure
