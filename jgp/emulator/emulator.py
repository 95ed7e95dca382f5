"""The fitted emulator."""

import dataclasses
import os
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jgp.analysis import integration, sensitivity, validation
from jgp.analysis.integration import Integral
from jgp.analysis.optimum import Optimum
from jgp.analysis.propagation import Propagation
from jgp.analysis.sensitivity import Sensitivity
from jgp.analysis.subject import Subject
from jgp.analysis.validation import Validation
from jgp.emulator import box, export, fidelities, questions, refitting, saving
from jgp.emulator.fitted import Fitted
from jgp.emulator.paths import Paths
from jgp.emulator.predictions import Predictions
from jgp.emulator.summary import summarise
from jgp.emulator.surrogate import Surrogate, surrogate_of
from jgp.inputs.description import Kinds, at_probabilities, is_described
from jgp.inputs.distributions import Laws
from jgp.inputs.gradients import Gradients
from jgp.inputs.region import Ranges, Region
from jgp.prediction import pointwise
from jgp.prediction.averages import sobol_probabilities
from jgp.prediction.functions import MOST_JOINT, Functions
from jgp.prediction.pointwise import Prediction
from jgp.prediction.predictor import noise_std
from jgp.prediction.slopes import predict_slopes
from jgp.runtime.checks import KeyLike, as_count, as_key
from jgp.runtime.errors import InputError
from jgp.runtime.names import Tabular
from jgp.runtime.precision import in_float64, is_traced, noting_derivatives, public_arrays

if TYPE_CHECKING:
    from xarray import DataTree


class Emulator(Fitted):
    """A simulator's posterior given its runs: an immutable pytree, made by `jgp.fit`."""

    @in_float64
    def predict(self, x: Tabular, *, include_nugget: bool = True) -> Prediction:
        """The distribution of the output at each row of x.

        With `include_nugget=False` the noise is left out, so it is that of the mean of many runs.
        Known noise variances belong to their runs, and are never included.
        """
        points = self.as_points(x, any_level=True)
        if is_traced(points) or np.all(self._inputs.is_emulated(points)):
            return self._predictor.predict(self._inputs.of_own_level(points), include_nugget)
        return fidelities.predict(self, points, include_nugget)

    @in_float64
    def predict_gradient(self, x: Tabular) -> Predictions:
        """The distribution of the mean output's derivative in each input, at each row of x.

        Its results have the inputs along the last axis, and an input's name selects its own.
        """
        points = self.as_points(x)
        return Predictions(predict_slopes(self._predictor.near(points), points), self.input_names)

    @in_float64
    def at_level(self, level: str | float) -> "Emulator":
        """The emulator of another level of the `Fidelity`, which is fitted when first asked for."""
        return self._of(fidelities.at_level(self, level))

    @public_arrays
    def sample(
        self, key: KeyLike, x: Tabular, count: int = 1, *, include_nugget: bool = True
    ) -> Float[Array, "count m"]:
        """Joint draws of the output at the rows of x. At over 2,048 they come from `paths`."""
        points, count = self.as_points(x), as_count(count, "count")
        if len(points) > MOST_JOINT:
            key, noise_key = jax.random.split(as_key(key))
            functions = self._functions(key, count)
            return functions.outputs(points, noise_key if include_nugget else None)
        return self._predictor.sample(as_key(key), points, count, include_nugget)

    @in_float64
    def paths(self, key: KeyLike, count: int = 1) -> Paths:
        """Functions drawn from the posterior, which can be called anywhere, and differentiated."""
        return Paths(self._inputs, self._functions(as_key(key), count))

    def _functions(self, key: PRNGKeyArray, count: int) -> Functions:
        self.require_single()
        return Functions.draw(self._predictor, key, as_count(count, "count"))

    @in_float64
    def surrogate(self) -> Surrogate:
        """The mean as one compact function: far quicker than `predict`, and fit to export."""
        return surrogate_of([self], self.predict, (self.output_name,), ())

    @public_arrays
    def noise_std(self, x: Tabular) -> Float[Array, " m"]:
        """The standard deviation between runs at each row of x, in the output's units."""
        return noise_std(self._predictor, self.as_points(x))

    @public_arrays
    def failure_probability(self, x: Tabular) -> Float[Array, " m"]:
        """The chance that a run at each row of x fails. It is 0 if no run has."""
        points = self.as_points(x, outside=True)
        if self._failures is None:
            return np.zeros(len(points))  # type: ignore[return-value]
        return 1 - self._failures._predictor.predict(points, True).cdf(0.0)

    @in_float64
    def leave_one_out(self) -> Prediction:
        """The prediction of each run from the others, in closed form, with the draws reweighted.

        Pooled replicates are left out together. A failed run gets its plain prediction. With a
        `Fidelity`, it is of the runs of the emulated level.
        """
        self.require_single()
        rows = np.s_[:] if self.origin.one_level is None or is_traced(self.x) else self._is_emulated
        left_out = self._predictor.leave_one_out(self._rows[rows])
        if self._failures is None:
            return left_out
        return pointwise.replaced(
            left_out, abs(self.y[rows]) < np.inf, self._predictor.tables(self.x[rows], True)
        )

    @in_float64
    def validate(
        self,
        x: Tabular | None = None,
        y: Tabular | None = None,
        *,
        groups: ArrayLike | None = None,
        level: float = 0.95,
        key: KeyLike = 0,
    ) -> Validation:
        """Compare predictions with held-out runs, or else each run with its `leave_one_out`.

        With `groups`, a label for each fitted run, the runs that share one are left out together.
        The key serves the reference distribution of held-out runs' Mahalanobis distance.
        """
        self.require_concrete("validate")
        if x is None and y is None:
            return box.validate(self, box.as_groups(groups, len(self.y)), level)
        if groups is not None:
            raise InputError("groups are of the fitted runs, and cannot go with held-out ones.")
        if x is None or y is None:
            raise InputError("Held-out runs need both x and y.")
        points, outputs = self.as_runs(x, y)
        outputs = self._only_emulated(points, outputs)
        return validation.hold_out(self._predictor, self.y, points, outputs, level, as_key(key))

    @in_float64
    def cross_validate(
        self,
        folds: int = 5,
        *,
        groups: ArrayLike | None = None,
        level: float = 0.95,
        key: KeyLike = 0,
        progress: bool | None = None,
    ) -> Validation:
        """Predict each random fold from a fresh fit to the others.

        Runs that share a label in `groups`, by default those given to `fit`, share a fold.
        """
        self.require_concrete("cross_validate")
        folds = as_count(folds, "folds", 2)
        labels = self.origin.groups if groups is None else box.as_groups(groups, len(self.y))
        return refitting.cross_validate(self, folds, labels, level, as_key(key), progress)

    @in_float64
    def sensitivity(
        self,
        *,
        level: float = 0.95,
        key: KeyLike = 0,
        count: int = 256,
        points: int = 256,
        distribution: Laws = None,
    ) -> Sensitivity:
        """Sobol' indices and main effects, for independent inputs as `bounds` described them.

        Args:
            level: of the credible intervals.
            key: a JAX key or an integer.
            count: how many sample paths of the posterior to analyse.
            points: the size of each of the two Sobol' samples behind what is not found exactly.
            distribution: other laws for the inputs, as `integrate` takes them.
        """
        self.require_concrete("sensitivity")
        questions.require_independent(self)
        count, points = as_count(count, "count", 2), as_count(points, "points", 2)
        kinds, names = self._measure(None, distribution), self.input_names
        found = sensitivity.analyse(
            self._predictor, kinds, names, level, as_key(key), count, points
        )
        return dataclasses.replace(found, failed_share=float(self._failed_share(kinds)))

    @in_float64
    def integrate(
        self, bounds: Ranges | Region | None = None, *, distribution: Laws = None
    ) -> Integral:
        """The integral of the output over a box, by default `bounds`, or its expectation.

        If any input is more than a plain range, it is the expectation under the inputs' measure.
        `distribution` is the law of every input, or a list of one for each: a SciPy distribution,
        a prior or an inverse CDF. The conditions of a `Region` hold in every case.
        """
        self.require_single()
        if bounds is not None and distribution is not None:
            raise InputError("Give bounds or a distribution, not both.")
        if self.options.conditions or isinstance(bounds, Region):
            self.require_concrete("integrate over a Region")
            return questions.integral(self, bounds, distribution)
        if distribution is None and self.options.kinds is None and not is_described(bounds):
            ends = self.mixture.runs.domain.bounds if bounds is None else self.as_bounds(bounds)
            self.as_points(ends.T, "bounds")
            found = integration.over_box(self._predictor, ends)
        else:
            found = integration.expectation(self._predictor, self._measure(bounds, distribution))
        if self._failures is None:
            return found
        share = self._failed_share(self._measure(bounds, distribution))
        return dataclasses.replace(found, failed_share=share)

    def _failed_share(self, kinds: Kinds) -> Float[Array, ""] | float:
        if self._failures is None:
            return 0.0
        points = at_probabilities(kinds, sobol_probabilities(len(kinds))[:2048])
        return self.failure_probability(points).mean()

    @in_float64
    def propagate(
        self,
        bounds: Ranges | Region | None = None,
        *,
        distribution: Laws | None = None,
        sample: Tabular | None = None,
        include_nugget: bool = True,
        key: KeyLike = 0,
    ) -> Propagation:
        """The distribution of the output when the inputs are uncertain.

        Args:
            bounds: ranges or laws in the place of the fit's own. By name it may give only some.
            distribution: laws for the inputs, as `integrate` takes them.
            sample: rows of inputs that were drawn in any way, as dependent inputs need.
            include_nugget: count the noise of a run as a part of the output.
            key: a JAX key or an integer.
        """
        made = questions.propagator(self, bounds, distribution, sample, include_nugget, key)
        return made(self._subject())

    @in_float64
    def minimum(self, bounds: Ranges | Region | None = None, *, key: KeyLike = 0) -> Optimum:
        """The legal point with the least predicted mean, among those where a run should succeed."""
        return questions.optimum(self, self._subject, None, -1, None, bounds, key)

    @in_float64
    def maximum(self, bounds: Ranges | Region | None = None, *, key: KeyLike = 0) -> Optimum:
        """As `minimum`, for the greatest."""
        return questions.optimum(self, self._subject, None, 1, None, bounds, key)

    def _subject(self, output: str | int | None = None) -> Subject:
        if output not in (None, 0, self.output_name):
            raise InputError(f"There is no output {output!r}, only {self.output_name!r}.")
        return questions.subject_of(self)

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
    ) -> "Emulator":
        """A new emulator of the old runs and these, by the same method.

        With `refit=False` it keeps the draws and the bounds, and only conditions on the runs.
        `allow_failed` takes NaN for a failed run, even if the first fit did not.
        """
        old = refitting.allowing_failed(self, allow_failed)
        return self._of(
            refitting.update(old, x, y, as_key(key), noise_variance, gradients, refit, progress)
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, whole or not at all, for `jgp.load`."""
        saving.save([self], path)

    def to_arviz(self) -> "DataTree":
        """The draws as ArviZ holds them, with the inputs' names as a coordinate."""
        self.require_concrete("to_arviz")
        return export.to_arviz(self)

    def __repr__(self) -> str:
        if is_traced(self) or self.x.ndim != 2:
            return f"Emulator(x of shape {self.x.shape})"
        return summarise(self)
