"""Runs that are aimed at an optimum or at a contour, chosen by drawn functions."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_expit, log_ndtr, ndtri, owens_t

from jgp.analysis.optimum import RISK, SURE, best_runs, excess_risk, search
from jgp.analysis.subject import Limit, Subject, Values, Vector
from jgp.analysis.tails import RARE, plain_sample, tail_sample
from jgp.inputs.region import Points, Region

FUNCTIONS = 256
GENERATIONS = 5  # of the search for the greatest expected improvement
SAMPLE, REFERENCE = 4096, 256  # points: of the inputs, and the doubtful ones among those
DOUBTFUL = 2.0  # standard deviations. Some point of the sample is always put this near the limit.


class Aim(NamedTuple):
    """What every criterion takes.

    Attributes:
        candidates: the points to choose from, if the user gave any.
        is_clear: whether points lie far enough from the runs, and from some that are chosen.
    """

    subject: Subject
    limits: Sequence[Limit]
    region: Region
    candidates: Points | None
    is_clear: Callable[[Points, Points], Bool[np.ndarray, " m"]]
    random: np.random.Generator

    def drawn(self, subject: Subject) -> Callable[..., Values]:
        return subject.draw(int(self.random.integers(2**31)), FUNCTIONS, True)

    def risk(self, x: Points) -> Vector:
        return excess_risk([self.subject, *(one.subject for one in self.limits)], x)

    def margins(self) -> Callable[[Points], list[Values]]:
        """By how much drawn functions keep each limit. Two limits on one output share theirs."""
        subjects = {one.subject.name: one.subject for one in self.limits}
        drawn = {name: self.drawn(one) for name, one in subjects.items()}

        def margins(x: Points) -> list[Values]:
            values = {name: own(x) for name, own in drawn.items()}
            return [side * (value - values[one.name]) for one, side, value in self.limits]

        return margins


def improving(
    aim: Aim, side: int, greedy: bool
) -> Iterator[tuple[Float[np.ndarray, "1 d"], float]]:
    """Run after run of the greatest expected improvement, each with that improvement.

    Each function has its own best run so far, which allows for noise, limits and the runs already
    chosen (Letham et al., 2019). Steps are smoothed, so that the logarithm of the improvement
    still has a slope where no function improves (Ament et al., 2023). If `greedy`, the first run
    is at the predicted optimum.
    """
    drawn, margins, chosen = aim.drawn(aim.subject), aim.margins(), aim.subject.x[:0]
    runs, y = best_runs(aim.subject, side, aim.region), side * aim.subject.y
    best = np.full((FUNCTIONS, 1), 2 * np.nanmin(y) - np.nanmax(y))  # if none keeps the limits

    def including(x: Points) -> Values:
        is_kept = np.all(np.greater_equal(margins(x), 0), axis=0)
        return np.maximum(best, np.where(is_kept, side * drawn(x), -np.inf).max(1, keepdims=True))

    def score(x: Points) -> tuple[Vector, Vector]:
        width = _tail_width(gains := side * drawn(x) - best)
        gains = (gains / width).clip(-1e100, 1e100)
        logs = np.where(gains < 0, gains, np.log1p(gains.clip(0)))  # eᶻ below 0, and 1 + z above
        logs += sum(log_expit(own / _tail_width(own)) for own in margins(x))
        top = logs.max(axis=0)
        logs = top + np.log(np.mean(np.exp(logs - top), axis=0)) + np.log(width)
        return aim.risk(x) + ~aim.is_clear(x, chosen), -logs

    def predicted(x: Points) -> tuple[Vector, Vector]:
        shortfall = sum((np.mean(own < 0, axis=0) - (1 - SURE)).clip(0) for own in margins(x))
        return aim.risk(x) + shortfall + ~aim.is_clear(x, chosen), -side * drawn(x).mean(axis=0)

    best = including(runs) if len(runs) else best
    if greedy:
        point, shortfall, _ = search(predicted, aim.region, runs, 3 * GENERATIONS, aim.random)
        if shortfall == 0:
            yield point, np.nan
            best, chosen = including(point), point
    while True:
        if aim.candidates is None:
            point, shortfall, loss = search(score, aim.region, runs, GENERATIONS, aim.random)
        else:
            first = np.lexsort((marks := np.array(score(aim.candidates)))[::-1])[0]
            point, (shortfall, loss) = aim.candidates[[first]], marks[:, first]
        if shortfall > 1 - RISK:
            return
        yield point, float(np.exp(-loss))
        best, chosen = including(point), np.vstack([chosen, point])


def _tail_width(values: Values) -> Vector:
    """A part of the scale on which the greatest values thin out: for a normal, a fifth of its σ."""
    top = -np.sort(np.partition(-values, 16, axis=0)[:16], axis=0)
    return np.maximum((top[:4].mean(axis=0) - top[8:].mean(axis=0)) / 4, 1e-200)


def settling(aim: Aim, threshold: float) -> Iterator[Float[np.ndarray, "1 d"]]:
    """Run after run that most reduces the doubt about which side of the threshold points are on.

    That doubt is ∫ p(1 − p) under the inputs' measure (Bect et al., 2012), and its expected value
    after a batch has a closed form (Chevalier et al., 2014, proposition 2).
    """
    drawn, random, margins = aim.drawn(aim.subject), aim.random, aim.margins()
    sample = plain_sample(aim.region, SAMPLE // 4, random)
    share = np.mean(drawn(sample.x, sample.noise) > threshold)
    if min(share, 1 - share) < RARE:
        side = 1 if share < 0.5 else -1
        signed = lambda x, noise=None: side * drawn(x, noise)  # noqa: E731
        sample = tail_sample(aim.region, signed, SAMPLE, random, side * threshold, particles=256)
    else:
        sample = plain_sample(aim.region, SAMPLE, random)
    values = drawn(sample.x, sample.noise)
    gaps, risks = _standard_gaps(values, threshold), aim.risk(sample.x)
    logs = np.log(sample.weights + 1e-300) - 50 * (risks > risks.min())
    logs += sum(np.log(np.mean(own >= 0, axis=0) + 1e-6) for own in margins(sample.x))
    gaps /= max(1.0, gaps[risks == risks.min()].min() / DOUBTFUL)
    logs += log_ndtr(-gaps) + log_ndtr(gaps)
    # Sampling without replacement, by Gumbel's keys, ranks the points by their share of the doubt.
    order = np.argsort(-logs - random.gumbel(size=len(logs)))
    kept = order[:REFERENCE]
    weights = np.exp(np.maximum(logs[kept], logs[kept].mean()) - logs.max())
    gaps, reference = gaps[kept].clip(max=6.0), _normal_scores(values[:, kept])

    pool = sample.x[order[: 4 * REFERENCE]] if aim.candidates is None else aim.candidates
    smooth = drawn(pool)
    noise = (drawn(pool, np.ones(len(pool))) - smooth) * random.normal(size=smooth.shape)
    observed, risks = _normal_scores(smooth + noise), aim.risk(pool)
    # How much of p(1 − p) is left at each point, for each share of its variance that is explained.
    shares = np.linspace(0, 1, 65)
    left = owens_t(gaps[:, None], np.sqrt((1 - shares) / (1 + shares)))
    left *= (weights / left[:, 0])[:, None]
    explained, chosen = np.zeros((len(kept), 1)), pool[:0]
    while (is_clear := aim.is_clear(pool, chosen)).any():
        if len(chosen) % (FUNCTIONS // 8) == 0:  # So few functions cannot tell more runs apart.
            residuals, explained = observed, 0 * explained
        directions = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-8)
        after = explained + (reference.T @ directions) ** 2
        places = (after * (len(shares) - 1)).clip(0, len(shares) - 1 - 1e-9)
        low, high = (np.take_along_axis(left, places.astype(int) + step, 1) for step in (0, 1))
        doubts = np.sum(low + places % 1 * (high - low), axis=0)
        best = np.lexsort((doubts, risks, ~is_clear))[0]
        yield pool[[best]]
        direction, explained = directions[:, [best]], after[:, [best]]
        residuals = residuals - direction @ (direction.T @ residuals)
        chosen = np.vstack([chosen, pool[best]])


def _standard_gaps(values: Values, threshold: float) -> Vector:
    """How far the threshold is from the median, in the standard deviations of that side."""
    places = (len(values) * np.array([0.025, 0.5, 0.975])).astype(int)
    low, median, high = np.sort(values.T)[:, places].T
    scales = np.where(threshold > median, high - median, median - low) / ndtri(0.975)
    return np.abs(threshold - median) / np.maximum(scales, 1e-12 * np.ptp(values) + 1e-200)


def _normal_scores(values: Values) -> Values:
    """By ranks, so that no transform of the output matters. Each column has length 1."""
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    return (scores / np.linalg.norm(scores))[values.argsort(axis=0).argsort(axis=0)]
