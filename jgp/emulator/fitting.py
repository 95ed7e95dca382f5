"""`jgp.fit`: check the runs, infer the parameters and condition on them."""

import difflib
import functools
from typing import Any

import jax
from jaxtyping import ArrayLike

from jgp.emulator.emulator import Emulator, Options, Origin
from jgp.emulator.mixture import Mixture, mix
from jgp.emulator.names import names_of, values_of
from jgp.emulator.presets import PRESETS
from jgp.inference import MCMC, BySize, Draws, Inference, Mode
from jgp.inference.diagnostics import FATAL
from jgp.model.model import Model
from jgp.model.posterior import Posterior
from jgp.model.preparation import as_runs, prepare
from jgp.model.unknowns import named
from jgp.runtime.checks import KeyLike, as_bounds, as_count, as_floats, as_key
from jgp.runtime.errors import FitError, InputError, warn
from jgp.runtime.precision import in_float64, is_traced


@in_float64
def fit(
    x: ArrayLike,
    y: ArrayLike,
    preset: str | None = None,
    bounds: ArrayLike | None = None,
    key: KeyLike = 0,
    *,
    model: Model | None = None,
    inference: Inference | None = None,
    noise_variance: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    components: int = 64,
    capacity: int | None = None,
    progress: bool | None = None,
) -> Emulator:
    """Fit an emulator to the runs of a simulator.

    On concrete runs a failure raises or warns. Under `jit` or `vmap` it is the fit's
    `diagnostics.status`.

    Args:
        x: one row for each run. A DataFrame or a mapping lends its column names.
        y: one output for each run.
        preset: a name in `jgp.PRESETS`. The default is `"auto"`.
        bounds: one (low, high) row for each input. The default is the range of x.
        key: a JAX key or an integer.
        model: replaces the preset's model. With no preset, its inference is `MCMC()`, or
            maximum likelihood if its likelihood is the profile or the restricted one.
        inference: replaces the preset's inference.
        noise_variance: the known variance of the noise in y, for all runs or for each.
        starts: rows of unconstrained coordinates that replace the first random starts.
        components: how many of the draws predict.
        capacity: pad the runs to this many rows, so that fits of up to that size share one
            compilation.
        progress: show a bar. By default, only on a terminal.
    """
    preset, model, inference = choose_method(preset, model, inference)
    input_names, output_names = names_of(x), names_of(y)
    points, outputs = as_runs(values_of(x, "x"), values_of(y, "y"), input_names)
    origin = Origin(
        model,
        points,
        outputs,
        None if bounds is None else as_bounds(bounds, points.shape[1]),
        None if noise_variance is None else as_floats(noise_variance, "noise_variance"),
    )
    components = as_count(components, "components")
    output_name = output_names[0] if output_names else None
    options = Options(preset, inference, components, capacity, input_names, output_name)
    return infer(origin, options, as_key(key), starts, progress)


def choose_method(
    preset: str | None, model: Model | None, inference: Inference | None
) -> tuple[str | None, Model, Inference]:
    """The model and the inference, and the name of the preset if it was left as it is."""
    if not isinstance(inference, Inference | None):
        raise InputError(
            f"inference must be one such as jgp.inference.MCMC() or Mode(), not {inference!r}."
        )
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a jgp.Model, not {model!r}.")
    if preset is None and model is not None:
        usual = MCMC() if model.likelihood == "integrated" else Mode(use_prior=False)
        return None, model, inference or usual
    name = "auto" if preset is None else preset
    if not isinstance(name, str) or name not in PRESETS:
        close = difflib.get_close_matches(name, PRESETS, 1) if isinstance(name, str) else []
        hint = f"Did you mean {close[0]!r}?" if close else f"The presets are {', '.join(PRESETS)}."
        raise InputError(f"There is no preset {name!r}. {hint}")
    unchanged = model is None and inference is None
    chosen = PRESETS[name]
    return name if unchanged else None, model or chosen.model, inference or chosen.inference


def posterior_of(origin: Origin, options: Options) -> Posterior:
    return prepare(
        origin.model,
        origin.x,
        origin.y,
        origin.bounds,
        origin.noise_variance,
        options.capacity,
        options.input_names,
    )


def infer(
    origin: Origin, options: Options, key: Any, starts: ArrayLike | None, progress: bool | None
) -> Emulator:
    """Fit checked runs."""
    posterior, inference = posterior_of(origin, options), options.inference
    first = None if starts is None else as_floats(starts, "starts")
    if first is not None and first.shape[1:] != (posterior.size,):
        raise InputError(f"starts has shape {first.shape}, but must be (starts, {posterior.size}).")
    if isinstance(inference, BySize):
        chosen = inference.choose(posterior)
        if isinstance(inference.small, MCMC) and isinstance(chosen, Mode):
            warn(
                f"Above {inference.limit} runs this fit uses the posterior mode, so its intervals "
                "may be narrow. Pass inference=jgp.inference.MCMC() to sample all the same, or "
                "preset='fast' to accept this."
            )
    draws = inference.run(posterior, key, first, progress)
    emulator = assemble(origin, options, posterior, draws)
    if not is_traced(emulator.diagnostics):
        if emulator.diagnostics.status & FATAL:
            raise FitError(" ".join(emulator.diagnostics.advice()))
        for advice in emulator.diagnostics.advice():
            warn(advice)
    return emulator


def assemble(origin: Origin, options: Options, posterior: Posterior, draws: Draws) -> Emulator:
    """The emulator that predicts from the given draws."""
    mixture, draws, parameters = _assemble(posterior, draws, options.components)
    if not is_traced(draws, parameters):
        draws, parameters = jax.device_get((draws, parameters))
    return Emulator(origin, options, draws, parameters, mixture)


@functools.partial(jax.jit, static_argnames="components")
def _assemble(posterior: Posterior, draws: Draws, components: int) -> tuple[Mixture, Draws, dict]:
    mixture, diagnostics = mix(posterior, draws, components)
    parameters = jax.vmap(jax.vmap(lambda at: named(posterior.model_at(at))))(draws.positions)
    return mixture, Draws(draws.positions, draws.log_weights, diagnostics), parameters
