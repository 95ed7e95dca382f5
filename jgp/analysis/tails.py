"""Samples of the inputs that reach a rare event: subset simulation, then importance sampling.

Both work on standard normal scores, with one more for the noise of a run. Subset simulation (Au and
Beck, 2001) only finds the event. The weights come from a mixture of normals that is fitted there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, ndtr, ndtri

from jgp.analysis.subject import Drawn, Values, Vector
from jgp.inputs.description import at_probabilities
from jgp.inputs.kinds import Range
from jgp.inputs.region import SCRAMBLES, Points, Region

Scores: TypeAlias = Float[np.ndarray, "m d+1"]

RARE = 0.1  # the probability, below which an event needs a sample of its own
KEPT, MOVES = 1 / 8, 3  # at each level of a subset simulation
RAREST = 1e-13  # Beyond this a probability near 1 has too few digits to be inverted.
CLUSTERS = 8


class Sample(NamedTuple):
    """Weighted points, whose weights estimate probabilities. Each block alone is a sample too."""

    x: Points
    noise: Vector
    weights: Vector
    blocks: Int[np.ndarray, " m"]

    @classmethod
    def even(cls, x: Points, noise: Vector) -> "Sample":
        return cls(x, noise, np.full(len(x), 1 / len(x)), np.arange(len(x)) * SCRAMBLES // len(x))

    def by_block(
        self, values: Values | Bool[np.ndarray, "count m"]
    ) -> Float[np.ndarray, "count B"]:
        """Each block's estimate of the mean of each row."""
        return values @ (SCRAMBLES * self.weights[:, None] * np.eye(SCRAMBLES)[self.blocks])


def plain_sample(region: Region, count: int, random: np.random.Generator) -> Sample:
    each = [_scores(region, count // SCRAMBLES, random) for _ in range(SCRAMBLES)]
    return Sample.even(*_located(region, np.vstack(each)))


def tail_sample(
    region: Region,
    drawn: Drawn,
    count: int,
    random: np.random.Generator,
    threshold: float = np.inf,
    rarest: float = RAREST,
    particles: int = 1024,
) -> Sample:
    """About `count` points, which are dense where the functions exceed the threshold.

    Without a threshold, it is where they are among their `rarest` greatest values.
    """
    groups, mass = _subset_simulation(region, drawn, threshold, rarest, particles, random)
    spread = np.sqrt(1 + ndtri(mass / 2) ** 2 / groups[0].shape[1])
    # A subset simulation can be led away from the likeliest event. The wide normal finds it.
    scores, pilot = _importance_sample(region, groups, spread, count // 4, random)
    values = drawn(pilot.x, pilot.noise)
    if threshold == np.inf:
        typical = np.median(values, axis=0)
        order = np.argsort(-typical)
        threshold = typical[order][np.cumsum(pilot.weights[order]) <= rarest].min(initial=np.inf)
    if (shares := pilot.weights * np.mean(values > threshold, axis=0)).any():
        groups.append(scores[random.choice(len(scores), particles, p=shares / shares.sum())])
    return _importance_sample(region, groups, spread, count, random)[1]


def _scores(region: Region, count: int, random: np.random.Generator) -> Scores:
    with_noise = region._under((*region._kinds, Range(0, 1)))
    return ndtri(with_noise._probabilities(count, random).clip(1e-16, 1 - 1e-16))


def _located(region: Region, scores: Scores) -> tuple[Points, Vector]:
    return at_probabilities(region._kinds, ndtr(scores[:, :-1])), scores[:, -1]


def _subset_simulation(
    region: Region,
    drawn: Drawn,
    threshold: float,
    rarest: float,
    particles: int,
    random: np.random.Generator,
) -> tuple[list[Scores], float]:
    """Points where the typical function is extreme, and others where the highest is.

    Also a rough probability of the first set.
    """

    def climb(summary: Callable[..., Vector]) -> tuple[Scores, float]:
        def height(scores: Scores) -> Vector:
            x, noise = _located(region, scores)
            found, inside = np.full(len(x), -np.inf), np.asarray(region._holds(x))
            if inside.any():
                found[inside] = summary(drawn(x[inside], noise[inside]), axis=0)
            return found

        scores, mass, step = _scores(region, particles, random), 1.0, 0.6
        heights = height(scores)
        while True:
            level = np.quantile(heights, 1 - KEPT)
            kept = np.flatnonzero(heights > level)
            if level >= threshold or mass * KEPT < rarest or len(kept) < 2:
                kept = np.flatnonzero(heights >= min(level, threshold))
                return scores[kept], mass * len(kept) / particles
            mass *= len(kept) / particles
            scores, heights = (own[np.resize(kept, particles)] for own in (scores, heights))
            for _ in range(MOVES):  # Adaptive conditional sampling (Papaioannou et al., 2015)
                sizes = np.minimum(step * scores.std(axis=0), 1.0)
                moved = np.sqrt(1 - sizes**2) * scores + sizes * random.normal(size=scores.shape)
                accepted = (found := height(moved)) > level
                scores[accepted], heights[accepted] = moved[accepted], found[accepted]
                step *= np.exp(accepted.mean() - 0.44)

    (typical, mass), (highest, _) = climb(np.median), climb(np.max)
    return [typical, highest], mass


def _importance_sample(
    region: Region, groups: Sequence[Scores], spread: float, count: int, random: np.random.Generator
) -> tuple[Scores, Sample]:
    """The legal ones among `count` points of a mixture of normals, and their scores."""
    from scipy.stats import qmc  # Slow to import.

    shares, centres, roots = _mixture(groups, spread, random)
    size = centres.shape[1]
    engines = (qmc.Sobol(size + 1, bits=52, rng=random) for _ in range(SCRAMBLES))
    unit = np.vstack([engine.random(count // SCRAMBLES) for engine in engines])
    chosen = np.searchsorted(np.cumsum(shares)[:-1], unit[:, 0])
    scores = ndtri(unit[:, 1:].clip(1e-16, 1 - 1e-16))
    for index, (centre, root) in enumerate(zip(centres, roots, strict=True)):
        scores[chosen == index] = centre + scores[chosen == index] @ root.T
    x, noise = _located(region, scores)
    inside = np.flatnonzero(region._holds(x))
    scores = scores[inside]
    log_densities = [
        -np.sum(((scores - centre) @ np.linalg.inv(root).T) ** 2, axis=1) / 2
        + np.log(share)
        - np.log(np.diag(root)).sum()
        for share, centre, root in zip(shares, centres, roots, strict=True)
    ]
    weights = np.exp(-np.sum(scores**2, axis=1) / 2 - logsumexp(log_densities, axis=0))
    weights /= count * region.share
    return scores, Sample(x[inside], noise[inside], weights, inside * SCRAMBLES // count)


def _mixture(
    groups: Sequence[Scores], spread: float, random: np.random.Generator
) -> tuple[Float[np.ndarray, " C"], Float[np.ndarray, "C d+1"], Float[np.ndarray, "C d+1 d+1"]]:
    """Shares, centres and Cholesky factors.

    Each cluster has a normal of its own shape, which a small event needs, and one of unit
    variance, which many inputs need. The standard normal itself bounds the weights.
    """
    identity = np.eye(size := groups[0].shape[1])
    parts = [(1 / 16, np.zeros(size), own * identity) for own in (1.0, spread)]
    for group in groups:
        labels = _clusters(group, random)
        for members in (group[labels == label] for label in np.unique(labels)):
            share, centre = 7 / 16 * len(members) / len(group) / len(groups), members.mean(axis=0)
            # The whole group's variances stand in where a cluster has few members.
            squares = (members - centre).T @ (members - centre) + size * np.diag(group.var(axis=0))
            covariance = 2 * squares / (len(members) + size) + 1e-18 * identity
            parts += [(share, centre, identity), (share, centre, np.linalg.cholesky(covariance))]
    shares, centres, roots = map(np.array, zip(*parts, strict=True))
    return shares, centres, roots


def _clusters(points: Scores, random: np.random.Generator) -> Int[np.ndarray, " m"]:
    """By k-means. With many inputs there are fewer, since a centre needs more points."""
    from scipy.cluster.vq import kmeans, vq  # Slow to import.

    count = int(np.clip(2 * len(points) // points.shape[1], 1, CLUSTERS))
    return vq(points, kmeans(points, min(count, len(points)), 2, rng=random)[0])[0]
