"""Several predictions at the same points, each under a name."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jgp.prediction.pointwise import Prediction
from jgp.runtime.checks import as_floats
from jgp.runtime.errors import InputError
from jgp.runtime.names import Tabular, values_of
from jgp.runtime.precision import in_float64, library_for

Member = TypeVar("Member")
Table = Float[Array, "m k"]


class ByOutput(eqx.Module, Generic[Member]):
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

    def as_outputs(self, y: Tabular) -> Table:
        """A column for each output, matched by name if y has names. A vector is one row."""
        outputs = as_floats(values_of(y, "y", self.output_names), "y")
        if outputs.ndim not in (1, 2) or outputs.shape[-1] != len(self):
            raise InputError(f"y has shape {outputs.shape}, but must be (runs, {len(self)}).")
        return outputs.reshape(-1, len(self))

    def _stack(self, query: Callable[..., PyTree], *arguments: ArrayLike) -> PyTree:
        parts = [query(*each) for each in zip(self.members, *arguments, strict=True)]
        library = library_for(parts)
        return jax.tree.map(lambda *leaves: library.stack(leaves, axis=-1), *parts)


class Predictions(ByOutput[Prediction]):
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

    def log_prob(self, y: Tabular) -> Table:
        return self._stack(Prediction.log_prob, in_float64(self.as_outputs)(y).T)

    def cdf(self, y: Tabular) -> Table:
        return self._stack(Prediction.cdf, in_float64(self.as_outputs)(y).T)

    def __repr__(self) -> str:
        return f"Predictions(of {len(self)} outputs at {len(self.members[0])} points)"
