"""The batched step: fit and predict many replicates in one compiled call, on every device."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jgp.emulator.defaults import adapted
from jgp.emulator.emulator import Emulator
from jgp.emulator.fitted import Options, Origin
from jgp.emulator.fitting import as_noise, infer, lanes
from jgp.inference import Inference
from jgp.inputs.description import Kinds
from jgp.model import Model
from jgp.runtime.batching import bucket, member, pad_rows
from jgp.runtime.checks import as_key
from jgp.runtime.compiling import hot_jit
from jgp.runtime.devices import across_devices, fill_devices
from jgp.runtime.precision import in_float64, library_for
from jgp.study.metrics import Forecast
from jgp.study.sources import Replicate
from jgp.study.workers import Hardware

Record = Callable[[Emulator], dict[str, ArrayLike]]

_accelerator = threading.Lock()  # one batch at a time keeps to the memory budget


@dataclasses.dataclass(eq=False)
class Step:
    """One method of emulation, as a pure function of a replicate."""

    model: Model
    inference: Inference
    components: int
    noise_variance: float | None
    record: Record | None
    limits: tuple[float, float] | None = None
    kinds: Kinds | None = None
    allow_failed: bool = False
    selection: int = 2  # in a ledger, the version of the rule that chooses among models

    def __call__(
        self,
        replicate: Replicate,
        key: PRNGKeyArray,
        level: float,
        padding: int | None = None,
        gradients: Float[Array, "n d"] | None = None,
    ) -> tuple:
        """The runs from row `padding` on are there only to fill the shape."""
        x, y, x_test, y_test, bounds = map(library_for(replicate).asarray, replicate)
        model = adapted(self.model, self.kinds, self.limits)
        origin = Origin(
            model,
            x,
            y,
            bounds,
            as_noise(self.noise_variance, None),
            None,
            padding,
            gradients=gradients,
        )
        options = Options(None, self.inference, self.components, None, None, None, *self._stated)
        emulator = Emulator._of(infer(origin, options, as_key(key), None, False))
        prediction = emulator.predict(x_test)
        scored = prediction.mean, prediction.interval(level), prediction.log_prob(y_test)
        recorded = {} if self.record is None else dict(self.record(emulator))
        return Forecast(*scored), emulator.diagnostics, recorded

    def batch_size(self, replicate: Replicate, count: int, hardware: Hardware) -> int:
        """The size of equal batches that share `count` replicates and fit a worker's memory."""
        (runs, inputs), tests = replicate.x.shape, len(replicate.x_test)
        square = bucket(runs) ** 2
        fitting = lanes(self.inference) * square * (8 + 4 * inputs)
        predicting = self.components * (square + 8 * tests) + tests * inputs
        return hardware.batch_size(count, 8 * (fitting + predicting))

    @in_float64
    def run(self, members: list[tuple], size: int, memory: int) -> tuple[list[PyTree], float]:
        """The outcome of each member, and the seconds on a device for each, compilation apart.

        The batch is padded to `size`, so that a short one needs no compilation of its own.
        """
        devices = jax.local_device_count()
        if self.model.self_check and size == devices == 1:
            # Its parts compile side by side, and only those that these runs need.
            start = time.perf_counter()
            return [jax.device_get(self(*members[0]))], time.perf_counter() - start
        size = fill_devices(size)
        stacked = jax.tree.map(lambda *leaves: pad_rows(np.stack(leaves), size), *members)
        call = _run.bound(self, memory, stacked)
        with contextlib.nullcontext() if jax.default_backend() == "cpu" else _accelerator:
            start = time.perf_counter()
            outcomes = jax.device_get(call())
            seconds = time.perf_counter() - start
        return [member(outcomes, index) for index in range(len(members))], seconds * devices / size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)

    @property
    def _signature(self) -> tuple:
        """Equal for equal methods, so that they share a compilation from one study to the next."""
        leaves, structure = jax.tree.flatten(self.model)
        values = tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
        return (
            structure,
            values,
            self.inference,
            self.components,
            self.noise_variance,
            self.record,
            self._stated,
        )

    @property
    def _stated(self) -> tuple[Kinds | None, tuple[float, float] | None, bool]:
        return self.kinds, self.limits, self.allow_failed


@functools.partial(hot_jit, static=("step", "memory"))
def _run(step: Step, memory: int, members: tuple) -> PyTree:
    return across_devices(lambda own: step(*own), members, memory)
