"""Where a command writes: checked before the work, so that nothing is lost after it."""

import gzip
import os
import tempfile
import zlib
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jgp.cli.reports import check_report, is_report
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from jgp.calibration.result import Calibration
    from jgp.emulator.emulator import Emulator
    from jgp.emulator.fit import Several


def check_destinations(options: Namespace, *sources: str | None) -> None:
    """Never write over what is being read, nor over a file of another kind without --force."""
    check_report(getattr(options, "report", None))
    taken = [os.path.realpath(source) for source in sources if source]
    kinds = {
        "save": ("--save", "a saved emulator", _is_emulator),
        "report": ("--report", "marked as a report of jgp's", is_report),
        "file": ("The export", "one that jgp exported", _is_export),
    }
    for option, (label, kind, is_of_kind) in kinds.items():
        if (path := getattr(options, option, None)) is None:
            continue
        if (target := os.path.realpath(path)) in taken:
            raise InputError(f"{label} would overwrite {path}, which this command uses.")
        taken.append(target)
        if os.path.isdir(target):
            raise InputError(f"{label} needs the name of a file, but {path!r} is a folder.")
        try:
            if os.path.isfile(target) or not os.path.exists(target):
                tempfile.TemporaryFile(dir=os.path.dirname(target)).close()
        except OSError as error:
            raise InputError(f"{label} cannot write {path}: {error.strerror}.") from None
        is_filled = os.path.isfile(target) and os.path.getsize(target) > 0
        if is_filled and not options.force and not is_of_kind(target):
            raise InputError(
                f"{label} would replace {path}, which is not {kind}. "
                "Choose another name, or give --force."
            )


def save_somewhere(fitted: "Emulator | Several | Calibration", path: str) -> str | None:
    """Save the emulator. If that fails, keep it elsewhere, and return a message that says where."""
    try:
        fitted.save(path)
    except OSError as error:
        fault = f"The emulator could not be saved as {path}: {error.strerror or error}."
    else:
        return None
    for folder in (os.curdir, os.path.expanduser("~"), None):
        with suppress(OSError):
            handle, spare = tempfile.mkstemp(".jgp", "rescued-", folder)
            os.close(handle)
            try:
                fitted.save(spare)
            except OSError:
                Path(spare).unlink()
            else:
                return f"{fault} It is kept as {spare}."
    return f"{fault} Nor could it be kept in the current, the home or the temporary folder."


def _is_export(path: str) -> bool:
    """By the first line of the Python, or by the producer that opens an ONNX model."""
    with open(path, "rb") as file:
        start = file.read(64)
    return start.startswith(b'"""An emulator\'s mean, as jgp ') or start[2:8] == b"\x12\x03jgp\x1a"


def _is_emulator(path: str) -> bool:
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return b'"jgp-emulator"' in file.read(200)
    return False
