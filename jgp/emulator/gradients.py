"""What a fit with gradients changes in its method, and the checks that they need."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.inference import BySize, Inference, Mode
from jgp.inputs.kinds import Category, fidelity_in
from jgp.kernels import Blend
from jgp.kernels.derivatives import WithGradients
from jgp.model import Jeffreys, Model
from jgp.model.posterior import Posterior
from jgp.model.preparation import wrapped
from jgp.prediction.slopes import predict_slopes
from jgp.runtime.compiling import cold_jit
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced, library_for

MOST_OBSERVATIONS = 4096  # runs × (1 + inputs), at which a fit takes minutes
SIGNIFICANT = 3.0  # standard errors
TOLERATED = 1.5  # the factor by which gradients may be off, as inexact adjoints are
_MODE = Mode(1, max_evaluations=200, tolerance=0.1)


def with_gradients(model: Model, origin: Origin, options: Options) -> Model:
    """With a nugget for the slopes. A `Blend` loses its rough part, which has no derivative."""
    runs, inputs = origin.x.shape
    if runs * (1 + inputs) > MOST_OBSERVATIONS:
        raise InputError(
            f"A fit with gradients takes at most {MOST_OBSERVATIONS:,} values and slopes, which "
            f"with {inputs} inputs is {MOST_OBSERVATIONS // (1 + inputs):,} runs, but there are "
            f"{runs:,}. Fit fewer runs, or the values alone."
        )
    if fidelity_in(options.kinds):
        raise InputError("gradients cannot go with a Fidelity. Fit one level with its gradients.")
    if isinstance(model.prior, Jeffreys):
        raise InputError("gradients cannot go with the Jeffreys or the reference prior.")

    def smooth(part: object) -> object:
        return dataclasses.replace(part, roughness=0.0) if isinstance(part, Blend) else part

    model = jax.tree.map(smooth, model, is_leaf=lambda part: isinstance(part, Blend))
    return dataclasses.replace(wrapped(model, WithGradients), local_above=None)


def usable(origin: Origin, options: Options) -> Float[Array, "n d"]:
    """Without those of categories, which have none, and those that the values contradict."""
    unused = np.array([isinstance(kind, Category) for kind in options.kinds or [None]])
    unused = unused if origin.contradicted is None else unused | origin.contradicted
    return library_for(origin).where(unused, np.nan, origin.gradients)


def require_smooth(posterior: Posterior) -> None:
    if not is_traced(is_kinked := _is_kinked(posterior)) and is_kinked:
        raise InputError(
            "gradients need a kernel that is smooth, such as the default, the squared exponential "
            "or a Matérn with derivatives. This one is too rough to have a gradient."
        )


def inference_for(inference: Inference, posterior: Posterior) -> Inference:
    """Past the size at which a preset stops sampling, slopes leave little doubt about the mode."""
    if posterior.runs.slopes is None or not isinstance(inference, BySize):
        return inference
    return inference.small if posterior.runs.size <= inference.limit else _MODE


def contradicted(of_values: Fitted, gradients: Float[Array, "n d"]) -> Bool[np.ndarray, " d"]:
    """The inputs whose gradients are not about 1 times the slopes that the values alone give.

    The standard error of that factor takes the slopes' errors as wholly correlated.
    """
    slopes = predict_slopes(of_values.mixture, of_values.x)
    known = np.isfinite(gradients) & np.isfinite(of_values.y)[:, None]
    mean, (low, high) = (
        np.stack(each, axis=-1) * known
        for each in ([one.mean for one in slopes], [one.interval(0.68) for one in slopes])
    )
    with np.errstate(all="ignore"):
        size = np.abs(mean).max(axis=0)
        mean, given, std = (own / size for own in (mean, np.where(known, gradients, 0), high - low))
        factor = np.sum(mean * given, axis=0) / np.sum(mean**2, axis=0)
        error = np.sum(np.abs(mean) * std / 2, axis=0) / np.sum(mean**2, axis=0)
        scatter = np.linalg.norm(mean * (given - factor * mean), axis=0) / np.sum(mean**2, axis=0)
    is_far = (factor < 1 / TOLERATED) | (factor > TOLERATED)
    return is_far & (np.abs(factor - 1) > SIGNIFICANT * np.hypot(error, scatter))


def contradiction(fitted: Fitted) -> str:
    """The warning, if there is one."""
    if (wrong := fitted.origin.contradicted) is None or is_traced(wrong) or not wrong.any():
        return ""
    names = ", ".join(repr(fitted.input_names[index]) for index in np.flatnonzero(wrong))
    return (
        f"The gradients in {names} contradict the values, so they are not used. Check their sign, "
        "their units and the order of the columns, and those of the other inputs too."
    )


@cold_jit
def _is_kinked(posterior: Posterior) -> Bool[Array, ""]:
    """1 − R(h) falls as h² for a smooth factor, at a typical value of its parameters."""
    kernel = posterior.model_at(jnp.zeros(posterior.size)).kernel
    far, near = (
        1 - jax.vmap(lambda factor, h=h: factor.value(0.4, 0.4 + h))(kernel) for h in (1e-3, 1e-4)
    )
    return jnp.any((near > far / 80) & (near > 1e-13))
