"""Many outputs as a few components: patterns over the outputs, each with a score in every run.

These are the principal components of Higdon, Gattiker, Williams and Rightley (2008, section 2.2).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jgp.model.runs import ROUNDING
from jgp.runtime.precision import detach, is_traced, library_for

Table = Float[np.ndarray | Array, "n k"]

USUAL_KURTOSIS = 4.0
RESOLVED = 1e-14  # of the first component's variance. Below it a Gram matrix has no digits left.
MOST_TURNED = 4096  # outputs, on which a rotation is chosen


class Scales(NamedTuple):
    """Each output's mean and standard deviation, and how much it counts in the basis.

    An output that only one or two runs stir, as far ahead of a front, would otherwise have a
    component to itself. A masked one, being NaN in every run, has a mean of NaN and no spread.
    """

    centre: Float[np.ndarray | Array, " k"]
    spread: Float[np.ndarray | Array, " k"]
    emphasis: Float[np.ndarray | Array, " k"]

    @classmethod
    def of(cls, y: Table) -> "Scales":
        library = library_for(y)
        if (masked := masked_outputs(y)).any():
            scales = cls.of(np.where(masked, 0.0, y))
            return scales._replace(centre=np.where(masked, np.nan, scales.centre))
        centre = y[0] + (y - y[0]).mean(axis=0)
        largest = library.maximum(y.max(axis=0) - centre, centre - y.min(axis=0))
        varies = largest > ROUNDING * abs(centre)
        squares = ((y - centre) / library.where(varies, largest, np.inf)) ** 2  # kept in range
        second = library.where(varies, squares.mean(axis=0), 1.0)
        kurtosis = library.einsum("nk,nk->k", squares, squares) / len(y) / second**2
        emphasis = USUAL_KURTOSIS / library.maximum(kurtosis, USUAL_KURTOSIS)
        return cls(centre, varies * largest * second**0.5, varies * detach(emphasis))

    def standardise(self, y: Table) -> Table:
        """An output that is constant or masked becomes 0."""
        library = library_for(self, y)
        gaps = library.where(library.isnan(self.centre), 0.0, y - self.centre)
        return gaps / library.where(self.spread > 0, self.spread, np.inf)


def masked_outputs(y: Table) -> Bool[np.ndarray, " k"]:
    """Those that no run has, as land is in a field of the sea. Traced outputs have no mask."""
    return np.zeros(y.shape[1], bool) if is_traced(y) else np.asarray(np.isnan(y).all(axis=0))


def principal_axes(
    standard: Table, emphasis: Float[np.ndarray | Array, " k"], most: int
) -> Float[np.ndarray | Array, "k q"]:
    """What takes standardised outputs to the scores of the leading components.

    The work is on the runs' Gram matrix, so it is linear in the outputs.
    """
    library, weighted = library_for(standard), detach(standard * emphasis)
    squares, patterns = library.linalg.eigh(weighted @ weighted.T)
    squares, patterns = squares[::-1][:most], patterns[:, ::-1][:, :most]
    resolved = squares > RESOLVED * squares[0]
    patterns = patterns / library.where(resolved, squares, np.inf) ** 0.5
    if is_traced(resolved):  # The shape must stay, and a score of 0 would have no derivative.
        patterns = library.where(resolved, patterns, patterns[:, :1])
    else:
        patterns = patterns[:, : max(1, resolved.sum())]
    return emphasis[:, None] * (weighted.T @ patterns)


def loadings_of(
    scores: Float[np.ndarray | Array, "n q"], standard: Table
) -> Float[np.ndarray | Array, "q k"]:
    """Each component's pattern, by least squares."""
    library = library_for(scores, standard)
    lengths = (scores**2).sum(axis=0) + 1e-100
    gram = scores.T @ scores + library.diag(1e-11 * lengths)
    return library.linalg.solve(gram, scores.T @ standard)


def varimax(loadings: Float[np.ndarray, "q k"]) -> Float[np.ndarray, "q q"]:
    """The rotation that gathers each pattern on few outputs (Kaiser, 1958).

    Those outputs often depend on few inputs, which a kernel can then tell.
    """
    table = loadings[:, :: -(-loadings.shape[1] // MOST_TURNED)].T
    rotation = np.eye(len(loadings))
    for _ in range(100):
        turned = table @ rotation
        squares = turned * turned
        left, _, right = np.linalg.svd(table.T @ (turned * (squares - squares.mean(axis=0))))
        rotation = left @ right
    return rotation
