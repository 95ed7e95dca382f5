"""Compiled code on disk, so that a second process starts warm.

JAX's own cache is a global setting, and is read only after tracing, which is a third of the wait.
An entry here holds machine code, so it is read only from a folder that no one else can write to.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import threading
import zlib
from importlib import metadata
from pathlib import Path
from types import NotImplementedType

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jaxtyping import PyTreeDef

from jgp.runtime.batching import memory_budget
from jgp.runtime.files import write_whole

MOST_BYTES = 2**29
LIBRARIES = ("jax", "jaxlib", "blackjax", "equinox", "numpy", "scipy")

_events = threading.local()


class _Describer(pickle.Pickler):
    """Refuses code of the user's own, which may change while its name stays."""

    def reducer_override(self, part: object) -> NotImplementedType:
        package = str(getattr(part, "__module__", "builtins")).partition(".")[0]
        if package not in ("jgp", "builtins", "copyreg", *LIBRARIES):
            raise pickle.PicklingError
        return NotImplemented


def describe(value: object) -> bytes | None:
    """Bytes that tell a value from all others in any process, unless it holds the user's code."""
    file = io.BytesIO()
    describer = _Describer(file)
    describer.fast = True  # Equal values are then written alike, whatever objects they share.
    try:
        describer.dump(value)
    except Exception:
        return None
    return file.getvalue()


def entry(description: bytes | None) -> Path | None:
    """Where the program that is so described belongs, if it may be kept."""
    if description is None or (folder := _folder()) is None:
        return None
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if name.startswith("jax_") and "cache" not in name and "log" not in name
    )
    context = repr(
        (_installation(), settings, memory_budget(), os.environ.get("XLA_FLAGS"))
    ).encode()
    return folder / f"{hashlib.sha256(context + description).hexdigest()}.program"


def read(path: Path | None, structure: PyTreeDef | None = None) -> Compiled | None:
    """The program, if it is there and whole. `structure` is its result's, if that was not kept."""
    if path is None:
        return None
    try:
        code, arguments, skeleton, places = pickle.loads(zlib.decompress(path.read_bytes()))
        _load_lapack()
        devices = [device for device in jax.local_devices() if device.id in places]
        results = jax.tree.structure(skeleton) if structure is None else structure
        program = deserialize_and_load(code, arguments, results, execution_devices=devices)
    except Exception:  # It is compiled afresh, which replaces a damaged entry.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def compile_and_keep(lowered: Lowered, options: dict | None, path: Path | None) -> Compiled:
    """Compile a program, and write it in place of those that were used longest ago."""
    _events.seen = seen = set[str]()
    program = lowered.compile(options)
    # What came from JAX's own cache loses its machine code if it is written a second time.
    fresh = "cache_hits" not in seen if seen else not jax.config.values["jax_compilation_cache_dir"]
    if path is not None and fresh:
        _write(path, program)
    return program


def _hear(event: str, **_: object) -> None:
    if "/compilation_cache/" in event and "task" not in event and hasattr(_events, "seen"):
        _events.seen.add(event.rpartition("/")[2])


jax.monitoring.register_event_listener(_hear)


def _write(path: Path, program: Compiled) -> None:
    with contextlib.suppress(Exception):  # A failure only costs the next process some time.
        code, arguments, results = serialize(program)
        shardings = jax.tree.leaves((program.input_shardings, program.output_shardings))
        places = [device.id for one in shardings for device in one.device_set]
        # Equinox's structures do not survive pickling, but its modules do.
        skeleton = results.unflatten([0] * results.num_leaves) if describe(results) else None
        kept = code, arguments, skeleton, places
        write_whole(path, zlib.compress(pickle.dumps(kept), 1))
        _prune(path.parent)


def _prune(folder: Path) -> None:
    files = []
    for file in os.scandir(folder):
        with contextlib.suppress(FileNotFoundError):  # Another process prunes too.
            files.append((file.stat().st_mtime, file.stat().st_size, Path(file)))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _folder() -> Path | None:
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        folder = _base() / "jgp" / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        is_safe = _is_private(folder.parent) and _is_private(folder) and _is_kept(folder.parents[1])
        return folder if is_safe else None
    except (OSError, RuntimeError):  # There is no room, no right or no home.
        return None


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _is_kept(folder: Path) -> bool:
    """Whether no one else can rename what is in it. The sticky bit ensures that of /tmp."""
    status = folder.stat()
    is_shared = status.st_mode & stat.S_IWOTH and not status.st_mode & stat.S_ISVTX
    return os.name != "posix" or (status.st_uid in (0, os.getuid()) and not is_shared)


def _base() -> Path:
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) and "://" not in chosen:
        return Path(chosen)
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@functools.cache
def _installation() -> tuple:
    """All that decides the machine code. The nodes of a cluster may share a home, but no CPU."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    features = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in iter(lines.readline, "\n"):
            if not line:
                break
            if line.startswith(("model", "flags", "Features", "CPU part")):
                features.append(line)
    devices = jax.local_devices()
    hardware = platform.machine(), features or platform.node(), [one.device_kind for one in devices]
    versions = sys.version, devices[0].client.platform_version, *map(metadata.version, LIBRARIES)
    return source.digest(), hardware, versions


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it. Loaded code would call a null pointer."""
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.eye(2))
