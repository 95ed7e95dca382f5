"""What the five scripts share: their options, and a folder of ledgers, tables and figures."""

import argparse
import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure
from numpy.random import Generator

import jgp
from jgp import study

# A quarter of the default's work. Each fit's Monte Carlo error joins the reported standard errors.
SHORT_CHAINS = jgp.inference.MCMC(chains=2, warmup=96, draws=128, target_ess=50, max_doublings=1)


@dataclass(eq=False)
class Redrawn(study.Simulations):
    """Simulations with new test points in each replicate."""

    def draw(self, shared: object, random: Generator, repeat: int) -> study.Replicate:
        return super().draw(self.share(random), random, repeat)


class Paper:
    """One script's run. A study that was stopped resumes from its ledger."""

    def __init__(self, name: str, description: str, reads_data: bool = False) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small part, as a check")
        parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
        parser.add_argument("--share", type=float, default=1.0, help="multiplies the repeats")
        if reads_data:
            parser.add_argument("--data", type=Path, help="see docs/benchmarks.md, 'Real runs'")
        self.options = parser.parse_args()
        self.quick: bool = self.options.quick
        self.folder: Path = self.options.out / (f"{name}-quick" if self.quick else name)
        self.folder.mkdir(parents=True, exist_ok=True)

    def some(self, parts: dict[str, object], count: int = 1) -> dict[str, object]:
        """All the parts, or the first few in a quick run."""
        return dict(list(parts.items())[: count if self.quick else None])

    def run(self, name: str, sources: object, methods: object, repeats: int) -> study.Results:
        repeats = min(repeats, 2) if self.quick else max(1, round(repeats * self.options.share))
        return study.run(sources, methods, repeats, ledger=self.folder / f"{name}.jsonl")

    def with_auto(
        self, results: study.Results, name: str, sources: object, auto: object, repeats: int
    ) -> study.Results:
        """The results, and those of jgp's default on the first of the same replicates."""
        if self.quick:
            return results
        more = self.run(f"{name}-auto", sources, {"auto": auto}, repeats)
        return study.Results([*results, *more])

    def table(self, name: str, rows: Iterable[Mapping[str, object]]) -> None:
        text = study.Table(rows).to_markdown()
        (self.folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        print(f"\n{name}\n{text}", flush=True)

    @contextlib.contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1, width: float = 3.6) -> Iterator:
        """The axes of a figure, in reading order. It is saved at the end of the block."""
        figure = Figure((width * columns, 3.2 * rows), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        figure.savefig(self.folder / f"{name}.png", dpi=80)
