"""One emulator of a whole curve or field."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import NoReturn, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jgp.analysis import joint as analysis
from jgp.analysis.integration import Integral, plain_posterior
from jgp.analysis.joint import JointSensitivity, JointValidation
from jgp.analysis.subject import Drawn, Subject, Values, Vector
from jgp.analysis.validation import Validation
from jgp.emulator import questions, saving
from jgp.emulator.box import as_groups, untested, validate
from jgp.emulator.decomposing import Outputs, decompose, predictor_of
from jgp.emulator.emulator import Emulator
from jgp.emulator.fidelities import emulating
from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.gradients import contradiction
from jgp.emulator.joint_outputs import as_joint_noise, partly_failed, require_usable, unmasked
from jgp.emulator.outputs import SeveralOutputs
from jgp.emulator.paths import Paths
from jgp.emulator.refitting import (
    allowing_failed,
    folds_of,
    settled_bounds,
    with_new_gradients,
    with_new_group,
)
from jgp.emulator.surrogate import Loadings, Surrogate, surrogate_of
from jgp.emulator.verdict import RANKING, UNSETTLED, Evidence, Terms, gathered, judge
from jgp.inference import Diagnostics
from jgp.inference.diagnostics import FATAL
from jgp.inputs.description import at_probabilities, is_described
from jgp.inputs.distributions import Laws
from jgp.inputs.gradients import Gradients
from jgp.inputs.guessing import widened
from jgp.inputs.region import Points, Ranges, Region
from jgp.model.basis import masked_outputs
from jgp.model.preparation import remarks
from jgp.prediction.averages import POINTS, sobol_probabilities
from jgp.prediction.joint import DEGREES, Joint, JointFunctions, JointPrediction, Table
from jgp.prediction.pointwise import Prediction
from jgp.runtime.batching import member
from jgp.runtime.checks import KeyLike, as_count, as_floats, as_key, as_probability, require_finite
from jgp.runtime.errors import InputError, warn
from jgp.runtime.loops import progress_bar
from jgp.runtime.names import OutputNames, Tabular, values_of
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import in_float64, is_traced, library_for, public_arrays


class JointEmulator(Portable, SeveralOutputs):
    """The posterior of all the outputs together, made by `jgp.fit(x, y, joint=True)`.

    It has the methods of `Emulators`, and arrays have the outputs along the last axis.

    Attributes:
        members: an `Emulator` of each component's score.
    """

    members: tuple[Emulator, ...]
    _outputs: Outputs
    _predictor: Joint

    @classmethod
    def _of(cls, members: Sequence[Fitted], outputs: Outputs) -> "JointEmulator":
        return cls(tuple(map(Emulator._of, members)), outputs, predictor_of(members, outputs))

    @property
    def x(self) -> Float[Array, "n d"]:
        return self.members[0].x

    @property
    def y(self) -> Float[Array, "n k"]:
        return self._outputs.y

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return self.members[0].bounds

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.members[0].input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self._names)

    @property
    def diagnostics(self) -> Diagnostics:
        """The first component's, with the status and the findings of the whole."""
        own = self.members[0].diagnostics
        if is_traced(self):
            return dataclasses.replace(own, code=own.code & FATAL)
        findings = self.validate().findings
        own = next(iter(self._unsettled()), own)
        code = own.code & FATAL | (own.code & UNSETTLED) * bool(self._unsettled()) | findings.code
        return dataclasses.replace(own, code=code, findings=findings)

    @in_float64
    def predict(self, x: Tabular, *, include_nugget: bool = True) -> JointPrediction:
        """The distribution of each output at each row of x."""
        points = self.members[0].as_points(x)
        return self._prediction(self._predictor.predict(points, include_nugget))

    @public_arrays
    def sample(
        self, key: KeyLike, x: Tabular, count: int = 1, *, include_nugget: bool = True
    ) -> Float[Array, "count m k"]:
        """Whole curves at the rows of x. A peak or an integral of each gives its interval."""
        points, count = self.members[0].as_points(x), as_count(count, "count")
        return self._predictor.sample(as_key(key), points, count, include_nugget)

    @in_float64
    def paths(self, key: KeyLike, count: int = 1) -> Paths:
        """Drawn functions from the inputs to whole curves, which can be called anywhere."""
        self.members[0].require_single()
        functions = JointFunctions.draw(self._predictor, as_key(key), as_count(count, "count"))
        return Paths(self.members[0]._inputs, functions)

    @in_float64
    def surrogate(self) -> Surrogate:
        """The mean of all the outputs as one compact function."""
        self.members[0].require_concrete("surrogate")
        joint = self._predictor
        loadings = Loadings(joint.scales.centre, joint.scales.spread * joint.loadings, joint.limits)
        names, shape = self._outputs.names, self.y.shape[1:]
        return surrogate_of(self.members, self.predict, names, shape, loadings)

    @public_arrays
    def noise_std(self, x: Tabular) -> Float[Array, "m k"]:
        """The standard deviation between runs at each row of x, in each output's units."""
        points = self.members[0].as_points(x)
        noisy, smooth = (self._predictor.predict(points, own)[1] for own in (True, False))
        return (abs(noisy**2 - smooth**2) * DEGREES / (DEGREES - 2)) ** 0.5

    def predict_gradient(self, x: Tabular) -> NoReturn:
        """Refused: a joint emulator's errors are known as curves, and not as slopes."""
        raise InputError(
            "A joint emulator has no intervals for a gradient. Differentiate its predict(x).mean, "
            "or its paths, with jax.jacobian, or fit the outputs apart."
        )

    @in_float64
    def at_level(self, level: str | float) -> "JointEmulator":
        """A new fit, of another level of the `Fidelity`."""
        first = self.members[0]
        origin = Origin(
            first.model, self.x, self.y[:, 0], first.origin.bounds, None, groups=first.origin.groups
        )
        return fit_jointly(origin, emulating(first.options, level), self._outputs, as_key(0), None)

    def failure_probability(self, x: Tabular) -> Float[Array, " m"]:
        """The chance that a run at each row of x fails, in any of its outputs."""
        return self.members[0].failure_probability(x)

    @in_float64
    def leave_one_out(self) -> JointPrediction:
        """The prediction of each run from the others. `validate().rows` says which they are."""
        return self._prediction(self._predictor.leave_one_out())

    @in_float64
    def validate(
        self,
        x: Tabular | None = None,
        y: Tabular | None = None,
        *,
        level: float = 0.95,
    ) -> JointValidation:
        """Compare predictions with held-out runs, or else each run with its `leave_one_out`."""
        self.members[0].require_concrete("validate")
        level, own = float(as_probability(level, "level")), (self._names, self._predictor.scales)
        if x is None and y is None:
            rows = np.asarray(self._predictor.rows)
            observed = self.y if len(rows) == len(self.y) else self.y[rows]
            left_out, design = self.leave_one_out(), untested(self.members[0])
            return JointValidation(*own, "leave-one-out", level, rows, observed, left_out, design)
        if x is None or y is None:
            raise InputError("Held-out runs need both x and y.")
        points, outputs = self._as_runs(x, y, self.members[0].options.allow_failed)
        outputs = self.members[0]._only_emulated(points, outputs)
        if len(rows := np.flatnonzero(np.isfinite(self._unmasked(outputs)).all(axis=1))) == 0:
            raise InputError("Every held-out run failed, so there is nothing to compare.")
        return JointValidation(
            *own, "hold-out", level, rows, outputs[rows], self.predict(points[rows])
        )

    @in_float64
    def cross_validate(
        self,
        folds: int = 5,
        *,
        groups: ArrayLike | None = None,
        level: float = 0.95,
        key: KeyLike = 0,
        progress: bool | None = None,
    ) -> JointValidation:
        """Predict each random fold from a fresh fit, with a fresh basis, to the others."""
        first, outputs = self.members[0], self._outputs
        first.require_concrete("cross_validate")
        folds, level = as_count(folds, "folds", 2), float(as_probability(level, "level"))
        labels = first.origin.groups if groups is None else as_groups(groups, len(self.y))
        ran = np.flatnonzero(np.isfinite(self._unmasked(self.y)).all(axis=1))
        rows = ran[first._is_emulated[ran]]
        fold, tables = (
            folds_of(first, rows, folds, labels, as_key(key)),
            np.empty((2, *self.y[rows].shape)),
        )
        for index in progress_bar(
            "Cross-validating", progress, iterable=range(folds), unit=" folds"
        ):
            kept, noise = np.setdiff1d(ran, rows[fold == index]), outputs.noise_variance
            noise = noise if noise is None or len(noise) == 1 else noise[kept]
            rest = dataclasses.replace(
                outputs,
                y=self.y[kept],
                noise_variance=noise,
                gradients=member(outputs.gradients, kept),
            )
            origin = Origin(
                first.model,
                self.x[kept],
                rest.y[:, 0],
                settled_bounds(first),
                None,
                rows=len(first._predictor.runs.y),
            )
            fitted = predictor_of(*decompose(origin, first.options, rest, as_key(key), False))
            tables[:, fold == index] = fitted.predict(self.x[rows[fold == index]], True)
        checked = f"{folds}-fold", level, rows, self.y[rows], self._prediction(tuple(tables))
        return JointValidation(self._names, self._predictor.scales, *checked, untested(first))

    @in_float64
    def sensitivity(
        self,
        *,
        level: float = 0.95,
        key: KeyLike = 0,
        count: int = 32,
        points: int = 256,
        distribution: Laws | None = None,
    ) -> JointSensitivity:
        """Sobol' indices of each output and of the whole, with the arguments of `Emulator`'s."""
        first = self.members[0]
        first.require_concrete("sensitivity")
        questions.require_independent(first)
        sizes = as_count(count, "count", 2), as_count(points, "points", 2)
        kinds = first._measure(None, distribution)
        own = self._predictor, self._names, kinds, self.input_names
        found = analysis.analyse(*own, level, as_key(key), *sizes)
        return dataclasses.replace(found, failed_share=float(first._failed_share(kinds)))

    @in_float64
    def integrate(
        self, bounds: Ranges | Region | None = None, *, distribution: Laws | None = None
    ) -> dict[str, Integral]:
        """Each output's integral over the inputs, as `Emulator.integrate` gives it."""
        joint = self._predictor
        each = [one.integrate(bounds, distribution=distribution) for one in self.members]
        library, (centre, spread, _) = library_for(each), joint.scales
        means, errors = library.array([(one.mean, one.std_error / one.volume) for one in each]).T
        location = centre + spread * (means @ joint.loadings)
        # The components may err together, and what they leave out is known only at the runs.
        scale = spread * (errors @ abs(joint.loadings) + (joint.left_out[1] / len(self.y)) ** 0.5)
        if joint.limits is not None:
            points = cast(Array, self._sample(bounds, distribution))
            plain, prediction = (tables := joint.predict(points, True))[0], self._prediction(tables)
            cut = prediction.mean - plain
            location = location + cut.mean(axis=0)
            scale = library.hypot(scale, cut.std(axis=0) / len(points) ** 0.5)
        return {
            name: dataclasses.replace(each[0], posterior=plain_posterior(mean, error, joint.limits))
            for name, mean, error in zip(self._names, location, scale, strict=True)
        }

    @in_float64
    def update(
        self,
        x: Tabular,
        y: Tabular,
        key: KeyLike = 0,
        *,
        noise_variance: ArrayLike | None = None,
        progress: bool | None = None,
        allow_failed: bool = False,
        gradients: Gradients | None = None,
    ) -> "JointEmulator":
        """A new fit to the old runs and these, with a new basis."""
        first, before = allowing_failed(self.members[0], allow_failed), self._outputs
        points, y = self._as_runs(x, y, first.options.allow_failed)
        library, noise = library_for(self, points, y), before.noise_variance
        if noise_variance is not None or (noise is not None and len(noise) > 1):
            if noise is None or noise_variance is None:
                raise InputError(
                    "Give noise_variance for both the old runs and the new, or neither."
                )
            new = cast(Array, as_joint_noise(noise_variance, y, before.names))
            noise = library.vstack([noise + np.zeros(self.y.shape), new + np.zeros(y.shape)])
        slopes = with_new_gradients(
            before.gradients, gradients, len(self.y), len(y), self.input_names, self._names
        )
        points, y = library.vstack([self.x, points]), library.vstack([self.y, y])
        box = widened(first.origin.bounds, first.options.kinds, points)
        outputs = dataclasses.replace(before, y=y, noise_variance=noise, gradients=slopes)
        groups = with_new_group(first.origin.groups, len(y))
        origin = Origin(first.model, points, y[:, 0], box, None, groups=groups)
        return fit_jointly(origin, first.options, outputs, as_key(key), progress)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, whole or not at all, for `jgp.load`."""
        saving.save(self.members, path, self._outputs)

    def __repr__(self) -> str:
        if is_traced(self) or self.x.ndim != 2:
            return f"JointEmulator(y of shape {self.y.shape})"
        return self._summary(None, Terms())

    def _summary(self, validation: JointValidation | None, terms: Terms) -> str:
        (runs, inputs), count = self.x.shape, len(self.members)
        title = (
            f"Joint emulator of {len(self._names):,} outputs: {runs} runs, {inputs} "
            f"input{'s' * (inputs != 1)}, {count} component{'s' * (count != 1)}"
        )
        validation = validation or self.validate()
        verdict = judge(*self._as_one(validation), terms)
        return f"{title}\n{verdict}\n\n  {repr(validation).splitlines()[0]}"

    def _as_one(self, validation: JointValidation) -> tuple[Fitted, Evidence]:
        """All the outputs as one, each in its own standard deviation, for a verdict or a report."""
        first = self.members[0]

        def check() -> Validation:
            """The box is as much harder than the runs as it is for the first component."""
            whole, own = validation.whole, validate(first, first.origin.groups, 0.95)
            if own.box is None or validation.method == "hold-out" or not own.rmse:
                return whole
            rmse = max(whole.rmse, whole.baseline * own.box.rmse / own.baseline)
            return dataclasses.replace(whole, box=dataclasses.replace(own.box, rmse=rmse))

        evidence = gathered(
            first, check, lambda: self.sensitivity(count=RANKING[0], points=RANKING[1]).whole
        )
        options = dataclasses.replace(first.options, output_name="the standardised output")
        sampled = dataclasses.replace(first.sampled, diagnostics=self.diagnostics)
        judged = dataclasses.replace(first, options=options, sampled=sampled)
        return judged, evidence._replace(concerns=validation._wild_concern)

    def _unsettled(self) -> list[Diagnostics]:
        """Of the components that add most to the error, any whose inference has not settled."""
        each = (self.members[index].diagnostics for index in self._least_sure(4))
        return [own for own in each if own.status & UNSETTLED]

    def _sample(self, bounds: Ranges | Region | None, distribution: Laws | None) -> Points | Array:
        """Points under the measure of an integral, with fewer for a large field."""
        first, count = self.members[0], int(np.clip(2**22 // len(self._names), 64, POINTS))
        if first.options.conditions or isinstance(bounds, Region):
            return first._region(bounds, distribution)._sample(count, 0)
        unit = sobol_probabilities(self.x.shape[1])[:count]
        if distribution is not None or first.options.kinds or is_described(bounds):
            return at_probabilities(first._measure(bounds, distribution), unit)
        low, high = (self.bounds if bounds is None else first.as_bounds(bounds)).T
        return low + (high - low) * unit

    @property
    def _names(self) -> OutputNames:
        return OutputNames(self._outputs.names, self.y.shape[-1])

    def _only(self, names: Sequence[str]) -> "JointEmulator":
        """The same fit, of some of its outputs. It serves to answer, and not to be updated."""
        kept = list(map(self._names.place, names))
        outputs = dataclasses.replace(self._outputs, y=self.y[:, kept], names=tuple(names))
        return JointEmulator(self.members, outputs, self._predictor.only(kept))

    @property
    def _first(self) -> Emulator:
        return self.members[0]

    def _subject_of(self, output: str | int) -> Subject:
        one = self._only([name := self._names[self._names.place(output)]])
        draw, predict = functools.partial(_draw, one), functools.partial(_predict, one)
        own = self._first._subject()
        return own._replace(
            name=name,
            y=np.asarray(one.y[:, 0])[self._first._is_emulated],
            draw=draw,
            predict=predict,
        )

    def _least_sure(self, count: int) -> list[int]:
        """The components that add the most to the error."""
        joint = self._predictor
        errors = np.mean(joint.stds**2, axis=0) * (joint.loadings**2 @ joint.scales.emphasis**2)
        return np.argsort(-errors, kind="stable")[:count].tolist()

    def _prediction(self, tables: tuple[Table, Table]) -> JointPrediction:
        return JointPrediction(*tables, self._predictor.limits, self._outputs.names)

    def _as_runs(
        self, x: Tabular, y: Tabular, allow_failed: bool
    ) -> tuple[Float[Array, "n d"], Float[Array, "n k"]]:
        points = self.members[0].as_points(x, outside=True)
        outputs = as_floats(values_of(y, "y", self._outputs.names), "y")
        outputs = outputs[None] if outputs.ndim == 1 and len(points) == 1 else outputs
        if outputs.shape != (shape := (len(points), len(self._names))):
            raise InputError(f"y has shape {outputs.shape}, but must be {shape}.")
        if not allow_failed:
            require_finite(self._unmasked(outputs), "y", self._outputs.names)
        return points, outputs

    def _unmasked(self, y: Float[Array, "m k"]) -> Float[Array, "m k"]:
        return unmasked(y, masked_outputs(self.y))


def _draw(one: JointEmulator, seed: int, count: int, quick: bool) -> Drawn:
    """Of a single output. Its noise has several sources, so one score cannot give it."""
    key, noise_key = jax.random.split(jax.random.key(seed))
    functions = JointFunctions.draw(one._predictor, key, count, quick)

    def drawn(x: Points, noise: Vector | None = None) -> Values:
        own = None if noise is None else noise_key
        return np.asarray(functions.outputs(cast(Array, x), own)[..., 0])

    return drawn


def _predict(one: JointEmulator, x: Points, include_nugget: bool) -> Prediction:
    return one._prediction(one._predictor.predict(cast(Array, x), include_nugget))[0]


def fit_jointly(
    origin: Origin, options: Options, outputs: Outputs, key: PRNGKeyArray, progress: bool | None
) -> JointEmulator:
    """The fit, after the warnings that its check of itself gives."""
    require_usable(outputs, options)
    emulator = JointEmulator._of(*decompose(origin, options, outputs, key, progress))
    for remark in remarks(emulator.members[0]._predictor.runs, options.input_names):
        warn(remark)
    if not is_traced(emulator):
        for concern in (
            *partly_failed(outputs.y, emulator._names),
            *emulator.validate().concerns,
            *filter(None, [contradiction(emulator.members[0])]),
        ):
            warn(concern)
        for one in emulator._unsettled()[:1]:
            for advice in dataclasses.replace(one, code=one.code & UNSETTLED).advice():
                warn(f"A component of the joint fit: {advice}")
    return emulator
