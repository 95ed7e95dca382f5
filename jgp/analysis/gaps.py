"""Whether the points of the box are as well known as a run that is left out, from the sites alone.

For random runs they are, under any process, so leave-one-out speaks for the box. On a grid, along
sweeps or in clusters a left-out run is far easier. Then whole groups are left out, so that the
two match, as Milà et al. (2022) do with distances. Here a reference process's variance is the
distance, since a product kernel learns much from runs that are far away but in line.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jgp.model.discrepancy import Discrepancy, Reference
from jgp.prediction.groups import Labels, groups_left_out, inverse_lower, leave_groups_out
from jgp.prediction.predictor import Predictor
from jgp.runtime.precision import on_host

Points = Float[np.ndarray | Array, "m d"]

PROBES = 128  # points of the box
MOST_SITES, MOST_WORK = 1024, 2**25  # The work is in factors of a correlation.
ROUNDING = 1e-11  # of a reference process's variance
HARDER = 4.0  # the ratio of variances, from which the box is unlike the runs
TERMS = 32  # of a discrepancy
COMPONENTS = 4  # of a mixture, that are asked about groups


def references(inputs: int) -> tuple[Reference, ...]:
    """A usual simulator, one that is nearly a polynomial, and one that is nearly additive."""
    return Reference(4.0, min(1.0, 2 / inputs)), Reference(0.5, 1.0), Reference(4.0, 1e-4)


class _Kriging(NamedTuple):
    """A reference process given the sites: L⁻¹, and L⁻¹ times their correlation with probes."""

    reference: Reference
    root: Float[np.ndarray, "n n"]
    explained: Float[np.ndarray, "n m"]

    @classmethod
    def of(cls, reference: Reference, sites: Points, probes: Points) -> "_Kriging":
        within, across = np.split(_cross(reference, sites, np.r_[sites, probes]), [len(sites)], 1)
        root = inverse_lower(np.linalg.cholesky(within + ROUNDING * np.eye(len(sites))))
        return cls(reference, root, root @ across)

    @property
    def in_box(self) -> Float[np.ndarray, " m"]:
        return np.maximum(1 - np.sum(self.explained**2, axis=0), 0.0) + ROUNDING

    @property
    def left_out(self) -> Float[np.ndarray, " n"]:
        return 1 / np.sum(self.root**2, axis=0)

    def without(self, labels: Labels) -> float:
        """The mean variance of the sites, each without its group."""
        return float(leave_groups_out(self.root, np.zeros(len(labels)), labels)[1].mean())


class Gaps:
    """What some scaled sites leave unknown at `PROBES` scaled points of the box."""

    def __init__(self, sites: Points, probes: Points) -> None:
        sites = np.random.default_rng(0).permutation(np.unique(sites, axis=0))
        self.sites = sites[: min(MOST_SITES, math.isqrt(MOST_WORK // sites.shape[1]))]
        self.probes = probes
        self._each = [_Kriging.of(one, self.sites, probes) for one in references(sites.shape[1])]
        self._untested = [
            one
            for one in self._each
            if np.median(one.in_box) > HARDER * np.sort(one.left_out)[-self.witnesses]
        ]

    @property
    def witnesses(self) -> int:
        """How many runs must be as hard as the box, if they are to test the model there."""
        return min(max(3, len(self.sites) // 40), -(-len(self.sites) // 4))

    @property
    def is_untested(self) -> bool:
        """Whether hardly any run is as hard to predict as a typical point of the box."""
        return bool(self._untested)

    @functools.cached_property
    def partitions(self) -> list[tuple[list[int], Labels]]:
        """Groups of sites that are as hard to predict as the box, and the inputs that join them."""
        found = {
            labels.tobytes(): (columns, labels)
            for columns, labels in self._clusters()
            if 2 <= labels.max() + 1 <= len(labels) / 2
        }
        return [
            (columns, labels)
            for columns, labels in found.values()
            if all(HARDER * one.without(labels) > one.in_box.mean() for one in self._untested)
        ]

    def _clusters(self) -> Iterator[tuple[list[int], Labels]]:
        """In each input and in all, sites are joined if they are closer than the box is to them."""
        from scipy.cluster.hierarchy import fclusterdata  # Slow to import.

        inputs = list(range(self.sites.shape[1]))
        for columns in [*([one] for one in inputs), inputs]:
            sites = self.sites[:, columns]
            if (gap := np.median(_nearest(sites, self.probes[:, columns])[0])) > 1e-9:
                labels = fclusterdata(sites, gap, "distance")
                firsts = np.unique(labels, return_index=True)[1][labels - 1]
                yield columns, np.unique(firsts, return_inverse=True)[1]

    def unseen(self, predictor: Predictor, groups: Labels | None = None) -> float:
        """The mean squared error that the runs cannot rule out, over the latent output's variance.

        The usual reference process carries the errors of the groups to the box. A few groups can
        agree by chance, so its own variance counts too, and less with each further group. The
        user's `groups` are of the rows of the predictor's mixture.
        """
        usual = self._each[0]
        mixture = predictor.thinned(COMPONENTS if len(predictor.runs.y) <= 1024 else 1).mixture
        runs = on_host(mixture.runs)
        spread = 1 - _cross(usual.reference, self.probes, self.probes).mean()
        excess = max(usual.in_box.mean() - np.median(usual.left_out), 0.0)
        pairs = [
            (labels, labels[_nearest(self.sites[:, columns], runs.x[:, columns])[1]])
            for columns, labels in self.partitions
        ]
        if groups is not None:
            pairs = [(groups[runs.used][_nearest(runs.x[runs.used], self.sites)[1]], groups)]
        if not pairs:
            return excess / spread
        latent, errors, _ = groups_left_out(mixture, [rows for _, rows in pairs])
        kept = runs.used
        squares = np.mean(errors[:, kept] ** 2 / np.var(latent[0, kept], axis=0), axis=(1, 2))
        known = np.array([usual.without(labels) for labels, _ in pairs])
        counts = np.array([len(one) ** 2 / np.sum(np.bincount(one) ** 2) for one, _ in pairs])
        doubt = np.minimum(4.0 ** (2 - counts), 1.0) / spread
        return float(excess * np.sum(squares + doubt * known) / np.sum(known))

    def discrepancy(self, variance: float, rows: int) -> Discrepancy:
        """The leading eigenfunctions of what is untested, with this mean variance over the box.

        The sites are padded as if there were so many `rows`, to share a compilation.
        """
        one = (self._untested or self._each)[0]
        covariance = _cross(one.reference, self.probes, self.probes)
        values, vectors = np.linalg.eigh(covariance - one.explained.T @ one.explained)
        values, vectors = np.maximum(values[-TERMS:], 1e-300), vectors[:, -TERMS:]
        size = np.sqrt(variance * PROBES / values.sum())
        on_probes = np.where(values > 1e-6 * values[-1], size * vectors / np.sqrt(values), 0.0)
        coefficients = np.r_[on_probes, -one.root.T @ (one.explained @ on_probes)]
        padding = (0, max(min(rows, MOST_SITES) - len(self.sites), 0)), (0, 0)
        tables = (np.pad(own, padding) for own in (np.r_[self.probes, self.sites], coefficients))
        return Discrepancy(*map(np.asarray, one.reference), *tables)


def probabilities(inputs: int) -> Points:
    """A fixed Latin hypercube, from which the probes are made."""
    middles = (np.arange(PROBES) + 0.5) / PROBES
    return np.random.default_rng(0).permuted(np.tile(middles, (inputs, 1)), axis=1).T


def _cross(reference: Reference, first: Points, second: Points) -> Float[np.ndarray, "n m"]:
    each = (reference.factor(a[:, None] - b) for a, b in zip(first.T, second.T, strict=True))
    return functools.reduce(np.multiply, map(np.asarray, each))


def _nearest(sites: Points, points: Points) -> tuple[Float[np.ndarray, " m"], Labels]:
    from scipy.spatial import KDTree  # Slow to import.

    return KDTree(sites).query(points)
