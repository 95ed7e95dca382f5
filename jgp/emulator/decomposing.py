"""A joint fit: as many components as can be predicted, each with an ordinary fit of its score."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.fitting import infer_several
from jgp.inputs.kinds import fidelity_in
from jgp.model.basis import Scales, loadings_of, masked_outputs, principal_axes, varimax
from jgp.model.neighbours import shuffled
from jgp.prediction.joint import Joint
from jgp.runtime.errors import InputError
from jgp.runtime.loops import progress_bar
from jgp.runtime.names import Names
from jgp.runtime.precision import is_traced, is_transformed, library_for

LEAST_RUNS = 5
MOST_ROWS = 1024  # runs, that give the basis and the curves of error
MOST_COMPONENTS, MOST_TURNED, TRACED_COMPONENTS = 48, 16, 8
FACTOR_BYTES = 2**32  # the most that the components' Cholesky factors may hold together
BATCH = 4  # components, between two decisions to go on
WORTHWHILE = 0.02  # the share of the squared error that a component must remove
OPTIMISM = 2.5, 0.3  # for each parameter over each run: at a mode, and among draws
SLIGHT = 0.2  # the least weight for which a second basis is kept


class Outputs(eqx.Module):
    """What a joint fit holds beside the fits of its components. It is saved with them."""

    y: Float[Array, "n k"]
    noise_variance: Float[Array, "#n #k"] | None
    loadings: Float[np.ndarray | Array, "q k"]
    names: Names = eqx.field(static=True)
    limits: tuple[float, float] | None = eqx.field(static=True)
    gradients: Float[Array, "n k d"] | None = None


class _Basis(NamedTuple):
    """Fits of some components, and the errors of their scores when each run is left out."""

    members: list[Fitted]
    loadings: Float[np.ndarray | Array, "q k"]
    errors: Float[np.ndarray, "S q"]


def decompose(
    origin: Origin, options: Options, outputs: Outputs, key: PRNGKeyArray, progress: bool | None
) -> tuple[list[Fitted], Outputs]:
    """The components' fits, and the outputs with their loadings. `origin` lacks its y."""
    y, rows = outputs.y, _rows(outputs.y, options)
    if (
        distinct := len(rows if is_traced(origin.x) else np.unique(origin.x[rows], axis=0))
    ) < LEAST_RUNS:
        raise InputError(f"A joint fit needs {LEAST_RUNS} distinct runs, but there are {distinct}.")
    scales = Scales.of(_take(y, rows))
    standard, traced = scales.standardise(y), is_transformed(origin, outputs, key)
    affordable = max(BATCH, FACTOR_BYTES // (16 * min(len(y), 5120) ** 2))
    most = min(TRACED_COMPONENTS if traced else MOST_COMPONENTS, 2 * distinct // 3, affordable)
    axes = principal_axes(_take(standard, rows), scales.emphasis, min(most, y.shape[1]))

    def fit_along(
        axes: Float[np.ndarray | Array, "k q"],
    ) -> list[Fitted]:
        scores, noise = standard @ axes, [None] * axes.shape[1]
        if outputs.noise_variance is not None:
            noise = list((_standard_noise(outputs, scales) @ axes**2 + np.zeros((len(y), 1))).T)
        origins = [
            dataclasses.replace(origin, y=own, noise_variance=variance)
            for own, variance in zip(scores.T, noise, strict=True)
        ]
        if outputs.gradients is not None:
            weights = (
                axes / library_for(scales).where(scales.spread > 0, scales.spread, np.inf)[:, None]
            )
            known_slopes = library_for(outputs, scales).where(
                scales.spread[:, None] > 0, outputs.gradients, 0.0
            )
            slopes = known_slopes.swapaxes(1, 2) @ weights
            origins = [
                dataclasses.replace(one, gradients=slopes[..., at])
                for at, one in enumerate(origins)
            ]
        each = [options] * len(origins), key, [None] * len(origins)
        fitted = infer_several(
            origins, *each, False, known=known, quiet=True
        )  # The whole is judged.
        bar.update(len(fitted))
        return fitted

    def basis_of(members: list[Fitted]) -> _Basis:
        scores = _take(_scores(members), rows)
        errors = np.zeros((0, len(members))) if traced else _errors(members, rows)
        return _Basis(members, loadings_of(scores, _take(standard, rows)), errors)

    known: dict[bytes, Fitted] = {}
    with progress_bar("Fitting", progress, unit=" components") as bar:
        if traced:
            members, loadings, _ = basis_of(fit_along(axes))
            return members, dataclasses.replace(outputs, loadings=loadings)
        total = np.einsum("sk,sk,k->", *[_take(standard, rows)] * 2, scales.emphasis**2) / len(rows)
        members = _while_worthwhile(fit_along, axes, total, rows)
        principal = basis_of(members)
        count = min(len(members), MOST_TURNED)
        sizes = _take(_scores(members[:count]), rows).std(axis=0) + 1e-100
        patterns = sizes[:, None] * principal.loadings[:count] * scales.emphasis
        if count > 1:
            rotation = varimax(np.asarray(patterns))
            rotation = rotation / sizes[:, None] * np.linalg.norm(rotation.T @ patterns, axis=1)
            turned = basis_of(fit_along(axes[:, :count] @ rotation))
            members, loadings = _blended(principal, turned, scales)
        else:
            members, loadings, _ = principal
    return members, dataclasses.replace(outputs, loadings=loadings)


def _while_worthwhile(
    fit_along: Callable[..., list[Fitted]],
    axes: Float[np.ndarray | Array, "k q"],
    error: float,
    rows: Int[np.ndarray, " S"],
) -> list[Fitted]:
    """Principal components in turn, until a batch of them hardly lowers the squared error."""
    members: list[Fitted] = []
    gains: list[float] = []
    while len(members) < axes.shape[1]:
        fitted = fit_along(axes[:, len(members) : len(members) + BATCH])
        new = _take(_scores(fitted), rows).var(axis=0) - np.mean(_errors(fitted, rows) ** 2, axis=0)
        members, gains, error = members + fitted, [*gains, *new], error - new.sum()
        if new.sum() < 2 * WORTHWHILE * error:
            break
    worth = np.flatnonzero(np.array(gains) > WORTHWHILE / 4 * error)
    return members[: worth[-1] + 1 if len(worth) else 1]


def _blended(principal: _Basis, turned: _Basis, scales: Scales) -> tuple[list[Fitted], np.ndarray]:
    """The mixture of the two that best predicts the runs (Wolpert, 1992). They span the same."""
    count = len(turned.members)
    patterns = np.vstack([principal.loadings[:count], turned.loadings]) * scales.emphasis
    first = np.hstack([principal.errors[:, :count], 0 * turned.errors])
    change = np.hstack([-principal.errors[:, :count], turned.errors])
    along = change @ (patterns @ patterns.T)
    share = -np.sum(along * first) / (np.sum(along * change) + 1e-100)
    share = 0.0 if share < SLIGHT else 1.0 if share > 1 - SLIGHT else share
    weights = np.repeat([1 - share, 1, share], [count, len(principal.members) - count, count])
    members, kept = principal.members + turned.members, np.flatnonzero(weights)
    loadings = weights[:, None] * np.vstack([principal.loadings, turned.loadings])
    return [members[index] for index in kept], loadings[kept]


def predictor_of(members: Sequence[Fitted], outputs: Outputs) -> Joint:
    rows = _rows(outputs.y, members[0].options)
    scales = Scales.of(_take(outputs.y, rows))
    y = _take(outputs.y, rows := _emulated(members[0], rows))
    checked = [one._predictor.leave_one_out(one._rows[rows]) for one in members]
    noise = np.zeros(y.shape[1])
    if outputs.noise_variance is not None:
        noise = _standard_noise(outputs, scales).mean(axis=0)
    predictors, scores = [one._predictor for one in members], _take(_scores(members), rows)
    limits = None if outputs.limits is None else cast(Array, np.array(outputs.limits))
    _, draws, unknowns = members[0].sampled.positions.shape
    optimism = 1 + OPTIMISM[draws > 1] * unknowns / len(outputs.y)
    parts = rows, checked, scores, y, noise, limits, optimism
    return Joint.of(predictors, scales, outputs.loadings, *parts)


def _rows(y: Float[np.ndarray | Array, "n k"], options: Options) -> Int[np.ndarray, " S"]:
    rows = shuffled(len(y))
    if options.allow_failed:
        if is_traced(y):
            raise InputError("Call a joint fit with allow_failed outside jax.jit and jax.grad.")
        rows = rows[(np.isfinite(y) | masked_outputs(y)).all(axis=1)[rows]]
    return np.sort(rows[:MOST_ROWS])


def _emulated(first: Fitted, rows: Int[np.ndarray, " S"]) -> Int[np.ndarray, " S"]:
    """All levels of a `Fidelity` give the basis, and only the emulated one gives errors."""
    if fidelity_in(first.options.kinds) is None:
        return rows
    if is_traced(first.x):
        raise InputError("A joint fit with a Fidelity needs an x that is not traced.")
    return rows[first._is_emulated[rows]]


def _take(table: np.ndarray | Array, rows: Int[np.ndarray, " S"]) -> np.ndarray | Array:
    """A field is too large to copy for nothing."""
    return table if len(rows) == len(table) else table[rows]


def _scores(members: Sequence[Fitted]) -> Float[Array, "n q"]:
    return library_for(members).column_stack([one.y for one in members])


def _errors(members: Sequence[Fitted], rows: Int[np.ndarray, " S"]) -> Float[np.ndarray, "S q"]:
    rows = _emulated(members[0], rows)
    means = [one._predictor.leave_one_out(one._rows[rows]).mean for one in members]
    return np.asarray(_scores(members))[rows] - np.column_stack(means)


def _standard_noise(outputs: Outputs, scales: Scales) -> Float[np.ndarray, "#n k"]:
    spread = library_for(scales).where(scales.spread > 0, scales.spread, np.inf)
    return outputs.noise_variance / spread / spread
