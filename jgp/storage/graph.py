"""A JAX function of one point as a list of ONNX's operations on many points.

Whatever does not depend on the point is worked out now. Every other value gains a leading axis of
points, and has a name.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from jgp.runtime.errors import InputError

INPUT = "x"
Attribute = int | str | list[int] | np.dtype


class Step(NamedTuple):
    operation: str
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute]


class Graph(NamedTuple):
    """Its last step gives the result."""

    constants: dict[str, np.ndarray]
    steps: list[Step]


class _Named(NamedTuple):
    """A value that depends on the point. Its shape leaves out the axis of points."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype


Value = _Named | np.ndarray

_ELEMENTWISE = {
    **{name: name.title() for name in ("add", "sub", "mul", "div", "neg", "abs", "sign", "pow")},
    **{name: name.title() for name in ("exp", "log", "sqrt", "tanh", "sin", "cos", "floor")},
    **{name: name.title() for name in ("max", "min", "and", "or", "not", "round")},
    **{"lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual", "eq": "Equal"},
}
_REDUCTIONS = {f"reduce_{name}": f"Reduce{name.title()}" for name in ("sum", "prod", "max", "min")}
# These only move the entries of their first operand about, or of all their operands.
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice", "gather"}
_MOVES |= {"rev", "split", "unstack", "tile", "copy", "stop_gradient"}
_JOINS = {"concatenate", "stack"}


def _log1p(x: Array) -> Array:
    """Kahan's form, in which the rounding of 1 + x cancels."""
    rounded = 1 + x
    return jnp.where(rounded == 1, x, jnp.log(rounded) * x / (rounded - 1))


def _expm1(x: Array) -> Array:
    half = jnp.tanh(x / 2)
    return jnp.where(jnp.abs(x) < 1, 2 * half / (1 - half), jnp.exp(x) - 1)


def _interp(x: Array, knots: Array, heights: Array) -> Array:
    crossed = jnp.clip((x[..., None] - knots[:-1]) / jnp.diff(knots), 0.0, 1.0)
    return heights[0] + crossed @ jnp.diff(heights)


# What ONNX lacks, in terms of what it has.
_COMPOSITE: dict[str, Callable[..., Array]] = {
    "log1p": _log1p,
    "expm1": _expm1,
    "_interp": _interp,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "square": lambda x: x * x,
    "ne": lambda first, second: ~(first == second),
}


def graph_of(function: Callable[[Array], Array], inputs: int) -> Graph:
    """For a function from a vector to a vector."""
    builder, point = _Builder(), _Named(INPUT, (inputs,), np.dtype(float))
    (result,) = builder.call(function, point)
    builder.add("Identity", [builder.varying(result)], result.shape)
    return Graph(builder.constants, builder.steps)


class _Builder:
    def __init__(self) -> None:
        self.constants: dict[str, np.ndarray] = {}
        self.steps: list[Step] = []
        self.known: dict[tuple, str] = {}

    def add(
        self,
        operation: str,
        inputs: Sequence[Value],
        shape: tuple[int, ...],
        dtype: np.dtype | None = None,
        **attributes: Attribute,
    ) -> _Named:
        name = f"v{len(self.steps)}"
        self.steps.append(Step(operation, tuple(map(self.name, inputs)), name, attributes))
        return _Named(name, shape, inputs[0].dtype if dtype is None else dtype)

    def name(self, value: Value) -> str:
        if isinstance(value, _Named):
            return value.name
        content = value.dtype, value.shape, value.tobytes()
        name = self.known.setdefault(content, f"c{len(self.known)}")
        self.constants[name] = value
        return name

    def reshaped(self, value: _Named, shape: tuple[int, ...]) -> _Named:
        if value.shape == shape:
            return value
        return self.add("Reshape", [value, np.array([-1, *shape])], shape)

    def varying(self, value: Value) -> _Named:
        """A constant, repeated for each point."""
        if isinstance(value, _Named):
            return value
        first = self.add("Gather", [_Named(INPUT, (), np.dtype(float)), np.array(0)], (), axis=1)
        first = self.reshaped(first, (1,) * value.ndim)
        always = self.add("Equal", [first, first], first.shape)
        return self.add("Where", [always, value, value], value.shape, value.dtype)

    def call(self, function: Callable[..., Array], *arguments: Value) -> list[Value]:
        shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in arguments]
        return self.run(jax.make_jaxpr(function)(*shapes), arguments)

    def run(self, program: ClosedJaxpr | Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= dict(zip(jaxpr.constvars, map(np.asarray, constants), strict=True))

        def read(atom: Literal | Var) -> Value:
            return (
                values[atom] if isinstance(atom, Var) else np.asarray(atom.val, _type(atom).dtype)
            )

        for equation in jaxpr.eqns:
            results = self.translate(equation, list(map(read, equation.invars)))
            values |= dict(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def translate(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, parameters = equation.primitive.name, equation.params
        varies = [isinstance(one, _Named) for one in operands]
        if not any(varies):
            return _applied(equation, operands)
        if composite := _COMPOSITE.get(name) or _COMPOSITE.get(parameters.get("name", "")):
            return self.call(composite, *operands)
        if name == "scan":
            return self.unrolled(equation, operands)
        if name in ("jit", "custom_jvp_call"):
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
        if name in _JOINS or (name in _MOVES and not any(varies[1:])):
            return self.moved(equation, operands, len(operands) if name in _JOINS else 1)
        return [self.computed(equation, operands)]

    def computed(self, equation: JaxprEqn, operands: list[Value]) -> Value:
        name, parameters = equation.primitive.name, equation.params
        result = _type(equation.outvars[0])
        shape, dtype, first = result.shape, result.dtype, operands[0]
        if name == "convert_element_type":
            return (
                first
                if first.dtype == dtype
                else self.add("Cast", operands, shape, dtype, to=dtype)
            )
        if name in _REDUCTIONS:
            axes = np.array(parameters["axes"]) + 1
            return self.add(_REDUCTIONS[name], [first, axes], shape, keepdims=0)
        if name == "dot_general":
            formula = _formula(parameters["dimension_numbers"], *operands)
            return self.add("Einsum", operands, shape, equation=formula)
        if name == "gather" and _takes_rows(equation, first):
            rows = self.reshaped(self.varying(operands[1]), operands[1].shape[:-1])
            return self.add("Gather", [first, rows], shape, axis=0)
        if name == "integer_pow":
            name, operands = "pow", [first, np.array(parameters["y"], dtype)]
        # A number would otherwise line its points up with another operand's last axis.
        operands = [
            self.reshaped(one, one.shape or (1,) * len(shape)) if isinstance(one, _Named) else one
            for one in operands
        ]
        if name == "select_n" and first.dtype == bool:
            return self.add("Where", [operands[0], operands[2], operands[1]], shape, dtype)
        if name in _ELEMENTWISE:
            return self.add(_ELEMENTWISE[name], operands, shape, dtype)
        raise InputError(
            f"This surrogate cannot be exported, since its trend or its inputs use JAX's {name!r}."
        )

    def moved(self, equation: JaxprEqn, operands: list[Value], count: int) -> list[Value]:
        """The operation itself tells where entries go, when it is applied to their numbers."""
        sizes = [math.prod(one.shape) for one in operands[:count]]
        numbers = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        numbered = [own.reshape(one.shape) for own, one in zip(numbers, operands, strict=False)]
        flat = [
            self.reshaped(self.varying(one), (n,)) for one, n in zip(operands, sizes, strict=False)
        ]
        source = flat[0] if count == 1 else self.add("Concat", flat, (sum(sizes),), axis=1)
        return [self.picked(source, own) for own in _applied(equation, numbered + operands[count:])]

    def picked(self, flat: _Named, places: np.ndarray) -> _Named:
        if np.array_equal(places.ravel(), np.arange(flat.shape[0])):
            return self.reshaped(flat, places.shape)
        return self.add("Gather", [flat, places], places.shape, axis=1)

    def unrolled(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        body = equation.params["jaxpr"]
        jaxpr = getattr(body, "jaxpr", body)
        # What is scanned has one more axis outside the loop than inside it.
        fixed, carried = (
            sum(own.aval.shape == whole.aval.shape for own, whole in zip(*pair, strict=True))
            for pair in ((jaxpr.invars, equation.invars), (jaxpr.outvars, equation.outvars))
        )
        carry, turns = operands[fixed - carried : fixed], list[list[Value]]()
        direction = -1 if equation.params["reverse"] else 1
        for turn in range(equation.params["length"])[::direction]:
            own = [self.call(lambda one, at=turn: one[at], whole)[0] for whole in operands[fixed:]]
            results = self.run(body, [*operands[: fixed - carried], *carry, *own])
            carry, turns = results[:carried], [*turns, results[carried:]]
        each = zip(*turns[::direction], strict=True)
        return carry + [self.call(lambda *parts: jnp.stack(parts), *parts)[0] for parts in each]


def _type(atom: Literal | Var) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def _applied(equation: JaxprEqn, operands: Sequence[Value]) -> list[np.ndarray]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(map(np.asarray, results if primitive.multiple_results else [results]))


def _takes_rows(equation: JaxprEqn, table: Value) -> bool:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    whole = numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
    return whole and sizes[1:] == table.shape[1:] and not isinstance(table, _Named)


def _formula(numbers: tuple, left: Value, right: Value) -> str:
    """`dot_general` for `einsum`, with p for the points."""
    letters = iter("abcdefghijklmno")
    first, second = ([next(letters) for _ in one.shape] for one in (left, right))
    for here, there in numbers:
        for mine, theirs in zip(here, there, strict=True):
            second[theirs] = first[mine]
    result = [first[axis] for axis in numbers[1][0]]
    result += [one for one in first + second if (one in first) != (one in second)]
    terms = [
        "p" * isinstance(one, _Named) + "".join(own)
        for one, own in ((left, first), (right, second))
    ]
    return f"{','.join(terms)}->p{''.join(result)}"
