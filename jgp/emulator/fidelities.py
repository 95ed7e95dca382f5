"""An emulator's other levels of fidelity: each is a fit of its own, to the same runs."""

import dataclasses
import weakref

import jax
import numpy as np
from jaxtyping import Array, Float

from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.fitting import assemble, infer, posterior_of, reported
from jgp.inputs.kinds import fidelity_in
from jgp.prediction.pointwise import Merged, Prediction
from jgp.runtime.errors import InputError

_FITTED: dict[int, dict[str | float, Fitted]] = {}  # by identity, since arrays have no hash


def emulating(options: Options, level: str | float) -> Options:
    if options.kinds is None or (found := fidelity_in(options.kinds)) is None:
        raise InputError("This emulator has no Fidelity among its inputs, and so no levels.")
    kinds = list(options.kinds)
    kinds[found[0]] = dataclasses.replace(found[1], level=level)
    return dataclasses.replace(options, kinds=tuple(kinds))


def at_level(fitted: Fitted, level: str | float) -> Fitted:
    """See `Emulator.at_level`."""
    options, old = emulating(fitted.options, level), fitted.origin
    fitted.require_concrete("at_level")
    if id(fitted) not in _FITTED:
        _FITTED[id(fitted)] = {}
        weakref.finalize(fitted, _FITTED.pop, id(fitted), None)
    if level not in (known := _FITTED[id(fitted)]):
        origin = Origin(old.model, old.x, old.y, old.bounds, old.noise_variance, groups=old.groups)
        known[level] = reported([infer(origin, options, jax.random.key(0), None, None)])[0]
    return known[level]


def predict(fitted: Fitted, x: Float[Array, "m d"], include_nugget: bool) -> Prediction:
    """At concrete points, each of its own level."""
    column, kind = fidelity_in(fitted.options.kinds) or (0, None)
    assert kind is not None
    numbers, which = np.unique(x[:, column], return_inverse=True)

    def of(number: float) -> Prediction:
        level = kind.levels[kind.numbers.tolist().index(number)]
        own = fitted if number == kind._number else at_level(fitted, level)
        moved = np.where(np.arange(x.shape[1]) == column, number, x)
        return own._predictor.predict(moved, include_nugget)  # type: ignore[arg-type]

    return Merged.of(tuple(map(of, numbers)), which)


def benefit(fitted: Fitted) -> str:
    """What the other levels did for the leave-one-out error, with the parameters held."""
    origin, options, rows = fitted.origin, fitted.options, fitted._is_emulated
    if rows.all():
        return ""
    others = f"the {np.sum(~rows):,} runs of other levels"
    if origin.one_level:
        return f"fidelity: {others} did not help, and are not used"
    origin = dataclasses.replace(origin, one_level=np.True_)  # type: ignore[arg-type]
    alone = assemble(origin, options, posterior_of(origin, options), fitted.sampled)
    rows = np.flatnonzero(rows & np.isfinite(fitted.y))
    before, after = (
        np.sqrt(np.mean((one._predictor.leave_one_out(rows).quantile(0.5) - fitted.y[rows]) ** 2))
        for one in (alone, fitted)
    )
    return f"fidelity: {others} take the leave-one-out error from {before:.2g} to {after:.2g}"
