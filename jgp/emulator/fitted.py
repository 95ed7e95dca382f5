"""What a fit holds, and the checks of what is then asked of it."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.analysis.integration import RULE
from jgp.emulator.points import Inputs
from jgp.emulator.selection import Comparison, comparisons
from jgp.inference import Diagnostics, Draws, Inference
from jgp.inference.diagnostics import FATAL
from jgp.inputs.description import Kinds, as_kinds, rule_of
from jgp.inputs.distributions import Laws, as_measure
from jgp.inputs.kinds import Category, Fidelity, Kind, Range
from jgp.inputs.region import Ranges, Region, without_conditions
from jgp.inputs.times import Units, counted_bounds
from jgp.model.heteroscedastic import Heteroscedastic
from jgp.model.legacy import Extension, extended
from jgp.model.model import Model
from jgp.model.posterior import Posterior
from jgp.model.preparation import as_runs
from jgp.model.replicates import Sites
from jgp.prediction.building import Parameters, Recalibration
from jgp.prediction.exact import Exact
from jgp.prediction.local import Local
from jgp.prediction.mixture import Mixture
from jgp.runtime.checks import as_bounds, as_floats
from jgp.runtime.errors import FitError, InputError, warn
from jgp.runtime.modules import Module
from jgp.runtime.names import Names, Tabular, by_input, values_of
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import is_traced, on_host, public_arrays, require_float64
from jgp.runtime.settings import Settings


class Origin(Module):
    """The model and the runs as the user gave them, and what a fit chose beside its draws.

    Attributes:
        limits: the floor and the ceiling that the fit found, or ±∞, if its model looks for them.
        padding: the row from which exact repeats never count, even if the runs are stochastic.
        noise_weights: those of `Heteroscedastic` noise.
        groups: for each run, the number of the group that the user put it in.
        discrepancy: the fields of a `Discrepancy`, if the design left the box untested.
        tried, candidates: the record of model selection, and the names that it points to.
        rows: in the place of `capacity`, the rows to pad to even if that changes the method.
        one_level: whether the fit did without the runs of the other levels of a `Fidelity`.
        gradients: of y in the user's units, or NaN. Those of `contradicted` inputs are not used.
    """

    model: Model
    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    bounds: Float[Array, "d 2"] | None
    noise_variance: Float[Array, "*n"] | None
    limits: Float[Array, " 2"] | None = None
    padding: int | None = None
    noise_weights: Float[Array, " features"] | None = None
    groups: Int[np.ndarray, " n"] | None = None
    discrepancy: tuple[Float[np.ndarray | Array, "..."], ...] | None = None
    recalibration: Recalibration | None = None
    tried: Float[Array, "fits 4"] | None = None
    candidates: tuple[str, ...] = eqx.field(default=(), static=True)
    rows: int | None = eqx.field(default=None, static=True)
    extension: Extension | None = eqx.field(default=None, static=True)
    one_level: Bool[Array, ""] | None = None
    gradients: Float[Array, "n d"] | None = None
    contradicted: Bool[np.ndarray, " d"] | None = None

    def choosing(self, posterior: Posterior) -> "Origin":
        """With the limits and the noise of a selected model."""
        noise = posterior.model._noise
        limits, weights = on_host(
            (posterior.runs.limits, None if noise is None else noise._weights)
        )
        runs = on_host(posterior.runs)
        alone = (
            None
            if runs.other_levels is None
            else (~runs.used & (runs.other_levels[:, 1] != 0)).any()
        )
        return dataclasses.replace(self, limits=limits, noise_weights=weights, one_level=alone)

    def chosen(self, posterior: Posterior) -> Posterior:
        """The posterior of the selected model, from that of the model as given."""
        model, weights = posterior.model, self.noise_weights
        if self.one_level is not None:
            posterior = posterior.of_one_level(self.one_level)
        if self.limits is not None:
            posterior = posterior.within(self.limits)
        if weights is not None and (is_traced(weights) or np.any(weights)):
            model = dataclasses.replace(model, _noise=Heteroscedastic(weights))
        if self.extension is not None:
            model = extended(model, self.extension)
        return posterior if model is posterior.model else posterior.with_model(model)


class Options(Settings):
    """The arguments of `fit` that hold no arrays. With `by_name`, new runs come as a dict."""

    preset: str | None
    inference: Inference
    components: int
    capacity: int | None
    input_names: Names
    output_name: str | None
    kinds: Kinds | None = None
    stated_limits: tuple[float, float] | None = None
    allow_failed: bool = False
    by_name: bool = False
    time_units: Units = None
    conditions: tuple[str, ...] = ()
    noise: bool | None = None


class Fitted(Portable):
    """The data of an `Emulator`. Fitting and loading make it, and need not know its methods."""

    origin: Origin
    options: Options
    sampled: Draws
    _draws: Parameters
    _predictor: Exact | Local
    _inputs: Inputs
    _failures: "Fitted | None" = None

    @property
    def x(self) -> Float[Array, "n d"]:
        """The runs' inputs. Each level stands as its entry in `Category.numbers`."""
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
        return self._inputs.names

    @property
    def output_name(self) -> str:
        return self.options.output_name or "y"

    @property
    def draws(self) -> dict[str, Float[Array, "chains draws *d"]]:
        """Each parameter by name, on the papers' scales, for inputs scaled to [0, 1].

        If the chains were only long enough for predictions, a warning says how far to trust them.
        """
        if caution := self.diagnostics.caution():
            warn(caution)
        return self._draws

    @property
    def diagnostics(self) -> Diagnostics:
        return self.sampled.diagnostics

    @property
    def selection(self) -> tuple[Comparison, ...]:
        """Each model that the fit tried, in order, with its score. The last one kept predicts."""
        self.require_concrete("selection")
        origin = self.origin
        return () if origin.tried is None else comparisons(origin.tried, origin.candidates)

    @property
    @public_arrays
    def weights(self) -> Float[Array, "chains draws"]:
        """The weight of each draw. They sum to 1."""
        return jax.numpy.exp(self.sampled.log_weights)

    @property
    def mixture(self) -> Mixture:
        return self._predictor.mixture

    @classmethod
    def _of(cls, fitted: "Fitted") -> Self:
        return cls(*(getattr(fitted, field.name) for field in dataclasses.fields(Fitted)))

    @property
    def _rows(self) -> Int[np.ndarray, " n"]:
        """For each run, its row in the predictor. Pooled replicates share one."""
        if self._predictor.runs.replicates is None:
            return np.arange(len(self.y))
        return Sites.of(np.asarray(self.x), np.asarray(self.y)).of_runs  # type: ignore[union-attr]

    @property
    def _is_emulated(self) -> Bool[np.ndarray, " n"]:
        """For each run, whether it is of the level that is emulated."""
        return np.asarray(self._inputs.is_emulated(self.x)) & np.ones(len(self.y), bool)

    def _only_emulated(
        self, x: Float[Array, "m d"], y: Float[Array, "m *k"]
    ) -> Float[Array, "m *k"]:
        """Held-out outputs, with NaN for those of other levels."""
        if not np.any(is_own := self._inputs.is_emulated(x)):
            raise InputError("No held-out run is of the level that is emulated.")
        return np.where(is_own, y.T, np.nan).T  # type: ignore[return-value]

    def _kinds(self, bounds: Ranges | None = None) -> Kinds:
        """Each input's own kind, or that in `bounds`, which by name may give only some.

        A plain range keeps the scale of a `Log` and the steps of an `Integer`.
        """
        own, names = self.options.kinds, self.options.input_names
        if own is None:
            box = np.asarray(self.bounds)
            own = tuple(Range(low, high if high > low else low + 1 + abs(low)) for low, high in box)
        if bounds is None:
            return own
        if names and isinstance(bounds, Mapping) and set(bounds) <= set(names):
            bounds = dict(zip(names, own, strict=True)) | dict(bounds)
        given = as_kinds(self._entries(bounds), names, len(own))
        return tuple(map(_narrowed, own, given))

    def _region(
        self,
        bounds: Ranges | Region | None = None,
        distribution: Laws | None = None,
        added: tuple[str, ...] = (),
    ) -> Region:
        """The inputs' measure, under the fit's own conditions, any in `bounds` and these."""
        ranges, given = without_conditions(bounds)
        conditions = tuple(dict.fromkeys((*self.options.conditions, *given, *added)))
        own = Region._of(self._kinds(), self.options.input_names, conditions, checked=False)
        return own._under(self._measure(ranges, distribution))

    def _measure(self, bounds: Ranges | None, distribution: Laws | None) -> Kinds:
        names = self.options.input_names
        if distribution is None:
            kinds = self._kinds(bounds)
        else:
            if isinstance(distribution, Mapping) and set(distribution) < set(names or ()):
                distribution = dict(zip(self.input_names, self._kinds(), strict=True)) | {
                    **distribution
                }
            kinds = as_measure(by_input(distribution, "distribution", names), self.x.shape[1])
            kinds = kinds if self.options.kinds is None else self._kinds(kinds)
        nodes = rule_of(kinds, RULE.nodes, RULE.weights)[0]
        self._inputs.require_valid(nodes.T, "The distribution")
        return kinds

    def as_runs(self, x: Tabular, y: Tabular) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
        """New runs, checked. A table with several outputs gives the one with this name."""
        name = self.options.output_name
        outputs = as_floats(values_of(y, "y", [name] if name else None), "y")
        points = self.as_points(x, outside=True)
        return as_runs(
            points, outputs if outputs.ndim else outputs[None], None, self.options.allow_failed
        )

    def as_bounds(self, bounds: Ranges) -> Float[Array, "d 2"]:
        """A checked box, with named ranges put in the order of the runs' columns."""
        return as_bounds(self._entries(bounds), self.x.shape[1])

    def _entries(self, bounds: Ranges) -> Ranges:
        names = self.options.input_names
        return by_input(counted_bounds(bounds, names, self.options.time_units), "bounds", names)

    def as_points(
        self, x: Tabular, name: str = "x", outside: bool = False, any_level: bool = False
    ) -> Float[Array, "m d"]:
        """New points, checked, with named columns put in the order of the runs'.

        `outside` lets them leave the bounds even if the kernel is valid only inside.
        """
        self.require_single()
        return self._inputs.read(x, name, outside, any_level)

    def require_single(self) -> None:
        """Refuse an emulator that was rounded to float32, or is a stack of many."""
        require_float64(self.mixture.weights, "emulator")
        if self.x.ndim != 2:
            raise InputError("This is a stack of emulators. Use it under jax.vmap.")

    def require_concrete(self, method: str) -> None:
        """Refuse, too, an emulator inside a JAX transformation, or one whose fit failed there."""
        self.require_single()
        if is_traced(self):
            raise InputError(f"Call {method} outside jax.jit, jax.vmap and jax.grad.")
        if self.diagnostics.status & FATAL:
            raise FitError(" ".join(self.diagnostics.advice()))


def _narrowed(own: Kind, given: Kind) -> Kind:
    if isinstance(own, Fidelity):
        if isinstance(given, Fidelity) and given.level not in (None, own.levels[own._emulated]):
            raise InputError(f"For that level, use emulator.at_level({given.level!r}).")
        return own
    if type(given) is Range and isinstance(own, Range):
        return dataclasses.replace(own, low=given.low, high=given.high)
    if isinstance(given, Category) and isinstance(own, Category):
        if unknown := [level for level in given.levels if level not in own.levels]:
            raise InputError(f"bounds has the levels {unknown}, which the fit did not have.")
        return Category([own.numbers[own.levels.index(level)] for level in given.levels])
    return given
