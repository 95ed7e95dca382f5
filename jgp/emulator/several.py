"""Emulators of several outputs of one simulator, and their predictions."""

import os
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.analysis.integration import Integral
from jgp.analysis.sensitivity import Sensitivity
from jgp.analysis.subject import Subject
from jgp.analysis.validation import Validation
from jgp.emulator.emulator import Emulator
from jgp.emulator.fitting import as_noise, split_outputs
from jgp.emulator.outputs import SeveralOutputs
from jgp.emulator.paths import Paths
from jgp.emulator.refitting import allowing_failed, update_several
from jgp.emulator.saving import save
from jgp.emulator.surrogate import Surrogate, surrogate_of
from jgp.prediction.pointwise import Prediction
from jgp.runtime.checks import KeyLike, as_floats, as_key
from jgp.runtime.errors import InputError
from jgp.runtime.names import values_of
from jgp.runtime.precision import in_float64, is_traced, noting_derivatives

Member = TypeVar("Member")
Table = Float[Array, "m k"]


class _Outputs(eqx.Module, Generic[Member]):
    """A sequence with one member for each output, which its name also selects."""

    members: tuple[Member, ...]

    @property
    def output_names(self) -> tuple[str, ...]:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members)

    def __getitem__(self, output: str | int) -> Member:
        if not isinstance(output, str):
            return self.members[output]
        if output not in self.output_names:
            raise InputError(f"There is no output {output!r}, only {list(self.output_names)}.")
        return self.members[self.output_names.index(output)]

    def as_outputs(self, y: ArrayLike) -> Table:
        """A column for each output, matched by name if y has names. A vector is one row."""
        outputs = as_floats(values_of(y, "y", self.output_names), "y")
        if outputs.ndim not in (1, 2) or outputs.shape[-1] != len(self):
            raise InputError(f"y has shape {outputs.shape}, but must be (runs, {len(self)}).")
        return outputs.reshape(-1, len(self))

    def _stack(self, query: Callable[..., Any], *arguments: Any) -> Any:
        parts = [query(*each) for each in zip(self.members, *arguments, strict=True)]
        library: Any = jnp if is_traced(parts) else np
        return jax.tree.map(lambda *leaves: library.stack(leaves, axis=-1), *parts)


class Predictions(_Outputs[Prediction]):
    """A `Prediction` of each output. Its results have the outputs along the last axis."""

    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def mean(self) -> Table:
        return self._stack(lambda one: one.mean)

    @property
    def std(self) -> Table:
        return self._stack(lambda one: one.std)

    def quantile(self, probability: ArrayLike) -> Float[Array, "*q m k"]:
        return self._stack(lambda one: one.quantile(probability))

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        return self._stack(lambda one: one.interval(level))

    def log_prob(self, y: ArrayLike) -> Table:
        return self._stack(Prediction.log_prob, in_float64(self.as_outputs)(y).T)

    def cdf(self, y: ArrayLike) -> Table:
        return self._stack(Prediction.cdf, in_float64(self.as_outputs)(y).T)

    def __repr__(self) -> str:
        return f"Predictions(of {len(self)} outputs at {len(self.members[0])} points)"


class Emulators(_Outputs[Emulator], SeveralOutputs):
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

    def predict(self, x: ArrayLike, *, include_nugget: bool = True) -> Predictions:
        each = tuple(one.predict(x, include_nugget=include_nugget) for one in self)
        return Predictions(each, self.output_names)

    def sample(
        self, key: KeyLike, x: ArrayLike, count: int = 1, *, include_nugget: bool = True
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

    def noise_std(self, x: ArrayLike) -> Table:
        return self._stack(lambda one: one.noise_std(x))

    def failure_probability(self, x: ArrayLike) -> Table:
        return self._stack(lambda one: one.failure_probability(x))

    def leave_one_out(self) -> Predictions:
        return Predictions(tuple(one.leave_one_out() for one in self), self.output_names)

    def validate(
        self, x: ArrayLike | None = None, y: ArrayLike | None = None, **options: Any
    ) -> dict[str, Validation]:
        columns = [None] * len(self) if y is None else self.as_outputs(y).T
        pairs = zip(self, columns, strict=True)
        return {one.output_name: one.validate(x, column, **options) for one, column in pairs}

    def cross_validate(self, folds: int = 5, **options: Any) -> dict[str, Validation]:
        return {one.output_name: one.cross_validate(folds, **options) for one in self}

    def sensitivity(self, **options: Any) -> dict[str, Sensitivity]:
        return {one.output_name: one.sensitivity(**options) for one in self}

    def integrate(self, bounds: ArrayLike | None = None, **options: Any) -> dict[str, Integral]:
        return {one.output_name: one.integrate(bounds, **options) for one in self}

    @noting_derivatives
    @in_float64
    def update(
        self,
        x: ArrayLike,
        y: ArrayLike,
        key: KeyLike = 0,
        *,
        noise_variance: ArrayLike | None = None,
        refit: bool = True,
        progress: bool | None = None,
        allow_failed: bool = False,
    ) -> "Emulators":
        old = [allowing_failed(one, allow_failed) for one in self]
        noise = as_noise(noise_variance, self.output_names)
        columns = split_outputs(
            self.as_outputs(y), noise, self.output_names, old[0].options.allow_failed
        )
        updated = update_several(old, x, columns, as_key(key), refit, progress)
        return Emulators(tuple(map(Emulator._of, updated)))

    def save(self, path: str | os.PathLike) -> None:
        save(self.members, path)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))

    @property
    def _first(self) -> Emulator:
        return self.members[0]

    def _subject_of(self, output: str | int) -> Subject:
        return self[output]._subject()
