"""Models, inferences and arrays as JSON values, and back, without running anything from a file."""

import base64
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jgp import inference, kernels, model, priors
from jgp.inputs import kinds
from jgp.runtime.errors import InputError

CLASSES = {
    f"{layer.__name__.removeprefix('jgp.')}.{name}": getattr(layer, name)
    for layer in (priors, kernels, model, inference)
    for name in layer.__all__
    if dataclasses.is_dataclass(getattr(layer, name)) and name != "Posterior"
}
"""The only classes that a file can name. Their names and their fields' are part of the format."""

CLASSES |= {
    f"inputs.{cls.__name__}": cls
    for cls in (kinds.Range, kinds.Log, kinds.Integer, kinds.Category, kinds.Distribution)
}
CLASSES |= {f"inputs.{cls.__name__}": cls for cls in (kinds.PlacedCategory, kinds.Fidelity)}

_NAMES = {cls: name for name, cls in CLASSES.items()}
MOST_LISTED = 100_000  # numbers of an array as text. More are packed as bytes.
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


class NewerFormat(InputError):
    """A file names something that this version of jgp does not have."""


def encode(value: object, parts: dict[str, object]) -> object:
    """A JSON value. What the user defined is added to `parts`, and only its name is stored."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [encode(entry, parts) for entry in value]
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.size > MOST_LISTED and array.dtype.kind == "f":
            packed = base64.b64encode(array.astype("<f8").tobytes()).decode()
            return {"packed": packed, "shape": array.shape}
        entries = [one if math.isfinite(one) else str(one) for one in array.ravel().tolist()]
        return {"array": entries, "shape": array.shape, "dtype": _DTYPES[array.dtype.kind]}
    if type(value) in _NAMES:
        fields = {name: encode(getattr(value, name), parts) for name in _arguments(type(value))}
        return {"class": _NAMES[type(value)], "fields": fields}
    name = stem = getattr(value, "__name__", type(value).__name__).strip("<>")
    while parts.setdefault(name, value) is not value:
        name = f"{stem}_{len(parts) + 1}"
    return {"part": name}


def decode(value: object, parts: Mapping[str, object], placed: bool = False) -> object:
    """The inverse of `encode`. A field that the file lacks takes its default.

    If `placed`, the file is from before a level that is a number stood for itself beside text.
    """
    if isinstance(value, list):
        return tuple(decode(entry, parts, placed) for entry in value)
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "array" in value:
        dtype = _DTYPES[value["dtype"][0]]
        return np.array(value["array"], dtype).reshape(value["shape"])
    if "packed" in value:
        return np.frombuffer(base64.b64decode(value["packed"]), "<f8").reshape(value["shape"])
    if "part" in value:
        return parts[value["part"]]
    name, fields = value["class"], value["fields"]
    if name not in CLASSES:
        raise NewerFormat(f"the class {name}")
    for field in sorted(set(fields) - set(_arguments(CLASSES[name]))):
        raise NewerFormat(f"the field {field} of {name}")
    is_placed = placed and CLASSES[name] is kinds.Category
    make: Callable = kinds.PlacedCategory.where_needed if is_placed else CLASSES[name]
    return make(**{field: decode(entry, parts, placed) for field, entry in fields.items()})


def _arguments(cls: type[object]) -> list[str]:
    return [name for name in inspect.signature(cls.__init__).parameters if name[0] != "_"][1:]
