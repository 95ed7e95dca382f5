"""One versioned file for an emulator: its method, its runs and its draws, as gzipped JSON."""

import functools
import gzip
import itertools
import json
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jgp
from jgp.runtime.errors import InputError, warn
from jgp.runtime.files import write_whole
from jgp.storage.encoding import NewerFormat, decode, encode

T = TypeVar("T")
Record = dict[str, Any]
"""The fields of one output, by name."""

FORMAT = "jgp-emulator"
VERSION = 6
MOST_BYTES = 2**31  # once unpacked

# What each version leaves unsaid. Version 1 dropped every exact repeat, stochastic or not.
_ABSENT: dict[int, dict[str, object]] = {1: {"padding": 0}, 2: {}, 3: {}, 4: {}, 5: {}, 6: {}}


class OtherParts(InputError):
    """The user's parts give another fit than the one that was saved."""


def write(path: str | os.PathLike, records: Sequence[Record]) -> None:
    """A file of these outputs, whole or not at all."""
    parts: dict[str, object] = {}
    outputs = [{name: encode(value, parts) for name, value in one.items()} for one in records]
    header = {"format": FORMAT, "version": VERSION, "written_by": f"jgp {jgp.__version__}"}
    document = {**header, "parts": list(parts), "outputs": outputs}
    text = json.dumps(document, allow_nan=False).encode()
    if len(text) > MOST_BYTES:
        raise InputError(f"This emulator needs {len(text) / 1e9:.1f} GB, too much for one file.")
    write_whole(path, gzip.compress(text, 6 if len(text) < 2**24 else 1, mtime=0))
    if parts:
        warn(
            f"{path} holds no code, so it only names what you defined. "
            f"Open it with {_remedy(list(parts))}."
        )


def read(
    path: str | os.PathLike, parts: Mapping[str, object], restore: Callable[[list[Record], bool], T]
) -> T:
    """`restore(records, has_parts)`, with a record for each output.

    Its errors count as damage to the file.
    """
    document = _read(path)
    missing = [name for name in document["parts"] if name not in parts]
    if missing:
        raise InputError(
            f"{path} uses parts that were defined outside jgp: {', '.join(missing)}. "
            f"Open it in Python with {_remedy(document['parts'])}."
        )

    def record(fields: Record) -> Record:
        complete = _ABSENT[document["version"]] | fields
        placed = document["version"] < 5
        return {name: decode(value, parts, placed) for name, value in complete.items()}

    try:
        return restore([*map(record, document["outputs"])], bool(document["parts"]))
    except NewerFormat as error:
        raise InputError(f"{path} uses {error}, which this jgp lacks. Upgrade jgp.") from None
    except OtherParts as error:
        raise InputError(
            f"The parts given are not those that {path} was fitted with: {error}"
        ) from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        fault = "does not match the parts given" if document["parts"] else "is damaged"
        raise InputError(f"{path} {fault}: {type(error).__name__}: {error}") from error


def _read(path: str | os.PathLike) -> Record:
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            raise InputError(f"{path} is not a saved jgp emulator.")
        try:
            unpacked = functools.partial(gzip.GzipFile(fileobj=file).read, 2**24)
            text = b"".join(itertools.islice(iter(unpacked, b""), MOST_BYTES // 2**24))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is damaged or incomplete: {error}.") from None
    try:
        document = json.loads(text)
    except (RecursionError, ValueError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved jgp emulator.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, from {document.get('written_by')}, but jgp "
            f"{jgp.__version__} reads up to version {VERSION}. Upgrade jgp."
        )
    complete = all(isinstance(document.get(name), list) for name in ("parts", "outputs"))
    if version not in [*_ABSENT] or not complete or not document["outputs"]:
        raise InputError(f"{path} is damaged: its version or its contents are missing.")
    return document


def _remedy(names: list[str]) -> str:
    return "jgp.load(path, parts={" + ", ".join(f"{name!r}: ..." for name in names) + "})"
