"""`jax.jit` for jgp's own functions: in the background, remembered on disk, and bounded.

A call on concrete values runs a program that is compiled ahead, by another thread, so the wait can
be shown and interrupted. A call under a transformation is an ordinary `jax.jit`.
"""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jgp.runtime import cache
from jgp.runtime.background import noting_interrupts
from jgp.runtime.batching import batch_memory
from jgp.runtime.forks import require_threads
from jgp.runtime.loops import compiling_notice, rehearsing
from jgp.runtime.precision import is_transformed
from jgp.runtime.programs import Program, kept

T = TypeVar("T")

# XLA uses half of an AVX-512 register unless asked. Other processors ignore this.
WIDE: dict[str, object] = {"xla_cpu_prefer_vector_width": 512}
# Programs compile side by side already, and one that is cut into parts costs more in all.
WHOLE: dict[str, object] = {"xla_cpu_parallel_codegen_split_count": 1}
# The older code generator takes half the time, and is as good for all but sums along rows.
PLAIN = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
UNOPTIMISED = {"xla_backend_optimization_level": 0}

_unrehearsed: ContextVar[list[tuple[Callable[[], object], PyTree]]] = ContextVar("unrehearsed")


class Jitted:
    """A pure function of pytrees, and of the hashable arguments that are named `static`."""

    def __init__(
        self, function: Callable, static: tuple[str, ...] = (), *, options: dict[str, object]
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static, self.options = function, static, options
        self.signature = inspect.signature(function)

    def __reduce__(self) -> str | tuple:
        """For `cache.describe`: its place in jgp's source, which is all that it depends on."""
        module, name = self.function.__module__, self.function.__qualname__
        if not module.startswith("jgp.") or "<locals>" in name:
            raise pickle.PicklingError(f"{name} is not known by its name.")
        line = inspect.unwrap(self.function).__code__.co_firstlineno
        return tuple, ((module, name, line, self.options),)

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.bound(*args, **kwargs)()

    def bound(self, *args: PyTree, **kwargs: PyTree) -> Callable[[], PyTree]:
        """The call, compiled but not yet made."""
        require_threads()
        arguments = dict(self.signature.bind(*args, **kwargs).arguments)
        static = {name: arguments.pop(name) for name in self.static}
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = self, tuple(static.values()), structure, shapes, _settings()

        def flat(*leaves: PyTree) -> PyTree:
            call = inspect.BoundArguments(
                self.signature, static | jax.tree.unflatten(structure, leaves)
            )
            return self.function(*call.args, **call.kwargs)

        flat.__name__ = self.function.__name__
        program = kept.get(key, lambda: Program(flat, key, shapes, self.options))
        by_jax = is_transformed(leaves) or _is_unusual(leaves)
        return functools.partial(program.jitted if by_jax else _ready(program), *leaves)


hot_jit = functools.partial(Jitted, options=WHOLE | WIDE | PLAIN)
"""For the loops that take most of the time."""

wide_jit = functools.partial(Jitted, options=WHOLE | WIDE)
"""For hot code that reduces long rows, as quantiles and drawn functions do."""

cold_jit = functools.partial(Jitted, options=WHOLE | UNOPTIMISED | PLAIN)
"""For code that takes longer to optimise than it will ever run. It is about five times slower."""


def ahead(work: Callable[[], T], own: PyTree = None) -> T:
    """Do the work. If it has to compile, first begin all that it will need, side by side.

    For that it is rehearsed: compiled functions give zeros, and loops run once. The user's code is
    not ready for zeros, so there is no rehearsal if `own` holds any.
    """
    token = _unrehearsed.set([(work, own)])
    try:
        return work()
    finally:
        _unrehearsed.reset(token)


def _ready(program: Program) -> Callable[..., PyTree]:
    """The program once it can run. In a rehearsal it is only begun, and gives zeros."""
    if rehearsing.get():
        program.begin(lambda: None)
        return program.zeros
    if not program.is_ready:
        with noting_interrupts(), contextlib.ExitStack() as stack:
            program.begin(lambda: stack.enter_context(compiling_notice()))
            if (plan := _unrehearsed.get([])) and not program.is_ready:
                _rehearse(*plan.pop())
            program.wait()
    return program.run


def _rehearse(work: Callable[[], object], own: PyTree) -> None:
    token = rehearsing.set(True)
    try:
        # The real call raises an error again, if it is real.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            if cache.describe(own):
                work()
    finally:
        rehearsing.reset(token)


def _settings() -> tuple:
    """Those that a caller may change between two calls, and that change what is traced."""
    random = jax.threefry_partitionable.value, jax.default_prng_impl.value
    return jax.enable_x64.value, batch_memory.value, jax.default_matmul_precision.value, random


def _is_unusual(leaves: list[object]) -> bool:
    """Whether the caller is debugging or has chosen a device, which is left to JAX."""
    eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    debugging = eager or jax.debug_nans.value or jax.debug_infs.value
    placed = jax.local_device_count() > 1 or jax.default_backend() != "cpu"
    placed = placed and any(getattr(leaf, "committed", False) for leaf in leaves)
    placed = placed or not jax.sharding.get_abstract_mesh().empty
    return debugging or placed or jax.default_device.value is not None
