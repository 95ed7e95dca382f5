"""`jgp.study.run`: check a study, find what its ledger lacks, and compute that."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import jax
from jaxtyping import PyTree

from jgp.emulator.presets import Preset
from jgp.runtime.checks import KeyLike, as_count, as_key, as_probability
from jgp.runtime.errors import InputError, warn
from jgp.runtime.loops import progress_bar
from jgp.runtime.precision import in_float64
from jgp.study.contents import Contents
from jgp.study.identity import describe, differences
from jgp.study.ledger import Definitions, Ledger
from jgp.study.methods import Fit, Method, as_method
from jgp.study.results import Results
from jgp.study.sources import Integrals, Source
from jgp.study.tasks import Feeder, Stream
from jgp.study.workers import check_client, open_workers

if TYPE_CHECKING:
    from distributed import Client


@in_float64
def run(
    sources: Source | Iterable[Source] | Mapping[str, Source],
    methods: object,
    repeats: int = 25,
    *,
    ledger: str | os.PathLike | None = None,
    key: KeyLike = 0,
    level: float = 0.95,
    client: "Client | None" = None,
    threads: int | None = None,
    retry: bool = False,
    progress: bool | None = None,
) -> Results:
    """Score every method on the same replicates of every source.

    Args:
        sources: one source, a list of them, or a dict that names them.
        methods: likewise. Each is the name of a preset or of a method of integration, a
            `jgp.Model`, a `Fit`, an `Integrate`, or a Python function.
        repeats: how many replicates each source gives.
        ledger: a file that takes each row as it is finished, and from which a later run resumes.
        key: a JAX key or an integer. With a source's name and a repeat it fixes the replicate.
        level: the probability of the intervals that are scored.
        client: a `dask.distributed.Client`, whose workers then do the work.
        threads: how many tasks run at once on this machine. The default is one for each core.
        retry: compute the ledger's failed replicates again.
        progress: show a bar. By default, only on a terminal or in a notebook.
    """
    sources = _by_name(sources, "source", _as_source)
    integrating = all(isinstance(source, Integrals) for source in sources.values())
    methods = _by_name(methods, "method", lambda method: as_method(method, integrating))
    for source in sources.values():
        for method in methods.values():
            method.check(source)
    repeats, level = as_count(repeats, "repeats"), _as_level(level)
    words = tuple(jax.random.key_data(as_key(key)).tolist())
    check_client(client, threads)

    definitions: Definitions = {}
    contents: dict[tuple[str, str], Contents] = {}
    if ledger is not None:
        sources, methods = _as_begun(sources, methods, ledger)
        definitions["study", ""] = {"key": str(words), "level": str(level)}
        for kind, parts in (("source", sources), ("method", methods)):
            for name, part in parts.items():
                contents[kind, name] = Contents(part)
                definitions[kind, name] = contents[kind, name].description | describe(part)
    record = Ledger(ledger, definitions, contents)
    record.begin()

    cells = [
        (name, method, repeat)
        for name, source in sources.items()
        for method in methods
        for repeat in range(source.count(repeats))
    ]
    wanted: dict[str, dict[int, list[str]]] = {}
    for name, method, repeat in cells:
        row = record.rows.get((name, method, repeat))
        if row is None or (retry and row["status"] == "failed"):
            wanted.setdefault(name, {}).setdefault(repeat, []).append(method)
    for name in {name for each in wanted.values() for names in each.values() for name in names}:
        _note_new_selection(name, methods[name], record)
    if wanted:
        streams = {name: Stream(sources[name], name, words) for name in wanted}
        done = len(cells) - sum(len(names) for each in wanted.values() for names in each.values())
        bar = progress_bar("Study", progress, total=len(cells), initial=done, unit=" rows")
        with bar, open_workers(client, threads) as workers:
            for rows in Feeder(workers, methods, level, wanted).rows(streams):
                if rows:
                    record.add(rows)
                    bar.update(len(rows))
    results = Results(record.rows[cell] for cell in cells)
    _report_failures(results, stored=ledger is not None)
    return results


def _as_begun(
    sources: dict[str, Source], methods: dict[str, Method], ledger: str | os.PathLike
) -> tuple[dict[str, Source], dict[str, Method]]:
    """A source or a method that a ledger began under an earlier default goes on with it."""
    if not os.path.isfile(ledger):
        return sources, methods
    record = Ledger(ledger, {})
    record.read()

    def as_begun(name: str, method: Method) -> Method:
        stored = record.stored.get(("method", name), {})
        matching = (
            one for one in (method, *method._formerly()) if not differences(stored, describe(one))
        )
        return next(matching, method)

    def is_former(name: str) -> bool:
        stored = record.stored.get(("source", name))
        return bool(stored) and not any(
            path.endswith("_annealing") and text != "1" for path, text in (stored or {}).items()
        )

    sources = {name: one._formerly() if is_former(name) else one for name, one in sources.items()}
    return sources, {name: as_begun(name, method) for name, method in methods.items()}


def _note_new_selection(name: str, method: Method, record: Ledger) -> None:
    stored = record.stored.get(("method", name))
    is_earlier = stored is not None and "step.selection" not in stored
    if is_earlier and isinstance(method, Fit) and method.step.model.self_check:
        warn(
            f"An earlier jgp began {name!r} in this ledger. Further rows keep its model and its "
            "inference, but choose among candidate models by today's rule."
        )


def load(ledger: str | os.PathLike) -> Results:
    """Every row of a ledger, sorted. Its study may still be running."""
    record = Ledger(ledger, {})
    record.read()
    if not record.rows:
        raise InputError(f"The ledger {ledger} has no rows yet.")
    return Results(record.rows[cell] for cell in sorted(record.rows))


def _by_name(given: PyTree, kind: str, convert: Callable[[object], PyTree]) -> dict[str, PyTree]:
    if isinstance(given, Mapping):
        pairs = [(str(name), convert(part)) for name, part in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str | Preset)
        pairs = [(part.name, part) for part in map(convert, given if several else [given])]
    names = [name for name, _ in pairs]
    if not names:
        raise InputError(f"A study needs at least one {kind}.")
    if len(set(names)) < len(names):
        raise InputError(f"The {kind}s are named {names}. Give a dict, with a name for each.")
    return dict(pairs)


def _as_source(source: object) -> Source:
    if not isinstance(source, Source):
        raise InputError(
            f"A source is one such as jgp.study.Simulations(function, 80), not {source!r}."
        )
    return source


def _as_level(level: object) -> float:
    checked = as_probability(level, "level")
    if checked.ndim:
        raise InputError(f"level must be one number, not {level!r}.")
    return float(checked)


def _report_failures(results: Results, stored: bool) -> None:
    if failures := list(results.failures):
        first = failures[0]
        warn(
            f"{len(failures)} of {len(results)} replicates failed, and are in results.failures"
            f"{' (retry=True computes them again)' * stored}. The first is {first['method']!r} on "
            f"{first['source']!r}, repeat {first['repeat']}. {first['cause']}"
        )
