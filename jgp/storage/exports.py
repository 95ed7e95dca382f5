"""A `Graph` as a file that runs without jgp: an ONNX model, or Python that needs only NumPy."""

import base64
import json
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jgp
from jgp.storage.graph import INPUT, Graph, Step

Level = str | int | float


class Description(NamedTuple):
    """What a file says of itself. Its text is only ever written as data.

    Attributes:
        levels: for each category by name, its levels, and the number that stands for each.
        bounds: of each input.
        error: each output's RMS distance from the emulator's mean.
        is_single: whether the result is a vector, or else has a column for each output.
    """

    input_names: Sequence[str]
    output_names: Sequence[str]
    levels: dict[str, list[tuple[Level, float]]]
    bounds: list[list[float]]
    error: list[float]
    is_single: bool


OPSET = 18


def as_onnx(graph: Graph, description: Description) -> bytes:
    try:
        from onnx import NodeProto, TensorProto, helper, numpy_helper
    except ImportError:
        raise ImportError("This needs the package onnx: pip install 'jgp[onnx]'.") from None

    def node(step: Step, output: str) -> NodeProto:
        made = helper.make_node(step.operation, step.inputs, [output])
        for name, value in step.attributes.items():
            own = helper.np_dtype_to_tensor_dtype(value) if isinstance(value, np.dtype) else value
            made.attribute.append(helper.make_attribute(name, own))
        return made

    nodes = [*(node(step, step.output) for step in graph.steps[:-1]), node(graph.steps[-1], "y")]
    outputs = [] if description.is_single else [len(description.output_names)]
    x, y = (
        helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["points", *shape])
        for name, shape in ((INPUT, [len(description.input_names)]), ("y", outputs))
    )
    constants = [numpy_helper.from_array(value, name) for name, value in graph.constants.items()]
    model = helper.make_model_gen_version(
        helper.make_graph(nodes, "surrogate", [x], [y], constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="jgp",
        producer_version=jgp.__version__,
    )
    fields = {name: json.dumps(value) for name, value in description._asdict().items()}
    del fields["is_single"]
    helper.set_model_props(model, fields)
    return model.SerializeToString()


_OPERATORS = {"Add": "+", "Sub": "-", "Mul": "*", "Div": "/", "Pow": "**", "And": "&", "Or": "|"}
_OPERATORS |= {"Less": "<", "LessOrEqual": "<=", "Greater": ">", "GreaterOrEqual": ">="}
_FORMS = {
    **{name: f"{{0}} {operator} {{1}}" for name, operator in _OPERATORS.items()},
    **{
        f"Reduce{name.title()}": f"{{0}}.{name}(tuple({{1}}))"
        for name in ("sum", "prod", "max", "min")
    },
    "Neg": "-{0}",
    "Not": "~{0}",
    "Identity": "{0}",
    "Max": "np.maximum({all})",
    "Min": "np.minimum({all})",
    "Cast": "{0}.astype('{to}')",
    "Gather": "np.take({all}, axis={axis})",
    "Concat": "np.concatenate([{all}], axis=1)",
    "Einsum": "np.einsum('{equation}', {all})",
}
"""Any other operation is NumPy's function of the same name."""

_PYTHON = '''\
"""An emulator's mean, as jgp {version} exported it. Call `predict`. It needs only NumPy."""

import base64

import numpy as np

INPUT_NAMES = {input_names!a}
OUTPUT_NAMES = {output_names!a}
# For each category, its levels, and the number that stands for each in an array of numbers.
LEVELS = {levels!a}
# The range of each input. Far outside it the surrogate levels off, and is not to be trusted.
BOUNDS = {bounds!a}
# Each output's root mean square distance from the emulator's mean, over those ranges.
ERROR = {error!a}


def predict(x):
    """The mean at each row of x: an array, or a dict or DataFrame with INPUT_NAMES as columns."""
    if hasattr(x, "keys"):
        columns = [np.atleast_1d(x[name]) for name in INPUT_NAMES]
    else:
        cells = np.asarray(x, object if LEVELS else float)
        if cells.ndim < 2:
            cells = cells.reshape((-1, 1) if len(INPUT_NAMES) == 1 else (1, -1))
        if cells.shape[1:] != (len(INPUT_NAMES),):
            raise ValueError(f"x has shape {{np.shape(x)}}, but the inputs are {{INPUT_NAMES}}.")
        columns = cells.T
    points = np.column_stack([_numbers(*pair) for pair in zip(INPUT_NAMES, columns)])
    if len(points) == 0 or not np.isfinite(points).all():
        raise ValueError("x must have some rows, and only finite numbers.")
    with np.errstate(all="ignore"):  # Both sides of each choice are worked out.
        return np.concatenate([_mean(points[i : i + 256]) for i in range(0, len(points), 256)])


def _numbers(name, column):
    if name not in LEVELS:
        return np.asarray(column, float)
    numbers = {{number: number for _, number in LEVELS[name]}}
    numbers.update(LEVELS[name])
    try:
        return np.array([numbers[cell] for cell in column], float)
    except KeyError as error:
        raise ValueError(f"{{name}} has no level {{error}}.") from None


def _mean(x):
{steps}


def _array(dtype, shape, text):
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape)


{constants}
'''


def as_python(graph: Graph, description: Description) -> bytes:
    last_use = {name: step.output for step in graph.steps for name in step.inputs}
    lines = []
    for step in graph.steps:
        form = _FORMS.get(step.operation, f"np.{step.operation.lower()}({{all}})")
        value = form.format(*step.inputs, all=", ".join(step.inputs), **step.attributes)
        done = [one for one in dict.fromkeys(step.inputs) if last_use[one] == step.output]
        done = [one for one in done if one not in graph.constants]
        lines += [f"{step.output} = {value}", *[f"del {', '.join(done)}"] * bool(done)]
    steps = textwrap.indent("\n".join([*lines, f"return {graph.steps[-1].output}"]), "    ")
    constants = "\n".join(f"{name} = {_literal(value)}" for name, value in graph.constants.items())
    # JSON leaves only Python's own types, whose repr is a literal.
    fields = json.loads(json.dumps(description._asdict())) | {
        "steps": steps,
        "constants": constants,
    }
    return _PYTHON.format(version=jgp.__version__, **fields).encode("ascii")


def _literal(array: np.ndarray) -> str:
    if array.size <= 16 and np.isfinite(array).all():
        return f"np.array({array.tolist()})"
    dtype = array.dtype.newbyteorder("<")
    text = base64.b64encode(array.astype(dtype).tobytes()).decode()
    return f"_array({dtype.str!r}, {array.shape}, {text!r})"
