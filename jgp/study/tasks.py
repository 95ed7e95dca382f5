"""The tasks of a study, and the loop that keeps workers supplied with them.

A replicate is drawn once, by one task. Each method then scores it, in a batch of its own.
"""

import collections
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jgp.runtime.batching import batch_memory, memory_budget, within_memory
from jgp.runtime.cores import as_worker
from jgp.runtime.precision import in_float64
from jgp.study.methods import Method, Trial, failure
from jgp.study.sources import Source, seed_from
from jgp.study.table import Row
from jgp.study.workers import Hardware, Workers, killed_its_workers, once, received

BLOCK = 64  # replicates, whose designs an accelerator makes together

Wanted = Mapping[str, Mapping[int, list[str]]]
"""For each source and repeat, the methods that have no row yet."""


@dataclass(eq=False)
class Stream:
    """A source with its randomness, which depends on the study's key, its name and the repeat."""

    source: Source
    name: str
    key: tuple[int, ...]
    shared: dict[int | None, Future] = field(default_factory=dict)

    @in_float64
    def draw(self, repeat: int) -> Trial:
        # What is shared ignores the name, so sources in one box are tested at the same points.
        shared = once(self.shared, None, lambda: self.source.share(self._random(0)))
        if memory_budget():  # An accelerator makes many designs as quickly as one.
            block = range(first := repeat - repeat % BLOCK, first + BLOCK)
            once(
                self.shared,
                first,
                lambda: self.source._prepare([self._begun(at)[1] for at in block]),
            )
        key, random = self._begun(repeat)
        drawn = self.source.draw(shared, random, repeat)
        stated = self.source.kinds, self.source.allow_failed
        return Trial(repeat, key, drawn, *stated, self.source._gradients_at(drawn))

    def _begun(self, repeat: int) -> tuple[int, np.random.Generator]:
        """The methods' key, and what the source then draws with."""
        random = self._random(
            1, int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:16]), repeat
        )
        return seed_from(random), random

    def _random(self, *identity: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.key, spawn_key=identity))


def draw(budget: int | None, stream: Stream | bytes, repeat: int) -> Trial | Row:
    try:
        with batch_memory(budget), as_worker():
            return received(stream).draw(repeat)
    except Exception as error:
        return failure(error)


@in_float64
def score(
    budget: int | None, method: Method | bytes, trials: list[Trial], level: float, size: int
) -> list[Row]:
    """The rows of up to `size` trials, in batches that suit this worker."""

    def in_batches() -> list[Row]:
        scorer, hardware = received(method), Hardware.here(batch_memory.value)
        own = scorer.batch_size(trials[0], size, hardware)
        batches = (trials[start : start + own] for start in range(0, len(trials), own))
        return [row for one in batches for row in scorer.score(one, level, own, hardware.memory)]

    try:
        with batch_memory(budget), as_worker():
            return within_memory(in_batches)
    except Exception as error:
        return [failure(error)] * len(trials)


class Task(NamedTuple):
    """A call for a worker, what makes rows of its outcome, and the tasks that it splits into."""

    function: Callable[..., object]
    arguments: tuple
    finish: Callable[[PyTree], list[Row]]
    parts: tuple["Task", ...] = ()
    alone: bool = False


class Feeder:
    """Submits a few tasks ahead of the workers, so that memory does not grow with the study.

    Dask blames a worker's death on every task that the worker held. So a task that it gives up is
    only a suspect, and fails if it also kills its workers when nothing else is running.
    """

    def __init__(
        self, workers: Workers, methods: Mapping[str, Method], level: float, wanted: Wanted
    ) -> None:
        self.workers, self.methods, self.level, self.wanted = workers, methods, level, wanted
        self.sent = {name: workers.send(method) for name, method in methods.items()}
        self.undrawn = {source: len(repeats) for source, repeats in wanted.items()}
        self.running: dict[Future, Task] = {}
        self.suspects: list[Task] = []
        self.batches: dict[tuple, list[Trial]] = collections.defaultdict(list)

    def rows(self, streams: Mapping[str, Stream]) -> Iterator[list[Row]]:
        """The rows of each task, as soon as it ends."""
        sent = {name: self.workers.send(streams[name]) for name in self.wanted}
        draws = (
            Task(draw, (sent[source], repeat), functools.partial(self._drawn, source, repeat))
            for source, repeats in self.wanted.items()
            for repeat in repeats
        )
        while any(self.undrawn.values()):
            yield from self._until_idle(draws)
            while self.suspects:
                self._submit(self.suspects.pop()._replace(alone=True))
                yield from self._until_idle(iter(()))

    def _until_idle(self, waiting: Iterator[Task]) -> Iterator[list[Row]]:
        while True:
            room = self.workers.queue() - len(self.running) - len(self.suspects)
            for task in itertools.islice(waiting, max(room, 0)):
                self._submit(task)
            if not self.running:
                return
            done = wait(self.running, return_when=FIRST_COMPLETED).done
            yield [row for future in done for row in self._finish(future)]

    def _submit(self, task: Task) -> None:
        # Other threads and processes do not see the caller's `batch_memory`.
        future = self.workers.executor.submit(task.function, batch_memory.value, *task.arguments)
        self.running[future] = task

    def _finish(self, future: Future) -> list[Row]:
        """An error here, other than the death of workers, is the cluster's own and is raised."""
        task, error = self.running.pop(future), future.exception()
        if error is None or not killed_its_workers(error):
            return task.finish(future.result())
        if task.alone:
            return task.finish(failure(error))
        self.suspects += task.parts or [task]
        return []

    def _drawn(self, source: str, repeat: int, outcome: Trial | Row) -> list[Row]:
        methods, rows = self.wanted[source][repeat], []
        if isinstance(outcome, Trial):
            shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(outcome.drawn))
            for method in methods:
                self.batches[source, method, shapes].append(outcome)
        else:
            rows = [_named(source, method, repeat, outcome) for method in methods]
        self.undrawn[source] -= 1
        self._submit_full_batches()
        return rows

    def _submit_full_batches(self) -> None:
        hardware = self.workers.hardware
        for place, trials in list(self.batches.items()):
            source, method, _ = place
            size = self.methods[method].batch_size(trials[0], len(self.wanted[source]), hardware)
            if len(trials) >= size or not self.undrawn[source]:
                del self.batches[place]
                parts = tuple(self._scoring(source, method, [trial], size) for trial in trials)
                self._submit(self._scoring(source, method, trials, size)._replace(parts=parts))

    def _scoring(self, source: str, method: str, trials: list[Trial], size: int) -> Task:
        arguments = self.sent[method], trials, self.level, size
        repeats = [trial.repeat for trial in trials]
        return Task(score, arguments, functools.partial(_scored, source, method, repeats))


def _scored(source: str, method: str, repeats: list[int], outcome: list[Row] | Row) -> list[Row]:
    rows = outcome if isinstance(outcome, list) else [outcome] * len(repeats)
    return [_named(source, method, *pair) for pair in zip(repeats, rows, strict=True)]


def _named(source: str, method: str, repeat: int, row: Row) -> Row:
    return {"source": source, "method": method, "repeat": repeat} | row
