"""Designs for a region, where no hypercube fits."""

import numpy as np

from jgp.design.box import Design

POOL = 64  # legal points for each run
MOST_CLUSTERED = 1000  # runs. A Sobol' sequence of more is even enough.
STEPS, SWEEPS = 12, 2


def filling(count: int, pool: Design, existing: Design) -> Design:
    """Fast flexible filling (Lekivetz and Jones, 2015), of a pool in Sobol's order.

    The pool is cut into a cluster for each run, and each gives its best point by MaxPro's
    criterion, so that the runs are spread in every projection too.
    """
    from scipy.spatial import KDTree  # Slow to import.

    if count > MOST_CLUSTERED or len(pool) <= count:
        return pool[:count]
    sites, fixed = np.vstack([existing, pool[:count]]), len(existing)
    for _ in range(STEPS):  # Lloyd's algorithm
        labels = KDTree(sites).query(pool)[1]
        sums = np.zeros(sites.shape)
        np.add.at(sums, labels, pool)
        sizes = np.bincount(labels, minlength=len(sites))[:, None]
        sites[fixed:] = np.where(sizes > 0, sums / sizes.clip(1), sites)[fixed:]
    for row in [*range(fixed, len(sites))] * SWEEPS:
        members = pool[labels == row] if np.any(labels == row) else pool[:POOL]
        gaps = np.abs(members[:, None] - np.delete(sites, row, axis=0)).clip(1e-12)
        closeness = np.logaddexp.reduce(-2 * np.log(gaps).sum(axis=2), axis=1, initial=-np.inf)
        sites[row] = members[closeness.argmin()]
    return sites[fixed:]
