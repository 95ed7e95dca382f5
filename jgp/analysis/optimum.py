"""The best legal point by some score, and that by an emulator's mean."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jgp.analysis.subject import Limit, Subject, Vector
from jgp.inputs.description import probabilities_of, within_ends
from jgp.inputs.region import Points, Region
from jgp.prediction.pointwise import Prediction
from jgp.runtime.errors import warn

Score: TypeAlias = Callable[[Points], tuple[Vector, Vector]]
"""How far each point is from being acceptable, and then its loss. The first counts for more."""

FIRST, GENERATION, PARENTS = 1024, 256, 24  # points
GENERATIONS = 40  # and as many again for every eight inputs
SURE = 0.95  # the probability with which an optimum keeps each limit
RISK = 0.2  # the greatest chance of failure at a point that is proposed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best point, as far as an emulator knows, made by its `minimum` or `maximum`.

    Attributes:
        x: the point, as `predict` takes it. If the ranges had names, it is a dict.
        prediction: of the output there, without the noise of a run.
    """

    x: dict[str, float | str] | np.ndarray
    prediction: Prediction
    _title: str

    def summary(self, level: float = 0.95) -> str:
        (mean,), ((low,), (high,)) = self.prediction.mean, self.prediction.interval(level)
        return f"{self._title}: {mean:.6g} ({100 * level:g}% interval {low:.6g} to {high:.6g})"

    def __repr__(self) -> str:
        return self.summary()


def best_point(
    subject: Subject,
    side: int,
    limits: Sequence[Limit],
    region: Region,
    random: np.random.Generator,
) -> Float[np.ndarray, "1 d"]:
    """Where side × the mean is greatest, among points that should run and keep the limits."""

    def score(x: Points) -> tuple[Vector, Vector]:
        shortfall = excess_risk([subject, *(one.subject for one in limits)], x)
        for other, sign, value in limits:
            worst = other.predict(x, False).quantile(SURE if sign > 0 else 1 - SURE)
            shortfall += (sign * (worst - value)).clip(0) / (np.nanstd(other.y) or 1.0)
        return shortfall, -side * np.asarray(subject.predict(x, False).mean)

    generations = GENERATIONS * (1 + subject.x.shape[1] // 8)
    best, shortfall, _ = search(
        score, region, best_runs(subject, side, region), generations, random
    )
    if shortfall > 0:
        wanted = "keep every limit" if limits else "run without failing"
        warn(f"No point was found that is likely to {wanted}. This one comes the closest.")
    return best


def excess_risk(subjects: Sequence[Subject], x: Points) -> Vector:
    return (np.max([one.risk(x) for one in subjects], axis=0) - RISK).clip(0)


def best_runs(subject: Subject, side: int, region: Region) -> Points:
    """The legal runs that did not fail, the best first."""
    rows = np.flatnonzero(np.isfinite(subject.y) & region._contains(subject.x))
    return subject.x[rows[np.argsort(-side * subject.y[rows])][:GENERATION]]


def search(
    score: Score, region: Region, starts: Points, generations: int, random: np.random.Generator
) -> tuple[Float[np.ndarray, "1 d"], float, float]:
    """The best point that an evolutionary search finds, with its score.

    It works on the inputs' probabilities and needs no gradient, so it serves every kind of input.
    """
    kinds, fresh = region._kinds, region._probabilities(FIRST, random)
    if len(starts := starts[:PARENTS]):
        known = probabilities_of(kinds, starts, "x", None)
        fresh[:GENERATION] = np.vstack([known, _offspring(known, random)])[:GENERATION]
    parents, marks = fresh[:0], np.empty((2, 0))
    for _ in range(1 + generations):
        points = within_ends(kinds, fresh)
        if (is_legal := region._holds(points)).any():
            found = np.nan_to_num(score(points[is_legal]), nan=np.inf)
            parents, marks = np.vstack([parents, fresh[is_legal]]), np.hstack([marks, found])
            best = np.unique(marks, axis=1, return_index=True)[1][:PARENTS]
            parents, marks = parents[best], marks[:, best]
        fresh = _offspring(parents, random)
    return within_ends(kinds, parents[:1]), float(marks[0, 0]), float(marks[1, 0])


def _offspring(parents: Points, random: np.random.Generator) -> Points:
    """Half move by the differences between parents (Storn and Price, 1997), which follow a valley.

    The others move some of their inputs, by a random step of any size.
    """
    shape = GENERATION, parents.shape[1]
    own, first, second = parents[(len(parents) * random.random((3, GENERATION)) ** 2).astype(int)]
    sizes = 10 ** random.uniform(-3.5, 0, (GENERATION, 1))
    is_moved = random.random(shape) < random.uniform(1 / shape[1], 1, (GENERATION, 1))
    steps = sizes * random.normal(size=shape) * is_moved
    differences = random.uniform(0, 1.5, (GENERATION, 1)) * (first - second)
    is_differential = (np.arange(GENERATION) % 2 == 0) & differences.any(axis=1)
    return (own + np.where(is_differential[:, None], differences, steps)).clip(0, 1)
