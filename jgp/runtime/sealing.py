"""A call that stays in float64 however a program with x64 off transforms it.

`jax.enable_x64` governs tracing alone. JAX transposes, batches and lowers the traced program
later, under the caller's setting, and then rounds to float32 or fails. The primitive here hides
the program from those passes, and applies each of them itself with x64 on. So every rule
below has one form: transform the hidden program by JAX's own function, and seal the result.

tests/runtime/test_reliance.py shows the fault in JAX 0.10.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")

_sealed = Primitive("float64_call")
_sealed.multiple_results = True


def seal(compute: Callable[[], T]) -> T:
    """Call a function, which may close over tracers, as one float64 operation."""
    results: list[PyTree] = []

    def traced_leaves() -> list[Array]:
        results.extend(jax.tree.flatten(compute()))
        return [leaf for leaf in results[0] if isinstance(leaf, jax.core.Tracer)]

    with jax.enable_x64(True):
        closed = jax.make_jaxpr(traced_leaves)()
        program = closed.jaxpr
        outputs = iter(_sealed.bind(*map(jnp.asarray, closed.consts), program=program))
    leaves, structure = results
    return structure.unflatten(
        [next(outputs) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    )


def _run(program: Jaxpr, *arguments: Array) -> list[Array]:
    with jax.enable_x64(True):
        return jax.core.eval_jaxpr(program, arguments)


def _varying(program: Jaxpr, arguments: Sequence[PyTree], chosen: Sequence[bool]) -> Callable:
    """The program as a function of the chosen arguments."""

    def run(*varied: Array) -> list[Array]:
        new = iter(varied)
        merged = [next(new) if take else old for old, take in zip(arguments, chosen, strict=True)]
        return _run(program, *merged)

    return run


def _seal_all(compute: Callable[[], T]) -> T:
    """As `seal`, for JAX's own rules, which must get back nothing but arrays."""
    return seal(lambda: jax.tree.map(jnp.asarray, compute()))


def _jvp(primals: PyTree, tangents: PyTree, *, program: Jaxpr) -> tuple[list[PyTree], list[PyTree]]:
    moving = [type(tangent) is not ad.Zero for tangent in tangents]
    inexact = [jnp.issubdtype(cast(Array, one.aval).dtype, jnp.inexact) for one in program.outvars]

    def run(*varied: PyTree) -> tuple[list[PyTree], list[PyTree]]:
        outputs = _varying(program, primals, moving)(*varied)
        return _kept(outputs, inexact), outputs

    _, linear, outputs = seal(lambda: jax.linearize(run, *_kept(primals, moving), has_aux=True))
    changes = iter(_seal_all(lambda: linear(*_kept(tangents, moving))))
    return outputs, [
        next(changes) if real else ad.Zero(jax.typeof(output).to_tangent_aval())
        for output, real in zip(outputs, inexact, strict=True)
    ]


def _transpose(cotangents: PyTree, *arguments: PyTree, program: Jaxpr) -> list[PyTree]:
    linear = [ad.is_undefined_primal(argument) for argument in arguments]
    present = [type(cotangent) is not ad.Zero for cotangent in cotangents]

    def pull_back() -> PyTree:
        run = _varying(program, arguments, linear)
        shapes = [argument.aval for argument in _kept(arguments, linear)]
        transposed = jax.linear_transpose(lambda *varied: _kept(run(*varied), present), *shapes)
        return transposed(_kept(cotangents, present))

    pulled = iter(_seal_all(pull_back))
    return [next(pulled) if take else None for take in linear]


def _batch(arguments: PyTree, axes: PyTree, *, program: Jaxpr) -> tuple[list[Array], list[int]]:
    batched = jax.vmap(functools.partial(_run, program), tuple(axes))
    outputs = _seal_all(lambda: batched(*arguments))
    return outputs, [0] * len(outputs)


def _lower(context: PyTree, *arguments: PyTree, program: Jaxpr) -> PyTree:
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(_run, program))(context, *arguments)


def _kept(values: Sequence[PyTree], keep: Sequence[bool]) -> list[PyTree]:
    return [value for value, take in zip(values, keep, strict=True) if take]


_sealed.def_impl(lambda *arguments, program: _run(program, *arguments))
_sealed.def_abstract_eval(lambda *_, program: [output.aval for output in program.outvars])
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
batching.primitive_batchers[_sealed] = _batch
mlir.register_lowering(_sealed, _lower)
# JAX 0.12 would ask to expand some of the program's operations early, outside the seal.
_sealed.is_high = lambda *_, **__: False  # type: ignore[method-assign]
