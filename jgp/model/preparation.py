"""From what a user passes to a posterior: the checks around the pure core."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jgp.inputs.description import Kinds, column_name
from jgp.inputs.guessing import read_inputs
from jgp.inputs.kinds import Category, Fidelity, fidelity_in
from jgp.kernels import Categorical, Factor
from jgp.kernels.fidelities import Autoregressive
from jgp.model import fidelities
from jgp.model.joint_priors import FunctionPrior, JointPrior
from jgp.model.model import InverseGamma, Model
from jgp.model.output import RobustBoxCox
from jgp.model.posterior import MOST_ROWS, Posterior
from jgp.model.replicates import Sites
from jgp.model.runs import OPEN, Runs, scale_runs
from jgp.priors import LogUniform, Prior
from jgp.priors.base import Parameter
from jgp.runtime.batching import bucket, pad_rows
from jgp.runtime.checks import as_bounds, as_count, as_floats, as_points, require_finite
from jgp.runtime.compiling import cold_jit
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import names_of, parameters_by_input
from jgp.runtime.precision import in_float64, is_traced, on_host

MOST_VALUES = 120_000_000  # runs × (inputs + 4): ten million runs of 8 inputs
MOST_INPUTS = 1_000  # for the default, whose sampler keeps several square matrices of side 4d


@in_float64
def log_posterior(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    bounds: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
) -> Posterior:
    """The log posterior as a pure function of unconstrained parameters.

    The result also has `size`, `parameters(position)` and `reliable(position)`.
    """
    names = names_of(x)
    read, bounds, kinds = read_inputs(x, bounds, names)
    points, outputs = as_runs(read, y, names)
    model = with_fidelity(with_categories(parameters_by_input(model, names), kinds), kinds)
    if len(outputs) > MOST_ROWS:
        raise InputError(f"An exact posterior takes at most {MOST_ROWS:,} runs.")
    posterior = prepare(model, points, outputs, bounds, noise_variance, names=names, kinds=kinds)
    for remark in remarks(posterior.runs, names):
        warn(remark)
    return posterior


def as_runs(
    x: object, y: object, names: Sequence[str] | None = None, allow_failed: bool = False
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """Finite float64 inputs and one output, with as many rows as each other."""
    points, outputs = as_points(x, "x", columns=names), as_floats(y, "y")
    count, inputs = points.shape
    if outputs.shape not in ((count,), (count, 1)):
        raise InputError(
            f"y has shape {outputs.shape} and x has shape {points.shape}, "
            "but there must be one output for each row of x."
        )
    if not allow_failed:
        require_finite(outputs, "y", remedy="For failed runs, give allow_failed=True.")
    if count * (inputs + 4) > MOST_VALUES:
        raise InputError(
            f"There are {count:,} runs, and with {inputs:,} inputs jgp takes at most "
            f"{MOST_VALUES // (inputs + 4):,}: a fit would need about "
            f"{2 + 100 * count * (inputs + 4) / 1e9:,.0f} GB of memory. Fit a subset."
        )
    return points, outputs.reshape(count)


def require_few_inputs(inputs: int) -> None:
    """Refuse at once what would exhaust the memory of the default method after minutes."""
    if inputs > MOST_INPUTS:
        raise InputError(
            f"There are {inputs:,} inputs and the default preset takes at most {MOST_INPUTS:,}. "
            "Check that each row is a run and each column an input. Then choose fewer inputs, or "
            "a preset that needs little memory, such as 'sqexp-emp'."
        )


def prepare(
    model: Model,
    x: Float[Array, "n d"],
    y: Float[Array, " n"],
    bounds: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    capacity: int = 0,
    names: Sequence[str] | None = None,
    padding: int | None = None,
    kinds: Kinds | None = None,
    allow_failed: bool = False,
    limits: ArrayLike | tuple[float, float] = OPEN,
    thresholds: Sequence[int] = (),
    gradients: Float[Array, "n d"] | None = None,
) -> Posterior:
    """Pad checked runs as `padded_rows` says, and build their posterior."""
    count, inputs = x.shape
    if (usable := count if is_traced(y) else int(np.isfinite(y).sum())) < 2:
        failed = f" that did not fail, of {count}" * (usable < count)
        raise InputError(f"A fit needs at least 2 runs, but there are {usable}{failed}.")
    replicates = None
    if sites := sites_of(model, x, y, noise_variance):
        replicates, count = (*sites.pooled(np.asarray(y)), sites.firsts), len(sites.firsts)
    box = None if bounds is None else as_bounds(bounds, inputs)
    noise = None if noise_variance is None else _as_noise(noise_variance, count)
    model = expand_model(model, inputs, noisy=noise is not None)
    size = padded_rows(count, _as_capacity(capacity, inputs) if capacity else 0, thresholds)
    columns = (x[sites.firsts], y[sites.firsts]) if sites else (x, y)
    padded = jax.tree.map(
        lambda rows: pad_rows(rows, size), (*columns, noise, replicates, gradients)
    )
    used = np.arange(size) < count
    used = used & (abs(padded[1]) < np.inf) if allow_failed else used
    padding = count if padding is None else padding
    posterior = _build(model, *padded, used, box, padding, kinds, np.array(limits, float))
    if not is_traced(posterior):
        _check(posterior, y, names)
    return posterior


def padded_rows(count: int, capacity: int, thresholds: Sequence[int]) -> int:
    """The rows for so many runs. Padding never passes a size at which the method would change."""
    room = (size - size % 2 for size in thresholds)
    return min([bucket(max(count, capacity)), *(size for size in room if size >= count)])


def sites_of(
    model: Model, x: Float[Array, "n d"], y: Float[Array, " n"], noise_variance: ArrayLike | None
) -> Sites | None:
    """The sites, if many runs are replicates and are to be pooled. Their number must be known."""
    poolable = model.is_local(len(y)) and noise_variance is None and isinstance(model.nugget, Prior)
    return Sites.of(np.asarray(x), np.asarray(y)) if poolable and not is_traced(x, y) else None


def with_categories(model: Model, kinds: Kinds | None) -> Model:
    """The model with a factor for any categories among the inputs."""
    counts = tuple(
        len(kind.levels) if isinstance(kind, Category) and not isinstance(kind, Fidelity) else 0
        for kind in kinds or ()
    )
    if isinstance(model, Model) and isinstance(model.kernel, Categorical):
        if model.kernel.counts != counts:
            raise InputError(f"The kernel has {model.kernel.counts} levels, the inputs {counts}.")
    elif any(counts):
        model = dataclasses.replace(model, kernel=Categorical(model.kernel, counts))
    return model


def with_fidelity(model: Model, kinds: Kinds | None) -> Model:
    """The model with a factor and with means for the levels of any `Fidelity`."""
    if (found := fidelity_in(kinds)) is None:
        return model
    own = found[0], found[1]._ranks, np.arange(float(len(kinds or ())))
    model = wrapped(model, lambda factor: Autoregressive(factor, *own))
    return dataclasses.replace(model, trend=fidelities.LevelMeans(model.trend), local_above=None)


def wrapped(model: Model, wrap: Callable[[Factor], Factor]) -> Model:
    """With a wrapper around the factor of the quantities."""
    if isinstance(model.kernel, Categorical):
        return eqx.tree_at(lambda own: own.kernel.factor, model, wrap(model.kernel.factor))
    return dataclasses.replace(model, kernel=wrap(model.kernel))


def expand_model(model: Model, inputs: int, noisy: bool = False) -> Model:
    """The model with checked float64 parameters, and its kernel expanded."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a jgp.Model, not {model!r}.")
    variance, prior = model.variance, model.prior
    if noisy and isinstance(variance, InverseGamma):  # known noise breaks the conjugacy
        variance = LogUniform(1e-8, 1e8)
    if prior is not None and not isinstance(prior, JointPrior):
        prior = FunctionPrior(prior)
    return dataclasses.replace(
        model,
        kernel=model.kernel.expand(inputs, unknowns=True),
        nugget=_as_variance(model.nugget, "nugget"),
        output=jax.tree.map(lambda value: as_floats(value, "exponent"), model.output),
        variance=_as_variance(variance, "variance"),
        prior=prior,
    )


def _as_variance(parameter: Parameter, name: str) -> Parameter:
    if parameter is None or isinstance(parameter, InverseGamma):
        return parameter
    least = parameter.support[0] if isinstance(parameter, Prior) else parameter
    least = as_floats(least, name)
    if least.ndim or not (is_traced(least) or 0 <= least < np.inf):
        raise InputError(
            f"{name} must be one number of at least 0, or a prior on such, not {parameter}."
        )
    return parameter if isinstance(parameter, Prior) else least


def _as_capacity(capacity: int, inputs: int) -> int:
    if (rows := as_count(capacity, "capacity")) > (most := MOST_VALUES // (inputs + 4)):
        raise InputError(
            f"capacity is {rows:,}, and with {inputs:,} inputs jgp takes at most {most:,} runs. "
            "Give the most runs that you expect to fit, since every fit is padded to that size."
        )
    return rows


def _as_noise(noise_variance: ArrayLike, count: int) -> Float[Array, " n"]:
    noise = as_floats(noise_variance, "noise_variance")
    if noise.shape not in ((), (count,), (count, 1)):
        raise InputError(f"noise_variance has shape {noise.shape}, but there are {count} runs.")
    noise = noise.reshape(-1) + np.zeros(count)
    require_finite(noise, "noise_variance")
    if not is_traced(noise) and noise.min() < 0:
        raise InputError(f"noise_variance is negative at row {noise.argmin()}.")
    return noise


@cold_jit
def _build(
    model: Model,
    x: Array,
    y: Array,
    noise: Array | None,
    replicates: Float[Array, "N r"] | None,
    gradients: Float[Array, "N d"] | None,
    used: Array,
    bounds: Array,
    padding: int,
    kinds: Kinds | None,
    limits: Array,
) -> Posterior:
    runs = scale_runs(model.trend, x, y, used, bounds, noise, padding, kinds)
    runs = runs if replicates is None else runs.with_replicates(*replicates)
    if fidelity_in(kinds):
        others = fidelities.standardised(runs.x, y, runs.used, runs.domain)
        runs = dataclasses.replace(runs, other_levels=others)
    if gradients is not None:
        runs = _with_gradients(runs, x, gradients)
    robust = isinstance(model.output, RobustBoxCox)
    return Posterior.of(model, runs.within(limits) if robust else runs)


def _with_gradients(runs: Runs, x: Float[Array, "N d"], gradients: Float[Array, "N d"]) -> Runs:
    """If the values are all alike, the slopes set the scale."""
    rates = jax.jvp(runs.domain.to_unit, (x,), (jnp.ones_like(x),))[1]
    known = runs.used[:, None] & runs.domain.active & jnp.isfinite(gradients)
    slopes = jnp.where(known, gradients, 0.0) / jnp.where(known, rates, 1.0)
    is_steep = runs.exact & jnp.any(slopes != 0)
    scale = jnp.where(is_steep, jnp.max(jnp.abs(slopes)), runs.scale)
    slopes = jnp.where(known, slopes, jnp.nan)
    return dataclasses.replace(runs, slopes=slopes, scale=scale, exact=runs.exact & ~is_steep)


def _check(posterior: Posterior, y: Float[Array, " n"], names: Sequence[str] | None) -> None:
    runs, model = jax.device_get((posterior.runs, posterior.model))

    if not np.isfinite(runs.rotation).all():
        raise InputError("The trend is not finite at every run.")
    if (found := fidelity_in(runs.domain.kinds)) and runs.judged.sum() < 2:
        level = found[1].levels[found[1]._emulated]
        raise InputError(
            f"A fit needs at least 2 runs of the level {level!r}, "
            f"but there are {runs.judged.sum()}."
        )
    count, needed = runs.used.sum(), max(2, runs.terms.sum() + 1)
    if count < needed:
        needed = max(needed, len(runs.terms) + 1)
        raise InputError(
            f"This trend needs at least {needed} distinct runs, but there are {count}."
        )
    if not runs.domain.active.any():
        raise InputError("Every run is at the same point. A fit needs at least 2 distinct points.")
    if runs.rival.max() >= 0 and not has_nugget(model):
        row = np.argmax(runs.rival >= 0)
        other = runs.rival[row]
        raise InputError(
            f"Rows {row} and {other}, counting from 0, have the same inputs but outputs "
            f"{y[row]} and {y[other]}. Remove one, or use a model with a nugget, such as 'auto'."
        )
    if model.kernel.reach() < np.inf and (outside := _outside(runs, names)):
        raise InputError(f"{outside} This kernel is valid only inside them.")


def remarks(runs: Runs, names: Sequence[str] | None) -> Iterator[str]:
    """What a user should be told of the runs, if they are concrete."""
    if is_traced(runs):
        return
    runs = on_host(runs)
    for index in np.flatnonzero(~runs.domain.active).tolist():
        yield f"Input {column_name(index, names)} is the same in every run, so it is ignored."
    if outside := _outside(runs, names):
        yield f"{outside} The fit uses every run, but check the bounds."


def _outside(runs: Runs, names: Sequence[str] | None) -> str:
    for row, index in np.argwhere((np.abs(runs.x - 0.5) > 0.5 + 1e-9) & runs.used[:, None])[:1]:
        return f"x is outside the bounds at row {runs.numbers[row]}, {column_name(index, names)}."
    return ""


def has_nugget(model: Model) -> Bool[Array, ""] | bool:
    """Whether the model lets two runs at one site differ."""
    return isinstance(model.nugget, Prior) or (model.nugget is not None and model.nugget > 0)
