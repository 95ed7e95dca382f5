"""Reading and checking the points at which a fit is asked."""

from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jgp.inputs.description import column_name, read_points
from jgp.inputs.kinds import fidelity_in
from jgp.inputs.region import numbered
from jgp.inputs.times import Units, counted_points
from jgp.model.domain import Domain
from jgp.model.model import Model
from jgp.runtime.errors import InputError, warn
from jgp.runtime.modules import Module
from jgp.runtime.names import Names, Tabular, names_of
from jgp.runtime.precision import is_traced, library_for, on_host

FAR = 1.0  # ranges outside the bounds, from where a point is more likely a slip than a question


class Inputs(Module):
    """What new points must be like. It serves whatever is made from a fit, too.

    Attributes:
        given: the inputs' names, if the user gave any.
        confined: whether the kernel is valid only inside the bounds.
        time_units: what any dates or durations are counted in.
    """

    domain: Domain
    given: Names = eqx.field(static=True)
    confined: bool = eqx.field(static=True)
    time_units: Units = eqx.field(static=True)

    @classmethod
    def of(cls, domain: Domain, names: Names, time_units: Units, model: Model) -> "Inputs":
        return cls(on_host(domain), names, model.kernel.reach() < np.inf, time_units)

    @property
    def names(self) -> tuple[str, ...]:
        return self.given or numbered(self.domain.active.shape[-1])

    def read(
        self, x: Tabular, name: str = "x", outside: bool = False, any_level: bool = False
    ) -> Float[Array, "m d"]:
        """See `Fitted.as_points`."""
        x = counted_points(x, name, self.given, self.time_units)
        points = self._read(x, name)
        if len(points) == 0:
            raise InputError(f"{name} has no rows.")
        if not outside:
            self.require_valid(points, name)
            self.warn_if_far(points, name)
        return points if outside or any_level else self.of_own_level(points, name)

    def of_own_level(self, points: Float[Array, "m d"], name: str = "x") -> Float[Array, "m d"]:
        """Points of another level are refused. A transformation can only make them NaN."""
        if (is_own := self.is_emulated(points)) is True:
            return points
        if is_traced(is_own):
            return jax.numpy.where(is_own[:, None], points, np.nan)  # type: ignore[index]
        for row in np.flatnonzero(~np.asarray(is_own))[:1]:
            raise InputError(
                f"Row {row} of {name} is not of the level that is emulated. For another level, use "
                "emulator.at_level(level)."
            )
        return points

    def is_emulated(self, points: Float[Array, "m d"]) -> Bool[Array, " m"] | bool:
        found = fidelity_in(self.domain.kinds)
        return True if found is None else points[:, found[0]] == found[1]._number

    def _read(self, x: Tabular, name: str) -> Float[Array, "m d"]:
        """A `Fidelity`'s column may be left out, and is then the emulated level."""
        kinds, inputs = self.domain.kinds, len(self.domain.active)
        if kinds and (found := fidelity_in(kinds)):
            column, given = found[0], names_of(x) if self.given else None
            width = (len(x),) if isinstance(x, Mapping) else np.shape(cast(ArrayLike, x))[-1:]
            if self.names[column] not in given if given else width != (inputs,):
                others = kinds[:column] + kinds[column + 1 :]
                names = self.given and self.given[:column] + self.given[column + 1 :]
                points = read_points(x, name, others, names, inputs - 1)
                return library_for(points).insert(points, column, found[1]._number, axis=1)
        return cast(Array, read_points(x, name, kinds, self.given, inputs))

    def require_valid(self, points: Float[Array | np.ndarray, "m d"], name: str) -> None:
        """Refuse points outside the bounds, if the kernel is valid only inside."""
        if self.confined:
            for row, column in self._beyond(points, 1e-9)[:1]:
                raise InputError(
                    f"{name} is outside the bounds at row {row}, column {column}, and this kernel "
                    "is valid only inside them. Give wider bounds to jgp.fit."
                )

    def warn_if_far(self, points: Float[Array | np.ndarray, "m d"], name: str) -> None:
        for row, column in self._beyond(points, FAR)[:1]:
            place, (low, high) = column_name(column, self.given), self.domain.bounds[column]
            warn(
                f"{name} is far outside the bounds at row {row}, {place}: it is "
                f"{points[row, column]:g}, and they are {low:g} to {high:g}. No run tells what "
                "happens there, so check the units."
            )

    def _beyond(
        self, points: Float[Array | np.ndarray, "m d"], margin: float
    ) -> Int[np.ndarray, "k 2"]:
        """The row and column of each concrete value that is over `margin` ranges outside."""
        if not is_traced(points, bounds := self.domain.bounds):
            x, (low, high) = np.asarray(points), np.asarray(bounds).T
            if ((x < low) | (x > high)).any():  # Most are spared the scaling.
                return np.argwhere(np.abs(self.domain.to_unit(x) - 0.5) > 0.5 + margin)
        return np.zeros((0, 2), int)
