"""Emulators of several outputs of one simulator."""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, ArrayLike, Float

from jgp.analysis.integration import Integral
from jgp.analysis.sensitivity import Sensitivity
from jgp.analysis.subject import Subject
from jgp.analysis.validation import Validation
from jgp.emulator.emulator import Emulator
from jgp.emulator.fitting import as_noise, split_outputs
from jgp.emulator.outputs import SeveralOutputs
from jgp.emulator.paths import Paths
from jgp.emulator.predictions import ByOutput, Predictions, Table
from jgp.emulator.refitting import allowing_failed, update_several
from jgp.emulator.saving import save
from jgp.emulator.surrogate import Surrogate, surrogate_of
from jgp.inputs.gradients import Gradients
from jgp.runtime.checks import KeyLike, as_key
from jgp.runtime.names import Tabular
from jgp.runtime.precision import in_float64, noting_derivatives

T = TypeVar("T")


class Emulators(ByOutput[Emulator], SeveralOutputs):
    """An independent `Emulator` of each output, made by `jgp.fit` from a y with several columns.

    The methods are those of `Emulator`. Arrays have the outputs along the last axis, and other
    results come as a dictionary by output.
    """

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(one.output_name for one in self)

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.members[0].input_names

    @property
    def x(self) -> Float[Array, "n d"]:
        return self.members[0].x

    @property
    def y(self) -> Float[Array, "n k"]:
        return self._stack(lambda one: one.y)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return self.members[0].bounds

    def predict(self, x: Tabular, *, include_nugget: bool = True) -> Predictions:
        each = tuple(one.predict(x, include_nugget=include_nugget) for one in self)
        return Predictions(each, self.output_names)

    def sample(
        self, key: KeyLike, x: Tabular, count: int = 1, *, include_nugget: bool = True
    ) -> Float[Array, "count m k"]:
        return self._stack(
            lambda one, own: one.sample(own, x, count, include_nugget=include_nugget),
            jax.random.split(as_key(key), len(self)),
        )

    @in_float64
    def paths(self, key: KeyLike, count: int = 1) -> Paths:
        keys = jax.random.split(as_key(key), len(self))
        each = tuple(one._functions(own, count) for one, own in zip(self, keys, strict=True))
        return Paths(self.members[0]._inputs, each)

    @in_float64
    def surrogate(self) -> Surrogate:
        return surrogate_of(self.members, self.predict, self.output_names, (len(self),))

    def predict_gradient(self, x: Tabular) -> dict[str, Predictions]:
        return self._each(Emulator.predict_gradient, x)

    def at_level(self, level: str | float) -> "Emulators":
        return Emulators(tuple(one.at_level(level) for one in self))

    def noise_std(self, x: Tabular) -> Table:
        return self._stack(lambda one: one.noise_std(x))

    def failure_probability(self, x: Tabular) -> Table:
        return self._stack(lambda one: one.failure_probability(x))

    def leave_one_out(self) -> Predictions:
        return Predictions(tuple(one.leave_one_out() for one in self), self.output_names)

    def validate(
        self, x: Tabular | None = None, y: Tabular | None = None, **options: object
    ) -> dict[str, Validation]:
        columns = [None] * len(self) if y is None else self.as_outputs(y).T
        pairs = zip(self, columns, strict=True)
        validate: Callable[..., Validation] = Emulator.validate
        return {one.output_name: validate(one, x, column, **options) for one, column in pairs}

    def cross_validate(self, folds: int = 5, **options: object) -> dict[str, Validation]:
        return self._each(Emulator.cross_validate, folds, **options)

    def sensitivity(self, **options: object) -> dict[str, Sensitivity]:
        return self._each(Emulator.sensitivity, **options)

    def integrate(self, bounds: ArrayLike | None = None, **options: object) -> dict[str, Integral]:
        return self._each(Emulator.integrate, bounds, **options)

    @noting_derivatives
    @in_float64
    def update(
        self,
        x: Tabular,
        y: Tabular,
        key: KeyLike = 0,
        *,
        noise_variance: ArrayLike | None = None,
        refit: bool = True,
        progress: bool | None = None,
        allow_failed: bool = False,
        gradients: Gradients | None = None,
    ) -> "Emulators":
        old = [allowing_failed(one, allow_failed) for one in self]
        noise = as_noise(noise_variance, self.output_names)
        columns = split_outputs(
            self.as_outputs(y), noise, self.output_names, old[0].options.allow_failed
        )
        updated = update_several(old, x, columns, gradients, as_key(key), refit, progress)
        return Emulators(tuple(map(Emulator._of, updated)))

    def save(self, path: str | os.PathLike) -> None:
        save(self.members, path)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))

    def _each(self, method: Callable[..., T], *given: object, **options: object) -> dict[str, T]:
        return {one.output_name: method(one, *given, **options) for one in self}

    @property
    def _first(self) -> Emulator:
        return self.members[0]

    def _subject_of(self, output: str | int) -> Subject:
        return self[output]._subject()
