"""Keeping compiled code between commands, since compiling can take longer than fitting."""

import os
import sys
import tempfile
from pathlib import Path


def use_compilation_cache() -> None:
    """Point JAX at the user's cache folder, unless it has been told otherwise or has started."""
    switch = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true").lower()
    off = switch in ("0", "f", "false", "n", "no", "off")
    if off or "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    try:
        folder = _user_cache() / "jgp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # With no folder or no home, commands are only slower.
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
