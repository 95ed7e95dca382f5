"""Programs are written against these names and arguments, so lines may be added but not changed."""

import functools
import importlib
import inspect
from pathlib import Path

import jgp
from jgp.cli.arguments import build_parser

PINNED = Path(__file__).with_name("public_names.txt")
MODULES = [name for name in jgp.__all__ if inspect.ismodule(getattr(jgp, name))]
# Classes that users receive and never build, with the members that they may use.
RECEIVED = {
    "Emulator": "x y model bounds draws weights diagnostics input_names output_name predict sample "
    "leave_one_out validate cross_validate sensitivity integrate update save to_arviz "
    "noise_std failure_probability paths surrogate propagate minimum maximum selection "
    "predict_gradient at_level",
    "Propagation": "mean std quantile probability failed_share summary output_name",
    "Estimate": "mean std_error interval concerns",
    "Optimum": "x prediction summary",
    "Paths": "",
    "Surrogate": "error largest_error relative_error input_names output_names export",
    "JointEmulator": "x y bounds members diagnostics input_names output_names predict sample "
    "leave_one_out validate sensitivity integrate update save failure_probability paths surrogate "
    "propagate minimum maximum cross_validate noise_std at_level",
    "JointPrediction": "mean std quantile interval log_prob cdf output_names",
    "JointValidation": "whole normalised_rmse coverage concerns suspect_runs rows observed "
    "prediction",
    "JointSensitivity": "whole first_order total",
    "Calibration": "draws input_names diagnostics modes undetermined misfit p_value concerns "
    "interval predict summary to_arviz save",
    "Emulators": "predict sample leave_one_out validate cross_validate sensitivity integrate "
    "update save output_names noise_std failure_probability paths surrogate propagate minimum "
    "maximum predict_gradient at_level",
    "Prediction": "mean std quantile interval log_prob cdf",
    "Predictions": "mean std quantile interval log_prob cdf",
    "Integral": "value mean std_error quantile interval failed_share",
    "Validation": "observed mean std low high normal_scores log_prob joint concerns suspect_runs "
    "rows box",
    "Findings": "error level covered count suspects",
    "Sensitivity": "first_order total pairwise main_effects grid failed_share",
    "Status": " ".join(jgp.Status.__members__),
    "Diagnostics": "status rhat ess tail_ess divergences pareto_k evaluations failed_starts "
    "log_likelihood jitter reliable findings monte_carlo_error",
    "Posterior": "size parameters reliable",
    "Expansion": "eigenvalues eigenfunctions terms energy sample lower_bound truncation_bound",
    "Result": "value mean volume std_error quantile interval evaluations iterations x y region "
    "regions trace",
}
# Classes that users build, and then call.
USED = {
    "Region": "ranges conditions share contains",
    "Integrator": "ask tell run result save load done",
    "Table": "where groups to_pandas to_csv to_markdown",
    "Results": "failures by_repeat summary differences mean_table paired_table",
}


def arguments(name, function):
    """A line for each argument, with its place if it has one."""
    if not (inspect.isroutine(function) or inspect.isclass(function)):
        return
    if isinstance(function, functools.cached_property):
        return
    if inspect.isclass(function) and issubclass(function, BaseException):
        return
    parameters = inspect.signature(function).parameters.values()
    parameters = [one for one in parameters if one.name != "self"]
    for place, one in enumerate(parameters):
        yield f"{name}({one.name})" + f" at {place}" * (one.kind == one.POSITIONAL_OR_KEYWORD)


def library():
    for path in ["jgp", *(f"jgp.{name}" for name in MODULES)]:
        module = importlib.import_module(path)
        for name in module.__all__:
            value, full = getattr(module, name), f"{path}.{name}"
            yield full
            if name not in RECEIVED:
                yield from arguments(full, value)
            for member in (RECEIVED | USED).get(name, "").split():
                if hasattr(value, member) or member in value.__dataclass_fields__:
                    yield f"{full}.{member}"
                yield from arguments(f"{full}.{member}", getattr(value, member, None))
    yield from (f"preset {name}" for name in jgp.PRESETS)


def commands():
    (subcommands,) = build_parser()._subparsers._group_actions
    for name, parser in subcommands.choices.items():
        yield from (f"jgp {name} {flag}" for flag in parser._option_string_actions)


def test_the_public_names_are_the_pinned_ones():
    assert {*library(), *commands()} == set(PINNED.read_text("utf-8").splitlines())
