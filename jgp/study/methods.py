"""What a study compares. A method turns a batch of replicates into one row for each."""

import copy
import inspect
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jgp.emulator.defaults import StatedLimits, as_limits
from jgp.emulator.fitting import thresholds
from jgp.emulator.presets import FORMER, Preset, choose_components, choose_method
from jgp.inference import Diagnostics, Inference, NuggetIfSingular
from jgp.inference.diagnostics import FATAL
from jgp.inputs.description import Kinds
from jgp.kernels import Factor
from jgp.model import Model
from jgp.model.preparation import expand_model
from jgp.quadrature import Assia, integrate, rounds
from jgp.quadrature.integrator import METHODS, Integrator
from jgp.quadrature.local import fit_bytes
from jgp.quadrature.result import Result
from jgp.quadrature.together import run_together
from jgp.runtime.batching import member, pad_rows
from jgp.runtime.checks import as_count, as_floats
from jgp.runtime.errors import FitError, InputError
from jgp.study.metrics import Forecast, integral_scores, normal_forecast, prediction_scores
from jgp.study.sources import Integrals, Points, Replicate, Source, as_outputs, name_of
from jgp.study.step import Record, Step
from jgp.study.table import Row
from jgp.study.workers import Hardware

T = TypeVar("T")
Answer = ArrayLike | tuple[ArrayLike, ArrayLike]
"""Means, or means and standard deviations."""

IN_TURN = 25  # integrals in one call on a CPU. Their rows are written together.


class Trial(NamedTuple):
    """What a source drew for one repeat, and the key that every method gets for it."""

    repeat: int
    key: int
    drawn: PyTree
    kinds: Kinds | None = None
    allow_failed: bool = False
    gradients: Points | None = None


class Method:
    """A way to emulate or to integrate. Unless it says otherwise, it takes one trial at a time."""

    name: str

    def check(self, source: Source) -> None:
        """Raise before the study begins if no replicate of this source could succeed."""
        if isinstance(source, Integrals):
            raise InputError(f"{self.name!r} emulates, but {source.name!r} is an integral.")

    def _formerly(self) -> Iterator["Method"]:
        """The methods that the same arguments gave in earlier releases, the latest first."""
        yield from ()

    def batch_size(self, trial: Trial, count: int, hardware: Hardware) -> int:
        return 1

    def score(self, trials: list[Trial], level: float, size: int, memory: int) -> list[Row]:
        raise NotImplementedError


@dataclass(eq=False, init=False)
class Fit(Method):
    """`jgp.fit` with these arguments, and then a prediction of the test runs.

    Args:
        capacity: pad the runs, and the test runs, to this many, so that sources of up to that
            size share one compilation. The padding is repeats of a run, which `record` can see.
        record: a JAX function from the emulator to a dict of further columns. A vector named
            theta gives the columns theta_1, theta_2 and so on.
    """

    step: Step
    capacity: int

    def __init__(
        self,
        preset: str | None = None,
        *,
        model: Model | None = None,
        inference: Inference | None = None,
        components: int | None = None,
        noise_variance: float | None = None,
        capacity: int | None = None,
        record: Record | None = None,
        limits: StatedLimits = None,
    ) -> None:
        unchanged, model, inference = choose_method(preset, model, inference)
        self.name = (
            unchanged or f"{preset or type(model.kernel).__name__}-{type(inference).__name__}"
        )
        if noise_variance is not None:
            noise_variance = float(as_outputs(noise_variance, 1, "noise_variance")[0])
            if noise_variance < 0:
                raise InputError(f"noise_variance must be at least 0, not {noise_variance}.")
            if capacity is not None:
                raise InputError("capacity cannot go with noise_variance: a noisy repeat counts.")
        self.capacity = 0 if capacity is None else as_count(capacity, "capacity")
        self._components = components
        self.step = Step(
            model,
            inference,
            choose_components(components, inference),
            noise_variance,
            _as_record(record),
            as_limits(limits, [None])[0],
        )

    def check(self, source: Source) -> None:
        super().check(source)
        expand_model(self.step.model, len(source.bounds))

    def _formerly(self) -> Iterator[Method]:
        for release in FORMER:
            parts = {name: getattr(self.step, name) for name in Preset._fields}
            for name, (new, old) in itertools.product(Preset._fields, release):
                parts[name] = old if parts[name] is new else parts[name]
            inference, former = parts["inference"], copy.copy(self)
            if isinstance(inference, NuggetIfSingular):
                usual = inference.threshold == NuggetIfSingular.threshold
                threshold = 10 * 2.0**-52 if usual else inference.threshold
                parts["inference"] = replace(inference, threshold=threshold)
            components = choose_components(self._components, inference)
            former.step = replace(self.step, **parts, components=components)
            yield former

    def batch_size(self, trial: Trial, count: int, hardware: Hardware) -> int:
        return self.step.batch_size(self._padded(trial.drawn), count, hardware)

    def score(self, trials: list[Trial], level: float, size: int, memory: int) -> list[Row]:
        members = []
        for trial in trials:
            padded = self._padded(trial.drawn)
            slopes = None if trial.gradients is None else pad_rows(trial.gradients, len(padded.y))
            members.append((padded, trial.key, level, len(trial.drawn.y), slopes))
        step = replace(self.step, kinds=trials[0].kinds, allow_failed=trials[0].allow_failed)
        outcomes, seconds = step.run(members, size, memory)
        return [
            _outside(trial.drawn.y, step.limits)
            or _fitted_row(trial.drawn, level, seconds, *outcome)
            for trial, outcome in zip(trials, outcomes, strict=True)
        ]

    def _padded(self, replicate: Replicate) -> Replicate:
        sizes = thresholds(self.step.model, self.step.inference)
        runs = min([self.capacity, *(size for size in sizes if size >= len(replicate.y))])
        each = zip(replicate[:4], [runs, runs, self.capacity, self.capacity], strict=True)
        tables = (pad_rows(table, max(len(table), rows)) for table, rows in each)
        return Replicate._make([*tables, replicate.bounds])


@dataclass(eq=False)
class Predictor(Method):
    """Any Python function from (x, y, x_test) to means, or to normal means and deviations."""

    function: Callable[..., Answer]

    def __post_init__(self) -> None:
        self.name = name_of(self.function)

    def score(self, trials: list[Trial], level: float, size: int, memory: int) -> list[Row]:
        x, y, x_test, y_test, _ = replicate = trials[0].drawn
        start = time.perf_counter()
        answer = self.function(x.copy(), y.copy(), x_test.copy())  # other methods share them
        seconds = time.perf_counter() - start
        forecast = _as_forecast(answer, y_test, level)
        return [_predicted_row(replicate, forecast, level) | {"seconds": seconds}]


@dataclass(eq=False, init=False)
class Integrate(Method):
    """`jgp.integrate` with this method and these options.

    Args:
        method: as `jgp.integrate` takes it; or any function from (f, bounds, budget, key) to an
            estimate, or to an estimate and its standard error.
        record: a function from the result to a dict of further columns.
    """

    method: rounds.Method | Callable[..., Answer]
    options: dict
    record: Callable[..., dict[str, ArrayLike]] | None

    def __init__(
        self,
        method: str | rounds.Method | Callable[..., Answer] = "auto",
        *,
        record: Callable[..., dict[str, ArrayLike]] | None = None,
        **options: object,
    ) -> None:
        self.name = method if isinstance(method, str) else name_of(method)
        chosen = METHODS.get(method) if isinstance(method, str) else method
        if not (isinstance(chosen, rounds.Method) or callable(chosen)):
            raise InputError(f"{method!r} does not integrate. The names are {', '.join(METHODS)}.")
        if not callable(chosen):
            try:
                inspect.signature(integrate).bind(*range(5), progress=False, **options)
            except TypeError as error:
                raise InputError(f"The options do not suit jgp.integrate: {error}.") from None
        self.method, self.options, self.record = chosen, options, _as_record(record)

    def check(self, source: Source) -> None:
        if not isinstance(source, Integrals):
            raise InputError(f"{self.name!r} integrates, but {source.name!r} is not an integral.")

    def _formerly(self) -> Iterator[Method]:
        if isinstance(self.method, Assia) and self.method.axis == "squares":
            former = copy.copy(self)
            former.method = replace(self.method, axis=None)
            yield former

    def batch_size(self, trial: Trial, count: int, hardware: Hardware) -> int:
        """On a CPU a round of ASSIA costs less than a call, and one of `Auto` much more."""
        if not isinstance(self.method, rounds.Method):
            return 1
        inputs, budget = len(trial.drawn.bounds), trial.drawn.budget
        sizes = self.method.sizes(inputs, budget)
        fits = 64 * self.method.batch * fit_bytes(np.empty((sizes.rows, inputs)))
        least = IN_TURN if isinstance(self.method, Assia) else 1
        return hardware.batch_size(count, fits + 2**10 * budget * inputs, least)

    def score(self, trials: list[Trial], level: float, size: int, memory: int) -> list[Row]:
        problem, start = trials[0].drawn, time.perf_counter()
        if not isinstance(self.method, rounds.Method):
            return [self._row(trials[0], level, None, start)]
        arguments = problem.bounds, problem.budget, self.method
        runs = [Integrator(*arguments, trial.key, **self.options) for trial in trials]
        if isinstance(self.method, Assia) and not memory:  # Padding is free, and shares a program.
            size = max(size, IN_TURN)
        if size > 1:
            run_together(runs, problem.function, size, memory)
        shared, rows = (time.perf_counter() - start) / len(trials), []
        for trial, run in zip(trials, runs, strict=True):
            try:
                rows.append(self._row(trial, level, run, time.perf_counter() - shared))
            except Exception as error:
                rows.append(failure(error))
        return rows

    def _row(self, trial: Trial, level: float, run: Integrator | None, start: float) -> Row:
        key, problem, sizes = trial.key, trial.drawn, []

        def counted(x: np.ndarray) -> ArrayLike:
            sizes.append(len(x))
            return problem.function(x)

        known = problem.exact is not None
        reported: Row
        answer: Result | Answer
        truth = np.array([problem.exact if known else 0.0])
        if run is not None:
            answer = result = run.run(problem.function, progress=False)
            estimate = as_outputs(result.value, 1, "The estimate")
            forecast = Forecast(estimate, result.interval(level))
            reported = {"std_error": result.std_error, "evaluations": result.evaluations}
        else:
            answer = self.method(  # type: ignore[operator]
                counted, problem.bounds.copy(), problem.budget, key, **self.options
            )
            forecast = _as_forecast(answer, truth, level)
            reported = {"std_error": answer[1]} if isinstance(answer, tuple) else {}
            reported["evaluations"] = sum(sizes)
        reported["seconds"] = time.perf_counter() - start
        row = {"inputs": len(problem.bounds), "budget": problem.budget, "value": forecast.mean[0]}
        row |= (integral_scores(forecast, truth, level) if known else {}) | reported
        return _with_recorded(_OK | _columns(row), self.record(answer) if self.record else {})


def as_method(method: object, integrating: bool) -> Method:
    """A method, from any of the forms that `run` takes."""
    if isinstance(method, Method):
        return method
    if isinstance(method, Model):
        return Fit(model=method)
    if isinstance(method, Preset):
        return Fit(model=method.model, inference=method.inference)
    if isinstance(method, rounds.Method):
        return Integrate(method)
    if isinstance(method, str):
        return Integrate(method) if integrating else Fit(method)
    if callable(method) and not isinstance(method, type | Factor):
        return Integrate(method) if integrating else Predictor(method)
    raise InputError(
        f"A method is a name, a jgp.Model, a jgp.study.Fit or Integrate, or a function, "
        f"not {method!r}."
    )


def failure(error: BaseException) -> Row:
    return {"status": "failed", "cause": f"{type(error).__name__}: {error}"}


_OK: Row = {"status": "ok", "cause": ""}


def _outside(y: np.ndarray, limits: tuple[float, float] | None) -> Row | None:
    for row in np.flatnonzero((y < limits[0]) | (y > limits[1]))[:1] if limits else ():
        return failure(InputError(f"y is {y[row]} at row {row}, outside its limits {limits}."))
    return None


def _fitted_row(
    replicate: Replicate,
    level: float,
    seconds: float,
    forecast: Forecast,
    diagnostics: Diagnostics,
    recorded: dict[str, ArrayLike],
) -> Row:
    advice = " ".join(diagnostics.advice())
    forecast = member(forecast, slice(len(replicate.y_test)))
    if diagnostics.status & FATAL:
        return failure(FitError(advice))
    if not np.isfinite(forecast.mean).all() or np.isnan(np.array(forecast.interval)).any():
        return failure(FitError("The prediction is not finite."))
    row = _predicted_row(replicate, forecast, level)
    reported = ("log_likelihood", "rhat", "ess", "evaluations")
    row |= _columns({name: getattr(diagnostics, name) for name in reported}) | {"seconds": seconds}
    if advice:
        row |= {"status": "warning", "cause": advice}
    return _with_recorded(row, recorded)


def _predicted_row(replicate: Replicate, forecast: Forecast, level: float) -> Row:
    runs, inputs = replicate.x.shape
    ran = np.isfinite(replicate.y_test)  # A failed run has no output to compare with.
    scores = prediction_scores(
        member(forecast, ran), replicate.y_test[ran], float(np.nanmean(replicate.y)), level
    )
    return _OK | _columns({"inputs": inputs, "runs": runs} | scores)


def _as_forecast(answer: Answer, truth: np.ndarray, level: float) -> Forecast:
    if not isinstance(answer, tuple):
        return Forecast(as_outputs(answer, len(truth), "The method's answer"))
    if len(answer) != 2:
        raise InputError(f"The method gave {len(answer)} results, not a mean and a deviation.")
    mean, std = (as_outputs(part, len(truth), "The method's answer") for part in answer)
    if std.min() < 0:
        raise InputError("The method gave a negative standard deviation.")
    return normal_forecast(mean, std, truth, level)


def _as_record(record: T) -> T:
    if not (record is None or callable(record)):
        raise InputError(f"record must be a function that gives a dict of columns, not {record!r}.")
    return record


def _columns(values: dict[str, ArrayLike]) -> Row:
    """Plain Python numbers, with a column for each entry of an array."""
    row = {}
    for name, value in values.items():
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iu":
            numbers = np.asarray(as_floats(value, name))
        for index, number in np.ndenumerate(numbers):
            row["_".join([str(name), *(str(place + 1) for place in index)])] = number.item()
    return row


def _with_recorded(row: Row, recorded: dict[str, ArrayLike]) -> Row:
    columns = _columns(dict(recorded))
    if taken := sorted(columns.keys() & {"source", "method", "repeat", "define", *row}):
        raise InputError(f"record gives the columns {taken}, which the study has. Rename them.")
    return row | columns
