"""What a design cannot show, in words."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from jgp.analysis.gaps import Gaps

Sites = Float[np.ndarray, "n d"]

TOGETHER = 0.05  # an eigenvalue of the inputs' correlations: that of two inputs at 0.95
HELD = 0.25  # of its range: an input that moves less within a group is held there
MOST_NAMED = 8


def limitation(gaps: Gaps, names: Sequence[str]) -> str:
    """Why hardly any run is like a typical point of the box."""
    varied = np.flatnonzero(np.ptp(gaps.sites, axis=0))
    sites, probes = gaps.sites[:, varied], gaps.probes[:, varied]

    def named(columns: Iterable[int]) -> str:
        return _listed([names[varied[column]] for column in sorted(columns)])

    def reasons() -> Iterator[str]:
        if together := _together(sites):
            yield f"{named(together)} moved together, so their effects cannot be told apart"
        inside = np.mean((sites.min(axis=0) <= probes) & (probes <= sites.max(axis=0)), axis=0)
        if np.prod(inside) < 0.5 and (short := np.flatnonzero(inside < 0.75).tolist()):
            yield f"they span only a part of the range of {named(short)}"
        if _is_swept(sites):
            yield "they move one input at a time, so nothing shows how the inputs interact"
            return
        settings, every = _settings(sites, gaps.partitions), set(range(len(varied)))
        levels = {held: count for held, count in settings.items() if len(held) == 1}
        if len(levels) > 1:
            each = _listed([f"{count} of {named(held)}" for held, count in levels.items()])
            yield f"they have few values, {each}, so nothing shows a bend between those"
        for held, count in settings.items():
            if held == every:
                yield f"they lie in {count} clusters, so nothing shows what lies between"
            elif len(held) > 1 or len(levels) == 1:
                kind = "settings" if len(held) > 1 else "values"
                yield (
                    f"they have only {count} {kind} of {named(held)}, and rows that share one "
                    f"differ only in {named(every - held)}, so nothing shows a bend between the "
                    f"{kind}"
                )

    found = "; ".join(reasons()) or "they leave much of it empty"
    return f"The runs do not show the whole box: {found}."


def _together(sites: Sites) -> set[int]:
    """The inputs of any combination of values, or of ranks, that hardly varies."""
    found: set[int] = set()
    if 1 < sites.shape[1] <= len(sites) / 3:
        ranks = np.column_stack([np.searchsorted(np.sort(own), own) for own in sites.T])
        for form in sites, ranks:
            values, vectors = np.linalg.eigh(np.corrcoef(form.T))
            shares = np.sum(vectors[:, values < TOGETHER] ** 2, axis=1)
            found |= set(np.flatnonzero(shares > TOGETHER))
    return found


def _is_swept(sites: Sites) -> bool:
    """Whether most sites lie on a line along just one input, and not all along the same."""

    def on_line(along: int) -> np.ndarray:
        others = np.delete(sites.round(6), along, axis=1)
        _, line, sizes = np.unique(others, return_inverse=True, return_counts=True, axis=0)
        return sizes[line.ravel()] > 1

    lines = np.array([on_line(along) for along in range(sites.shape[1])])
    return bool(np.mean(lines.sum(axis=0) == 1) > 0.5 and lines.mean(axis=1).max() < 0.9)


def _settings(
    sites: Sites, partitions: Sequence[tuple[list[int], Int[np.ndarray, " n"]]]
) -> dict[frozenset[int], int]:
    """Each greatest set of inputs that some groups hold still, and how many settings it has."""
    found: dict[frozenset[int], int] = {}
    for _, labels in partitions:
        spans = np.array([np.ptp(sites[labels == one], axis=0) for one in np.unique(labels)])
        if held := frozenset(np.flatnonzero(np.median(spans[labels], axis=0) < HELD).tolist()):
            exact = len(np.unique(sites[:, list(held)], axis=0))
            count = exact if 2 * exact <= len(labels) else len(spans)
            found[held] = max(found.get(held, 0), count)
    return {held: count for held, count in found.items() if not any(held < one for one in found)}


def _listed(words: Sequence[str]) -> str:
    if len(words) > MOST_NAMED:
        words = [*words[: MOST_NAMED - 1], f"{len(words) - MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
