"""How a function's bytecode uses the values that it names."""

import collections
import dis
import inspect
import types
from collections.abc import Iterator
from typing import Literal, NamedTuple

_ATTRIBUTE = {"LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR", "DELETE_ATTR"}
_ITEM = {"BINARY_SUBSCR", "STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE", "[]"}
_CONSTANT = {"LOAD_CONST", "LOAD_SMALL_INT"}
_NAME = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_FAST_BORROW"}
_UNPACKING = {"DICT_MERGE", "DICT_UPDATE", "LIST_EXTEND", "UNPACK_SEQUENCE", "GET_ITER"}
_CHANGING_METHODS = {
    *("append", "extend", "insert", "remove", "pop", "clear", "sort", "reverse"),
    *("update", "setdefault", "popitem", "move_to_end", "add", "discard", "__setitem__"),
}

_Start = tuple[int | None, int | None] | int | None


class Key(NamedTuple):
    """A constant subscript. In a path, a string is an attribute."""

    value: object


class Use(NamedTuple):
    """`table["rate"].append(x)` writes to the name `table` along the path Key("rate"), "append".

    A value is passed when other code gets the thing itself, and so could write to it.
    """

    name: str
    is_global: bool
    path: tuple[str | Key, ...]
    action: Literal["read", "write", "pass"]
    first: bool = False  # whether it is passed as a call's first argument


class _Step(NamedTuple):
    operation: str
    value: str  # a name, or else a constant that is only compared
    # In the source. All steps of `a[i].b(c)` but `i` and `c` share it with `a`.
    start: _Start


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """With those of inner functions in their places."""
    for step in dis.get_instructions(code):
        yield from instructions(step.argval) if inspect.iscode(step.argval) else [step]


def uses(code: types.CodeType) -> Iterator[Use]:
    """Each use of a name. A local that is assigned once, from a name, stands for that name."""
    steps = _steps(code)
    stores = collections.Counter(
        step.value for step in steps if step.operation in ("STORE_FAST", "STORE_DEREF")
    )
    written = {step.start for step in steps if _writes(step)}
    last = {step.start: index for index, step in enumerate(steps)}
    aliases: dict[str, Use] = {}
    for index, (operation, name, start) in enumerate(steps):
        if operation == "STORE_GLOBAL" or (operation == "STORE_DEREF" and name in code.co_freevars):
            yield Use(name, operation == "STORE_GLOBAL", (), "write")
        if operation not in _NAME:
            continue
        use = Use(name, operation == "LOAD_GLOBAL", (), "read")
        path, end = _path(steps, index + 1)
        use = use if use.is_global else aliases.get(name, use)
        use, after = use._replace(path=use.path + path), steps[end]
        if start in written or any(map(_writes, steps[index:end])):
            yield use._replace(action="write")
        elif after.operation == "STORE_FAST" and stores[after.value] == 1:
            aliases[after.value] = use
        elif last[start] >= end or after.operation in _UNPACKING:
            yield use
        else:
            yield use._replace(action="pass", first=last[steps[index - 1].start] > index)


def _steps(code: types.CodeType) -> list[_Step]:
    """The instructions, without what differs among versions of Python."""
    steps = []
    for step in instructions(code):
        start: _Start = step.positions and (step.positions.lineno, step.positions.col_offset)
        if "FAST" in step.opname and isinstance(step.argval, tuple):  # two instructions in one
            first, second = (
                f"{half.split('_')[-1]}_FAST" for half in step.opname.split("_FAST")[:2]
            )
            steps += [_Step(first, step.argval[0], start), _Step(second, step.argval[1], None)]
        elif step.opname not in ("EXTENDED_ARG", "COPY", "NOP"):
            steps.append(_Step("[]" if step.argrepr == "[]" else step.opname, step.argval, start))
    # The second of such a pair has no start, so it takes that of the next access with no name.
    named, unnamed = {step.start for step in steps if step.operation in _NAME}, None
    for index, (operation, value, start) in reversed(list(enumerate(steps))):
        if operation in _ATTRIBUTE | _ITEM and start not in named:
            unnamed = start
        elif operation in _NAME and start is None:
            steps[index], unnamed = _Step(operation, value, unnamed or index), None
    return steps


def _path(steps: list[_Step], index: int) -> tuple[tuple[str | Key, ...], int]:
    """The attributes and constant subscripts from this step on, and the step that follows them."""
    path: list[str | Key] = []
    while index + 1 < len(steps):
        first, second = steps[index : index + 2]
        if first.operation in _ATTRIBUTE and first.value == "get" and second.operation in _CONSTANT:
            return (*path, Key(second.value)), index + 1
        if first.operation in _ATTRIBUTE:
            path, index = [*path, first.value], index + 1
        elif first.operation in _CONSTANT and second.operation in _ITEM - {"STORE_SLICE"}:
            path, index = [*path, Key(first.value)], index + 2
        else:
            break
    return tuple(path), index


def _writes(step: _Step) -> bool:
    if step.operation.startswith(("STORE", "DELETE")):
        return step.operation in _ATTRIBUTE | _ITEM
    return step.operation in _ATTRIBUTE and step.value in _CHANGING_METHODS
