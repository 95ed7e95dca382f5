"""Sampling a posterior that may have separate modes: find them, sample each, and weigh them."""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from scipy.special import logsumexp, ndtri

from jgp.calibration.target import Target
from jgp.inference import HMC, MCMC, Draws, Mode, Status
from jgp.model.posterior import Posterior
from jgp.runtime.batching import batch_map, map_rows
from jgp.runtime.checks import generator
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import FitError, InputError

Positions = Float[np.ndarray, "n p"]

SCREENED, CLIMBS = 1024, 48  # points of the prior, and the climbs that start from them
MOST_SCREENED = 2**17  # of which those outside a region are passed over
MOST_MODES = 12
CHEAP = 2**18  # bytes of an evaluation, below which the chains may run eight times as long
NEGLIGIBLE = 0.002  # a mode's share of the posterior


class _Local(HMC):
    """It stays in its mode, so that chains which do not meet show that there are several."""

    max_steps: int = 96

    def connect(self, tuning: PyTree, positions: Array) -> None:
        return None


_USUAL = MCMC(
    _Local(0.92),
    chains=8,
    draws=256,
    target_rhat=1.03,
    target_ess=400,
    lock_step=False,
)


class Sampled(NamedTuple):
    """Draws of the whole posterior, each one's mode, and whether every mode found was sampled."""

    draws: Draws
    labels: np.ndarray
    is_complete: bool


def sample(
    target: Target, peaks: Positions, mcmc: MCMC | None, key: PRNGKeyArray, progress: bool | None
) -> Sampled:
    """`peaks` are what `find_peaks` gave for the target."""
    random, doublings = generator(key), 6 if target.bytes_each < CHEAP else 3
    mcmc = mcmc or dataclasses.replace(_USUAL, max_doublings=doublings)
    modes, runs = list[Draws](), 0

    def run(starts: Positions) -> Draws:
        nonlocal runs
        runs += 1
        own = jax.random.fold_in(key, runs)
        spaced = cast(Array, _spread_out(starts, mcmc.chains))
        return jax.device_get(mcmc.run(cast(Posterior, target), own, spaced, progress))

    while len(peaks) and runs <= MOST_MODES:
        first, peaks = run(peaks), peaks[1:]
        groups = _groups(first)
        for group in groups:
            chains = np.reshape(first.positions[group], (-1, target.size))
            if not any(_reached(_flat(one), chains).mean() > 0.5 for one in modes):
                modes.append(first if len(groups) == 1 else run(chains))
            peaks = peaks[~_reached(chains, peaks)]
        for one in modes:
            peaks = peaks[~_reached(_flat(one), peaks)]
    return Sampled(*_merged(target, modes, random), len(peaks) == 0)


def find_peaks(target: Target, key: PRNGKeyArray, progress: bool | None) -> Positions:
    """The ends of climbs that are high enough to matter, the highest first."""
    from scipy.stats import qmc  # Slow to import.

    random = generator(key)
    engine, points = qmc.Sobol(target.size, rng=random), np.empty((0, target.size))
    while len(points) < SCREENED and engine.num_generated < MOST_SCREENED:
        more = ndtri(engine.random(SCREENED).clip(1e-6, 1 - 1e-6))
        points = np.vstack(
            [points, more[np.asarray(_are_allowed(target, more))] if target.has_walls else more]
        )
    if len(points) == 0:
        raise InputError(
            "At these settings, no value of the unknown inputs meets the region's conditions and "
            "gives runs that should succeed."
        )
    points = np.resize(points, (SCREENED, target.size))
    best = points[np.argsort(-log_densities(target, points))]
    starts = np.vstack(
        [
            best[: CLIMBS // 3],
            _spread_out(best[: SCREENED // 8], CLIMBS // 3),
            points[: CLIMBS // 3],
        ]
    )
    climb = Mode(CLIMBS, max_evaluations=100 + 5 * target.size, tolerance=0.005)
    ends = jax.device_get(climb.search(cast(Posterior, target), key, cast(Array, starts), progress))
    if not np.isfinite(ends.value).any():
        raise FitError("The likelihood is nowhere finite. Check the measurements and their std.")
    order = np.argsort(ends.value)
    return ends.position[order][ends.value[order] < ends.value.min() + 5 + 2 * target.size**0.5]


def log_densities(target: Target, positions: Positions) -> Float[np.ndarray, " n"]:
    return map_rows(lambda part: _log_densities(target, part), positions, 256)


@hot_jit
def _log_densities(target: Target, positions: Array) -> Array:
    return batch_map(target.log_density, positions, target.bytes_each)


@hot_jit
def _are_allowed(target: Target, positions: Array) -> Bool[Array, " n"]:
    return batch_map(target.log_allowed, positions, target.bytes_each) > -np.inf


def _spread_out(points: Positions, count: int) -> Positions:
    """The first, and then each time the one that lies farthest from those before."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return points[chosen]


def _flat(draws: Draws) -> Positions:
    return np.concatenate(draws.positions)


def _root(points: Positions) -> Float[np.ndarray, "p p"]:
    covariance = np.atleast_2d(np.cov(points.T))
    return np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-24))


def _reached(draws: Positions, points: Positions) -> Bool[np.ndarray, " n"]:
    """Whether each point lies as near to the draws as some of them do to the rest."""
    from scipy.spatial import KDTree  # Slow to import.

    whitening = np.linalg.inv(_root(draws)).T
    tree = KDTree(own := draws[:: -(-len(draws) // 512)] @ whitening)
    return tree.query(points @ whitening)[0] <= max(
        1.0, np.quantile(tree.query(own, 8)[0][:, -1], 0.95)
    )


def _groups(draws: Draws) -> list[np.ndarray]:
    """The chains, by those that meet."""
    from scipy.sparse.csgraph import connected_components  # Slow to import.

    chains = draws.positions
    if draws.diagnostics.rhat < 1.1:
        return [np.arange(len(chains))]
    meet = np.array([[_reached(one, other).mean() > 0.05 for other in chains] for one in chains])
    count, labels = connected_components(meet & meet.T)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _log_mass(target: Target, draws: Positions, random: np.random.Generator) -> float:
    """By the geometric bridge to a normal that is fitted to the draws (Meng and Wong, 1996)."""
    centre, root = draws.mean(axis=0), _root(draws)
    fresh = centre + random.normal(size=draws.shape) @ root.T

    def log_ratios(points: Positions) -> Float[np.ndarray, " n"]:
        squares = np.sum(np.linalg.solve(root, (points - centre).T) ** 2, axis=0)
        return log_densities(target, points) + squares / 2 + np.log(np.diag(root)).sum()

    return float(logsumexp(log_ratios(fresh) / 2) - logsumexp(-log_ratios(draws) / 2))


def _merged(
    target: Target, modes: list[Draws], random: np.random.Generator
) -> tuple[Draws, np.ndarray]:
    """Each chain takes each mode's share of its draws. The diagnostics are the worst mode's."""
    if len(modes) == 1:
        return modes[0], np.zeros(modes[0].log_weights.shape, int)
    masses = np.array([_log_mass(target, _flat(one), random) for one in modes])
    shares = np.exp(masses - logsumexp(masses))
    order = [index for index in np.argsort(-shares) if shares[index] > NEGLIGIBLE]
    edges, (chains, count) = (
        np.cumsum(shares[order]) / shares[order].sum(),
        modes[0].log_weights.shape,
    )
    steps = (np.arange(count) + (np.arange(chains)[:, None] + 0.5) / chains) / count
    labels = np.searchsorted(edges, random.permuted(steps, axis=1))
    each = np.stack([modes[index].positions for index in order])
    positions = np.take_along_axis(each, labels[None, ..., None], axis=0)[0]
    found = [modes[index].diagnostics for index in order]
    worst = max(found, key=lambda one: (one.status != Status.OK, one.rhat))
    evaluations = sum(one.diagnostics.evaluations for one in modes)
    diagnostics = dataclasses.replace(worst, evaluations=evaluations)
    return Draws(positions, modes[0].log_weights, diagnostics), labels
