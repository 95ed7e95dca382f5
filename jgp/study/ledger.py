"""The file that holds a study's finished replicates: JSON Lines, only ever appended to.

The first line names the format. Each later line is the definition of a source or a method, or a
row. A line that a crash tore is not JSON, and is passed over.
"""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import jgp
from jgp.runtime.errors import InputError, warn
from jgp.runtime.files import naming_errors, sync_directory
from jgp.study.contents import Contents
from jgp.study.identity import Description, differences
from jgp.study.table import Row

VERSION = 1
SIGNATURE = b'{"format": "jgp-study", '
TEXT = ("source", "method", "status", "cause")
ADVICE = "The stored rows are safe, and the same call resumes once the ledger can be written"

Definitions = dict[tuple[str, str], Description]
"""The description of each part of a study, by its kind (study, source or method) and name."""


class Ledger:
    """The rows of a study by (source, method, repeat). With no path they are kept in memory."""

    def __init__(
        self,
        path: str | os.PathLike | None,
        definitions: Definitions,
        contents: Mapping[tuple[str, str], Contents] | None = None,
    ) -> None:
        self.path = None if path is None else Path(path)
        self.given, self._contents = definitions, contents or {}
        self.stored: Definitions = {}
        self.rows: dict[tuple[str, str, int], Row] = {}
        self._read_to = 0
        self._warned = False

    def read(self) -> None:
        """Take in the rows, with no check and no change to the file."""
        with self._open("rb") as file:
            self._catch_up(file)

    def begin(self) -> None:
        """Make the file, or check that this study is the stored one or has grown from it."""
        if self.path is not None:
            with self._open("a+b") as file:
                self._catch_up(file)
                lacking = [part for part in self.stored if part not in self.given]
                self._check([f"it has the {kind} {name!r}, too" for kind, name in lacking])
                if self._read_to == 0:
                    file.truncate(0)  # at most a torn first line
                    header = {"format": "jgp-study", "version": VERSION, "jgp": jgp.__version__}
                    self._append(file, [header])
                    for directory in self.path.resolve().parents:  # any of which may be new
                        sync_directory(directory)

    def add(self, rows: list[Row]) -> None:
        """Store rows durably. A result that is already there, from another driver, stands."""
        if self.path is None:
            self.rows |= {_identity(row): row for row in rows}
            return
        with self._open("a+b") as file:
            self._catch_up(file)
            self._check([])
            new = [row for row in rows if self._accepts(row)]
            # A definition binds from its first result, so one that only failed can be mended.
            working = [row for row in new if row["status"] != "failed"]
            used = {(kind, row.get(kind, "")) for row in working for kind in ("study", *TEXT[:2])}
            records: list[dict] = [
                {"define": kind, "name": name, "as": self._binding(kind, name)}
                for kind, name in self.given
                if (kind, name) in used and (kind, name) not in self.stored
            ]
            self._append(file, records + [_encode(row) for row in new])

    def _binding(self, kind: str, name: str) -> Description:
        """A definition, without the containers that the work so far has changed."""
        contents = self._contents.get((kind, name))
        changed = contents.changed() if contents else set()
        return {path: text for path, text in self.given[kind, name].items() if path not in changed}

    @contextlib.contextmanager
    def _open(self, mode: str) -> Iterator[IO[bytes]]:
        """The file, locked. The system frees the lock however its holder ends."""
        assert self.path is not None
        with naming_errors(self.path, ADVICE * (mode != "rb")), contextlib.ExitStack() as stack:
            try:
                if mode != "rb":
                    self.path.parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(open(self.path, mode))
            except OSError as error:
                raise InputError(f"The ledger {self.path} cannot be opened: {error}.") from None
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(file, fcntl.LOCK_SH if mode == "rb" else fcntl.LOCK_EX)
                except OSError as error:  # some network file systems have no locks
                    if mode != "rb" and not self._warned:
                        self._warned = True
                        warn(
                            f"The ledger {self.path} cannot be locked: {error.strerror}. "
                            "The study goes on, but only one driver at a time may write to it."
                        )
                else:
                    # Closing would not free the lock if a simulator has forked in the meantime.
                    stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
            yield file

    def _append(self, file: IO[bytes], records: list[dict]) -> None:
        torn = file.seek(0, os.SEEK_END) > self._read_to
        lines = [json.dumps(record, allow_nan=False) + "\n" for record in records]
        unwritten = ("\n" * torn + "".join(lines)).encode()
        while unwritten:  # A buffer would keep what a full disk refused, and write it unlocked.
            unwritten = unwritten[os.write(file.fileno(), unwritten) :]
        os.fsync(file.fileno())
        self._catch_up(file)

    def _catch_up(self, file: IO[bytes]) -> None:
        """Read the lines that were added since the last look."""
        if file.seek(0, os.SEEK_END) < self._read_to:
            raise InputError(f"The ledger {self.path} was removed or replaced during the study.")
        file.seek(self._read_to)
        for line in file:
            record = _parse(line)
            if self._read_to == 0:
                self._check_header(line, record)
            elif "define" in record:
                self.stored.setdefault((record["define"], record["name"]), record["as"])
            elif {*TEXT, "repeat"} <= record.keys() and self._accepts(record):
                self.rows[_identity(record)] = _decode(record)
            self._read_to += len(line) if line.endswith(b"\n") else 0

    def _accepts(self, row: Row) -> bool:
        held = self.rows.get(_identity(row))
        return held is None or held["status"] == "failed"

    def _check_header(self, line: bytes, header: dict) -> None:
        torn = not line.endswith(b"\n") and SIGNATURE.startswith(line[: len(SIGNATURE)])
        if header.get("format") != "jgp-study" and not torn:
            raise InputError(f"{self.path} is not a study's ledger. Give another path.")
        if header.get("version", VERSION) != VERSION:
            raise InputError(
                f"The ledger {self.path} has format version {header['version']}, and this jgp "
                f"reads version {VERSION}. Upgrade jgp."
            )

    def _check(self, faults: list[str]) -> None:
        for (kind, name), stored in self.stored.items():
            place = f"in the {kind} {name!r}, " if name else ""
            found = differences(stored, self.given.get((kind, name), stored))
            faults += [place + difference for difference in found[:5]]
        if faults:
            raise InputError(
                f"The ledger {self.path} belongs to a different study: {'; '.join(faults)}. "
                "Give another path, or read this one with jgp.study.load."
            )


def _identity(row: Row) -> tuple[str, str, int]:
    return row["source"], row["method"], row["repeat"]


def _parse(line: bytes) -> dict:
    with contextlib.suppress(ValueError):
        if isinstance(record := json.loads(line), dict):
            return record
    return {}


def _encode(row: Row) -> Row:
    """JSON has no NaN or infinity, so they are stored as text."""

    def plain(value: object) -> object:
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return {name: plain(value) for name, value in row.items()}


def _decode(record: Row) -> Row:
    def restored(name: str, value: object) -> object:
        if not isinstance(value, str):
            return value
        return sys.intern(value) if name in TEXT else float(value)

    # Rows share their strings, which would otherwise be most of their memory.
    return {sys.intern(name): restored(name, value) for name, value in record.items()}
