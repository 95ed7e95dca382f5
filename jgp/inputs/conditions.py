"""A condition between inputs: text that is parsed into a tree of arithmetic, and never run."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.inputs.description import Kinds
from jgp.inputs.kinds import Category
from jgp.runtime.errors import InputError
from jgp.runtime.precision import library_for

Points: TypeAlias = Float[np.ndarray | Array, "*m d"]
Values: TypeAlias = Float[np.ndarray | Array, "*m"]

MOST_CHARACTERS = 2000
ROUNDING = 1e-12  # of the larger side, so that 0.1 + 0.2 <= 0.3 holds

_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
_FUNCTIONS = "abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan"
_OF_SEVERAL = {"min": "minimum", "max": "maximum"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_COMPARISONS |= {ast.NotEq: "!="}
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


class Term(NamedTuple):
    """An array function's name, a comparison, "and" or "or", with its operands.

    An operand is a term, an input's place (an int), or a number (a float).
    """

    operation: str
    operands: tuple["Term | int | float", ...]


def parse(text: str, names: tuple[str, ...], kinds: Kinds) -> Term:
    """A name that is not a plain word goes between backticks, as in pandas."""
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A condition is text such as 'a + b <= 1', of at most {MOST_CHARACTERS} characters, "
            f"not {text!r:.80}."
        )
    places = {name: index for index, name in enumerate(names)}

    def as_word(name: str) -> str:
        if name not in places:
            raise InputError(f"it names {name!r}, but the inputs are {list(names)}")
        places[word := f"_input_{places[name]}"] = places[name]
        return word

    try:
        plain = re.sub(r"`([^`]*)`", lambda match: as_word(match[1]), text).strip()
        term = _Parser(places, kinds, names).condition(ast.parse(plain, mode="eval").body)
    except InputError as error:
        raise InputError(f"The condition {text!r} cannot be used: {error}.") from None
    except (MemoryError, OverflowError, RecursionError, SyntaxError, ValueError):
        raise InputError(
            f"The condition {text!r} cannot be read. Write it as in 'a + 2 * b**2 <= 1', with "
            "backticks around any name that is not a plain word."
        ) from None
    if not set(inputs_of(term)):
        raise InputError(f"The condition {text!r} names no input.")
    return term


def inputs_of(term: Term | int | float) -> Iterator[int]:
    if isinstance(term, Term):
        for operand in term.operands:
            yield from inputs_of(operand)
    elif isinstance(term, int):
        yield term


def holds(term: Term, x: Points) -> Bool[np.ndarray | Array, "*m"]:
    """Where a side is not a number, as with the root of a negative value, it does not hold."""
    if term.operation in ("and", "or"):
        join = operator.and_ if term.operation == "and" else operator.or_
        return functools.reduce(join, (holds(one, x) for one in _terms(term)))
    with np.errstate(all="ignore"):
        left, right = (_value(one, x) for one in term.operands)
        slack = ROUNDING * library_for(x).minimum(abs(left), abs(right))
        excess = left - right + 0 * x[..., 0]
        tests: dict[str, Callable[[], Bool[np.ndarray | Array, "*m"]]] = {
            "<": lambda: excess < -slack,
            "<=": lambda: excess <= slack,
            ">": lambda: excess > slack,
            ">=": lambda: excess >= -slack,
            "==": lambda: abs(excess) <= slack,
            "!=": lambda: abs(excess) > slack,
        }
        return tests[term.operation]()


def _terms(term: Term) -> list[Term]:
    return [one for one in term.operands if isinstance(one, Term)]


def _value(term: Term | int | float, x: Points) -> Values:
    if isinstance(term, Term):
        operands = (_value(one, x) for one in term.operands)
        return getattr(library_for(x), term.operation)(*operands)
    return x[..., term] if isinstance(term, int) else np.asarray(term)


class _Parser(NamedTuple):
    places: dict[str, int]
    kinds: Kinds
    names: tuple[str, ...]

    def condition(self, node: ast.expr, negated: bool = False) -> Term:
        """A `not` is carried down to the comparisons, by De Morgan's laws."""
        match node:
            case ast.UnaryOp(ast.Not(), inner):
                return self.condition(inner, not negated)
            case ast.BoolOp(join, parts):
                word = "and" if isinstance(join, ast.And) != negated else "or"
                return Term(word, tuple(self.condition(part, negated) for part in parts))
            case ast.Compare(first, signs, rest) if all(type(s) in _COMPARISONS for s in signs):
                words = (_COMPARISONS[type(sign)] for sign in signs)
                each = (
                    Term(_OPPOSITES[word] if negated else word, self.sides(word, left, right))
                    for word, left, right in zip(words, [first, *rest], rest, strict=False)
                )
                return Term("or" if negated else "and", tuple(each))
        raise InputError(
            f"{ast.unparse(node)!r} is not a comparison by <, <=, >, >=, == or !=. Join "
            "comparisons by 'and', 'or' and 'not'"
        )

    def sides(self, sign: str, left: ast.expr, right: ast.expr) -> tuple[Term | int | float, ...]:
        for name, level in (left, right), (right, left):
            place = self.places.get(name.id) if isinstance(name, ast.Name) else None
            if place is None or not isinstance(kind := self.kinds[place], Category):
                continue
            if sign in ("==", "!=") and isinstance(level, ast.Constant):
                for own, label, number in zip(kind.levels, kind.labels, kind.numbers, strict=True):
                    if level.value in (own, label):
                        return place, float(number)
                raise InputError(f"{self.names[place]} has the levels {list(kind.levels)}")
        return self.number(left), self.number(right)

    def number(self, node: ast.expr) -> Term | int | float:
        match node:
            case ast.Constant(int(value) | float(value)):
                return float(value)
            case ast.Name(name) if name in self.places:
                kind = self.kinds[place := self.places[name]]
                if isinstance(kind, Category) and np.isnan(kind.labels).any():
                    own = self.names[place]
                    raise InputError(f"{own} is a category. Write {own} == {kind.levels[0]!r}")
                return place
            case ast.Name("pi"):
                return math.pi
            case ast.Name(name):
                raise InputError(f"it names {name!r}, but the inputs are {list(self.names)}")
            case ast.UnaryOp(sign, inner) if type(sign) in _ARITHMETIC:
                return Term(_ARITHMETIC[type(sign)], (self.number(inner),))
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return Term(_ARITHMETIC[type(sign)], (self.number(left), self.number(right)))
            case ast.Call(ast.Name(name), [inner], []) if name in _FUNCTIONS:
                return Term(name, (self.number(inner),))
            case ast.Call(ast.Name(name), [_, _, *_] as parts, []) if name in _OF_SEVERAL:
                each = map(self.number, parts)
                return functools.reduce(lambda *pair: Term(_OF_SEVERAL[name], pair), each)
        raise InputError(
            f"{ast.unparse(node)!r} is not made of inputs, numbers, pi, + - * / ** % and the "
            f"functions {', '.join([*_FUNCTIONS, *_OF_SEVERAL])}"
        )
