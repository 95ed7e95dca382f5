"""An external program as a simulator. Each run has a folder of its own, and no shell."""

import contextlib
import itertools
import json
import math
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jgp.cli.tables.names import listed
from jgp.runtime.cells import parse
from jgp.runtime.errors import InputError

_PLACE = re.compile(r"\{([^{}]+)\}")
_NAMED = re.compile(r"\s*([^=:]*[^=:\s])\s*[=:]\s*(\S+)")


class RunError(Exception):
    """One run of the program failed."""


class Program:
    """Call it with a design of one run. Leaving its `with` block ends the runs that are going.

    Attributes:
        outputs: the names to read, or none for a lone number.
        result: the file that holds them, or None for standard output.
    """

    def __init__(
        self,
        command: Sequence[str],
        templates: Sequence[str],
        inputs: Sequence[str],
        outputs: Sequence[str],
        result: str | None,
        folder: Path,
        seconds: float,
    ) -> None:
        if not command:
            raise InputError("Give the program after --, as in: -- ./simulate {depth} {load}")
        if (program := shutil.which(command[0])) is None:
            raise InputError(f"There is no program {command[0]!r} that can be run.")
        # Any encoding that extends ASCII passes through unchanged.
        self._templates = {Path(one).name: os.fsdecode(Path(one).read_bytes()) for one in templates}
        local = {*self._templates, result}
        # A run starts in its own folder, from which a relative path would lead nowhere.
        self._command = [os.path.abspath(program)] + [
            os.path.abspath(word) if word not in local and os.path.isfile(word) else word
            for word in command[1:]
        ]
        places = {
            name for text in (*command, *self._templates.values()) for name in _PLACE.findall(text)
        }
        if missing := [name for name in inputs if name not in places]:
            raise InputError(
                f"Neither the command nor a template has a place for {listed(missing)}. Write "
                f"{{{missing[0]}}} where its value belongs."
            )
        self.outputs, self.result, self._folder, self._seconds = outputs, result, folder, seconds
        self._lock, self._is_open = threading.Lock(), True
        self._going: set[subprocess.Popen[bytes]] = set()

    def __enter__(self) -> "Program":
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._is_open = False
            for process in self._going:
                _kill(process)

    def __call__(self, row: Mapping[str, np.ndarray]) -> dict[str, float]:
        values = {name: column.tolist()[0] for name, column in row.items()}

        def filled(text: str) -> str:
            return _PLACE.sub(lambda place: str(values.get(place[1], place[0])), text)

        try:
            folder = self._new_folder()
            (folder / "inputs.json").write_text(json.dumps(values))
            for name, text in self._templates.items():
                (folder / name).write_bytes(os.fsencode(filled(text)))
            process = self._started([*map(filled, self._command)], folder)
        except OSError as error:  # A full disk is no fault of the run's inputs.
            raise SystemExit(f"jgp: error: A run could not be started: {error}.") from None
        try:
            status = process.wait(self._seconds)
        except subprocess.TimeoutExpired:
            raise RunError(f"It took over {self._seconds:g} seconds. See {folder}.") from None
        finally:
            _kill(process)
            process.wait()
            with self._lock:
                self._going.remove(process)
        if status:
            raise RunError(f"It ended with status {status}. See {folder}.")
        source = folder / (self.result or "stdout.txt")
        if found := read_outputs(source.read_text(errors="replace"), self.outputs):
            return found
        raise RunError(f"{source} has no number for {listed(self.outputs or ['the output'])}.")

    def _new_folder(self) -> Path:
        """Never an old one, in which a run that was cut off may still be writing."""
        self._folder.mkdir(parents=True, exist_ok=True)
        folders = (self._folder / f"run-{number:04}" for number in itertools.count(1))
        with self._lock:
            (folder := next(one for one in folders if not one.exists())).mkdir()
        return folder

    def _started(self, command: list[str], folder: Path) -> "subprocess.Popen[bytes]":
        with (
            self._lock,
            open(folder / "stdout.txt", "wb") as out,
            open(folder / "stderr.txt", "wb") as errors,
        ):
            if not self._is_open:
                raise RunError("It was interrupted.")
            process = subprocess.Popen(
                command,
                0,
                None,
                subprocess.DEVNULL,
                out,
                errors,
                cwd=folder,
                start_new_session=True,
            )
            self._going.add(process)
        return process


def read_outputs(text: str, names: Sequence[str]) -> dict[str, float]:
    """From a JSON object, from lines such as `stress = 410`, or else from the last line's numbers.

    A name that is missing beside others is NaN.
    """
    wanted, lines = list(names or ["y"]), text.strip().splitlines() or [""]
    cells = {match[1]: match[2] for line in lines if (match := _NAMED.match(line))}
    for part in text, lines[-1]:
        with contextlib.suppress(ValueError):
            if isinstance(document := json.loads(part), dict):
                cells = {name: str(value) for name, value in document.items()}
    if not set(wanted) & set(cells):
        words = re.split(r"[\s,;]+", lines[-1].strip())
        cells = dict(zip(wanted, words, strict=True)) if len(words) == len(wanted) else {}
    numbers = {name: parse(cells.get(name, "").rstrip(",;"), ".") for name in wanted}
    if all(number is None for number in numbers.values()):
        return {}
    return {name: math.nan if number is None else number for name, number in numbers.items()}


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With any children, which share its session's process group."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
