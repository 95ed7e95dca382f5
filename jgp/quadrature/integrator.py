"""`jgp.integrate`, and the same run in steps for an integrand that jgp cannot call."""

import dataclasses
import os
from collections import OrderedDict
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jgp.inputs.description import Kinds, as_kinds, is_described, write_points
from jgp.inputs.distributions import Laws
from jgp.inputs.region import Region
from jgp.quadrature import checkpoint, rounds, tails
from jgp.quadrature.assia import Assia
from jgp.quadrature.auto import Auto
from jgp.quadrature.result import Result, summarise
from jgp.quadrature.rounds import Limits, Method, Progress
from jgp.quadrature.space import Space
from jgp.runtime.checks import KeyLike, as_count, as_floats, as_key, as_points
from jgp.runtime.compiling import ahead
from jgp.runtime.errors import FitError, InputError, warn
from jgp.runtime.loops import progress_bar, showing
from jgp.runtime.names import Names, by_input, labels_of
from jgp.runtime.pickling import KeepsFloat64
from jgp.runtime.precision import in_float64, is_traced, public_arrays

Integrand = Callable[[PyTree], ArrayLike]

METHODS = MappingProxyType({"auto": Auto(), "assia": Assia(), "assia-mc": Assia(estimator="mc")})
USUAL_BUDGET = 500
LARGEST_BUDGET = 10**6
LEAST_ROUNDS, MOST_REGIONS = 16, 16


class IntegrandError(InputError):
    """The integrand raised, or was not finite, at `point`.

    `integrator` holds every evaluation so far. Call its `run` with a mended f, or `save` it.
    """

    point: Float[np.ndarray, " d"]
    integrator: "Integrator"


@public_arrays
def integrate(
    f: Integrand,
    bounds: ArrayLike | None = None,
    budget: int | None = None,
    method: str | Method = "auto",
    key: KeyLike = 0,
    *,
    distribution: Laws = None,
    tolerance: ArrayLike | None = None,
    iterations: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Integrate f over a box, or find its expectation under independent random inputs.

    With f written in JAX, this works under `jit` and `vmap`. A failure is then a value of NaN.

    Args:
        f: maps (m, d) points to (m,) values, or to (m, k) for k integrals that share the points.
        bounds: one (low, high) row for each input. f is never called on the boundary. If an
            input is more than a range, as `jgp.fit` takes them, the result is the expectation.
            If they have names, f gets a dict of columns.
        budget: the most evaluations. The default is 500, or what `iterations` can use.
        method: `"auto"`, `"assia"`, `"assia-mc"`, or `Auto(...)` or `Assia(...)` with settings.
            On an accelerator those names split several regions in a round, and `Assia()` one.
        key: a JAX key or an integer.
        distribution: in place of bounds, a list with the law of each input: a SciPy distribution,
            a prior such as `jgp.priors.Normal(mean, std)`, or an inverse CDF.
        tolerance: stop after two rounds with a standard error below this; one, or one an output.
        iterations: stop after this many rounds, not counting the first sample.
        progress: show a bar. By default, only on a terminal or in a notebook.
    """
    with showing(progress):
        integrator = Integrator(
            bounds,
            budget,
            method,
            key,
            distribution=distribution,
            tolerance=tolerance,
            iterations=iterations,
        )
    return integrator.run(f, progress=progress)


class Integrator(KeepsFloat64):
    """A run in steps: `ask` for points and `tell` their values until it is `done`.

    It takes the arguments of `integrate`, and gives the same result.
    """

    _names: Names = None
    _kinds: Kinds | None = None

    @in_float64
    def __init__(
        self,
        bounds: ArrayLike | None = None,
        budget: int | None = None,
        method: str | Method = "auto",
        key: KeyLike = 0,
        *,
        distribution: Laws = None,
        tolerance: ArrayLike | None = None,
        iterations: int | None = None,
    ) -> None:
        if isinstance(bounds, Region):
            raise InputError(
                "Adaptive integration divides a box, and cannot honour the conditions of a Region. "
                "Use jgp.explore(f, region, budget).integrate()."
            )
        if isinstance(bounds, Mapping) or is_described(bounds):
            self._names = labels_of(bounds)
            bounds = by_input(bounds, "bounds", self._names)
            self._kinds = as_kinds(bounds, self._names)
        self._space, self._key = Space.of(bounds, distribution), as_key(key)
        self._method, inputs = _as_method(method), self._space.inputs
        most = LARGEST_BUDGET if iterations is None else as_count(iterations, "iterations", 0)
        if budget is None and iterations is not None:
            first, step, _ = self._method.sizes(inputs, LARGEST_BUDGET)
            budget = first + most * step * self._method.batch
        self._budget = as_count(USUAL_BUDGET if budget is None else budget, "budget", 4)
        if self._budget > LARGEST_BUDGET:
            raise InputError(
                f"The budget is {budget:,}, and jgp takes at most {LARGEST_BUDGET:,}. For an "
                "integrand so cheap, use scipy.integrate.qmc_quad."
            )
        if method in ("assia", "assia-mc") and iterations is None:
            self._method = _for_device(self._method, inputs, self._budget)
        error = as_floats(0.0 if tolerance is None else tolerance, "tolerance")
        if error.ndim > 1 or not (tolerance is None or is_traced(error) or np.all(error > 0)):
            raise InputError(f"tolerance must be one or more positive numbers, not {tolerance!r}.")
        self._limits = Limits(np.int64(most), error / self._space.volume, self._space.finest)
        self._request = rounds.first_request(self._method, self._key, inputs, self._budget)
        self._progress: Progress | None = None
        self._shape: tuple[int, ...] | None = None
        self._known: dict[tuple[float, ...], np.ndarray] = OrderedDict()  # JAX sorts a plain one

    @property
    def done(self) -> bool:
        return bool(np.asarray(self._request.regions).max() < 0)

    @property
    def x(self) -> Float[np.ndarray, "n d"]:
        """Every point whose value has been told."""
        return np.reshape(list(self._known), (-1, self._space.inputs))

    @property
    def y(self) -> Float[np.ndarray, "n *k"]:
        return np.reshape(list(self._known.values()), (-1, *(self._shape or ())))

    @in_float64
    def ask(self) -> Float[np.ndarray, "m d"]:
        """The points of this round whose values are still wanted. None, once it is done."""
        wanted = [point for point in dict.fromkeys(self._points()) if point not in self._known]
        return np.reshape(wanted, (-1, self._space.inputs))

    @in_float64
    def tell(self, x: ArrayLike, y: ArrayLike) -> None:
        """Give the values at some or all of the points asked for, in any order."""
        points, asked = np.asarray(as_points(x, "x", self._space.inputs)), self.ask()
        values = np.asarray(self._as_values(y, len(points)))
        matches = _match(points, asked)
        finite = np.isfinite(values).all(axis=1)
        self._known.update(zip(map(tuple, asked[matches[finite]]), values[finite], strict=True))
        for row in np.flatnonzero(~finite)[:1]:
            raise self._failure(f"is {values[row].reshape(self._shape or ())}", points[row])
        while not self.done and not len(self.ask()):
            self._finish_round()

    @public_arrays
    def run(self, f: Integrand, *, progress: bool | None = None) -> Result:
        """Call f for whatever is still wanted, and return the result."""
        if not callable(f):
            raise InputError(f"f must be a function of an (m, d) array, not {f!r}.")
        if is_traced(self._request, self._limits):
            return self._run_traced(f)
        bar = progress_bar("Integrating", progress, total=self._budget, unit=" points")
        with bar, showing(progress):
            while not self.done:
                x = self.ask()
                try:
                    y = f(self._written(x))
                except Exception as error:
                    self._find_failure(f, x, error)
                    continue
                if is_traced(y):
                    return self._run_traced(f)
                self.tell(x, y)
                bar.update(len(self._known) - bar.n)
        result = self.result()
        if not np.isfinite([result.value, result.std_error]).all():
            raise FitError("The integral is not finite. Rescale the integrand or its inputs.")
        if not np.any(result.y):
            warn("The integrand was 0 at every point. If it is not 0 everywhere, narrow the box.")
        if np.any((result.std_error >= (limit := self._tolerance)) & (limit > 0)):
            warn(f"The run ended with standard error {result.std_error}, above the tolerance.")
        return result

    @public_arrays
    def result(self) -> Result:
        """The integral as of the last complete round."""
        if self._progress is None:
            raise InputError("There is no result until the first points asked for have values.")
        judged = isinstance(self._method, Auto) and not is_traced(self._progress) and self.done
        if judged and tails.is_heavy(jax.device_get(self._progress.partition)):
            warn(
                "The error bar cannot be trusted. The integrand seems to have infinite variance, "
                "or a peak that the points have not resolved, so the value may miss much of it. "
                "Change variables to flatten the peak, or integrate a small box around it apart."
            )
        return summarise(self._progress, self._space, self._shape or (), self._method.degrees)

    @in_float64
    def save(self, path: str | os.PathLike) -> None:
        """Write the run, with every value told so far, in one step."""
        settings = self._method, self._budget, self._key, self._space.bounds, self._quantiles
        told = self._shape, self._progress is not None, self.x, self.y
        inputs = self._names, self._kinds, self._kinds is not None
        checkpoint.write(checkpoint.Checkpoint(*settings, *told, self._state, *inputs), path)

    @classmethod
    @in_float64
    def load(cls, path: str | os.PathLike, *, distribution: Laws = None) -> "Integrator":
        """Take up a saved run. A file holds no code, so a `distribution` must be given again.

        So must bounds that hold a law of your own. Give them as `distribution`.
        """
        with checkpoint.reading(path) as saved:
            kinds = saved.kinds
            if distribution is None:
                distribution = None if saved.quantiles is None else kinds
            elif saved.is_described and (kinds is None or isinstance(distribution, Mapping)):
                entries = by_input(distribution, "distribution", saved.names)
                distribution = kinds = as_kinds(entries, saved.names, len(saved.bounds))
            if (saved.quantiles is None) != (distribution is None):
                wanted = "the same distribution" if distribution is None else "no distribution"
                raise InputError(f"The run in {path} must be loaded with {wanted}.")
            bounds = saved.bounds if distribution is None else None
            run = cls(bounds, saved.budget, saved.method, saved.key, distribution=distribution)
            run._names, run._kinds = saved.names, kinds
            if (known := saved.quantiles) is not None and np.any(
                np.abs(cast(Array, run._quantiles) - known) > 1e-9 * np.abs(known).max(axis=0)
            ):
                raise InputError("The distribution is not the one with which the run was saved.")
            run._shape = saved.shape
            run._known.update(zip(map(tuple, saved.x), map(np.atleast_1d, saved.y), strict=True))
            run._progress = run._begin() if saved.started else None
            state = saved.refill(run._state)
        run._limits, run._request = state["limits"], state["request"]
        run._progress = state["progress"]
        return run

    def __repr__(self) -> str:
        state = "done" if self.done else f"{len(self.ask())} wanted now"
        return f"Integrator({len(self._known)} of {self._budget} evaluations, {state})"

    @property
    def _state(self) -> dict[str, PyTree]:
        return {"limits": self._limits, "request": self._request, "progress": self._progress}

    @property
    def _quantiles(self) -> Float[Array, "3 d"] | None:
        if self._space.distribution is None:
            return None
        return self._space.points(np.outer([0.1, 0.4, 0.8], np.ones(self._space.inputs)))

    @property
    def _tolerance(self) -> Float[Array, "*k"]:
        return self._limits.tolerance * self._space.volume

    def _points(self) -> list[tuple[float, ...]]:
        _, unit, owner = jax.device_get(self._request)
        return list(map(tuple, self._space.points(unit)[owner >= 0]))

    def _written(self, x: Float[np.ndarray, "m d"]) -> np.ndarray | dict[str, np.ndarray]:
        """Points as f takes them. They are a copy, since a simulator may write over its input."""
        if is_traced(x):
            return dict(zip(self._names, x.T, strict=True)) if self._names else x
        return write_points(np.array(x), self._kinds, self._names) if self._kinds else x.copy()

    def _as_values(self, y: ArrayLike, count: int) -> Float[Array, "m k"]:
        """One row for each point, with as many outputs as before."""
        values = as_floats(y, "The integrand's value")
        shape = () if values.shape[1:] == (1,) else values.shape[1:]
        wrong = values.shape[:1] != (count,) or values.ndim > 2 or 0 in shape
        if wrong or self._shape not in (None, shape):
            wanted = (count, *self._shape) if self._shape else f"({count},) or ({count}, outputs)"
            raise InputError(
                f"The integrand gave shape {values.shape} for {count} points. It must give one row "
                f"for each, of the same length every time: shape {wanted}."
            )
        if self._limits.tolerance.shape not in ((), shape or (1,)):
            raise InputError(
                f"tolerance has {self._limits.tolerance.size} entries, but the integrand has "
                f"{np.prod(shape, dtype=int)} outputs."
            )
        self._shape = shape
        return values.reshape(count, *(shape or (1,)))

    def _begin(self) -> Progress:
        (outputs,) = self._shape or (1,)
        return rounds.begin(self._method, self._space.inputs, outputs, self._budget)

    def _finish_round(self) -> None:
        owned = np.asarray(self._request.owner) >= 0
        y = np.zeros((len(owned), *(self._shape or (1,))))
        y[owned] = np.reshape([self._known[point] for point in self._points()], (-1, y.shape[1]))

        def step() -> tuple[Progress, rounds.Request]:
            visited = rounds.record(self._progress or self._begin(), self._request, y)
            return rounds.advance(self._method, self._limits, self._key, *visited)

        self._progress, self._request = ahead(step, self._method)

    def _find_failure(self, f: Integrand, x: Float[np.ndarray, "m d"], error: Exception) -> None:
        """A batch that raised gave nothing, so try its points singly, and keep their values."""
        for point in x:
            try:
                if len(x) == 1:
                    raise error
                y = f(self._written(point[None]))
            except Exception as cause:
                raise self._failure(f"raised {cause!r}", point) from cause
            self.tell(point[None], y)
        warn(f"The integrand raised {error!r} on {len(x)} points, but not on any one of them.")

    def _failure(self, what: str, point: Float[np.ndarray, " d"]) -> IntegrandError:
        written = self._written(point[None])
        if isinstance(written, dict):
            place = ", ".join(f"{name} = {column.item()!r}" for name, column in written.items())
        else:
            place = f"x = {written[0].tolist()}"
        failure = IntegrandError(
            f"The integrand {what} at {place}. The {len(self._known)} evaluations so "
            "far are in this error's `integrator`: mend f and call its run(f), or save it."
        )
        failure.point, failure.integrator = point, self
        return failure

    def _run_traced(self, f: Integrand) -> Result:
        def evaluate(unit: Float[Array, "m d"]) -> Float[Array, "m k"]:
            try:
                x = self._space.points(jnp.asarray(unit))
                return self._as_values(f(self._written(cast(np.ndarray, x))), len(unit))
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    "Under jit or vmap, the integrand and any distribution must be written in JAX."
                ) from error

        y = evaluate(self._request.x)
        state, visit = rounds.record(self._progress or self._begin(), self._request, y)
        self._progress = rounds.run(self._method, self._limits, self._key, state, visit, evaluate)
        return self.result()


def _as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f"method must be {', '.join(map(repr, METHODS))}, Auto(...) or Assia(...), "
            f"not {method!r}."
        )
    return METHODS[method]


def _for_device(method: Method, inputs: int, budget: int) -> Method:
    """An accelerator splits several regions as quickly as one. Enough rounds are left to adapt."""
    if jax.default_backend() == "cpu":
        return method
    batch = budget // (LEAST_ROUNDS * method.sizes(inputs, budget).step)
    return dataclasses.replace(method, batch=min(max(batch, 1), MOST_REGIONS))


def _match(points: Float[np.ndarray, "m d"], asked: Float[np.ndarray, "a d"]) -> np.ndarray:
    """For each point, its row among those asked for. It may have been rounded in a file."""
    gaps = np.max(np.abs(points[:, None] - asked) / (np.abs(asked) + 1e-300), axis=-1)
    for row in np.flatnonzero(gaps.min(axis=1, initial=np.inf) > 1e-9)[:1]:
        raise InputError(
            f"x is {points[row].tolist()} at row {row}, which is not a point that is still wanted. "
            "Tell the points from ask(), to at least 10 figures."
        )
    return gaps.argmin(axis=1) if len(points) else np.zeros(0, int)
