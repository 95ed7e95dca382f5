"""The library counts rows from 0. The command names the lines of the user's file."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from jgp.cli.tables import Table
from jgp.cli.tables.names import lines_named, listed
from jgp.runtime.errors import InputError


@dataclass(frozen=True)
class Places:
    """Where runs came from: `earlier` of them from a saved emulator, and the rest from a table."""

    table: Table | None
    earlier: int = 0

    def __call__(self, rows: Sequence[int]) -> str:
        saved = [row + 1 for row in rows if self.table is None or row < self.earlier]
        parts = [f"saved run{'s' * (len(saved) > 1)} {listed(saved, 12)}"] * bool(saved)
        if self.table is not None and len(saved) < len(rows):
            lines = [self.table.lines[row - self.earlier] for row in rows if row >= self.earlier]
            parts.append(f"{lines_named(lines)} of {self.table.source}")
        return " and ".join(parts)

    def reworded(self, message: object) -> str:
        def both(match: re.Match[str]) -> str:
            return f"The runs at {self([int(match[1])])} and {self([int(match[2])])}"

        text = re.sub(r"Rows (\d+) and (\d+), counting from 0,", both, str(message))
        text = re.sub(r"\bat row (\d+)", lambda match: f"at {self([int(match[1])])}", text)
        text = re.sub(
            r"\b(as an? \w+(?: or an? \w+)?) in the bounds",
            lambda match: f"{match[1].lower()} in --ranges",
            text,
        )
        text = text.replace(", counting from 0, but", ", but").replace(
            ", counting from 0, which", ", which"
        )
        return re.sub(r"\bcolumn \d+ \((.*?)\)(?=[ .,])", r"column '\1'", text)

    @contextlib.contextmanager
    def in_messages(self) -> Iterator[list[str]]:
        """Reword errors and warnings, and drop warnings that hold a sentence added to the list."""
        show, held, said = warnings.showwarning, [], list[str]()
        warnings.showwarning = lambda *warning: held.append(warning)  # type: ignore[assignment]
        try:
            yield said
        except InputError as error:
            raise InputError(self.reworded(error)) from None
        finally:
            warnings.showwarning = show
            for message, *rest in held:
                if not any(sentence in str(message) for sentence in said):
                    show(self.reworded(message), *rest)
