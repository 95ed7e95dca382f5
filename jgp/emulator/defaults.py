"""A model made to suit what the user says of the inputs and of the output."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.emulator.fitted import Options, Origin
from jgp.emulator.presets import PRESETS
from jgp.inference import BySize, Mode, Vecchia
from jgp.inputs.description import Kinds
from jgp.inputs.kinds import Category, Fidelity
from jgp.kernels import Blend, Weighted
from jgp.model import Logit, Model, RobustBoxCox
from jgp.model.posterior import Posterior
from jgp.model.preparation import with_categories
from jgp.priors import LogitNormal, LogNormal, Prior
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced, library_for, on_host

Limits = tuple[float, float]
_Pair: TypeAlias = Sequence[float | None] | None
StatedLimits: TypeAlias = _Pair | Sequence[_Pair] | Mapping[str, _Pair]

_NOISE = LogNormal(-7.0, 4.0)
# Whether a run fails is a step, and may be a matter of chance.
_FAILURES = Model(
    Weighted(Blend(LogNormal(1.0, 1.0, pooling=0.4), 0.5, LogitNormal(-3.0, 2.0, shared=True))),
    nugget=LogNormal(-3.0, 2.0),
    local_above=320,
)


def adapted(model: Model, kinds: Kinds | None, limits: Limits | None = None) -> Model:
    """With a factor for any categories, and a transform that can be cut off at any limits."""
    model = with_categories(model, kinds)
    output, two_sided = model.output, limits is not None and np.isfinite(limits).all()
    if isinstance(output, Logit) and not two_sided:
        raise InputError("The Logit transform needs limits on both sides.")
    if limits is not None and not isinstance(output, RobustBoxCox):
        output = RobustBoxCox(1.0 if output is None else output.exponent, 0.0)
    elif two_sided and type(output) is RobustBoxCox and isinstance(output.exponent, Prior):
        output = Logit(additive=output.additive)
    return dataclasses.replace(model, output=output)


def as_limits(limits: object, names: Sequence[str | None]) -> list[Limits | None]:
    """Each output's floor and ceiling, from one pair for all, or from pairs by name or in order."""
    if isinstance(limits, Mapping):
        if unknown := [name for name in limits if name not in names]:
            raise InputError(f"limits names {unknown}, but the outputs are {list(names)}.")
        return [_as_pair(limits.get(name)) for name in names]
    if isinstance(limits, list | tuple | np.ndarray) and any(np.ndim(one) for one in limits):
        if len(limits) != len(names):
            raise InputError(f"limits has {len(limits)} pairs, but there are {len(names)} outputs.")
        return list(map(_as_pair, limits))
    return [_as_pair(limits)] * len(names)


def _as_pair(limits: object) -> Limits | None:
    if limits is None:
        return None
    try:
        floor, ceiling = cast(Sequence, limits)
        floor = -math.inf if floor is None else float(floor)
        ceiling = math.inf if ceiling is None else float(ceiling)
    except (TypeError, ValueError):
        floor = ceiling = math.nan
    if not floor < ceiling:
        raise InputError(
            f"limits must be (floor, ceiling), with the floor below the ceiling and None for a "
            f"side that is open, not {limits!r}."
        )
    return None if (floor, ceiling) == (-math.inf, math.inf) else (floor, ceiling)


def require_within(y: Float[Array, " n"], options: Options) -> None:
    if options.stated_limits is None or is_traced(y):
        return
    floor, ceiling = options.stated_limits
    for row in np.flatnonzero(np.isfinite(y) & ((y < floor) | (y > ceiling)))[:1]:
        raise InputError(
            f"y is {float(y[row])!r} at row {row}, column {options.output_name or 'y'!r}, counting "
            f"from 0, which is outside its limits ({floor:g}, {ceiling:g})."
        )


def with_noise(model: Model, noise: bool | None, is_known: bool) -> Model:
    """The default's prior leans towards no noise, so it gives way to a user who knows better."""
    if noise is not None and not isinstance(noise, bool | np.bool_):
        raise InputError(
            f"noise must be True, False or None, not {noise!r}. A known size is noise_variance."
        )
    if noise is not None and not noise and is_known:
        raise InputError("noise=False cannot go with a noise_variance.")
    if noise and not is_known and model.nugget is None:
        raise InputError("noise=True needs a model with a nugget, such as the default.")
    is_default = model.nugget is PRESETS["auto"].model.nugget
    return (
        dataclasses.replace(model, nugget=_NOISE)
        if noise and is_default and not is_known
        else model
    )


def require_noise_as_stated(posterior: Posterior, options: Options) -> None:
    if options.noise is not False or is_traced(posterior):
        return
    runs = on_host(posterior.runs)
    differ = runs.rival >= 0 if runs.replicates is None else np.ptp(runs.replicates, axis=1) > 0
    for row in np.flatnonzero(differ & runs.used)[:1]:
        raise InputError(
            f"noise=False, but row {runs.numbers[row]}, counting from 0, has another output than a "
            "run with the same inputs."
        )


def failure_problem(origin: Origin, options: Options) -> tuple[Origin, Options]:
    """A regression on 1 for a failed run and −1 for any other, whose sign then classifies
    (Rasmussen and Williams, 2006, section 6.5)."""
    labels = library_for(origin.y).where(abs(origin.y) < jnp.inf, -1.0, 1.0)
    kinds = options.kinds and tuple(
        Category(kind.levels) if isinstance(kind, Fidelity) else kind for kind in options.kinds
    )
    model, inference = (
        adapted(_FAILURES, kinds),
        BySize(512, Mode(4, tolerance=1e-3), Vecchia()),
    )
    own = Options(None, inference, 8, options.capacity, options.input_names, None, kinds)
    return Origin(model, origin.x, labels, origin.bounds, None, padding=origin.padding), own
