"""The fitted emulator."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.emulator import prediction
from jgp.emulator.mixture import Mixture
from jgp.emulator.names import Names, values_of
from jgp.emulator.prediction import Prediction
from jgp.emulator.summary import summarise
from jgp.inference import Diagnostics, Draws, Inference
from jgp.model.model import Model
from jgp.runtime.checks import KeyLike, as_count, as_key, as_points
from jgp.runtime.errors import InputError
from jgp.runtime.precision import in_float64, is_traced, public_arrays, require_float64
from jgp.runtime.settings import Settings


class Origin(eqx.Module):
    """The model and the runs, as the user gave them."""

    model: Model
    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    bounds: Float[Array, "d 2"] | None
    noise_variance: Float[Array, "*n"] | None


class Options(Settings):
    """The arguments of `fit` that hold no arrays."""

    preset: str | None
    inference: Inference
    components: int
    capacity: int | None
    input_names: Names
    output_name: str | None


class Emulator(eqx.Module):
    """A simulator's posterior given its runs: an immutable pytree, made by `jgp.fit`.

    Attributes:
        draws: each parameter by name, shaped (chains, draws) or (chains, draws, d), on the
            papers' scales, for inputs scaled to [0, 1].
    """

    origin: Origin
    options: Options
    sampled: Draws
    draws: dict[str, Float[Array, "chains draws *d"]]
    mixture: Mixture

    @property
    def x(self) -> Float[Array, "n d"]:
        return self.origin.x

    @property
    def y(self) -> Float[Array, " n"]:
        return self.origin.y

    @property
    def model(self) -> Model:
        return self.origin.model

    @property
    @public_arrays
    def bounds(self) -> Float[Array, "d 2"]:
        """The bounds that were given, or else the range of x."""
        return self.mixture.runs.domain.bounds

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the columns of x, or else x1, x2 and so on."""
        numbered = tuple(f"x{index + 1}" for index in range(self.x.shape[-1]))
        return self.options.input_names or numbered

    @property
    def output_name(self) -> str:
        return self.options.output_name or "y"

    @property
    def diagnostics(self) -> Diagnostics:
        return self.sampled.diagnostics

    @property
    @public_arrays
    def weights(self) -> Float[Array, "chains draws"]:
        """The weight of each draw. They sum to 1."""
        return jax.numpy.exp(self.sampled.log_weights)

    @in_float64
    def predict(self, x: ArrayLike, *, include_nugget: bool = True) -> Prediction:
        """The distribution of the output at each row of x.

        With `include_nugget=False` it is that of the smooth surface, not of a new run. Known
        noise variances belong to their runs, and are never included.
        """
        return prediction.predict(self.mixture, self.as_points(x), include_nugget)

    @public_arrays
    def sample(
        self, key: KeyLike, x: ArrayLike, count: int = 1, *, include_nugget: bool = True
    ) -> Float[Array, "count m"]:
        """Joint draws of the output at the rows of x. Time grows as the cube of their number."""
        points, count = self.as_points(x), as_count(count, "count")
        return _sample(self.mixture, as_key(key), points, count, include_nugget)

    @in_float64
    def leave_one_out(self) -> Prediction:
        """The prediction of each run from the others, in closed form, with the draws reweighted."""
        self.require_single()
        return prediction.leave_one_out(self.mixture, len(self.y))

    def as_points(self, x: ArrayLike, name: str = "x") -> Float[Array, "m d"]:
        """New points, checked, with named columns put in the order of the runs'."""
        self.require_single()
        names = self.options.input_names
        points = as_points(values_of(x, name, names), name, self.x.shape[1], names)
        if len(points) == 0:
            raise InputError(f"{name} has no rows.")
        domain = self.mixture.runs.domain
        if self.model.kernel.reach() < np.inf and not is_traced(points, domain):
            (low, high), active = np.asarray(domain.bounds).T, np.asarray(domain.active)
            beyond = np.abs(points - (low + high) / 2) > (high - low) * (0.5 + 1e-9)
            for row, column in np.argwhere(beyond & active)[:1]:
                raise InputError(
                    f"{name} is outside the bounds at row {row}, column {column}, and this kernel "
                    "is valid only inside them. Give wider bounds to jgp.fit."
                )
        return points

    def require_single(self) -> None:
        """Refuse an emulator that was rounded to float32, or is a stack of many."""
        require_float64(self.mixture, "emulator")
        if self.x.ndim != 2:
            raise InputError("This is a stack of emulators. Use it under jax.vmap.")

    def __repr__(self) -> str:
        if is_traced(self) or self.x.ndim != 2:
            return f"Emulator(x of shape {self.x.shape})"
        return summarise(self)


_sample: Any = jax.jit(Mixture.sample, static_argnames="count")
