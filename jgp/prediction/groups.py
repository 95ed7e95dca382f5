"""Whole groups of runs predicted from the rest, in closed form (Ginsbourger and Schärer, 2025).

With the precision Q = WᵀW, a group g has errors (Q_gg)⁻¹(Qz)_g and their covariance is σ²(Q_gg)⁻¹.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import lapack, qr

from jgp.prediction.mixture import Mixture
from jgp.runtime.batching import member
from jgp.runtime.precision import on_host

Labels = Int[np.ndarray, " N"]
"""A group for each row, and −1 for a row that is in none."""

Square = Float[np.ndarray, "N N"]
Vector = Float[np.ndarray, " N"]


def inverse_lower(lower: Square) -> Square:
    return lapack.dtrtri(np.tril(lower), lower=True)[0]


def leave_groups_out(root: Square, residual: Vector, labels: Labels) -> Float[np.ndarray, "2 N"]:
    """Each row's error and its variance over σ², given W and Wz. QR keeps digits that Q loses."""
    found = np.zeros((2, len(labels)))
    for label in np.unique(labels[labels >= 0]):
        rows = labels == label
        upper = qr(np.column_stack([root[:, rows], residual]), mode="r", check_finite=False)[0]
        inverse = inverse_lower(upper[: rows.sum(), :-1].T).T
        found[:, rows] = inverse @ upper[: rows.sum(), -1], np.sum(inverse**2, axis=1)
    return found


def groups_left_out(
    mixture: Mixture, partitions: Sequence[Labels]
) -> Float[np.ndarray, "3 partitions N K"]:
    """Each row's latent value, and its error and variance without its group, for each component.

    The trend is estimated again, and the other parameters stay as they were fitted.
    """
    components, each = on_host(mixture.components), []
    for index in range(len(mixture.weights)):
        one = member(components, index)
        fitted, root = one.factorisation, inverse_lower(one.factorisation.upper.T)
        trend = fitted.basis @ inverse_lower(fitted.gram_lower).T
        root -= trend @ (trend.T @ root)
        latent = np.tril(fitted.upper.T) @ (fitted.residual + fitted.basis @ fitted.coefficients)
        found = (
            leave_groups_out(
                root, fitted.residual, np.where(one.used, np.resize(labels, len(latent)), -1)
            )
            for labels in partitions
        )
        each.append([(latent, error, one.variance * variance) for error, variance in found])
    return np.transpose(each, (2, 1, 3, 0))[:, :, : len(mixture.runs.y)]
