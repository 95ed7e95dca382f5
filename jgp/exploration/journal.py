"""The runs of an exploration, planned and finished, and the file of JSON that keeps them.

The file is replaced whole after every change, so a crash leaves the last good one.
"""

import json
import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jgp.exploration.running import Outcome
from jgp.inputs.region import Points, Region
from jgp.runtime.batching import member
from jgp.runtime.errors import InputError
from jgp.runtime.files import write_whole
from jgp.runtime.names import Names
from jgp.storage.encoding import encode

FORMAT, VERSION = "jgp-exploration", 1


class Journal:
    """With no path it is kept in memory.

    Attributes:
        planned: every run's inputs, as `Emulator.x` has them.
        finished: the outcomes so far, by row.
    """

    def __init__(self, path: str | os.PathLike | None, region: Region) -> None:
        self.path = None if path is None else Path(path)
        self.planned: Points = np.empty((0, len(region._kinds)))
        self.finished: dict[int, Outcome] = {}
        self._inputs = {
            "names": encode(region._names, {}),
            "kinds": encode(region._kinds, {}),
            "conditions": list(region.conditions),
        }
        if stored := self._stored():
            self._read(stored)
        self._written = stored

    @property
    def waiting(self) -> list[int]:
        return [row for row in range(len(self.planned)) if row not in self.finished]

    @property
    def first_success(self) -> Outcome | None:
        return next((one for one in self.finished.values() if not one.failure), None)

    @property
    def output_names(self) -> Names:
        return None if (first := self.first_success) is None else first.names

    @property
    def x(self) -> Points:
        return self.planned[sorted(self.finished)]

    @property
    def y(self) -> Float[np.ndarray, "n k"]:
        """NaN where a run failed."""
        first = self.first_success
        y = np.full((len(self.finished), 1 if first is None else len(first.y)), np.nan)
        for own, row in zip(y, sorted(self.finished), strict=True):
            own[:] = np.nan if self.finished[row].failure else self.finished[row].y
        return np.where(np.isfinite(y), y, np.nan)

    @property
    def gradients(self) -> Float[np.ndarray, "n k d"] | None:
        """NaN where a run gave none."""
        each = [self.finished[row].gradients for row in sorted(self.finished)]
        blank = next((np.full_like(own, np.nan) for own in each if own is not None), None)
        return None if blank is None else np.stack([blank if own is None else own for own in each])

    def plan(self, x: Points) -> None:
        self.planned = np.vstack([self.planned, x])
        self._write()

    def finish(self, row: int, outcome: Outcome) -> None:
        """A run whose outputs are not those of the others has failed."""
        if not outcome.failure and (first := self.first_success) is not None:
            if first.names and set(first.names) == set(names := outcome.names or ()):
                y, slopes = member((outcome.y, outcome.gradients), [*map(names.index, first.names)])
                outcome = Outcome(y, first.names, "", slopes)
            elif outcome.names != first.names or len(outcome.y) != len(first.y):
                given = f"{list(outcome.names or ()) or ''} {outcome.y.tolist()}".strip()
                wanted = list(first.names or ()) or f"{len(first.y)} numbers"
                outcome = Outcome.failed(f"It gave {given:.200}, and others gave {wanted}.")
        self.finished[row] = outcome
        self._write()

    def _stored(self) -> bytes:
        return self.path.read_bytes() if self.path is not None and self.path.exists() else b""

    def _write(self) -> None:
        if self.path is None:
            return
        if self._stored() != self._written:
            raise InputError(f"{self.path} was changed by another process. Run one at a time.")
        runs: list[dict[str, object]] = [{"x": own} for own in self.planned.tolist()]
        for row, (y, _, failure, slopes) in self.finished.items():
            runs[row] |= {"failure": failure} if failure else {"y": _listed(y)}
            runs[row] |= {} if slopes is None else {"gradients": _listed(slopes)}
        document = {"format": FORMAT, "version": VERSION, "inputs": self._inputs}
        text = json.dumps(document | {"outputs": self.output_names, "runs": runs}).encode()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(self.path, text)
        self._written = text

    def _read(self, text: bytes) -> None:
        try:
            document = json.loads(text)
            if document["format"] != FORMAT:
                raise ValueError
            if (version := document["version"]) == VERSION:
                inputs, runs, names = (document[name] for name in ("inputs", "runs", "outputs"))
                others = [name for name, own in self._inputs.items() if inputs[name] != own]
                planned = np.array([run["x"] for run in runs], float)
                for row, run in enumerate(runs):
                    if "y" in run:
                        slopes = np.array(run["gradients"], float) if "gradients" in run else None
                        self.finished[row] = Outcome(
                            np.array(run["y"], float), names and (*names,), "", slopes
                        )
                    elif "failure" in run:
                        self.finished[row] = Outcome.failed(run["failure"])
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"{self.path} is not a file of jgp.explore, or is damaged. Give another path."
            ) from None
        if version != VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this jgp reads version {VERSION}. "
                "Upgrade jgp."
            )
        if others:
            what = others[0].replace("kinds", "ranges")
            raise InputError(
                f"The runs in {self.path} are of inputs with other {what}. Give the same bounds "
                "as before, or another path."
            )
        self.planned = planned.reshape(-1, self.planned.shape[1])
        if self.first_success is None and not self.waiting:  # The simulator may be mended.
            self.finished = {}


def _listed(values: Float[np.ndarray, "..."]) -> list[object]:
    """JSON has no NaN."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
