"""Sources that divide a data set into runs to fit and runs to predict."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.random import Generator

from jgp.inputs.description import read_points
from jgp.inputs.guessing import read_inputs, widened
from jgp.model.preparation import as_runs
from jgp.runtime.checks import as_bounds, as_count
from jgp.runtime.errors import InputError
from jgp.runtime.names import names_of, values_of
from jgp.study.sources import Box, Points, Replicate, Source, Values, as_outputs, inside


class _Recorded(Source):
    """A source that divides given runs."""

    x: Points
    y: Values

    def _check_runs(self, others: tuple[Points, Values] | None = None) -> tuple[Points, Values]:
        """Check the runs and the bounds, whose default is the range of these runs and `others`."""
        names = names_of(self.x)
        x, box, self.kinds = read_inputs(self.x, self.bounds, names)
        self.x, self.y = map(
            np.asarray, as_runs(x, values_of(self.y, "y"), names, self.allow_failed)
        )
        as_count(len(self.x), "The number of runs", 3)
        inputs = self.x.shape[1]
        x, y = (self.x[:0], self.y[:0]) if others is None else others
        x = read_points(x, "the test x", self.kinds, names, inputs)
        every = np.concatenate([self.x, x])
        if self.bounds is None:
            every = every if box is None else np.concatenate([every, box.T])
            low, high = every.min(axis=0), every.max(axis=0)
            box = as_bounds(np.column_stack([low, np.where(high > low, high, low + abs(low) + 1)]))
        self.bounds = np.asarray(widened(as_bounds(box, inputs), self.kinds, every))
        inside(self.x, "x", self.bounds)
        y = as_outputs(values_of(y, "the test y"), len(x), "The test y", self.allow_failed)
        return inside(x, "the test x", self.bounds), y


@dataclass(eq=False)
class Splits(_Recorded):
    """Random splits of a data set: `train` runs to fit, and the rest to predict.

    Attributes:
        test: a pair (x, y) of further runs, which join every test set.
        bounds: as `jgp.fit` takes them. The default is the range of all the runs.
        allow_failed: as `Simulations` has it.
    """

    x: Points
    y: Values
    train: int
    _: KW_ONLY
    test: tuple[Points, Values] = None  # type: ignore[assignment]
    bounds: Box = None  # type: ignore[assignment]
    allow_failed: bool = False

    def __post_init__(self) -> None:
        if not (self.test is None or (isinstance(self.test, tuple | list) and len(self.test) == 2)):
            raise InputError("test must be a pair (x, y) of runs that are always held out.")
        self.test, self.train = self._check_runs(self.test), as_count(self.train, "train", 2)
        most = len(self.x) - (len(self.test[1]) == 0)
        if self.train > most:
            raise InputError(f"train is {self.train}, but {len(self.x)} runs allow at most {most}.")

    @property
    def name(self) -> str:
        return f"{self.train}-of-{len(self.x)}"

    def draw(self, shared: object, random: Generator, repeat: int) -> Replicate:
        train, rest = np.split(random.permutation(len(self.x)), [self.train])
        x_test = np.concatenate([self.x[rest], self.test[0]])
        y_test = np.concatenate([self.y[rest], self.test[1]])
        return Replicate(self.x[train], self.y[train], x_test, y_test, self.bounds)


@dataclass(eq=False)
class LeaveOneOut(_Recorded):
    """Replicate i refits without run i, and predicts it. There are n, whatever `repeats` is."""

    x: Points
    y: Values
    _: KW_ONLY
    bounds: Box = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._check_runs()

    @property
    def name(self) -> str:
        return f"leave-one-out-{len(self.x)}"

    def count(self, repeats: int) -> int:
        return len(self.x)

    def draw(self, shared: object, random: Generator, repeat: int) -> Replicate:
        out = np.arange(len(self.x)) == repeat
        return Replicate(self.x[~out], self.y[~out], self.x[out], self.y[out], self.bounds)
