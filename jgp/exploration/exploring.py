"""`jgp.explore`: the loop of designing, running and fitting."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jgp.analysis.subject import Constraints
from jgp.design.aims import AIMED_SEPARATION, Goal, aimed
from jgp.design.latin import latin_hypercube
from jgp.design.sequential import TooFew, at_best_levels, augment
from jgp.emulator.defaults import StatedLimits
from jgp.emulator.emulator import Emulator
from jgp.emulator.fit import fit
from jgp.emulator.joint import JointEmulator
from jgp.emulator.presets import INTERIM, choose_method
from jgp.emulator.several import Emulators
from jgp.exploration.journal import Journal
from jgp.exploration.running import Client, Simulator, as_executor, outcomes
from jgp.inputs.description import read_points, write_points
from jgp.inputs.kinds import Fidelity, fidelity_in
from jgp.inputs.region import Points, Ranges, Region
from jgp.runtime.checks import KeyLike, as_count, as_key, as_number, generator
from jgp.runtime.errors import FitError, InputError, muted, warn
from jgp.runtime.loops import progress_bar, showing
from jgp.runtime.names import OutputNames
from jgp.runtime.precision import in_float64

AnyEmulator: TypeAlias = Emulator | Emulators | JointEmulator

CAPACITIES = 128, 320  # Fits are padded to one of these, so that they seldom compile.
LEAST_RUNS = 3  # that succeeded, before a fit
CLOSING = 0.1  # of the budget. Exploring then comes too late, so runs go to the predicted optimum.
EMULATED = 0.6  # of the cost of a first design
MOST_CHEAP = 8  # runs in a step, in the place of one of the emulated level
STEADY = 2  # steps in a row that must meet the tolerance


def explore(
    simulator: Simulator,
    bounds: Ranges | Region,
    budget: int,
    key: KeyLike = 0,
    *,
    criterion: str = "imspe",
    threshold: float | None = None,
    output: str | int | None = None,
    constraints: Constraints | None = None,
    tolerance: float | None = None,
    initial: int | None = None,
    batch: int | None = None,
    executor: Executor | Client | None = None,
    path: str | os.PathLike | None = None,
    preset: str | None = None,
    limits: StatedLimits = None,
    joint: bool = False,
    progress: bool | None = None,
    gradients: bool = False,
) -> AnyEmulator:
    """Design, run, fit and repeat, and return the emulator of all the runs.

    If anything stops it, the error has the finished runs as its `x` and `y`.

    Args:
        simulator: is given a design of one run: an array of shape (1, d), or a dict of columns if
            the ranges have names. It returns the output, or several in order or by name. An
            exception or NaN is a failed run, and later runs keep away from it.
        bounds: as `jgp.fit` takes them.
        budget: the most runs in all, failed ones included. With a `Fidelity` it is a cost,
            counted in runs of the last level, and so are `initial` and `batch`.
        key: a JAX key or an integer.
        criterion: how further runs are chosen, as in `jgp.design.augment`.
        threshold: for the criterion `"contour"`, the output's limit.
        output: which of several outputs is the aim.
        constraints: by output, a (low, high) to keep within, with None for an open side.
        tolerance: stop once two steps in a row are within it. For a contour it bounds half of the
            probability's 95% interval, over the probability. For an optimum it bounds the expected
            improvement, in the output's units. Otherwise it bounds the error over the output's
            standard deviation.
        initial: the runs of the first design, which fills the space.
        batch: the runs of each later step. The default is one for each worker.
        executor: a `concurrent.futures.Executor` or a Dask client, for runs side by side.
        path: a file that keeps each run as it finishes. The same call then resumes, and one with a
            greater budget or another criterion goes on from the same runs.
        preset: as in `jgp.fit`.
        limits: as in `jgp.fit`.
        joint: as in `jgp.fit`.
        progress: show a bar. By default, only on a terminal or in a notebook.
        gradients: the simulator returns a pair: its outputs, and their gradients as `jgp.fit` takes
            them.
    """
    if not callable(simulator):
        raise InputError(f"simulator must be a function of one run's inputs, not {simulator!r}.")
    choose_method(preset, None, None)
    region, goal = Region(bounds), Goal(criterion, threshold, output, constraints)
    budget, key = as_count(budget, "budget", LEAST_RUNS), as_key(key)
    if tolerance is not None and not as_number(tolerance, "tolerance") > 0:
        raise InputError(f"tolerance must be positive, not {tolerance!r}.")
    pool, workers = as_executor(executor)
    batch = max(workers, budget // 100) if batch is None else as_count(batch, "batch")
    usual = max(_usual_start(goal, len(region._kinds), budget), batch)
    initial = min(budget, usual if initial is None else as_count(initial, "initial", LEAST_RUNS))
    journal, costs = Journal(path, region), functools.partial(_costs, region)
    costs(region._sample(1, 0))  # Costs that are missing are refused before any run.
    if gradients and fidelity_in(region._kinds):
        raise InputError("gradients cannot go with a Fidelity.")

    def within_budget(x: Points) -> int:
        """How many of these further runs can be paid for."""
        return int(np.sum(costs(journal.x).sum() + np.cumsum(costs(x)) <= budget + 1e-9))

    def fitted(is_last: bool) -> AnyEmulator:
        y, names, runs = journal.y, journal.output_names, len(journal.finished)
        outputs = dict(zip(names, y.T, strict=True)) if names else y
        most = max(runs, budget if costs(journal.x).min() == 1 else 2 ** runs.bit_length())
        capacity = next((min(own, most) for own in CAPACITIES if runs <= own), None)
        return fit(
            write_points(journal.x, region._kinds, region._names),
            outputs,  # type: ignore[arg-type]
            preset,
            region,
            key,
            inference=INTERIM if preset in (None, "auto") and not (is_last or joint) else None,
            capacity=None if gradients else capacity,
            gradients=journal.gradients,
            limits=limits,
            allow_failed=bool(np.isnan(y).any()),
            joint=joint,
            progress=False,
        )

    steps = _Steps(journal, region, goal, fitted, key, budget, tolerance)
    # So that a call which met its tolerance makes no further run when it is made again.
    steps.errors = [0.0] * (STEADY - 1) * (len(journal.finished) > initial)
    bar = progress_bar(
        "Exploring", progress, total=budget, initial=costs(journal.x).sum().item(), unit=" runs"
    )
    try:
        with bar, showing(progress):
            while True:
                rows = {
                    row: write_points(journal.planned[[row]], region._kinds, region._names)
                    for row in journal.waiting[: within_budget(journal.planned[journal.waiting])]
                }
                with contextlib.closing(outcomes(simulator, rows, pool, bool(gradients))) as each:
                    for row, outcome in each:
                        journal.finish(row, outcome)
                        bar.update(costs(journal.planned[[row]]).item())
                        _require_outputs(journal, goal)
                _require_success(journal, budget)
                if costs(journal.x).sum() > budget - 1e-9 or journal.waiting:
                    break
                new = steps.next(batch if journal.finished else initial)
                if not len(new := new[: within_budget(new)]):
                    break
                journal.plan(new)
            steps.report()
            return fitted(True)
    except BaseException as error:
        if journal.first_success is not None:
            vars(error).update(x=write_points(journal.x, region._kinds, region._names), y=journal.y)
            kept = "this error's x and y" if path is None else f"{path}, and the same call resumes"
            error.add_note(f"The {len(journal.finished)} finished runs are in {kept}.")
        raise


def _costs(region: Region, x: Points) -> Float[np.ndarray, " m"]:
    """In runs of the emulated level."""
    found = fidelity_in(region._kinds)
    return np.ones(len(x), int) if found is None else found[1]._costs_at(x[:, found[0]])


def _runs_of_each_level(kind: Fidelity, cost: int, inputs: int) -> list[int]:
    """For a first design. The other levels share what the emulated one leaves of the cost."""
    own = max(min(cost, LEAST_RUNS), int(EMULATED * cost))
    shares = (cost - own) / (len(kind.levels) - 1) / kind._costs_at(kind.numbers)
    return [
        own if at == kind._emulated else int(min(one, 10 * inputs)) for at, one in enumerate(shares)
    ]


def _usual_start(goal: Goal, inputs: int, budget: int) -> int:
    share = budget // (4 if goal.is_aimed else 2)
    return min(max(share, inputs + 3), 10 * inputs)


@dataclasses.dataclass
class _Steps:
    """The choice of each step's runs. It depends only on the key and the runs so far."""

    journal: Journal
    region: Region
    goal: Goal
    fitted: Callable[[bool], AnyEmulator]
    key: KeyLike
    budget: int
    tolerance: float | None
    errors: list[float] = dataclasses.field(default_factory=list)
    is_exhausted: bool = False

    @in_float64
    def next(self, count: int) -> Points:
        """None, if the tolerance is met or no new point is left."""
        region, x, y = self.region, self.journal.x, self.journal.y
        key = jax.random.fold_in(as_key(self.key), len(x))
        found = fidelity_in(region._kinds)
        emulated = np.ones(len(x), bool) if found is None else x[:, found[0]] == found[1]._number
        if np.isfinite(y[emulated]).sum(axis=0).min() < LEAST_RUNS:
            # The tails of a distribution matter to an aim as much as its middle does.
            box = region._evened() if self.goal.is_aimed else region
            existing = write_points(x[box._contains(x)], box._kinds, box._names)
            counts = _runs_of_each_level(found[1], count, x.shape[1]) if found else count
            design = latin_hypercube(counts, box, key, existing=existing if len(x) else None)
            return read_points(design, "x", box._kinds, box._names, x.shape[1])
        with muted():
            emulator = self.fitted(False)
            is_spread = found and not self.goal.is_aimed
            new, error = self._chosen(emulator, count * MOST_CHEAP if is_spread else count, key)
        new = new[(np.cumsum(_costs(region, new)) <= count) | (np.arange(len(new)) < count)]
        self.is_exhausted = len(new) == 0
        self.errors += [] if np.isnan(error) else [error]
        return new[:0] if self.is_within_tolerance else new

    @property
    def is_within_tolerance(self) -> bool:
        last = self.errors[-STEADY:]
        return len(last) == STEADY and all(one <= (self.tolerance or -1.0) for one in last)

    def report(self) -> None:
        finished = self.journal.finished
        if causes := [one.failure for one in finished.values() if one.failure]:
            warn(f"{len(causes)} of the {len(finished)} runs failed. The first: {causes[0]}")
        if self.is_exhausted:
            warn(f"It stopped after {len(finished)} runs, since no new legal point was found.")
        elif self.tolerance and self.errors and not self.errors[-1] <= self.tolerance:
            warn(
                f"The budget ended before the tolerance of {self.tolerance:g} was met. At the last "
                f"step the figure was {self.errors[-1]:.2g}."
            )

    def _chosen(self, emulator: AnyEmulator, count: int, key: KeyLike) -> tuple[Points, float]:
        """The runs, and the figure that the tolerance bounds."""
        goal, first = self.goal, emulator if isinstance(emulator, Emulator) else emulator._first
        if goal.is_aimed:
            own = self.region, count, None, AIMED_SEPARATION, generator(key)
            is_closing = (
                _costs(self.region, self.journal.x).sum() + count > (1 - CLOSING) * self.budget
            )
            new, error = aimed(emulator, goal, *own, is_closing)
            new = new if is_closing else at_best_levels(emulator, new)
        else:
            try:
                new = np.asarray(
                    first.as_points(
                        augment(emulator, count, key, criterion=goal.criterion), any_level=True
                    )
                )
            except TooFew:  # Counts and categories have few combinations.
                new = self.journal.x[:0]
        if self.tolerance is None:
            return new, np.nan
        if goal.threshold is not None:
            error = _relative_doubt(emulator, goal)
        return new, error if goal.is_aimed else _relative_error(emulator)


def _relative_doubt(emulator: AnyEmulator, goal: Goal) -> float:
    """That of the lesser probability, on either side of the threshold."""
    found = emulator.propagate()
    own = found[emulator._subject(goal.output).name] if isinstance(found, dict) else found
    chance = own.probability(above=goal.threshold)
    (low, high), lesser = chance.interval(), min(chance.mean, 1 - chance.mean)
    return (high - low) / 2 / lesser if lesser > 0 else np.inf


def _relative_error(emulator: AnyEmulator) -> float:
    """That of the worst output. A fit that its own check doubts has none that can be trusted."""
    if isinstance(emulator, JointEmulator):
        whole = emulator.validate()
        return np.inf if whole.concerns else float(whole.normalised_rmse)
    found = emulator.validate()
    return max(
        np.inf if one.concerns else (one.box or one).rmse / (one.baseline or np.inf)
        for one in (found.values() if isinstance(found, dict) else [found])
    )


def _require_outputs(journal: Journal, goal: Goal) -> None:
    """Refuse a wrong name at the first run that shows it, and not after the whole first design."""
    if (first := journal.first_success) is None:
        return
    count = len(first.y)
    names = OutputNames(first.names or (("y",) if count == 1 else None), count)
    if goal.is_aimed and goal.output is None and count > 1:
        raise InputError(
            f"The simulator has {count:,} outputs. Say which is the aim, as in output={names[0]!r}."
        )
    for name in (goal.output or 0, *(goal.constraints or ())):
        names.place(name)


def _require_success(journal: Journal, budget: int) -> None:
    runs, successes = len(journal.finished), np.isfinite(journal.y).any(axis=1).sum()
    if runs and (successes == 0 or (runs >= budget and successes < 2)):
        cause = next(one.failure for one in journal.finished.values() if one.failure)
        raise FitError(
            f"{'All' if successes == 0 else 'All but one'} of the {runs} runs failed. Check the "
            f"simulator and the ranges. The first: {cause}"
        )
